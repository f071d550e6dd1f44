"""A family of sets as a circuit, in which they are counted and ranked without being listed.

Node 0 has no set, node 1 the empty set, and then each event has a node for itself alone. Any later
node has the sets of its `low`, and every union of a set of its `factor` with one of its `high`.
Each node has a value for each size of set, from its smallest to its largest.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ccinfer.errors import TooLargeError
from ccinfer.jit import kernel
from ccinfer.model.flat import starts_of
from ccinfer.support.arrays import Floats, Integers

FIRST_EVENT = 2

_FACTOR, _LOW, _HIGH = range(3)
_LOG_COUNTS, _LOG_BEST, _COUNTS = range(3)
_BITS = 25  # of a modulus, so that a float holds a product of two counts exactly
_BYTES_PER_VALUE = 24

Pending = tuple[int, int, Any] | None
"""A linked list of nodes, each with the size of the set that is wanted of it."""


class Sets:
    def __init__(
        self, log_weights: Floats, unions: Integers, root: int, largest: int, memory: float
    ) -> None:
        """Sets of more than `largest` events are left out."""
        self._first = FIRST_EVENT + len(log_weights)
        self._unions = unions
        self._root = root
        self._smallest, ends = _ranges(unions, self._first, largest)
        self._starts = starts_of(np.maximum(ends - self._smallest, 0))
        if _BYTES_PER_VALUE * self._starts[-1] > max(memory, 2**20):
            raise TooLargeError(
                "The cut sets do not fit in memory_limit. Pass a smaller max_order."
            )
        self._log_weights = log_weights
        self._orders = range(self._smallest[root], ends[root])

    def count_by_order(self) -> dict[int, int]:
        """Counts may be too large for a machine word, so they are rebuilt from remainders."""
        logs = self._of_root(self._values(_LOG_COUNTS, 0 * self._log_weights))
        counts = [0] * len(logs)
        product = 1
        for modulus in _moduli():
            if math.log(product) > logs.max(initial=0.0) + 1:
                break
            ones = np.ones(len(self._log_weights))
            remainders = self._of_root(self._values(_COUNTS, ones, modulus)).tolist()
            inverse = pow(product, -1, modulus)
            counts = [
                count + product * ((int(remainder) - count) * inverse % modulus)
                for count, remainder in zip(counts, remainders, strict=True)
            ]
            product *= modulus
        return {order: count for order, count in zip(self._orders, counts, strict=True) if count}

    def likeliest(self) -> Iterator[list[int]]:
        """Yield the events of each set in turn. A partial set is ranked by its best completion."""
        best = self._values(_LOG_BEST, self._log_weights)
        tickets = itertools.count()
        waiting: list[tuple[float, int, int, tuple[int, ...], Pending]] = [
            (-log, order, next(tickets), (), (self._root, order, None))
            for order, log in zip(self._orders, self._of_root(best).tolist(), strict=True)
            if log > -math.inf
        ]
        heapq.heapify(waiting)
        while waiting:
            cost, size, _, events, pending = heapq.heappop(waiting)
            while pending:
                node, order, pending = pending
                if node >= self._first:
                    (top, *ways), *others = sorted(
                        self._ways(best, node, order, pending), key=_first, reverse=True
                    )
                    for log, rest in others:
                        heapq.heappush(
                            waiting, (cost + top - log, size, -next(tickets), events, rest)
                        )
                    (pending,) = ways
                elif order:
                    events += (node - FIRST_EVENT,)
            yield sorted(events)

    def _ways(
        self, best: Floats, node: int, order: int, rest: Pending
    ) -> Iterator[tuple[float, Pending]]:
        factor, low, high = self._unions[node - self._first].tolist()
        log = self._value(best, low, order)
        if log > -math.inf:
            yield log, (low, order, rest)
        first = self._smallest.item(factor)
        for taken in range(
            first, first + self._starts.item(factor + 1) - self._starts.item(factor)
        ):
            log = self._value(best, factor, taken) + self._value(best, high, order - taken)
            if log > -math.inf:
                yield log, (factor, taken, (high, order - taken, rest))

    def _value(self, logs: Floats, node: int, order: int) -> float:
        start = self._starts.item(node)
        place = start + order - self._smallest.item(node)
        return (
            float(logs.item(place)) if start <= place < self._starts.item(node + 1) else -math.inf
        )

    def _values(self, way: int, of_events: Floats, modulus: int = 1) -> Floats:
        values = np.full(self._starts[-1], 0.0 if way == _COUNTS else -np.inf)
        values[0] = 1.0 if way == _COUNTS else 0.0
        values[1 : 1 + len(of_events)] = of_events
        _combine(self._unions, self._smallest, self._starts, values, way, modulus)
        return values

    def _of_root(self, values: Floats) -> Floats:
        return values[self._starts[self._root] :][: len(self._orders)]


def _first(way: tuple[float, Pending]) -> float:
    return way[0]


def _moduli() -> Iterator[int]:
    """No two have a common factor."""
    product = 1
    for modulus in range(2**_BITS - 1, 1, -2):
        if math.gcd(modulus, product) == 1:
            product *= modulus
            yield modulus


@kernel
def _ranges(unions: Integers, first: int, largest: int) -> tuple[Integers, Integers]:
    """Return each node's smallest order, and one more than its largest."""
    smallest = np.ones(first + len(unions), np.int64)
    ends = np.full(first + len(unions), 2)
    smallest[0] = 2**40
    ends[0] = 0
    smallest[1] = 0
    ends[1] = 1
    for index in range(len(unions)):
        factor = unions[index, _FACTOR]
        low = unions[index, _LOW]
        high = unions[index, _HIGH]
        smallest[first + index] = min(smallest[low], smallest[factor] + smallest[high])
        ends[first + index] = min(largest + 1, max(ends[low], ends[factor] + ends[high] - 1))
    return smallest, ends


@kernel
def _combine(
    unions: Integers, smallest: Integers, starts: Integers, values: Floats, way: int, modulus: int
) -> None:
    for index in range(len(unions)):
        node = len(smallest) - len(unions) + index
        factor = unions[index, _FACTOR]
        low = unions[index, _LOW]
        high = unions[index, _HIGH]
        for place in range(starts[low], starts[low + 1]):
            target = starts[node] + smallest[low] - smallest[node] + place - starts[low]
            if target < starts[node + 1]:
                values[target] = values[place]
        first = starts[node] + smallest[factor] + smallest[high] - smallest[node]
        for i in range(starts[factor + 1] - starts[factor]):
            for j in range(min(starts[high + 1] - starts[high], starts[node + 1] - first - i)):
                one = values[starts[factor] + i]
                other = values[starts[high] + j]
                target = first + i + j
                if way == _COUNTS:
                    values[target] = (values[target] + one * other) % modulus
                elif way == _LOG_BEST:
                    values[target] = max(values[target], one + other)
                else:
                    values[target] = np.logaddexp(values[target], one + other)
