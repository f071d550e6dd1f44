"""What a table says to each of its variables, when the others have independent weights."""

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
    """Move each factor's log messages by this share of the way, and their `totals` with them.

    A variable's states start at its offset, and a message at its edge. Return the largest change
    of a log and of a probability, and the factors' part of the Bethe estimate of log Z.
    """
    heard, said, work = _scratch(graph, edges)
    log_change = change = log_total = 0.0
    for factor in order:
        first = graph.scopes.starts[factor]
        last = graph.scopes.starts[factor + 1]
        for k in range(first, last):
            own = offsets[graph.scopes.items[k]]
            edge = edges[k]
            at = edges[k] - edges[first]
            size = edges[k + 1] - edge
            top = -np.inf
            for state in range(size):
                top = max(top, totals[own + state] - messages[edge + state])
            for state in range(size):
                heard[at + state] = np.exp(totals[own + state] - messages[edge + state] - top)
        mass = _sum_around(graph, tables, edges, factor, heard, said, work)
        if not mass > 0:
            continue
        log_total += np.log(mass)
        for k in range(first, last):
            own = offsets[graph.scopes.items[k]]
            edge = edges[k]
            at = edges[k] - edges[first]
            size = edges[k + 1] - edge
            top = 0.0
            overlap = 0.0
            for state in range(size):
                top = max(top, said[at + state])
            for state in range(size):
                old = messages[edge + state]
                move = max(np.log(said[at + state] / top), LEAST_LOG) - old
                messages[edge + state] += step * move
                totals[own + state] += step * move
                log_change = max(log_change, abs(move))
                change = max(change, abs(move) * said[at + state] / top)
                if step == 0:
                    overlap += heard[at + state] * np.exp(old)
            log_total -= np.log(overlap) if step == 0 else 0.0
    return log_change, change, log_total


@kernel
def mean_fields(
    graph: FlatGraph, offsets: Integers, edges: Integers, probabilities: Floats
) -> tuple[Floats, float]:
    """Return the mean of the log of the product, given each state and overall. It has no zeros."""
    heard, said, work = _scratch(graph, edges)
    fields = np.zeros(len(probabilities))
    energy = 0.0
    for factor in range(len(graph.table_starts) - 1):
        first = graph.scopes.starts[factor]
        last = graph.scopes.starts[factor + 1]
        for k in range(first, last):
            own = offsets[graph.scopes.items[k]]
            at = edges[k] - edges[first]
            for state in range(edges[k + 1] - edges[k]):
                heard[at + state] = probabilities[own + state]
        energy += _sum_around(graph, graph.logs, edges, factor, heard, said, work)
        for k in range(first, last):
            own = offsets[graph.scopes.items[k]]
            at = edges[k] - edges[first]
            for state in range(edges[k + 1] - edges[k]):
                fields[own + state] += said[at + state]
    return fields, energy


@inlined_kernel
def _scratch(graph: FlatGraph, edges: Integers) -> tuple[Floats, Floats, Floats]:
    states = cells = 1
    for factor in range(len(graph.table_starts) - 1):
        first = graph.scopes.starts[factor]
        last = graph.scopes.starts[factor + 1]
        states = max(states, edges[last] - edges[first])
        cells = max(cells, (graph.table_starts[factor + 1] - graph.table_starts[factor]))
    return np.empty(states), np.empty(states), np.empty(3 * cells + 64)


@inlined_kernel
def _sum_around(
    graph: FlatGraph,
    tables: Floats,
    edges: Integers,
    factor: int,
    heard: Floats,
    said: Floats,
    work: Floats,
) -> float:
    """Sum the table times what is `heard` over all axes but one, for each, and over all of them.

    The weights of the leading axes are multiplied out first. The table is then summed from its
    last axis to its first, so all this takes two passes over it, however many axes it has.
    """
    first = graph.scopes.starts[factor]
    last = graph.scopes.starts[factor + 1]
    work[0] = 1.0
    weights = 0
    count = 1
    for k in range(first, last - 1):
        at = edges[k] - edges[first]
        size = edges[k + 1] - edges[k]
        for row in range(count):
            for state in range(size):
                work[weights + count + row * size + state] = work[weights + row] * heard[at + state]
        weights = weights + count
        count = count * size
    start = graph.table_starts[factor]
    sums = weights + count
    if last == first:
        return float(tables[start])
    for k in range(last - 1, first - 1, -1):
        at = edges[k] - edges[first]
        size = edges[k + 1] - edges[k]
        for state in range(size):
            said[at + state] = 0.0
        for row in range(count):
            weight = work[weights + row]
            total = 0.0
            for state in range(size):
                cell = row * size + state
                value = tables[start + cell] if k == last - 1 else work[sums + cell]
                said[at + state] += weight * value
                total += value * heard[at + state]
            work[sums + row] = total
        if k > first:
            count //= edges[k] - edges[k - 1]
            weights -= count
    return float(work[sums])
