"""The minimal sets that make a diagram true, as a zero-suppressed diagram (Rauzy, 1993).

A node stands for a family of sets: those of its low child, and those of its high child with the
node's level added. It uses the `Store` of `kernels`, with plain node numbers in place of edges.
"""

import numpy as np

from ccinfer.backends.sdd.diagrams.kernels import (
    ANSWER,
    COLUMNS,
    DEPTH,
    FALSE_EDGE,
    FIRST,
    HIGH,
    LAST_LEVEL,
    LEVEL,
    LOW,
    LOW_RESULT,
    NODES,
    RESULT,
    SECOND,
    STAGE,
    STEPS,
    TRUE_EDGE,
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

__all__ = ["EMPTY_SET", "HIGH", "LEVEL", "LOW", "NO_SET", "minimal_sets"]

# The two terminal nodes: the family with no set, and the one with only the empty set.
NO_SET = 0
EMPTY_SET = 1

# In place of the family of an edge: not worked out yet, and not below the root.
_UNKNOWN = -1
_UNWANTED = -2
_BYTES_PER_NODE = 64
_FIRST_NODES = 256
_BYTES_ALWAYS_ALLOWED = 2**20
_STEPS_BETWEEN_PAUSES = 500_000
# The stages of `_without`. The high child takes two passes, one for each child of the other family.
_ENTERING, _HAS_LOW, _IS_HALFWAY, _HAS_HIGH, _HAS_RESULT = range(5)


def minimal_sets(
    diagram: Integers, root: int, defaults: Booleans, memory: float
) -> Steps[tuple[Integers, int]]:
    """Return the nodes and the root. A level is in a set if it departs from its default."""
    results = np.full(2 * len(diagram), _UNWANTED, np.int64)  # the family of each edge
    _mark(diagram, root, results)
    terminals = np.zeros((2, COLUMNS), np.int32)
    terminals[:, LEVEL] = LAST_LEVEL
    store = Store.of(terminals, most_frames=2 * len(defaults) + 4)
    edge = 0
    while edge < len(results):
        if store.counters[NODES] + 2 > len(store.nodes):
            store = _enlarged(store, max(2 * len(store.nodes), _FIRST_NODES), memory)
        before = store.counters[STEPS]
        edge = _minimize(store, diagram, defaults, results, edge, before + _STEPS_BETWEEN_PAUSES)
        yield costs.SECONDS_PER_DIAGRAM_STEP * float(store.counters[STEPS] - before)
    return store.nodes[: store.counters[NODES]], int(results[root])


def _enlarged(store: Store, room: int, memory: float) -> Store:
    if _BYTES_PER_NODE * room > max(memory, _BYTES_ALWAYS_ALLOWED) or room >= 2**31:
        raise TooLargeError("The cut sets do not fit in memory_limit.")
    nodes = np.zeros((room, COLUMNS), np.int32)
    heads = np.zeros(room, np.int32)
    nodes[: len(store.nodes)] = store.nodes
    rehash(nodes, store.counters[NODES], heads)
    return store._replace(nodes=nodes, heads=heads, memo=np.zeros((2 * room, COLUMNS), np.int32))


@kernel
def _mark(diagram: Integers, root: int, results: Integers) -> None:
    """Mark the edges below the root as unknown, and fill in the two constants."""
    results[root] = _UNKNOWN
    for edge in range(len(results) - 1, FALSE_EDGE, -1):
        if results[edge] == _UNKNOWN:
            results[diagram[edge >> 1, LOW] ^ (edge & 1)] = _UNKNOWN
            results[diagram[edge >> 1, HIGH] ^ (edge & 1)] = _UNKNOWN
    results[TRUE_EDGE] = EMPTY_SET
    results[FALSE_EDGE] = NO_SET


@kernel
def _minimize(
    store: Store, diagram: Integers, defaults: Booleans, results: Integers, first: int, until: int
) -> int:
    """Fill in `results` from the children up, and return the edge to go on from."""
    for edge in range(first, len(results)):
        if results[edge] == _UNKNOWN:
            level = diagram[edge >> 1, LEVEL]
            usual = results[diagram[edge >> 1, HIGH if defaults[level] else LOW] ^ (edge & 1)]
            departed = results[diagram[edge >> 1, LOW if defaults[level] else HIGH] ^ (edge & 1)]
            if not store.counters[DEPTH]:  # or else a paused call is on the stack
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
        sets = frame[FIRST]
        others = frame[SECOND]
        stage = frame[STAGE]
        level = nodes[sets, LEVEL]
        other_level = nodes[others, LEVEL]
        # Those of the others that lack the topmost level of the two families.
        others_low = nodes[others, LOW] if other_level <= level else others
        slot = hash_of(sets, others, 0) & np.uintp(len(memo) - 1)
        if stage == _ENTERING:
            if sets == NO_SET or others == EMPTY_SET or sets == others:
                _pop(store, NO_SET)
            elif others == NO_SET or sets == EMPTY_SET:
                _pop(store, sets)
            elif memo[slot, FIRST] == sets and memo[slot, SECOND] == others:
                _pop(store, memo[slot, ANSWER])
            else:
                counters[STEPS] += 1
                if other_level < level:  # no set has that level, so none contains one that does
                    frame[STAGE] = _HAS_RESULT
                    _push(store, sets, others_low)
                else:
                    frame[STAGE] = _HAS_LOW
                    _push(store, nodes[sets, LOW], others_low)
        elif stage == _HAS_LOW:
            frame[STAGE] = _IS_HALFWAY
            frame[LOW_RESULT] = result
            others_high = nodes[others, HIGH] if other_level == level else NO_SET
            _push(store, nodes[sets, HIGH], others_high)
        elif stage == _IS_HALFWAY:
            frame[STAGE] = _HAS_HIGH
            _push(store, result, others_low)
        else:
            if stage == _HAS_HIGH:
                result = _node(store, level, frame[LOW_RESULT], result)
            memo[slot, FIRST] = sets
            memo[slot, SECOND] = others
            memo[slot, ANSWER] = result
            _pop(store, result)
    return True


@lean_kernel
def _push(store: Store, sets: int, others: int) -> None:
    depth = store.counters[DEPTH]
    store.stack[depth, FIRST] = sets
    store.stack[depth, SECOND] = others
    store.stack[depth, STAGE] = _ENTERING
    store.counters[DEPTH] += 1


@lean_kernel
def _pop(store: Store, result: int) -> None:
    store.counters[RESULT] = result
    store.counters[DEPTH] -= 1


@lean_kernel
def _node(store: Store, level: int, low: int, high: int) -> int:
    """Return the node with these children, unless zero suppression drops it."""
    if high == NO_SET:
        return low
    node = find_node(store.nodes, store.heads, store.counters[NODES], level, low, high)
    store.counters[NODES] += node == store.counters[NODES]  # if it is new
    return node
