"""Exhaustive DPLL search: decide a variable, propagate, and compile each component only once.

The search has an explicit stack, so that it can stop and go on. The frame at each depth compiles
one component into one node, first with its chosen variable false, and then with it true.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.backends.topdown.clauses import (
    ASSIGNED,
    FALSE,
    NO_CLAUSE,
    UNSET,
    WORK,
    Clauses,
    assign,
    settle,
    undo,
)
from ccinfer.backends.topdown.components import CHECK, CHOICE, HASH, START, STOP, Components, split
from ccinfer.jit import inlined_kernel, kernel, signed
from ccinfer.support.arrays import Integers

# The counters: the top frame, the edges in `pending`, the finished nodes, and one of the statuses.
DEPTH, PENDING, NODES, STATUS = range(4)
RUNNING, DONE, FULL = range(3)

# The columns of a frame.
COMPONENT = 0  # the one that it compiles
BRANCH = 1  # 0, 1, or NOT_STARTED
IS_ALIVE = 2  # whether that branch may still have a model
BOTTOM = 3  # the first of the components that the branch leaves
NEXT = 4  # the first of those that has no edge yet
TOP = 5  # where they end
FIRST = 6  # where the edges of branch 0 start in `pending`
SECOND = 7  # the same for branch 1, and so at FIRST + 1
TRAIL_MARK = 8  # the length of the trail before the branch
NODE_MARK = 9  # the number of nodes before the branch
_COLUMNS = 10

NOT_STARTED = -1

_WORK_PER_MOVE = 20  # steps, for each pass of the main loop


class SearchState(NamedTuple):
    """The stack of decisions, the cache of components, and the circuit so far."""

    counters: Integers
    units: Integers
    """The literals of the unit clauses, which are assigned at the root."""
    frames: Integers
    pending: Integers
    """The edges of branches that are not finished."""
    slots: Integers
    """The cache: a hash table of nodes, in which zero is empty."""
    hashes: Integers
    """For each node, the two halves of its component's hash."""
    ends: Integers
    edges: Integers
    """These two are the circuit so far, as in `Decisions`."""


def start(
    units: Integers, count: int, most_nodes: int, most_edges: int, most_pending: int
) -> SearchState:
    """Return a search over `count` variables that is yet to begin.

    Untouched pages take no memory, so the arrays can be as large as they may ever need to be.
    """
    search = SearchState(
        counters=np.zeros(4, np.int64),
        units=units,
        frames=np.zeros((count + 2, _COLUMNS), np.int64),
        pending=np.zeros(most_pending, np.int32),
        slots=np.zeros(1 << (2 * most_nodes).bit_length(), np.int32),
        hashes=np.zeros((most_nodes + 1, 2), np.int64),
        ends=np.zeros((most_nodes + 1, 2), np.int64),
        edges=np.zeros(most_edges, np.int32),
    )
    search.frames[0, BRANCH] = NOT_STARTED
    search.frames[0, BOTTOM] = 1  # above the component of all variables
    return search


@kernel
def advance(clauses: Clauses, components: Components, search: SearchState, most_work: int) -> None:
    """Search until it is done, or out of room, or its count of work reaches `most_work`."""
    counters = search.counters
    frames = search.frames
    while clauses.counters[WORK] < most_work and counters[STATUS] == RUNNING:
        depth = counters[DEPTH]
        clauses.counters[WORK] += _WORK_PER_MOVE
        if frames[depth, IS_ALIVE] and frames[depth, NEXT] < frames[depth, TOP]:
            _take_next_component(clauses, components, search, depth)
            continue
        if frames[depth, BRANCH] != NOT_STARTED:
            _close_branch(clauses, search, depth)
        if _is_full(components, search, depth, len(clauses.trail)):
            counters[STATUS] = FULL
        elif frames[depth, BRANCH] < 1:
            _open_branch(clauses, components, search, depth)
        else:
            _close_node(clauses, components, search, depth)


@inlined_kernel
def _is_full(components: Components, search: SearchState, depth: int, count: int) -> bool:
    """Tell whether one more branch or node could overrun an array."""
    pooled = components.rows[search.frames[depth, BOTTOM] - 1, STOP]
    nodes = search.counters[NODES]
    return bool(
        max(pooled, search.counters[PENDING]) + count >= len(search.pending)
        or search.ends[nodes, 1] + 2 * count > len(search.edges)
        or nodes + 1 >= len(search.ends)
    )


