"""Messages from factors to variables, for loopy belief propagation and for mean field.

Values for the states of variable v start at `offsets[v]`. An edge joins a factor to one of its
variables, and is numbered as in `graph.scopes.items`. The message on edge k starts at `edges[k]`.
"""

import numpy as np

from ccinfer.jit import inlined_kernel, kernel
from ccinfer.model.flat import FlatGraph
from ccinfer.support.arrays import Floats, Integers

LEAST_LOG = -200.0  # of a message; beliefs only steer, so no state is ever ruled out by one


@kernel
def propagate(
    graph: FlatGraph,
    tables: Floats,
    offsets: Integers,
    edges: Integers,
    totals: Floats,
    messages: Floats,
    order: Integers,
    step: float,
) -> tuple[float, float, float]:
    """Make one sweep of damped sum-product updates, over the factors in `order`.

    Each log message moves by the share `step` of the way to its new value. `totals`, the sums of
    the log messages into each variable, move with them.

    Return the largest change of a log and of a probability, and the factors' part of the Bethe
    estimate of log Z. That part is only valid when `step` is zero.
    """
    incoming, outgoing, work = _scratch(graph, edges)
    log_change = change = log_total = 0.0
    for factor in order:
        first = graph.scopes.starts[factor]
        last = graph.scopes.starts[factor + 1]
        for k in range(first, last):
            offset = offsets[graph.scopes.items[k]]
            edge = edges[k]
            local = edges[k] - edges[first]
            size = edges[k + 1] - edge
            # A variable sends the product of the messages from its other factors.
            top = -np.inf
            for state in range(size):
                top = max(top, totals[offset + state] - messages[edge + state])
            for state in range(size):
                incoming[local + state] = np.exp(
                    totals[offset + state] - messages[edge + state] - top
                )
        mass = _sum_around(graph, tables, edges, factor, incoming, outgoing, work)
        if not mass > 0:
            continue
        log_total += np.log(mass)
        for k in range(first, last):
            offset = offsets[graph.scopes.items[k]]
            edge = edges[k]
            local = edges[k] - edges[first]
            size = edges[k + 1] - edge
            top = 0.0
            overlap = 0.0
            for state in range(size):
                top = max(top, outgoing[local + state])
            for state in range(size):
                old = messages[edge + state]
                move = max(np.log(outgoing[local + state] / top), LEAST_LOG) - old
                messages[edge + state] += step * move
                totals[offset + state] += step * move
                log_change = max(log_change, abs(move))
                change = max(change, abs(move) * outgoing[local + state] / top)
                if step == 0:
                    overlap += incoming[local + state] * np.exp(old)
            if step == 0:
                log_total -= np.log(overlap)
    return log_change, change, log_total


@kernel
def mean_fields(
    graph: FlatGraph, offsets: Integers, edges: Integers, probabilities: Floats
) -> tuple[Floats, float]:
    """Return the expected log of the product of factors, given each state and overall.

    The variables are independent, with these `probabilities`. The factors must have no zeros.
    """
    incoming, outgoing, work = _scratch(graph, edges)
    fields = np.zeros(len(probabilities))
    energy = 0.0
    for factor in range(len(graph.table_starts) - 1):
        first = graph.scopes.starts[factor]
        last = graph.scopes.starts[factor + 1]
        for k in range(first, last):
            offset = offsets[graph.scopes.items[k]]
            local = edges[k] - edges[first]
            for state in range(edges[k + 1] - edges[k]):
                incoming[local + state] = probabilities[offset + state]
        energy += _sum_around(graph, graph.logs, edges, factor, incoming, outgoing, work)
        for k in range(first, last):
            offset = offsets[graph.scopes.items[k]]
            local = edges[k] - edges[first]
            for state in range(edges[k + 1] - edges[k]):
                fields[offset + state] += outgoing[local + state]
    return fields, energy


@inlined_kernel
def _scratch(graph: FlatGraph, edges: Integers) -> tuple[Floats, Floats, Floats]:
    """Allocate room for the messages into and out of any one factor, and for `_sum_around`."""
    states = cells = 1
    for factor in range(len(graph.table_starts) - 1):
        first = graph.scopes.starts[factor]
        last = graph.scopes.starts[factor + 1]
        states = max(states, edges[last] - edges[first])
        cells = max(cells, graph.table_starts[factor + 1] - graph.table_starts[factor])
    return np.empty(states), np.empty(states), np.empty(3 * cells + 64)


@inlined_kernel
def _sum_around(
    graph: FlatGraph,
    tables: Floats,
    edges: Integers,
    factor: int,
    incoming: Floats,
    outgoing: Floats,
    work: Floats,
) -> float:
    """Fill a factor's `outgoing` messages, and return its table's sum, weighted by `incoming`.

    The weights of the leading axes are multiplied out first. The table is then summed from its
    last axis to its first, so all this takes two passes over it, however many axes it has.
    `work` holds the joint weights of the first 0, 1, 2... axes end to end, and then the sums.
    """
    first = graph.scopes.starts[factor]
    last = graph.scopes.starts[factor + 1]
    work[0] = 1.0
    weights_at = 0
    count = 1
    for k in range(first, last - 1):
        local = edges[k] - edges[first]
        size = edges[k + 1] - edges[k]
        for row in range(count):
            for state in range(size):
                weight = work[weights_at + row] * incoming[local + state]
                work[weights_at + count + row * size + state] = weight
        weights_at += count
        count *= size
    start = graph.table_starts[factor]
    sums_at = weights_at + count
    if last == first:
        return float(tables[start])
    for k in range(last - 1, first - 1, -1):
        local = edges[k] - edges[first]
        size = edges[k + 1] - edges[k]
        for state in range(size):
            outgoing[local + state] = 0.0
        for row in range(count):
            weight = work[weights_at + row]
            total = 0.0
            for state in range(size):
                cell = row * size + state
                value = tables[start + cell] if k == last - 1 else work[sums_at + cell]
                outgoing[local + state] += weight * value
                total += value * incoming[local + state]
            work[sums_at + row] = total
        if k > first:
            count //= edges[k] - edges[k - 1]
            weights_at -= count
    return float(work[sums_at])
