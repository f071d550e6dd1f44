"""Copy an SDD into arrays, keeping only the arithmetic that can change its value."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pysdd.sdd import SddNode

from ccinfer.arrays import Integers
from ccinfer.jit import kernel

ONE = 0
_ZERO = -1
_NEWLINE, _SPACE, _MINUS, _DIGIT_ZERO = b"\n -0"
_LITERAL, _TRUE, _DECISION = b"LTD"


class FlatCircuit(NamedTuple):
    """Sums of products over slots. Slot 0 holds one, then come the parameters, then the sums."""

    starts: Integers
    """Sum k adds up `pairs[starts[k] : starts[k + 1]]`, which use only earlier slots."""
    pairs: Integers
    root: int
    """The slot of the whole circuit, or -1 if it is false."""


def flatten(node: SddNode, parameter_count: int) -> FlatCircuit:
    """Go through a file, which is many times faster than visiting the nodes from Python."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sdd")
        path.touch()  # PySDD crashes on a file that it cannot open
        node.save(bytes(path))
        text = path.read_bytes()
    header = text.index(b"\nsdd ") + len(b"\nsdd ")
    body = text.index(b"\n", header) + 1
    node_count = int(text[header:body])
    if text.count(b"\n", body) != node_count:
        raise OSError(f"The circuit was cut short in {tempfile.gettempdir()}. Is the disk full?")
    characters = np.frombuffer(text, dtype=np.uint8, offset=body)
    starts, pairs, root = _parse(characters, node_count, node.size(), parameter_count)
    return FlatCircuit(*_keep_reachable(starts, pairs, root, parameter_count + 1))


@kernel
def _read_integer(text: Integers, at: int) -> tuple[int, int]:
    """Read the number after the space at `at`, and return it with the position where it ends."""
    sign = -1 if text[at + 1] == _MINUS else 1
    value, at = 0, at + (2 if sign < 0 else 1)
    while text[at] > _SPACE:
        value, at = 10 * value + text[at] - _DIGIT_ZERO, at + 1
    return sign * value, at


@kernel
def _parse(
    text: Integers, node_count: int, edge_count: int, parameter_count: int
) -> tuple[Integers, Integers, int]:
    """Read one node a line, children first. Bits and negated parameters all weigh one."""
    slots = np.empty(node_count, np.int32)
    starts, pairs = np.zeros(node_count + 1, np.int32), np.empty((edge_count, 2), np.int32)
    sum_count, at, node = 0, 0, 0
    for _ in range(node_count):
        kind = text[at]
        node, at = _read_integer(text, at + 1)
        slots[node] = ONE if kind == _TRUE else _ZERO
        if kind == _LITERAL or kind == _DECISION:
            _, at = _read_integer(text, at)  # the vtree node
            number, at = _read_integer(text, at)
            if kind == _LITERAL:
                slots[node] = number if 0 < number <= parameter_count else ONE
            else:
                first = end = starts[sum_count]
                for _ in range(number):
                    prime, at = _read_integer(text, at)
                    sub, at = _read_integer(text, at)
                    if slots[sub] != _ZERO:
                        pairs[end, 0], pairs[end, 1] = slots[prime], slots[sub]
                        end += 1
                if end == first + 1 and min(pairs[first, 0], pairs[first, 1]) == ONE:
                    slots[node] = max(pairs[first, 0], pairs[first, 1])
                else:
                    sum_count += 1
                    slots[node], starts[sum_count] = parameter_count + sum_count, end
        while text[at] != _NEWLINE:
            at += 1
        at += 1
    return starts[: sum_count + 1], pairs, slots[node]


@kernel
def _keep_reachable(
    starts: Integers, pairs: Integers, root: int, first_sum: int
) -> tuple[Integers, Integers, int]:
    """Drop the sums that served only as primes of false subs."""
    sum_count = len(starts) - 1
    reached = np.zeros(first_sum + sum_count, np.bool_)
    reached[max(root, 0)] = True
    for index in range(sum_count - 1, -1, -1):
        if reached[first_sum + index]:
            for pair in range(starts[index], starts[index + 1]):
                reached[pairs[pair, 0]] = reached[pairs[pair, 1]] = True
    slots = np.arange(first_sum + sum_count)
    kept_starts, kept, end = np.zeros_like(starts), 0, 0
    for index in range(sum_count):
        if reached[first_sum + index]:
            for pair in range(starts[index], starts[index + 1]):
                pairs[end, 0], pairs[end, 1] = slots[pairs[pair, 0]], slots[pairs[pair, 1]]
                end += 1
            slots[first_sum + index] = first_sum + kept
            kept += 1
            kept_starts[kept] = end
    return kept_starts[: kept + 1].copy(), pairs[:end].copy(), slots[root] if root >= 0 else root
