"""A stratum of the likeliest states, found by best-first search and weighed exactly.

Whenever a chain is in it, its exact mean counts in place of the chain's state. That is
Rao-Blackwellisation: it adds no bias, and leaves only the noise of the time spent outside.
"""

import heapq
import math
from typing import Any, NamedTuple, Self

import numpy as np

from ccinfer.jit import inner_kernel, kernel
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.walker import STEPS, Walker, assign, key_of, load, record, walker_at
from ccinfer.support.arrays import Floats, Integers

_WAITING_PER_STATE = 4  # neighbours that the heap keeps, for each state that is wanted
_STEPS_PER_ENTRY = 40


class Stratum(NamedTuple):
    keys: Integers
    """The hashes of its states, in increasing order."""
    log_mass: float
    posteriors: Floats
    steps: int

    @classmethod
    def around(cls, layout: Layout, seeds: Integers, most: int) -> Self:
        """Take up to `most` states, always the best one that is next to any so far."""
        sums = np.zeros(layout.output_count)
        if not most:
            return cls(np.empty(0, np.int64), -math.inf, sums, 0)
        keys, log_scale, total, steps = _best_first(layout, seeds, most, sums)
        return cls(np.sort(keys), log_scale + math.log(total), sums / total, steps)


@kernel
def _best_first(
    layout: Layout, seeds: Integers, most: int, sums: Floats
) -> tuple[Integers, float, float, int]:
    """Add the states' outputs to `sums`, relative to the likeliest state.

    Return their keys, that state's log mass, their total relative to it, and the steps taken.
    """
    rows = np.empty((len(seeds) + most, seeds.shape[1]), np.int32)
    keys = np.empty(most, np.int64)
    rows[: len(seeds)] = seeds
    walker = walker_at(layout, seeds[0], 0)
    any_variable = layout.free[0]
    # An entry is minus a log mass, a row, and one variable with another state for it.
    waiting = []
    for index, seed in enumerate(seeds):
        walker.states[:] = seed
        log_value, _ = load(layout, walker)
        waiting.append((-log_value, index, any_variable, seed[any_variable]))
    heapq.heapify(waiting)
    top = -waiting[0][0]
    floor = -np.inf
    taken = set(keys[:0])  # empty, with a type that numba can infer
    count = 0
    total = 0.0
    while len(waiting) > 0 and count < most:
        _, row, variable, state = heapq.heappop(waiting)
        walker.states[:] = rows[row]
        walker.states[variable] = state
        walker.counters[STEPS] += _STEPS_PER_ENTRY + len(layout.free)
        key = key_of(layout, walker.states)
        if key in taken:
            continue
        log_value, _ = load(layout, walker)
        if log_value > top:
            sums *= math.exp(top - log_value)
            total *= math.exp(top - log_value)
            top = log_value
        record(layout, walker, math.exp(log_value - top), sums)
        total += math.exp(log_value - top)
        taken.add(key)
        keys[count] = key
        rows[len(seeds) + count] = walker.states
        _add_neighbours(layout, walker, log_value, len(seeds) + count, floor, waiting)
        count += 1
        if len(waiting) > 2 * _WAITING_PER_STATE * most:
            waiting.sort()  # which is still a heap
            del waiting[_WAITING_PER_STATE * most :]
            floor = -waiting[-1][0]
    return keys[:count], top, total, walker.counters[STEPS]


@inner_kernel
def _add_neighbours(
    layout: Layout, walker: Walker, log_value: float, row: int, floor: float, waiting: list[Any]
) -> None:
    """Push each possible state that differs in one variable, and lies above `floor`."""
    for variable in layout.free:
        current = walker.states[variable]
        size = layout.tables.sizes[variable]
        neighbour = log_value
        zeros = 0
        for shift in range(1, size + 1):  # the last puts it back
            state = (current + shift) % size
            gain, more_zeros = assign(layout, walker, variable, state, 0)
            neighbour += gain
            zeros += more_zeros
            if shift < size and zeros == 0 and neighbour > floor:
                heapq.heappush(waiting, (-neighbour, row, variable, state))
                walker.counters[STEPS] += _STEPS_PER_ENTRY
