"""Contract by matrix products on tiles, which are gathered into the cache and scattered back.

Unlike a call to BLAS, it never transposes a whole table, and it runs on the threads it is given
(GETT; Springer and Bientinesi, 2018).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numba import types

from ccinfer.jit import inlined_kernel, inner_kernel, summing_kernel
from ccinfer.jit.simd import Vector, loader, splatter, store
from ccinfer.support.arrays import Floats, Integers
from ccinfer.tables.pieces import Axis, Means, as_array, cells_of, in_pieces, offsets

_TILE = 2**12  # entries, which about fill a first-level cache
LANES, _COLUMNS = 8, 4  # of the sums that are kept in registers
_VECTOR = Vector(types.float64, LANES)
_load, _splat = loader(_VECTOR), splatter(_VECTOR)


def by_tiles(a: Floats, b: Floats, axes: Sequence[Axis], means: Means) -> Floats:
    rows = [axis for axis in axes if axis.in_result and not axis.in_b]
    columns = [axis for axis in axes if axis.in_result and not axis.in_a]
    if cells_of(rows) < cells_of(columns):  # the lanes run along the rows
        return by_tiles(b, a, [Axis(size, j, i, k) for size, i, j, k in axes], means)
    inner = [axis for axis in axes if not axis.in_result]
    tile = _tile(rows, inner, columns)
    inside = [axis for group in tile for axis in group]
    outer = [axis for axis in axes if axis not in inside]
    row_axes, inner_axes, column_axes = map(as_array, tile)
    fill = partial(_multiply, a, b, row_axes, inner_axes, column_axes)
    return in_pieces(fill, outer, axes, means)


def _tile(*groups: list[Axis]) -> list[list[Axis]]:
    """Keep adding the next innermost axis to the shortest side, for as long as the tile fits."""
    counts, sides, growing = [0, 0, 0], [1, 1, 1], [k for k in range(3) if groups[k]]
    while growing:
        k = min(growing, key=sides.__getitem__)
        longer = sides[k] * groups[k][-1 - counts[k]].size
        if fits := not counts[k] or longer * max(sides[k - 1], sides[k - 2]) <= _TILE:
            counts[k], sides[k] = counts[k] + 1, longer
        if not fits or counts[k] == len(groups[k]):
            growing.remove(k)
    return [group[len(group) - count :] for group, count in zip(groups, counts, strict=True)]


@summing_kernel
def _multiply(
    a: Floats,
    b: Floats,
    row_axes: Integers,
    inner_axes: Integers,
    column_axes: Integers,
    result: Floats,
    places: Integers,
    terms: Integers,
) -> None:
    rows, inner, columns = offsets(row_axes), offsets(inner_axes), offsets(column_axes)
    # An odd number of cache lines between rows keeps them from evicting each other.
    height, width = (-(-len(rows) // LANES) | 1) * LANES, -(-len(columns) // _COLUMNS) * _COLUMNS
    left, right = np.zeros(len(inner) * height), np.zeros(len(inner) * width)
    product = np.empty(width * height)
    rows_a, rows_result = rows[:, 0].copy(), rows[:, 2].copy()
    inner_a, inner_b = inner[:, 0].copy(), inner[:, 1].copy()
    columns_b, columns_result = columns[:, 1].copy(), columns[:, 2].copy()
    held_a = held_b = np.uintp(len(a) + len(b))
    for place in places:
        for index, term in enumerate(terms):
            if held_a != place[0] + term[0]:
                held_a = place[0] + term[0]
                _gather(a[held_a:], inner_a, rows_a, left, height)
            if held_b != place[1] + term[1]:
                held_b = place[1] + term[1]
                _gather(b[held_b:], inner_b, columns_b, right, width)
            _add_product(left, right, product, len(rows), len(inner), height, width, index > 0)
        _scatter(result[place[2] :], columns_result, rows_result, product, height)


@inlined_kernel
def _goes_across(lines: Integers, along: Integers) -> bool:
    """Tell whether a copy's inner loop should go from line to line. It should be long and dense."""
    last = LANES - 1
    return len(lines) > last and (len(along) <= last or lines[last] < along[last])


@inner_kernel
def _gather(table: Floats, lines: Integers, along: Integers, tile: Floats, stride: int) -> None:
    if _goes_across(lines, along):
        for k, start in enumerate(along):
            for line in range(len(lines)):
                tile[np.uintp(line * stride + k)] = table[start + lines[line]]
    else:
        for line, start in enumerate(lines):
            for k in range(len(along)):
                tile[np.uintp(line * stride + k)] = table[start + along[k]]


@inlined_kernel
def _scatter(table: Floats, lines: Integers, along: Integers, tile: Floats, stride: int) -> None:
    if _goes_across(lines, along):
        for k, start in enumerate(along):
            for line in range(len(lines)):
                table[start + lines[line]] = tile[np.uintp(line * stride + k)]
    else:
        for line, start in enumerate(lines):
            for k in range(len(along)):
                table[start + along[k]] = tile[np.uintp(line * stride + k)]


@inlined_kernel
def _add_product(
    left: Floats,
    right: Floats,
    product: Floats,
    rows: int,
    inner: int,
    height: int,
    width: int,
    is_begun: bool,
) -> None:
    for row in range(0, rows, LANES):
        for column in range(0, width, _COLUMNS):
            at = column * height + row
            s0 = s1 = s2 = s3 = _splat(0.0)
            if is_begun:
                s0, s1 = _load(product, at), _load(product, at + height)
                s2, s3 = _load(product, at + 2 * height), _load(product, at + 3 * height)
            for k in range(inner):
                lanes, j = _load(left, k * height + row), np.uintp(k * width + column)
                s0 = s0 + lanes * right[j]
                s1 = s1 + lanes * right[j + np.uintp(1)]
                s2 = s2 + lanes * right[j + np.uintp(2)]
                s3 = s3 + lanes * right[j + np.uintp(3)]
            store(product, at, s0)
            store(product, at + height, s1)
            store(product, at + 2 * height, s2)
            store(product, at + 3 * height, s3)
