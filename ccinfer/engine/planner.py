"""Decide how to spend a budget on a problem.

In order of preference: dense tables, if the presolve is on and they fit; a cutset whose every leaf
can be visited; and otherwise two rival cutsets, between which the run decides by their errors.
"""

import math
from collections.abc import Iterator
from functools import cached_property

from ccinfer.budget import Budget
from ccinfer.engine.allowance import ORDER_SHARE, PRESOLVE_ORDER_SHARE, Allowance
from ccinfer.engine.cutset_planner import CutsetPlanner, auto_size_limit
from ccinfer.engine.plans import CutsetPlan, OnlinePlan, blueprint_for
from ccinfer.engine.settings import Settings
from ccinfer.engine.stage import Stage
from ccinfer.model.question import Problem
from ccinfer.planning import cutsets
from ccinfer.planning.elimination import EliminationTree, eliminate
from ccinfer.planning.heuristics import breadth_first_order, requested_order
from ccinfer.planning.portfolio import find_tree

_NARROW_CELLS = 200  # for each variable; no plan is quicker than solving such a model outright
_THIN_CELLS = 40  # the same for a circuit
_MOST_CELLS_PER_SECOND = 2e10  # even for matrix multiplication
_SECONDS_PER_FRESH_BYTE = 8e-10  # for the system to hand over new pages
_SLICING_MOVES_PER_VARIABLE = 300
_MOST_SLICES = 2**13  # few enough that every one is remembered, so that the presolve ends
_ONLINE_EDGES = 100_000  # the paper's best
_HURRIED_ONLINE_EDGES = 10_000  # smaller circuits are hardly any quicker
_ONLINE_SAMPLES = 20  # that a call should have time for, if each factor costs a count


class Planner:
    def __init__(self, problem: Problem, settings: Settings, allowance: Allowance) -> None:
        self._problem, self._settings, self._allowance = problem, settings, allowance
        self._graph = problem.structure

    def stages(self) -> Iterator[Stage]:
        """Yield the stages worth running. The caller stops asking once one of them is exact."""
        if self._settings.presolve and (stage := self._presolve()):
            yield stage
        if not self._settings.shares_circuits:
            yield self._online(self._settings.size_limit or self._affordable_online())
        elif self._is_quickest_whole():
            yield self._cutset_planner().keeping(self._requested_tree)
        else:
            yield from self._cutset_planner().stages()

    def last_resort(self) -> Stage:
        """Return the quickest plan that gives any answer, whatever the clock says."""
        self._allowance = Allowance(0.0, 1, Budget(self._allowance.budget.memory))
        if self._settings.shares_circuits:
            return self._cutset_planner().blocks()
        return self._online(min(self._settings.size_limit or math.inf, _HURRIED_ONLINE_EDGES))

    @property
    def is_narrow(self) -> bool:
        return self._best_tree.total_cells <= _NARROW_CELLS * len(self._best_tree.order)

    @cached_property
    def _best_tree(self) -> EliminationTree:
        if (order := self._problem.question.order) is not None:
            return eliminate(self._graph, requested_order(self._graph, order, self._problem.focus))
        presolve, allowance = self._settings.presolve, self._allowance
        costs = (self._settings.tables if presolve else self._settings.backend).costs
        per_edge = costs.compile_seconds_per_edge + costs.count_seconds_per_edge
        per_cell = costs.edges_per_cell * per_edge
        seconds = allowance.seconds * (PRESOLVE_ORDER_SHARE if presolve else ORDER_SHARE)
        tree, spent = find_tree(self._graph, per_cell, seconds, allowance.budget, allowance.jobs)
        allowance.spent += spent
        return tree

    @cached_property
    def _requested_tree(self) -> EliminationTree:
        if self._settings.order == "elimination":
            return self._best_tree
        order = breadth_first_order(self._graph, self._problem.centre)
        return eliminate(self._graph, order if self._settings.order == "bfs" else order[::-1])

    def _presolve(self) -> Stage | None:
        """Use dense tables, on a few slices of the model in turn if memory is all that is short."""
        whole, budget = self._best_tree, self._allowance.budget
        allowed = math.inf if self.is_narrow else self._allowance.seconds_for_exact
        moves = 0 if self.is_narrow else _SLICING_MOVES_PER_VARIABLE * len(whole.order)
        for tree in cutsets.ladder(self._graph, whole, moves, {}):
            slices = 2 ** cutsets.cutset_bits(self._graph, tree)
            least_seconds = slices * tree.total_cells / _MOST_CELLS_PER_SECOND
            if slices > _MOST_SLICES or least_seconds > allowed:
                break
            blueprint = blueprint_for(self._problem, tree, cutsets.sampling_order(whole, tree))
            program = self._settings.tables.share(blueprint, budget)
            seconds = slices * program.seconds_per_row
            if seconds > allowed or (slices > 1 and seconds > self._allowance.seconds):
                break
            allocating = _SECONDS_PER_FRESH_BYTE * program.bytes_per_row
            if program.bytes_per_row <= budget.memory and seconds + allocating <= allowed:
                order, cutset = tuple(tree.order), tuple(blueprint.given)
                plan = CutsetPlan(order, cutset, is_mixed=False, is_presolve=True)
                shared = plan.around(self._problem, blueprint, program, budget)
                return Stage(self._problem, self._settings, plan, shared, seconds)
        return None

    def _is_quickest_whole(self) -> bool:
        """Tell whether the model is so narrow that cutting variables would save next to nothing."""
        tree, backend, allowance = self._requested_tree, self._settings.backend, self._allowance
        is_thin = tree.total_cells <= _THIN_CELLS * len(tree.order)
        if self._settings.size_limit is not None or not is_thin:
            return False
        seconds = allowance.seconds_for_exact if allowance.has_deadline else math.inf
        limit = auto_size_limit(backend, seconds, allowance.budget)
        return backend.predict_size(self._graph, tree) <= limit

    def _cutset_planner(self) -> CutsetPlanner:
        return CutsetPlanner(self._problem, self._settings, self._allowance, self._requested_tree)

    def _affordable_online(self) -> float:
        """Every sample compiles its own circuits, so they must be far smaller than a shared one."""
        seconds = self._allowance.seconds / len(self._graph.factors)
        per_edge = _ONLINE_SAMPLES * self._settings.backend.costs.online_seconds_per_edge
        return min(_ONLINE_EDGES, max(_HURRIED_ONLINE_EDGES, seconds / per_edge))

    def _online(self, limit: float) -> Stage:
        problem, settings, budget = self._problem, self._settings, self._allowance.budget
        tree, room = self._requested_tree, budget.memory / settings.backend.costs.bytes_per_edge
        if settings.backend.predict_size(self._graph, tree) > room / 4:  # several are alive at once
            limit = min(limit, room / 4)
        plan = OnlinePlan(tuple(tree.order), limit, largest_product=room / 2)
        return Stage(problem, settings, plan, plan.build(problem, settings, budget))
