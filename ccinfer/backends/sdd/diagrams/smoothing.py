"""Write a binary decision diagram as a smooth arithmetic circuit.

An edge that skips levels leaves their basic events free, so it is multiplied by the sum of both
sides of each. A disjoint sparse table gives that product for any range of levels in one step.
"""

import numpy as np

from ccinfer.backends.sdd.diagrams.kernels import FALSE_EDGE, LEVEL, LOW, TRUE_EDGE
from ccinfer.compiled.flat.circuit import ONE, ZERO, Tape, Writer, add_term, close_sum, product
from ccinfer.jit import inlined_kernel, kernel
from ccinfer.support.arrays import Booleans, Integers

_GOLDEN = 0x9E3779B1  # Knuth's multiplicative hashing


def write_diagram(writer: Writer, nodes: Integers, roots: Integers, events: Integers) -> Integers:
    """Return a node of the circuit for each root edge.

    `events` has a row for each level: the circuit's nodes for its false side and its true side.
    """
    is_reached = np.zeros(2 * len(nodes), dtype=bool)
    is_reached[roots] = True
    edge_count = _mark(nodes, is_reached)
    levels = len(events)
    most_branches = min(2 * edge_count, levels * (levels + 1))
    # For the sparse table, for the weights of the branches, and for the levels above the roots.
    others = levels * (2 + levels.bit_length()) + 2 * most_branches + 2 * len(roots)
    tape = writer.with_room(edge_count + others, 2 * edge_count + others)
    slot_count = 2 << most_branches.bit_length()
    return _write(tape, nodes, is_reached, roots, events, slot_count)


@kernel
def _mark(nodes: Integers, is_reached: Booleans) -> int:
    """Mark all edges below the marked ones, and count them."""
    count = 0
    for edge in range(len(is_reached) - 1, FALSE_EDGE, -1):
        if is_reached[edge]:
            count += 1
            for side in range(2):
                is_reached[nodes[edge >> 1, LOW + side] ^ (edge & 1)] = True
    return count


@kernel
def _write(
    tape: Tape,
    nodes: Integers,
    is_reached: Booleans,
    roots: Integers,
    events: Integers,
    slot_count: int,
) -> Integers:
    """Write a sum of two branches for each marked edge, and return the node of each root."""
    levels = len(events)
    table = _sparse_table(tape, events)
    written = np.empty(len(is_reached), np.int32)
    written[TRUE_EDGE] = ONE
    written[FALSE_EDGE] = ZERO
    # The weight of a branch is one side of a basic event, times the levels skipped below it. Each
    # is written once, and then looked up in this hash table.
    keys = np.zeros(slot_count, np.int64)
    known_weights = np.empty(slot_count, np.int32)
    weights = np.empty(2, np.int64)
    for edge in range(FALSE_EDGE + 1, len(is_reached)):
        if not is_reached[edge]:
            continue
        node = edge >> 1
        level = nodes[node, LEVEL]
        for side in range(2):
            child = nodes[node, LOW + side] >> 1
            child_level = min(nodes[child, LEVEL], levels)
            key = 1 + (2 * np.int64(level) + side) * (levels + 1) + child_level
            slot = ((key * _GOLDEN) >> 7) & (slot_count - 1)
            while keys[slot] and keys[slot] != key:
                slot = (slot + 1) & (slot_count - 1)
            if not keys[slot]:
                skipped = _skipped(tape, table, level + 1, child_level)
                keys[slot] = key
                known_weights[slot] = product(tape, events[level, side], skipped)
            weights[side] = known_weights[slot]
        for side in range(2):
            add_term(tape, weights[side], written[nodes[node, LOW + side] ^ (edge & 1)])
        written[edge] = close_sum(tape)
    root_nodes = np.empty(len(roots), np.int64)
    for index, root in enumerate(roots):
        above = _skipped(tape, table, 0, min(nodes[root >> 1, LEVEL], levels))
        root_nodes[index] = product(tape, above, written[root])
    return root_nodes


@kernel
def _sparse_table(tape: Tape, events: Integers) -> Integers:
    """Return products of free levels, such that any range is the product of two of them.

    Row 0 has each level alone. Row p cuts the levels into blocks of 2^p, and has for each level
    the product from it to the middle of its block.
    """
    levels = len(events)
    rows = 1
    while 1 << (rows - 1) < levels:
        rows += 1
    table = np.empty((rows, levels), np.int64)
    for level in range(levels):
        add_term(tape, events[level, 0], ONE)
        add_term(tape, events[level, 1], ONE)
        table[0, level] = close_sum(tape)
    for row in range(1, rows):
        half = 1 << (row - 1)
        for middle in range(half, levels, 2 * half):
            running = ONE
            for level in range(middle - 1, middle - half - 1, -1):
                running = product(tape, running, table[0, level])
                table[row, level] = running
            running = ONE
            for level in range(middle, min(middle + half, levels)):
                running = product(tape, running, table[0, level])
                table[row, level] = running
    return table


@inlined_kernel
def _skipped(tape: Tape, table: Integers, first: int, end: int) -> int:
    """Return the product of the free levels in `range(first, end)`."""
    if first >= end:
        return ONE
    # The highest bit in which the two ends differ picks the row that has a middle between them.
    row = 0
    differing = first ^ (end - 1)
    while differing >> row:
        row += 1
    return product(tape, table[row, first], table[row, end - 1] if row else ONE)
