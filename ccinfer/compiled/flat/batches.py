"""Evaluate a flat circuit for a batch of rows, eight at a time, with one in each SIMD lane.

Every value is a mantissa in [1, 2) and a separate exponent, so no product overflows or underflows
however wide the model's range is. Zero is the exponent `ZERO_EXPONENT`. The downward pass carries
probabilities, which need no exponent: the flow into a leaf is its posterior.
"""

from typing import Any, NamedTuple

import numpy as np

from ccinfer.compiled.base import Batch, Counts
from ccinfer.compiled.flat.circuit import ONE, FlatCircuit
from ccinfer.compiled.flat.leaves import COLUMN, STRIDE, CircuitLeaves, LeafWeights
from ccinfer.compiled.flat.simd import (
    LANES,
    exponent_of,
    gather,
    load,
    mantissa_of,
    power_of_two,
    splat,
)
from ccinfer.compiled.flat.slots import Slotted
from ccinfer.jit import inlined_kernel, kernel
from ccinfer.jit.simd import maximum, store, where
from ccinfer.support.arrays import Floats, Integers

ZERO_EXPONENT = -1e15
SLOT = 2 * LANES  # floats in one slot of `values`: the mantissas, then the exponents
_BELOW_ONE = 1 - 1e-12  # so that a product is drawn even if rounding leaves the shares short of one
_LOG_2 = float(np.log(2.0))


class BatchEvaluator:
    """A circuit laid out for batches, with the scratch space that each thread needs."""

    def __init__(
        self, circuit: FlatCircuit, leaves: CircuitLeaves, order: Integers | None = None
    ) -> None:
        self._circuit = Slotted.of(circuit, order)
        self._inputs = leaves.inputs
        weights = leaves.weights
        # Each weight becomes a mantissa and an exponent, which doubles the strides and offsets.
        self._weights = weights._replace(
            given=weights.given * np.array([1, 2], np.int64),
            offsets=2 * weights.offsets,
            table=np.stack(split_exponents(weights.table), axis=-1).ravel(),
        )
        slots = self._circuit.slot_count
        self.pair_count = len(self._circuit.pairs)
        self._scratch_sizes = slots * SLOT, self.pair_count * LANES, slots * LANES
        self._spare_scratch: list[list[Floats]] = []
        self.bytes = 8 * sum(self._scratch_sizes)

    @staticmethod
    def most_bytes(circuit: FlatCircuit) -> int:
        """Return an upper bound on the scratch space, as if no slot could be used twice."""
        return 8 * (circuit.node_count * (SLOT + LANES) + len(circuit.pairs) * LANES)

    def run(self, batch: Batch, outputs: Integers, seed: int = -1) -> Counts:
        """Return each row's log total, and the posteriors of the leaves in `outputs`.

        With a `seed`, each row draws one world instead, and gives one for each leaf that it takes.
        """
        try:
            scratch = self._spare_scratch.pop()
        except IndexError:  # other threads have them all
            scratch = [_aligned_zeros(size) for size in self._scratch_sizes]
        count = len(batch)
        padded = (count + LANES - 1) // LANES * LANES
        columns = np.zeros((batch.states.shape[1], padded), dtype=np.int32)
        columns[:, :count] = batch.states.T
        logs = np.zeros((len(self._inputs), padded))
        if batch.log_weights is not None:
            logs[:, :count] = batch.log_weights.T
        mantissas, exponents = split_exponents(logs.ravel())
        rows = RowArrays(columns, self._inputs, mantissas, exponents)
        values, shares, flows = scratch
        log_totals, posteriors = evaluate(
            self._circuit, self._weights, rows, outputs, values, shares, flows, seed
        )
        self._spare_scratch.append(scratch)
        return Counts(log_totals[:count], posteriors[:, :count])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spare_scratch": []}


