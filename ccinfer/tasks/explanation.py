"""The most probable states of some or all variables.

The sampler draws without replacement, and keeps the leaves that look heaviest for certain. When
a leaf's mass is the value of its best assignment, that is a randomised beam search that ends exact.
"""

import math
import time
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from ccinfer.arrays import Integers
from ccinfer.backends.table import buckets
from ccinfer.budget import Budget
from ccinfer.engine.allowance import EXACT_SHARE, Allowance
from ccinfer.engine.anytime import Anytime, Call
from ccinfer.engine.cutset_planner import CutsetPlanner
from ccinfer.engine.planner import Planner
from ccinfer.engine.plans import CutsetPlan
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.stage import Stage
from ccinfer.errors import TooLargeError
from ccinfer.interrupts import unwrapping_interrupts
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.question import Evidence, Problem, Question, pose
from ccinfer.planning.elimination import EliminationTree, eliminate
from ccinfer.planning.heuristics import greedy_order, min_fill, requested_order
from ccinfer.sampling.estimate import Round

_SHARPNESS = 4.0  # a power of the model has the same maximum, and sums that point toward it
_LEAVES_WANTED = 100  # in the time allowed; dearer leaves are not worth searching among


class Search(Anytime):
    """The best assignment found so far to `problem`, which is derived from the one `asked`."""

    sharpness = _SHARPNESS

    def __init__(
        self, asked: Problem, problem: Problem, settings: Settings, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, settings, rng)
        self.asked = asked
        self.best: tuple[CutsetPlan, list[int]] | None = None
        """The best leaf, as a plan and the states of its cutset."""
        self.log_best = -math.inf

    @classmethod
    def over(
        cls, graph: FactorGraph, asked: Problem, settings: Settings, rng: np.random.Generator
    ) -> Self:
        sharpened = [Factor(f.scope, f.log_values * cls.sharpness) for f in graph.factors]
        problem = derived_problem(asked, replace(graph, factors=sharpened), maximize=True)
        return cls(asked, problem, settings, rng)

    @property
    def log_value(self) -> float:
        """The log of the unnormalised probability of the best assignment."""
        self.check_has_answer()
        log_value = (self.log_best + self.problem.simplified.log_constant) / self.sharpness
        return log_value + self.asked.simplified.log_constant

    def take(self, stage: Stage, finished: Round, call: Call) -> None:
        log_values = finished.log_weights - finished.log_boosts
        if log_values.max(initial=-np.inf) > self.log_best:
            assert isinstance(stage.plan, CutsetPlan)
            path, log_best = finished.paths[log_values.argmax()].tolist(), float(log_values.max())
            self.best, self.log_best = (stage.plan, path), log_best
        super().take(stage, finished, call)  # last, so that no leaf counts before it is looked at

    def states(self) -> dict[int, int]:
        """Return the best state of each variable that was asked for."""
        found = self.asked.simplified.restore_states(self.assignment(), 1)
        return {variable: int(found[variable][0]) for variable in self.asked.variables}

    def assignment(self) -> dict[int, Integers]:
        """Complete the best leaf, in terms of the variables of `asked.graph`."""
        self.check_has_answer()
        assert self.best is not None
        plan, path = self.best
        fixed = dict(zip(plan.cutset, path, strict=True))
        factors = self.problem.graph.condition(fixed).factors
        filled, _ = buckets.eliminate_buckets(factors, plan.order, buckets.maximizing, Budget())
        found: dict[int, Integers] = {variable: np.array([s]) for variable, s in fixed.items()}
        buckets.decode(filled, found, 1, lambda scores: scores.argmax(axis=1))
        return self.problem.simplified.restore_states(found, 1)


class MarginalSearch(Search):
    """Samples every variable that was asked for, and sums the others out in each leaf."""

    sharpness = 1.0

    def planner(self, allowance: Allowance) -> Planner:
        asked_for = self.problem.simplified.scope_of(self.asked.focus)
        return _FixedCutsetPlanner(self.problem, self.settings, allowance, asked_for)

    def start_from(self, explanation: Search, rest: EliminationTree) -> Self:
        """Take the states of a joint maximum as the first guess: a lookahead often does worse."""
        if explanation.has_answer:
            found = explanation.assignment()
            fixed = {variable: int(found[variable][0]) for variable in self.asked.focus}
            factors = self.problem.graph.condition(fixed).factors
            _, totals = buckets.eliminate_buckets(factors, rest.order, buckets.summing, Budget())
            self.best = CutsetPlan(tuple(rest.order), tuple(fixed)), list(fixed.values())
            self.log_best = sum(float(total.log_values) for total in totals)
        return self


