"""Decide a variable, propagate, and compile each piece that is left only once.

The search has a stack of its own, so that it can stop and go on.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.backends.topdown.clauses import (
    ASSIGNED,
    NO_CLAUSE,
    UNSET,
    WORK,
    Clauses,
    assign,
    settle,
    undo,
)
from ccinfer.backends.topdown.pieces import CHECK, CHOICE, HASH, START, STOP, Components, split
from ccinfer.jit import inlined_kernel, kernel, signed
from ccinfer.support.arrays import Integers

DEPTH, PENDING, NODES, STATUS = range(4)  # the counters
RUNNING, DONE, FULL = range(3)
# The columns of a frame. Its pieces run from BOTTOM to TOP, and its two branches' edges from FIRST
# and from SECOND. The marks say what to go back to.
PIECE, BRANCH, IS_ALIVE, BOTTOM, NEXT, TOP, FIRST, SECOND, TRAIL_MARK, NODE_MARK = range(10)


class SearchState(NamedTuple):
    counters: Integers
    units: Integers
    frames: Integers
    pending: Integers
    """The edges of branches that are not finished."""
    slots: Integers
    """A hash table of nodes, in which zero is empty."""
    hashes: Integers
    ends: Integers
    edges: Integers
    """These two are the circuit so far."""


def start(units: Integers, count: int, nodes: int, edges: int, stacked: int) -> SearchState:
    """Untouched pages take no memory, so the arrays can be as large as they may ever need to be."""
    search = SearchState(
        np.zeros(4, np.int64),
        units,
        np.zeros((count + 2, 10), np.int64),
        np.zeros(stacked, np.int32),
        np.zeros(1 << (2 * nodes).bit_length(), np.int32),
        np.zeros((nodes + 1, 2), np.int64),
        np.zeros((nodes + 1, 2), np.int64),
        np.zeros(edges, np.int32),
    )
    search.frames[0, [BRANCH, BOTTOM]] = -1, 1
    return search


@kernel
def advance(clauses: Clauses, pieces: Components, search: SearchState, most_work: int) -> None:
    counters = search.counters
    frames = search.frames
    while clauses.counters[WORK] < most_work and counters[STATUS] == RUNNING:
        depth = counters[DEPTH]
        clauses.counters[WORK] += 20
        if frames[depth, IS_ALIVE] and frames[depth, NEXT] < frames[depth, TOP]:
            _take_next_piece(clauses, pieces, search, depth)
            continue
        if frames[depth, BRANCH] >= 0:
            _close_branch(clauses, search, depth)
        if _is_full(pieces, search, depth, len(clauses.trail)):
            counters[STATUS] = FULL
        elif frames[depth, BRANCH] < 1:
            _open_branch(clauses, pieces, search, depth)
        else:
            _close_node(clauses, pieces, search, depth)


@inlined_kernel
def _is_full(pieces: Components, search: SearchState, depth: int, count: int) -> bool:
    pooled = pieces.rows[search.frames[depth, BOTTOM] - 1, STOP]
    nodes = search.counters[NODES]
    return bool(
        max(pooled, search.counters[PENDING]) + count >= len(search.pending)
        or search.ends[nodes, 1] + 2 * count > len(search.edges)
        or nodes + 1 >= len(search.ends)
    )


@inlined_kernel
def _take_next_piece(clauses: Clauses, pieces: Components, search: SearchState, depth: int) -> None:
    frames = search.frames
    rows = pieces.rows
    piece = search.frames[depth, NEXT]
    if rows[piece, STOP] == rows[piece, START] + 1:
        edge = len(clauses.truth) + rows[piece, CHOICE]
    else:
        edge = -search.slots[_slot(search, rows[piece, HASH], rows[piece, CHECK])]
    if edge:
        _push(search, edge)
        frames[depth, NEXT] += 1
    else:
        search.counters[DEPTH] = below = depth + 1
        frames[below, PIECE], frames[below, BOTTOM] = piece, frames[depth, TOP]
        frames[below, BRANCH] = -1
        frames[below, IS_ALIVE] = False
        _set_depths(clauses, pieces, piece, below)


@inlined_kernel
def _open_branch(clauses: Clauses, pieces: Components, search: SearchState, depth: int) -> None:
    frames = search.frames
    mark = clauses.counters[ASSIGNED]
    piece = frames[depth, PIECE]
    branch = frames[depth, BRANCH] + 1
    is_alive = True
    frames[depth, BRANCH] = branch
    frames[depth, FIRST + branch] = search.counters[PENDING]
    frames[depth, TRAIL_MARK] = mark
    frames[depth, NODE_MARK] = search.counters[NODES]
    assign(clauses, 2 * pieces.rows[piece, CHOICE] + branch, depth, NO_CLAUSE)
    for index in range(0 if depth else len(search.units)):
        is_alive &= clauses.truth[search.units[index]] != 0
        if clauses.truth[search.units[index]] == UNSET:
            assign(clauses, search.units[index], depth, NO_CLAUSE)
    frames[depth, IS_ALIVE] = is_alive and settle(clauses, mark, depth)
    if frames[depth, IS_ALIVE]:
        for index in range(mark, clauses.counters[ASSIGNED]):
            _push(search, signed(clauses.trail[index]))
        frames[depth, NEXT] = frames[depth, BOTTOM]
        frames[depth, TOP] = split(clauses, pieces, piece, frames[depth, BOTTOM])


@inlined_kernel
def _close_branch(clauses: Clauses, search: SearchState, depth: int) -> None:
    """A dead branch takes its nodes along: beside a piece with no model, a learned clause can
    rule out true models of another piece (Sang and others, 2004).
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
def _close_node(clauses: Clauses, pieces: Components, search: SearchState, depth: int) -> None:
    frames = search.frames
    counters = search.counters
    piece = search.frames[depth, PIECE]
    first = frames[depth, FIRST]
    node = counters[NODES] + 1
    if counters[PENDING] > first or depth == 0:
        shift = search.ends[node - 1, 1] - first
        for index in range(first, counters[PENDING]):
            search.edges[shift + index] = search.pending[index]
        key = pieces.rows[piece, HASH]
        check = pieces.rows[piece, CHECK]
        search.slots[_slot(search, key, check)] = node
        search.hashes[node, 0] = key
        search.hashes[node, 1] = check
        search.ends[node, 0] = shift + frames[depth, SECOND]
        search.ends[node, 1] = shift + counters[PENDING]
        counters[NODES] = node
        counters[PENDING] = first
    else:
        frames[depth - 1, IS_ALIVE] = False
    _set_depths(clauses, pieces, piece, depth - 1)
    counters[DEPTH] = depth - 1
    counters[STATUS] = RUNNING if depth else DONE


@inlined_kernel
def _slot(search: SearchState, key: int, check: int) -> int:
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
def _set_depths(clauses: Clauses, pieces: Components, piece: int, depth: int) -> None:
    for index in range(pieces.rows[piece, START], pieces.rows[piece, STOP]):
        clauses.depths[pieces.pool[index]] = depth
