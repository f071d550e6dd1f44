"""Share one large contraction between threads. It takes no more memory, and no more work."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import compress, pairwise
from math import prod
from typing import Any

import numpy as np

from ccinfer.support.arrays import Floats
from ccinfer.tables.arena import Arena

Box = tuple[range, ...]
"""Some of the states of each axis."""

WORTH_SHARING = 2**19  # cells; waking a thread takes about a fifth as long as these do
_PIECES_PER_THREAD = 2  # so that neither an odd axis nor a busy core holds up the others
_CELLS_PER_COPIED_ENTRY = 32  # a piece may have a result of its own, if that is so much smaller


class Means:
    """The threads and the memory for a run of contractions. The threads end with it."""

    def __init__(self, threads: int = 1, arena: Arena | None = None) -> None:
        self.threads, self.arena = threads, arena or Arena()

    def run(self, tasks: Sequence[Callable[[], None]]) -> None:
        """Work beside the helpers, each taking the next task until none is left."""
        waiting, errors = iter(tasks), np.geterr()

        def work() -> None:
            with np.errstate(**errors):  # each thread has its own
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
    fill: Callable[[Box, Floats], None], sizes: Sequence[int], is_kept: Sequence[bool], means: Means
) -> Floats:
    """Return a result with the kept axes, given how to write a box's sum to its part of one.

    Cuts along the first axes leave long runs of memory. A cut along a summed axis needs a copy of
    the result for each piece.
    """
    shape, whole = list(compress(sizes, is_kept)), tuple(map(range, sizes))
    if means.threads == 1 or prod(sizes) < WORTH_SHARING:
        fill(whole, result := means.arena.empty(shape))
        return result
    wanted = _PIECES_PER_THREAD * means.threads
    has_copies = prod(shape) * wanted * _CELLS_PER_COPIED_ENTRY <= prod(sizes)
    boxes = _cut(whole, [k for k, kept in enumerate(is_kept) if kept or has_copies], wanted)
    results = (
        [np.zeros(shape) for _ in boxes] if has_copies else [means.arena.empty(shape)] * len(boxes)
    )
    means.run([partial(fill, *task) for task in zip(boxes, results, strict=True)])
    return np.asarray(sum(results)) if has_copies else results[0]


def part_of(table: Floats, box: Box, has_axis: Sequence[bool]) -> Floats:
    index: tuple[Any, ...] = (..., *(slice(own.start, own.stop) for own in compress(box, has_axis)))
    return np.asarray(table[index])


def _cut(whole: Box, axes: Sequence[int], wanted: int) -> list[Box]:
    boxes = [whole]
    for axis in axes:
        size = len(whole[axis])
        parts = min(size, -(-wanted // len(boxes)))
        cuts = [range(*ends) for ends in pairwise(k * size // parts for k in range(parts + 1))]
        boxes = [(*box[:axis], cut, *box[axis + 1 :]) for box in boxes for cut in cuts]
    return boxes
