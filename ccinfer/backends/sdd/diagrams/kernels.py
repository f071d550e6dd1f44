"""Conjoin diagrams, and weigh them. An edge is twice a node's number, plus one if it is negated.

Node 0 is true. A node comes after its children, and its high edge is never negated.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import inlined_kernel, kernel, signed
from ccinfer.support.arrays import Booleans, Floats, Integers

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
    count, depth, result, steps = (
        counters[NODES],
        counters[DEPTH],
        counters[RESULT],
        counters[STEPS],
    )
    while depth and steps < until and count < len(nodes):
        top = np.uintp(depth - 1)
        a, b, stage = signed(stack[top, 0]), signed(stack[top, 1]), stack[top, 2]
        slot = _hash(a, b, 0) & np.uintp(len(memo) - 1)
        if stage == _ENTERING:
            if a <= 1 or a >> 1 == b >> 1:  # a is the smaller
                result, depth = b if a == 0 or a == b else 1, depth - 1
                continue
            if memo[slot, 0] == a and memo[slot, 1] == b:
                result, depth = memo[slot, 2], depth - 1
                continue
            steps += 1
        level = min(nodes[np.uintp(a >> 1), _LEVEL], nodes[np.uintp(b >> 1), _LEVEL])
        if stage == _HAS_BOTH:
            low, flip = np.int64(stack[top, 3]), result & 1
            if low != result:
                node = _find(nodes, heads, count, level, low ^ flip, result ^ flip)
                result, count = 2 * node + flip, count + (node == count)
            memo[slot, 0], memo[slot, 1], memo[slot, 2] = a, b, result
            depth -= 1
        else:
            stack[top, 2], stack[top, 3] = stage + 1, result
            c, d = _child(nodes, a, level, _LOW + stage), _child(nodes, b, level, _LOW + stage)
            below = np.uintp(depth)
            stack[below, 0], stack[below, 1], stack[below, 2] = min(c, d), max(c, d), _ENTERING
            depth += 1
    counters[NODES], counters[DEPTH], counters[RESULT], counters[STEPS] = (
        count,
        depth,
        result,
        steps,
    )
    return UNFINISHED if depth else result


@kernel
def rehash(nodes: Integers, count: int, heads: Integers) -> None:
    for node in range(1, count):
        slot = _hash(nodes[node, _LOW], nodes[node, _HIGH], nodes[node, _LEVEL])
        slot &= np.uintp(len(heads) - 1)
        nodes[node, _NEXT], heads[slot] = heads[slot], node


@kernel
def compact(nodes: Integers, count: int, is_kept: Booleans, places: Integers) -> int:
    """Keep the marked nodes and all below them, in order. `places` gets their new numbers."""
    for node in range(count - 1, 0, -1):
        if is_kept[node]:
            is_kept[nodes[node, _LOW] >> 1] = is_kept[nodes[node, _HIGH] >> 1] = True
    kept, places[0] = 1, 0
    for node in range(1, count):
        if is_kept[node]:
            low, high = nodes[node, _LOW], nodes[node, _HIGH]
            nodes[kept, _LEVEL], nodes[kept, _HIGH] = nodes[node, _LEVEL], 2 * places[high >> 1]
            nodes[kept, _LOW] = 2 * places[low >> 1] + (low & 1)
            places[node], kept = kept, kept + 1
    return kept


@kernel
def weigh(nodes: Integers, coins: Floats) -> Floats:
    """Return the chance of every edge. None is one less another, which would lose a rare one."""
    chances = np.empty(2 * len(nodes))
    chances[0], chances[1] = 1.0, 0.0
    for node in range(1, len(nodes)):
        level, low, high = nodes[node, _LEVEL], nodes[node, _LOW], nodes[node, _HIGH]
        for flip in range(2):
            chances[2 * node + flip] = (
                coins[level, 0] * chances[high ^ flip] + coins[level, 1] * chances[low ^ flip]
            )
    return chances


@kernel
def gradients(nodes: Integers, coins: Floats, chances: Floats, root: int, seeds: Floats) -> Floats:
    """Return the mean of a function given each coin true, and false.

    The function is `seeds[0]` where the root is true, and else `seeds[1]`. An edge adds its mass to
    the levels that it skips as two runs that start at a power of two, so nothing is subtracted.
    """
    count, rounds = len(coins), 1
    while 1 << rounds < count:
        rounds += 1
    given, runs = np.zeros((count, 2)), np.zeros((rounds + 1, 1 << rounds))
    reach = np.zeros(len(chances))
    for flip in range(2):
        reach[root ^ flip] = seeds[flip]
        _skip(runs, 0, min(nodes[root >> 1, _LEVEL], count), seeds[flip] * chances[root ^ flip])
    for edge in range(root | 1, 1, -1):
        level = nodes[edge >> 1, _LEVEL]
        for side in range(2 if reach[edge] else 0):
            child = nodes[edge >> 1, _HIGH - side] ^ (edge & 1)
            given[level, side] += reach[edge] * chances[child]
            reach[child] += reach[edge] * coins[level, side]
            mass = reach[edge] * coins[level, side] * chances[child]
            _skip(runs, level + 1, min(nodes[child >> 1, _LEVEL], count), mass)
    for power in range(rounds + 1):
        half = 1 << max(power - 1, 0)
        for start in range(0, 1 << rounds, half):
            mass, is_left = 0.0, not start & half
            for step in range(half):
                level = start + (step if is_left else half - 1 - step)
                mass += runs[power, level]
                if level < count:
                    given[level, 0], given[level, 1] = (
                        given[level, 0] + mass,
                        given[level, 1] + mass,
                    )
    return given


@inlined_kernel
def _skip(runs: Floats, first: int, end: int, mass: float) -> None:
    if first < end:
        power, differing = 0, first ^ (end - 1)
        while differing >> power:
            power += 1
        runs[power, first] += mass
        runs[power, end - 1] += mass if power else 0.0


@inlined_kernel
def _child(nodes: Integers, edge: int, level: int, side: int) -> int:
    node = np.uintp(edge >> 1)
    return int(nodes[node, np.uintp(side)] ^ (edge & 1)) if nodes[node, _LEVEL] == level else edge


@inlined_kernel
def _find(nodes: Integers, heads: Integers, spare: int, level: int, low: int, high: int) -> int:
    slot = _hash(low, high, level) & np.uintp(len(heads) - 1)
    node = np.uintp(heads[slot])
    while node:
        if nodes[node, _LOW] == low and nodes[node, _HIGH] == high and nodes[node, _LEVEL] == level:
            return signed(node)
        node = np.uintp(nodes[node, _NEXT])
    nodes[spare, _LEVEL], nodes[spare, _LOW], nodes[spare, _HIGH] = level, low, high
    nodes[spare, _NEXT], heads[slot] = heads[slot], spare
    return spare


@inlined_kernel
def _hash(a: int, b: int, c: int) -> np.uintp:
    mixed = np.uintp((np.int64(a) << 31) + b + (np.int64(c) << 50)) * np.uintp(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uintp(29))) * np.uintp(0xBF58476D1CE4E5B9) >> np.uintp(32)
