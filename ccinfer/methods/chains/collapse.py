"""Sum out, once and for all, the variables that would only slow the chains down.

Those are the ones with no evidence below them, and any that a sharp table ties to its neighbours
while their cluster is small. Each is then drawn forward, after the chains have moved.
"""

from collections import deque
from collections.abc import Container
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.support.arrays import Integers, log_sum
from ccinfer.tables import buckets

SHARP = 6.0  # nats between a table's entries, at which one variable at a time moves poorly
_SHARP_CLUSTER = 2**9  # cells that a cluster may have, if it removes a sharp table
_LARGEST_GROWN = 2**16  # cells; or each sum could make the next one larger still
_MOST_FACTORS = 8  # around a variable that is summed out
_CONSTANT = 1e-12  # nats between the entries of a message that counts as a constant


class CollapsedGraph(NamedTuple):
    factors: list[Factor]
    """The model with those variables summed out, up to the constant."""
    log_constant: float
    clusters: dict[int, Factor]
    """What each is drawn from, in the order of summing."""


def collapse(graph: FactorGraph, given: Container[int] = ()) -> CollapsedGraph:
    """Eliminate variables while their clusters stay small. The `given` ones always stay."""
    flat = graph.flat
    lowest = np.minimum.reduceat(flat.logs, flat.table_starts[:-1])
    is_free = np.array([variable not in given for variable in graph.cardinalities], dtype=bool)
    # For each factor: whether it joins free variables, and whether it does so sharply.
    is_joint = np.bincount(flat.scopes.rows, is_free[flat.scopes.items], len(lowest)) > 1
    is_sharp = (is_joint & (flat.extremes()[1] - lowest > SHARP)).tolist()
    factors = dict(enumerate(graph.factors))
    holders = flat.factors_of()

    def count_by_variable(is_counted: ArrayLike) -> Integers:
        weights = np.asarray(is_counted)[flat.scopes.rows]
        return np.bincount(flat.scopes.items, weights, len(flat.sizes))

    is_candidate = (count_by_variable(is_joint) <= 2) | (count_by_variable(is_sharp) > 0)
    variables = list(graph.cardinalities)
    places = {variable: place for place, variable in enumerate(variables)}
    waiting = deque(variables[place] for place in np.flatnonzero(is_candidate)[::-1].tolist())
    messages_to = dict[int, list[int]]()  # numbered after the graph's factors
    clusters = dict[int, Factor]()
    log_constant = 0.0

    def bucket_of(variable: int) -> list[int]:
        place = places[variable]
        original = holders.items[holders.starts[place] : holders.starts[place + 1]]
        return [k for k in (*original.tolist(), *messages_to.get(variable, ())) if k in factors]

    # Leaves go first, so that no sum joins the parents of a variable that would have vanished.
    for may_grow in (False, True):
        skipped: deque[int] = deque()
        while waiting:
            variable = waiting.popleft()
            if variable in clusters or variable in given:
                continue
            bucket = bucket_of(variable)
            tables = buckets.of_logs(factors[k] for k in bucket[: _MOST_FACTORS + 1])
            if not tables:
                tables = buckets.of_logs([graph.ones((variable,))])
            scope = buckets.union(tables)
            most_cells = max(logs.size for _, logs in tables)
            if may_grow:
                grown = min(most_cells * graph.cardinalities[variable], _LARGEST_GROWN)
                most_cells = max(most_cells, grown)
                if any(is_sharp[k] for k in bucket):
                    most_cells = max(most_cells, _SHARP_CLUSTER)
            if len(bucket) > _MOST_FACTORS or graph.cells(scope) > most_cells:
                skipped.append(variable)
                continue

            cluster = Factor(scope, buckets.combine(tables, scope, np.add))
            clusters[variable] = cluster
            message = np.asarray(log_sum(cluster.log_values, scope.index(variable)))
            separator = tuple(other for other in scope if other != variable)
            for k in bucket:
                del factors[k]
            waiting += separator
            low = message.min()
            high = message.max()
            if low > high - _CONSTANT:
                log_constant += float(high)
                continue
            index = len(is_sharp)
            factors[index] = Factor(separator, message)
            for other in separator:
                messages_to.setdefault(other, []).append(index)
            is_sharp.append(len(separator) > 1 and bool(low < high - SHARP))
        waiting = deque(dict.fromkeys(skipped))
    return CollapsedGraph(list(factors.values()), log_constant, clusters)
