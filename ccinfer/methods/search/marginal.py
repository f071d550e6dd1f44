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

_JOINT_SHARE = 0.3  # of the time goes to the joint search
_MOST_BLOCKS = 10**6  # in one turn
_BLOCK_CELLS = 2**18  # that a block's tables may have
_BLOCK_SUMS = 8  # or this many times the cells of one score, if that is more
_SHRINK = 0.8  # the next block, after one that was too wide
_GROW = 0.5  # variables more, after one that fitted


class MarginalSearch(Search):
    """Also improves the best states by block coordinate ascent on the marginal itself."""

    kind = "marginal search"
    _block_size = 8.0

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        until = self.seconds + budget.seconds
        super().advance(replace(budget, seconds=_JOINT_SHARE * budget.seconds), rng)
        members = self.populations[0].members
        if members:
            self.best = max(self.best, self.score(members[-1]))
        for _ in range(int(min(budget.samples, _MOST_BLOCKS))):
            if self._can_improve(budget):
                self.best = max(self.best, self._improved(rng, budget))
            if self.seconds >= until or not self._can_improve(budget):
                break

    def offer(
        self, states: Integers, bound: float = math.inf, rng: np.random.Generator | None = None
    ) -> None:
        """`bound` is on one term of a sum, so it is multiplied by the number of terms."""
        sizes = self.problem.graph.shape(self.problem.summed)
        super().offer(states, bound + math.fsum(map(math.log, sizes)), rng)

    def score(self, states: Integers) -> Best:
        state_of = dict(zip(self.problem.graph.cardinalities, states.tolist(), strict=True))
        fixed = {variable: state_of[variable] for variable in self.problem.maximized}
        return self._solve(fixed, list(self._tree.order), [])

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"block_size": self._block_size}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self._block_size = max(1.0, float(data["block_size"]))

    @cached_property
    def _tree(self) -> EliminationTree:
        return tree_without(self.problem.graph, self.problem.maximized)

    def _can_improve(self, budget: Budget) -> bool:
        return self.has_answer and not self.is_exact and budget.seconds_left > 0

    def _improved(self, rng: np.random.Generator, budget: Budget) -> Best:
        """Free some neighbouring variables, as many as still let the others be summed out first."""
        graph = self.problem.graph
        states = dict(zip(self.problem.maximized, self.best.states, strict=True))
        centre = self.problem.maximized[rng.integers(len(states))]
        block = [v for v in graph.distances([centre]) if v in states][: round(self._block_size)]
        fixed = {v: state for v, state in states.items() if v not in block}
        cells = max(_BLOCK_CELLS, _BLOCK_SUMS * self._tree.total_cells)
        rest = graph.without(fixed)
        order = greedy_order(rest, None, cells, kept=block, in_all=cells)
        self.seconds += costs.SECONDS_TO_ORDER_A_VARIABLE * len(rest.cardinalities) / 2
        if len(order) < len(self.problem.summed) or rest.cells(block) > cells:
            self._block_size = max(1.0, _SHRINK * self._block_size)
            if len(block) > 1:
                return self.best
            order = list(self._tree.order)
        else:
            self._block_size = min(self._block_size + _GROW, len(states))
        return self._solve(fixed, order, block)

    def _solve(self, fixed: Mapping[int, int], summed: list[int], block: list[int]) -> Best:
        """Sum out `summed` and then maximise over `block`, both in order, given `fixed`."""
        graph = self.problem.graph.condition(fixed)
        sums = buckets.Buckets(buckets.of_logs(graph.factors), summed, buckets.sum_of_logs)
        maxima = buckets.Buckets(sums.left_over, block, buckets.max_of_logs)
        decoded: States = {}
        maxima.decode(decoded, 1, buckets.best)
        cells = sum(graph.cells(c.scope) for part in (sums, maxima) for c in part.clusters.values())
        overhead = costs.SECONDS_PER_LOG_FACTOR * len(graph.factors)
        self.seconds += costs.SECONDS_PER_LOG_CELL * cells + overhead
        states = {**fixed, **{variable: int(column[0]) for variable, column in decoded.items()}}
        log_value = math.fsum(float(logs) for _, logs in maxima.left_over)
        if not fixed:  # nothing was held, so this is the maximum itself
            self.log_upper_bound = log_value
        return Best(log_value, tuple(states[variable] for variable in self.problem.maximized))
