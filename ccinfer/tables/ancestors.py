"""One marginal of a Bayesian network, by bucket elimination with the barren variables pruned.

Only the ancestors of the target and of the evidence matter. Where those are a small part of the
network, eliminating them in one kernel beats passing through the cliques of all of it.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import is_ready, kernel
from ccinfer.model.flat import Ragged
from ccinfer.model.network import Network
from ccinfer.support.arrays import Booleans, Floats, Integers

_MESSAGE_ENTRIES = 2**17  # room for all messages together
_MOST_AXES = 24  # of a message
_STEPS_PER_CELL = 3  # the cost of one cell of a cluster, in the units of `most_steps`
_SMALLEST = 1e-290  # a product below this is too near underflow

# The last axis of `_Tables.axes`.
_VARIABLE = 0
_STRIDE = 1


class _PackedCpds(NamedTuple):
    """With `count` variables, table v is the CPD of v, and table `count + v` is its message."""

    sizes: Integers
    """The cardinalities, and lastly a dummy with one state, whose message is the answer."""
    axes: Integers
    """For each table, pairs of a variable and its stride. A negative variable ends the list."""
    starts: Integers
    """Where each table starts in `entries`."""
    floors: Floats
    """For each table, a lower bound on its positive entries, by which underflow is ruled out."""
    entries: Floats
    """The CPDs end to end, and then room for the messages."""


class Ancestors:
    """A network's CPDs, packed once for any number of queries."""

    @staticmethod
    def is_ready() -> bool:
        """Tell whether the kernels are compiled, so that a query would not wait for numba."""
        return all(map(is_ready, (_ancestors, _smallest_first, _eliminate)))

    def __init__(self, network: Network) -> None:
        flat = network.graph.flat
        count = network.size
        self._families = flat.scopes
        self._bits = np.log2(flat.sizes)
        self._children_first = np.array(network.topological_order[::-1])
        width = max(_MOST_AXES, np.diff(flat.scopes.starts).max()) + 1
        axes = np.full((2 * count + 1, width, 2), -1, np.int32)
        columns = np.arange(len(flat.scopes.items)) - flat.scopes.starts[flat.scopes.rows]
        axes[flat.scopes.rows, columns] = np.c_[flat.scopes.items, flat.strides]
        lowest_logs, _ = flat.extremes()
        self._tables = _PackedCpds(
            sizes=np.append(flat.sizes, 1),
            axes=axes,
            starts=np.pad(flat.table_starts, (0, count), "edge"),
            floors=np.pad(np.exp(lowest_logs), (0, count + 1)),
            entries=np.pad(np.exp(flat.logs), (0, _MESSAGE_ENTRIES)),
        )

    def marginal(
        self, states: Integers, is_cut: Booleans, target: int, most_steps: float
    ) -> tuple[float, Floats] | None:
        """Return the log probability of the evidence, and the posterior of `target`.

        Return None if that is too much work, might underflow, or the target is observed. A negative
        state is unobserved. A variable that `is_cut` was set to its state by an intervention.
        """
        kept = _ancestors(self._families, self._children_first, states, is_cut, target)
        free = np.flatnonzero(kept & (states < 0))
        if states[target] >= 0 or len(free) ** 2 > most_steps:
            return None
        # Swap the target to the end, where it is not eliminated.
        free[free == target] = free[-1]
        free[-1] = target
        order, cells = _smallest_first(self._families, self._bits, kept, free)
        if _STEPS_PER_CELL * cells > most_steps:
            return None
        order[-1] = len(states)  # the dummy, in place of the target
        log_total = _eliminate(self._tables, order, kept, states)
        if np.isnan(log_total):
            return None
        start = self._tables.starts[-1]
        values = self._tables.entries[start : start + self._tables.sizes[target]]
        total = values.sum() if log_total > -np.inf else 1.0
        return log_total + np.log(total), values / total


@kernel
def _ancestors(
    families: Ragged, children_first: Integers, states: Integers, is_cut: Booleans, target: int
) -> Booleans:
    """Mark the variables whose CPDs matter: the target, the evidence and their ancestors."""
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
    """Order all of `free` but the last by the min-weight heuristic, and count the clusters' cells.

    Within the search, a variable goes by its place in `free`.
    """
    count = len(free)
    places = np.full(len(kept), -1)
    adjacent = np.zeros((count, count), np.bool_)  # the moral graph, with a true diagonal
    cluster_bits = np.zeros(count)  # infinite once a variable is eliminated
    neighbours = np.empty(count, np.int64)
    for place in range(count):
        places[free[place]] = place
    for child in range(len(kept)):
        if not kept[child]:
            continue
        family = families.items[families.starts[child] : families.starts[child + 1]]
        for first in family:
            for second in family:
                a = places[first]
                b = places[second]
                if a >= 0 and b >= 0 and not adjacent[a, b]:
                    adjacent[a, b] = True
                    cluster_bits[a] += bits[second]
    order = free.copy()
    cells = 0.0
    for step in range(count - 1):
        best = 0
        for place in range(count - 1):
            best = place if cluster_bits[place] < cluster_bits[best] else best
        cells += 2 ** cluster_bits[best]
        order[step] = free[best]
        cluster_bits[best] = np.inf
        degree = 0
        for place in range(count):  # without a branch: always write, and advance for a neighbour
            neighbours[degree] = place
            degree += adjacent[best, place] and cluster_bits[place] < np.inf
        for a in neighbours[:degree]:
            cluster_bits[a] -= bits[free[best]]
            for b in neighbours[:degree]:
                cluster_bits[a] += 0 if adjacent[a, b] else bits[free[b]]
                adjacent[a, b] = True
    return order, cells


