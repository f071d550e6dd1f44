"""Plain variable elimination, for questions so small that planning would cost more than solving.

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
_MOST_CELLS = 2e7  # for a forward pass alone
_BYTES_PER_CELL = 40
_MOST_CELLS_BOTH_WAYS = 1.5e6  # the backward pass, or a maximum, builds every cluster in full
# Cells that can be summed in the time it takes to simplify and plan: always, and per table entry.
_CELLS_PER_PLAN = 3e6
_CELLS_PER_ENTRY = 60
_MOST_VARIABLES = 2_000
_BOTH_WAYS_COST = 12  # times the cost of an entry on the way forward alone


def solve_small(network: Network, question: Question, settings: Settings) -> Solved | None:
    """Return the exact answer, or None if the question is not small or might underflow."""
    if not settings.presolve or question.order is not None:
        return None
    evidence = question.evidence
    most = _MOST_VARIABLES + len(evidence.states)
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
    eliminated = Buckets(buckets.of_logs(problem.graph.factors), order, buckets.max_of_logs)
    eliminated.decode(states, 1, buckets.best)
    return Best.among(problem, states)


def _sum(problem: Problem, order: list[int], settings: Settings) -> Solved | None:
    log_gain = _log_gain(problem)
    if log_gain > _LOG_RANGE:
        return None
    factors = problem.structure.factors
    sizes = problem.graph.cardinalities
    with np.errstate(under="ignore"):
        tables = [(factor.scope, factor.scaled[0]) for factor in factors]
        eliminated = Buckets(tables, order, buckets.sum_of_floats)
        totals = [float(total) for _, total in eliminated.left_over]
        log_total = math.fsum(map(math.log, totals)) if all(totals) else -math.inf
        if log_total < log_gain - _LOG_RANGE:
            return None
        posteriors = list(map(_BackwardPass(eliminated).posterior, problem.outputs.positions))
    cells = np.concatenate([np.empty(0), *posteriors])
    is_faint = cells.min(initial=1.0) < math.exp(log_gain - _LOG_RANGE - log_total)
    if is_faint and _log_spread(problem) > _LOG_RANGE:  # it may be no true zero
        return None
    log_scale = sum(factor.scaled[1] for factor in factors)
    solved = Solved.of(problem, settings, NAME, Tally(log_total + log_scale, cells))
    summed = sum(cluster.message.size * sizes[v] for v, cluster in eliminated.clusters.items())
    cost = 1 if len(posteriors) <= 1 else _BOTH_WAYS_COST
    solved.seconds = summed * costs.SECONDS_PER_TABLE_ENTRY * cost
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


class _BackwardPass:
    """The backward pass, only as far as it is asked for."""

    def __init__(self, eliminated: Buckets) -> None:
        self._clusters = eliminated.clusters
        self._position = eliminated.position.__getitem__
        self._beliefs: dict[int, Floats] = {}

    def posterior(self, scope: Scope) -> Floats:
        """Return the posterior of `scope`, working down from the nearest belief that is known."""
        path = [min(scope, key=self._position)]  # of clusters, toward the root
        while path[-1] not in self._beliefs:
            separator = self._clusters[path[-1]].separator
            if not separator:
                break
            path.append(min(separator, key=self._position))
        parent = None
        for child in reversed(path):
            if child not in self._beliefs:
                self._beliefs[child] = self._belief(child, parent)
            parent = child
        return self._marginal(path[0], scope).ravel()

    def _belief(self, variable: int, parent: int | None) -> Floats:
        """Multiply a cluster by its parent's belief, divided by the message that it sent up."""
        scope, tables, separator, message, product = self._clusters[variable]
        from_above = 1.0 if parent is None else self._marginal(parent, separator)
        ratio = from_above / (message + (message == 0))  # so that 0 / 0 is 0
        if product is not None:
            tables = [(scope, product)]
        return buckets.combine([(separator, ratio), *tables], scope, np.multiply)

    def _marginal(self, variable: int, scope: Scope) -> Floats:
        axes = [k for k, v in enumerate(self._clusters[variable].scope) if v not in scope]
        summed: Floats = np.add.reduce(self._beliefs[variable], tuple(axes))
        return summed
