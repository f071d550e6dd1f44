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
# Inverse temperatures: the tree's shape is settled by the first, and its details by the second.
_FROZEN = 7.0
_POLISHED = 40.0
_FEWEST_SWEEPS = 10
_REFUSED_TIES = 0.25  # always taking a move that costs the same would go round in circles


def anneal(
    graph: FactorGraph,
    tree: EliminationTree,
    moves: float,
    hottest: float,
    seed: int,
    fleeting: Container[int] = (),
) -> EliminationTree:
    """Return the cheapest tree met in `moves` moves, starting at inverse temperature `hottest`.

    The `fleeting` variables will be conditioned on along the way, so their bits count for half.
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
    sweeps = max(_FEWEST_SWEEPS, int(moves / len(order)))
    polishing_sweeps = sweeps // 10
    cooling = np.geomspace(hottest, _FROZEN, sweeps - polishing_sweeps)
    polishing = np.geomspace(_FROZEN, _POLISHED, polishing_sweeps)
    exponents = [0.5 if variable in fleeting else 1.0 for variable in order]
    parents = _rotate(
        np.cumsum([0, *map(len, adjacent)]),
        np.array([index for row in adjacent for index in row], dtype=np.int32),
        np.power(graph.shape(order), exponents),
        np.where(widths > 0, separators[:, 0], -1).astype(np.int32),
        separators,
        widths,
        np.concatenate([cooling, polishing]),
        seed,
    )
    return eliminate(graph, [order[index] for index in _children_first(parents.tolist())])


def _children_first(parents: list[int]) -> list[int]:
    children: dict[int, list[int]] = {}
    for node, parent in enumerate(parents):
        children.setdefault(parent, []).append(node)
    downward = children[-1]  # the roots
    for node in downward:  # breadth first, since the list grows as it is read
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
    betas: Floats,
    seed: int,
) -> Integers:
    """Try one move for each variable at each inverse temperature. Return the best tree's parents.

    A variable goes by its place in the first order. Its neighbours in the graph are
    `adjacent[starts[v] : starts[v + 1]]`, and its separator is `separators[v, : widths[v]]`.
    """
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator, private to this thread)
    count, capacity = separators.shape
    first_child = np.full(count, -1)  # each node's children are a linked list
    next_sibling = np.full(count, -1)
    separator_cells = np.ones(count)
    for node in range(count):
        for k in range(widths[node]):
            separator_cells[node] *= cardinalities[separators[node, k]]
        if parents[node] >= 0:
            next_sibling[node] = first_child[parents[node]]
            first_child[parents[node]] = node
    # A variable's mark is `stamp` if it may join the new separator, and `stamp + 1` once it has.
    marks = np.zeros(count, np.int64)
    stamp = 0
    new_separator = np.empty(capacity + 1, np.int32)
    is_adopted = np.zeros(count, np.bool_)
    children = np.empty(count, np.int64)
    best_parents = parents.copy()
    best_total = (separator_cells * cardinalities).sum()

    for beta in betas:
        for node in range(count):
            parent = parents[node]
            if parent < 0:
                continue
            # Find the separator that `parent` would have below `node`. Of the children of both,
            # it would get those whose separators hold it, and `node` the others.
            stamp += 2
            for k in range(widths[parent]):
                marks[separators[parent, k]] = stamp
            new_separator[0] = node
            width = 1
            cells = cardinalities[node]
            for k in range(starts[parent], starts[parent + 1]):
                if marks[adjacent[k]] == stamp:
                    marks[adjacent[k]] = stamp + 1
                    new_separator[width] = adjacent[k]
                    width += 1
                    cells *= cardinalities[adjacent[k]]
            child_count = 0
            for owner in (parent, np.int32(node)):
                child = first_child[owner]
                while child >= 0:
                    if child != node:
                        children[child_count] = child
                        child_count += 1
                        touches = False
                        for k in range(widths[child]):
                            touches |= separators[child, k] == parent
                        is_adopted[child] = touches
                        for k in range(widths[child] if touches else 0):
                            other = separators[child, k]
                            if marks[other] == stamp:
                                marks[other] = stamp + 1
                                new_separator[width] = other
                                width += 1
                                cells *= cardinalities[other]
                    child = next_sibling[child]

            node_states = cardinalities[node]
            parent_states = cardinalities[parent]
            before = separator_cells[node] * node_states + separator_cells[parent] * parent_states
            after = separator_cells[parent] * node_states + cells * parent_states
            uniform = np.random.random()  # noqa: NPY002
            if width > capacity:
                continue
            if after > before and uniform > math.exp(beta * math.log(before / after)):
                continue
            if after == before and uniform < _REFUSED_TIES:
                continue

            # Make the move: first the separators, and then the links of the tree.
            for k in range(widths[parent]):
                separators[node, k] = separators[parent, k]
            for k in range(width):
                separators[parent, k] = new_separator[k]
            widths[node] = widths[parent]
            widths[parent] = width
            separator_cells[node] = separator_cells[parent]
            separator_cells[parent] = cells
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
                owner = parent if is_adopted[child] else np.int32(node)
                parents[child] = owner
                next_sibling[child] = first_child[owner]
                first_child[owner] = child

        total = 0.0
        for node in range(count):
            total += separator_cells[node] * cardinalities[node]
        if total < best_total:
            best_parents = parents.copy()
            best_total = total
    return best_parents
