"""The best sequences of choices in order, from one pass of maxima (Lawler, 1972; Nilsson, 1998)."""

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ccinfer.support.arrays import Floats, Integers


class Path(NamedTuple):
    """A sequence of choices: a fixed prefix, and then the best choice at each later step.

    The last three arrays list its departures, which are the other options at those later steps.
    """

    choices: Integers
    steps: Integers
    options: Integers
    regrets: Floats
    """At each of `steps`, taking the option there in place of the best would lose this much."""

    def with_best_departures(self, count: int) -> "Path":
        """Keep the `count` departures that lose least, in that order."""
        order = np.argsort(self.regrets, kind="stable")[:count]
        return Path(self.choices, self.steps[order], self.options[order], self.regrets[order])


class _Candidate(NamedTuple):
    """A sequence that has yet to be followed: one departure from an earlier path."""

    regret: float
    tie_breaker: int
    path_regret: float
    path: Path
    departure: int


def best_first(follow: Callable[[Integers], Path], k: int) -> Iterator[tuple[float, Integers]]:
    """Yield the `k` best sequences, each with what it loses against the first.

    Each follows an earlier one up to a step, departs from it there, and then does its best.
    `follow` completes a prefix of choices in the best way.
    """
    waiting: list[_Candidate] = []
    ties = itertools.count()

    def offer(regret: float, path: Path, departure: int) -> None:
        if departure < len(path.regrets):
            total = regret + float(path.regrets[departure])
            heapq.heappush(waiting, _Candidate(total, next(ties), regret, path, departure))

    regret = 0.0
    prefix = np.empty(0, np.int64)
    for remaining in reversed(range(k)):
        path = follow(prefix).with_best_departures(remaining)
        yield regret, path.choices
        offer(regret, path, 0)
        if not waiting:
            return
        regret, _, earlier_regret, earlier, departure = heapq.heappop(waiting)
        offer(earlier_regret, earlier, departure + 1)
        prefix = np.append(earlier.choices[: earlier.steps[departure]], earlier.options[departure])
