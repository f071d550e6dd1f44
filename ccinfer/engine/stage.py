"""One plan at work: its sample tree, what has been visited, and the estimate so far."""

import math
from typing import Any

import numpy as np

from ccinfer.budget import Budget
from ccinfer.engine.plans import Plan
from ccinfer.engine.settings import Settings
from ccinfer.model.question import Problem
from ccinfer.sampling.estimate import RunningEstimate
from ccinfer.sampling.sampler import Sampler, SampleTree

_SHARE_OF_MEMORY = 0.1  # for the visited leaves, and as much again for one round's population
_MOST_MEMORY = 2**29


class Stage:
    def __init__(
        self, plan: Plan, tree: SampleTree[Any], memory: float, seconds_to_finish: float = math.inf
    ) -> None:
        self.plan = plan
        self.seconds = 0.0
        self.seconds_to_finish = seconds_to_finish
        """A forecast of the work that visits every leaf."""
        self.log_upper_bound = tree.log_upper_bound
        self._tree: SampleTree[Any] | None = tree
        self._memory = min(_SHARE_OF_MEMORY * memory, _MOST_MEMORY)
        self.sampler = Sampler(tree.output_count, self._memory)
        self.estimate = RunningEstimate()

    def tree(self, problem: Problem, settings: Settings, budget: Budget) -> SampleTree[Any]:
        if self._tree is None:
            self._tree = self.plan.build(problem, settings, budget)
        return self._tree

    def advance(
        self,
        tree: SampleTree[Any],
        seconds: float,
        most: float,
        rng: np.random.Generator,
        budget: Budget,
    ) -> None:
        """Draw one round of about `seconds` of work, with at most `most` samples."""
        count, width = tree.affordable(seconds, self._memory)
        if most < count:
            count, width = int(most), max(int(most), min(width, tree.spare_width * int(most)))
        before = tree.seconds
        self.estimate.add(self.sampler.draw(tree, count, width, rng, budget))
        self.seconds += tree.seconds - before

    def release(self) -> None:
        """Free what only further rounds would need."""
        self._tree, self.sampler = None, Sampler(0, 0)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the circuits, which do not pickle and which the plan can build again."""
        return self.__dict__ | {"_tree": None}
