"""Quick elimination orders: the usual greedy heuristics, and breadth-first sweeps for lattices."""

import heapq
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from ccinfer.model.graph import FactorGraph

Neighbours = Mapping[int, set[int]]
Score = Callable[[FactorGraph, Neighbours, int], float]


def min_neighbours(graph: FactorGraph, neighbours: Neighbours, variable: int) -> float:
    return len(neighbours[variable])


def min_weight(graph: FactorGraph, neighbours: Neighbours, variable: int) -> float:
    return graph.cells(neighbours[variable])


def min_fill(graph: FactorGraph, neighbours: Neighbours, variable: int) -> float:
    """Count the edges that eliminating the variable would add, each from both of its ends."""
    around = neighbours[variable]
    return sum(len(around - neighbours[other]) - 1 for other in around)


def weighted_min_fill(graph: FactorGraph, neighbours: Neighbours, variable: int) -> float:
    """Like `min_fill`, with each edge weighted by the product of its ends' cardinalities."""
    around = neighbours[variable]
    size = graph.cardinalities.__getitem__
    return sum(size(v) * (sum(map(size, around - neighbours[v])) - size(v)) for v in around)


SCORES: dict[str, Score] = {
    "minfill": min_fill,
    "minneighbors": min_neighbours,
    "minweight": min_weight,
    "weightedminfill": weighted_min_fill,
}


def requested_order(
    graph: FactorGraph, order: str | Sequence[int], last: Collection[int]
) -> list[int]:
    """Follow a user's heuristic or list, and end with the variables that it leaves."""
    if isinstance(order, str):
        order = greedy_order(graph, SCORES[order], kept=set(last))
    start = [variable for variable in order if variable in graph.cardinalities]
    return list(dict.fromkeys([*start, *greedy_order(graph, min_weight), *graph.cardinalities]))


def greedy_order(
    graph: FactorGraph,
    score: Score | None,
    max_cells: float = 2.0**60,
    *,
    kept: Collection[int] = (),
    in_all: float = math.inf,
) -> list[int]:
    """Keep eliminating the variable of least score, or with no score that of the smallest cluster.

    The order is partial if it would take a cluster over `max_cells`, more cells than `in_all`,
    or a variable that is to be `kept`.
    """
    neighbours = {variable: set(others) for variable, others in graph.neighbours.items()}
    widest = math.log2(max(max_cells, 1))
    size = graph.cardinalities.__getitem__

    def priority(variable: int) -> tuple[float, int, int]:
        around = neighbours[variable]
        if len(around) <= widest and variable not in kept:
            cells = math.prod(map(size, around), start=size(variable))
            if cells <= max_cells:
                cost = score(graph, neighbours, variable) if score else 0
                return cost, cells, variable
        return math.inf, 0, variable

    current = {variable: priority(variable) for variable in neighbours}
    heap = sorted(current.values())
    order = []
    cells_left = in_all
    while heap and heap[0][0] < math.inf:
        entry = heapq.heappop(heap)
        _, cells, variable = entry
        if current.get(variable) is not entry:  # its priority has changed since
            continue
        cells_left -= cells
        if cells_left < 0:
            break
        del current[variable]
        order.append(variable)
        around = neighbours.pop(variable)
        for other in around:
            neighbours[other] |= around
            neighbours[other] -= {other, variable}
        for other in around:
            current[other] = priority(other)
            heapq.heappush(heap, current[other])
    return order


def breadth_first_order(graph: FactorGraph, sources: Iterable[int] = ()) -> list[int]:
    """List every variable outward from `sources`, and other components from one of their ends."""
    order = graph.distances(sources)
    for variable in graph.cardinalities:
        if variable not in order:
            end = next(reversed(graph.distances([variable])))
            order |= graph.distances([end])
    return list(order)
