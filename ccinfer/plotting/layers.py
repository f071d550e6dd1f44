"""A layered layout of a directed graph, after Sugiyama, Tagawa and Toda (1981).

Nodes are assigned to layers, and an arc that skips layers gets a dummy node in each. Each layer is
ordered by the barycentre heuristic, to reduce crossings. A linear program then sets the positions.
"""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import dok_array

_RESTARTS = 24  # from random orders
_SWEEPS = 6
_MOST_WORK = 20_000  # restarts times edges
_DUMMY_WIDTH = 0.06  # of a box: the width kept for an arc that passes through a layer
_LEAST_GAP = 0.3  # of the gap between boxes, which two dummy nodes keep between them
_WIDTH_SLACK = 1.1  # the drawing may be this many times as wide as the narrowest
_POSITION_COST = 1e-4  # breaks ties toward zero

Edge = tuple[int, int]
Layers = list[list[Hashable]]
WeightedPair = tuple[Hashable, Hashable, float]


class Drawing(NamedTuple):
    layer: Mapping[Hashable, int]
    x: Mapping[Hashable, float]
    """Of the centre, in widths of a box."""
    routes: Mapping[Edge, Sequence[Hashable]]
    """For each edge its two ends, and between them a point in each layer that it crosses."""


def lay_out(graph: nx.DiGraph, gap: float) -> Drawing:
    """Lay out an acyclic graph, with `gap` widths of a box between neighbouring boxes."""
    layer = _depths(graph)
    routes = {}
    layered = nx.DiGraph()  # with the dummy nodes, so that each edge joins adjacent layers
    layered.add_nodes_from(graph)
    for tail, head in graph.edges:
        dummies = {(tail, head, depth): depth for depth in range(layer[tail] + 1, layer[head])}
        layer.update(dummies.items())
        routes[tail, head] = [tail, *dummies, head]
        nx.add_path(layered, routes[tail, head])
    layers: Layers = [[] for _ in range(max(layer.values()) + 1)]
    for node in layered:
        layers[layer[node]].append(node)
    widths = {node: 1.0 if node in graph else _DUMMY_WIDTH for node in layered}
    positions = _positions(layered, _best_order(layered, layers), widths, gap)
    return Drawing(layer, positions, routes)


def _depths(graph: nx.DiGraph) -> dict[Hashable, int]:
    """Assign layers so that the arcs are as short as can be. The program's vertices are whole."""
    arcs = [(tail, head, 1.0) for tail, head in graph.edges]
    solution = _place_on_line(list(graph), separations=arcs, attractions=arcs)
    depths: dict[Hashable, int] = {}
    for component in nx.weakly_connected_components(graph):
        top = min(solution[node] for node in component)
        depths |= {node: round(solution[node] - top) for node in component}
    return depths


def _positions(
    layered: nx.DiGraph, layers: Layers, widths: Mapping[Hashable, float], gap: float
) -> dict[Hashable, float]:
    """Return each node's x. Arcs are kept upright, long ones most, in nearly the least width."""
    nodes = list(layered)
    separations = []
    for row in layers:
        for first, second in itertools.pairwise(row):
            space = gap * max(widths[first], widths[second], _LEAST_GAP)
            separations.append((first, second, (widths[first] + widths[second]) / 2 + space))
    narrowest = max(_place_on_line(nodes, separations, []).values())
    width = _WIDTH_SLACK * narrowest
    # Each end that is a dummy node nearly doubles an edge's weight.
    attractions = [
        (tail, head, 2.0 ** (2 - widths[tail] - widths[head])) for tail, head in layered.edges
    ]
    # The mean of a layout packed to the left and one packed to the right is more even than either.
    mirrored = [(second, first, distance) for first, second, distance in separations]
    from_left = _place_on_line(nodes, separations, attractions, width)
    from_right = _place_on_line(nodes, mirrored, attractions, width)
    return {node: (from_left[node] - from_right[node]) / 2 for node in nodes}


