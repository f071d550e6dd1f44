"""One marginal of a Bayesian network, from just its ancestors and those of the evidence.

Where those are a small part of the network, eliminating them in one kernel beats passing
through the cliques of all of it.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import is_ready, kernel
from ccinfer.model.flat import Ragged
from ccinfer.model.network import Network
from ccinfer.support.arrays import Booleans, Floats, Integers

_ROOM = 2**17  # entries of all messages together
_MOST_AXES = 24
_STEPS_PER_CELL = 3
_SMALLEST = 1e-290


class _Tables(NamedTuple):
    """Table v is the CPD of variable v, and table `count + v` is its message."""

    sizes: Integers
    """Of the variables, and lastly of a dummy with one state, whose message is the answer."""
    axes: Integers
    """For each table, its variables and their strides. A negative variable ends the list."""
    starts: Integers
    floors: Floats
    """No entry of a table lies between zero and this."""
    entries: Floats


class Ancestors:
    @staticmethod
    def is_ready() -> bool:
        return all(map(is_ready, (_ancestors, _smallest_first, _eliminate)))

    def __init__(self, network: Network) -> None:
        flat = network.graph.flat
        count = network.size
        self._families = flat.scopes
        self._bits = np.log2(flat.sizes)
        self._children_first = np.array(network.parents_first[::-1])
        width = max(_MOST_AXES, np.diff(flat.scopes.starts).max()) + 1
        axes = np.full((2 * count + 1, width, 2), -1, np.int32)
        columns = np.arange(len(flat.scopes.items)) - flat.scopes.starts[flat.scopes.rows]
        axes[flat.scopes.rows, columns] = np.c_[flat.scopes.items, flat.strides]
        self._tables = _Tables(
            np.append(flat.sizes, 1),
            axes,
            np.pad(flat.table_starts, (0, count), "edge"),
            np.pad(np.exp(flat.extremes()[0]), (0, count + 1)),
            np.pad(np.exp(flat.logs), (0, _ROOM)),
        )

    def marginal(
        self, states: Integers, is_cut: Booleans, target: int, most_steps: float
    ) -> tuple[float, Floats] | None:
        """Give up if it is too much work, or might underflow.

        A negative state is unobserved. A variable that `is_cut` was set to its state from outside.
        """
        kept = _ancestors(self._families, self._children_first, states, is_cut, target)
        free = np.flatnonzero(kept & (states < 0))
        if states[target] >= 0 or len(free) ** 2 > most_steps:
            return None
        free[free == target] = free[-1]
        free[-1] = target
        order, cells = _smallest_first(self._families, self._bits, kept, free)
        if _STEPS_PER_CELL * cells > most_steps:
            return None
        order[-1] = len(states)  # the dummy, in place of the target
        log_total = _eliminate(self._tables, order, kept, states)
        if np.isnan(log_total):
            return None
        values = self._tables.entries[self._tables.starts[-1] :][: self._tables.sizes[target]]
        total = values.sum() if log_total > -np.inf else 1.0
        return log_total + np.log(total), values / total


@kernel
def _ancestors(
    families: Ragged, children_first: Integers, states: Integers, is_cut: Booleans, target: int
) -> Booleans:
    kept = np.zeros(len(states), np.bool_)
    for variable in children_first:
        if is_cut[variable]:
            kept[variable] = False
        elif kept[variable] or states[variable] >= 0 or variable == target:
            for k in range(families.starts[variable], families.starts[variable + 1]):
                kept[families.items[k]] = True
    return kept


@kernel
def _smallest_first(
    families: Ragged, bits: Floats, kept: Booleans, free: Integers
) -> tuple[Integers, float]:
    """Order all but the last by the size of their clusters, and count the cells."""
    count = len(free)
    places = np.full(len(kept), -1)
    meet = np.zeros((count, count), np.bool_)
    weights = np.zeros(count)
    around = np.empty(count, np.int64)
    for place in range(count):
        places[free[place]] = place
    for child in range(len(kept)):
        family = families.items[families.starts[child] : families.starts[child + kept[child]]]
        for first in family:
            for second in family:
                a = places[first]
                b = places[second]
                if a >= 0 and b >= 0 and not meet[a, b]:
                    meet[a, b] = True
                    weights[a] = weights[a] + bits[second]
    order = free.copy()
    cells = 0.0
    for step in range(count - 1):
        best = 0
        degree = 0
        for place in range(count - 1):
            best = place if weights[place] < weights[best] else best
        cells += 2 ** weights[best]
        order[step] = free[best]
        weights[best] = np.inf
        for place in range(count):
            around[degree] = place
            degree = degree + (meet[best, place] and weights[place] < np.inf)
        for a in around[:degree]:
            weights[a] -= bits[free[best]]
            for b in around[:degree]:
                meet[a, b], weights[a] = True, weights[a] + (0 if meet[a, b] else bits[free[b]])
    return order, cells


@kernel
def _eliminate(tables: _Tables, order: Integers, kept: Booleans, states: Integers) -> float:
    _, axes, starts, floors, entries = tables
    count = len(states)
    end = len(entries) - _ROOM
    log_total = 0.0
    waiting = np.empty(len(axes), np.int64)
    bucket = np.empty(len(axes), np.int64)
    last = len(order) - 1
    places = np.full(count + 1, last)
    heads = np.full(len(order), -1)
    for place in range(len(order)):
        places[order[place]] = place
    for step in range(count + len(order)):
        table = step
        place = step - count
        if place >= 0:  # sum out a variable, which makes a new table
            variable = order[place]
            held = 0
            table = heads[place]
            while table >= 0:
                bucket[held] = table
                held = held + 1
                table = waiting[table]
            table = count + variable
            cells = _separator(tables, bucket[:held], variable, states)
            floor = 1.0
            for member in bucket[:held]:
                floor *= floors[member]
            if end + cells > len(entries) or floor < _SMALLEST:
                return np.nan
            starts[table] = end
            end = end + cells
            log_total += _sum_out(
                tables, bucket[:held], variable, states, entries[end - cells : end]
            )
        if log_total == -np.inf:
            break
        if place >= 0 or kept[step]:
            first = last
            for other in axes[table, :, 0]:
                if other < 0:
                    break
                first = min(first, places[other])
            waiting[table] = heads[first]
            heads[first] = table
    return log_total


@kernel
def _separator(tables: _Tables, bucket: Integers, variable: int, states: Integers) -> int:
    """Write the axes of the variable's message, the first changing fastest, and count its cells."""
    own = tables.axes[len(states) + variable]
    width = 0
    cells = 1
    for table in bucket:
        for other in tables.axes[table, :, 0]:
            if other < 0:
                break
            is_new = other != variable and states[other] < 0
            for axis in range(width):
                is_new &= own[axis, 0] != other
            if is_new:
                if width == _MOST_AXES or cells > _ROOM:
                    return _ROOM + 1
                own[width, 0] = other
                own[width, 1] = cells
                width = width + 1
                cells = cells * tables.sizes[other]
    own[width, 0] = -1
    return cells


