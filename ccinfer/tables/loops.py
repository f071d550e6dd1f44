"""Contract by plain loops, for when each number is used too seldom to be worth gathering."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ccinfer.jit import inlined_kernel, summing_kernel
from ccinfer.support.arrays import Floats, Integers
from ccinfer.tables.pieces import Axis, Pieces, as_array, offsets

SHORTEST_RUN = 16  # for the innermost loop to be worth vectorising
# Cells: those that are looked up, and those with their runs.
_BLOCK = 2**10
_PIECE = 2**14


def by_loops(axes: Sequence[Axis]) -> Pieces:
    """Look up a block of inner axes, and vectorise the last if it is long."""
    *outer, run = axes
    while outer and _continues(outer[-1], run) and outer[-1].size * run.size <= _PIECE:
        run = run._replace(size=outer.pop().size * run.size)
    if run.size < SHORTEST_RUN:
        outer = [*axes]
        run = Axis(1, 1, 1, 1)
    block = list[Axis]()
    cells = 1
    while outer and (cells := cells * outer[-1].size) <= min(_BLOCK, _PIECE / run.size):
        block.insert(0, outer.pop())
    return Pieces(partial(_accumulate, as_array([*block, run])), outer, axes)


def _continues(axis: Axis, run: Axis) -> bool:
    return axis[1:] == (run.size * run.in_a, run.size * run.in_b, run.size * run.in_result)


@summing_kernel
def _accumulate(
    axes: Integers, a: Floats, b: Floats, result: Floats, places: Integers, terms: Integers
) -> None:
    block = offsets(axes[:-1])
    run, in_a, in_b, in_result = axes[-1]
    targets = offsets(axes[:-1][axes[:-1, 3] > 0])[:, 2].copy()
    for place in places:
        z = result[place[2] :]
        for target in targets:
            z[target] = 0.0
        for target in targets if run > 1 and in_result else targets[:0]:
            z[target : target + run] = 0.0
        for term in terms:
            x = a[place[0] + term[0] :]
            y = b[place[1] + term[1] :]
            if run == 1:
                for cell in range(len(block)):
                    z[block[cell, 2]] += x[block[cell, 0]] * y[block[cell, 1]]
            else:
                _accumulate_runs(x, y, z, block, run, in_a > 0, in_b > 0, in_result > 0)


@inlined_kernel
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
    first = 0
    second = 1
    if not in_a:
        a, b, first, second, in_b = b, a, 1, 0, False
    for cell in range(len(block)):
        i = block[cell, first]
        j = block[cell, second]
        k = block[cell, 2]
        weight = b[j]
        total = 0.0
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
