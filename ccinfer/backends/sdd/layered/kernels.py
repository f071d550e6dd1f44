"""The work on one layer of a product. `layers.Layer` explains the arrays.

Each row of `pairs` has a node of the left operand and one of the right, whose product is a node of
the new layer. An edge of weight zero links to node 0, and is ignored. The hash tables probe
linearly.
"""

import numpy as np

from ccinfer.jit import inlined_kernel, kernel
from ccinfer.support.arrays import Floats, Integers

_EMPTY = -1
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hashing


@kernel
def add_weights(pairs: Integers, left: Floats, right: Floats) -> Floats:
    """Multiply the edges of each pair of nodes. A node with one edge takes it in every state."""
    log_weights = np.empty((len(pairs), max(left.shape[1], right.shape[1])))
    left_step = left.shape[1] > 1  # a stride of zero repeats a single edge, with no branch
    right_step = right.shape[1] > 1
    for node in range(len(pairs)):
        left_node = np.uint32(pairs[node, 0])
        right_node = np.uint32(pairs[node, 1])
        for state in range(log_weights.shape[1]):
            left_weight = left[left_node, state * left_step]
            right_weight = right[right_node, state * right_step]
            log_weights[node, state] = left_weight + right_weight
    return log_weights


@kernel
def follow(
    pairs: Integers,
    left: Integers,
    right: Integers,
    branch: int,
    log_weights: Floats,
    links: Integers,
) -> Integers:
    """Return the distinct pairs of nodes that a branch leads to, and write the links to them."""
    below = np.empty((log_weights.size, 2), np.int32)
    count = 0
    table, mask = _hash_table(log_weights.size)
    left_step = left.shape[1] > 1  # a stride of zero repeats a single edge, with no branch
    right_step = right.shape[1] > 1
    for node in range(len(pairs)):
        left_node = np.uint32(pairs[node, 0])
        right_node = np.uint32(pairs[node, 1])
        for state in range(log_weights.shape[1]):
            if log_weights[node, state] == -np.inf:
                links[node, state, branch] = 0
                continue
            left_child = left[left_node, state * left_step, branch]
            right_child = right[right_node, state * right_step, branch]
            slot = _slot(_mix(_mix(np.uint64(0), left_child), right_child), mask)
            while table[slot] != _EMPTY:
                entry = np.uint32(table[slot])
                if below[entry, 0] == left_child and below[entry, 1] == right_child:
                    break
                slot = (slot + np.uint64(1)) & mask
            if table[slot] == _EMPTY:
                table[slot] = count
                below[count, 0] = left_child
                below[count, 1] = right_child
                count += 1
            links[node, state, branch] = table[slot]
    return below[:count]


@kernel
def relink(
    log_weights: Floats, links: Integers, branch: int, nodes: Integers, log_scales: Floats
) -> None:
    """Point a branch at the merged nodes below it, and take over their scales."""
    for node in range(len(log_weights)):
        for state in range(log_weights.shape[1]):
            if log_weights[node, state] > -np.inf:
                link = np.uint32(links[node, state, branch])
                log_weights[node, state] += log_scales[link]
                links[node, state, branch] = nodes[link]


@kernel
def merge(log_weights: Floats, links: Integers) -> tuple[Floats, Integers, Integers, Floats]:
    """Keep one of all nodes that differ only in scale, and none that is false.

    Return the edges kept, and for each old node its new number and its scale. The arguments are
    overwritten.
    """
    count, width, branches = links.shape
    nodes = np.zeros(count, np.int32)
    log_scales = np.empty(count)
    table, mask = _hash_table(count)
    bits = log_weights.view(np.int64)
    kept = 0
    for node in range(count):
        top = -np.inf
        for state in range(width):
            top = max(top, log_weights[node, state])
        log_scales[node] = top
        if top == -np.inf:
            continue
        # Write the scaled node in the next free row, which it keeps only if it is new.
        key = np.uint64(0)
        for state in range(width):
            weight = log_weights[node, state] - top
            log_weights[kept, state] = weight
            key = _mix(key, bits[kept, state])
            for branch in range(branches):
                link = links[node, state, branch] if weight > -np.inf else 0
                links[kept, state, branch] = link
                key = _mix(key, link)
        slot = _slot(key, mask)
        while table[slot] != _EMPTY and not _are_equal(log_weights, links, table[slot], kept):
            slot = (slot + np.uint64(1)) & mask
        if table[slot] == _EMPTY:
            table[slot] = kept
            kept += 1
        nodes[node] = table[slot]
    return log_weights[:kept].copy(), links[:kept].copy(), nodes, log_scales


@inlined_kernel
def _are_equal(log_weights: Floats, links: Integers, a: int, b: int) -> bool:
    equal = True
    for state in range(links.shape[1]):
        equal &= log_weights[a, state] == log_weights[b, state]
        for branch in range(links.shape[2]):
            equal &= links[a, state, branch] == links[b, state, branch]
    return equal


@inlined_kernel
def _hash_table(entries: int) -> tuple[Integers, np.uint64]:
    """Return an empty table that these entries fill to a third at most, and its bit mask."""
    size = 4
    while size < 3 * entries:
        size *= 2
    return np.full(size, _EMPTY, np.int32), np.uint64(size - 1)


@inlined_kernel
def _mix(key: np.uint64, number: int) -> np.uint64:
    return ((key >> np.uint64(29)) ^ key ^ np.uint64(number)) * _GOLDEN


@inlined_kernel
def _slot(key: np.uint64, mask: np.uint64) -> np.uint64:
    return (_mix(key, 0) >> np.uint64(32)) & mask
