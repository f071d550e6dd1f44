"""Decide how to spend a budget on a problem.

In order of preference: dense tables, if the presolve is on and they fit; a cutset whose every leaf
can be visited; and otherwise two rival cutsets, between which the run decides by their errors.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from ccinfer.backends.base import Blueprint, CircuitBackend, SharedCircuit
from ccinfer.backends.table import TableBackend
from ccinfer.budget import Budget
from ccinfer.engine.plans import CutsetPlan, OnlinePlan, blueprint_for
from ccinfer.engine.settings import Settings
from ccinfer.engine.stage import Stage
from ccinfer.errors import OutOfTimeError, TooLargeError
from ccinfer.model.question import Problem
from ccinfer.planning import cutsets
from ccinfer.planning.annealing import MOVES_PER_SECOND
from ccinfer.planning.elimination import EliminationTree, eliminate
from ccinfer.planning.heuristics import breadth_first_order
from ccinfer.planning.minibuckets import split_buckets
from ccinfer.planning.portfolio import find_tree

# Shares of the time that a plan is made for.
_ORDER_SHARE, _LADDER_SHARE, _COMPILE_SHARE, _LOOKAHEAD_SHARE = 0.2, 0.08, 0.12, 0.05
_PRESOLVE_ORDER_SHARE = 0.35
_EXACT_SHARE = 0.7  # of the time left, so that a forecast may be a little off

_NARROW_CELLS = 200  # for each variable; no plan is quicker than solving such a model outright
_QUICK_SECONDS = 0.2
_MOST_LADDER_BITS = 160
_MOST_MOVES_PER_VARIABLE = 2_000
_LEAF_SECONDS_PER_BIT = 1e-7
_ONLINE_EDGES = 100_000  # the paper's best
_BLOCK_CELLS = (2**9, 2**6, 2**4, 2**2, 0)
_TABLE_CELLS = (2**18, 2**16, 2**14, 2**12, 2**10, 2**8)
_LOOKAHEAD_SECONDS_PER_CELL, _LOOKAHEAD_SECONDS_PER_TABLE = 3e-8, 1.5e-4
_LOOKAHEAD_BYTES_PER_CELL = 200
_MOST_SWEEPS = 4


class Planner:
    """Plans for `seconds` of work and at most `most_samples` samples."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        seconds: float,
        most_samples: float,
        budget: Budget,
    ) -> None:
        self._problem, self._settings, self._budget = problem, settings, budget
        self._graph, self._backend = problem.structure, settings.backend
        self._seconds, self._most_samples = seconds, most_samples
        self.spent = 0.0

    def stages(self) -> Iterator[Stage]:
        """Yield the stages worth running. The caller stops asking once one of them is exact."""
        with suppress(OutOfTimeError):
            if self._settings.presolve and (stage := self._presolve()):
                yield stage
            if self._settings.shares_circuits:
                yield from self._cutset_stages()
            else:
                yield self._online()

    def last_resort(self) -> Stage:
        """Return the quickest plan that gives any answer, whatever the clock says."""
        self._budget, self._seconds = Budget(self._budget.memory), 0.0
        return self._blocks() if self._settings.shares_circuits else self._online()

    def is_narrow(self) -> bool:
        return self._tree.total_cells <= _NARROW_CELLS * len(self._tree.order)

    @cached_property
    def _tree(self) -> EliminationTree:
        """The best elimination tree of the whole graph."""
        costs = (TableBackend() if self._settings.presolve else self._backend).costs
        per_cell = costs.edges_per_cell * (
            costs.compile_seconds_per_edge + costs.count_seconds_per_edge
        )
        share = _PRESOLVE_ORDER_SHARE if self._settings.presolve else _ORDER_SHARE
        tree, spent = find_tree(self._graph, per_cell, share * self._seconds, self._budget)
        self.spent += spent
        return tree

    @cached_property
    def _sampling_tree(self) -> EliminationTree:
        """The tree of the order that the user asked for."""
        if self._settings.order == "elimination":
            return self._tree
        order = breadth_first_order(self._graph, self._problem.centre)
        return eliminate(self._graph, order if self._settings.order == "bfs" else order[::-1])

    @property
    def _seconds_for_exact(self) -> float:
        return _EXACT_SHARE * (self._seconds - self.spent)

    def _presolve(self) -> Stage | None:
        """Use dense tables, on a few slices of the model in turn if memory is all that is short."""
        backend = TableBackend()
        for tree in cutsets.ladder(self._graph, self._tree, 0, {}):
            leaves = 2 ** cutsets.cutset_bits(self._graph, tree)
            if (
                leaves * tree.total_cells > backend.most_cells(self._seconds)
                and not self.is_narrow()
            ):
                return None
            blueprint, circuit = self._compile(backend, tree, self._tree)
            seconds = leaves * circuit.seconds_per_row
            if seconds > self._seconds_for_exact and not self.is_narrow():
                return None
            if circuit.bytes_per_row <= self._budget.memory:
                plan = CutsetPlan(tuple(tree.order), tuple(blueprint.given), is_presolve=True)
                shared = plan.around(self._problem, blueprint, circuit, self._budget)
                return Stage(plan, shared, self._budget.memory, seconds)
        return None

    def _online(self) -> Stage:
        limit = self._settings.size_limit or min(
            _ONLINE_EDGES, self._auto_limit(_COMPILE_SHARE / 4)
        )
        plan = OnlinePlan(tuple(self._sampling_tree.order), limit)
        return Stage(
            plan, plan.build(self._problem, self._settings, self._budget), self._budget.memory
        )

    def _cutset_stages(self) -> Iterator[Stage]:
        if self._settings.size_limit == math.inf:
            yield self._stage(*self._compile(self._backend, self._sampling_tree, self._tree))
            return
        limit = self._limit(_COMPILE_SHARE)
        rungs = self._ladder(limit)
        finishing = self._quickest_to_finish(rungs)
        is_sure = finishing is not None or self._most_samples < math.inf
        if not rungs or not is_sure:
            yield self._blocks()
        if rungs:
            found = self._fit(
                rungs, len(rungs) - 1 if finishing is None else finishing, finishing is None
            )
            if found is not None:
                yield self._stage(*found)
            elif is_sure:
                yield self._blocks()

    def _auto_limit(self, share: float) -> float:
        """Return the most edges that fit the memory and can be compiled in this share of the time."""
        costs = self._backend.costs
        per_edge = costs.compile_seconds_per_edge + 100 * costs.count_seconds_per_edge
        by_time = max(share * self._seconds, _QUICK_SECONDS) / per_edge
        return min(by_time, self._budget.memory / costs.bytes_per_edge)

    def _limit(self, share: float) -> float:
        if self._settings.size_limit is None:
            return self._auto_limit(share)
        in_time = self._auto_limit(0.5) if self._budget.deadline < math.inf else math.inf
        in_memory = self._budget.memory / self._backend.costs.bytes_per_edge
        return min(self._settings.size_limit, in_time, in_memory)

    def _size(self, tree: EliminationTree) -> float:
        return self._backend.predict_size(self._graph, tree)

    def _ladder(self, limit: float) -> list[EliminationTree]:
        """Cut variables until the circuit should fit `limit`. Return no rungs if that is hopeless."""
        top = self._sampling_tree
        if self._size(top) <= min(limit, self._auto_limit(0)):
            return [top]
        if self._size(top) > limit * 2.0 ** (_MOST_LADDER_BITS / 4):
            return []
        # With no size limit of the user's, smaller circuits may be quicker to finish.
        lowest = limit if self._settings.size_limit else limit / 8
        expected_rungs = 2 + 1.5 * math.log2(max(1, self._size(top) / lowest))
        moves = MOVES_PER_SECOND * _LADDER_SHARE * self._seconds / expected_rungs
        moves = min(moves, _MOST_MOVES_PER_VARIABLE * len(top.order))
        moves = moves if self._settings.order == "elimination" else 0
        rungs = []
        for tree in cutsets.ladder(
            self._graph, top, moves, cutsets.reluctance(self._graph, self._problem.focus)
        ):
            self._budget.check_time()
            self.spent += moves / MOVES_PER_SECOND + 2e-5 * len(tree.order)
            bits = cutsets.cutset_bits(self._graph, tree)
            if bits > _MOST_LADDER_BITS:
                return []
            rungs.append(tree)
            could_finish = self._seconds_to_finish(tree) < 4 * self._seconds
            if self._size(tree) <= (lowest if could_finish else limit):
                break
        return rungs

    def _seconds_to_finish(self, tree: EliminationTree) -> float:
        costs, size = self._backend.costs, self._size(tree)
        bits = cutsets.cutset_bits(self._graph, tree)
        per_leaf = size * costs.count_seconds_per_edge + _LEAF_SECONDS_PER_BIT * bits
        return size * costs.compile_seconds_per_edge + per_leaf * max(8, 2**bits)

    def _quickest_to_finish(self, rungs: list[EliminationTree]) -> int | None:
        """Return the rung that reaches the exact answer soonest, if any does so within the limits."""
        limit = self._limit(_EXACT_SHARE)
        seconds = {
            index: self._seconds_to_finish(tree)
            for index, tree in enumerate(rungs)
            if self._size(tree) <= limit
            and 2 ** cutsets.cutset_bits(self._graph, tree) <= self._most_samples
        }
        best = min(seconds, key=seconds.__getitem__, default=None)
        return best if best is not None and seconds[best] <= self._seconds_for_exact else None

    def _fit(
        self, rungs: list[EliminationTree], index: int, is_open: bool
    ) -> tuple[Blueprint, SharedCircuit] | None:
        """Compile a rung, then move down while it is too large, or up while there is room.

        Zeros and equal values can make a circuit far smaller than its forecast.
        """
        limit = self._limit(_COMPILE_SHARE if is_open else _EXACT_SHARE)
        if is_open:
            index = next((k for k, tree in enumerate(rungs) if self._size(tree) <= limit), index)
        below = cutsets.ladder(self._graph, rungs[index], 0, {})
        found = next(filter(None, (self._try(tree, limit) for tree in below)), None)
        if found is None or not (is_open or self._settings.size_limit):
            return found
        while found[0].tree is rungs[index] and index > 0:
            density = found[1].size / max(1, self._size(rungs[index]))
            slack = 1.5 if density < 0.5 else 0.9
            index = next(
                k
                for k in range(index + 1)
                if k == index or density * self._size(rungs[k]) <= slack * limit
            )
            if found[0].tree is rungs[index] or self.spent > self._seconds / 2:
                break
            found = self._try(rungs[index], limit) or found
        return found

    def _try(self, tree: EliminationTree, limit: float) -> tuple[Blueprint, SharedCircuit] | None:
        """Compile, unless the circuit is too large. With nothing left to cut, any size will do."""
        strict = self._settings.size_limit or 2 * limit
        try:
            found = self._compile(
                self._backend, tree, self._sampling_tree, strict if tree.order else math.inf
            )
        except TooLargeError:
            if not tree.order:
                raise
            self.spent += limit * self._backend.costs.compile_seconds_per_edge
            return None
        return found if found[1].size <= strict or not tree.order else None

    def _blocks(self) -> Stage:
        limit = self._limit(_COMPILE_SHARE / 2)
        trees = (cutsets.blocks(self._graph, cells) for cells in _BLOCK_CELLS)
        found = (
            self._try(tree, limit) for tree in trees if self._size(tree) <= limit or not tree.order
        )
        return self._stage(*next(filter(None, found)))

    def _compile(
        self,
        backend: CircuitBackend,
        tree: EliminationTree,
        whole: EliminationTree,
        edges: float = math.inf,
    ) -> tuple[Blueprint, SharedCircuit]:
        is_cut = len(tree.order) < len(whole.order)
        cutset = (
            tuple(v for v in reversed(whole.depth_first()) if v not in tree.position)
            if is_cut
            else ()
        )
        blueprint = blueprint_for(self._problem, tree, cutset)
        circuit = backend.share(blueprint, replace(self._budget, edges=edges))
        self.spent += circuit.size * backend.costs.compile_seconds_per_edge
        return blueprint, circuit

    def _stage(self, blueprint: Blueprint, circuit: SharedCircuit) -> Stage:
        plan = CutsetPlan(tuple(blueprint.tree.order), tuple(blueprint.given))
        bits = min(cutsets.cutset_bits(self._graph, blueprint.tree), 500)
        seconds = 2**bits * (circuit.seconds_per_row + _LEAF_SECONDS_PER_BIT * bits)
        if plan.cutset:
            plan = self._with_lookahead(plan, _LOOKAHEAD_SHARE * min(self._seconds, seconds))
        tree = plan.around(self._problem, blueprint, circuit, self._budget)
        return Stage(plan, tree, self._budget.memory, seconds)

    def _with_lookahead(self, plan: CutsetPlan, seconds: float) -> CutsetPlan:
        """Give the lookahead the largest tables that the time, memory and size limit allow."""
        graph, order = self._problem.graph, plan.order + plan.cutset[::-1]
        overhead = _LOOKAHEAD_SECONDS_PER_TABLE * len(order)
        affordable = min(
            max(seconds / 2, overhead) / _LOOKAHEAD_SECONDS_PER_CELL,
            self._budget.memory / _LOOKAHEAD_BYTES_PER_CELL,
        )
        largest, cells = min(_TABLE_CELLS[0], self._settings.size_limit or math.inf), math.inf
        while cells > affordable:
            table_cells = max(largest, _TABLE_CELLS[-1])
            cells = sum(
                graph.cells(part.variables) for part in split_buckets(graph, order, table_cells)
            )
            largest *= min(0.5, 1.5 * affordable / cells)
            if table_cells == _TABLE_CELLS[-1]:
                break
        per_sweep = overhead + _LOOKAHEAD_SECONDS_PER_CELL * cells
        sweeps = max(1, min(_MOST_SWEEPS, int(1.5 * seconds / per_sweep)))
        self.spent += sweeps * per_sweep
        return replace(plan, table_cells=table_cells, sweeps=sweeps)
