"""The best sequences of choices in order, from one pass of maxima (Lawler, 1972; Nilsson, 1998)."""

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ccinfer.support.arrays import Floats, Integers


class Path(NamedTuple):
    """Some choices that were laid down, and then the best one at each later step."""

    choices: Integers
    steps: Integers
    options: Integers
    regrets: Floats
    """At each of `steps`, taking the option there in place of the best would lose this much."""

    def with_best_departures(self, count: int) -> "Path":
        order = np.argsort(self.regrets, kind="stable")[:count]
        return Path(self.choices, self.steps[order], self.options[order], self.regrets[order])


def best_first(follow: Callable[[Integers], Path], k: int) -> Iterator[tuple[float, Integers]]:
    """Yield the `k` best sequences, each with what it loses against the first.

    Each follows an earlier one up to a step, departs from it there, and then does its best.
    """
    waiting: list[tuple[float, int, float, Path, int]] = []
    ties = itertools.count()

    def offer(regret: float, path: Path, departure: int) -> None:
        if departure < len(path.regrets):
            total = regret + float(path.regrets[departure])
            heapq.heappush(waiting, (total, next(ties), regret, path, departure))

    regret = 0.0
    prefix = np.empty(0, np.int64)
    for left in reversed(range(k)):
        path = follow(prefix).with_best_departures(left)
        yield regret, path.choices
        offer(regret, path, 0)
        if not waiting:
            return
        regret, _, earlier_regret, earlier, departure = heapq.heappop(waiting)
        offer(earlier_regret, earlier, departure + 1)
        prefix = np.append(earlier.choices[: earlier.steps[departure]], earlier.options[departure])
