"""Evaluate a flat circuit for many sets of weights, eight at a time.

Every value is a mantissa in [1, 2) and a separate exponent, so no product overflows or underflows
however wide the model's range is. Zero is the exponent `ZERO_EXPONENT`. The downward pass carries
probabilities, which need no exponent: the flow into a parameter is its posterior.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.arrays import Floats, Integers
from ccinfer.backends.sdd.flatten import ONE, FlatCircuit
from ccinfer.backends.sdd.simd import (
    LANES,
    exponent_of,
    gather,
    load,
    mantissa_of,
    maximum,
    power_of_two,
    splat,
    store,
)
from ccinfer.jit import kernel

ZERO_EXPONENT = -1e15
SLOT = 2 * LANES  # floats in one slot of `values`: the mantissas, then the exponents
_LOG_2 = float(np.log(2.0))


class Weights(NamedTuple):
    """The parameters' weights, as tables indexed by the states of the given variables."""

    first_slots: Integers
    """Factor f has the parameters in slots `first_slots[f] : first_slots[f + 1]`."""
    given_starts: Integers
    """Factor f depends on `given[given_starts[f] : given_starts[f + 1]]`."""
    given: Integers
    """Pairs of a column in the rows, and how far one state of it moves in `table`."""
    offsets: Integers
    """Where each slot's weights start in `table`."""
    table: Floats
    """Mantissas and exponents, in turn."""


def split_exponents(log_values: Floats) -> Floats:
    """Return a mantissa and an exponent for each value, along a new last axis."""
    zero = log_values == -np.inf
    log2 = np.where(zero, 0.0, log_values) / _LOG_2
    exponents = np.floor(log2)
    return np.stack([np.exp2(log2 - exponents), np.where(zero, ZERO_EXPONENT, exponents)], axis=-1)


@kernel
def evaluate(
    circuit: FlatCircuit,
    weights: Weights,
    columns: Integers,
    outputs: Integers,
    values: Floats,
    flows: Floats,
) -> tuple[Floats, Floats]:
    """Return the log total of each row, and the posteriors of the slots in `outputs`.

    `columns` holds the rows transposed, and their number is a multiple of `LANES`. `values` and
    `flows` are scratch space. An output of -1 is always zero.
    """
    row_count, first_sum = columns.shape[1], weights.first_slots[-1]
    log_totals, posteriors = np.empty(row_count), np.zeros(len(outputs) * row_count)
    contexts = np.empty(LANES, np.int64)
    store(values, ONE * SLOT, splat(1.0))
    store(values, ONE * SLOT + LANES, splat(0.0))
    for first in range(0, row_count, LANES):
        _load_weights(weights, columns, first, contexts, values, first == 0)
        _upward(circuit, first_sum, values)
        for slot in range(first_sum):
            store(flows, slot * LANES, splat(0.0))
        for lane in range(LANES):
            mantissa = values[circuit.root * SLOT + lane]
            exponent = values[circuit.root * SLOT + LANES + lane]
            alive = exponent > ZERO_EXPONENT / 2
            log_totals[first + lane] = np.log(mantissa) + exponent * _LOG_2 if alive else -np.inf
            flows[circuit.root * LANES + lane] = 1.0 if alive else 0.0
        if len(outputs):
            _downward(circuit, first_sum, values, flows)
        for index, slot in enumerate(outputs):
            if slot >= 0:
                store(posteriors, index * row_count + first, load(flows, slot * LANES))
    return log_totals, posteriors.reshape(len(outputs), row_count)


@kernel
def _load_weights(
    weights: Weights,
    columns: Integers,
    first: int,
    contexts: Integers,
    values: Floats,
    constants_too: bool,
) -> None:
    first_slots, given_starts, given, offsets, table = weights
    for factor in range(len(first_slots) - 1):
        if constants_too or given_starts[factor] < given_starts[factor + 1]:
            for lane in range(LANES):
                contexts[lane] = 0
            for index in range(given_starts[factor], given_starts[factor + 1]):
                column, stride = np.uintp(given[index, 0]), given[index, 1]
                for lane in range(LANES):
                    contexts[lane] += stride * columns[column, np.uintp(first + lane)]
            for slot in range(first_slots[factor], first_slots[factor + 1]):
                store(values, slot * SLOT, gather(table, offsets[slot], contexts, 0))
                store(values, slot * SLOT + LANES, gather(table, offsets[slot] + 1, contexts, 0))


@kernel
def _upward(circuit: FlatCircuit, first_sum: int, values: Floats) -> None:
    starts, pairs, _ = circuit
    for index in range(len(starts) - 1):
        start, stop = np.uintp(starts[index]), np.uintp(starts[index + 1])
        left, right = pairs[start, 0] * SLOT, pairs[start, 1] * SLOT
        total = load(values, left) * load(values, right)
        top = load(values, left + LANES) + load(values, right + LANES)
        for pair in range(start + np.uintp(1), stop):
            left, right = pairs[pair, 0] * SLOT, pairs[pair, 1] * SLOT
            term = load(values, left) * load(values, right)
            exponent = load(values, left + LANES) + load(values, right + LANES)
            larger = maximum(top, exponent)
            total = total * power_of_two(top - larger) + term * power_of_two(exponent - larger)
            top = larger
        store(values, (first_sum + index) * SLOT, mantissa_of(total))
        store(values, (first_sum + index) * SLOT + LANES, top + exponent_of(total))


@kernel
def _downward(circuit: FlatCircuit, first_sum: int, values: Floats, flows: Floats) -> None:
    """Share each sum's flow among its products, and leave the sums' flows at zero again."""
    starts, pairs, _ = circuit
    for index in range(len(starts) - 2, -1, -1):
        slot = first_sum + index
        scale = load(flows, slot * LANES) / load(values, slot * SLOT)
        top = load(values, slot * SLOT + LANES)
        store(flows, slot * LANES, splat(0.0))
        for pair in range(np.uintp(starts[index]), np.uintp(starts[index + 1])):
            left, right = pairs[pair, 0], pairs[pair, 1]
            term = load(values, left * SLOT) * load(values, right * SLOT)
            exponent = load(values, left * SLOT + LANES) + load(values, right * SLOT + LANES)
            share = scale * term * power_of_two(exponent - top)
            store(flows, left * LANES, load(flows, left * LANES) + share)
            store(flows, right * LANES, load(flows, right * LANES) + share)
