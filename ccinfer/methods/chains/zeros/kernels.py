"""Run a program of sums and draws for 64 chains. Numbers are logs to base two."""

from typing import Any, NamedTuple

import numpy as np

from ccinfer.jit import inlined_kernel, kernel
from ccinfer.jit.simd import maximum, store, where
from ccinfer.methods.chains.lanes import (
    CHAINS,
    GROUPS,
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
from ccinfer.support.arrays import Integers

SUM, DRAW, EXCHANGE, DECIDE = range(4)
NONE = -1


class MoveProgram(NamedTuple):
    """A slot holds one number for each chain."""

    steps: Integers
    """A kind, and then by kind:

    SUM: its first and last input, its cells, their first slot, its groups, where their ends are
    listed, and their first slot. Each cell adds up its inputs, and each group its cells' weights.
    DRAW: the first and last neighbour that pick a column, the number of states, the first slot,
    the number of columns, the variable, and where to record it, or NONE.
    EXCHANGE: two variables, and for each the number and the place of its counterparts.
    DECIDE: the same, and the slot of the value before the exchange, which that after follows.
    """
    inputs: Integers
    """Where a table starts and its columns, or else NONE and a first slot. Then its first and
    last neighbour, where its offset for each cell is listed, and whether it is tempered."""
    neighbours: Integers
    """A variable, and how many columns one of its states moves."""
    lists: Integers


@kernel
def run(
    program: MoveProgram,
    tables: Any,
    first: int,
    last: int,
    beta: float,
    states: Integers,
    keys: Integers,
    slots: Any,
    chain_weights: Any,
    sums: Any,
) -> None:
    """Take these steps. `sums` is as for a sweep, and is left alone if it is empty."""
    steps = program.steps
    lists = program.lists
    for step in range(first, last):
        if steps[step, 0] == SUM:
            cells = steps[step, 3]
            work = steps[step, 4]
            groups = steps[step, 5]
            ends = steps[step, 6]
            out = steps[step, 7]
            for index in range(steps[step, 1], steps[step, 2]):
                _add_input(
                    program, tables, index, index > steps[step, 1], cells, work, beta, states, slots
                )
            start = work
            for group in range(groups):
                store(
                    slots,
                    (out + group) * CHAINS,
                    _log_sum(slots, start, work + lists[ends + group]),
                )
                start = work + lists[ends + group]
        elif steps[step, 0] == DRAW:
            _draw(program, step, uniform(step, keys), states, slots, chain_weights, sums)
        else:
            is_wanted = splat(0.0) <= 0.0
            if steps[step, 0] == DECIDE:  # exchanging again takes it back
                before = steps[step, 7] * CHAINS
                gain = load(slots, before + CHAINS) - load(slots, before)
                is_wanted = gain <= log2(uniform(step, keys))
            _exchange(steps, step, tables, is_wanted, states)


@inlined_kernel
def _column(neighbours: Integers, first: int, last: int, states: Integers) -> Any:
    column = splat_index(0)
    for k in range(np.uintp(first), np.uintp(last)):
        column = column + load_indices(states, neighbours[k, 0] * CHAINS) * neighbours[k, 1]
    return column


@inlined_kernel
def _add_input(
    program: MoveProgram,
    tables: Any,
    index: int,
    is_later: bool,
    cells: int,
    work: int,
    beta: float,
    states: Integers,
    slots: Any,
) -> None:
    inputs = program.inputs
    lists = program.lists
    row = np.uintp(index)
    start = inputs[row, 0]
    width = inputs[row, 1]
    offsets = inputs[row, 4]
    scale = beta if inputs[row, 5] else 1.0
    column = _column(program.neighbours, inputs[row, 2], inputs[row, 3], states)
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
def _log_sum(slots: Any, first: int, last: int) -> Any:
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
    slots: Any,
    chain_weights: Any,
    sums: Any,
) -> None:
    """The weights end up in the slots of the first column."""
    steps = program.steps
    size = steps[step, 3]
    work = steps[step, 4]
    variable = steps[step, 6]
    place = steps[step, 7]
    column = _column(program.neighbours, steps[step, 1], steps[step, 2], states)
    top = splat(-np.inf)
    for state in range(size):
        logit = load(slots, (work + state) * CHAINS)
        for other in range(1, steps[step, 5]):
            logit = where(
                column == other, load(slots, (work + other * size + state) * CHAINS), logit
            )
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
            surprise = where(new == state, chain_weight, 0.0) - probability
            store(sums, at, load_groups(sums, at) + by_group(probability))
            store(sums, at + GROUPS, load_groups(sums, at + GROUPS) + by_group(surprise))


@inlined_kernel
def _exchange(steps: Integers, step: int, tables: Any, is_wanted: Any, states: Integers) -> None:
    a = load_indices(states, steps[step, 1] * CHAINS)
    b = load_indices(states, steps[step, 2] * CHAINS)
    for_b = look_up(tables, steps[step, 4], steps[step, 3], a)
    for_a = look_up(tables, steps[step, 6], steps[step, 5], b)
    is_done = where(is_wanted, where(for_a >= 0.0, for_b, -1.0), -1.0) >= 0.0
    store(states, steps[step, 1] * CHAINS, where(is_done, to_index(for_a), a))
    store(states, steps[step, 2] * CHAINS, where(is_done, to_index(for_b), b))
