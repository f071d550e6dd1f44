"""Conjoin diagrams. An edge is twice a node's number, plus one if it is negated.

Node 0 is true. A node comes after its children, and its high edge is never negated.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import inlined_kernel, kernel, signed
from ccinfer.support.arrays import Booleans, Integers

NODES, DEPTH, RESULT, STEPS = range(4)
UNFINISHED = -1
LAST_LEVEL = 2**30

_LEVEL, _LOW, _HIGH, _NEXT = range(4)
_ENTERING, _HAS_LOW, _HAS_BOTH = range(3)


class Store(NamedTuple):
    nodes: Integers
    """A level, the low and the high edge, and the next node with the same hash."""
    heads: Integers
    """The first node for each hash."""
    memo: Integers
    """Two edges and their conjunction. A later pair with the same hash takes the place."""
    stack: Integers
    """Two edges, how far their conjunction has got, and its low edge."""
    counters: Integers


@kernel
def conjoin(store: Store, until: int) -> int:
    """Work on what is on the stack. Stop early if the nodes are full, or at this many steps."""
    nodes, heads, memo, stack, counters = store
    count = counters[NODES]
    depth = counters[DEPTH]
    result = counters[RESULT]
    steps = counters[STEPS]
    while depth and steps < until and count < len(nodes):
        top = np.uintp(depth - 1)
        a = signed(stack[top, 0])
        b = signed(stack[top, 1])
        stage = stack[top, 2]
        slot = hash_of(a, b, 0) & np.uintp(len(memo) - 1)
        if stage == _ENTERING:
            if a <= 1 or a >> 1 == b >> 1:  # a is the smaller
                result = b if a == 0 or a == b else 1
                depth = depth - 1
                continue
            if memo[slot, 0] == a and memo[slot, 1] == b:
                result = memo[slot, 2]
                depth = depth - 1
                continue
            steps += 1
        level = min(nodes[np.uintp(a >> 1), _LEVEL], nodes[np.uintp(b >> 1), _LEVEL])
        if stage == _HAS_BOTH:
            low = np.int64(stack[top, 3])
            flip = result & 1
            if low != result:
                node = find_node(nodes, heads, count, level, low ^ flip, result ^ flip)
                result = 2 * node + flip
                count = count + (node == count)
            memo[slot, 0] = a
            memo[slot, 1] = b
            memo[slot, 2] = result
            depth -= 1
        else:
            stack[top, 2] = stage + 1
            stack[top, 3] = result
            c = _child(nodes, a, level, _LOW + stage)
            d = _child(nodes, b, level, _LOW + stage)
            below = np.uintp(depth)
            stack[below, 0], stack[below, 1], stack[below, 2] = min(c, d), max(c, d), _ENTERING
            depth += 1
    counters[NODES] = count
    counters[DEPTH] = depth
    counters[RESULT] = result
    counters[STEPS] = steps
    return UNFINISHED if depth else result


@kernel
def rehash(nodes: Integers, count: int, heads: Integers) -> None:
    for node in range(1, count):
        slot = hash_of(nodes[node, _LOW], nodes[node, _HIGH], nodes[node, _LEVEL])
        slot &= np.uintp(len(heads) - 1)
        nodes[node, _NEXT] = heads[slot]
        heads[slot] = node


@kernel
def compact(nodes: Integers, count: int, is_kept: Booleans, places: Integers) -> int:
    """Keep the marked nodes and all below them, in order. `places` gets their new numbers."""
    for node in range(count - 1, 0, -1):
        if is_kept[node]:
            is_kept[nodes[node, _LOW] >> 1] = is_kept[nodes[node, _HIGH] >> 1] = True
    kept = 1
    places[0] = 0
    for node in range(1, count):
        if is_kept[node]:
            low = nodes[node, _LOW]
            high = nodes[node, _HIGH]
            nodes[kept, _LEVEL] = nodes[node, _LEVEL]
            nodes[kept, _HIGH] = 2 * places[high >> 1]
            nodes[kept, _LOW] = 2 * places[low >> 1] + (low & 1)
            places[node] = kept
            kept = kept + 1
    return kept


@inlined_kernel
def _child(nodes: Integers, edge: int, level: int, side: int) -> int:
    node = np.uintp(edge >> 1)
    return int(nodes[node, np.uintp(side)] ^ (edge & 1)) if nodes[node, _LEVEL] == level else edge


@inlined_kernel
def find_node(nodes: Integers, heads: Integers, spare: int, level: int, low: int, high: int) -> int:
    slot = hash_of(low, high, level) & np.uintp(len(heads) - 1)
    node = np.uintp(heads[slot])
    while node:
        if nodes[node, _LOW] == low and nodes[node, _HIGH] == high and nodes[node, _LEVEL] == level:
            return signed(node)
        node = np.uintp(nodes[node, _NEXT])
    nodes[spare, _LEVEL] = level
    nodes[spare, _LOW] = low
    nodes[spare, _HIGH] = high
    nodes[spare, _NEXT] = heads[slot]
    heads[slot] = spare
    return spare


@inlined_kernel
def hash_of(a: int, b: int, c: int) -> np.uintp:
    mixed = np.uintp((np.int64(a) << 31) + b + (np.int64(c) << 50)) * np.uintp(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uintp(29))) * np.uintp(0xBF58476D1CE4E5B9) >> np.uintp(32)
