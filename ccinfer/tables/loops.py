"""Contract by plain loops, for when each number is used too seldom to be worth gathering.

A piece has two levels. Its `run` is the innermost loop, over adjacent entries, which the compiler
vectorises. Its `block` is the axes just outside the run, whose offsets come from a look-up table.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ccinfer.jit import inlined_kernel, summing_kernel
from ccinfer.support.arrays import Floats, Integers
from ccinfer.tables.pieces import (
    FIRST_STRIDE,
    IN_A,
    IN_B,
    IN_RESULT,
    Axis,
    Pieces,
    as_array,
    offsets,
)

SHORTEST_RUN = 16  # for the innermost loop to be worth vectorising
_BLOCK = 2**10  # the most cells in a block
_PIECE = 2**14  # the most cells in a block times its run


def by_loops(axes: Sequence[Axis]) -> Pieces:
    """Divide the axes into outer ones, a block and a run. A run that is too short is dropped."""
    *outer, run = axes
    while outer and _continues(outer[-1], run) and outer[-1].size * run.size <= _PIECE:
        run = run._replace(size=outer.pop().size * run.size)
    if run.size < SHORTEST_RUN:
        outer = [*axes]
        run = Axis(1, 1, 1, 1)
    block = list[Axis]()
    cells = 1
    most_cells = min(_BLOCK, _PIECE / run.size)
    while outer and cells * outer[-1].size <= most_cells:
        cells *= outer[-1].size
        block.insert(0, outer.pop())
    return Pieces(partial(_accumulate, as_array([*block, run])), outer, axes)


def _continues(axis: Axis, run: Axis) -> bool:
    """Tell whether `axis` goes on where `run` ends in all three tables, so that they can merge."""
    return (
        axis.in_a == run.size * run.in_a
        and axis.in_b == run.size * run.in_b
        and axis.in_result == run.size * run.in_result
    )


@summing_kernel
def _accumulate(
    axes: Integers, a: Floats, b: Floats, result: Floats, places: Integers, terms: Integers
) -> None:
    """Fill some places of the result. `axes` are those of the block, and then the run."""
    block_axes = axes[:-1]
    block = offsets(block_axes)
    run, in_a, in_b, in_result = axes[-1]
    kept_axes = block_axes[block_axes[:, FIRST_STRIDE + IN_RESULT] > 0]
    targets = offsets(kept_axes)[:, IN_RESULT].copy()
    for place in places:
        sums = result[place[IN_RESULT] :]
        for target in targets:
            sums[target] = 0.0
        if run > 1 and in_result:
            for target in targets:
                sums[target : target + run] = 0.0
        for term in terms:
            a_piece = a[place[IN_A] + term[IN_A] :]
            b_piece = b[place[IN_B] + term[IN_B] :]
            if run == 1:
                for cell in range(len(block)):
                    product = a_piece[block[cell, IN_A]] * b_piece[block[cell, IN_B]]
                    sums[block[cell, IN_RESULT]] += product
            else:
                _accumulate_runs(
                    a_piece, b_piece, sums, block, run, in_a > 0, in_b > 0, in_result > 0
                )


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
    """Add up one run for each cell of the block. The flags say which tables the run lies in."""
    a_column = IN_A
    b_column = IN_B
    if not in_a:  # swap the operands, so that the run always lies in `a`
        a, b = b, a
        a_column = IN_B
        b_column = IN_A
        in_b = False
    for cell in range(len(block)):
        i = block[cell, a_column]
        j = block[cell, b_column]
        k = block[cell, IN_RESULT]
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
