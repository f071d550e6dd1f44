"""One chain at the posterior: jumps with a reading after each, and a sweep, over and over."""

import math
from typing import NamedTuple, Self

import numpy as np

from ccinfer.jit import kernel
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.mixture import Mixture, density, propose
from ccinfer.methods.metropolis.moves import FORBIDDEN, Heat, move_pairs, sweep
from ccinfer.methods.metropolis.walker import (
    STEPS,
    Walker,
    key_of,
    load,
    record,
    uniform,
    walker_at,
)
from ccinfer.support.arrays import Floats, Integers

OUTSIDE, INSIDE = range(2)

_STEPS_PER_JUMP = 300  # besides those that are counted


class Trace(NamedTuple):
    """What a chain leaves behind."""

    readings: Floats
    """The sums of all outputs: a row for the time outside the flood, and one for that inside."""
    components: Floats
    """For each component, the conditional probabilities of the sweeps that began near it."""
    visits: Floats
    log_weights: Floats
    """For each jump, the log of mass over probability: of the chain's state, and of the proposal."""
    rows: Integers
    """Evenly spaced states, ending with the last."""

    @classmethod
    def empty(cls, layout: Layout, components: int, jumps: int, rows: int) -> Self:
        return cls(
            np.zeros((2, layout.output_count)),
            np.zeros((max(1, components), layout.offsets[-1])),
            np.zeros(max(1, components)),
            np.full((jumps, 2), -np.inf),
            np.zeros((rows, len(layout.tables.sizes)), np.int64),
        )


class Repeats(NamedTuple):
    """For each sweep."""

    jumps: int
    pairs: int


class MoveCounts(NamedTuple):
    inside: int
    """The readings inside the flood."""
    jumped: int
    moved: int
    """The pairs that crossed a barrier."""
    sweep_steps: int
    pair_steps: int
    steps: int


@kernel
def run_chain(
    layout: Layout,
    states: Integers,
    mixture: Mixture,
    flooded: Integers,
    repeats: Repeats,
    seed: int,
    trace: Trace,
) -> MoveCounts:
    walker = walker_at(layout, states, seed)
    other = walker_at(layout, states, ~seed)
    sweeps = len(trace.log_weights) // repeats.jumps
    nearest = 0
    inside = jumped = moved = sweep_steps = pair_steps = 0
    heat = Heat(1.0, FORBIDDEN)
    for index in range(sweeps):
        log_weight = load(layout, walker)[0]
        if len(mixture.shares):
            log_probability, nearest = density(layout, mixture, walker.states)
            log_weight -= log_probability
        for jump in range(index * repeats.jumps, (index + 1) * repeats.jumps):
            if len(mixture.shares):
                proposed, component = _proposal(layout, mixture, other)
                trace.log_weights[jump] = log_weight, proposed
                if uniform(walker) < math.exp(min(0.0, proposed - log_weight)):
                    walker, other = other, walker
                    log_weight = proposed
                    nearest = component
                    jumped += 1
            key = key_of(layout, walker.states)
            place = np.searchsorted(flooded, key)
            side = INSIDE if place < len(flooded) and flooded[place] == key else OUTSIDE
            inside += side == INSIDE
            record(layout, walker, 1 / repeats.jumps, trace.readings[side])
        before = walker.counters[STEPS]
        sweep(layout, walker, heat, trace.components[nearest])
        between = walker.counters[STEPS]
        moved += move_pairs(layout, walker, heat, repeats.pairs)
        sweep_steps += between - before
        pair_steps += walker.counters[STEPS] - between
        trace.visits[nearest] += 1
        trace.rows[index * len(trace.rows) // sweeps] = walker.states
    per_jump = len(layout.free) * (2 + len(mixture.shares) // 8) + _STEPS_PER_JUMP
    steps = walker.counters[STEPS] + other.counters[STEPS] + len(trace.log_weights) * per_jump
    return MoveCounts(inside, jumped, moved, sweep_steps, pair_steps, steps)


@kernel
def _proposal(layout: Layout, mixture: Mixture, walker: Walker) -> tuple[float, int]:
    """Put the walker in a new state. Return its log weight, and the nearest component."""
    propose(layout, mixture, walker)
    log_value, zeros = load(layout, walker)
    if zeros:
        return -np.inf, 0
    log_probability, component = density(layout, mixture, walker.states)
    return log_value - log_probability, component