@kernel
def _sum_out(
    tables: _Tables, bucket: Integers, variable: int, states: Integers, message: Floats
) -> float:
    """Fill the message, scaled to a maximum of one, and return the log of that scale."""
    sizes, axes, starts, floors, entries = tables
    own = axes[len(states) + variable, :, 0]
    held = len(bucket)
    cells = np.empty(held, np.int64)
    digits = np.zeros(_MOST_AXES, np.int64)
    strides = np.zeros((_MOST_AXES + 1, held), np.int64)  # the last row is the variable's own
    for k in range(held):
        cells[k] = starts[bucket[k]]
        for other, stride in axes[bucket[k]]:
            if other < 0:
                break
            if states[other] >= 0:
                cells[k] += stride * states[other]
            else:
                axis = _MOST_AXES if other == variable else 0
                while axis < _MOST_AXES and own[axis] != other:
                    axis += 1
                strides[axis, k] = stride
    top = 0.0
    least = np.inf
    for cell in range(len(message)):
        total = 0.0
        for state in range(sizes[variable]):
            product = 1.0
            for k in range(held):
                product *= entries[np.uintp(cells[k] + state * strides[_MOST_AXES, k])]
            total += product
        message[cell], top, least = total, max(top, total), min(least, total if total else np.inf)
        for axis in range(_MOST_AXES if cell + 1 < len(message) else 0):
            move = 1 if digits[axis] + 1 < sizes[own[axis]] else -digits[axis]
            digits[axis] += move
            for k in range(held):
                cells[k] += move * strides[axis, k]
            if move == 1:
                break
    for cell in range(len(message)):
        message[cell] /= top
    floors[len(states) + variable] = least / top
    return float(np.log(top))
