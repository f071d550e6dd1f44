"""A flat circuit as a compiled model. Batches run in SIMD if that fits, and else row by row."""

import itertools
from collections.abc import Iterator

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, Counts, Purpose, Ranked, Signature, States
from ccinfer.compiled.flat import scalar
from ccinfer.compiled.flat.batches import BatchEvaluator
from ccinfer.compiled.flat.circuit import ZERO, FlatCircuit
from ccinfer.compiled.flat.leaves import CircuitLeaves
from ccinfer.compiled.ranking import Path, best_first
from ccinfer.support import costs
from ccinfer.support.arrays import Booleans, Floats, Integers
from ccinfer.support.budget import Budget

_NO_LEAVES = np.empty(0, np.int64)
_BATCH_LEAVES = 2**22  # in the worlds that are decoded at once
_DECODED_AT_ONCE = 256  # of a ranking
_MOST_BATCHED_DRAWS_PER_ROW = 8  # beyond this, one pass for each row beats one for each draw
_BYTES_PER_NODE = 16  # a value and a flow
_OVERHEAD_IN_WEIGHTS = 20  # the fixed cost of a row in a batch, as a number of weights moved


class Flat(Compiled):
    def __init__(
        self,
        signature: Signature,
        circuit: FlatCircuit,
        leaves: CircuitLeaves,
        size: int | None = None,
    ) -> None:
        self.signature = signature
        self._circuit = circuit
        self._leaves = leaves
        self.size = len(circuit.pairs) if size is None else size
        self.seconds_per_row = costs.SECONDS_PER_SCALAR_PAIR * len(circuit.pairs)
        self.seconds_per_row += costs.SECONDS_PER_CALL
        self.bytes_per_row = _BYTES_PER_NODE * circuit.node_count
        self._batch_evaluator: BatchEvaluator | None = None

    def prepare_for_batches(self, memory: float, order: Integers | None = None) -> None:
        """Lay the circuit out for batches, if that is sure to fit, and price it for them."""
        circuit = self._circuit
        leaves = self._leaves
        is_wanted = self.signature.purpose is not Purpose.MAXIMA and circuit.root != ZERO
        if self._batch_evaluator or not is_wanted or BatchEvaluator.most_bytes(circuit) > memory:
            return
        evaluator = BatchEvaluator(circuit, leaves, order)
        weights = leaves.weights
        depends_on_row = np.diff(weights.given_starts) > 0
        looked_up = np.diff(weights.first_leaves) @ depends_on_row
        moved = len(weights.given) + int(looked_up) + len(leaves.outputs) + _OVERHEAD_IN_WEIGHTS
        per_pair = costs.SECONDS_PER_SDD_PAIR * costs.cache_slowdown(self.size)
        seconds = per_pair * evaluator.pair_count + costs.SECONDS_PER_SDD_WEIGHT * moved
        self.seconds_per_row = seconds + costs.SECONDS_PER_INPUT_WEIGHT * len(leaves.inputs)
        self._batch_evaluator, self.bytes_per_row = evaluator, evaluator.bytes

    def gradient(self, batch: Batch, budget: Budget) -> Counts:
        log_totals, flows = self._flows(batch, self._leaves.outputs, budget)
        scales = self._leaves.output_scales
        return Counts(log_totals, flows if scales is None else flows * scales[:, None])

    def log_z(self, batch: Batch, budget: Budget) -> Floats:
        return self._flows(batch, _NO_LEAVES, budget).log_totals

    def log_max(self, batch: Batch, budget: Budget) -> Floats:
        logs = np.full(len(batch), -np.inf)
        root = self._circuit.root
        if root != ZERO:
            for row in range(len(batch)):
                budget.check_time()
                logs[row] = self._upward(batch, row, is_maximum=True)[root]
        return np.asarray(logs + self._leaves.log_scale)

    def best(self, batch: Batch, k: int, budget: Budget) -> Iterator[Ranked]:
        circuit = self._circuit
        if circuit.root == ZERO:
            return
        maxima = self._upward(batch, 0, is_maximum=True)
        log_max = float(maxima[circuit.root]) + self._leaves.log_scale
        if log_max == -np.inf:
            return
        worlds: list[Booleans] = []

        def follow(prefix: Integers) -> Path:
            worlds.append(np.zeros(circuit.leaf_count + 1, dtype=bool))
            return Path(*scalar.follow(circuit, maxima, prefix, worlds[-1]))

        ranking = best_first(follow, k)
        given = self._given_states(batch)
        while block := list(itertools.islice(ranking, _DECODED_AT_ONCE)):
            columns = self._decoded(np.array(worlds))
            worlds.clear()
            for index, (regret, _) in enumerate(block):
                states = {variable: int(column[index]) for variable, column in columns.items()}
                yield log_max - regret, states | given

    def sample(
        self, batch: Batch, picks: Integers, rng: np.random.Generator, budget: Budget
    ) -> States:
        decoder = self._leaves.decoder
        step = 1 + _BATCH_LEAVES // self._circuit.leaf_count
        states: States = {
            variable: np.empty(len(picks), np.int64) for variable in self.signature.free
        }

        def keep(members: Integers, drawn: States) -> None:
            budget.check_time()
            for variable, column in states.items():
                column[members] = drawn[variable]

        if self._batch_evaluator and len(picks) <= _MOST_BATCHED_DRAWS_PER_ROW * len(batch):
            for start in range(0, len(picks), step):
                members = np.arange(start, min(start + step, len(picks)))
                seed = int(rng.integers(2**32))
                _, taken = self._batch_evaluator.run(batch[picks[members]], decoder.leaves, seed)
                keep(members, decoder.decode(taken > 0))
            return self._with_given(states, batch, picks)
        for row in np.unique(picks).tolist():
            values = self._upward(batch, row)
            row_picks = np.flatnonzero(picks == row)
            for members in np.split(row_picks, range(step, len(row_picks), step)):
                worlds = np.zeros((len(members), self._circuit.leaf_count + 1), dtype=bool)
                scalar.draw(self._circuit, values, rng, worlds)
                keep(members, self._decoded(worlds))
        return self._with_given(states, batch, picks)

    def _decoded(self, worlds: Booleans) -> States:
        """Turn rows of taken leaves into states. Each ends in a spare False, for a leaf of -1."""
        leaves, decode = self._leaves.decoder
        return decode(worlds.T[leaves])

    def _flows(self, batch: Batch, outputs: Integers, budget: Budget) -> Counts:
        """Return each row's log total, and the posteriors of the leaves in `outputs`."""
        budget.check_time()
        circuit = self._circuit
        if len(batch) > 1:
            self.prepare_for_batches(budget.memory)
        if self._batch_evaluator:
            log_totals, flows = self._batch_evaluator.run(batch, outputs)
            return Counts(log_totals + self._leaves.log_scale, flows)
        log_totals = np.full(len(batch), -np.inf)
        flows = np.zeros((len(outputs), len(batch)))
        if circuit.root == ZERO:
            return Counts(log_totals + self._leaves.log_scale, flows)
        for row in range(len(batch)):
            budget.check_time()
            values = self._upward(batch, row)
            log_totals[row] = values[circuit.root]
            if len(outputs) and log_totals[row] > -np.inf:
                leaf_flows = np.append(scalar.downward(circuit, values), 0.0)  # for a leaf of -1
                flows[:, row] = leaf_flows[outputs]
        return Counts(log_totals + self._leaves.log_scale, flows)

    def _upward(self, batch: Batch, row: int, *, is_maximum: bool = False) -> Floats:
        inputs = self._leaves.inputs
        logs = self._leaves.weights.logs_for(batch.states[row])
        if batch.log_weights is not None:
            logs[inputs[inputs >= 0]] = batch.log_weights[row, inputs >= 0]
        return scalar.upward(self._circuit, logs, is_maximum)
