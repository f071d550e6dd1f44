"""Tables that give the largest product, where other circuits give the sum."""

import numpy as np

from ccinfer.backends.base import Blueprint, Counts, SharedCircuit
from ccinfer.backends.table.backend import TableBackend
from ccinfer.backends.table.program import TOO_LARGE
from ccinfer.errors import TooLargeError
from ccinfer.support import costs
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget
from ccinfer.tables import buckets


class MaximizingBackend(TableBackend):
    costs = costs.MAXIMA

    def share(self, blueprint: Blueprint, budget: Budget) -> SharedCircuit:
        return _Maxima(blueprint)


class _Maxima(SharedCircuit):
    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint, factors = blueprint, len(blueprint.graph.factors)
        self.size = int(blueprint.tree.total_cells)
        largest = max(blueprint.tree.cells.values(), default=1)
        self.bytes_per_row = 4 * self.size + costs.BYTES_PER_LOG_CELL * largest
        overhead = costs.SECONDS_PER_LOG_FACTOR * factors / buckets.rows_per_batch(self.size)
        self.seconds_per_row = costs.SECONDS_PER_LOG_CELL * (self.size + factors) + overhead

    def count(self, rows: Integers, budget: Budget) -> Counts:
        if self.bytes_per_row > max(budget.memory, costs.BYTES_PER_LOG_CELL * buckets.BATCH_CELLS):
            raise TooLargeError(TOO_LARGE)
        log_totals = np.zeros(len(rows))
        for start in range(0, len(rows), step := buckets.rows_per_batch(self.size)):
            found = self.blueprint.eliminate(
                rows[start : start + step], buckets.max_of_logs, budget
            )
            for _, logs in found.left_over:
                log_totals[start : start + step] += logs
        return Counts(log_totals, np.empty((0, len(rows))))

    def complete(
        self, rows: Integers, rng: np.random.Generator, budget: Budget
    ) -> dict[int, Integers]:
        return self.blueprint.decode(rows, buckets.max_of_logs, buckets.best, budget)