@kernel
def _eliminate(tables: _PackedCpds, order: Integers, kept: Booleans, states: Integers) -> float:
    """Sum out the variables in `order`, and return the log of the scale of the last message.

    Return NaN if the messages do not fit, or might underflow. The first `count` steps each put a
    CPD into its bucket, and the later ones each make a message and put that into its bucket.
    """
    _, axes, starts, floors, entries = tables
    count = len(states)
    end = len(entries) - _MESSAGE_ENTRIES
    log_total = 0.0
    next_in_bucket = np.empty(len(axes), np.int64)  # each bucket is a linked list of tables
    bucket = np.empty(len(axes), np.int64)
    last = len(order) - 1
    places = np.full(count + 1, last)
    first_in_bucket = np.full(len(order), -1)
    for place in range(len(order)):
        places[order[place]] = place
    for step in range(count + len(order)):
        table = step
        place = step - count
        if place >= 0:  # sum out a variable, which makes a new table
            variable = order[place]
            table_count = 0
            table = first_in_bucket[place]
            while table >= 0:
                bucket[table_count] = table
                table_count += 1
                table = next_in_bucket[table]
            table = count + variable
            cells = _separator(tables, bucket[:table_count], variable, states)
            floor = 1.0
            for member in bucket[:table_count]:
                floor *= floors[member]
            if end + cells > len(entries) or floor < _SMALLEST:
                return np.nan
            starts[table] = end
            message = entries[end : end + cells]
            end += cells
            log_total += _sum_out(tables, bucket[:table_count], variable, states, message)
        if log_total == -np.inf:
            break
        if place >= 0 or kept[step]:
            earliest = last
            for other in axes[table, :, _VARIABLE]:
                if other < 0:
                    break
                earliest = min(earliest, places[other])
            next_in_bucket[table] = first_in_bucket[earliest]
            first_in_bucket[earliest] = table
    return log_total


@kernel
def _separator(tables: _PackedCpds, bucket: Integers, variable: int, states: Integers) -> int:
    """Write the axes of the variable's message, the first changing fastest, and count its cells."""
    message_axes = tables.axes[len(states) + variable]
    width = 0
    cells = 1
    for table in bucket:
        for other in tables.axes[table, :, _VARIABLE]:
            if other < 0:
                break
            is_new = other != variable and states[other] < 0
            for axis in range(width):
                is_new &= message_axes[axis, _VARIABLE] != other
            if is_new:
                if width == _MOST_AXES or cells > _MESSAGE_ENTRIES:
                    return _MESSAGE_ENTRIES + 1  # more than the caller has room for
                message_axes[width, _VARIABLE] = other
                message_axes[width, _STRIDE] = cells
                width += 1
                cells *= tables.sizes[other]
    message_axes[width, _VARIABLE] = -1
    return cells


@kernel
def _sum_out(
    tables: _PackedCpds, bucket: Integers, variable: int, states: Integers, message: Floats
) -> float:
    """Fill the message, scaled to a maximum of one, and return the log of that scale."""
    sizes, axes, starts, floors, entries = tables
    separator = axes[len(states) + variable, :, _VARIABLE]
    table_count = len(bucket)
    cursors = np.empty(table_count, np.int64)  # each table's entry for the message's current cell
    separator_states = np.zeros(_MOST_AXES, np.int64)
    # A row for each axis of the message, and a last one for the variable that is summed out.
    strides = np.zeros((_MOST_AXES + 1, table_count), np.int64)
    for k in range(table_count):
        cursors[k] = starts[bucket[k]]
        for other, stride in axes[bucket[k]]:
            if other < 0:
                break
            if states[other] >= 0:
                cursors[k] += stride * states[other]
            else:
                axis = _MOST_AXES if other == variable else 0
                while axis < _MOST_AXES and separator[axis] != other:
                    axis += 1
                strides[axis, k] = stride
    top = 0.0
    least = np.inf
    for cell in range(len(message)):
        total = 0.0
        for state in range(sizes[variable]):
            product = 1.0
            for k in range(table_count):
                product *= entries[np.uintp(cursors[k] + state * strides[_MOST_AXES, k])]
            total += product
        message[cell] = total
        top = max(top, total)
        least = min(least, total if total else np.inf)
        if cell + 1 == len(message):
            break
        for axis in range(_MOST_AXES):  # advance to the next cell, as an odometer does
            following = separator_states[axis] + 1
            move = 1 if following < sizes[separator[axis]] else -separator_states[axis]
            separator_states[axis] += move
            for k in range(table_count):
                cursors[k] += move * strides[axis, k]
            if move == 1:
                break
    for cell in range(len(message)):
        message[cell] /= top
    floors[len(states) + variable] = least / top
    return float(np.log(top))
