"""Simulated annealing, ejection chains, and an upper bound by max-sum diffusion.

`cells` has the entry of each table that the states select. `fields` has the local field of each
state of each variable: the sum of its factors' logs, with the others as they are. The numbers that
are added to `work` price each loop, in units of `costs.SECONDS_PER_SEARCH_STEP`.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import kernel
from ccinfer.model.flat import FlatGraph, Ragged
from ccinfer.support.arrays import Floats, Integers

_LONGEST_KICK = 24  # moves
_NEGLIGIBLE = -14.0  # temperatures below the best state, at which a state is never drawn
_ROUNDING = 1e-12  # a gain must be more than this


class Landscape(NamedTuple):
    """A graph, with the indexes that local search needs."""

    graph: FlatGraph
    """With a penalty in place of each zero."""
    holders: Ragged
    """For each variable, its items among the scopes."""
    owners: Integers
    """The factor of each item of the scopes."""
    offsets: Integers
    """Where each variable's states start among those of all."""
    neighbours: Ragged


@kernel
def cells_at(graph: FlatGraph, states: Integers) -> Integers:
    """Return the entry of each table that these states select."""
    cells = graph.table_starts[:-1].copy()
    for factor in range(len(cells)):
        for k in range(graph.scopes.starts[factor], graph.scopes.starts[factor + 1]):
            cells[factor] += graph.strides[k] * states[graph.scopes.items[k]]
    return cells


@kernel
def fields_at(land: Landscape, states: Integers) -> Floats:
    """Return what each variable's factors would add up to in each of its states."""
    graph = land.graph
    cells = cells_at(land.graph, states)
    fields = np.zeros(land.offsets[-1])
    for k, variable in enumerate(graph.scopes.items):
        first = cells[land.owners[k]] - graph.strides[k] * states[variable]
        for state in range(graph.sizes[variable]):
            fields[land.offsets[variable] + state] += graph.logs[first + state * graph.strides[k]]
    return fields


@kernel
def anneal(land: Landscape, states: Integers, temperatures: Floats, seed: int) -> int:
    """Sweep once at each temperature, end in the best states seen, and count the steps of work."""
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator, private to this thread)
    sizes = land.graph.sizes
    fields = fields_at(land, states)
    cells = cells_at(land.graph, states)
    weights = np.empty(len(fields))
    best = states.copy()
    gain = 0.0
    best_gain = 0.0
    work = 0
    for temperature in temperatures:
        for variable in range(len(sizes)):
            first = np.uintp(land.offsets[variable])
            size = sizes[variable]
            old = states[variable]
            top = -np.inf
            total = 0.0
            new = old
            candidates = 0
            for state in range(size):
                if fields[first + np.uintp(state)] > top:
                    top = fields[first + np.uintp(state)]
                    new = state
            for state in range(size):
                gap = fields[first + np.uintp(state)] - top
                weights[state] = 1.0 if state == new else 0.0
                if state != new and gap > _NEGLIGIBLE * temperature:
                    weights[state] = np.exp(gap / temperature)
                    candidates = candidates + 1
                total += weights[state]
            if candidates:
                level = total * np.random.random()  # noqa: NPY002
                for state in range(size):
                    level -= weights[state]
                    if level < 0:
                        new = state
                        break
            work += 2 * size + 8 * candidates + 4
            if new != old:
                gain += fields[first + np.uintp(new)] - fields[first + np.uintp(old)]
                work += _move(land, variable, new, states, cells, fields)
        if gain > best_gain:
            best_gain = gain
            for variable in range(len(sizes)):
                best[variable] = states[variable]
    for variable in range(len(sizes)):
        states[variable] = best[variable]
    return work


