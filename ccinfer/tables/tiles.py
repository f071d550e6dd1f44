"""Contract by matrix products on tiles, which are gathered into the cache and scattered back.

Unlike a call to BLAS, it never transposes a whole table, and it runs on the threads it is given
(GETT; Springer and Bientinesi, 2018).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numba import types

from ccinfer.jit import inlined_kernel, inner_kernel, summing_kernel
from ccinfer.jit.simd import Vector, broadcaster, loader, store
from ccinfer.support.arrays import Floats, Integers
from ccinfer.tables.pieces import IN_A, IN_B, IN_RESULT, Axis, Pieces, as_array, cells_of, offsets

_TILE = 2**12  # entries, which about fill a first-level cache
# The sums that are kept in registers: a vector of `LANES` rows, for each of `_COLUMNS` columns.
LANES = 8
_COLUMNS = 4
_VECTOR = Vector(types.float64, LANES)
_load = loader(_VECTOR)
_splat = broadcaster(_VECTOR)


def by_tiles(axes: Sequence[Axis]) -> Pieces:
    """Divide the axes into outer ones, and the rows, inner axes and columns of a tile."""
    rows = [axis for axis in axes if axis.in_result and not axis.in_b]
    columns = [axis for axis in axes if axis.in_result and not axis.in_a]
    inner = [axis for axis in axes if not axis.in_result]
    is_swapped = cells_of(rows) < cells_of(columns)  # the lanes run along the longer side
    tile = _tile(columns, inner, rows) if is_swapped else _tile(rows, inner, columns)
    outer = [axis for axis in axes if not any(axis in side for side in tile)]
    return Pieces(partial(_multiply, tuple(map(as_array, tile)), is_swapped), outer, axes)


def _tile(*groups: list[Axis]) -> list[list[Axis]]:
    """Choose the innermost axes of each of three groups, as the sides of a tile.

    The shortest side takes its next axis, for as long as each of the three matrices fits.
    """
    counts = [0, 0, 0]
    sides = [1, 1, 1]
    growing = [k for k in range(3) if groups[k]]
    while growing:
        k = min(growing, key=sides.__getitem__)
        longer = sides[k] * groups[k][-1 - counts[k]].size
        longest_other = max(sides[k - 1], sides[k - 2])
        fits = counts[k] == 0 or longer * longest_other <= _TILE
        if fits:
            counts[k] += 1
            sides[k] = longer
        if not fits or counts[k] == len(groups[k]):
            growing.remove(k)
    return [group[len(group) - count :] for group, count in zip(groups, counts, strict=True)]


@summing_kernel
def _multiply(
    tile: tuple[Integers, ...],
    is_swapped: bool,
    a: Floats,
    b: Floats,
    result: Floats,
    places: Integers,
    terms: Integers,
) -> None:
    """Fill some places of the result. A tile is gathered only if it differs from the last one."""
    rows = offsets(tile[0])
    inner = offsets(tile[1])
    columns = offsets(tile[2])
    a, b = (b, a) if is_swapped else (a, b)
    in_a, in_b = (IN_B, IN_A) if is_swapped else (IN_A, IN_B)
    vectors = (len(rows) + LANES - 1) // LANES
    # An odd number of cache lines between rows keeps them from evicting each other.
    height = (vectors | 1) * LANES
    width = (len(columns) + _COLUMNS - 1) // _COLUMNS * _COLUMNS
    left = np.zeros(len(inner) * height)
    right = np.zeros(len(inner) * width)
    product = np.empty(width * height)
    rows_a = rows[:, in_a].copy()
    rows_result = rows[:, IN_RESULT].copy()
    inner_a = inner[:, in_a].copy()
    inner_b = inner[:, in_b].copy()
    columns_b = columns[:, in_b].copy()
    columns_result = columns[:, IN_RESULT].copy()
    # Where the tiles in `left` and `right` came from. No tile starts at this initial value.
    held_a = held_b = np.uintp(len(a) + len(b))
    for place in places:
        for index, term in enumerate(terms):
            if held_a != place[in_a] + term[in_a]:
                held_a = place[in_a] + term[in_a]
                _gather(a[held_a:], inner_a, rows_a, left, height)
            if held_b != place[in_b] + term[in_b]:
                held_b = place[in_b] + term[in_b]
                _gather(b[held_b:], inner_b, columns_b, right, width)
            _add_product(left, right, product, len(rows), len(inner), height, width, index > 0)
        _scatter(result[place[IN_RESULT] :], columns_result, rows_result, product, height)


@inlined_kernel
def _goes_across(lines: Integers, along: Integers) -> bool:
    """Tell whether a copy's inner loop should go from line to line. It should be long and dense."""
    last = LANES - 1
    return len(lines) > last and (len(along) <= last or lines[last] < along[last])


@inner_kernel
def _gather(table: Floats, lines: Integers, along: Integers, tile: Floats, stride: int) -> None:
    """Copy `table[lines[i] + along[k]]` to `tile[i * stride + k]`, for every i and k."""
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
    """Copy a tile back into a table, as the inverse of `_gather`."""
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
    accumulate: bool,
) -> None:
    """Write the matrix product of two tiles to `product`, or with `accumulate` add it."""
    for row in range(0, rows, LANES):
        for column in range(0, width, _COLUMNS):
            at = column * height + row
            s0 = s1 = s2 = s3 = _splat(0.0)
            if accumulate:
                s0 = _load(product, at)
                s1 = _load(product, at + height)
                s2 = _load(product, at + 2 * height)
                s3 = _load(product, at + 3 * height)
            for k in range(inner):
                lanes = _load(left, k * height + row)
                j = np.uintp(k * width + column)
                s0 = s0 + lanes * right[j]
                s1 = s1 + lanes * right[j + np.uintp(1)]
                s2 = s2 + lanes * right[j + np.uintp(2)]
                s3 = s3 + lanes * right[j + np.uintp(3)]
            store(product, at, s0)
            store(product, at + height, s1)
            store(product, at + 2 * height, s2)
            store(product, at + 3 * height, s3)
