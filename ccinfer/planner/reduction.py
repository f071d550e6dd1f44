"""Marginal MAP: eliminate the variables that are not asked for, before seeking a maximum."""

from dataclasses import replace

import numpy as np

from ccinfer.engine.settings import Settings
from ccinfer.errors import ImpossibleEvidenceError
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.question import Evidence, Problem, Question, pose
from ccinfer.structure.cutsets import tree_without
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.heuristics import greedy_order, min_fill, requested_order
from ccinfer.support import costs
from ccinfer.tables import buckets

_SUMS_WANTED = 100  # in the time allowed; dearer ones are not worth searching among
_FEWEST_CELLS = 1e6  # that are allowed, however short the time


def problem_to_search(asked: Problem, settings: Settings, seconds: float) -> Problem:
    """Return the problem whose maximum is sought, by the first of these that is affordable.

    1. The other variables are summed out beforehand.
    2. They are summed out for each candidate, which is the problem as it was `asked`.
    3. They are maximised too, which only approximates marginal MAP.
    """
    if not asked.summed:
        return asked
    graph = without_summed(asked, settings, seconds)
    if graph is not None:
        return derived_problem(asked, graph)
    cells = tree_without(asked.graph, asked.focus).total_cells
    is_too_dear = cells * _SUMS_WANTED > _affordable_cells(settings, 10 * seconds)
    return derived_problem(asked, asked.graph) if is_too_dear else asked


def without_summed(asked: Problem, settings: Settings, seconds: float) -> FactorGraph | None:
    """Return a graph whose best states are those asked for, if there is one that fits."""
    if asked.sums_one_term:
        return asked.graph
    return reduced_to_focus(asked, buckets.sum_of_logs, settings, seconds)


def derived_problem(asked: Problem, graph: FactorGraph, *, maximize: bool = True) -> Problem:
    """Ask for the maximum or the total of `graph`, over some of the variables `asked`."""
    variables = tuple(graph.cardinalities) if maximize else ()
    network = replace(asked.network, graph=graph, is_bayesian=False)
    question = Question(Evidence(), variables, maximize=maximize, order=asked.question.order)
    try:
        return pose(network, question)
    except ImpossibleEvidenceError:
        raise asked.question.evidence.impossible(asked.network) from None


def reduced_to_focus(
    asked: Problem, reducer: buckets.Reducer, settings: Settings, seconds: float
) -> FactorGraph | None:
    """Eliminate every variable that was not asked for, or return None if that does not fit."""
    graph = asked.graph
    kept = set(asked.focus)
    cells = _affordable_cells(settings, seconds)
    if asked.question.order is None:
        order = greedy_order(graph, min_fill, cells, kept=kept, in_all=cells)
    else:
        order = [v for v in requested_order(graph, asked.question.order, kept) if v not in kept]
        tree = eliminate(graph, [*order, *asked.focus])
        if sum(tree.cells[variable] for variable in order) > cells:
            order = []
    if len(order) + len(kept) < len(graph.cardinalities):
        return None
    left_over = buckets.Buckets(buckets.of_logs(graph.factors), order, reducer).left_over
    factors = [Factor(scope, np.asarray(logs)) for scope, logs in left_over]
    return FactorGraph({v: graph.cardinalities[v] for v in asked.focus}, factors)


def _affordable_cells(settings: Settings, seconds: float) -> float:
    """Return how many cells variable elimination can fill within the time and memory."""
    in_time = costs.EXACT_SHARE / 2 * seconds / costs.SECONDS_PER_LOG_CELL
    return min(max(in_time, _FEWEST_CELLS), settings.memory / costs.BYTES_PER_LOG_CELL)
