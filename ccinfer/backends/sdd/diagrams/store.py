"""The nodes of some diagrams, with room that grows and is cleared of what nothing refers to."""

import numpy as np

from ccinfer.backends.sdd.diagrams import kernels
from ccinfer.backends.sdd.diagrams.kernels import DEPTH, LAST_LEVEL, NODES, STEPS, UNFINISHED
from ccinfer.errors import TooLargeError
from ccinfer.support.arrays import Integers
from ccinfer.support.steps import Steps

BYTES_PER_NODE = 56  # with the hash tables, and room to move

_FIRST_NODES = 2**8
_MOST_NODES = 2**29
_STEPS_BETWEEN_PAUSES = 200_000  # however many conjunctions they are spread over
_NODES_CLEARED_PER_STEP = 8
_MOST_IN_THE_MEMO = 2**22


class Diagrams:
    def __init__(self, levels: int, memory: float) -> None:
        self._most = min(memory / BYTES_PER_NODE, _MOST_NODES)
        nodes = np.zeros((levels + 1, 4), np.int32)
        nodes[:, 0], nodes[1:, 1] = [LAST_LEVEL, *range(levels)], 1
        stack = np.zeros((levels + 2, 4), np.int32)
        counters = np.array([levels + 1, 0, 0, 0])
        self._store = kernels.Store(nodes, nodes[0], nodes, stack, counters)
        self._resize(max(_FIRST_NODES, 4 << levels.bit_length()))
        self._next_pause = _STEPS_BETWEEN_PAUSES

    @staticmethod
    def basic_event(level: int) -> int:
        return 2 * level + 2

    @property
    def nodes(self) -> Integers:
        return self._store.nodes[: self._store.counters[NODES]]

    @property
    def steps(self) -> int:
        return int(self._store.counters[STEPS])

    @property
    def is_nearly_full(self) -> bool:
        return bool(self._store.counters[NODES] > 0.75 * len(self._store.nodes))

    def level(self, edge: int) -> int:
        return int(self._store.nodes[edge >> 1, 0])

    def conjoined(self, a: int, b: int) -> Steps[int]:
        self._store.stack[0], self._store.counters[DEPTH] = (min(a, b), max(a, b), 0, 0), 1
        while (edge := kernels.conjoin(self._store, self._next_pause)) == UNFINISHED:
            if len(self.nodes) == len(self._store.nodes):
                self._resize(2 * len(self.nodes))
            self._next_pause = self.steps + _STEPS_BETWEEN_PAUSES
            yield 0.0
        return int(edge)

    def keep_only(self, edges: list[int], *, is_last: bool = False) -> list[int]:
        """Return what these edges have become. No others may be used again."""
        count = len(self.nodes)
        kept = np.array(edges, dtype=np.int64)
        is_kept = np.zeros(count, dtype=bool)
        places = np.empty(count, np.int32)
        is_kept[kept >> 1] = True
        self._store.counters[NODES] = kernels.compact(self._store.nodes, count, is_kept, places)
        if not is_last:
            self._store.counters[STEPS] += count // _NODES_CLEARED_PER_STEP
            room = len(self._store.nodes)
            self._resize(
                room * (2 if len(self.nodes) > room // 3 and 2 * room <= self._most else 1)
            )
            if self.is_nearly_full:  # it would be cleared again after every conjunction
                raise TooLargeError
        found: list[int] = (2 * places[kept >> 1] + (kept & 1)).tolist()
        return found

    def _resize(self, room: int) -> None:
        if room > max(self._most, _FIRST_NODES):
            raise TooLargeError
        nodes = self._store.nodes
        old = self.nodes
        if room != len(nodes):
            (nodes := np.empty((room, 4), np.int32))[: len(old)] = old
        heads = np.zeros(room, np.int32)
        memo = np.zeros((min(room // 2, _MOST_IN_THE_MEMO), 4), np.int32)
        kernels.rehash(nodes, len(old), heads)
        self._store = self._store._replace(nodes=nodes, heads=heads, memo=memo)
