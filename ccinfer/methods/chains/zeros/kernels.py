"""Run a program of sums and draws for 64 chains.

Numbers are logs to base two. A value typed `Any` is a SIMD vector, with a lane for each chain.
"""

from typing import Any, NamedTuple

import numpy as np

from ccinfer.jit import inlined_kernel, kernel
from ccinfer.jit.simd import maximum, store, where
from ccinfer.methods.chains.simd import (
    CHAINS,
    GROUPS,
    Floats32,
    by_group,
    exp2,
    load,
    load_groups,
    load_indices,
    log2,
    look_up,
    splat,
    splat_index,
    to_index,
    uniform,
)
from ccinfer.methods.chains.sites import STRIDE, VARIABLE
from ccinfer.support.arrays import Integers

NONE = -1
IMPOSSIBLE = -1e30  # the log of zero; a hundred million still add up within single precision

# A step is a row of `STEP_COLUMNS` numbers. The first is its kind, which says what the others are.
STEP_COLUMNS = 8
_KIND = 0
SUM, DRAW, EXCHANGE, DECIDE = range(4)
# SUM: each cell adds up its inputs, and each group of consecutive cells then sums their weights.
_FIRST_INPUT, _LAST_INPUT, _CELLS, _CELL_SLOT, _GROUP_COUNT, _GROUP_ENDS, _GROUP_SLOT = range(1, 8)
# DRAW: neighbours pick a column of a table in slots, and the variable is drawn from it. Its
# conditional is added to the sums at `_RECORD_AT`, unless that is NONE.
_FIRST_GIVEN, _LAST_GIVEN, _SIZE, _TABLE_SLOT, _COLUMNS, _DRAWN, _RECORD_AT = range(1, 8)
# EXCHANGE: variables A and B swap states, through maps in the tables that list the counterparts.
# DECIDE: the Metropolis test of that swap, from the values in `_SLOT_BEFORE` and the next slot.
_A, _B, _A_SIZE, _A_MAP, _B_SIZE, _B_MAP, _SLOT_BEFORE = range(1, 8)

# An input is a table, of which neighbours pick a column, or else a message in slots. For a message
# the start is NONE, and the width is its first slot instead.
INPUT_COLUMNS = 6
_START, _WIDTH, _FIRST_NEIGHBOUR, _LAST_NEIGHBOUR, _OFFSETS, _IS_TEMPERED = range(INPUT_COLUMNS)


class MoveProgram(NamedTuple):
    """Its working memory is *slots*, each of which holds one number for each chain."""

    steps: Integers
    inputs: Integers
    """The columns of both are named above. A range from first to last leaves out the last."""
    neighbours: Integers
    """A variable, and its stride among the columns."""
    lists: Integers
    """Each input's offset for every cell, and each sum's ends of groups, end to end."""


@kernel
def run(
    program: MoveProgram,
    tables: Floats32,
    first: int,
    last: int,
    beta: float,
    states: Integers,
    keys: Integers,
    slots: Floats32,
    chain_weights: Floats32,
    sums: Floats32,
) -> None:
    """Take steps `first` to `last`. `sums` is as for a sweep, and is left alone if it is empty."""
    steps = program.steps
    lists = program.lists
    for step in range(first, last):
        if steps[step, _KIND] == SUM:
            cells = steps[step, _CELLS]
            work = steps[step, _CELL_SLOT]
            groups = steps[step, _GROUP_COUNT]
            ends = steps[step, _GROUP_ENDS]
            out = steps[step, _GROUP_SLOT]
            for index in range(steps[step, _FIRST_INPUT], steps[step, _LAST_INPUT]):
                is_later = index > steps[step, _FIRST_INPUT]
                _add_input(program, tables, index, is_later, cells, work, beta, states, slots)
            start = work
            for group in range(groups):
                end = work + lists[ends + group]
                store(slots, (out + group) * CHAINS, _log_sum(slots, start, end))
                start = end
        elif steps[step, _KIND] == DRAW:
            _draw(program, step, uniform(step, keys), states, slots, chain_weights, sums)
        else:
            is_wanted = splat(0.0) <= 0.0  # true in every lane
            if steps[step, _KIND] == DECIDE:  # exchanging again takes a rejected swap back
                before = steps[step, _SLOT_BEFORE] * CHAINS
                gain = load(slots, before + CHAINS) - load(slots, before)
                is_wanted = gain <= log2(uniform(step, keys))
            _exchange(steps, step, tables, is_wanted, states)


@inlined_kernel
def _column(neighbours: Integers, first: int, last: int, states: Integers) -> Any:
    """Return the column that these neighbours' states select in each chain."""
    column = splat_index(0)
    for k in range(np.uintp(first), np.uintp(last)):
        its_state = load_indices(states, neighbours[k, VARIABLE] * CHAINS)
        column = column + its_state * neighbours[k, STRIDE]
    return column


