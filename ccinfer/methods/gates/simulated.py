"""An estimate for gates that will not compile, with a small relative error for rare events too."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from ccinfer.engine.estimate import Round, Tally
from ccinfer.engine.findings import Findings
from ccinfer.engine.rounds import RoundSolver
from ccinfer.engine.settings import Settings
from ccinfer.engine.solver import A_CHECK
from ccinfer.engine.workers import Team
from ccinfer.errors import require
from ccinfer.methods.gates.finding import gates_of, is_a_circuit, seconds_to_find
from ccinfer.methods.gates.tilting import Tilt
from ccinfer.methods.gates.words import BLOCK, Simulator
from ccinfer.model.question import Problem
from ccinfer.support.arrays import log_sum, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted

_BLOCKS_PER_STAGE = 8
_MOST_STAGES = 200
_SOUND_SIZE = 1000  # effective samples
_BYTES_PER_JOB = 2**27


class Simulation(RoundSolver):
    method = kind = "simulation"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._tilt: Tilt | None = None
        self._seconds_per_block, self._has_given_up = math.inf, False

    @staticmethod
    def suits(problem: Problem) -> bool:
        return is_a_circuit(problem) and not problem.question.draws

    @property
    def is_sound(self) -> bool:
        return self.has_answer and self.effective_sample_size > _SOUND_SIZE

    def claim(self) -> float:
        self.seconds_to_resume = 0.0 if self.findings.gates else self._seconds_to_find
        is_too_few = self.findings.outlook.samples < _BLOCKS_PER_STAGE * BLOCK
        return 0.0 if self._has_given_up or is_too_few else A_CHECK

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        self.seconds += 0.0 if self.findings.gates else self._seconds_to_find
        logic, simulator = gates_of(self.problem, self.findings).logic, self._team.tools(budget)
        tilt, until = self._tilt or Tilt.none(len(simulator.chances)), self.seconds + budget.seconds
        if len(tilt.pulls) != len(simulator.chances):  # from a file
            tilt = Tilt.none(len(simulator.chances))
        while not tilt.is_ready:
            self._has_given_up = (
                tilt.is_hopeless or tilt.stages > _MOST_STAGES or not logic.is_in_range
            )
            if self._has_given_up or self.seconds > until or budget.seconds_left < 0:
                return
            trial, tilt = _draw(simulator, tilt, 0.0, _BLOCKS_PER_STAGE, _seed(rng), budget)
            self._tilt, self.seconds = tilt, self.seconds + trial.seconds
            self._seconds_per_block = trial.seconds / _BLOCKS_PER_STAGE
        jobs, block = self._team.room_for(budget, _BYTES_PER_JOB), 3 * BLOCK
        blocks = max(
            1, int(min(budget.seconds / self._seconds_per_block, budget.samples / jobs / block))
        )
        tasks = [(tilt, logic.log_scale, blocks, _seed(rng)) for _ in range(jobs)]
        for finished, taught in self._team.map(jobs, _draw, tasks, budget):
            with uninterrupted():
                self.take(finished, rng)
                self._tilt, self._seconds_per_block = (
                    taught,
                    finished.seconds / finished.samples * block,
                )

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"tilt": self._tilt and [*self._tilt, self._seconds_per_block]}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        if data["tilt"]:
            self._tilt, self._seconds_per_block = Tilt(*data["tilt"][:-1]), float(data["tilt"][-1])
            pulls = np.array(self._tilt[1:3])
            require(pulls.ndim == 2 and (abs(pulls) < 1).all() and 0 < self._tilt.beta <= 1, "tilt")

    @cached_property
    def _team(self) -> Team[Simulator]:
        simulator = Simulator(gates_of(self.problem, self.findings))
        return Team(partial(_simulator, self.problem), simulator, is_threadsafe=True)

    @cached_property
    def _seconds_to_find(self) -> float:
        return seconds_to_find(self.problem)


def _simulator(problem: Problem, _: Budget) -> Simulator:
    return Simulator(gates_of(problem, Findings()))


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def _draw(
    simulator: Simulator, tilt: Tilt, log_scale: float, blocks: int, seed: int, _: Budget
) -> tuple[Round, Tilt]:
    mixture = tilt.mixture(simulator.chances)
    hits, count = simulator.hits(mixture, blocks, np.random.default_rng(seed))
    logs = tilt.log_weights(simulator.chances, hits) + log_scale - math.log(count)
    total = Tally(float(log_sum(logs)), simulator.posteriors(normalized(logs) @ hits))
    seconds, size = simulator.seconds(count, mixture, hits.nnz + 2 * len(logs)), len(logs)
    paths, remembered = np.empty((0, 0), np.int32), np.zeros(size, dtype=bool)
    finished = Round(total, count, logs, np.ones(size), paths, remembered, seconds, is_exact=False)
    return finished, tilt.taught(simulator.chances, hits, logs)
