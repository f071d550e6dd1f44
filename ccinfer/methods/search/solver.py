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
from ccinfer.methods.search.climber import Candidates, Climber
from ccinfer.model.question import Problem
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget
from ccinfer.support.costs import DEFAULT_SECONDS

_ROUNDING = 1e-9  # of a log; a gap this small is a proof
# The effort is the seconds for one new assignment. It grows with the time that the search has had.
_LEAST_EFFORT = 0.002
_MOST_EFFORT = 0.25
_ASSIGNMENTS = 60  # that would fit in each job's time so far
_BOUND_SECONDS = 0.01  # charged for the first bound, at most
_BYTES_PER_JOB = 2**27  # for the tables of its blocks


def is_proven(log_value: float, log_upper_bound: float) -> bool:
    """Whether a value reaches the bound, up to rounding."""
    rounding = _ROUNDING + 1e-14 * abs(log_value) if log_value > -math.inf else 0.0
    return log_upper_bound <= log_value + rounding


class Search(Solver):
    """Maximises over every variable of the graph."""

    method = kind = "search"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.pool = WorkerPool[Climber](partial(Climber, problem.graph), is_threadsafe=True)
        self.populations: list[Candidates] = []
        """One for each job. The first one's elite is the best of all."""

    @property
    def is_exact(self) -> bool:
        return is_proven(self.best.log_value, self.log_upper_bound)

    def role(self, outlook: Outlook) -> Role | None:
        is_first = not (self.samples or outlook.has_answer or outlook.is_nearly_exact)
        has_news = outlook.is_overdue and bool(self.shared_state.states)
        return Role.FIRST_ANSWER if is_first or has_news else Role.SAMPLER

    @property
    def variance(self) -> float:
        """Zero, so that it is the sampler with most time. A beam search only adds a proof."""
        return 0.0

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        climber = self.pool.worker_state(budget)
        if not self.populations:
            bound, states = climber.bound(budget.seconds, budget)
            self.offer(states, bound)
            self.seconds += min(budget.seconds, _BOUND_SECONDS)
        if self.shared_state.states:
            row = self.shared_state.states[0].row
            if not np.array_equal(row, self.populations[0].elite):
                self.offer(row, rng=rng)
        jobs = self.pool.room_for(budget if self.samples else budget.single_job, _BYTES_PER_JOB)
        effort = max(min(self.seconds / jobs / _ASSIGNMENTS, self._most_effort), _LEAST_EFFORT)
        elite = self.populations[0].elite
        populations = [*self.populations, *[Candidates(elite)] * (jobs - len(self.populations))]
        samples = max(1, budget.samples // jobs) if budget.samples < math.inf else math.inf
        seeds = rng.integers(2**63, size=jobs).tolist()
        tasks = [
            (population._replace(elite=elite), effort, budget.seconds, samples, seed)
            for population, seed in zip(populations, seeds, strict=False)
        ]
        results = self.pool.map(jobs, _breed, tasks, budget)
        for job, (population, count, seconds) in enumerate(results):
            self._store(job, population._replace(elite=self.populations[0].elite))
            self.offer(population.elite, rng=rng)
            self.samples, self.seconds = self.samples + count, self.seconds + seconds

    def _store(self, job: int, population: Candidates) -> None:
        """Replace a job's population, or append it if the job is new."""
        self.populations[job : job + 1] = [population]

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
        first = Candidates(states)
        if self.populations:
            elite = self.populations[0].elite
            states = climber.combine(elite, states, rng or np.random.default_rng(0))
            first = self.populations[0]._replace(elite=states)
        self.best = max(self.best, self.score(states))
        self._store(0, first)
        self.log_upper_bound = min(self.log_upper_bound, bound)
        self.shared_state.offer(self.problem.graph, states)

    def score(self, states: Integers) -> Best:
        """Return the answer that these states of all variables give, with its exact value."""
        graph = self.problem.graph
        state_of = dict(zip(graph.cardinalities, states.tolist(), strict=True))
        log_value = graph.flat.log_value(states)
        return Best(log_value, tuple(state_of[variable] for variable in self.problem.maximized))

    def dump(self) -> dict[str, Any]:
        saved = [[p.elite, list(p.members), p.ranks, p.best_start] for p in self.populations]
        return super().dump() | {"broods": saved}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        sizes = np.fromiter(self.problem.graph.cardinalities.values(), np.int64)
        for elite, members, ranks, (value, temperature) in data["broods"]:
            rows = np.array([elite, *members], dtype=np.int64).reshape(1 + len(ranks), len(sizes))
            require(((rows >= 0) & (rows < sizes)).all(), "search")
            best_start = float(value), float(temperature)
            population = Candidates(rows[0], tuple(rows[1:]), tuple(map(int, ranks)), best_start)
            self.populations.append(population)


def _breed(
    climber: Climber,
    population: Candidates,
    effort: float,
    seconds: float,
    samples: float,
    seed: int,
    budget: Budget,
) -> tuple[Candidates, int, float]:
    share = replace(budget, seconds=seconds, samples=samples)
    return climber.breed(population, effort, seed, share)
