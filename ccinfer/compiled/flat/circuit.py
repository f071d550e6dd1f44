"""An arithmetic circuit as arrays, and a tape on which a compiler writes one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ccinfer.errors import TooLargeError
from ccinfer.jit import inlined_kernel
from ccinfer.support.arrays import Integers

ONE = 0
"""The first leaf, whose weight is always one."""
ZERO = -1
"""Stands for a node whose value is always zero, and which is never written."""


class FlatCircuit(NamedTuple):
    """The leaves are the first nodes. Each later one is a sum of products of two earlier ones.

    It is smooth and decomposable: picking one term of each sum, from the root down, gives a world.
    """

    starts: Integers
    """Sum k adds up the products in `pairs[starts[k] : starts[k + 1]]`."""
    pairs: Integers
    leaf_count: int
    root: int

    @property
    def node_count(self) -> int:
        return self.leaf_count + len(self.starts) - 1


class Tape(NamedTuple):
    """A circuit so far, with room to spare. `starts[sums + 1]` is the end of the open sum."""

    starts: Integers
    pairs: Integers
    leaf_count: int
    sums: Integers
    """How many sums are closed. It is in an array so that a kernel can change it."""


@inlined_kernel
def add_term(tape: Tape, left: int, right: int) -> None:
    """Add a product to the open sum. The tape must have room for it."""
    if left != ZERO and right != ZERO:
        end = tape.starts[tape.sums[0] + 1]
        tape.pairs[end, 0] = left
        tape.pairs[end, 1] = right
        tape.starts[tape.sums[0] + 1] = end + 1


@inlined_kernel
def close_sum(tape: Tape) -> int:
    """Return the node for the terms added since the last sum. A trivial one is not written."""
    index = tape.sums[0]
    start = tape.starts[index]
    end = tape.starts[index + 1]
    if end == start:
        return ZERO
    if end == start + 1 and min(tape.pairs[start, 0], tape.pairs[start, 1]) == ONE:
        tape.starts[index + 1] = start
        return int(max(tape.pairs[start, 0], tape.pairs[start, 1]))
    tape.sums[0] = index + 1
    tape.starts[index + 2] = end
    return int(tape.leaf_count + index)


@inlined_kernel
def product(tape: Tape, left: int, right: int) -> int:
    add_term(tape, left, right)
    return close_sum(tape)


class Writer:
    """Holds a tape, and makes room on it."""

    def __init__(self, leaf_count: int) -> None:
        starts = np.zeros(2, np.int32)
        pairs = np.empty((0, 2), np.int32)
        self._tape = Tape(starts, pairs, leaf_count, np.zeros(1, np.int64))

    def with_room(self, sums: int, pairs: int) -> Tape:
        """Return the tape, grown if need be to take this many more sums and products."""
        tape = self._tape
        used = int(tape.sums[0]) + 2
        starts = _grown(tape.starts, used, used + sums)
        end = int(tape.starts[used - 1])
        self._tape = tape._replace(starts=starts, pairs=_grown(tape.pairs, end, end + pairs))
        return self._tape

    def sum_of(self, terms: Iterable[tuple[int, int]]) -> int:
        terms = list(terms)
        tape = self.with_room(1, len(terms))
        for left, right in terms:
            add_term(tape, left, right)
        return close_sum(tape)

    def product_of(self, nodes: Iterable[int]) -> int:
        result = ONE
        for node in nodes:
            result = node if result == ONE else self.sum_of([(result, node)])
        return result

    def circuit(self, root: int) -> FlatCircuit:
        tape = self._tape
        starts = tape.starts[: tape.sums[0] + 1]
        return FlatCircuit(starts, tape.pairs[: starts[-1]], tape.leaf_count, root)


def _grown(array: Integers, used: int, needed: int) -> Integers:
    if needed <= len(array):
        return array
    if needed >= 2**31:
        raise TooLargeError("The circuit has more nodes than its indices can count.")
    larger = np.empty((max(needed, 3 * len(array) // 2), *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger
