"""Conjoin binary decision diagrams: Bryant's *apply*, on an explicit stack so that it can pause.

An edge is twice a node's number, plus one if it is negated. Node 0 is true, so edge 0 is true and
edge 1 is false. A node comes after its children, and its high edge is never negated. Level 0 is the
top of the variable order.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import inlined_kernel, kernel, signed
from ccinfer.support.arrays import Booleans, Integers

TRUE_EDGE = 0
FALSE_EDGE = 1
UNFINISHED = -1
LAST_LEVEL = 2**30  # of a constant, which lies below every variable

# The counters: nodes in use, frames on the stack, the last frame's result, and the work done.
NODES, DEPTH, RESULT, STEPS = range(4)
# The columns of a node. NEXT is the next node with the same hash.
LEVEL, LOW, HIGH, NEXT = range(4)
# The columns of a frame: two operands, how far their operation has got, and its low child.
FIRST, SECOND, STAGE, LOW_RESULT = range(4)
# An entry of the memo has the same two operands, and then this.
ANSWER = 2
COLUMNS = 4  # of all three

_ENTERING, _HAS_LOW, _HAS_BOTH = range(3)  # the stages


class Store(NamedTuple):
    """All that a paused operation needs. The constants above name the columns."""

    nodes: Integers
    heads: Integers
    """The unique table: the first node for each hash."""
    memo: Integers
    """The computed table. A later pair of operands with the same hash takes the place."""
    stack: Integers
    counters: Integers

    @classmethod
    def of(cls, nodes: Integers, most_frames: int) -> "Store":
        """Return a store that is full, and has no hash tables until it is enlarged."""
        stack = np.zeros((most_frames, COLUMNS), np.int32)
        counters = np.array([len(nodes), 0, 0, 0])
        return cls(nodes, heads=nodes[0], memo=nodes, stack=stack, counters=counters)


@kernel
def conjoin(store: Store, until: int) -> int:
    """Return the conjunction of the pair at the bottom of the stack.

    If the nodes are full, or the steps reach `until`, return `UNFINISHED`. A later call goes on.
    """
    nodes, heads, memo, stack, counters = store
    count = counters[NODES]
    depth = counters[DEPTH]
    result = counters[RESULT]
    steps = counters[STEPS]
    while depth and steps < until and count < len(nodes):
        top = np.uintp(depth - 1)
        first = signed(stack[top, FIRST])  # the smaller edge, and so the constant if there is one
        second = signed(stack[top, SECOND])
        stage = stack[top, STAGE]
        slot = hash_of(first, second, 0) & np.uintp(len(memo) - 1)
        if stage == _ENTERING:
            if first <= FALSE_EDGE or first >> 1 == second >> 1:
                result = second if first == TRUE_EDGE or first == second else FALSE_EDGE
                depth -= 1
                continue
            if memo[slot, FIRST] == first and memo[slot, SECOND] == second:
                result = memo[slot, ANSWER]
                depth -= 1
                continue
            steps += 1
        level = min(nodes[np.uintp(first >> 1), LEVEL], nodes[np.uintp(second >> 1), LEVEL])
        if stage == _HAS_BOTH:
            low = np.int64(stack[top, LOW_RESULT])
            flip = result & 1  # a negated high edge moves up, onto the edge to the new node
            if low != result:
                node = find_node(nodes, heads, count, level, low ^ flip, result ^ flip)
                result = 2 * node + flip
                count += node == count  # if it is new
            memo[slot, FIRST] = first
            memo[slot, SECOND] = second
            memo[slot, ANSWER] = result
            depth -= 1
        else:
            stack[top, STAGE] = stage + 1
            stack[top, LOW_RESULT] = result
            side = LOW + stage  # low on entering, and then high
            first_child = _cofactor(nodes, first, level, side)
            second_child = _cofactor(nodes, second, level, side)
            below = np.uintp(depth)
            stack[below, FIRST] = min(first_child, second_child)
            stack[below, SECOND] = max(first_child, second_child)
            stack[below, STAGE] = _ENTERING
            depth += 1
    counters[NODES] = count
    counters[DEPTH] = depth
    counters[RESULT] = result
    counters[STEPS] = steps
    return UNFINISHED if depth else result


@kernel
def rehash(nodes: Integers, count: int, heads: Integers) -> None:
    """Enter the nodes into an empty unique table."""
    for node in range(1, count):
        slot = hash_of(nodes[node, LOW], nodes[node, HIGH], nodes[node, LEVEL])
        slot &= np.uintp(len(heads) - 1)
        nodes[node, NEXT] = heads[slot]
        heads[slot] = node


@kernel
def compact(nodes: Integers, count: int, is_kept: Booleans, new_numbers: Integers) -> int:
    """Keep the marked nodes and all below them, in order. Fill `new_numbers`, and count them."""
    for node in range(count - 1, 0, -1):
        if is_kept[node]:
            is_kept[nodes[node, LOW] >> 1] = is_kept[nodes[node, HIGH] >> 1] = True
    kept = 1
    new_numbers[0] = 0
    for node in range(1, count):
        if is_kept[node]:
            low = nodes[node, LOW]
            high = nodes[node, HIGH]
            nodes[kept, LEVEL] = nodes[node, LEVEL]
            nodes[kept, HIGH] = 2 * new_numbers[high >> 1]
            nodes[kept, LOW] = 2 * new_numbers[low >> 1] + (low & 1)
            new_numbers[node] = kept
            kept += 1
    return kept


@inlined_kernel
def _cofactor(nodes: Integers, edge: int, level: int, side: int) -> int:
    """Return the edge with the variable at `level` fixed. `side` is `LOW` or `HIGH`."""
    node = np.uintp(edge >> 1)
    return int(nodes[node, np.uintp(side)] ^ (edge & 1)) if nodes[node, LEVEL] == level else edge


@inlined_kernel
def find_node(nodes: Integers, heads: Integers, spare: int, level: int, low: int, high: int) -> int:
    """Return the node with these fields. If there is none, make it in the row `spare`."""
    slot = hash_of(low, high, level) & np.uintp(len(heads) - 1)
    node = np.uintp(heads[slot])
    while node:
        if nodes[node, LOW] == low and nodes[node, HIGH] == high and nodes[node, LEVEL] == level:
            return signed(node)
        node = np.uintp(nodes[node, NEXT])
    nodes[spare, LEVEL] = level
    nodes[spare, LOW] = low
    nodes[spare, HIGH] = high
    nodes[spare, NEXT] = heads[slot]
    heads[slot] = spare
    return spare


@inlined_kernel
def hash_of(a: int, b: int, c: int) -> np.uintp:
    """Mix three numbers into 32 bits, with two constants of SplitMix64."""
    mixed = np.uintp((np.int64(a) << 31) + b + (np.int64(c) << 50)) * np.uintp(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uintp(29))) * np.uintp(0xBF58476D1CE4E5B9) >> np.uintp(32)
