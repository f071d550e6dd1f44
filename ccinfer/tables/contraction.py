"""Multiply two tables and sum out some axes, without building the product.

Axes are named by integers and every table lists its axes in increasing order. The result is laid
out the same way, so that the kernels never have to transpose a table.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np

from ccinfer.support.arrays import Floats, log_sum
from ccinfer.tables.loops import SHORTEST_RUN, by_loops
from ccinfer.tables.pieces import Axis, Means, Pieces
from ccinfer.tables.tiles import LANES, by_tiles

Axes = tuple[int, ...]

_SMALL = 2**11  # cells; below this, numpy's low overhead wins
_SMALLEST_TILE = 2**10  # cells
_WORTH_GATHERING = 4  # uses of each number, at which tiles beat even vectorised loops
_LOG_CHUNK = 2**20
_PLAIN = Means()


def contract(
    a: Floats,
    a_axes: Axes,
    b: Floats,
    b_axes: Axes,
    axes: Axes,
    *,
    compiled: bool,
    means: Means = _PLAIN,
) -> Floats:
    """Return the product summed down to `axes`. Use numba only if `compiled` allows it."""
    sizes = dict(zip(a_axes + b_axes, a.shape + b.shape, strict=True))
    cells = math.prod(sizes.values())
    if cells > _SMALL:
        layout = tuple(
            (_A * (axis in a_axes) | _B * (axis in b_axes) | _RESULT * (axis in axes), size)
            for axis, size in sorted(sizes.items())
            if size > 1
        )
        shape = [sizes[axis] for axis in axes]
        if compiled:
            return _pieces(layout).contract(a.ravel(), b.ravel(), means).reshape(shape)
        if _suits_blas(layout):
            return _by_matrices(a, b, layout).reshape(shape)
    label = {axis: index for index, axis in enumerate(sizes)}.__getitem__
    operands: tuple[Any, ...] = a, list(map(label, a_axes)), b, list(map(label, b_axes))
    return np.asarray(np.einsum(*operands, list(map(label, axes))))


def contract_logs(a: Floats, a_axes: Axes, b: Floats, b_axes: Axes, axes: Axes) -> Floats:
    """Do the same for tables of logs: much slower, but with no limit on their range."""
    union = sorted({*a_axes, *b_axes})
    a, b = (
        np.expand_dims(table, [k for k, axis in enumerate(union) if axis not in own])
        for table, own in ((a, a_axes), (b, b_axes))
    )
    a, b = np.broadcast_arrays(a, b)
    return _add_logs(a, b, [axis not in axes for axis in union])


def _add_logs(a: Floats, b: Floats, summed: Sequence[bool]) -> Floats:
    if a.size <= _LOG_CHUNK:
        return np.asarray(log_sum(a + b, tuple(np.flatnonzero(summed).tolist())))
    parts = (_add_logs(x, y, summed[1:]) for x, y in zip(a, b, strict=True))
    if not summed[0]:
        return np.stack(list(parts))
    total = next(parts)
    for part in parts:
        total = np.logaddexp(total, part)
    return total


# For each axis in order: the tables that have it, and its size.
Layout = tuple[tuple[int, int], ...]
_A = 1
_B = 2
_RESULT = 4
_ROWS = _A | _RESULT
_INNER = _A | _B
_COLUMNS = _B | _RESULT
_BATCH = _A | _B | _RESULT


def _cells(layout: Layout, members: int) -> int:
    return math.prod(size for own, size in layout if own == members)


@lru_cache(maxsize=2048)  # slices, rows and later questions repeat the same shapes
def _pieces(layout: Layout) -> Pieces:
    return (by_tiles if _suits_tiles(layout) else by_loops)(_strided(layout))


def _suits_tiles(layout: Layout) -> bool:
    rows, inner, columns = (_cells(layout, members) for members in (_ROWS, _INNER, _COLUMNS))
    if max(rows, columns) < LANES or rows * inner * columns < _SMALLEST_TILE:
        return False
    run = math.prod(size for _, size in takewhile(lambda x: x[0] == layout[-1][0], layout[::-1]))
    reuse = 1 / (1 / rows + 1 / inner + 1 / columns)  # multiplications for each number moved
    return run < SHORTEST_RUN or reuse >= _WORTH_GATHERING


def _suits_blas(layout: Layout) -> bool:
    if any(members in (_A, _B) for members, _ in layout):
        return False
    return math.prod(_cells(layout, members) for members in (_ROWS, _INNER, _COLUMNS)) >= 64


def _by_matrices(a: Floats, b: Floats, layout: Layout) -> Floats:
    def places(*groups: int) -> list[int]:
        return [k for group in groups for k, (members, _) in enumerate(layout) if members == group]

    def as_matrices(table: Floats, *groups: int) -> Floats:
        wanted = places(*groups)
        own = sorted(wanted)
        table = table.reshape([layout[k][1] for k in own]).transpose([own.index(k) for k in wanted])
        return table.reshape([_cells(layout, group) for group in groups])

    product = as_matrices(a, _BATCH, _ROWS, _INNER) @ as_matrices(b, _BATCH, _INNER, _COLUMNS)
    found = places(_BATCH, _ROWS, _COLUMNS)
    axes = sorted(range(len(found)), key=found.__getitem__)
    return np.asarray(product.reshape([layout[k][1] for k in found]).transpose(axes))


def _strided(layout: Layout) -> list[Axis]:
    axes = []
    totals = dict.fromkeys((_A, _B, _RESULT), 1)
    for members, size in reversed(layout):
        axes.append(Axis(size, *(total if members & own else 0 for own, total in totals.items())))
        totals = {own: total * size if members & own else total for own, total in totals.items()}
    return axes[::-1]
