"""Bucket elimination on logs, which keeps its messages so that states can be read back."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np

from ccinfer.arrays import Floats, Integers, log_sum
from ccinfer.backends.base import Blueprint, Costs, Counts, SharedCircuit
from ccinfer.backends.table import TableBackend
from ccinfer.backends.table.program import TOO_LARGE
from ccinfer.budget import Budget
from ccinfer.errors import TooLargeError
from ccinfer.model.graph import Factor

ROW = 2**62
"""Stands in a scope for the axis of rows, and sorts after every variable."""

SECONDS_PER_CELL, BYTES_PER_CELL = 1.5e-8, 24
_BATCH_CELLS = 2**21

Reducer = Callable[[Floats], Floats]
Chooser = Callable[[Floats], Integers]


def summing(table: Floats) -> Floats:
    return log_sum(table, 0)


def maximizing(table: Floats) -> Floats:
    return np.asarray(table.max(axis=0))


def for_rows(factor: Factor, columns: Mapping[int, Integers]) -> Factor:
    """Replace the variables that have a column of states by one axis of rows."""
    free, fixed, table = factor.split(columns)
    if not fixed:
        return factor
    shape = [factor.log_values.shape[factor.scope.index(variable)] for variable in fixed]
    return Factor(
        (*free, ROW), table[..., np.ravel_multi_index([columns[v] for v in fixed], shape)]
    )


def eliminate_buckets(
    factors: Sequence[Factor], order: Sequence[int], reducer: Reducer, budget: Budget
) -> tuple[dict[int, list[Factor]], list[Factor]]:
    """Return each variable's bucket, messages included, and the factors that are left over."""
    position = {variable: index for index, variable in enumerate(order)}
    buckets: dict[int, list[Factor]] = {variable: [] for variable in order}
    left_over: list[Factor] = []

    def file(factor: Factor) -> None:
        first = min(
            (v for v in factor.scope if v in position), key=position.__getitem__, default=None
        )
        (left_over if first is None else buckets[first]).append(factor)

    for factor in factors:
        file(factor)
    for variable in order:
        budget.check_time()
        smallest_first = sorted(buckets[variable], key=lambda factor: factor.log_values.size)
        scope = tuple(sorted({v for factor in smallest_first for v in factor.scope}))
        axis = scope.index(variable)
        # With the variable's axis outermost in memory, the reduction runs over whole blocks.
        tables = [np.moveaxis(factor.spread(scope), axis, 0) for factor in smallest_first]
        cluster = reduce(lambda a, b: np.add(a, b, order="C"), tables)
        file(Factor(scope[:axis] + scope[axis + 1 :], reducer(cluster)))
    return buckets, left_over


def decode(
    buckets: Mapping[int, Sequence[Factor]],
    states: dict[int, Integers],
    count: int,
    choose: Chooser,
) -> None:
    """Add `count` states for each variable, last bucket first. `choose` picks from rows of logs."""
    for variable, factors in reversed(list(buckets.items())):
        scores: Floats = np.zeros((count, 1))
        for factor in factors:
            table = np.moveaxis(factor.log_values, factor.scope.index(variable), -1)
            scores = scores + table[tuple(states[v] for v in factor.scope if v != variable)]
        states[variable] = choose(scores)


def rows_per_batch(total_cells: float) -> int:
    return max(1, int(_BATCH_CELLS / max(total_cells, 1)))


class MaximizingBackend(TableBackend):
    """Its shared circuits give the largest product where others give the sum."""

    costs = Costs(count_seconds_per_edge=SECONDS_PER_CELL, bytes_per_edge=BYTES_PER_CELL)

    def share(self, blueprint: Blueprint, budget: Budget) -> SharedCircuit:
        return _Maxima(blueprint)


class _Maxima(SharedCircuit):
    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint, cells = blueprint, blueprint.tree.cells
        self.size = int(blueprint.tree.total_cells)
        self.bytes_per_row = 4 * self.size + BYTES_PER_CELL * max(cells.values(), default=1)
        overhead = 3e-5 * len(blueprint.graph.factors) / rows_per_batch(self.size)
        passes = 1 if blueprint.given else 2  # reading the states back takes another
        self.seconds_per_row = (
            passes * SECONDS_PER_CELL * (self.size + len(blueprint.graph.factors)) + overhead
        )

    def count(self, rows: Integers, budget: Budget) -> Counts:
        if self.bytes_per_row > max(budget.memory, BYTES_PER_CELL * _BATCH_CELLS):
            raise TooLargeError(TOO_LARGE)
        blueprint, log_totals = self._blueprint, np.zeros(len(rows))
        for start in range(0, len(rows), step := rows_per_batch(self.size)):
            columns = dict(zip(blueprint.given, rows[start : start + step].T, strict=True))
            factors = [for_rows(factor, columns) for factor in blueprint.graph.factors]
            for factor in eliminate_buckets(factors, blueprint.tree.order, maximizing, budget)[1]:
                log_totals[start : start + step] += factor.log_values
        return Counts(log_totals, np.empty((0, len(rows))))
