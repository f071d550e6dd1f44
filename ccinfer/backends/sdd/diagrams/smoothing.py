"""Write a diagram on a tape. An edge that skips levels is multiplied by their basic events, either way."""

import numpy as np

from ccinfer.compiled.flat.circuit import ONE, ZERO, Tape, Writer, add_term, close_sum, product
from ccinfer.jit import inlined_kernel, kernel
from ccinfer.support.arrays import Booleans, Integers

_FALSE = 1


def write_diagram(
    writer: Writer, nodes: Integers, roots: Integers, basic_events: Integers
) -> Integers:
    """Return a node for each root edge. `basic_events` has one for each level's false and true side."""
    is_reached = np.zeros(2 * len(nodes), dtype=bool)
    is_reached[roots] = True
    edges = _mark(nodes, is_reached)
    levels = len(basic_events)
    gaps = min(2 * edges, levels * (levels + 1))
    others = levels * (2 + levels.bit_length()) + 2 * gaps + 2 * len(roots)
    tape = writer.with_room(edges + others, 2 * edges + others)
    return _write(tape, nodes, is_reached, roots, basic_events, 2 << gaps.bit_length())


@kernel
def _mark(nodes: Integers, is_reached: Booleans) -> int:
    """Mark all edges below the marked ones, and count them."""
    count = 0
    for edge in range(len(is_reached) - 1, _FALSE, -1):
        if is_reached[edge]:
            count += 1
            for side in range(2):
                is_reached[nodes[edge >> 1, 1 + side] ^ (edge & 1)] = True
    return count


@kernel
def _write(
    tape: Tape,
    nodes: Integers,
    is_reached: Booleans,
    roots: Integers,
    basic_events: Integers,
    room: int,
) -> Integers:
    levels = len(basic_events)
    runs = _runs(tape, basic_events)
    written = np.empty(len(is_reached), np.int32)
    written[0] = ONE
    written[_FALSE] = ZERO
    # A basic event, with the levels that are skipped below it, is written once and then looked up.
    keys = np.zeros(room, np.int64)
    gaps = np.empty(room, np.int32)
    steps = np.empty(2, np.int64)
    for edge in range(_FALSE + 1, len(is_reached)):
        if not is_reached[edge]:
            continue
        level = nodes[edge >> 1, 0]
        for side in range(2):
            end = min(nodes[nodes[edge >> 1, 1 + side] >> 1, 0], levels)
            key = 1 + (2 * np.int64(level) + side) * (levels + 1) + end
            place = (key * 0x9E3779B1 >> 7) & (room - 1)
            while keys[place] and keys[place] != key:
                place = (place + 1) & (room - 1)
            if not keys[place]:
                skipped = _skipped(tape, runs, level + 1, end)
                keys[place], gaps[place] = key, product(tape, basic_events[level, side], skipped)
            steps[side] = gaps[place]
        for side in range(2):
            add_term(tape, steps[side], written[nodes[edge >> 1, 1 + side] ^ (edge & 1)])
        written[edge] = close_sum(tape)
    found = np.empty(len(roots), np.int64)
    for index, root in enumerate(roots):
        above = _skipped(tape, runs, 0, min(nodes[root >> 1, 0], levels))
        found[index] = product(tape, above, written[root])
    return found


@kernel
def _runs(tape: Tape, basic_events: Integers) -> Integers:
    """Return products of levels, such that any range is the product of two (a sparse table).

    In row p, blocks of 2^p levels have a middle, and each level has the run from it to there.
    """
    levels = len(basic_events)
    rows = 1
    while 1 << (rows - 1) < levels:
        rows += 1
    runs = np.empty((rows, levels), np.int64)
    for level in range(levels):
        add_term(tape, basic_events[level, 0], ONE)
        add_term(tape, basic_events[level, 1], ONE)
        runs[0, level] = close_sum(tape)
    for row in range(1, rows):
        half = 1 << (row - 1)
        for middle in range(half, levels, 2 * half):
            run = ONE
            for level in range(middle - 1, middle - half - 1, -1):
                run = runs[row, level] = product(tape, run, runs[0, level])
            run = ONE
            for level in range(middle, min(middle + half, levels)):
                run = runs[row, level] = product(tape, run, runs[0, level])
    return runs


@inlined_kernel
def _skipped(tape: Tape, runs: Integers, first: int, end: int) -> int:
    if first >= end:
        return ONE
    row = 0
    differing = first ^ (end - 1)
    while differing >> row:
        row += 1
    return product(tape, runs[row, first], runs[row, end - 1] if row else ONE)
