"""One plan at work: its sample tree, what has been visited, and the estimate so far."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccinfer.budget import Budget
from ccinfer.engine.plans import CutsetPlan, Plan
from ccinfer.engine.settings import Settings
from ccinfer.engine.workers import Team
from ccinfer.interrupts import uninterrupted
from ccinfer.model.question import Problem
from ccinfer.sampling.estimate import Round, RunningEstimate
from ccinfer.sampling.sampler import Sampler, SampleTree

_SHARE_OF_MEMORY = 0.1  # for the visited leaves, and as much again for one round's population
_LEAST_MEMORY, _MOST_MEMORY = 2**23, 2**29  # with less, no tree could ever be used up
_LOG_NEGLIGIBLE = math.log(1e-3)
_NEVER = 1e5  # seconds


class Effort(NamedTuple):
    """The size of the next step: about `seconds` for each job, and at most `samples` in all."""

    seconds: float
    samples: float = math.inf
    jobs: int = 1
    repeats: int = 1
    """Jobs that draw apart take this many such steps before they wait for each other."""


class Stage:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        plan: Plan,
        tree: SampleTree[Any] | None,
        seconds_to_finish: float = math.inf,
    ) -> None:
        self.plan = plan
        self.seconds = 0.0
        self.seconds_to_finish = seconds_to_finish
        """A forecast of the work that visits every leaf."""
        self.log_upper_bound = tree.log_upper_bound if tree else math.inf
        self._recipe = partial(plan.build, problem, settings)
        self._tree = tree
        self._team: Team | None = None
        self._memory = min(max(_SHARE_OF_MEMORY * settings.memory, _LEAST_MEMORY), _MOST_MEMORY)
        self._blank_sampler = partial(Sampler, problem.outputs.count, self._memory)
        self.sampler = self._blank_sampler()
        self.estimate = RunningEstimate()

    def tree(self, budget: Budget) -> SampleTree[Any]:
        if self._tree is None:
            self._tree = self._recipe(Budget(budget.memory))
        return self._tree

    def advance(
        self,
        effort: Effort,
        rng: np.random.Generator,
        budget: Budget,
        take: Callable[[Round], None],
    ) -> None:
        """Draw one round, or some for each job, and hand each to `take`, which must `add` it."""
        tree = self.tree(budget)
        # A first answer must not wait for workers to start.
        jobs = int(min(effort.jobs, effort.samples)) if self.estimate.count else 1
        if jobs > 1:
            self._team = self._team or Team(tree, self._recipe)
            jobs = self._team.room_for(jobs, budget.memory)

        if self._team and jobs > 1 and self._is_vast():
            shape = self._shape(tree, effort.seconds, effort.samples / jobs, self._memory / jobs)
            seeds = rng.integers(2**63, size=jobs * effort.repeats).tolist()
            for finished in self._team.draw_apart(jobs, shape, seeds, budget):
                with uninterrupted():
                    take(finished)
            return

        # Where the visited leaves matter there is one walk, so that none is drawn twice.
        evaluate, seconds = None, effort.seconds
        if self._team and jobs > 1 and isinstance(self.plan, CutsetPlan):
            evaluate, seconds = partial(self._team.evaluate, jobs), jobs * seconds
        shape = self._shape(tree, seconds, effort.samples, self._memory)
        drawn = self.sampler.draw(tree, shape, rng, budget, evaluate)
        with uninterrupted():
            # Any other exception, a timer's for example, could leave the trie at odds with its
            # exact sum. So a blank sampler stands in meanwhile: forgetting leaves only costs time.
            sampler, self.sampler = self.sampler, self._blank_sampler()
            sampler.note(drawn)
            take(drawn.round)
            if not drawn.round.is_exact:
                self.sampler = sampler

    def add(self, finished: Round) -> None:
        self.seconds += finished.seconds
        self.estimate.add(finished)
        if finished.is_exact:
            self._tree, self._team = None, None

    def _shape(
        self, tree: SampleTree[Any], seconds: float, most: float, memory: float
    ) -> tuple[int, int]:
        past_cost = self.seconds / self.estimate.count if self.estimate.count else math.inf
        count, width = tree.affordable(seconds, memory, past_cost)
        if most < count:
            return int(most), max(int(most), min(width, tree.spare_width * int(most)))
        return count, width

    def _is_vast(self) -> bool:
        """Tell whether the tree is so large that rounds drawn apart will all but never meet."""
        if self.seconds_to_finish < _NEVER or not self.estimate.has_answer:
            return False
        return self.sampler.log_lower_bound < self.estimate.summary().log_total + _LOG_NEGLIGIBLE

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the circuits, which do not pickle and which the plan can build again."""
        return self.__dict__ | {"_tree": None, "_team": None}
