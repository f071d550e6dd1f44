"""The nodes of the sample tree that most samples pass through, kept with their circuits."""

import heapq
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Likeliest(Generic[Value]):
    """A cache that makes room by dropping what is least likely to be asked for.

    Dropping the least recent would not do: each sample brings a long path that no other takes.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: dict[Hashable, Value] = {}
        self._heap: list[tuple[float, int, Hashable]] = []
        self._offers = 0

    def get(self, key: Hashable) -> Value | None:
        return self._values.get(key)

    def offer(self, key: Hashable, value: Value, probability: float) -> None:
        """Store a value. If that is one too many, drop the least probable, or newest on a tie."""
        self._offers += 1
        heapq.heappush(self._heap, (probability, -self._offers, key))
        self._values[key] = value
        while len(self._heap) > self._capacity:
            _, _, dropped = heapq.heappop(self._heap)
            self._values.pop(dropped, None)