class ProjectedSearch(Search):
    """Maximises over the other variables too, for want of a way to sum them out."""

    @property
    def is_proven(self) -> bool:
        return False


class _FixedCutsetPlanner(Planner):
    def __init__(
        self, problem: Problem, settings: Settings, allowance: Allowance, cutset: Collection[int]
    ) -> None:
        super().__init__(problem, settings, allowance)
        self._rest = _tree_without(problem.graph, cutset)

    def stages(self) -> Iterator[Stage]:
        yield self.last_resort()

    def last_resort(self) -> Stage:
        allowance = replace(self._allowance, budget=Budget(self._allowance.budget.memory))
        planner = CutsetPlanner(self._problem, self._settings, allowance, self._best_tree)
        return planner.keeping(self._rest)


@unwrapping_interrupts()
def start_search(
    asked: Problem, settings: Settings, seconds: float, rng: np.random.Generator
) -> Search:
    """Sum out the variables not asked for: beforehand if that fits, and else for each sample."""
    if (graph := _reduced_to_focus(asked, buckets.summing, settings, seconds)) is not None:
        return Search.over(graph, asked, maximizing(settings), rng)
    rest = _tree_without(asked.graph, asked.focus)
    projected = ProjectedSearch.over(asked.graph, asked, maximizing(settings), rng)
    if rest.total_cells * _LEAVES_WANTED > _affordable_cells(settings, 10 * seconds):
        return projected
    projected.refine(Limits(_LEAVES_WANTED, seconds / 2), time.monotonic())
    # `asked.graph` is already simplified, so its variables and states carry over as they are.
    search = MarginalSearch.over(asked.graph, asked, settings.with_tables(), rng)
    return search.start_from(projected, rest)


def maximizing(settings: Settings) -> Settings:
    return settings.with_tables(buckets.MaximizingBackend())


def max_marginal_graph(asked: Problem, settings: Settings, seconds: float) -> FactorGraph:
    graph = _reduced_to_focus(asked, buckets.maximizing, settings, seconds)
    if graph is None:
        raise TooLargeError(
            "Maximising out the other variables does not fit time_limit and memory_limit. "
            "map_query gives the most probable states of a model of any size."
        )
    return graph


def _reduced_to_focus(
    asked: Problem, reducer: buckets.Reducer, settings: Settings, seconds: float
) -> FactorGraph | None:
    """Eliminate every variable that was not asked for, or return None if that does not fit."""
    graph, kept, cells = asked.graph, set(asked.focus), _affordable_cells(settings, seconds)
    if asked.question.order is None:
        order = greedy_order(graph, min_fill, cells, kept=kept, in_all=cells)
    else:
        order = [v for v in requested_order(graph, asked.question.order, kept) if v not in kept]
        tree = eliminate(graph, [*order, *asked.focus])
        order = order if sum(tree.cells[variable] for variable in order) <= cells else []
    if len(order) + len(kept) < len(graph.cardinalities):
        return None
    _, factors = buckets.eliminate_buckets(graph.factors, order, reducer, Budget())
    return FactorGraph({v: graph.cardinalities[v] for v in asked.focus}, factors)


def derived_problem(asked: Problem, graph: FactorGraph, *, maximize: bool) -> Problem:
    """Ask for the total or the maximum of `graph`, over some of the variables `asked`."""
    return pose(
        replace(asked.network, graph=graph, is_bayesian=False),
        Question(Evidence(), (), maximize=maximize, order=asked.question.order),
    )


def _tree_without(graph: FactorGraph, cutset: Collection[int]) -> EliminationTree:
    rest = graph.without(cutset)
    order = dict.fromkeys([*greedy_order(rest, min_fill), *rest.cardinalities])
    return eliminate(graph, list(order))


def _affordable_cells(settings: Settings, seconds: float) -> float:
    in_time = EXACT_SHARE / 2 * seconds / buckets.SECONDS_PER_CELL
    return min(max(in_time, 1e6), settings.memory / buckets.BYTES_PER_CELL)
