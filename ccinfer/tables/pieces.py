"""Cut one contraction into pieces that fit the cache, and share those between threads.

A kernel (`loops.py` or `tiles.py`) handles the axes inside a piece. Of the outer axes, those that
the result keeps give the `places` of the pieces, and those that are summed give the `terms` that
add up at each place. Both are arrays of offsets, with the columns `IN_A`, `IN_B` and `IN_RESULT`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from ccinfer.jit import kernel
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.threads import Threads
from ccinfer.tables.arena import Arena

Result = TypeVar("Result")

WORTH_SHARING = 2**19  # cells; waking a thread takes about a fifth as long as these do
_TASKS_PER_THREAD = 8  # so that a busy core does not hold up the others

# The columns of an array of offsets.
IN_A, IN_B, IN_RESULT = range(3)
# The columns of an array of axes: the size, and then the strides in the order above.
_SIZE = 0
FIRST_STRIDE = 1


class Axis(NamedTuple):
    """An axis of a contraction, with its stride in each table, or 0 in a table that lacks it."""

    size: int
    in_a: int
    in_b: int
    in_result: int


class Resources:
    """The threads and the memory for a run of contractions. The threads end with it."""

    def __init__(self, threads: int = 1, arena: Arena | None = None) -> None:
        self.threads = threads
        self.arena = arena or Arena()

    def run(self, tasks: Sequence[Callable[[], None]]) -> None:
        """Run the tasks on all the threads, each of which takes the next that is left."""
        waiting = iter(tasks)

        def work() -> None:
            for task in waiting:
                task()

        self._other_threads.run([work] * self.threads)

    def over_parts(self, function: Callable[[Floats], Result], table: Floats) -> list[Result]:
        """Apply `function` to views that partition a table, one for each thread.

        The last axis is never split. The results come in no fixed order.
        """
        if self.threads == 1 or table.size < WORTH_SHARING or not table.flags.c_contiguous:
            return [function(table)]
        lines = table.reshape(-1, table.shape[-1])
        results = list[Result]()

        def visit(part: Floats) -> None:
            results.append(function(part))

        parts = np.array_split(lines, min(len(lines), self.threads))
        self.run([partial(visit, part) for part in parts])
        return results

    @cached_property
    def _other_threads(self) -> Threads:
        return Threads(self.threads - 1)


class Pieces:
    """A contraction of flat tables of certain shapes.

    `fill(a, b, result, places, terms)` writes the sums of some terms to some places.
    """

    def __init__(
        self, fill: Callable[..., None], outer: Sequence[Axis], axes: Sequence[Axis]
    ) -> None:
        self._fill = fill
        self._cells = cells_of(axes)
        self._entries = cells_of(axis for axis in axes if axis.in_result)
        self._kept = as_array([axis for axis in outer if axis.in_result])
        self._summed = as_array([axis for axis in outer if not axis.in_result])

    def contract(self, a: Floats, b: Floats, means: Resources) -> Floats:
        fill = partial(self._fill, a, b)
        result = means.arena.empty([self._entries])
        places = offsets(self._kept)
        terms = offsets(self._summed)
        tasks = _TASKS_PER_THREAD * means.threads
        if means.threads == 1 or self._cells < WORTH_SHARING:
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
    return np.array(axes, dtype=np.uintp).reshape(-1, 4)


@kernel
def offsets(axes: Integers) -> Integers:
    """List, for each cell of some axes in C order, its offset in each of the three tables."""
    sizes = axes[:, _SIZE].astype(np.int64)
    cell_offsets = np.zeros((sizes.prod(), 3), np.uintp)
    count = 1
    for axis in range(len(axes) - 1, -1, -1):
        for cell in range(count, count * sizes[axis]):
            for table in range(3):
                stride = axes[axis, FIRST_STRIDE + table]
                cell_offsets[cell, table] = cell_offsets[cell - count, table] + stride
        count *= sizes[axis]
    return cell_offsets
