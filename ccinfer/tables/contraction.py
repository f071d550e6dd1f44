"""Tensor contraction: multiply two tables and sum out some axes, without building the product.

Axes are named by integers and every table lists its axes in increasing order. The result is laid
out the same way, so that the kernels never have to transpose a table.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ccinfer.support.arrays import Floats, log_sum
from ccinfer.tables.loops import SHORTEST_RUN, by_loops
from ccinfer.tables.pieces import Axis, Pieces, Resources
from ccinfer.tables.tiles import LANES, by_tiles

Axes = tuple[int, ...]

Layout = tuple[tuple[int, int], ...]
"""For each axis in order: its role, and its size."""

# An axis's role has a bit for each table that has the axis.
_A = 1
_B = 2
_RESULT = 4
# The roles in a batch of matrix products, (rows x inner) @ (inner x columns).
_ROWS = _A | _RESULT
_INNER = _A | _B
_COLUMNS = _B | _RESULT
_BATCH = _A | _B | _RESULT

_SMALL = 2**11  # cells; below this, numpy's low overhead wins
_SMALLEST_TILE = 2**10  # cells
_SMALLEST_FOR_BLAS = 64  # multiplications in each matrix product
_WORTH_GATHERING = 4  # uses of each number, at which tiles beat even vectorised loops
_LOG_CHUNK = 2**20  # the most cells of a product of logs that are built at once
_ONE_THREAD = Resources()


def contract(
    a: Floats,
    a_axes: Axes,
    b: Floats,
    b_axes: Axes,
    axes: Axes,
    *,
    compiled: bool,
    means: Resources = _ONE_THREAD,
) -> Floats:
    """Return the product summed down to `axes`. Use numba only if `compiled` allows it."""
    sizes = dict(zip(a_axes + b_axes, a.shape + b.shape, strict=True))
    cells = math.prod(sizes.values())
    if cells > _SMALL:
        layout = _layout(sizes, a_axes, b_axes, axes)
        shape = [sizes[axis] for axis in axes]
        if compiled:
            return _pieces(layout).contract(a.ravel(), b.ravel(), means).reshape(shape)
        if _suits_blas(layout):
            return _by_matrices(a, b, layout).reshape(shape)
    # einsum only takes small numbers as labels.
    label = {axis: index for index, axis in enumerate(sizes)}.__getitem__
    operands: tuple[Any, ...] = a, list(map(label, a_axes)), b, list(map(label, b_axes))
    return np.asarray(np.einsum(*operands, list(map(label, axes))))


def contract_logs(a: Floats, a_axes: Axes, b: Floats, b_axes: Axes, axes: Axes) -> Floats:
    """Do the same for tables of logs: much slower, but with no limit on their range."""
    union = sorted({*a_axes, *b_axes})
    a = np.expand_dims(a, [k for k, axis in enumerate(union) if axis not in a_axes])
    b = np.expand_dims(b, [k for k, axis in enumerate(union) if axis not in b_axes])
    a, b = np.broadcast_arrays(a, b)
    return _add_logs(a, b, [axis not in axes for axis in union])


def _add_logs(a: Floats, b: Floats, summed: Sequence[bool]) -> Floats:
    """Contract logs of one shape over the `summed` axes. Split large ones along the first axis."""
    if a.size <= _LOG_CHUNK:
        return np.asarray(log_sum(a + b, tuple(np.flatnonzero(summed).tolist())))
    parts = (_add_logs(a_part, b_part, summed[1:]) for a_part, b_part in zip(a, b, strict=True))
    if not summed[0]:
        return np.stack(list(parts))
    total = next(parts)
    for part in parts:
        total = np.logaddexp(total, part)
    return total


def _layout(sizes: dict[int, int], a_axes: Axes, b_axes: Axes, result_axes: Axes) -> Layout:
    layout = []
    for axis, size in sorted(sizes.items()):
        if size > 1:
            role = _A if axis in a_axes else 0
            role |= _B if axis in b_axes else 0
            role |= _RESULT if axis in result_axes else 0
            layout.append((role, size))
    return tuple(layout)


def _cells(layout: Layout, wanted_role: int) -> int:
    return math.prod(size for role, size in layout if role == wanted_role)


def _matrix_sides(layout: Layout) -> tuple[int, int, int]:
    return _cells(layout, _ROWS), _cells(layout, _INNER), _cells(layout, _COLUMNS)


@lru_cache(maxsize=2048)  # cutset assignments, rows and later questions repeat the same shapes
def _pieces(layout: Layout) -> Pieces:
    plan = by_tiles if _suits_tiles(layout) else by_loops
    return plan(_strided(layout))


def _suits_tiles(layout: Layout) -> bool:
    """Tiles need large matrices. Then they win if loops would not vectorise, or by reuse."""
    rows, inner, columns = _matrix_sides(layout)
    if max(rows, columns) < LANES or rows * inner * columns < _SMALLEST_TILE:
        return False
    last_role, _ = layout[-1]
    run = 1  # the length of the innermost loop, which spans the last axes of one role
    for role, size in reversed(layout):
        if role != last_role:
            break
        run *= size
    reuse = 1 / (1 / rows + 1 / inner + 1 / columns)  # multiplications for each number moved
    return run < SHORTEST_RUN or reuse >= _WORTH_GATHERING


def _suits_blas(layout: Layout) -> bool:
    if any(role in (_A, _B) for role, _ in layout):  # a matrix product has no such axis
        return False
    return math.prod(_matrix_sides(layout)) >= _SMALLEST_FOR_BLAS


def _by_matrices(a: Floats, b: Floats, layout: Layout) -> Floats:
    """Transpose both tables into batches of matrices, multiply those, and transpose back."""
    sizes = [size for _, size in layout]

    def axes_with(*roles: int) -> list[int]:
        return [k for wanted in roles for k, (role, _) in enumerate(layout) if role == wanted]

    def as_matrices(table: Floats, *roles: int) -> Floats:
        wanted = axes_with(*roles)
        stored = sorted(wanted)
        table = table.reshape([sizes[k] for k in stored])
        table = table.transpose([stored.index(k) for k in wanted])
        return table.reshape([_cells(layout, role) for role in roles])

    product = as_matrices(a, _BATCH, _ROWS, _INNER) @ as_matrices(b, _BATCH, _INNER, _COLUMNS)
    product_axes = axes_with(_BATCH, _ROWS, _COLUMNS)
    increasing = sorted(range(len(product_axes)), key=product_axes.__getitem__)
    return np.asarray(product.reshape([sizes[k] for k in product_axes]).transpose(increasing))


def _strided(layout: Layout) -> list[Axis]:
    """Work out each axis's stride in the three tables, which are all in C order."""
    axes = []
    next_stride = {_A: 1, _B: 1, _RESULT: 1}
    for role, size in reversed(layout):
        strides = []
        for table in (_A, _B, _RESULT):
            if role & table:
                strides.append(next_stride[table])
                next_stride[table] *= size
            else:
                strides.append(0)
        axes.append(Axis(size, *strides))
    return axes[::-1]
