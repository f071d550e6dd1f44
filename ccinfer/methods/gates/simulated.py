"""Adaptive importance sampling, for gates that will not compile.

Its relative error is small for rare events too. `tilting` learns the proposal, and `words` draws
from it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ccinfer.engine.estimate import Round, Summary, Tally
from ccinfer.engine.rounds import RoundSolver
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook, SharedState
from ccinfer.engine.workers import WorkerPool
from ccinfer.errors import require
from ccinfer.methods.gates.extraction import gates_of, is_a_circuit, seconds_to_find
from ccinfer.methods.gates.simulator import BLOCK, Simulator
from ccinfer.methods.gates.tilting import Tilt
from ccinfer.model.question import Problem
from ccinfer.support.arrays import log_sum, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted

_MIXED_BLOCK = 3 * BLOCK  # one from each part of the mixture
_BLOCKS_PER_STAGE = 8
_MOST_STAGES = 200
_ROUNDS_PER_DRAW = 4  # a tilt is best learned from large draws, and an error from many rounds
_SHARE_TO_TILT = 0.15  # of the time, for which it counts as warming up
_SOUND_SIZE = 1000  # effective samples, above which it is doing well
_BYTES_PER_JOB = 2**27


class Simulation(RoundSolver):
    """Learns a tilt in stages whose samples do not count, and goes on adapting it as it draws."""

    method = kind = "simulation"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._tilt: Tilt | None = None
        self._seconds_per_block = math.inf
        self._has_given_up = False

    @staticmethod
    def suits(problem: Problem) -> bool:
        return is_a_circuit(problem) and not problem.question.draws

    @property
    def is_sound(self) -> bool:
        return self.has_answer and self.effective_sample_size > _SOUND_SIZE

    @property
    def is_guided(self) -> bool:
        return self.has_rare_evidence

    def summary(self) -> Summary | None:
        """Raise the error of log Z to what the spread of the independent weights implies.

        The spread between a few rounds can be small by luck.
        """
        summary = super().summary()
        if summary is None:
            return None
        error = math.sqrt(max(0.0, 1 / self.effective_sample_size - 1 / self.samples))
        return replace(summary, log_total_error=max(summary.log_total_error, error))

    def role(self, outlook: Outlook) -> Role | None:
        is_too_few = outlook.samples < _BLOCKS_PER_STAGE * BLOCK
        if self._has_given_up or (is_too_few and not self.has_answer):
            return None
        is_tilting = not (self.is_sound or self.has_had(_SHARE_TO_TILT, outlook))
        return Role.WARM_UP if is_tilting else super().role(outlook)

    @property
    def next_step(self) -> float:
        return 0.0 if self.shared_state.gates else self._seconds_to_find

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        self.seconds += self.next_step
        logic = gates_of(self.problem, self.shared_state).logic
        simulator = self._pool.worker_state(budget)
        event_count = len(simulator.probabilities)
        tilt = self._tilt
        if tilt is None or len(tilt.pulls) != event_count:  # one from a file may not fit
            tilt = Tilt.none(event_count)
        until = self.seconds + budget.seconds
        while not tilt.is_ready:
            self._has_given_up = (
                tilt.is_hopeless or tilt.stages > _MOST_STAGES or not logic.is_in_range
            )
            if self._has_given_up or self.seconds > until or budget.seconds_left < 0:
                return
            trials, tilt = _draw(simulator, tilt, 0.0, _BLOCKS_PER_STAGE, _seed(rng), budget)
            self._learn(tilt, trials)
            self.seconds += sum(trial.seconds for trial in trials)
        jobs = self._pool.room_for(budget, _BYTES_PER_JOB)
        blocks = min(budget.seconds / self._seconds_per_block, budget.samples / jobs / _MIXED_BLOCK)
        blocks = max(1, int(blocks))
        tasks = [(tilt, logic.log_scale, blocks, _seed(rng)) for _ in range(jobs)]
        for rounds, next_tilt in self._pool.map(jobs, _draw, tasks, budget):
            with uninterrupted():
                for finished in rounds:
                    self.take(finished, rng)
                self._learn(next_tilt, rounds)

    def dump(self) -> dict[str, Any]:
        tilt = None if self._tilt is None else [*self._tilt, self._seconds_per_block]
        return super().dump() | {"tilt": tilt}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        if data["tilt"]:
            *fields, seconds_per_block = data["tilt"]
            self._tilt = Tilt(*fields)
            self._seconds_per_block = float(seconds_per_block)
            pulls = np.array([self._tilt.pulls, self._tilt.early_pulls])
            require(pulls.ndim == 2 and (abs(pulls) < 1).all() and 0 < self._tilt.beta <= 1, "tilt")

    def _learn(self, tilt: Tilt, rounds: Sequence[Round]) -> None:
        self._tilt = tilt
        self._seconds_per_block = _MIXED_BLOCK * rounds[0].seconds / rounds[0].samples

    @cached_property
    def _pool(self) -> WorkerPool[Simulator]:
        simulator = Simulator(gates_of(self.problem, self.shared_state))
        return WorkerPool(partial(_simulator, self.problem), simulator, is_threadsafe=True)

    @cached_property
    def _seconds_to_find(self) -> float:
        return seconds_to_find(self.problem)


def _simulator(problem: Problem, _: Budget) -> Simulator:
    return Simulator(gates_of(problem, SharedState()))


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def _draw(
    simulator: Simulator, tilt: Tilt, log_scale: float, blocks: int, seed: int, _: Budget
) -> tuple[list[Round], Tilt]:
    """Simulate some blocks. Return their samples as rounds, and the tilt updated by them."""
    mixture = tilt.mixture(simulator.probabilities)
    rng = np.random.default_rng(seed)
    hits, samples = simulator.hits(mixture, blocks, rng)
    per_round = samples // _ROUNDS_PER_DRAW
    log_weights = tilt.log_weights(simulator.probabilities, hits) + log_scale - math.log(per_round)
    hit_count = len(log_weights)
    seconds = simulator.seconds(samples, mixture, hits.nnz + 2 * hit_count) / _ROUNDS_PER_DRAW
    round_of_hit = rng.integers(_ROUNDS_PER_DRAW, size=hit_count)
    rounds = []
    for index in range(_ROUNDS_PER_DRAW):
        members = np.flatnonzero(round_of_hit == index)
        logs = log_weights[members]
        posteriors = simulator.posteriors(normalized(logs) @ hits[members])
        rounds.append(
            Round(
                Tally(float(log_sum(logs)), posteriors),
                per_round,
                logs,
                log_inverse_inclusion=np.ones(
                    len(members)
                ),  # above zero: each stands for others too
                paths=np.empty((0, 0), np.int32),
                remembered=np.zeros(len(members), dtype=bool),
                seconds=seconds,
                is_exact=False,
            )
        )
    return rounds, tilt.updated(simulator.probabilities, hits, log_weights)
