"""One chain at the posterior: a jump, a reading and a sweep, over and over."""

import math
from typing import NamedTuple, Self

import numpy as np

from ccinfer.jit import kernel
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.mixture import Mixture, density, propose
from ccinfer.methods.metropolis.moves import FORBIDDEN, Heat, move_pairs, sweep
from ccinfer.methods.metropolis.walker import STEPS, key_of, load, record, uniform, walker_at
from ccinfer.support.arrays import Floats, Integers

OUTSIDE, INSIDE = range(2)

_STEPS_PER_SWEEP = 300  # besides those that are counted


class Trace(NamedTuple):
    """What a chain leaves behind."""

    readings: Floats
    """The sums of all outputs: a row for the time outside the flood, and one for that inside."""
    components: Floats
    """For each component, the conditional probabilities of the sweeps that began near it."""
    visits: Floats
    log_weights: Floats
    """For each jump, the log of mass over chance: of the chain's state, and of the proposal."""
    rows: Integers
    """Evenly spaced states, ending with the last."""

    @classmethod
    def empty(cls, layout: Layout, components: int, sweeps: int, rows: int) -> Self:
        return cls(
            np.zeros((2, layout.output_count)),
            np.zeros((max(1, components), layout.offsets[-1])),
            np.zeros(max(1, components)),
            np.full((sweeps, 2), -np.inf),
            np.zeros((rows, len(layout.tables.sizes)), np.int64),
        )


class Counts(NamedTuple):
    inside: int
    """The sweeps that began inside the flood."""
    moved: int
    """The pairs that crossed a barrier."""
    pair_steps: int
    steps: int


@kernel
def run_chain(
    layout: Layout,
    states: Integers,
    mixture: Mixture,
    flooded: Integers,
    pairs: int,
    seed: int,
    trace: Trace,
) -> Counts:
    walker, other = walker_at(layout, states, seed), walker_at(layout, states, ~seed)
    sweeps, nearest = len(trace.log_weights), 0
    inside = moved = pair_steps = 0
    heat = Heat(1.0, FORBIDDEN)
    for index in range(sweeps):
        log_value = load(layout, walker)[0]
        if len(mixture.shares):
            log_chance, nearest = density(layout, mixture, walker.states)
            trace.log_weights[index, 0] = log_value - log_chance
            propose(layout, mixture, other)
            log_value, zeros = load(layout, other)
            if not zeros:
                log_chance, component = density(layout, mixture, other.states)
                trace.log_weights[index, 1] = log_value - log_chance
                log_ratio = trace.log_weights[index, 1] - trace.log_weights[index, 0]
                if uniform(walker) < math.exp(min(0.0, log_ratio)):
                    walker, other, nearest = other, walker, component
        key = key_of(layout, walker.states)
        place = np.searchsorted(flooded, key)
        is_inside = place < len(flooded) and flooded[place] == key
        inside += 1 if is_inside else 0
        record(layout, walker, 1.0, trace.readings[INSIDE if is_inside else OUTSIDE])
        sweep(layout, walker, heat, trace.components[nearest])
        trace.visits[nearest] += 1
        pair_steps -= walker.counters[STEPS]
        moved += move_pairs(layout, walker, heat, pairs)
        pair_steps += walker.counters[STEPS]
        trace.rows[index * len(trace.rows) // sweeps] = walker.states
    densities = len(layout.free) * (2 + len(mixture.shares) // 4)
    steps = walker.counters[STEPS] + other.counters[STEPS]
    return Counts(inside, moved, pair_steps, steps + sweeps * (densities + _STEPS_PER_SWEEP))
