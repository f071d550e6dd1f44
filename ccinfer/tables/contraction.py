"""Multiply two tables and sum out some axes, without building the product.

Axes are named by integers and every table lists its axes in increasing order. The result is laid
out the same way, so most contractions stream through memory and need no transposition.
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ccinfer.jit import kernel, summing_kernel
from ccinfer.support.arrays import Floats, Integers, log_sum
from ccinfer.tables.pieces import WORTH_SHARING, Box, Means, in_pieces, part_of

Axes = tuple[int, ...]

_SMALL = 2**11  # cells; below this, numpy's low overhead wins
_MODEST = 2**15  # cells; up to here, neither threads nor an arena are worth the calls
_MATRIX_SIDE = 8  # from here on, the transpositions that BLAS needs pay for themselves
_RUN = 16  # the shortest inner loop worth vectorising
_BLOCK = 2**10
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
        layout = [
            (_A * (axis in a_axes) | _B * (axis in b_axes) | _RESULT * (axis in axes), size)
            for axis, size in sorted(sizes.items())
            if size > 1
        ]
        if _suits_blas(layout, compiled):
            is_shared = means.threads > 1 and cells >= _MATRIX_SIDE * WORTH_SHARING
            product = _by_blocks(a, b, layout, means) if is_shared else _by_matrices(a, b, layout)
            product = product.reshape([sizes[axis] for axis in axes])
            # The loops need C order. Without them, the next transposition would copy it again.
            return np.asarray(product, order="C" if compiled else "K")
        if compiled:
            return _by_loops(a, b, layout, means).reshape([sizes[axis] for axis in axes])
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
Layout = list[tuple[int, int]]
_A, _B, _RESULT = 1, 2, 4
_ROWS, _INNER, _COLUMNS, _BATCH = _A | _RESULT, _A | _B, _B | _RESULT, _A | _B | _RESULT


def _cells(layout: Layout, members: int) -> int:
    return math.prod(size for own, size in layout if own == members)


def _suits_blas(layout: Layout, compiled: bool) -> bool:
    if any(members in (_A, _B) for members, _ in layout):
        return False
    rows, inner, columns = (_cells(layout, members) for members in (_ROWS, _INNER, _COLUMNS))
    reuse = 1 / (1 / rows + 1 / inner + 1 / columns)  # multiplications for each number moved
    return reuse >= _MATRIX_SIDE / 2 if compiled else rows * inner * columns >= 64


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


def _by_blocks(a: Floats, b: Floats, layout: Layout, means: Means) -> Floats:
    """Threads also share the transpositions, which BLAS's own threads would not."""
    sizes = [size for _, size in layout]
    in_a, in_b, in_result = (_has(layout, table) for table in (_A, _B, _RESULT))
    a, b = a.reshape(list(compress(sizes, in_a))), b.reshape(list(compress(sizes, in_b)))

    def fill(box: Box, result: Floats) -> None:
        block = [(members, len(states)) for (members, _), states in zip(layout, box, strict=True)]
        product = _by_matrices(part_of(a, box, in_a), part_of(b, box, in_b), block)
        part_of(result, box, in_result)[...] = product

    return in_pieces(fill, sizes, in_result, means)


def _has(layout: Layout, table: int) -> list[bool]:
    return [bool(members & table) for members, _ in layout]


def _by_loops(a: Floats, b: Floats, layout: Layout, means: Means) -> Floats:
    while len(layout) > 1 and layout[-2][0] == layout[-1][0]:  # the innermost loop should be long
        layout = [*layout[:-2], (layout[-1][0], layout[-2][1] * layout[-1][1])]
    strides = np.zeros((len(layout), 3), dtype=np.int64)
    totals = [1, 1, 1]
    for index, (members, size) in reversed(list(enumerate(layout))):
        for column, table in enumerate((_A, _B, _RESULT)):
            if members & table:
                strides[index, column] = totals[column]
                totals[column] *= size
    a, b, sizes = a.ravel(), b.ravel(), [size for _, size in layout]
    if math.prod(sizes) <= _MODEST:
        _accumulate(a, b, result := np.zeros(totals[2]), np.array(sizes), strides)
        return result
    in_result = _has(layout, _RESULT)

    def fill(box: Box, result: Floats) -> None:
        part_of(result, box, in_result).fill(0.0)
        i, j, k = [states.start for states in box] @ strides
        _accumulate(a[i:], b[j:], result.ravel()[k:], np.array(list(map(len, box))), strides)

    return in_pieces(fill, sizes, in_result, means)


@kernel
def _offsets(sizes: Integers, strides: Integers) -> Integers:
    """List, for each cell of some axes in C order, its offset in each of the three tables."""
    offsets, count = np.zeros((sizes.prod(), 3), np.uintp), 1
    for axis in range(len(sizes) - 1, -1, -1):
        for cell in range(count, count * sizes[axis]):
            for table in range(3):
                offsets[cell, table] = offsets[cell - count, table] + np.uintp(strides[axis, table])
        count *= sizes[axis]
    return offsets


@kernel
def _accumulate(a: Floats, b: Floats, result: Floats, sizes: Integers, strides: Integers) -> None:
    """Count through the outer axes, look up a block of inner ones, vectorise a long last."""
    run = sizes[-1] if sizes[-1] >= _RUN else 1
    stop = split = len(sizes) - (run > 1)
    while split > 0 and sizes[split - 1 : stop].prod() <= _BLOCK:
        split -= 1
    block = _offsets(sizes[split:stop], strides[split:stop])
    in_a, in_b, in_result = strides[-1, 0] > 0, strides[-1, 1] > 0, strides[-1, 2] > 0
    digits, i, j, k = np.zeros(split, np.int64), 0, 0, 0
    for _ in range(sizes[:split].prod()):
        x, y, z = a[i:], b[j:], result[k:]
        if run == 1:
            for cell in range(len(block)):
                z[block[cell, 2]] += x[block[cell, 0]] * y[block[cell, 1]]
        else:
            _accumulate_runs(x, y, z, block, np.uintp(run), in_a, in_b, in_result)
        for axis in range(split - 1, -1, -1):
            step = 1 if digits[axis] + 1 < sizes[axis] else -digits[axis]
            digits[axis] += step
            i += step * strides[axis, 0]
            j += step * strides[axis, 1]
            k += step * strides[axis, 2]
            if step == 1:
                break


@summing_kernel
def _accumulate_runs(
    a: Floats,
    b: Floats,
    result: Floats,
    block: Integers,
    run: np.uintp,
    in_a: bool,
    in_b: bool,
    in_result: bool,
) -> None:
    first, second = 0, 1
    if not in_a:
        a, b, first, second, in_b = b, a, 1, 0, False
    for cell in range(len(block)):
        i, j, k = block[cell, first], block[cell, second], block[cell, 2]
        weight, total = b[j], 0.0
        if in_result and in_b:
            for step in range(run):
                result[k + step] += a[i + step] * b[j + step]
        elif in_result:
            for step in range(run):
                result[k + step] += a[i + step] * weight
        else:
            for step in range(run):
                total += a[i + step] * (b[j + step] if in_b else weight)
            result[k] += total
