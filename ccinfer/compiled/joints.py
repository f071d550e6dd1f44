"""Joint posteriors from a form that only knows marginals.

All but the last variable of a joint are clamped to each of their states in turn, by input weights
of zero and one. Each such row gives the marginal of the last variable.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, Counts, Ranked, Signature, States
from ccinfer.model.graph import Scope
from ccinfer.support.arrays import Floats, Integers, log, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Steps, finish

_ROWS_AT_ONCE = 8  # in one step, after which the work can be paused


def passes_for(signature: Signature) -> int:
    """Count the evaluations for one row: one for the marginals, and one for each clamping."""
    return 1 + sum(signature.graph.cells(scope[:-1]) for scope in _joints(signature))


def with_joints(signature: Signature, build: Callable[[Signature], Compiled]) -> Compiled:
    """Compile by `build`, which need only give outputs that have one variable or are inputs too."""
    return _Joints(signature, build) if _joints(signature) else build(signature)


def _joints(signature: Signature) -> list[Scope]:
    inputs = set(signature.inputs)
    return [scope for scope in signature.outputs if len(scope) > 1 and scope not in inputs]


class _Joints(Compiled):
    def __init__(self, signature: Signature, build: Callable[[Signature], Compiled]) -> None:
        self.signature = signature
        self._joints = set(_joints(signature))
        clamped = dict.fromkeys((v,) for scope in _joints(signature) for v in scope[:-1])
        outputs = [scope[-1:] if scope in self._joints else scope for scope in signature.outputs]
        inner = replace(signature, outputs=outputs, inputs=[*signature.inputs, *clamped])
        clamp_starts = inner.input_offsets[len(signature.inputs) :]
        self._starts = dict(zip(clamped, clamp_starts, strict=False))
        self._inner = build(inner)
        self.size = self._inner.size
        self.bytes_per_row = self._inner.bytes_per_row
        self.seconds_per_row = passes_for(signature) * self._inner.seconds_per_row

    def prepare_for_batches(self, memory: float) -> None:
        self._inner.prepare_for_batches(memory)

    def gradient(self, batch: Batch, budget: Budget) -> Counts:
        return finish(self.evaluate_in_steps(batch, budget), budget)

    def evaluate_in_steps(self, batch: Batch, budget: Budget) -> Steps[Counts]:
        batch = self._widened(batch)
        offsets = self._inner.signature.offsets
        yield len(batch) * self._inner.seconds_per_row
        log_totals, marginals = self._inner.gradient(batch, budget)
        tables = []
        for index, scope in enumerate(self.signature.outputs):
            cells = slice(offsets[index], offsets[index + 1])
            if scope in self._joints:
                joint = yield from self._joint(scope, cells, batch, budget)
                tables.append(joint)
            else:
                tables.append(marginals[cells])
        return Counts(log_totals, np.concatenate(tables))

    def log_z(self, batch: Batch, budget: Budget) -> Floats:
        return self._inner.log_z(self._widened(batch), budget)

    def best(self, batch: Batch, k: int, budget: Budget) -> Iterator[Ranked]:
        return self._inner.best(self._widened(batch), k, budget)

    def sample(
        self, batch: Batch, picks: Integers, rng: np.random.Generator, budget: Budget
    ) -> States:
        return self._inner.sample(self._widened(batch), picks, rng, budget)

    def _widened(self, batch: Batch) -> Batch:
        """Add weights of one for the inputs that clamp."""
        weights = np.zeros((len(batch), self._inner.signature.input_offsets[-1]))
        if batch.log_weights is not None:
            weights[:, : batch.log_weights.shape[1]] = batch.log_weights
        return Batch(batch.states, weights)

    def _joint(self, scope: Scope, last: slice, batch: Batch, budget: Budget) -> Steps[Floats]:
        """Return the posterior of `scope`. Its last variable has the inner output cells `last`."""
        shape = self.signature.graph.shape(scope[:-1])
        cases = np.indices([*shape, len(batch)]).reshape(len(scope), -1)
        logs = []
        for start in range(0, cases.shape[1], _ROWS_AT_ONCE):
            *states, rows = cases[:, start : start + _ROWS_AT_ONCE]
            clamped = batch[rows]
            assert clamped.log_weights is not None
            for variable, size, state in zip(scope, shape, states, strict=False):
                first = self._starts[variable,]
                clamped.log_weights[:, first : first + size] = log(state[:, None] == range(size))
            yield len(rows) * self._inner.seconds_per_row
            log_totals, marginals = self._inner.gradient(clamped, budget)
            logs.append(log_totals + log(marginals[last]))
        by_last_state = np.hstack(logs).reshape(last.stop - last.start, -1, len(batch))
        return normalized(by_last_state.swapaxes(0, 1).reshape(-1, len(batch)), axis=0)
