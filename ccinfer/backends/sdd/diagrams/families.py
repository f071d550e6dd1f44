"""The minimal sets that make a diagram true, as a zero-suppressed diagram (Rauzy, 1993).

A node stands for the sets of its low child, and those of its high child with its own level added.
"""

import numpy as np

from ccinfer.backends.sdd.diagrams.kernels import (
    DEPTH,
    LAST_LEVEL,
    NODES,
    RESULT,
    STEPS,
    Store,
    find_node,
    hash_of,
    rehash,
)
from ccinfer.errors import TooLargeError
from ccinfer.jit import kernel, lean_kernel
from ccinfer.support import costs
from ccinfer.support.arrays import Booleans, Integers
from ccinfer.support.steps import Steps

NO_SET = 0
EMPTY_SET = 1
LEVEL, LOW, HIGH = range(3)

_UNKNOWN = -1
_UNWANTED = -2
_BYTES_PER_NODE = 64
_STEPS_BETWEEN_PAUSES = 500_000
_ENTERING, _HAS_LOW, _IS_HALFWAY, _HAS_HIGH, _HAS_RESULT = range(5)


def minimal_sets(
    diagram: Integers, root: int, defaults: Booleans, memory: float
) -> Steps[tuple[Integers, int]]:
    """Return the nodes and the root. A level is in a set if it departs from its default."""
    results = np.full(2 * len(diagram), _UNWANTED, np.int64)
    _mark(diagram, root, results)
    nodes = np.zeros((2, 4), np.int32)
    nodes[:, LEVEL] = LAST_LEVEL
    stack = np.zeros((2 * len(defaults) + 4, 4), np.int32)
    store = Store(nodes, nodes[0], nodes, stack, np.array([2, 0, 0, 0]))
    edge = 0
    while edge < len(results):
        if store.counters[NODES] + 2 > len(store.nodes):
            store = _enlarged(store, max(2 * len(store.nodes), 256), memory)
        before = store.counters[STEPS]
        edge = _minimize(store, diagram, defaults, results, edge, before + _STEPS_BETWEEN_PAUSES)
        yield costs.SECONDS_PER_DIAGRAM_STEP * float(store.counters[STEPS] - before)
    return store.nodes[: store.counters[NODES]], int(results[root])


def _enlarged(store: Store, room: int, memory: float) -> Store:
    if _BYTES_PER_NODE * room > max(memory, 2**20) or room >= 2**31:
        raise TooLargeError("The cut sets do not fit in memory_limit.")
    nodes = np.zeros((room, 4), np.int32)
    heads = np.zeros(room, np.int32)
    nodes[: len(store.nodes)] = store.nodes
    rehash(nodes, store.counters[NODES], heads)
    return store._replace(nodes=nodes, heads=heads, memo=np.zeros((2 * room, 4), np.int32))


@kernel
def _mark(diagram: Integers, root: int, results: Integers) -> None:
    results[root] = _UNKNOWN
    for edge in range(len(results) - 1, 1, -1):
        if results[edge] == _UNKNOWN:
            results[diagram[edge >> 1, LOW] ^ (edge & 1)] = _UNKNOWN
            results[diagram[edge >> 1, HIGH] ^ (edge & 1)] = _UNKNOWN
    results[0] = EMPTY_SET
    results[1] = NO_SET


@kernel
def _minimize(
    store: Store, diagram: Integers, defaults: Booleans, results: Integers, first: int, until: int
) -> int:
    """Work from the children up, and return the edge to go on from."""
    for edge in range(first, len(results)):
        if results[edge] == _UNKNOWN:
            level = diagram[edge >> 1, LEVEL]
            usual = results[diagram[edge >> 1, HIGH if defaults[level] else LOW] ^ (edge & 1)]
            departed = results[diagram[edge >> 1, LOW if defaults[level] else HIGH] ^ (edge & 1)]
            if not store.counters[DEPTH]:
                _push(store, departed, usual)
            if not _without(store, until):
                return edge
            results[edge] = _node(store, level, usual, store.counters[RESULT])
    return len(results)


@lean_kernel
def _without(store: Store, until: int) -> bool:
    """For the pair on the stack: the sets of the first that contain none of the second.

    Return False if it had to stop, for want of room or steps.
    """
    nodes, _, memo, stack, counters = store
    while counters[DEPTH]:
        if counters[STEPS] >= until or counters[NODES] + 2 > len(nodes):
            return False
        frame = stack[counters[DEPTH] - 1]
        result = counters[RESULT]
        sets = frame[0]
        others = frame[1]
        stage = frame[2]
        level = nodes[sets, LEVEL]
        other_level = nodes[others, LEVEL]
        others_without = nodes[others, LOW] if other_level <= level else others
        slot = hash_of(sets, others, 0) & np.uintp(len(memo) - 1)
        if stage == _ENTERING:
            if sets == NO_SET or others == EMPTY_SET or sets == others:
                _pop(store, NO_SET)
            elif others == NO_SET or sets == EMPTY_SET:
                _pop(store, sets)
            elif memo[slot, 0] == sets and memo[slot, 1] == others:
                _pop(store, memo[slot, 2])
            else:
                counters[STEPS] += 1
                frame[2] = _HAS_RESULT if other_level < level else _HAS_LOW
                _push(store, sets if other_level < level else nodes[sets, LOW], others_without)
        elif stage == _HAS_LOW:
            frame[2] = _IS_HALFWAY
            frame[3] = result
            _push(store, nodes[sets, HIGH], nodes[others, HIGH] if other_level == level else NO_SET)
        elif stage == _IS_HALFWAY:
            frame[2] = _HAS_HIGH
            _push(store, result, others_without)
        else:
            result = _node(store, level, frame[3], result) if stage == _HAS_HIGH else result
            memo[slot, 0] = sets
            memo[slot, 1] = others
            memo[slot, 2] = result
            _pop(store, result)
    return True


@lean_kernel
def _push(store: Store, sets: int, others: int) -> None:
    depth = store.counters[DEPTH]
    store.stack[depth, 0] = sets
    store.stack[depth, 1] = others
    store.stack[depth, 2] = _ENTERING
    store.counters[DEPTH] += 1


@lean_kernel
def _pop(store: Store, result: int) -> None:
    store.counters[RESULT] = result
    store.counters[DEPTH] -= 1


@lean_kernel
def _node(store: Store, level: int, low: int, high: int) -> int:
    if high == NO_SET:
        return low
    node = find_node(store.nodes, store.heads, store.counters[NODES], level, low, high)
    store.counters[NODES] += node == store.counters[NODES]
    return node
