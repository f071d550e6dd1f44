"""Backward sampling: draw the variables that a contraction summed out, given those it kept."""

import math
from collections.abc import Sequence

import numpy as np

from ccinfer.compiled.dense.arithmetic import Arithmetic, Table
from ccinfer.support.arrays import Floats, Integers

_BATCH_CELLS = 2**18  # in the distributions that are built at once


def draw_summed(
    operands: Sequence[Table],
    drawn: dict[int, Integers],
    arithmetic: Arithmetic,
    rng: np.random.Generator,
) -> None:
    """Add a column to `drawn` for each axis of the operands that has none yet."""
    sizes: dict[int, int] = {}
    for table in operands:
        sizes.update(zip(table.axes, table.values.shape, strict=True))
    kept = sorted(axis for axis in sizes if axis in drawn)
    summed = sorted(axis for axis in sizes if axis not in drawn)
    if not summed:
        return
    shape = [sizes[axis] for axis in summed]
    # Draws that agree on what was kept share one distribution.
    contexts = np.ravel_multi_index([drawn[a] for a in kept], [sizes[a] for a in kept])
    _, firsts, groups = np.unique(contexts, return_index=True, return_inverse=True)
    cells = np.empty(len(groups), np.int64)
    step = 1 + _BATCH_CELLS // math.prod(shape)
    for start in range(0, len(firsts), step):
        states = {axis: drawn[axis][firsts[start : start + step]] for axis in kept}
        weights = arithmetic.weights([_rows_of(table, states, summed) for table in operands])
        members = np.flatnonzero((groups >= start) & (groups < start + step))
        flat_weights = weights.reshape(len(weights), -1)
        cells[members] = _draw_cells(flat_weights, groups[members] - start, rng)
    drawn.update(zip(summed, np.unravel_index(cells, shape), strict=True))


def _rows_of(table: Table, states: dict[int, Integers], summed: Sequence[int]) -> Floats:
    """Return a row for each context, with an axis for each of `summed`, if only of length one."""
    fixed = [place for place, axis in enumerate(table.axes) if axis in states]
    free = [place for place, axis in enumerate(table.axes) if axis not in states]
    rows = table.values.transpose(*fixed, *free)[tuple(states[table.axes[k]] for k in fixed)]
    missing = [place for place, axis in enumerate(summed, start=1) if axis not in table.axes]
    return np.expand_dims(rows, missing)


def _draw_cells(weights: Floats, rows: Integers, rng: np.random.Generator) -> Integers:
    """Draw a cell from each of `rows`, by binary searches of the cumulative sums, all at once."""
    totals = weights.cumsum(axis=1)
    levels = (1 - rng.random(len(rows))) * totals[rows, -1]
    low = np.zeros(len(rows), np.int64)
    high = np.full(len(rows), weights.shape[1] - 1)
    for _ in range(weights.shape[1].bit_length()):
        middle = (low + high) // 2
        is_below = totals[rows, middle] < levels
        low = np.where(is_below, middle + 1, low)
        high = np.where(is_below, high, middle)
    return high
