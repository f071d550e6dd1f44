"""Sum out, once and for all, the variables that would only slow the chains down.

Those are the ones with no evidence below them, and any that a sharp table ties to its neighbours
while their cluster is small. Each is then drawn forward, after the chains have moved.
"""

from collections import deque
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.support.arrays import log_sum
from ccinfer.tables import buckets

SHARP = 6.0  # nats between a table's entries, at which one variable at a time moves poorly
_SHARP_CLUSTER = 2**9  # cells
_LARGEST_GROWN = 2**16  # cells; or each sum could make the next one larger still
_MOST_FACTORS = 8


class CollapsedGraph(NamedTuple):
    factors: list[Factor]
    """The model with those variables summed out, up to the constant."""
    log_constant: float
    clusters: dict[int, Factor]
    """What each is drawn from, in the order of summing."""


def collapse(graph: FactorGraph, given: Container[int] = ()) -> CollapsedGraph:
    flat = graph.flat
    lowest = np.minimum.reduceat(flat.logs, flat.table_starts[:-1])
    is_free = np.array([variable not in given for variable in graph.cardinalities], dtype=bool)
    is_joint = np.bincount(flat.scopes.rows, is_free[flat.scopes.items], len(lowest)) > 1
    is_sharp = (is_joint & (flat.extremes()[1] - lowest > SHARP)).tolist()
    factors = dict(enumerate(graph.factors))
    holders = flat.factors_of()
    joints, sharps = (
        np.bincount(flat.scopes.items, np.asarray(mask)[flat.scopes.rows], len(flat.sizes))
        for mask in (is_joint, is_sharp)
    )
    place = {variable: index for index, variable in enumerate(graph.cardinalities)}
    names = list(place)
    added = dict[int, list[int]]()
    waiting = deque(names[k] for k in np.flatnonzero((joints <= 2) | (sharps > 0))[::-1].tolist())
    found = dict[int, Factor]()
    log_constant = 0.0

    def own_factors(variable: int) -> list[int]:
        first = holders.items[holders.starts[place[variable]] : holders.starts[place[variable] + 1]]
        return [k for k in (*first.tolist(), *added.get(variable, ())) if k in factors]

    # Leaves go first, so that no sum joins the parents of a variable that would have vanished.
    for is_thorough in (False, True):
        passed: deque[int] = deque()
        while waiting:
            variable = waiting.popleft()
            if variable in found or variable in given:
                continue
            own = own_factors(variable)
            tables = buckets.of_logs(factors[k] for k in own[: _MOST_FACTORS + 1])
            tables = tables or buckets.of_logs([graph.ones((variable,))])
            cells = graph.cells(scope := buckets.union(tables))
            room = max(logs.size for _, logs in tables)
            if is_thorough:
                is_tied = any(is_sharp[k] for k in own)
                grown = min(room * graph.cardinalities[variable], _LARGEST_GROWN)
                room = max(room, grown, _SHARP_CLUSTER * is_tied)
            if len(own) > _MOST_FACTORS or cells > room:
                passed.append(variable)
                continue
            cluster = found[variable] = Factor(scope, buckets.combine(tables, scope, np.add))
            message = np.asarray(log_sum(cluster.log_values, scope.index(variable)))
            separator = tuple(other for other in scope if other != variable)
            for k in own:
                del factors[k]
            waiting += separator
            low = message.min()
            if low > (high := message.max()) - 1e-12:
                log_constant += float(high)
                continue
            factors[len(is_sharp)] = Factor(separator, message)
            for other in separator:
                added.setdefault(other, []).append(len(is_sharp))
            is_sharp.append(len(separator) > 1 and bool(low < high - SHARP))
        waiting = deque(dict.fromkeys(passed))
    return CollapsedGraph(list(factors.values()), log_constant, found)
