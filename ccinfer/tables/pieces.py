"""Share one large contraction between threads. It takes no more memory, and no more work."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from math import prod

import numpy as np

from ccinfer.support.arrays import Floats

Box = tuple[range, ...]
"""Some of the states of each axis."""

WORTH_SHARING = 2**20  # cells; starting threads takes about a tenth as long as these do
_PIECES_PER_THREAD = 4  # so that neither an odd axis nor a busy core holds up the others
_CELLS_PER_COPIED_ENTRY = 32  # a piece may have a result of its own, if that is so much smaller


def in_pieces(
    fill: Callable[[Box, Floats], None], sizes: Sequence[int], is_kept: Sequence[bool], threads: int
) -> Floats:
    """Return a result with the kept axes, given how to add a box's terms to one that is zero.

    Cuts along the first axes leave long runs of memory. A cut along a summed axis needs a copy of
    the result for each piece.
    """
    shape = [size for size, kept in zip(sizes, is_kept, strict=True) if kept]
    boxes: list[Box] = [tuple(map(range, sizes))]
    if threads == 1 or prod(sizes) < WORTH_SHARING:
        fill(boxes[0], result := np.zeros(shape))
        return result
    wanted = _PIECES_PER_THREAD * threads
    has_copies = prod(shape) * wanted * _CELLS_PER_COPIED_ENTRY <= prod(sizes)
    for axis in (k for k, kept in enumerate(is_kept) if kept or has_copies):
        parts = min(sizes[axis], -(-wanted // len(boxes)))
        cuts = [
            range(*ends) for ends in pairwise(k * sizes[axis] // parts for k in range(parts + 1))
        ]
        boxes = [(*box[:axis], cut, *box[axis + 1 :]) for box in boxes for cut in cuts]
    results = [np.zeros(shape) for _ in boxes] if has_copies else [np.zeros(shape)] * len(boxes)
    errors = np.geterr()

    def run(box: Box, result: Floats) -> None:
        with np.errstate(**errors):  # each thread has its own
            fill(box, result)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, boxes, results))
    return np.asarray(sum(results)) if has_copies else results[0]
