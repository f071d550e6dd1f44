"""Cut one contraction into pieces that fit the cache, and share those between threads.

Axes inside a piece are a kernel's business. The others give the `places` of the pieces in the
result, and the `terms` that add up at each place.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ccinfer.jit import kernel
from ccinfer.support.arrays import Floats, Integers
from ccinfer.tables.arena import Arena

WORTH_SHARING = 2**19  # cells; waking a thread takes about a fifth as long as these do
_TASKS_PER_THREAD = 4  # so that a busy core does not hold up the others
_ORIGIN = np.zeros((1, 3), np.uintp)


class Axis(NamedTuple):
    """With its stride in each table, which is 0 in a table that lacks it."""

    size: int
    in_a: int
    in_b: int
    in_result: int


class Means:
    """The threads and the memory for a run of contractions. The threads end with it."""

    def __init__(self, threads: int = 1, arena: Arena | None = None) -> None:
        self.threads, self.arena = threads, arena or Arena()

    def run(self, tasks: Sequence[Callable[[], None]]) -> None:
        """Work beside the helpers, each taking the next task until none is left."""
        waiting = iter(tasks)

        def work() -> None:
            for task in waiting:
                task()

        helpers = [self._helpers.submit(work) for _ in range(self.threads - 1)]
        try:
            work()
        finally:
            for helper in helpers:
                helper.result()

    @cached_property
    def _helpers(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads - 1)


def in_pieces(
    fill: Callable[[Floats, Integers, Integers], None],
    outer: Sequence[Axis],
    axes: Sequence[Axis],
    means: Means,
) -> Floats:
    """Return a flat result, given how to write the sums of some terms to some of its places."""
    places = _places([axis for axis in outer if axis.in_result])
    terms = _places([axis for axis in outer if not axis.in_result])
    result = means.arena.empty([cells_of(axis for axis in axes if axis.in_result)])
    tasks = _TASKS_PER_THREAD * means.threads
    if means.threads == 1 or cells_of(axes) < WORTH_SHARING:
        fill(result, places, terms)
    elif len(places) >= min(tasks, len(terms)):
        shares = np.array_split(places, min(tasks, len(places)))
        means.run([partial(fill, result, share, terms) for share in shares])
    else:  # the result is only a few pieces, so each task can have a copy
        shares = np.array_split(terms, min(tasks, len(terms)))
        copies = np.empty((len(shares), len(result)))
        means.run([partial(fill, copies[k], places, share) for k, share in enumerate(shares)])
        copies.sum(axis=0, out=result)
    return result


def cells_of(axes: Iterable[Axis]) -> int:
    return math.prod(axis.size for axis in axes)


def as_array(axes: Sequence[Axis]) -> Integers:
    return np.fromiter(chain.from_iterable(axes), np.uintp).reshape(-1, 4)


def _places(axes: Sequence[Axis]) -> Integers:
    return offsets(as_array(axes)) if axes else _ORIGIN


@kernel
def offsets(axes: Integers) -> Integers:
    """List, for each cell of some axes in C order, its offset in each of the three tables."""
    sizes = axes[:, 0].astype(np.int64)
    found, count = np.zeros((sizes.prod(), 3), np.uintp), 1
    for axis in range(len(axes) - 1, -1, -1):
        for cell in range(count, count * sizes[axis]):
            for table in range(3):
                found[cell, table] = found[cell - count, table] + axes[axis, 1 + table]
        count *= sizes[axis]
    return found
