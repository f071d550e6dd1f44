"""Greedy elimination in a kernel, for graphs that are too large or too many for Python.

A cluster's size is given in bits, as log2 of its cells.
"""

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
# A graph with over twice this many variables leaves no time to search. It counts as too wide if a
# connected piece of this size needs a cluster of more than `_PIECE_BITS`.
_PIECE = 15_000
_PIECE_BITS = 60.0
_HOPELESS_BITS = 90.0  # no search has improved an order by this much


def adjacency(graph: FlatGraph) -> Ragged:
    """For each variable, the others that share a factor with it."""
    ones = np.ones(len(graph.scopes.items), dtype=bool)
    shape = len(graph.scopes.starts) - 1, len(graph.sizes)
    holds = sparse.csr_array((ones, graph.scopes.items, graph.scopes.starts), shape=shape)
    pairs = (holds.T @ holds).tocoo()
    is_edge = pairs.row != pairs.col
    rows = pairs.row[is_edge].astype(np.int64)
    columns = pairs.col[is_edge].astype(np.int64)
    return Ragged.grouping(rows, columns, len(graph.sizes))


def components(graph: FactorGraph) -> Integers:
    """Label each variable, by its place in the graph, with its connected component."""
    if len(graph.cardinalities) > LARGE:
        matrix = as_matrix(adjacency(graph.flat))
        _, component_of = csgraph.connected_components(matrix, directed=False)
        return np.asarray(component_of)
    # SciPy takes a millisecond to start, which a small query would notice.
    labels: dict[int, int] = {}
    count = 0
    for variable in graph.cardinalities:
        if variable not in labels:
            labels |= dict.fromkeys(graph.distances([variable]), count)
            count += 1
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
    """Tell whether both a sweep and a greedy order need a cluster of more than `most_bits`.

    A very large graph also counts as wider if a piece of it exceeds `_PIECE_BITS`.
    """
    neighbours = adjacency(graph.flat)
    bits = np.log2(graph.flat.sizes)
    order = csgraph.reverse_cuthill_mckee(as_matrix(neighbours), symmetric_mode=True)
    position = order.argsort()
    # A variable is in the sweep's front from the step of its first neighbour until its own.
    enters = position.copy()
    np.minimum.at(enters, neighbours.rows, position[neighbours.items])
    changes = np.bincount(enters, bits, len(bits)) - np.bincount(position, bits, len(bits))
    front_bits = changes.cumsum()
    if front_bits.max() <= most_bits:
        return False
    # A graph is at least as wide as any piece of it, and a piece is quicker to try.
    matrix = as_matrix(neighbours)
    widest = order[front_bits.argmax()]
    piece = csgraph.breadth_first_order(matrix, widest, return_predecessors=False)[:_PIECE]
    if len(bits) > 2 * _PIECE:
        inner = matrix[piece][:, piece]
        around = Ragged(inner.indptr.astype(np.int64), inner.indices.astype(np.int64))
        eliminated = peel(around, bits[piece], np.zeros(len(piece)), _PIECE_BITS, False)
        if len(eliminated) < len(piece):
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
    # The neighbours of v are `pool[starts[v] :][: lengths[v]]`, with space for `capacities[v]`.
    # A list that outgrows its space moves to the end of the pool.
    starts = neighbours.starts[:-1].copy()
    lengths = np.empty(count, np.int64)
    for variable in range(count):
        lengths[variable] = neighbours.starts[variable + 1] - starts[variable]
    capacities = lengths.copy()
    used = len(neighbours.items)
    pool = neighbours.items.copy()
    cluster_bits = bits.copy()
    marks = np.zeros(count, np.int64)  # equal to `stamp` for those seen in the present merge
    stamp = 0
    for variable in range(count):
        for k in range(starts[variable], starts[variable] + lengths[variable]):
            cluster_bits[variable] += bits[pool[k]]
    heap = [
        (cluster_bits[v] + handicaps[v], v)
        for v in range(count)
        if may_fix or cluster_bits[v] <= most_bits
    ]
    heapq.heapify(heap)
    order = np.empty(count, np.int64)
    done = 0
    while heap:
        priority, variable = heapq.heappop(heap)
        if priority != cluster_bits[variable] + handicaps[variable]:  # it has changed since
            continue
        is_fixed = cluster_bits[variable] > most_bits
        if is_fixed:
            # Fix whichever variable of this cluster has the largest cluster of its own.
            heapq.heappush(heap, (priority, variable))
            for other in pool[starts[variable] : starts[variable] + lengths[variable]]:
                largest = cluster_bits[variable] + handicaps[variable]
                if cluster_bits[other] + handicaps[other] >= largest:
                    variable = other
        else:
            order[done] = variable
            done += 1
        first = starts[variable]
        length = lengths[variable]
        cluster_bits[variable] = np.inf
        for index in range(first, first + length):
            other = pool[index]
            stamp += 1
            if lengths[other] + length > capacities[other]:
                capacities[other] = 2 * (lengths[other] + length)
                if used + capacities[other] > len(pool):
                    pool = _longer(pool, used + capacities[other])
                for k in range(lengths[other]):
                    pool[used + k] = pool[starts[other] + k]
                starts[other] = used
                used += capacities[other]
            marks[variable] = marks[other] = stamp
            end = starts[other]
            new_bits = bits[other]
            # Merge in the variable's neighbours, unless it is fixed, and drop the variable itself.
            fill_length = 0 if is_fixed else length
            for source, size in ((starts[other], lengths[other]), (first, fill_length)):
                for k in range(source, source + size):
                    member = pool[k]
                    if marks[member] != stamp:
                        marks[member] = stamp
                        pool[end] = member
                        end += 1
                        new_bits += bits[member]
            lengths[other] = end - starts[other]
            cluster_bits[other] = new_bits
            if may_fix or new_bits <= most_bits:
                heapq.heappush(heap, (new_bits + handicaps[other], other))
    return order[:done]


@kernel
def _longer(pool: Integers, needed: int) -> Integers:
    longer = np.empty(2 * needed, np.int64)
    for k in range(len(pool)):
        longer[k] = pool[k]
    return longer