@kernel
def kick(land: Landscape, states: Integers, hottest: float, steps: float, seed: int) -> int:
    """Anneal by forcing one variable, and letting those that it displaces find their best states.

    That crosses the steep walls between assignments that differ by a few swaps.
    """
    np.random.seed(seed)  # noqa: NPY002
    sizes = land.graph.sizes
    fields = fields_at(land, states)
    cells = cells_at(land.graph, states)
    # The moves of one kick, and the states that they left.
    moved = np.empty(_LONGEST_KICK, np.int64)
    before = np.empty(_LONGEST_KICK, np.int64)
    best = states.copy()
    total = 0.0
    best_total = 0.0
    work = 0
    while work < steps:
        forced = int(np.random.random() * len(sizes))  # noqa: NPY002
        shift = 1 + int(np.random.random() * (sizes[forced] - 1))  # noqa: NPY002
        new = (states[forced] + shift) % sizes[forced]
        variable = forced
        count = 0
        done = 0
        gain = 0.0
        while variable >= 0:
            first = land.offsets[variable]
            gain += fields[first + new] - fields[first + states[variable]]
            moved[count] = variable
            before[count] = states[variable]
            count = count + 1
            work += _move(land, variable, new, states, cells, fields)
            # Find the best next move around the earliest moved variable that still has one.
            variable = -1
            most = _ROUNDING
            while variable < 0 and done < count < _LONGEST_KICK:
                centre = moved[done]
                for k in range(land.neighbours.starts[centre], land.neighbours.starts[centre + 1]):
                    other = land.neighbours.items[k]
                    first = land.offsets[other]
                    if other != forced:
                        present = fields[np.uintp(first + states[other])]
                        for state in range(sizes[other]):
                            change = fields[np.uintp(first + state)] - present
                            if change > most:
                                variable = other
                                new = state
                                most = change
                    work += 2 + sizes[other]
                if variable < 0:
                    done += 1
        # The Metropolis test, at a temperature that falls to zero as the work is used up.
        if gain >= hottest * (1 - work / steps) * np.log(np.random.random()):  # noqa: NPY002
            total += gain
        else:
            for index in range(count - 1, -1, -1):
                work += _move(land, moved[index], before[index], states, cells, fields)
        if total > best_total + _ROUNDING:
            best = states.copy()
            best_total = total
            work = work + len(states)
        work += 30
    for variable in range(len(sizes)):
        states[variable] = best[variable]
    return work


@kernel
def _move(
    land: Landscape, variable: int, new: int, states: Integers, cells: Integers, fields: Floats
) -> int:
    """Set a variable's state, and update `cells` and `fields`. Return the steps of work."""
    graph = land.graph
    work = 0
    for held in range(land.holders.starts[variable], land.holders.starts[variable + 1]):
        item = np.uintp(land.holders.items[np.uintp(held)])
        factor = np.uintp(land.owners[item])
        shift = (new - states[variable]) * graph.strides[item]
        first = np.uintp(graph.scopes.starts[factor])
        last = np.uintp(graph.scopes.starts[factor + np.uintp(1)])
        for k in range(first, last):
            if k != item:
                other = np.uintp(graph.scopes.items[k])
                stride = graph.strides[k]
                cell = cells[factor] - stride * states[other]
                field = land.offsets[other]
                for state in range(graph.sizes[other]):
                    change = graph.logs[np.uintp(cell + shift)] - graph.logs[np.uintp(cell)]
                    fields[np.uintp(field + state)] += change
                    cell += stride
                work += 4 + graph.sizes[other]
        cells[factor] += shift
    states[variable] = new
    return work


@kernel
def tighten(land: Landscape, logs: Floats, sweeps: int, maxima: Floats) -> Floats:
    """Shift mass between the tables around each variable, so that their maxima agree better.

    This is max-sum diffusion. The sum of the tables never changes, so the sum of their maxima
    stays an upper bound. It returns each state's share of the maxima around it. `maxima` is scratch
    space, with a row for each of a variable's factors.
    """
    graph = land.graph
    holders = land.holders
    shares = np.zeros(land.offsets[-1])
    for _ in range(sweeps):
        for variable, size in enumerate(graph.sizes):
            items = holders.items[holders.starts[variable] : holders.starts[variable + 1]]
            means = shares[land.offsets[variable] : land.offsets[variable + 1]]
            means[:] = 0.0
            # First find each table's max-marginals and their mean, and then shift them all to it.
            for is_shifting in (False, True):
                for row, item in enumerate(items):
                    factor = land.owners[item]
                    stride = graph.strides[item]
                    start = graph.table_starts[factor]
                    stop = graph.table_starts[factor + 1]
                    for state in range(size):
                        top = -np.inf
                        shift = means[state] - maxima[row, state]
                        for block in range(start + state * stride, stop, size * stride):
                            for cell in range(np.uintp(block), np.uintp(block + stride)):
                                if is_shifting:
                                    logs[cell] += shift
                                top = max(top, logs[cell])
                        if not is_shifting:
                            maxima[row, state] = top
                            means[state] += top / len(items)
    return shares
