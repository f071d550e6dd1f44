"""Marginal MAP: the joint search proposes states, and each proposal is scored by summing."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ccinfer.compiled.base import States
from ccinfer.engine.solver import Best
from ccinfer.methods.search.solver import Search
from ccinfer.structure.cutsets import tree_without
from ccinfer.structure.elimination import EliminationTree
from ccinfer.structure.heuristics import greedy_order
from ccinfer.support import costs
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget
from ccinfer.tables import buckets

_JOINT_SHARE = 0.3  # of the time
_BLOCK_CELLS = 2**18  # or a few sums' worth, if that is more
_SHRINK = 0.8  # the next block, after one that was too wide


class MarginalSearch(Search):
    kind = "marginal search"
    _block_size = 8.0

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        until = self.seconds + budget.seconds
        super().advance(replace(budget, seconds=_JOINT_SHARE * budget.seconds), rng)
        members = self.broods[0].members
        if members:
            self.best = max(self.best, self.score(members[-1]))
        for _ in range(int(min(budget.samples, 10**6))):
            if self.has_answer and not self.is_exact and budget.seconds_left > 0:
                self.best = max(self.best, self._improved(rng, budget))
            if (
                self.seconds >= until
                or not self.has_answer
                or budget.seconds_left <= 0
                or self.is_exact
            ):
                break

    def offer(
        self, states: Integers, bound: float = math.inf, rng: np.random.Generator | None = None
    ) -> None:
        """No sum is more than its number of terms times the largest."""
        sizes = self.problem.graph.shape(self.problem.summed)
        super().offer(states, bound + math.fsum(map(math.log, sizes)), rng)

    def score(self, states: Integers) -> Best:
        found = dict(zip(self.problem.graph.cardinalities, states.tolist(), strict=True))
        return self._solve(
            {v: found[v] for v in self.problem.maximized}, list(self._tree.order), []
        )

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"block_size": self._block_size}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self._block_size = max(1.0, float(data["block_size"]))

    @cached_property
    def _tree(self) -> EliminationTree:
        return tree_without(self.problem.graph, self.problem.maximized)

    def _improved(self, rng: np.random.Generator, budget: Budget) -> Best:
        """Free some neighbouring variables, as many as still let the others be summed out first."""
        graph = self.problem.graph
        states = dict(zip(self.problem.maximized, self.best.states, strict=True))
        centre = self.problem.maximized[rng.integers(len(states))]
        block = [v for v in graph.distances([centre]) if v in states][: round(self._block_size)]
        fixed = {v: state for v, state in states.items() if v not in block}
        cells = max(_BLOCK_CELLS, 8 * self._tree.total_cells)
        rest = graph.without(fixed)
        order = greedy_order(rest, None, cells, kept=block, in_all=cells)
        self.seconds += costs.SECONDS_TO_ORDER_A_VARIABLE * len(rest.cardinalities) / 2
        if len(order) < len(self.problem.summed) or rest.cells(block) > cells:
            self._block_size = max(1.0, _SHRINK * self._block_size)
            if len(block) > 1:
                return self.best
            order = list(self._tree.order)
        else:
            self._block_size = min(self._block_size + 0.5, len(states))
        return self._solve(fixed, order, block)

    def _solve(self, fixed: Mapping[int, int], summed: list[int], block: list[int]) -> Best:
        graph = self.problem.graph.condition(fixed)
        sums = buckets.Buckets(buckets.of_logs(graph.factors), summed, buckets.sum_of_logs)
        maxima = buckets.Buckets(sums.left_over, block, buckets.max_of_logs)
        found: States = {}
        maxima.decode(found, 1, buckets.best)
        cells = sum(graph.cells(c.scope) for part in (sums, maxima) for c in part.clusters.values())
        self.seconds += costs.SECONDS_PER_LOG_CELL * cells + costs.SECONDS_PER_LOG_FACTOR * len(
            graph.factors
        )
        states = {**fixed, **{variable: int(column[0]) for variable, column in found.items()}}
        log_value = math.fsum(float(logs) for _, logs in maxima.left_over)
        if not fixed:  # nothing was held, so this is the maximum itself
            self.log_upper_bound = log_value
        return Best(log_value, tuple(states[variable] for variable in self.problem.maximized))
