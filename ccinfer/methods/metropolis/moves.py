"""Local moves, each of which leaves the posterior as it is, and a way to start from anywhere."""

import math
from typing import NamedTuple

import numpy as np

from ccinfer.jit import kernel, lean_kernel
from ccinfer.methods.metropolis.layout import PLAIN, Layout
from ccinfer.methods.metropolis.walker import (
    STEPS,
    Walker,
    assign,
    below,
    load,
    undo,
    uniform,
    walker_at,
)
from ccinfer.support.arrays import Floats, Integers

FORBIDDEN = 1e200  # the penalty of a zero, which no gain makes up for

_CANDIDATES = 4  # states that one draw compares
_LONGEST_WALK = 16  # from a variable, through the tables, to a partner
_BARRIER = 3.0  # nats; a single variable would seldom cross a dip this deep
_STEPS_PER_DRAW = 4
_TILTS = 24  # tries at a possible start, each leaning further than the last
_STEEPEST = 30.0  # nats between a variable's first and last state
_FIRST_PENALTY = 1.0  # nats for each zero, while a start is annealed
_LAST_PENALTY = 1000.0
_SHARE_TO_COOL = 0.8  # of a start's sweeps; the rest are at the posterior


class Tempering(NamedTuple):
    beta: float
    """The inverse temperature."""
    penalty: float
    """In nats, for each zero."""


@kernel
def sweep(layout: Layout, walker: Walker, tempering: Tempering, probabilities: Floats) -> None:
    """Gibbs-sample each free variable among a few candidate states, and add up their conditionals.

    The candidates are evenly spaced, and the current state is at a random place among them. So each
    of them would have led to the same set with the same probability.
    """
    sizes = layout.tables.sizes
    weights = np.empty(_CANDIDATES)
    candidates = np.empty(_CANDIDATES, np.int64)
    for variable in layout.free:
        size = sizes[variable]
        current = walker.states[variable]
        count = min(size, _CANDIDATES)
        spacing = 1
        place = 0
        if size > _CANDIDATES:
            spacing = 1 if uniform(walker) < 0.5 else 1 + below(walker, size - 1)
            place = below(walker, count)
        gain = 0.0
        zeros = 0
        top = 0.0
        candidates[0] = current
        weights[0] = 0.0
        for k in range(1, count):
            candidates[k] = (current + ((place + k) % count - place) * spacing) % size
            more_gain, more_zeros = assign(layout, walker, variable, candidates[k], 0)
            gain += more_gain
            zeros += more_zeros
            weights[k] = tempering.beta * gain - tempering.penalty * zeros
            top = max(top, weights[k])
        total = 0.0
        for k in range(count):
            weights[k] = math.exp(weights[k] - top)
            total += weights[k]
        level = uniform(walker) * total
        chosen = current
        for k in range(count):
            probabilities[layout.offsets[variable] + candidates[k]] += weights[k] / total
            if level >= 0 and weights[k]:
                chosen = candidates[k]
            level -= weights[k]
        assign(layout, walker, variable, chosen, 0)
        walker.counters[STEPS] += _STEPS_PER_DRAW * count


@kernel
def move_pairs(layout: Layout, walker: Walker, tempering: Tempering, count: int) -> int:
    """Propose that two variables swap states, or shift against each other.

    Count the moves that were made, and that one variable at a time would seldom have made.
    """
    states = walker.states
    sizes = layout.tables.sizes
    if len(layout.free) < 2:
        return 0
    crossings = 0
    for _ in range(count):
        one = layout.free[below(walker, len(layout.free))]
        other = _partner(layout, walker, one)
        old = (states[one], states[other])
        new = (states[other], states[one])
        if uniform(walker) < 0.5:
            shift = 2 * below(walker, 2) - 1
            new = old[0] + shift, old[1] - shift
        is_valid = 0 <= new[0] < sizes[one] and 0 <= new[1] < sizes[other]
        if one == other or new == old or not is_valid:
            continue
        gain, zeros = assign(layout, walker, one, new[0], 0)
        more_gain, more_zeros = assign(layout, walker, other, new[1], 1)
        log_ratio = tempering.beta * (gain + more_gain) - tempering.penalty * (zeros + more_zeros)
        if uniform(walker) >= math.exp(min(0.0, log_ratio)):
            undo(layout, walker, other, old[1], 1)
            undo(layout, walker, one, old[0], 0)
        elif zeros > 0 or gain < -_BARRIER:
            crossings += 1
    return crossings


