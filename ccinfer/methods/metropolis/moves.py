"""Local moves, each of which leaves the posterior as it is, and a way to start from anywhere."""

import math
from typing import NamedTuple

import numpy as np

from ccinfer.jit import kernel, lean_kernel
from ccinfer.methods.metropolis.layout import PLAIN, Layout
from ccinfer.methods.metropolis.walker import STEPS, Walker, assign, below, load, uniform, walker_at
from ccinfer.support.arrays import Floats, Integers

FORBIDDEN = 1e200  # the penalty of a zero, which no gain makes up for

_CANDIDATES = 4  # states that one draw compares
_LONGEST_WALK = 16  # from a variable, through the tables, to a partner
_BARRIER = 3.0  # nats
_STEPS_PER_DRAW = 4
# Nats between a variable's first and last state.
_TILTS = 24
_STEEPEST = 30.0
_FIRST_PENALTY = 1.0
_LAST_PENALTY = 1000.0


class Heat(NamedTuple):
    beta: float
    penalty: float
    """In nats, for each zero."""


@kernel
def sweep(layout: Layout, walker: Walker, heat: Heat, probabilities: Floats) -> None:
    """Draw each free variable among a few of its states, whose probabilities are added up.

    Those states are evenly spaced, and the current one is at a random place among them.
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
            change = assign(layout, walker, variable, candidates[k])
            gain += change[0]
            zeros += change[1]
            weights[k] = heat.beta * gain - heat.penalty * zeros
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
        assign(layout, walker, variable, chosen)
        walker.counters[STEPS] += _STEPS_PER_DRAW * count


@kernel
def move_pairs(layout: Layout, walker: Walker, heat: Heat, count: int) -> int:
    """Propose that two variables swap states, or shift against each other.

    Count the moves that were made, and that one variable at a time would seldom have made.
    """
    states = walker.states
    sizes = layout.tables.sizes
    accepted = 0
    for _ in range(count if len(layout.free) > 1 else 0):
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
        gain, zeros = assign(layout, walker, one, new[0])
        is_barred = zeros > 0 or gain < -_BARRIER
        change = assign(layout, walker, other, new[1])
        log_ratio = heat.beta * (gain + change[0]) - heat.penalty * (zeros + change[1])
        if uniform(walker) < math.exp(min(0.0, log_ratio)):
            accepted += is_barred
        else:
            assign(layout, walker, one, old[0])
            assign(layout, walker, other, old[1])
    return accepted


@lean_kernel
def _partner(layout: Layout, walker: Walker, start: int) -> int:
    """Walk through the tables to another free variable, or give up. No state has a say in it."""
    holders = layout.holders
    scopes = layout.tables.scopes
    variable = start
    for _ in range(_LONGEST_WALK):
        walker.counters[STEPS] += 2 * _STEPS_PER_DRAW
        held = holders.starts[variable + 1] - holders.starts[variable]
        node = layout.definitions[variable]
        defining = layout.node_starts[node + 1] - layout.node_starts[node] if node != PLAIN else 0
        if not held + defining:
            break
        pick = below(walker, held + defining)
        if pick < held:
            table = holders.items[holders.starts[variable] + pick]
        else:
            table = layout.node_starts[node] + pick - held
        arity = scopes.starts[table + 1] - scopes.starts[table]
        pick = below(walker, arity + (table < layout.function_count))
        variable = (
            scopes.items[scopes.starts[table] + pick] if pick < arity else layout.results[table]
        )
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
    first_sign = 2 * below(walker, 2) - 1
    is_possible = False
    for attempt in range(_TILTS + 1):
        steepness = _STEEPEST * (attempt % _TILTS / _TILTS) ** 2
        _draw_leaning(layout, walker, first_sign * (-1) ** attempt * steepness * uniform(walker))
        is_possible = load(layout, walker)[1] == 0
        if is_possible:
            break
    for index in range(sweeps):
        way = min(1.0, 1.25 * index / sweeps)  # so the last fifth is at the posterior
        penalty = _FIRST_PENALTY * (_LAST_PENALTY / _FIRST_PENALTY) ** way
        heat = Heat(first_beta ** (1 - way), FORBIDDEN if is_possible else penalty)
        sweep(layout, walker, heat, probabilities)
        move_pairs(layout, walker, heat, pairs)
    log_value, zeros = load(layout, walker)
    states[:] = walker.states
    return -np.inf if zeros else log_value, walker.counters[STEPS]


@lean_kernel
def _draw_leaning(layout: Layout, walker: Walker, slope: float) -> None:
    for variable in layout.free:
        way = uniform(walker)
        if abs(slope) > 1e-6:
            way = math.log1p(way * math.expm1(slope)) / slope
        size = layout.tables.sizes[variable]
        walker.states[variable] = max(0, min(size - 1, int(way * size)))
    walker.counters[STEPS] += 2 * _STEPS_PER_DRAW * len(layout.free)