@inlined_kernel
def _add_input(
    program: MoveProgram,
    tables: Floats32,
    index: int,
    is_later: bool,
    cells: int,
    work: int,
    beta: float,
    states: Integers,
    slots: Floats32,
) -> None:
    """Write an input to the cells from slot `work` on, or add it to them if it `is_later`."""
    inputs = program.inputs
    lists = program.lists
    row = np.uintp(index)
    start = inputs[row, _START]
    width = inputs[row, _WIDTH]
    offsets = inputs[row, _OFFSETS]
    scale = beta if inputs[row, _IS_TEMPERED] else 1.0
    column = _column(
        program.neighbours, inputs[row, _FIRST_NEIGHBOUR], inputs[row, _LAST_NEIGHBOUR], states
    )
    for cell in range(cells):
        offset = lists[np.uintp(offsets + cell)]
        if start == NONE:
            value = load(slots, (width + offset) * CHAINS) * scale
        else:
            value = look_up(tables, start + offset, width, column) * scale
        if is_later:
            value = value + load(slots, (work + cell) * CHAINS)
        store(slots, (work + cell) * CHAINS, value)


@inlined_kernel
def _log_sum(slots: Floats32, first: int, last: int) -> Any:
    top = load(slots, first * CHAINS)
    if last == first + 1:
        return top
    for slot in range(first + 1, last):
        top = maximum(top, load(slots, slot * CHAINS))
    if last == first + 2:  # one of the two terms is one
        gap = load(slots, first * CHAINS) - load(slots, (first + 1) * CHAINS)
        return top + log2(exp2(0.0 - maximum(gap, 0.0 - gap)) + 1.0)
    total = splat(0.0)
    for slot in range(first, last):
        total = total + exp2(load(slots, slot * CHAINS) - top)
    return top + log2(total)


@inlined_kernel
def _draw(
    program: MoveProgram,
    step: int,
    level: Any,
    states: Integers,
    slots: Floats32,
    chain_weights: Floats32,
    sums: Floats32,
) -> None:
    """Take a DRAW step. The weights end up in the slots of the first column."""
    steps = program.steps
    size = steps[step, _SIZE]
    work = steps[step, _TABLE_SLOT]
    variable = steps[step, _DRAWN]
    place = steps[step, _RECORD_AT]
    column = _column(
        program.neighbours, steps[step, _FIRST_GIVEN], steps[step, _LAST_GIVEN], states
    )
    top = splat(-np.inf)
    for state in range(size):
        logit = load(slots, (work + state) * CHAINS)
        for other in range(1, steps[step, _COLUMNS]):
            other_logit = load(slots, (work + other * size + state) * CHAINS)
            logit = where(column == other, other_logit, logit)
        store(slots, (work + state) * CHAINS, logit)
        top = maximum(top, logit)
    total = splat(0.0)
    for slot in range(work, work + size):
        weight = exp2(load(slots, slot * CHAINS) - top)
        store(slots, slot * CHAINS, weight)
        total = total + weight
    new = splat_index(0)
    below = splat(0.0)
    level = level * total
    for state in range(size - 1):
        below = below + load(slots, (work + state) * CHAINS)
        new = where(below <= level, state + 1, new)
    store(states, variable * CHAINS, new)
    if place != NONE and len(sums):
        chain_weight = load(chain_weights, 0)
        for state in range(size):
            probability = load(slots, (work + state) * CHAINS) * chain_weight / total
            at = 2 * GROUPS * (place + state)
            residual = where(new == state, chain_weight, 0.0) - probability
            store(sums, at, load_groups(sums, at) + by_group(probability))
            store(sums, at + GROUPS, load_groups(sums, at + GROUPS) + by_group(residual))


@inlined_kernel
def _exchange(
    steps: Integers, step: int, tables: Floats32, is_wanted: Any, states: Integers
) -> None:
    """Swap two variables' states, in the chains that want it and where both have a counterpart."""
    a = load_indices(states, steps[step, _A] * CHAINS)
    b = load_indices(states, steps[step, _B] * CHAINS)
    for_b = look_up(tables, steps[step, _A_MAP], steps[step, _A_SIZE], a)
    for_a = look_up(tables, steps[step, _B_MAP], steps[step, _B_SIZE], b)
    is_done = where(is_wanted, where(for_a >= 0.0, for_b, -1.0), -1.0) >= 0.0
    store(states, steps[step, _A] * CHAINS, where(is_done, to_index(for_a), a))
    store(states, steps[step, _B] * CHAINS, where(is_done, to_index(for_b), b))
