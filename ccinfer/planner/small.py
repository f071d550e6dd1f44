"""The presolve for questions so small that simplifying and planning would cost more than solving.

Sums are of plain floats, with no rescaling. Where underflow might matter, or the tables grow, it
gives up and the full engine takes over.
"""

import math

import numpy as np

from ccinfer.compiled.base import States
from ccinfer.engine.estimate import Tally
from ccinfer.engine.settings import Settings
from ccinfer.engine.solver import Best, Solved
from ccinfer.methods.elimination.solver import NAME
from ccinfer.model.graph import Scope
from ccinfer.model.network import Network
from ccinfer.model.question import Problem, Question, pose
from ccinfer.structure.heuristics import greedy_order
from ccinfer.support import costs
from ccinfer.support.arrays import Floats
from ccinfer.tables import buckets
from ccinfer.tables.buckets import Buckets

_LOG_RANGE = 640.0  # leaves a float some twenty digits to spare
_MOST_CELLS = 2e7
_BYTES_PER_CELL = 40
_MOST_CELLS_BOTH_WAYS = 1.5e6  # the backward pass, or a maximum, builds every cluster in full
# Summed in the time it takes to simplify and plan.
_CELLS_PER_PLAN = 3e6
_CELLS_PER_ENTRY = 60
_MOST_VARIABLES = 2_000
_BOTH_WAYS = 12  # times the cost of an entry on the way forward alone


def solve_small(network: Network, question: Question, settings: Settings) -> Solved | None:
    if not settings.presolve or question.order is not None:
        return None
    most = _MOST_VARIABLES + len(question.evidence.states)
    evidence = question.evidence
    if network.size > most:
        relevant = network.relevant_graph(evidence.variables, question.variables)
        if len(relevant.cardinalities) > most:
            return None
    problem = pose(network, question, thorough=False)
    graph = problem.structure
    maximize = question.maximize
    if problem.summed:
        return None
    # One variable in focus goes last, which leaves nothing for the backward pass to do.
    last = problem.focus if len(problem.focus) == 1 else ()
    is_one_way = len(problem.outputs.positions) <= 1 and not maximize
    cells = _MOST_CELLS if is_one_way else _MOST_CELLS_BOTH_WAYS
    entries = sum(factor.log_values.size for factor in graph.factors)
    cells_for_a_plan = _CELLS_PER_PLAN + _CELLS_PER_ENTRY * entries
    cells = min(cells, cells_for_a_plan, settings.memory / _BYTES_PER_CELL)
    order = [*greedy_order(graph, None, cells, kept=last, in_all=cells), *last]
    if len(order) < len(graph.cardinalities):
        return None
    if maximize:
        return Solved.of(problem, settings, NAME, _maximum(problem, order))
    return _sum(problem, order, settings)


def _maximum(problem: Problem, order: list[int]) -> Best:
    states: States = {}
    found = Buckets(buckets.of_logs(problem.graph.factors), order, buckets.max_of_logs)
    found.decode(states, 1, buckets.best)
    return Best.among(problem, states)


def _sum(problem: Problem, order: list[int], settings: Settings) -> Solved | None:
    log_gain = _log_gain(problem)
    if log_gain > _LOG_RANGE:
        return None
    factors = problem.structure.factors
    sizes = problem.graph.cardinalities
    with np.errstate(under="ignore"):
        found = Buckets([(f.scope, f.scaled[0]) for f in factors], order, buckets.sum_of_floats)
        totals = [float(total) for _, total in found.left_over]
        log_total = math.fsum(map(math.log, totals)) if all(totals) else -math.inf
        if log_total < log_gain - _LOG_RANGE:
            return None
        posteriors = [np.empty(0), *map(_Beliefs(found).posterior, problem.outputs.positions)]
    cells = np.concatenate(posteriors)
    is_faint = cells.min(initial=1.0) < math.exp(log_gain - _LOG_RANGE - log_total)
    if is_faint and _log_spread(problem) > _LOG_RANGE:  # it may be no true zero
        return None
    log_scale = sum(factor.scaled[1] for factor in factors)
    solved = Solved.of(problem, settings, NAME, Tally(log_total + log_scale, cells))
    summed = sum(cluster.message.size * sizes[v] for v, cluster in found.clusters.items())
    solved.seconds = (
        summed * costs.SECONDS_PER_TABLE_ENTRY * (1 if len(posteriors) <= 2 else _BOTH_WAYS)
    )
    return solved


def _log_spread(problem: Problem) -> float:
    """Bound how far below one a product of scaled entries can be, unless it is zero."""
    lowest, highest = problem.graph.flat.extremes()
    return float((highest - lowest).sum())


def _log_gain(problem: Problem) -> float:
    """Bound how much the total can magnify an error in any one entry of any table.

    The scaled factors are at most one, so the number of joint states is a bound. CPDs sum to one,
    so in a Bayesian network the scaling itself is another.
    """
    graph = problem.graph
    log_states = sum(map(math.log, graph.cardinalities.values()))
    if not problem.network.is_bayesian:
        return log_states
    return min(log_states, sum(-min(0.0, factor.scaled[1]) for factor in graph.factors))


class _Beliefs:
    """The backward pass, only as far as it is asked for."""

    def __init__(self, found: Buckets) -> None:
        self._clusters = found.clusters
        self._position = found.position.__getitem__
        self._beliefs: dict[int, Floats] = {}

    def posterior(self, scope: Scope) -> Floats:
        """Work down from the nearest cluster whose belief is known."""
        path = [min(scope, key=self._position)]
        while path[-1] not in self._beliefs and (above := self._clusters[path[-1]].separator):
            path.append(min(above, key=self._position))
        for parent, child in zip([None, *path[:0:-1]], path[::-1], strict=True):
            if child not in self._beliefs:
                own, tables, separator, message, product = self._clusters[child]
                from_above = 1.0 if parent is None else self._marginal(parent, separator)
                ratio = from_above / (message + (message == 0))
                tables = [(separator, ratio), *(tables if product is None else [(own, product)])]
                self._beliefs[child] = buckets.combine(tables, own, np.multiply)
        return self._marginal(path[0], scope).ravel()

    def _marginal(self, variable: int, scope: Scope) -> Floats:
        axes = [k for k, v in enumerate(self._clusters[variable].scope) if v not in scope]
        summed: Floats = np.add.reduce(self._beliefs[variable], tuple(axes))
        return summed
