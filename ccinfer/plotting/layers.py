"""A layered layout of a directed graph, after Sugiyama, Tagawa and Toda (1981)."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import dok_array

_STARTS = 24
_SWEEPS = 6
_MOST_WORK = 20_000  # starts times edges
_LANE = 0.06  # of a box: the width kept for an arc that passes through a layer

Edge = tuple[int, int]
Layers = list[list[Hashable]]


class Drawing(NamedTuple):
    layer: Mapping[Hashable, int]
    x: Mapping[Hashable, float]
    """Of the centre, in widths of a box."""
    routes: Mapping[Edge, Sequence[Hashable]]
    """For each edge its two ends, and between them a point in each layer that it crosses."""


def lay_out(graph: nx.DiGraph, gap: float) -> Drawing:
    layer = _depths(graph)
    routes = {}
    steps = nx.DiGraph()
    steps.add_nodes_from(graph)
    for tail, head in graph.edges:
        points = {(tail, head, depth): depth for depth in range(layer[tail] + 1, layer[head])}
        layer.update(points.items())
        routes[tail, head] = [tail, *points, head]
        nx.add_path(steps, routes[tail, head])
    layers = [[v for v in steps if layer[v] == depth] for depth in range(max(layer.values()) + 1)]
    rng = np.random.default_rng(0)
    starts = min(_STARTS, _MOST_WORK // (1 + steps.size()))
    shuffles = (
        [[own[k] for k in rng.permutation(len(own))] for own in layers] for _ in range(starts)
    )
    tries = (_untangled(steps, start) for start in (layers, *shuffles))
    widths = {node: 1.0 if node in graph else _LANE for node in steps}
    return Drawing(
        layer,
        _places(steps, min(tries, key=lambda own: _crossings(steps, own)), widths, gap),
        routes,
    )


def _depths(graph: nx.DiGraph) -> dict[Hashable, int]:
    """Make the arcs as short as they can be. The corners of this program are whole numbers."""
    apart = [(tail, head, 1.0) for tail, head in graph.edges]
    depths = _solve(list(graph), apart, [(tail, head, 1.0) for tail, head in graph.edges])
    found: dict[Hashable, int] = {}
    for part in nx.weakly_connected_components(graph):
        top = min(depths[node] for node in part)
        found |= {node: round(depths[node] - top) for node in part}
    return found


def _places(
    steps: nx.DiGraph, layers: Layers, widths: Mapping[Hashable, float], gap: float
) -> dict[Hashable, float]:
    """Keep arcs upright, long ones most of all, in the least width that there is."""
    apart = [
        (a, b, (widths[a] + widths[b]) / 2 + gap * max(widths[a], widths[b], 0.3))
        for own in layers
        for a, b in itertools.pairwise(own)
    ]
    narrowest = max(_solve(list(steps), apart, []).values())
    pulls = [(a, b, 2.0 ** (2 - widths[a] - widths[b])) for a, b in steps.edges]
    left = _solve(list(steps), apart, pulls, 1.1 * narrowest)
    right = _solve(list(steps), [(b, a, space) for a, b, space in apart], pulls, 1.1 * narrowest)
    return {node: (left[node] - right[node]) / 2 for node in steps}  # the mean is more even


def _solve(
    nodes: Sequence[Hashable],
    apart: Sequence[tuple[Hashable, Hashable, float]],
    pulls: Sequence[tuple[Hashable, Hashable, float]],
    most: float | None = None,
) -> dict[Hashable, float]:
    """Place nodes on a line, some pairs far enough apart, and others as close as they pull."""
    column = {node: index for index, node in enumerate(nodes)}
    rows = dok_array((len(apart) + 2 * len(pulls) + 1, len(nodes) + len(pulls)))
    for row, (first, second, _) in enumerate(apart):
        rows[row, column[first]], rows[row, column[second]] = 1, -1
    for row, (index, sign) in enumerate(itertools.product(range(len(pulls)), (1, -1)), len(apart)):
        first, second, _ = pulls[index]
        rows[row, column[first]], rows[row, column[second]] = sign, -sign
        rows[row, len(nodes) + index] = -1
    limits = [-space for _, _, space in apart] + [0.0] * (2 * len(pulls) + 1)
    prices = [1e-4] * len(nodes) + [strength for _, _, strength in pulls]
    found = linprog(prices, rows, limits, bounds=(0, most), method="highs-ds")
    return dict(zip(nodes, found.x.tolist(), strict=False))


def _untangled(steps: nx.DiGraph, layers: Layers) -> Layers:
    """Sort each layer by where its neighbours are, and then swap pairs while that helps."""
    layers = list(map(list, layers))
    place = {node: k for own in layers for k, node in enumerate(own)}
    for sweep in range(_SWEEPS):
        beside = steps.succ if sweep % 2 else steps.pred
        for own in layers[:: -1 if sweep % 2 else 1]:
            means = {
                v: sum(map(place.__getitem__, beside[v])) / len(beside[v]) for v in own if beside[v]
            }
            movers = iter(sorted(means, key=means.__getitem__))
            own[:] = [next(movers) if node in means else node for node in own]
            place |= {node: k for k, node in enumerate(own)}

    def tangles(a: Hashable, b: Hashable) -> int:
        sides = (steps.pred, steps.succ)
        return sum(place[u] > place[v] for side in sides for u in side[a] for v in side[b])

    for own in layers * _SWEEPS:
        for k in range(len(own) - 1):
            if tangles(own[k + 1], own[k]) < tangles(own[k], own[k + 1]):
                own[k], own[k + 1] = own[k + 1], own[k]
                place[own[k]], place[own[k + 1]] = k, k + 1
    return layers


def _crossings(steps: nx.DiGraph, layers: Layers) -> int:
    place = {node: k for own in layers for k, node in enumerate(own)}
    count = 0
    for own in layers:
        tails, heads = (
            np.array([(place[a], place[b]) for a in own for b in steps[a]]).reshape(-1, 2).T
        )
        count += int(((tails[:, None] < tails) & (heads[:, None] > heads)).sum())
    return count