class RowArrays(NamedTuple):
    """A batch, transposed. Its length is a multiple of `LANES`."""

    columns: Integers
    input_leaves: Integers
    mantissas: Floats
    exponents: Floats


def split_exponents(log_values: Floats) -> tuple[Floats, Floats]:
    """Return a mantissa and an exponent for each value."""
    zero = log_values == -np.inf
    log2 = np.where(zero, 0.0, log_values) / _LOG_2
    exponents = np.floor(log2)
    return np.exp2(log2 - exponents), np.where(zero, ZERO_EXPONENT, exponents)


def _aligned_zeros(count: int) -> Floats:
    """Start on a cache line, so that no vector straddles two."""
    padded = np.zeros(count + LANES)
    skip = -padded.ctypes.data // padded.itemsize % LANES
    return padded[skip : skip + count]


@kernel
def evaluate(
    circuit: Slotted,
    weights: LeafWeights,
    rows: RowArrays,
    outputs: Integers,
    values: Floats,
    shares: Floats,
    flows: Floats,
    seed: int,
) -> tuple[Floats, Floats]:
    """Return the log total of each row, and the posteriors of the slots in `outputs`.

    `values`, `shares` and `flows` are scratch space. An output of -1 is always zero. The table of
    `weights` has mantissas and exponents in turn.
    """
    if seed >= 0:
        np.random.seed(seed)  # noqa: NPY002 (numba's own generator, private to this thread)
    row_count = rows.columns.shape[1]
    first_sum = weights.first_leaves[-1]
    log_totals = np.empty(row_count)
    posteriors = np.zeros(len(outputs) * row_count)
    contexts = np.empty(LANES, np.int64)
    store(values, ONE * SLOT, splat(1.0))
    store(values, ONE * SLOT + LANES, splat(0.0))
    for first_row in range(0, row_count, LANES):
        _load_weights(weights, rows.columns, first_row, contexts, values, first_row == 0)
        for index, slot in enumerate(rows.input_leaves):
            if slot >= 0:
                place = index * row_count + first_row
                store(values, slot * SLOT, load(rows.mantissas, place))
                store(values, slot * SLOT + LANES, load(rows.exponents, place))
        written = _upward(circuit, values, shares)
        for slot in range(first_sum):
            store(flows, slot * LANES, splat(0.0))
        for lane in range(LANES):
            mantissa = values[circuit.root * SLOT + lane]
            exponent = values[circuit.root * SLOT + LANES + lane]
            is_possible = exponent > ZERO_EXPONENT / 2
            log_total = np.log(mantissa) + exponent * _LOG_2 if is_possible else -np.inf
            log_totals[first_row + lane] = log_total
            flows[circuit.root * LANES + lane] = 1.0 if is_possible else 0.0
        if seed >= 0:
            _choose(circuit, shares)
        if len(outputs):
            _downward(circuit, shares, written, flows)
        for index, slot in enumerate(outputs):
            if slot >= 0:
                store(posteriors, index * row_count + first_row, load(flows, slot * LANES))
    return log_totals, posteriors.reshape(len(outputs), row_count)


@kernel
def _load_weights(
    weights: LeafWeights,
    columns: Integers,
    first_row: int,
    contexts: Integers,
    values: Floats,
    constants_too: bool,
) -> None:
    """Put the leaves' weights for eight rows into their slots. Constants need it only once."""
    first_leaves, given_starts, given, offsets, table = weights
    for group in range(len(first_leaves) - 1):
        if constants_too or given_starts[group] < given_starts[group + 1]:
            for lane in range(LANES):
                contexts[lane] = 0
            for index in range(given_starts[group], given_starts[group + 1]):
                column = np.uintp(given[index, COLUMN])
                stride = given[index, STRIDE]
                for lane in range(LANES):
                    contexts[lane] += stride * columns[column, np.uintp(first_row + lane)]
            for slot in range(first_leaves[group], first_leaves[group + 1]):
                store(values, slot * SLOT, gather(table, offsets[slot], contexts, 0))
                store(values, slot * SLOT + LANES, gather(table, offsets[slot] + 1, contexts, 0))