def _place_on_line(
    nodes: Sequence[Hashable],
    separations: Sequence[WeightedPair],
    attractions: Sequence[WeightedPair],
    length: float | None = None,
) -> dict[Hashable, float]:
    """Place nodes between 0 and `length`, by a linear program.

    For each (a, b, d) in `separations`, x[b] - x[a] is at least d. The sum of w * |x[a] - x[b]|
    over each (a, b, w) in `attractions` is minimized. The program has a column for each node, and
    then one for each of those absolute values, which two rows bound from below.
    """
    column = {node: index for index, node in enumerate(nodes)}
    row_count = len(separations) + 2 * len(attractions) + 1  # a row of zeros, so there is one
    matrix = dok_array((row_count, len(nodes) + len(attractions)))
    limits = [0.0] * row_count
    for row, (first, second, distance) in enumerate(separations):
        matrix[row, column[first]] = 1
        matrix[row, column[second]] = -1
        limits[row] = -distance
    row = len(separations)
    for index, (first, second, _) in enumerate(attractions):
        for sign in (1, -1):
            matrix[row, column[first]] = sign
            matrix[row, column[second]] = -sign
            matrix[row, len(nodes) + index] = -1
            row += 1
    costs = [_POSITION_COST] * len(nodes) + [weight for _, _, weight in attractions]
    solution = linprog(costs, matrix, limits, bounds=(0, length), method="highs-ds")
    return dict(zip(nodes, solution.x.tolist(), strict=False))


def _best_order(layered: nx.DiGraph, layers: Layers) -> Layers:
    """Reduce crossings from the given order and from random ones, and keep the best."""
    rng = np.random.default_rng(0)
    starts = [layers]
    for _ in range(min(_RESTARTS, _MOST_WORK // (1 + layered.size()))):
        shuffled = []
        for row in layers:
            shuffled.append([row[index] for index in rng.permutation(len(row))])
        starts.append(shuffled)
    orders = (_reduce_crossings(layered, start) for start in starts)
    return min(orders, key=lambda order: _count_crossings(layered, order))


def _reduce_crossings(layered: nx.DiGraph, layers: Layers) -> Layers:
    """Sort each layer by its neighbours' mean rank, and then swap adjacent nodes if that helps."""
    layers = list(map(list, layers))
    rank = _ranks(layers)
    for sweep in range(_SWEEPS):
        is_upward = sweep % 2 == 1
        neighbours = layered.succ if is_upward else layered.pred
        for row in reversed(layers) if is_upward else layers:
            barycentres = {
                node: sum(rank[other] for other in neighbours[node]) / len(neighbours[node])
                for node in row
                if neighbours[node]
            }
            # A node with no neighbours on that side stays where it is.
            in_order = iter(sorted(barycentres, key=barycentres.__getitem__))
            row[:] = [next(in_order) if node in barycentres else node for node in row]
            rank |= _ranks([row])

    def crossings(left: Hashable, right: Hashable) -> int:
        """Count the crossings between two nodes' edges, if they stand in this order."""
        sides = (layered.pred, layered.succ)
        return sum(rank[u] > rank[v] for side in sides for u in side[left] for v in side[right])

    for _ in range(_SWEEPS):
        for row in layers:
            for index in range(len(row) - 1):
                left, right = row[index : index + 2]
                if crossings(right, left) < crossings(left, right):
                    row[index : index + 2] = right, left
                    rank[right] = index
                    rank[left] = index + 1
    return layers


def _count_crossings(layered: nx.DiGraph, layers: Layers) -> int:
    rank = _ranks(layers)
    count = 0
    for row in layers:
        edges = [(rank[tail], rank[head]) for tail in row for head in layered[tail]]
        tails, heads = np.array(edges).reshape(-1, 2).T
        count += int(((tails[:, None] < tails) & (heads[:, None] > heads)).sum())
    return count


def _ranks(layers: Layers) -> dict[Hashable, int]:
    """Return each node's index within its layer."""
    return {node: index for row in layers for index, node in enumerate(row)}
