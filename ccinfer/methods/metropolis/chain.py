"""One chain at the posterior. Each sweep has jumps, Gibbs draws and moves of pairs.

A *jump* is an independence Metropolis step with a proposal from the mixture. After each one the
outputs are added up, which is a *reading*.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ccinfer.jit import kernel
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.mixture import Mixture, density, propose
from ccinfer.methods.metropolis.moves import FORBIDDEN, Tempering, move_pairs, sweep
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

OUTSIDE, INSIDE = range(2)  # of the stratum
CURRENT, PROPOSED = range(2)

_STEPS_PER_JUMP = 300  # besides those that are counted


class Trace(NamedTuple):
    """What a chain leaves behind."""

    readings: Floats
    """The sums of all outputs: a row for the time outside the stratum, and one for that inside."""
    components: Floats
    """For each component, the conditional probabilities of the sweeps that began near it."""
    visits: Floats
    """How many sweeps began near each component."""
    log_weights: Floats
    """For each jump, the log importance weights of the `CURRENT` and the `PROPOSED` state."""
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
    """How often each kind of move is tried in one sweep."""

    jumps: int
    pairs: int


class MoveCounts(NamedTuple):
    inside: int
    """The readings inside the stratum."""
    jumped: int
    """The jumps that were accepted."""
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
    stratum_keys: Integers,
    repeats: Repeats,
    seed: int,
    trace: Trace,
) -> MoveCounts:
    """Run from `states` until `trace` is full."""
    walker = walker_at(layout, states, seed)
    other = walker_at(layout, states, ~seed)
    sweeps = len(trace.log_weights) // repeats.jumps
    nearest = 0
    inside = jumped = moved = sweep_steps = pair_steps = 0
    tempering = Tempering(1.0, FORBIDDEN)
    for index in range(sweeps):
        log_weight, _ = load(layout, walker)
        if len(mixture.shares):
            log_probability, nearest = density(layout, mixture, walker.states)
            log_weight -= log_probability
        for jump in range(index * repeats.jumps, (index + 1) * repeats.jumps):
            if len(mixture.shares):
                proposed, component = _proposal(layout, mixture, other)
                trace.log_weights[jump, CURRENT] = log_weight
                trace.log_weights[jump, PROPOSED] = proposed
                if uniform(walker) < math.exp(min(0.0, proposed - log_weight)):
                    walker, other = other, walker
                    log_weight = proposed
                    nearest = component
                    jumped += 1
            key = key_of(layout, walker.states)
            place = np.searchsorted(stratum_keys, key)
            side = OUTSIDE
            if place < len(stratum_keys) and stratum_keys[place] == key:
                side = INSIDE
                inside += 1
            record(layout, walker, 1 / repeats.jumps, trace.readings[side])
        before = walker.counters[STEPS]
        sweep(layout, walker, tempering, trace.components[nearest])
        between = walker.counters[STEPS]
        moved += move_pairs(layout, walker, tempering, repeats.pairs)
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
