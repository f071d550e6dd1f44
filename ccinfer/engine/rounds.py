"""Solvers that draw rounds of weighted samples. They get their estimate and intervals from here."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np

from ccinfer.compiled.base import States
from ccinfer.compiled.readout import Readout
from ccinfer.compiled.request import blueprint_for
from ccinfer.engine.estimate import Round, RunningEstimate, Summary, Tally
from ccinfer.engine.settings import Settings
from ccinfer.engine.solver import Solver
from ccinfer.engine.workers import WorkerPool
from ccinfer.model.question import Problem
from ccinfer.structure.elimination import eliminate
from ccinfer.support.arrays import Floats, Integers, log_sum, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted

Guide = TypeVar("Guide")

_BATCH_STATES = 2**22  # samples times variables, in one round
_FEWEST_HITS = 10  # that plain sampling would get, below which the evidence counts as rare


class Reservoir:
    """Independent draws, by weight, from everything that was ever offered."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.log_mass = -np.inf
        self.rows: Integers = np.empty((0, 0), dtype=np.int32)

    def offer(self, rows: Integers, log_weights: Floats, rng: np.random.Generator) -> None:
        log_mass = float(log_sum(log_weights))
        if log_mass > -np.inf:
            picked = rng.choice(len(rows), self.count, p=normalized(log_weights))
            self.merge(rows[picked], log_mass, rng)

    def merge(self, rows: Integers, log_mass: float, rng: np.random.Generator) -> None:
        """Offer one draw for each place, from a part that has this mass."""
        if log_mass > -np.inf:
            self.log_mass = np.logaddexp(self.log_mass, log_mass)
            taken = rng.random((len(rows), 1)) < np.exp(log_mass - self.log_mass)
            self.rows = np.where(taken, rows, self.rows) if len(self.rows) else rows


class RoundSolver(Solver):
    """Each round is an unbiased estimate of the total, and of the posteriors times the total."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.estimate = RunningEstimate()
        self.drawn = Reservoir(problem.question.draws)
        self._remembered = Reservoir(problem.question.draws)

    def take(self, finished: Round, rng: np.random.Generator) -> None:
        self.seconds += finished.seconds
        self.samples += finished.samples
        self.estimate.add(finished)
        if self.drawn.count:
            self._keep_draws(finished, rng)

    def summary(self) -> Summary | None:
        return self.estimate.summary() if self.estimate.has_answer else None

    @property
    def has_answer(self) -> bool:
        return self.best.log_value > -math.inf or self.estimate.has_answer

    @property
    def is_exact(self) -> bool:
        return self.estimate.exact is not None

    @property
    def effective_sample_size(self) -> float:
        return self.estimate.effective_sample_size

    @property
    def has_rare_evidence(self) -> bool:
        """Whether zeros make the evidence so rare that as many plain samples would not show it."""
        if not (self.problem.outputs.count and self.has_answer and self.problem.graph.has_zeros):
            return False
        log_probability = self.estimate.summary().log_total + self.problem.simplified.log_constant
        return log_probability + math.log(self.samples) < math.log(_FEWEST_HITS)

    def dump(self) -> dict[str, Any]:
        return super().dump() | self.estimate.dump()

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self.estimate = RunningEstimate.load(data, self.problem.outputs.count)

    def _keep_draws(self, finished: Round, rng: np.random.Generator) -> None:
        """Mirror the estimate: each round is the samples remembered before it, and its own."""
        if finished.is_exact:
            self.drawn = Reservoir(self.drawn.count)
        log_share = 0.0 if finished.is_exact else np.log(finished.samples)
        self.drawn.merge(self._remembered.rows, self._remembered.log_mass + log_share, rng)
        self.drawn.offer(finished.paths, finished.log_weights + log_share, rng)
        log_masses = finished.log_weights - finished.log_inverse_inclusion
        self._remembered.offer(
            finished.paths, np.where(finished.remembered, log_masses, -np.inf), rng
        )


class ImportanceSampler(RoundSolver, Generic[Guide]):
    """Draws every variable, independently each time. Only `sample` has to be written."""

    seconds_per_sample: float
    is_threadsafe = True
    guide: Guide | None = None
    """Plain data that `sample` may read. Workers get nothing else but the problem."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.follow(None)

    def follow(self, guide: Guide | None) -> None:
        """Sample by this guide from now on, here and in every worker."""
        factory = partial(_worker_copy, type(self), self.problem, self.settings, guide)
        pool = WorkerPool(factory, is_threadsafe=self.is_threadsafe)
        self.guide, self._pool = guide, pool

    @abstractmethod
    def sample(
        self, count: int, rng: np.random.Generator, budget: Budget
    ) -> tuple[Integers, Floats]:
        """Return a row of states for each sample, and its log mass over its probability."""

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        jobs = self._pool.room_for(
            budget if self.samples else budget.single_job, 16 * _BATCH_STATES
        )
        past_cost = self.seconds / self.samples if self.samples else self.seconds_per_sample
        most = min(
            budget.samples / jobs, _BATCH_STATES / (1 + len(self.problem.graph.cardinalities))
        )
        count = max(1, int(min(budget.seconds / past_cost, most)))
        tasks = [(count, seed) for seed in rng.integers(2**63, size=jobs).tolist()]
        for finished in self._pool.map(jobs, type(self).draw_round, tasks, budget):
            with uninterrupted():
                self.take(finished, rng)

    def draw_round(self, count: int, seed: int, budget: Budget) -> Round:
        rows, log_weights = self.sample(count, np.random.default_rng(seed), budget)
        log_weights = log_weights - math.log(count)
        posteriors = self._readout(rows, np.empty((0, count)), normalized(log_weights))
        return Round(
            Tally(float(log_sum(log_weights)), posteriors),
            count,
            log_weights,
            np.ones(count),  # every sample stands for others too
            rows if self.drawn.count else rows[:0],
            np.zeros(count, dtype=bool),
            count * self.seconds_per_sample,
            is_exact=False,
        )

    def draws(self, rng: np.random.Generator) -> States:
        return dict(zip(self.problem.graph.cardinalities, self.drawn.rows.T, strict=True))

    @cached_property
    def _readout(self) -> Readout:
        graph = self.problem.graph
        blueprint = blueprint_for(self.problem, eliminate(graph, []), tuple(graph.cardinalities))
        return Readout(self.problem.outputs, blueprint)


def _worker_copy(
    kind: type[ImportanceSampler[Guide]],
    problem: Problem,
    settings: Settings,
    guide: Guide | None,
    _: Budget,
) -> ImportanceSampler[Guide]:
    sampler = kind(problem, settings)
    sampler.guide = guide
    return sampler
