"""A model as the list of all its possible states."""

from collections.abc import Iterator

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, Counts, Ranked, Signature, States
from ccinfer.model.graph import Scope
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers, exp_positive, log_sum, normalized
from ccinfer.support.budget import Budget


class Listed(Compiled):
    def __init__(self, signature: Signature, columns: States, count: int) -> None:
        """`columns` has the state of every variable in each of `count` solutions."""
        self.signature = signature
        self._columns = columns
        self.size = count * len(columns)
        columns_read = sum(map(len, [*signature.outputs, *signature.inputs])) + len(signature.given)
        self.seconds_per_row = count * (4 + columns_read) * costs.SECONDS_PER_LISTED_STATE
        self.bytes_per_row = 32.0 * count
        self._log_products = np.zeros(count)
        for factor in signature.graph.factors:
            finite_logs = factor.log_values[factor.log_values > -np.inf]
            if finite_logs.any():  # a mere constraint is one at every solution
                self._log_products += factor.log_values.ravel()[self._cells(factor.scope)]

    def gradient(self, batch: Batch, budget: Budget) -> Counts:
        signature = self.signature
        log_totals = np.full(len(batch), -np.inf)
        posteriors = np.zeros((signature.offsets[-1], len(batch)))
        for row in range(len(batch)):
            logs = self._log_weights(batch, row)
            if logs.max(initial=-np.inf) > -np.inf:
                log_totals[row] = log_sum(logs)
                shares = exp_positive(logs - log_totals[row])
                for scope, start in zip(signature.outputs, signature.offsets, strict=False):
                    table = np.bincount(self._cells(scope), shares, signature.graph.cells(scope))
                    posteriors[start : start + len(table), row] = table
        return Counts(log_totals, posteriors)

    def best(self, batch: Batch, k: int, budget: Budget) -> Iterator[Ranked]:
        logs = self._log_weights(batch, 0)
        for index in np.argsort(-logs, kind="stable")[:k]:
            if logs[index] > -np.inf:
                states = {v: int(column[index]) for v, column in self._columns.items()}
                yield float(logs[index]), states

    def sample(
        self, batch: Batch, picks: Integers, rng: np.random.Generator, budget: Budget
    ) -> States:
        chosen = np.empty(len(picks), np.int64)
        for row in np.unique(picks).tolist():
            shares = normalized(self._log_weights(batch, row))
            is_row = picks == row
            chosen[is_row] = rng.choice(len(shares), is_row.sum(), p=shares)
        return {variable: column[chosen].astype(int) for variable, column in self._columns.items()}

    def _log_weights(self, batch: Batch, row: int) -> Floats:
        """Return the log weight of each solution, under one row's given states and inputs."""
        logs = self._log_products.copy()
        signature = self.signature
        for variable, state in zip(signature.given, batch.states[row], strict=True):
            logs[self._columns[variable] != state] = -np.inf
        for scope, start in zip(signature.inputs, signature.input_offsets, strict=False):
            assert batch.log_weights is not None
            logs += batch.log_weights[row, start:][self._cells(scope)]
        return logs

    def _cells(self, scope: Scope) -> Integers:
        """Return the cell of a table over `scope` that each solution falls into."""
        cells = np.zeros(len(self._log_products), np.int64)
        for variable in scope:
            cells *= self.signature.graph.cardinalities[variable]
            cells += self._columns[variable]
        return cells