@kernel
def _upward(circuit: Slotted, values: Floats, shares: Floats) -> int:
    """Compute every sum, and write out its products' shares of it. Return the floats written.

    A sum of one product has no shares. `pairs` is flattened here, so a product takes two places.
    """
    starts = circuit.starts
    pairs = circuit.pairs.reshape(-1)
    written = 0
    for index, target in enumerate(circuit.targets):
        start = 2 * starts[index]
        stop = 2 * starts[index + 1]
        total, top = _product(values, pairs, start)
        if stop == start + 4:  # two products, which is by far the commonest sum
            second, exponent = _product(values, pairs, start + 2)
            larger = maximum(top, exponent)
            first = total * power_of_two(top - larger)
            second = second * power_of_two(exponent - larger)
            total = first + second
            top = larger
            inverse = splat(1.0) / total
            store(shares, written, first * inverse)
            store(shares, written + LANES, second * inverse)
            written += 2 * LANES
        elif stop > start + 4:
            for pair in range(start + 2, stop, 2):
                top = maximum(top, _product(values, pairs, pair)[1])
            total = splat(0.0)
            first_share = written
            for pair in range(start, stop, 2):
                term, exponent = _product(values, pairs, pair)
                term = term * power_of_two(exponent - top)
                store(shares, written, term)
                total = total + term
                written += LANES
            inverse = splat(1.0) / total
            for share in range(first_share, written, LANES):
                store(shares, share, load(shares, share) * inverse)
        store(values, target * SLOT, mantissa_of(total))
        store(values, target * SLOT + LANES, top + exponent_of(total))
    return written


@kernel
def _choose(circuit: Slotted, shares: Floats) -> None:
    """Give each sum wholly to one of its products, drawn by share."""
    levels = np.empty(LANES)
    place = 0
    for index in range(len(circuit.targets)):
        count = circuit.starts[index + 1] - circuit.starts[index]
        if count > 1:
            for lane in range(LANES):
                levels[lane] = np.random.random() * _BELOW_ONE  # noqa: NPY002
            left = load(levels, 0)
            for _ in range(count):
                after = left - load(shares, place)
                # The product is chosen in the lanes where its share takes the level below zero.
                is_chosen = where(left >= 0.0, where(after >= 0.0, 0.0, splat(1.0)), 0.0)
                store(shares, place, is_chosen)
                left = after
                place += LANES


@inlined_kernel
def _product(values: Floats, pairs: Integers, pair: int) -> tuple[Any, Any]:
    """Return the vectors of mantissas and of exponents for one product."""
    left = pairs[np.uintp(pair)] * SLOT
    right = pairs[np.uintp(pair + 1)] * SLOT
    mantissa = load(values, left) * load(values, right)
    return mantissa, load(values, left + LANES) + load(values, right + LANES)


@kernel
def _downward(circuit: Slotted, shares: Floats, unread: int, flows: Floats) -> None:
    """Pass each sum's flow on to its products, and leave the sums' flows at zero again."""
    starts = circuit.starts
    pairs = circuit.pairs.reshape(-1)
    for index in range(len(circuit.targets) - 1, -1, -1):
        target = circuit.targets[np.uintp(index)] * LANES
        flow = load(flows, target)
        store(flows, target, splat(0.0))
        start = starts[np.uintp(index)]
        stop = starts[np.uintp(index + 1)]
        for pair in range(stop - 1, start - 1, -1):
            part = flow
            if stop > start + 1:
                unread -= LANES
                part = flow * load(shares, unread)
            left = pairs[np.uintp(2 * pair)] * LANES
            right = pairs[np.uintp(2 * pair + 1)] * LANES
            store(flows, left, load(flows, left) + part)
            store(flows, right, load(flows, right) + part)
