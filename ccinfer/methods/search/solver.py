"""The search as a solver. A sample is one newly annealed assignment."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Best, Solver
from ccinfer.engine.workers import WorkerPool
from ccinfer.errors import require
from ccinfer.methods.search.climber import Brood, Climber
from ccinfer.model.question import Problem
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget
from ccinfer.support.costs import DEFAULT_SECONDS

_ROUNDING = 1e-9  # of a log; a gap this small is a proof
# Seconds.
_LEAST_EFFORT = 0.002
_MOST_EFFORT = 0.25
_NEWCOMERS = 60  # in the time so far
# Counted for the first bound; for one job's blocks.
_BOUND_SECONDS = 0.01
_BYTES_PER_JOB = 2**27


def is_proven(log_value: float, log_upper_bound: float) -> bool:
    rounding = _ROUNDING + 1e-14 * abs(log_value) if log_value > -math.inf else 0.0
    return log_upper_bound <= log_value + rounding


class Search(Solver):
    """Maximises over every variable of the graph."""

    method = kind = "search"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.pool = WorkerPool[Climber](partial(Climber, problem.graph), is_threadsafe=True)
        self.broods: list[Brood] = []

    @property
    def is_exact(self) -> bool:
        return is_proven(self.best.log_value, self.log_upper_bound)

    def role(self, outlook: Outlook) -> Role | None:
        is_first = not (self.samples or outlook.has_answer or outlook.is_nearly_over)
        has_news = outlook.is_overdue and bool(self.shared_state.states)
        return Role.FIRST_ANSWER if is_first or has_news else Role.SAMPLER

    @property
    def variance(self) -> float:
        """It leads. A beam search beside it is only there to end in a proof."""
        return 0.0

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        climber = self.pool.worker_state(budget)
        if not self.broods:
            bound, states = climber.bound(budget.seconds, budget)
            self.offer(states, bound)
            self.seconds += min(budget.seconds, _BOUND_SECONDS)
        for _, row in self.shared_state.states[:1]:
            if not np.array_equal(row, self.broods[0].elite):
                self.offer(row, rng=rng)
        jobs = self.pool.room_for(budget if self.samples else budget.alone, _BYTES_PER_JOB)
        effort = max(min(self.seconds / jobs / _NEWCOMERS, self._most_effort), _LEAST_EFFORT)
        elite = self.broods[0].elite
        broods = [*self.broods, *[Brood(elite)] * (jobs - len(self.broods))]
        share = (
            budget.seconds,
            max(1, budget.samples // jobs if budget.samples < math.inf else math.inf),
        )
        seeds = rng.integers(2**63, size=jobs).tolist()
        tasks = [
            (b._replace(elite=elite), effort, share, s) for b, s in zip(broods, seeds, strict=False)
        ]
        for job, (brood, count, seconds) in enumerate(self.pool.map(jobs, _breed, tasks, budget)):
            self.broods[job : job + 1] = [brood._replace(elite=self.broods[0].elite)]
            self.offer(brood.elite, rng=rng)
            self.samples, self.seconds = self.samples + count, self.seconds + seconds

    @property
    def _most_effort(self) -> float:
        """With only a count to reach, growing efforts would make the time grow exponentially."""
        outlook = self.shared_state.outlook
        if outlook.has_deadline or outlook.samples == math.inf:
            return _MOST_EFFORT
        return min(_MOST_EFFORT, DEFAULT_SECONDS / 2 / outlook.samples)

    def offer(
        self, states: Integers, bound: float = math.inf, rng: np.random.Generator | None = None
    ) -> None:
        """Take in states for every variable, in the graph's order, and a certain upper bound."""
        climber = self.pool.worker_state(Budget(self.settings.memory))
        brood = self.broods[:1]
        if brood:
            states = climber.combine(brood[0].elite, states, rng or np.random.default_rng(0))
        self.best = max(self.best, self.score(states))
        self.broods[:1] = [brood[0]._replace(elite=states) if brood else Brood(states)]
        self.log_upper_bound = min(self.log_upper_bound, bound)
        self.shared_state.offer(self.problem.graph, states)

    def score(self, states: Integers) -> Best:
        graph = self.problem.graph
        found = dict(zip(graph.cardinalities, states.tolist(), strict=True))
        log_value = graph.flat.log_value(states)
        return Best(log_value, tuple(found[variable] for variable in self.problem.maximized))

    def dump(self) -> dict[str, Any]:
        return super().dump() | {
            "broods": [[b.elite, list(b.members), b.ranks, b.favourite] for b in self.broods]
        }

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        sizes = np.fromiter(self.problem.graph.cardinalities.values(), np.int64)
        for elite, members, ranks, (value, temperature) in data["broods"]:
            rows = np.array([elite, *members], dtype=np.int64).reshape(1 + len(ranks), len(sizes))
            require(((rows >= 0) & (rows < sizes)).all(), "search")
            self.broods.append(
                Brood(
                    rows[0],
                    tuple(rows[1:]),
                    tuple(map(int, ranks)),
                    (float(value), float(temperature)),
                )
            )


def _breed(
    climber: Climber,
    brood: Brood,
    effort: float,
    share: tuple[float, float],
    seed: int,
    budget: Budget,
) -> tuple[Brood, int, float]:
    return climber.breed(brood, effort, seed, replace(budget, seconds=share[0], samples=share[1]))
