"""A family of sets as a circuit, in which they are counted and ranked without being listed.

Node 0 has no set, node 1 the empty set, and then each event has a node for itself alone. Any later
node has the sets of its `low`, and every union of a set of its `factor` with one of its `high`.

As in fault tree analysis, a set's size is its order. An array of values holds one for each node and
each order, from the node's smallest to its largest.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from operator import itemgetter

import numpy as np

from ccinfer.errors import TooLargeError
from ccinfer.jit import kernel
from ccinfer.model.flat import starts_of
from ccinfer.support.arrays import Floats, Integers

FIRST_EVENT = 2

_FACTOR, _LOW, _HIGH = range(3)  # the columns of `unions`
# The semirings: the log of the number of sets, their largest log weight, their number modulo m.
_LOG_COUNTS, _LOG_BEST, _COUNTS = range(3)
_BITS = 25  # of a modulus, so that a float holds a product of two counts exactly
_BYTES_PER_VALUE = 24
_NO_ORDER = 2**40  # the smallest order of the node that has no set

Pending = tuple[int, int, "Pending"] | None
"""A linked list of nodes, each with the order of the set that is wanted of it."""


class Sets:
    def __init__(
        self, log_weights: Floats, unions: Integers, root: int, largest: int, memory: float
    ) -> None:
        """`unions` has a row for each later node. Sets of over `largest` events are left out."""
        self._first_union = FIRST_EVENT + len(log_weights)
        self._unions = unions
        self._root = root
        self._smallest, ends = _ranges(unions, self._first_union, largest)
        self._starts = starts_of(np.maximum(ends - self._smallest, 0))
        if _BYTES_PER_VALUE * self._starts[-1] > max(memory, 2**20):
            raise TooLargeError(
                "The cut sets do not fit in memory_limit. Pass a smaller max_order."
            )
        self._log_weights = log_weights
        self._orders = range(self._smallest[root], ends[root])

    def count_by_order(self) -> dict[int, int]:
        """Count the sets of each order, by the Chinese remainder theorem, as counts may be huge."""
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
        """Yield the events of each set, the likeliest first.

        This is A* search, in which a partial set is ranked by its best completion.
        """
        best = self._values(_LOG_BEST, self._log_weights)
        ties = itertools.count()
        # A partial set has its cost, its order, a tie-breaker, its events, and what is pending.
        waiting: list[tuple[float, int, int, tuple[int, ...], Pending]] = [
            (-log, order, next(ties), (), (self._root, order, None))
            for order, log in zip(self._orders, self._of_root(best).tolist(), strict=True)
            if log > -math.inf
        ]
        heapq.heapify(waiting)
        while waiting:
            cost, size, _, events, pending = heapq.heappop(waiting)
            while pending:
                node, order, pending = pending
                if node >= self._first_union:
                    expansions = self._expansions(best, node, order, pending)
                    ranked = sorted(expansions, key=itemgetter(0), reverse=True)
                    top, pending = ranked[0]
                    for log, rest in ranked[1:]:
                        other = cost + top - log, size, -next(ties), events, rest
                        heapq.heappush(waiting, other)
                elif order:
                    events += (node - FIRST_EVENT,)
            yield sorted(events)

    def _expansions(
        self, best: Floats, node: int, order: int, rest: Pending
    ) -> Iterator[tuple[float, Pending]]:
        """Yield each way for `node` to give a set of this order, with its best log weight."""
        factor, low, high = self._unions[node - self._first_union].tolist()
        log = self._value(best, low, order)
        if log > -math.inf:
            yield log, (low, order, rest)
        smallest = self._smallest.item(factor)
        order_count = self._starts.item(factor + 1) - self._starts.item(factor)
        for taken in range(smallest, smallest + order_count):
            log = self._value(best, factor, taken) + self._value(best, high, order - taken)
            if log > -math.inf:
                yield log, (factor, taken, (high, order - taken, rest))

    def _value(self, logs: Floats, node: int, order: int) -> float:
        start = self._starts.item(node)
        place = start + order - self._smallest.item(node)
        if start <= place < self._starts.item(node + 1):
            return float(logs.item(place))
        return -math.inf

    def _values(self, semiring: int, of_events: Floats, modulus: int = 1) -> Floats:
        """Evaluate every node in a semiring, from the values of the events."""
        values = np.full(self._starts[-1], 0.0 if semiring == _COUNTS else -np.inf)
        values[0] = 1.0 if semiring == _COUNTS else 0.0
        values[1 : 1 + len(of_events)] = of_events
        _combine(self._unions, self._smallest, self._starts, values, semiring, modulus)
        return values

    def _of_root(self, values: Floats) -> Floats:
        return values[self._starts[self._root] :][: len(self._orders)]


def _moduli() -> Iterator[int]:
    """Yield moduli that are pairwise coprime."""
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
    smallest[0] = _NO_ORDER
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
    unions: Integers,
    smallest: Integers,
    starts: Integers,
    values: Floats,
    semiring: int,
    modulus: int,
) -> None:
    """Fill in each union: the values of its `low`, plus the convolution of `factor` and `high`."""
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
                if semiring == _COUNTS:
                    values[target] = (values[target] + one * other) % modulus
                elif semiring == _LOG_BEST:
                    values[target] = max(values[target], one + other)
                else:
                    values[target] = np.logaddexp(values[target], one + other)
