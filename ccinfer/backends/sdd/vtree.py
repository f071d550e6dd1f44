"""The vtree, which decides the size of an SDD, built from the elimination tree.

Each model variable is one vtree node. On its left are its bits, the parameters of its bucket and
its small children, and on its right are its large children. A cell of its cluster then costs one
element: a prime that depends on few variables, so that many cells share it, and one sub.
"""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pysdd.sdd import Vtree

from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.structure.elimination import EliminationTree
from ccinfer.structure.products import pair_up
from ccinfer.support.arrays import Integers

_SHARING = 4  # a child goes left if this many cells of the cluster still share each prime


class Block(NamedTuple):
    """Some Boolean variables, and the model variables that decide their values."""

    numbers: range
    scope: Scope


class VtreeLayout:
    """A vtree over the blocks of each bucket, the bucket None at the root included."""

    def __init__(
        self, graph: FactorGraph, tree: EliminationTree, blocks: Mapping[int | None, list[Block]]
    ) -> None:
        self._graph = graph
        self._nodes: list[tuple[int, ...]] = []  # (Boolean variable,) or (left, right)
        self._depths: list[int] = []
        self._contexts: dict[int, set[int]] = {}  # the model variables that a subtree depends on
        self._cells: dict[int, float] = {}  # of all the clusters in a subtree
        subtrees: dict[int | None, int] = {}
        for bucket in (*tree.depth_first(), None):
            below = [subtrees.pop(child) for child in tree.children[bucket]]
            cells = 1 if bucket is None else tree.cells[bucket]
            subtrees[bucket] = node = self._add_bucket(blocks[bucket], below, cells)
            if bucket is not None:
                self._contexts[node] = tree.separators[bucket]
                self._cells[node] = tree.subtree_cells[bucket]

    @property
    def depth(self) -> int:
        return self._depths[-1]

    @cached_property
    def left_to_right(self) -> Integers:
        """The nodes in order, as PySDD numbers them. Our numbers put children first."""
        ordered = []
        stack = [(len(self._nodes) - 1, False)]
        while stack:
            node, left_done = stack.pop()
            while len(self._nodes[node]) == 2 and not left_done:
                stack += [(self._nodes[node][1], False), (node, True)]
                node = self._nodes[node][0]
            ordered.append(node)
        return np.array(ordered)

    def load(self) -> Vtree:
        """Hand the vtree to PySDD, which takes a custom one only from a file."""
        position = self.left_to_right.argsort().tolist()
        lines = []
        for number, node in zip(position, self._nodes, strict=True):
            if len(node) == 1:
                lines.append(f"L {number} {node[0]}\n")
            else:
                left, right = node
                lines.append(f"I {number} {position[left]} {position[right]}\n")
        with _scratch_file() as path:
            path.write_text(f"vtree {len(lines)}\n" + "".join(lines))
            return Vtree.from_file(bytes(path))

    def _add_bucket(self, blocks: Sequence[Block], children: Sequence[int], cells: float) -> int:
        """Add the subtree of one bucket, whose cluster has `cells` cells, and return its root."""
        block_roots = []
        for block in blocks:
            if block.numbers:
                leaves = [self._add(number) for number in block.numbers]
                block_roots.append(self._balance(leaves))
        node = self._balance(block_roots)
        context = {variable for block in blocks for variable in block.scope}
        small = []
        large = []
        for child in sorted(children, key=lambda c: self._graph.cells(self._contexts[c])):
            wider = context | self._contexts[child]
            if max(self._graph.cells(wider), self._cells[child]) * _SHARING <= cells:
                context = wider
                small.append(child)
            else:
                large.append(child)
        for group in (small, large):
            if group:
                joined = pair_up(self._graph, group, self._contexts.__getitem__, self._join)
                node = self._add(node, joined)
        return node

    def _join(self, *pair: int) -> int:
        """Put the larger subtree on the right: a left one gets negated, which doubles it."""
        left, right = sorted(pair, key=self._cells.__getitem__)
        node = self._add(left, right)
        self._contexts[node] = self._contexts[left] | self._contexts[right]
        self._cells[node] = self._cells[left] + self._cells[right]
        return node

    def _add(self, *node: int) -> int:
        """Add a leaf for one Boolean variable, or the parent of two nodes."""
        self._nodes.append(node)
        self._depths.append(1 + max(self._depths[n] for n in node) if len(node) == 2 else 0)
        return len(self._nodes) - 1

    def _balance(self, nodes: Sequence[int]) -> int:
        """Join some nodes into a balanced tree, and return its root."""
        if len(nodes) == 1:
            return nodes[0]
        half = len(nodes) // 2
        return self._add(self._balance(nodes[:half]), self._balance(nodes[half:]))


@contextmanager
def _scratch_file() -> Iterator[Path]:
    """Yield a path, in memory if possible, so that a full or read-only disk does not matter."""
    if hasattr(os, "memfd_create") and Path("/proc/self/fd").is_dir():
        with os.fdopen(os.memfd_create("vtree")) as file:
            yield Path(f"/proc/self/fd/{file.fileno()}")
    else:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, "vtree")
