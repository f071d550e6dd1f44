"""Greedy elimination in a kernel, for graphs that are too large or too many for Python."""

import heapq

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ccinfer.jit import kernel
from ccinfer.model.flat import FlatGraph, Ragged
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.heuristics import greedy_order
from ccinfer.support.arrays import Booleans, Floats, Integers

LARGE = 2_000  # variables, from which it pays to wait for a kernel
# A far larger graph leaves no time to search.
_PIECE = 15_000
_PIECE_BITS = 60.0
_HOPELESS_BITS = 90.0  # no search has improved an order by this much


def adjacency(graph: FlatGraph) -> Ragged:
    """For each variable, the others that share a factor with it."""
    ones = np.ones(len(graph.scopes.items), dtype=bool)
    shape = len(graph.scopes.starts) - 1, len(graph.sizes)
    holds = sparse.csr_array((ones, graph.scopes.items, graph.scopes.starts), shape=shape)
    pairs = (holds.T @ holds).tocoo()
    rows, columns = (x[pairs.row != pairs.col].astype(np.int64) for x in (pairs.row, pairs.col))
    return Ragged.grouping(rows, columns, len(graph.sizes))


def components(graph: FactorGraph) -> Integers:
    """Label each variable, by its place in the graph, with its connected component."""
    if len(graph.cardinalities) > LARGE:
        matrix = as_matrix(adjacency(graph.flat))
        return np.asarray(csgraph.connected_components(matrix, directed=False)[1])
    # SciPy takes a millisecond to start, which a small query would notice.
    labels: dict[int, int] = {}
    for label, first in enumerate(v for v in graph.cardinalities if v not in labels):
        labels |= dict.fromkeys(graph.distances([first]), label)
    return np.array([labels[variable] for variable in graph.cardinalities], dtype=np.int64)


def eliminable(graph: FactorGraph, most_bits: float) -> Booleans:
    """Tell for each variable whether a greedy order reaches it with clusters of this size."""
    if len(graph.cardinalities) <= LARGE:
        return np.isin(list(graph.cardinalities), greedy_order(graph, None, 2**most_bits))
    bits = np.log2(graph.flat.sizes)
    order = peel(adjacency(graph.flat), bits, np.zeros(len(bits)), most_bits, False)
    return np.isin(np.arange(len(bits)), order)


def is_hopelessly_wide(graph: FactorGraph) -> bool:
    return len(graph.cardinalities) > LARGE and is_wider_than(graph, _HOPELESS_BITS)


def is_wider_than(graph: FactorGraph, most_bits: float) -> bool:
    """Tell whether both a sweep and a greedy order need a cluster of more bits than this."""
    neighbours = adjacency(graph.flat)
    bits = np.log2(graph.flat.sizes)
    order = csgraph.reverse_cuthill_mckee(as_matrix(neighbours), symmetric_mode=True)
    position = order.argsort()
    first = order.argsort()
    np.minimum.at(first, neighbours.rows, position[neighbours.items])
    changes = np.bincount(first, bits, len(bits)) - np.bincount(position, bits, len(bits))
    if changes.cumsum().max() <= most_bits:
        return False
    # A graph is at least as wide as any piece of it, and a piece is quicker to try.
    matrix = as_matrix(neighbours)
    widest = order[changes.cumsum().argmax()]
    piece = csgraph.breadth_first_order(matrix, widest, return_predecessors=False)[:_PIECE]
    if len(bits) > 2 * _PIECE:
        inner = matrix[piece][:, piece]
        around = Ragged(inner.indptr.astype(np.int64), inner.indices.astype(np.int64))
        if len(peel(around, bits[piece], np.zeros(len(piece)), _PIECE_BITS, False)) < len(piece):
            return True
    return not eliminable(graph, most_bits).all()


def as_matrix(neighbours: Ragged) -> sparse.csr_array:
    arrays = neighbours.items.astype(np.int32), neighbours.starts.astype(np.int32)
    shape = (len(neighbours.starts) - 1,) * 2
    return sparse.csr_array((np.ones(len(neighbours.items), np.int8), *arrays), shape=shape)


@kernel
def peel(
    neighbours: Ragged, bits: Floats, handicaps: Floats, most_bits: float, may_fix: bool
) -> Integers:
    """Keep eliminating the smallest cluster, until none has at most `most_bits`.

    With `may_fix` it then leaves out a variable of the smallest cluster, as if observed, and goes
    on. A variable's handicap is added to its cluster's bits, only to decide whose turn it is.
    """
    count = len(bits)
    starts = neighbours.starts[:-1].copy()
    lengths = np.empty(count, np.int64)
    for variable in range(count):
        lengths[variable] = neighbours.starts[variable + 1] - starts[variable]
    rooms = lengths.copy()
    used = len(neighbours.items)
    pool = neighbours.items.copy()
    widths = bits.copy()
    marks = np.zeros(count, np.int64)
    stamp = 0
    for variable in range(count):
        for k in range(starts[variable], starts[variable] + lengths[variable]):
            widths[variable] += bits[pool[k]]
    heap = [
        (widths[v] + handicaps[v], v) for v in range(count) if may_fix or widths[v] <= most_bits
    ]
    heapq.heapify(heap)
    order = np.empty(count, np.int64)
    done = 0
    while heap:
        priority, variable = heapq.heappop(heap)
        if priority != widths[variable] + handicaps[variable]:
            continue
        is_fixed = widths[variable] > most_bits
        if is_fixed:
            heapq.heappush(heap, (priority, variable))
            for other in pool[starts[variable] : starts[variable] + lengths[variable]]:
                if widths[other] + handicaps[other] >= widths[variable] + handicaps[variable]:
                    variable = other
        else:
            order[done] = variable
            done = done + 1
        first = starts[variable]
        length = lengths[variable]
        widths[variable] = np.inf
        for index in range(first, first + length):
            other = pool[index]
            stamp = stamp + 1
            if lengths[other] + length > rooms[other]:
                rooms[other] = 2 * (lengths[other] + length)
                if used + rooms[other] > len(pool):
                    pool = _longer(pool, used + rooms[other])
                for k in range(lengths[other]):
                    pool[used + k] = pool[starts[other] + k]
                starts[other] = used
                used = used + rooms[other]
            marks[variable] = marks[other] = stamp
            end = starts[other]
            width = bits[other]
            for source, size in (
                (starts[other], lengths[other]),
                (first, 0 if is_fixed else length),
            ):
                for k in range(source, source + size):
                    member = pool[k]
                    if marks[member] != stamp:
                        marks[member] = stamp
                        pool[end] = member
                        end = end + 1
                        width = width + bits[member]
            lengths[other] = end - starts[other]
            widths[other] = width
            if may_fix or width <= most_bits:
                heapq.heappush(heap, (width + handicaps[other], other))
    return order[:done]


@kernel
def _longer(pool: Integers, needed: int) -> Integers:
    longer = np.empty(2 * needed, np.int64)
    for k in range(len(pool)):
        longer[k] = pool[k]
    return longer
