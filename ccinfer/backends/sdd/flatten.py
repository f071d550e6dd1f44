"""Copy an SDD into arrays, keeping only the arithmetic that can change its value."""

import tempfile
from pathlib import Path

import numpy as np
from pysdd.sdd import SddNode

from ccinfer.compiled.flat.circuit import ONE, ZERO, FlatCircuit
from ccinfer.jit import kernel
from ccinfer.support.arrays import Integers

_NEWLINE, _SPACE, _MINUS, _DIGIT_ZERO = b"\n -0"
_LITERAL, _TRUE, _DECISION = b"LTD"


def flatten(node: SddNode, parameter_count: int, ranks: Integers) -> tuple[FlatCircuit, Integers]:
    """Return an SDD as a flat circuit, and that circuit's sums in the order of their vtree nodes.

    It goes through PySDD's text format, which is many times faster than visiting the nodes from
    Python. `ranks` has a number for each vtree node from left to right, in which children come
    before their parents.
    """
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
    starts, pairs, vtree_nodes, root = _parse(characters, node_count, node.size(), parameter_count)
    order = np.argsort(ranks[vtree_nodes], kind="stable")
    return FlatCircuit(starts, pairs[: starts[-1]], parameter_count + 1, root), order


@kernel
def _read_integer(text: Integers, at: int) -> tuple[int, int]:
    """Read the number after the space at `at`, and return it with the position where it ends."""
    sign = -1 if text[at + 1] == _MINUS else 1
    value = 0
    at += 2 if sign < 0 else 1
    while text[at] > _SPACE:
        value = 10 * value + text[at] - _DIGIT_ZERO
        at += 1
    return sign * value, at


@kernel
def _parse(
    text: Integers, node_count: int, edge_count: int, parameter_count: int
) -> tuple[Integers, Integers, Integers, int]:
    """Return a flat circuit's starts and pairs, the vtree node of each sum, and the root.

    The text has one node a line, children first: `F id`, `T id`, `L id vtree literal`, or
    `D id vtree count prime sub ...`. Bits and negated parameters all weigh one.
    """
    flat_of = np.empty(node_count, np.int32)  # the flat node that stands for each SDD node
    vtree_nodes = np.empty(node_count, np.int32)
    starts = np.zeros(node_count + 1, np.int32)
    pairs = np.empty((edge_count, 2), np.int32)
    sum_count = 0
    at = 0
    node = 0
    for _ in range(node_count):
        kind = text[at]
        node, at = _read_integer(text, at + 1)
        flat_of[node] = ONE if kind == _TRUE else ZERO
        if kind == _LITERAL or kind == _DECISION:
            vtree_nodes[sum_count], at = _read_integer(text, at)
            number, at = _read_integer(text, at)
            if kind == _LITERAL:
                flat_of[node] = number if 0 < number <= parameter_count else ONE
            else:
                first = end = starts[sum_count]
                for _ in range(number):
                    prime, at = _read_integer(text, at)
                    sub, at = _read_integer(text, at)
                    if flat_of[sub] != ZERO:
                        pairs[end, 0] = flat_of[prime]
                        pairs[end, 1] = flat_of[sub]
                        end += 1
                if end == first + 1 and min(pairs[first, 0], pairs[first, 1]) == ONE:
                    # One term, which is a node times one, needs no sum.
                    flat_of[node] = max(pairs[first, 0], pairs[first, 1])
                else:
                    sum_count += 1
                    flat_of[node] = parameter_count + sum_count
                    starts[sum_count] = end
        while text[at] != _NEWLINE:
            at += 1
        at += 1
    return starts[: sum_count + 1], pairs, vtree_nodes[:sum_count], flat_of[node]