@inlined_kernel
def _take_next_component(
    clauses: Clauses, components: Components, search: SearchState, depth: int
) -> None:
    """Add an edge for a component that is trivial or cached, or else open a frame for it."""
    frames = search.frames
    rows = components.rows
    component = frames[depth, NEXT]
    if rows[component, STOP] == rows[component, START] + 1:  # a free variable
        edge = len(clauses.truth) + rows[component, CHOICE]
    else:
        edge = -search.slots[_slot(search, rows[component, HASH], rows[component, CHECK])]
    if edge:
        _push(search, edge)
        frames[depth, NEXT] += 1
    else:
        below = depth + 1
        search.counters[DEPTH] = below
        frames[below, COMPONENT] = component
        frames[below, BOTTOM] = frames[depth, TOP]
        frames[below, BRANCH] = NOT_STARTED
        frames[below, IS_ALIVE] = False
        _set_depths(clauses, components, component, below)


@inlined_kernel
def _open_branch(clauses: Clauses, components: Components, search: SearchState, depth: int) -> None:
    """Decide the frame's variable, propagate, and split what is left of its component."""
    frames = search.frames
    mark = clauses.counters[ASSIGNED]
    component = frames[depth, COMPONENT]
    branch = frames[depth, BRANCH] + 1
    is_alive = True
    frames[depth, BRANCH] = branch
    frames[depth, FIRST + branch] = search.counters[PENDING]
    frames[depth, TRAIL_MARK] = mark
    frames[depth, NODE_MARK] = search.counters[NODES]
    assign(clauses, 2 * components.rows[component, CHOICE] + branch, depth, NO_CLAUSE)
    if depth == 0:
        for index in range(len(search.units)):
            unit = search.units[index]
            is_alive &= clauses.truth[unit] != FALSE
            if clauses.truth[unit] == UNSET:
                assign(clauses, unit, depth, NO_CLAUSE)
    frames[depth, IS_ALIVE] = is_alive and settle(clauses, mark, depth)
    if frames[depth, IS_ALIVE]:
        for index in range(mark, clauses.counters[ASSIGNED]):
            _push(search, signed(clauses.trail[index]))
        frames[depth, NEXT] = frames[depth, BOTTOM]
        frames[depth, TOP] = split(clauses, components, component, frames[depth, BOTTOM])


@inlined_kernel
def _close_branch(clauses: Clauses, search: SearchState, depth: int) -> None:
    """Undo a branch's assignments. If it has no model, also drop the nodes that it has cached.

    Those may be wrong: beside a component with no model, a learned clause can rule out true models
    of another component (Sang and others, 2004).
    """
    frames = search.frames
    counters = search.counters
    hashes = search.hashes
    undo(clauses, frames[depth, TRAIL_MARK])
    if not frames[depth, IS_ALIVE]:
        for node in range(counters[NODES], frames[depth, NODE_MARK], -1):
            search.slots[_slot(search, hashes[node, 0], hashes[node, 1])] = 0
        counters[NODES] = frames[depth, NODE_MARK]
        counters[PENDING] = frames[depth, FIRST + frames[depth, BRANCH]]


@inlined_kernel
def _close_node(clauses: Clauses, components: Components, search: SearchState, depth: int) -> None:
    """Pop a frame, and cache its node. If it has no model, neither has the branch above it."""
    frames = search.frames
    counters = search.counters
    component = frames[depth, COMPONENT]
    first = frames[depth, FIRST]
    node = counters[NODES] + 1
    if counters[PENDING] > first or depth == 0:
        shift = search.ends[node - 1, 1] - first  # from `pending` to `edges`
        for index in range(first, counters[PENDING]):
            search.edges[shift + index] = search.pending[index]
        key = components.rows[component, HASH]
        check = components.rows[component, CHECK]
        search.slots[_slot(search, key, check)] = node
        search.hashes[node, 0] = key
        search.hashes[node, 1] = check
        search.ends[node, 0] = shift + frames[depth, SECOND]
        search.ends[node, 1] = shift + counters[PENDING]
        counters[NODES] = node
        counters[PENDING] = first
    else:
        frames[depth - 1, IS_ALIVE] = False
    _set_depths(clauses, components, component, depth - 1)
    counters[DEPTH] = depth - 1
    counters[STATUS] = RUNNING if depth else DONE


@inlined_kernel
def _slot(search: SearchState, key: int, check: int) -> int:
    """Return the slot of the node with this hash, or else the empty one where it would go."""
    mask = len(search.slots) - 1
    slot = key & mask
    while search.slots[slot] != 0:
        node = search.slots[slot]
        if search.hashes[node, 0] == key and search.hashes[node, 1] == check:
            break
        slot = (slot + 1) & mask
    return slot


@inlined_kernel
def _push(search: SearchState, edge: int) -> None:
    search.pending[search.counters[PENDING]] = edge
    search.counters[PENDING] += 1


@inlined_kernel
def _set_depths(clauses: Clauses, components: Components, component: int, depth: int) -> None:
    for index in range(components.rows[component, START], components.rows[component, STOP]):
        clauses.depths[components.pool[index]] = depth