@lean_kernel
def _partner(layout: Layout, walker: Walker, start: int) -> int:
    """Walk through the tables to another free variable, or give up and return `start`.

    The walk ignores the states, which keeps the proposal symmetric.
    """
    holders = layout.holders
    scopes = layout.tables.scopes
    variable = start
    for _ in range(_LONGEST_WALK):
        walker.counters[STEPS] += 2 * _STEPS_PER_DRAW
        held = holders.starts[variable + 1] - holders.starts[variable]
        node = layout.definitions[variable]
        defining = 0
        if node != PLAIN:
            defining = layout.node_starts[node + 1] - layout.node_starts[node]
        if not held + defining:
            break
        pick = below(walker, held + defining)
        if pick < held:
            table = holders.items[holders.starts[variable] + pick]
        else:
            table = layout.node_starts[node] + pick - held
        arity = scopes.starts[table + 1] - scopes.starts[table]
        is_function = table < layout.function_count  # whose result is not in its scope
        pick = below(walker, arity + 1 if is_function else arity)
        if pick < arity:
            variable = scopes.items[scopes.starts[table] + pick]
        else:
            variable = layout.results[table]
        if variable != start and layout.definitions[variable] == PLAIN:
            return int(variable)
    return start


@kernel
def start_anywhere(
    layout: Layout, states: Integers, first_beta: float, sweeps: int, pairs: int, seed: int
) -> tuple[float, int]:
    """Anneal from a random state, in place. Return the log mass at the end, and the steps.

    Rare evidence mostly lies towards one end of the states. So draws lean further and further
    towards either end, until one is possible. If none is, zeros begin as mild penalties.
    """
    walker = walker_at(layout, states, seed)
    probabilities = np.zeros(layout.offsets[-1])
    direction = 2 * below(walker, 2) - 1
    is_possible = False
    for attempt in range(_TILTS + 1):
        steepness = _STEEPEST * (attempt % _TILTS / _TILTS) ** 2  # the last is uniform again
        _draw_leaning(layout, walker, direction * steepness * uniform(walker))
        direction = -direction
        _, zeros = load(layout, walker)
        is_possible = zeros == 0
        if is_possible:
            break
    for index in range(sweeps):
        cooled = min(1.0, index / sweeps / _SHARE_TO_COOL)
        penalty = _FIRST_PENALTY * (_LAST_PENALTY / _FIRST_PENALTY) ** cooled
        tempering = Tempering(first_beta ** (1 - cooled), FORBIDDEN if is_possible else penalty)
        sweep(layout, walker, tempering, probabilities)
        move_pairs(layout, walker, tempering, pairs)
    log_value, zeros = load(layout, walker)
    states[:] = walker.states
    return -np.inf if zeros else log_value, walker.counters[STEPS]


@lean_kernel
def _draw_leaning(layout: Layout, walker: Walker, slope: float) -> None:
    """Draw each free variable from an exponential distribution over its states."""
    for variable in layout.free:
        position = uniform(walker)
        if abs(slope) > 1e-6:
            position = math.log1p(position * math.expm1(slope)) / slope
        size = layout.tables.sizes[variable]
        walker.states[variable] = max(0, min(size - 1, int(position * size)))
    walker.counters[STEPS] += 2 * _STEPS_PER_DRAW * len(layout.free)
