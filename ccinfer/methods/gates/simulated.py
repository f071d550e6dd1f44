"""An estimate for gates that will not compile, with a small relative error for rare events too."""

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
from ccinfer.methods.gates.finding import gates_of, is_a_circuit, seconds_to_find
from ccinfer.methods.gates.tilting import Tilt
from ccinfer.methods.gates.words import BLOCK, Simulator
from ccinfer.model.question import Problem
from ccinfer.support.arrays import log_sum, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted

_MIXED_BLOCK = 3 * BLOCK  # one from each part of the mixture
_BLOCKS_PER_STAGE = 8
_MOST_STAGES = 200
_ROUNDS_PER_DRAW = 4  # a tilt is best learned from large draws, and an error from many rounds
_SHARE_TO_TILT = 0.15  # of the time
_SOUND_SIZE = 1000  # effective samples
_BYTES_PER_JOB = 2**27


class Simulation(RoundSolver):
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
        return self.is_significant

    def summary(self) -> Summary | None:
        """A few rounds can agree by luck. The weights are independent, and tell their own error."""
        found = super().summary()
        if found is None:
            return None
        error = math.sqrt(max(0.0, 1 / self.effective_sample_size - 1 / self.samples))
        return replace(found, log_total_error=max(found.log_total_error, error))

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
        self.seconds += 0.0 if self.shared_state.gates else self._seconds_to_find
        logic = gates_of(self.problem, self.shared_state).logic
        simulator = self._pool.worker_state(budget)
        tilt = self._tilt or Tilt.none(len(simulator.probabilities))
        until = self.seconds + budget.seconds
        if len(tilt.pulls) != len(simulator.probabilities):  # from a file
            tilt = Tilt.none(len(simulator.probabilities))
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
        for rounds, taught in self._pool.map(jobs, _draw, tasks, budget):
            with uninterrupted():
                for finished in rounds:
                    self.take(finished, rng)
                self._learn(taught, rounds)

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"tilt": self._tilt and [*self._tilt, self._seconds_per_block]}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        if data["tilt"]:
            self._tilt = Tilt(*data["tilt"][:-1])
            self._seconds_per_block = float(data["tilt"][-1])
            pulls = np.array(self._tilt[1:3])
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
    mixture = tilt.mixture(simulator.probabilities)
    rng = np.random.default_rng(seed)
    hits, count = simulator.hits(mixture, blocks, rng)
    share = count // _ROUNDS_PER_DRAW
    logs = tilt.log_weights(simulator.probabilities, hits) + log_scale - math.log(share)
    seconds = simulator.seconds(count, mixture, hits.nnz + 2 * len(logs)) / _ROUNDS_PER_DRAW
    owners = rng.integers(_ROUNDS_PER_DRAW, size=len(logs))
    paths = np.empty((0, 0), np.int32)
    rounds = []
    for own in (np.flatnonzero(owners == k) for k in range(_ROUNDS_PER_DRAW)):
        posteriors = simulator.posteriors(normalized(logs[own]) @ hits[own])
        total = Tally(float(log_sum(logs[own])), posteriors)
        plain = np.ones(len(own))
        rounds.append(Round(total, share, logs[own], plain, paths, plain == 0, seconds, False))
    return rounds, tilt.taught(simulator.probabilities, hits, logs)
