"""A manager of binary decision diagrams, which grows its arrays and collects their garbage."""

import numpy as np

from ccinfer.backends.sdd.diagrams import kernels
from ccinfer.backends.sdd.diagrams.kernels import (
    COLUMNS,
    DEPTH,
    FALSE_EDGE,
    LAST_LEVEL,
    LEVEL,
    LOW,
    NODES,
    STEPS,
    UNFINISHED,
)
from ccinfer.errors import TooLargeError
from ccinfer.support.arrays import Integers
from ccinfer.support.steps import Steps

BYTES_PER_NODE = 56  # with the hash tables, and room to move

_FIRST_NODES = 2**8
_MOST_NODES = 2**29  # so that an edge fits in 32 bits
_NEARLY_FULL = 0.75  # of the room
_STEPS_BETWEEN_PAUSES = 200_000  # however many conjunctions they are spread over
_NODES_CLEARED_PER_STEP = 8  # the price of collecting garbage
_MOST_IN_THE_MEMO = 2**22


class Diagrams:
    """Diagrams that share their nodes. Each is named by an edge, as `kernels` describes."""

    def __init__(self, levels: int, memory: float) -> None:
        self._most_nodes = min(memory / BYTES_PER_NODE, _MOST_NODES)
        # The constant comes first, and then a node for each basic event.
        nodes = np.zeros((levels + 1, COLUMNS), np.int32)
        nodes[:, LEVEL] = [LAST_LEVEL, *range(levels)]
        nodes[1:, LOW] = FALSE_EDGE
        self._store = kernels.Store.of(nodes, most_frames=levels + 2)
        self._resize(max(_FIRST_NODES, 4 << levels.bit_length()))
        self._next_pause = _STEPS_BETWEEN_PAUSES

    @staticmethod
    def basic_event(level: int) -> int:
        """Return the edge of the basic event at `level`, as it is before any `keep_only`."""
        return 2 * level + 2

    @property
    def nodes(self) -> Integers:
        return self._store.nodes[: self._store.counters[NODES]]

    @property
    def steps(self) -> int:
        return int(self._store.counters[STEPS])

    @property
    def is_nearly_full(self) -> bool:
        return bool(self._store.counters[NODES] > _NEARLY_FULL * len(self._store.nodes))

    def level(self, edge: int) -> int:
        return int(self._store.nodes[edge >> 1, LEVEL])

    def conjoined(self, left: int, right: int) -> Steps[int]:
        """Return the edge of the conjunction of two edges."""
        first_frame = (min(left, right), max(left, right), 0, 0)
        self._store.stack[0], self._store.counters[DEPTH] = first_frame, 1
        while (edge := kernels.conjoin(self._store, self._next_pause)) == UNFINISHED:
            if len(self.nodes) == len(self._store.nodes):
                self._resize(2 * len(self.nodes))
            self._next_pause = self.steps + _STEPS_BETWEEN_PAUSES
            yield 0.0
        return int(edge)

    def keep_only(self, edges: list[int], *, is_last: bool = False) -> list[int]:
        """Collect garbage, and return what these edges have become. No others may be used again.

        After a call that `is_last`, the hash tables are stale, and only `nodes` is of use.
        """
        count = len(self.nodes)
        kept = np.array(edges, dtype=np.int64)
        is_kept = np.zeros(count, dtype=bool)
        new_numbers = np.empty(count, np.int32)
        is_kept[kept >> 1] = True
        counters = self._store.counters
        counters[NODES] = kernels.compact(self._store.nodes, count, is_kept, new_numbers)
        if not is_last:
            counters[STEPS] += count // _NODES_CLEARED_PER_STEP
            room = len(self._store.nodes)
            if len(self.nodes) > room // 3 and 2 * room <= self._most_nodes:
                room *= 2
            self._resize(room)
            if self.is_nearly_full:  # it would be cleared again after every conjunction
                raise TooLargeError
        new_edges: list[int] = (2 * new_numbers[kept >> 1] + (kept & 1)).tolist()
        return new_edges

    def _resize(self, room: int) -> None:
        """Make room for this many nodes, rebuild the unique table, and empty the memo."""
        if room > max(self._most_nodes, _FIRST_NODES):
            raise TooLargeError
        nodes = self._store.nodes
        in_use = self.nodes
        if room != len(nodes):
            nodes = np.empty((room, COLUMNS), np.int32)
            nodes[: len(in_use)] = in_use
        heads = np.zeros(room, np.int32)
        memo = np.zeros((min(room // 2, _MOST_IN_THE_MEMO), COLUMNS), np.int32)
        kernels.rehash(nodes, len(in_use), heads)
        self._store = self._store._replace(nodes=nodes, heads=heads, memo=memo)
