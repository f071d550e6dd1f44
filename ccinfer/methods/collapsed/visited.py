"""The part of the sample tree that has been evaluated, so that later rounds can avoid it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccinfer.jit import kernel
from ccinfer.support.arrays import Booleans, Floats, Integers

UNVISITED = -1
_BYTES_PER_ENTRY = 12  # an int32 and a float64
_LEAST_REMAINING = 1e-100  # a subtree with anything left in it must never look empty
_LOG_BOOST_IF_CROWDED = np.log(20.0)  # a crowded trie takes no leaf rarer than one in 20


class Level(NamedTuple):
    """One step of a population down the tree."""

    nodes: Integers
    """Where each particle is in the trie."""
    shares: NDArray[np.float32]
    """For each particle and child, the child's share of the particle's expected mass."""
    log_inverse_inclusion: NDArray[np.float32]
    """Minus the log of each particle's probability of having come this far."""
    chosen: Integers
    """The children that went on, as flat indices into `shares`."""


class Visited:
    """A trie. A node is a run of entries, one for each child, and entry 0 stands for the root.

    Memory is bounded by remembering fewer leaves as the trie fills: at first all, then only those
    likely to be drawn again, then none. A leaf that is not remembered may be evaluated twice,
    which costs time and no accuracy.
    """

    def __init__(self, memory: float) -> None:
        self._capacity = memory / _BYTES_PER_ENTRY
        self._used = 1
        self.children: Integers = np.full(1, UNVISITED, dtype=np.int32)
        """For each entry, where the run of its children starts, or UNVISITED if it has none."""
        self.remaining = np.ones(1)
        """The fraction of each subtree's expected mass that has not been visited."""

    @property
    def largest_log_boost(self) -> float:
        """The largest log boost of a leaf that is remembered: rarer ones are not worth it."""
        if self._used < self._capacity / 4:
            return np.inf
        return _LOG_BOOST_IF_CROWDED if self._used < self._capacity / 2 else -np.inf

    def add(self, levels: Sequence[Level], leaves: Booleans) -> None:
        """Mark these of the last level's children as visited, and any dead ends on the way."""
        largest_log_boost = self.largest_log_boost
        if largest_log_boost == -np.inf:
            return
        remaining = np.where(leaves, 0.0, np.nan)
        nodes: Integers = np.full(len(leaves), UNVISITED, dtype=np.int32)
        for level in reversed(levels):
            self._reserve(level.shares.size)
            nodes, remaining, self._used = _update_level(
                level,
                nodes,
                remaining,
                largest_log_boost,
                self.children,
                self.remaining,
                self._used,
            )
        if not np.isnan(remaining[0]):
            self.children[0] = nodes[0]
            self.remaining[0] = remaining[0]

    def entries(self) -> tuple[Integers, Floats]:
        """Return the used parts of `children` and `remaining`."""
        return self.children[: self._used], self.remaining[: self._used]

    def restore(self, children: Integers, remaining: Floats, widest: int) -> None:
        self.children = children.astype(np.int32)
        self.remaining = remaining.astype(np.float64)
        self._used = len(children)
        self._reserve(widest)  # so that no node can reach past the end

    def _reserve(self, entries: int) -> None:
        missing = self._used + entries - len(self.children)
        if missing > 0:
            extra = (0, max(missing, len(self.children) // 2))
            self.children = np.pad(self.children, extra, constant_values=UNVISITED)
            self.remaining = np.pad(self.remaining, extra, constant_values=1.0)


@kernel
def _update_level(
    level: Level,
    nodes_below: Integers,
    remaining_below: Floats,
    largest_log_boost: float,
    children: Integers,
    remaining: Floats,
    used: int,
) -> tuple[Integers, Floats, int]:
    """Write the changes below one level into the trie, which is `children` and `remaining`.

    Return each particle's node and unvisited fraction, and the number of entries then used. A
    fraction of NaN stands for a particle with no change below it.
    """
    count, width = level.shares.shape
    nodes = level.nodes.copy()
    fractions = np.full(count, np.nan)
    child = 0
    for particle in range(count):
        # A particle with no node borrows the next free entries, and keeps them only if it must.
        node = used if nodes[particle] == UNVISITED else nodes[particle]
        changed = False
        while child < len(level.chosen) and level.chosen[child] < (particle + 1) * width:
            if not np.isnan(remaining_below[child]):
                entry = node + level.chosen[child] - particle * width
                children[entry] = nodes_below[child]
                remaining[entry] = remaining_below[child]
                changed = True
            child += 1
        fraction = 0.0
        for state in range(width):
            fraction += level.shares[particle, state] * remaining[node + state]
        if fraction > 0 and changed:
            nodes[particle] = node
            fractions[particle] = max(fraction, _LEAST_REMAINING)
            if node == used:
                used += width
        elif fraction == 0 and (
            changed or level.log_inverse_inclusion[particle] <= largest_log_boost
        ):
            fractions[particle] = 0.0
            if node == used:  # a spent subtree needs no node, so the borrowed entries are reset
                for state in range(width):
                    children[node + state] = UNVISITED
                    remaining[node + state] = 1.0
    return nodes, fractions, used
