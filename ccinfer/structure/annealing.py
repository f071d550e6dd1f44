"""Improve an elimination tree by simulated annealing.

A move swaps a variable with its parent. That changes only their two clusters, so it costs a few
dozen operations however large the graph is. Judging a move by the ratio of those two clusters'
sizes, not by the total, lets the small clusters keep moving while the large ones settle.
"""

import math
from collections.abc import Container

import numpy as np

from ccinfer.jit import kernel
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.support.arrays import Floats, Integers

_SPARE_WIDTH = 12  # how far a separator may grow past the widest one at the start
# The shape is settled at the first coldness, details at the second.
_FROZEN = 7.0
_POLISHED = 40.0


def anneal(
    graph: FactorGraph,
    tree: EliminationTree,
    moves: float,
    hottest: float,
    seed: int,
    fleeting: Container[int] = (),
) -> EliminationTree:
    """Return the cheapest tree met in `moves` moves, starting at inverse temperature `hottest`.

    Variables that are `fleeting` will be fixed on the way, so their bits count for half.
    """
    order = tree.order
    position = tree.position
    if len(order) < 3:
        return tree
    adjacent = [sorted(position[v] for v in graph.neighbours[u] if v in position) for u in order]
    widths = np.array([len(tree.separators[variable]) for variable in order])
    separators = np.zeros((len(order), widths.max() + _SPARE_WIDTH), dtype=np.int32)
    for index, variable in enumerate(order):
        separators[index, : widths[index]] = sorted(position[v] for v in tree.separators[variable])
    sweeps = max(10, int(moves / len(order)))
    coldness = np.concatenate(
        [
            np.geomspace(hottest, _FROZEN, sweeps - sweeps // 10),
            np.geomspace(_FROZEN, _POLISHED, sweeps // 10),
        ]
    )
    parents = _rotate(
        np.cumsum([0, *map(len, adjacent)]),
        np.array([index for row in adjacent for index in row], dtype=np.int32),
        np.power(graph.shape(order), [0.5 if variable in fleeting else 1.0 for variable in order]),
        np.where(widths > 0, separators[:, 0], -1).astype(np.int32),
        separators,
        widths,
        coldness,
        seed,
    )
    return eliminate(graph, [order[index] for index in _children_first(parents.tolist())])


def _children_first(parents: list[int]) -> list[int]:
    children: dict[int, list[int]] = {}
    for node, parent in enumerate(parents):
        children.setdefault(parent, []).append(node)
    downward = children[-1]
    for node in downward:
        downward += children.get(node, [])
    return downward[::-1]


@kernel
def _rotate(
    starts: Integers,
    adjacent: Integers,
    cardinalities: Floats,
    parents: Integers,
    separators: Integers,
    widths: Integers,
    coldness: Floats,
    seed: int,
) -> Integers:
    """Try one move for each variable at each coldness, and return the best tree's parents."""
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator, private to this thread)
    count, capacity = separators.shape
    first_child = np.full(count, -1)
    next_sibling = np.full(count, -1)
    outside = np.ones(count)  # the cells of each separator
    for node in range(count):
        for k in range(widths[node]):
            outside[node] *= cardinalities[separators[node, k]]
        if parents[node] >= 0:
            next_sibling[node] = first_child[parents[node]]
            first_child[parents[node]] = node
    # `marks` says whether a variable may join the new separator (stamp) or already has.
    marks = np.zeros(count, np.int64)
    stamp = 0
    fresh = np.empty(capacity + 1, np.int32)
    adopted = np.zeros(count, np.bool_)
    children = np.empty(count, np.int64)
    best_parents = parents.copy()
    best_total = (outside * cardinalities).sum()

    for beta in coldness:
        for node in range(count):
            parent = parents[node]
            if parent < 0:
                continue
            # The parent keeps its other children, and adopts those of `node` that touch it.
            stamp += 2
            for k in range(widths[parent]):
                marks[separators[parent, k]] = stamp
            fresh[0] = node
            width = 1
            cells = cardinalities[node]
            for k in range(starts[parent], starts[parent + 1]):
                if marks[adjacent[k]] == stamp:
                    marks[adjacent[k]] = stamp + 1
                    fresh[width] = adjacent[k]
                    width = width + 1
                    cells = cells * cardinalities[adjacent[k]]
            child_count = 0
            for owner in (parent, np.int32(node)):
                child = first_child[owner]
                while child >= 0:
                    if child != node:
                        children[child_count] = child
                        child_count = child_count + 1
                        touches = False
                        for k in range(widths[child]):
                            touches |= separators[child, k] == parent
                        adopted[child] = touches
                        for k in range(widths[child] if touches else 0):
                            other = separators[child, k]
                            if marks[other] == stamp:
                                marks[other] = stamp + 1
                                fresh[width] = other
                                width = width + 1
                                cells = cells * cardinalities[other]
                    child = next_sibling[child]

            before = outside[node] * cardinalities[node] + outside[parent] * cardinalities[parent]
            after = outside[parent] * cardinalities[node] + cells * cardinalities[parent]
            probability = np.random.random()  # noqa: NPY002
            if after > before:
                if width > capacity or probability > math.exp(beta * math.log(before / after)):
                    continue
            elif width > capacity or (after == before and probability < 0.25):
                continue  # always taking even moves would go round in circles

            for k in range(widths[parent]):
                separators[node, k] = separators[parent, k]
            for k in range(width):
                separators[parent, k] = fresh[k]
            widths[node] = widths[parent]
            widths[parent] = width
            outside[node] = outside[parent]
            outside[parent] = cells
            above = parents[parent]
            if above >= 0 and first_child[above] == parent:
                first_child[above] = node
            elif above >= 0:
                sibling = first_child[above]
                while next_sibling[sibling] != parent:
                    sibling = next_sibling[sibling]
                next_sibling[sibling] = node
            parents[node] = above
            next_sibling[node] = next_sibling[parent]
            parents[parent] = node
            next_sibling[parent] = -1
            first_child[node] = parent
            first_child[parent] = -1
            for child in children[:child_count]:
                owner = parent if adopted[child] else np.int32(node)
                parents[child] = owner
                next_sibling[child] = first_child[owner]
                first_child[owner] = child

        total = 0.0
        for node in range(count):
            total += outside[node] * cardinalities[node]
        if total < best_total:
            best_parents = parents.copy()
            best_total = total
    return best_parents
