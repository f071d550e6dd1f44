"""One block of memory that large tables take turns in.

The system's allocator gives such tables back as soon as they are freed. Getting the pages again
costs several times the arithmetic that is done in them, and two threads do it no faster than one.
"""

import math
import weakref
from collections.abc import Sequence

import numpy as np

from ccinfer.support.arrays import Floats

_SMALLEST = 2**14  # entries; the system's allocator recycles smaller arrays well
_ALIGNMENT = 8  # entries in a cache line


class Arena:
    """For one thread at a time. A table's place is free again once nothing refers to the table."""

    def __init__(self, size_in_bytes: float = 0) -> None:
        self._block = np.empty(int(size_in_bytes) // 8)  # untouched pages cost nothing
        self._taken: list[tuple[int, int, weakref.ref[Floats]]] = []
        """In order of their starts."""

    @property
    def size_in_bytes(self) -> int:
        return self._block.nbytes

    def __reduce__(self) -> tuple[type["Arena"], tuple[int]]:
        return Arena, (self.size_in_bytes,)

    def empty(self, shape: Sequence[int]) -> Floats:
        """Take the first gap that fits, or else ask the system."""
        size = math.prod(shape)
        start = 0
        if not _SMALLEST <= size <= len(self._block):
            return np.empty(shape)
        self._taken = taken = [place for place in self._taken if place[2]() is not None]
        index = 0
        while index < len(taken) and start + size > taken[index][0]:
            start = taken[index][1]
            index = index + 1
        if start + size > len(self._block):
            return np.empty(shape)
        # By way of a buffer, so that views keep this array alive, and not just the block.
        table = np.frombuffer(self._block[start : start + size].data)
        taken.insert(index, (start, start + size + -size % _ALIGNMENT, weakref.ref(table)))
        return table.reshape(shape)
