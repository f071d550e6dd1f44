"""An arena allocator: one block of memory, which large tables reuse one after another.

The system's allocator gives such tables back as soon as they are freed. Getting the pages again
costs several times the arithmetic that is done in them, and two threads do it no faster than one.
"""

import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccinfer.support.arrays import Floats

_SMALLEST = 2**14  # entries; the system's allocator recycles smaller arrays well
_ALIGNMENT = 8  # entries in a cache line


class _Allocation(NamedTuple):
    start: int
    end: int
    table: weakref.ref[Floats]


class Arena:
    """For one thread at a time. A table's place is free again once nothing refers to the table."""

    def __init__(self, size_in_bytes: float = 0) -> None:
        self._block = np.empty(int(size_in_bytes) // 8)  # untouched pages cost nothing
        self._taken: list[_Allocation] = []
        """In order of their starts."""

    @property
    def size_in_bytes(self) -> int:
        return self._block.nbytes

    def __reduce__(self) -> tuple[type["Arena"], tuple[int]]:
        return Arena, (self.size_in_bytes,)

    def empty(self, shape: Sequence[int]) -> Floats:
        """Return an uninitialised table, in the first gap that fits, or else from the system."""
        size = math.prod(shape)
        if not _SMALLEST <= size <= len(self._block):
            return np.empty(shape)
        taken = [allocation for allocation in self._taken if allocation.table() is not None]
        self._taken = taken
        start = 0
        index = 0
        while index < len(taken) and start + size > taken[index].start:
            start = taken[index].end
            index += 1
        if start + size > len(self._block):
            return np.empty(shape)
        # By way of a buffer, so that views keep this array alive, and not just the block.
        table = np.frombuffer(self._block[start : start + size].data)
        padding = -size % _ALIGNMENT
        taken.insert(index, _Allocation(start, start + size + padding, weakref.ref(table)))
        return table.reshape(shape)
