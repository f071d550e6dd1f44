"""One chain's state, kept up to date as its free variables change.

The log of its mass is held in two parts: the sum of the finite logs, and how many are zeros. So a
chain can pass through impossible states while it looks for a start.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ccinfer.jit import inner_kernel, kernel, lean_kernel, signed
from ccinfer.methods.metropolis.layout import PLAIN, Layout
from ccinfer.support.arrays import Floats, Integers

# The entries of `Walker.counters`: the work so far, and the state of the random generator.
STEPS, _RANDOM = range(2)
UNDO_DEPTH = 2
"""How many assignments in a row can be undone without summing their leaves again."""

_STEPS_PER_EXP = 3
_STEPS_PER_CHANGE = 4
_STEPS_PER_LEAF = 6
_SAFE_TOTAL = 1e-250  # beside which a product that has underflowed is of no account


class Walker(NamedTuple):
    states: Integers
    """A leaf is in its first state."""
    cells: Integers
    """The entry of each table that those pick."""
    leaf_logs: Floats
    """For each node that is a leaf, the log of its total."""
    replaced_logs: Floats
    """A row of earlier `leaf_logs` for each assignment that can be undone."""
    stale: Integers
    """A bit for each node, which is set while it waits to be recomputed."""
    scratch: Floats
    """Room for the states of any one variable."""
    counters: Integers


@inner_kernel
def walker_at(layout: Layout, states: Integers, seed: int) -> Walker:
    """Return a walker in these states. Call `load` before anything else."""
    return Walker(
        states.copy(),
        np.zeros(len(layout.nodes), np.int64),
        np.zeros(len(layout.results)),
        np.zeros((UNDO_DEPTH, len(layout.results))),
        np.zeros(len(layout.results) // 64 + 1, np.int64),
        np.zeros(max(4, layout.tables.sizes.max())),
        np.array([0, seed]),
    )


@lean_kernel
def uniform(walker: Walker) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    walker.counters[_RANDOM] -= 0x61C8864680B583EB
    bits = np.uint64(walker.counters[_RANDOM])
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@lean_kernel
def below(walker: Walker, count: int) -> int:
    """Draw a whole number from 0 to `count - 1`."""
    return int(uniform(walker) * count)


@kernel
def load(layout: Layout, walker: Walker) -> tuple[float, int]:
    """Compute everything from the free variables. Return both parts of the log mass."""
    tables = layout.tables
    states = walker.states
    log_value = 0.0
    zeros = 0
    for table in range(len(layout.nodes)):
        cell = tables.table_starts[table]
        for place in range(tables.scopes.starts[table], tables.scopes.starts[table + 1]):
            cell += tables.strides[place] * states[tables.scopes.items[place]]
        walker.cells[table] = cell
        if table < layout.function_count:
            states[layout.results[table]] = int(tables.logs[cell])
        elif layout.nodes[table] == PLAIN:
            log_value += _finite(tables.logs[cell])
            zeros += tables.logs[cell] == -np.inf
    for node in range(layout.function_count, len(layout.results)):
        walker.leaf_logs[node], _ = sum_leaf(layout, walker, node)
        log_value += _finite(walker.leaf_logs[node])
        zeros += walker.leaf_logs[node] == -np.inf
    walker.counters[STEPS] += len(tables.strides) // 2 + len(layout.nodes)
    return log_value, zeros


@lean_kernel
def assign(
    layout: Layout, walker: Walker, variable: int, state: int, depth: int
) -> tuple[float, int]:
    """Set a free variable, and recompute what depends on it. Return the change of both parts."""
    return _update(layout, walker, variable, state, depth, False)


@lean_kernel
def undo(layout: Layout, walker: Walker, variable: int, state: int, depth: int) -> None:
    """Put back the state that the last assignment, made at this `depth`, has replaced."""
    _update(layout, walker, variable, state, depth, True)


@lean_kernel
def _update(
    layout: Layout, walker: Walker, variable: int, state: int, depth: int, is_undoing: bool
) -> tuple[float, int]:
    """Recompute the stale nodes in increasing order, which is topological."""
    stale = walker.stale
    gain, zeros, waiting, word = _pass_on(layout, walker, variable, state)
    while waiting:
        while not stale[word]:
            word += 1
        node = 64 * word + trailing_zeros(stale[word])
        stale[word] &= stale[word] - 1
        waiting -= 1
        if node < layout.function_count:
            result = int(layout.tables.logs[walker.cells[node]])
            more_gain, more_zeros, marked, _ = _pass_on(
                layout, walker, layout.results[node], result
            )
            gain += more_gain
            zeros += more_zeros
            waiting += marked
        elif is_undoing:
            walker.leaf_logs[node] = walker.replaced_logs[depth, node]
        else:
            before = walker.leaf_logs[node]
            after, _ = sum_leaf(layout, walker, node)
            walker.replaced_logs[depth, node] = before
            walker.leaf_logs[node] = after
            gain += _finite(after) - _finite(before)
            zeros += _is_zero(after) - _is_zero(before)
    return gain, zeros


@lean_kernel
def _pass_on(
    layout: Layout, walker: Walker, variable: int, state: int
) -> tuple[float, int, int, int]:
    """Move the cells of a variable's tables, and mark the nodes that own any of those.

    Return the change of both parts, how many nodes were marked, and the first word with a mark.
    """
    logs = layout.tables.logs
    stale = walker.stale
    holders = layout.holders
    gain = 0.0
    zeros = 0
    marked = 0
    first_word = len(stale)
    change = state - walker.states[variable]
    walker.states[variable] = state
    start = holders.starts[variable]
    end = holders.starts[variable + 1] if change else start
    for k in range(np.uintp(start), np.uintp(end)):
        table = np.uintp(holders.items[k])
        old = walker.cells[table]
        node = layout.nodes[table]
        new = old + change * layout.strides[k]
        walker.cells[table] = new
        if node == PLAIN:
            before = logs[np.uintp(old)]
            after = logs[np.uintp(new)]
            gain += _finite(after) - _finite(before)
            zeros += _is_zero(after) - _is_zero(before)
        elif not stale[node >> 6] >> (node & 63) & 1:
            stale[node >> 6] |= 1 << (node & 63)
            marked += 1
            first_word = min(first_word, node >> 6)
    walker.counters[STEPS] += _STEPS_PER_CHANGE + end - start
    return gain, zeros, marked, first_word


@lean_kernel
def sum_leaf(layout: Layout, walker: Walker, node: int) -> tuple[float, float]:
    """Return the log of a leaf's total. Leave a weight for each state in the scratch.

    Also return the sum of those weights, which are scaled so as not to underflow.
    """
    size = np.uintp(layout.tables.sizes[layout.results[node]])
    first = np.uintp(layout.node_starts[node])
    end = np.uintp(layout.node_starts[node + 1])
    weights = walker.scratch
    walker.counters[STEPS] += _STEPS_PER_LEAF + signed(size * (end - first)) // 4
    total = 0.0
    for state in range(size):
        weight = 1.0
        for table in range(first, end):
            cell = walker.cells[table] + signed(state) * layout.leaf_strides[table]
            weight *= layout.leaf_values[np.uintp(cell - layout.leaf_start)]
        weights[state] = weight
        total += weight
    if total > _SAFE_TOTAL:
        return math.log(total) + layout.leaf_log_scales[node], total
    return _sum_leaf_in_logs(layout, walker, node)


@lean_kernel
def _sum_leaf_in_logs(layout: Layout, walker: Walker, node: int) -> tuple[float, float]:
    size = layout.tables.sizes[layout.results[node]]
    weights = walker.scratch
    top = -np.inf
    for state in range(size):
        weights[state] = 0.0
        for table in range(layout.node_starts[node], layout.node_starts[node + 1]):
            cell = walker.cells[table] + state * layout.leaf_strides[table]
            weights[state] += layout.tables.logs[cell]
        top = max(top, weights[state])
    walker.counters[STEPS] += size * _STEPS_PER_EXP
    if top == -np.inf:
        return top, 0.0
    total = 0.0
    for state in range(size):
        weights[state] = math.exp(weights[state] - top)
        total += weights[state]
    return top + math.log(total), total


@kernel
def record(layout: Layout, walker: Walker, weight: float, sums: Floats) -> None:
    """Add the state to the sums of all outputs. A leaf adds its conditional distribution."""
    states = walker.states
    offsets = layout.offsets
    joints = layout.joints
    for variable in layout.free:
        sums[offsets[variable] + states[variable]] += weight
    for node, variable in enumerate(layout.results):
        if node < layout.function_count:
            sums[offsets[variable] + states[variable]] += weight
        else:
            _, total = sum_leaf(layout, walker, node)
            for state in range(layout.tables.sizes[variable]):
                sums[offsets[variable] + state] += weight * walker.scratch[state] / total
    for joint in range(len(joints.table_starts) - 1):
        cell = offsets[-1] + joints.table_starts[joint]
        for place in range(joints.scopes.starts[joint], joints.scopes.starts[joint + 1]):
            cell += joints.strides[place] * states[joints.scopes.items[place]]
        sums[cell] += weight
    walker.counters[STEPS] += len(states) + len(joints.strides)


@kernel
def complete(layout: Layout, rows: Integers, seed: int) -> Floats:
    """Fill in the functions and draw the leaves of each row. Return each row's log mass."""
    log_values = np.empty(len(rows))
    for index, row in enumerate(rows):
        row[layout.results] = 0
        walker = walker_at(layout, row, seed + index)
        log_value, zeros = load(layout, walker)
        log_values[index] = -np.inf if zeros else log_value
        row[:] = walker.states
        for node in range(layout.function_count, len(layout.results)):
            _, total = sum_leaf(layout, walker, node)
            level = uniform(walker) * total
            for state in range(layout.tables.sizes[layout.results[node]]):
                if level >= 0 and walker.scratch[state] > 0:
                    row[layout.results[node]] = state
                    level -= walker.scratch[state]
    return log_values


@lean_kernel
def key_of(layout: Layout, states: Integers) -> int:
    """Return the Zobrist hash of the free variables' states."""
    key = 0
    for variable in layout.free:
        key += layout.keys[layout.offsets[variable] + states[variable]]
    return key


@lean_kernel
def _finite(log: float) -> float:
    return log if log > -np.inf else 0.0


@lean_kernel
def _is_zero(log: float) -> int:
    return 0 if log > -np.inf else 1
