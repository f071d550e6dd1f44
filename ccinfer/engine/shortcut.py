"""The presolve for questions so small that simplifying and planning would cost more than solving.

This is plain variable elimination on floats, with no rescaling. Where underflow might matter, or
the tables grow, it gives up and the full engine takes over.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccinfer.arrays import Floats
from ccinfer.backends.table.contraction import contract
from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.model.question import Problem
from ccinfer.planning.heuristics import greedy_order
from ccinfer.sampling.estimate import Tally

_LOG_RANGE = 640.0  # leaves a float some twenty digits to spare
_MOST_CELLS, _BYTES_PER_CELL = 2e7, 40
_MOST_CELLS_BOTH_WAYS = 1.5e6  # the backward pass builds every cluster in full
_MOST_VARIABLES = 2_000
_BUILT_IN_FULL = 2**12

Table = tuple[Scope, Floats]


class _Cluster(NamedTuple):
    scope: Scope
    tables: list[Table]
    separator: Scope
    message: Floats
    product: Floats | None


def solve_small(problem: Problem, memory: float) -> Tally | None:
    graph = problem.structure
    if len(graph.cardinalities) > _MOST_VARIABLES or (log_gain := _log_gain(problem)) > _LOG_RANGE:
        return None
    # One variable in focus goes last, which leaves nothing for the backward pass to do.
    last = problem.focus if len(problem.focus) == 1 else ()
    most_cells = _MOST_CELLS if len(problem.outputs.slices) <= 1 else _MOST_CELLS_BOTH_WAYS
    most_cells = min(most_cells, memory / _BYTES_PER_CELL)
    order = [*greedy_order(graph, None, most_cells, kept=last, in_all=most_cells), *last]
    if len(order) < len(graph.cardinalities):
        return None
    with np.errstate(under="ignore"):
        elimination = _Elimination(graph, order)
        if elimination.log_total < log_gain - _LOG_RANGE:
            return None
        posteriors = [np.empty(0), *map(elimination.posterior, problem.outputs.slices)]
    return Tally(elimination.log_total + elimination.log_scale, np.concatenate(posteriors))


def _log_gain(problem: Problem) -> float:
    """Bound how much the total can magnify an error in any one entry of any table.

    The scaled factors are at most one, so the number of joint states is a bound. CPDs sum to one,
    so in a Bayesian network the scaling itself is another, up to the CPDs' own rounding.
    """
    graph = problem.graph
    log_states = sum(map(math.log, graph.cardinalities.values()))
    if not problem.network.is_bayesian:
        return log_states
    return min(log_states, sum(0.01 - min(0.0, factor.scaled[1]) for factor in graph.factors))


class _Elimination:
    def __init__(self, graph: FactorGraph, order: Sequence[int]) -> None:
        self._graph = graph
        self._position = position = {v: index for index, v in enumerate(order)}.__getitem__
        self._clusters: dict[int, _Cluster] = {}
        self._beliefs: dict[int, Floats] = {}
        buckets: dict[int | None, list[Table]] = {variable: [] for variable in (*order, None)}
        self.log_scale = 0.0
        for factor in graph.factors:
            values, log_scale = factor.scaled
            buckets[min(factor.scope, key=position, default=None)].append((factor.scope, values))
            self.log_scale += log_scale
        for variable in order:
            cluster = self._clusters[variable] = self._sum_out(variable, buckets[variable])
            above = min(cluster.separator, key=position, default=None)
            buckets[above].append((cluster.separator, cluster.message))
        totals = [float(total) for _, total in buckets[None]]
        self.log_total = math.fsum(map(math.log, totals)) if all(totals) else -math.inf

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
                tables = tables if product is None else [(own, product)]
                self._beliefs[child] = self._multiply([(separator, ratio), *tables], own)
        return self._marginal(path[0], scope).ravel()

    def _sum_out(self, variable: int, tables: list[Table]) -> _Cluster:
        scope = _union(tables)
        axis = scope.index(variable)
        separator = scope[:axis] + scope[axis + 1 :]
        if len(tables) > 1 and self._graph.cells(scope) > _BUILT_IN_FULL:
            *others, (own, largest) = sorted(tables, key=lambda table: table[1].size)
            rest = self._multiply(others, shared := _union(others))
            message = contract(largest, own, rest, shared, separator, compiled=False)
            return _Cluster(scope, tables, separator, message, None)
        product = self._multiply(tables, scope)
        return _Cluster(scope, tables, separator, np.add.reduce(product, axis), product)

    def _multiply(self, tables: Sequence[Table], scope: Scope) -> Floats:
        sizes, product = self._graph.cardinalities, None
        for own, values in tables:
            if len(own) < len(scope):
                values = values.reshape([sizes[v] if v in own else 1 for v in scope])
            product = values if product is None else product * values
        assert product is not None
        return product

    def _marginal(self, variable: int, scope: Scope) -> Floats:
        axes = [k for k, v in enumerate(self._clusters[variable].scope) if v not in scope]
        summed: Floats = np.add.reduce(self._beliefs[variable], tuple(axes))
        return summed


def _union(tables: Sequence[Table]) -> Scope:
    if len(tables) == 1:
        return tables[0][0]
    return tuple(sorted({variable for own, _ in tables for variable in own}))
