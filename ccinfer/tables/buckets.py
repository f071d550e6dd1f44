"""Variable elimination, bucket by bucket. It keeps its clusters, so that it can be walked back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ccinfer.model.graph import Factor, Scope
from ccinfer.support.arrays import Floats, Integers, log_sum
from ccinfer.support.budget import Budget
from ccinfer.tables.contraction import contract

ROW = 2**62
"""Stands in a scope for the axis of rows, and sorts after every variable."""

BATCH_CELLS = 2**21
_BUILT_IN_FULL = 2**12

Table = tuple[Scope, Floats]
Chooser = Callable[[Floats], Integers]
Reducer = Callable[[Sequence[Table], Scope, int], tuple[Floats, Floats | None]]
"""Removes an axis from the product of some tables. It also returns that product, if small."""


class Cluster(NamedTuple):
    scope: Scope
    tables: list[Table]
    separator: Scope
    message: Floats
    product: Floats | None


class Buckets:
    def __init__(
        self,
        tables: Iterable[Table],
        order: Sequence[int],
        reducer: Reducer,
        budget: Budget | None = None,
    ) -> None:
        position = {variable: index for index, variable in enumerate(order)}
        waiting: list[list[Table]] = [[] for _ in range(len(order) + 1)]

        def file(table: Table) -> None:
            waiting[min([position.get(v, len(order)) for v in table[0]], default=-1)].append(table)

        for table in tables:
            file(table)
        self.position = position
        self.left_over = waiting[-1]
        self.clusters: dict[int, Cluster] = {}
        for variable, own in zip(order, waiting, strict=False):
            if budget:
                budget.check_time()
            scope = union(own)
            axis = scope.index(variable)
            separator = scope[:axis] + scope[axis + 1 :]
            message, product = reducer(own, scope, axis)
            self.clusters[variable] = Cluster(scope, own, separator, message, product)
            file((separator, message))

    def decode(self, states: dict[int, Integers], count: int, choose: Chooser) -> None:
        """Add `count` states for each variable, from tables of logs."""
        for variable, cluster in reversed(self.clusters.items()):
            states[variable] = choose(scores(cluster.tables, variable, states, count))


def scores(
    tables: Iterable[Table], variable: int, states: Mapping[int, Integers], count: int
) -> Floats:
    """Return logs over the states of `variable`, a row for each of the others' `count` states."""
    total: Floats = np.zeros((count, 1))
    for scope, logs in tables:
        axes = [axis for axis, v in enumerate(scope) if v != variable]
        others = tuple(states[scope[axis]] for axis in axes)
        total = total + logs.transpose(*axes, scope.index(variable))[others]
    return total


def best(rows: Floats) -> Integers:
    return np.asarray(rows.argmax(axis=1))


def drawing(rng: np.random.Generator) -> Chooser:
    return lambda rows: best(rows + rng.gumbel(size=rows.shape))


def sum_of_floats(tables: Sequence[Table], scope: Scope, axis: int) -> tuple[Floats, Floats | None]:
    """Nothing is rescaled, so the caller must rule out underflow."""
    if len(tables) > 1 and _could_be_large(tables, scope):
        *others, (own, largest) = sorted(tables, key=lambda table: table[1].size)
        rest = combine(others, shared := union(others), np.multiply)
        separator = scope[:axis] + scope[axis + 1 :]
        return contract(largest, own, rest, shared, separator, compiled=False), None
    product = combine(tables, scope, np.multiply)
    return np.add.reduce(product, axis), product


def sum_of_logs(tables: Sequence[Table], scope: Scope, axis: int) -> tuple[Floats, None]:
    return log_sum(_with_axis_first(tables, scope, axis), 0), None


def max_of_logs(tables: Sequence[Table], scope: Scope, axis: int) -> tuple[Floats, None]:
    return np.asarray(_with_axis_first(tables, scope, axis).max(axis=0)), None


def combine(tables: Iterable[Table], scope: Scope, operation: np.ufunc) -> Floats:
    """Multiply or add tables whose variables are in the order of `scope`."""
    total = None
    for table in tables:
        values = _spread(table, scope)
        total = values if total is None else operation(total, values)
    assert total is not None
    return total


def union(tables: Sequence[Table]) -> Scope:
    if len(tables) == 1:
        return tables[0][0]
    return tuple(sorted({variable for own, _ in tables for variable in own}))


def of_logs(factors: Iterable[Factor]) -> list[Table]:
    return [(factor.scope, factor.log_values) for factor in factors]


def for_rows(factor: Factor, columns: Mapping[int, Integers]) -> Table:
    """Replace the variables that have a column of states by one axis of rows."""
    free, fixed, table = factor.split(columns)
    if not fixed:
        return factor.scope, factor.log_values
    shape = [factor.log_values.shape[factor.scope.index(variable)] for variable in fixed]
    return (*free, ROW), table[..., np.ravel_multi_index([columns[v] for v in fixed], shape)]


def rows_per_batch(total_cells: float) -> int:
    return max(1, int(BATCH_CELLS / max(total_cells, 1)))


def _spread(table: Table, scope: Scope) -> Floats:
    own, values = table
    if len(own) == len(scope):
        return values
    sizes = iter(values.shape)
    return values.reshape([next(sizes) if variable in own else 1 for variable in scope])


def _with_axis_first(tables: Sequence[Table], scope: Scope, axis: int) -> Floats:
    """With that axis outermost in memory, a reduction runs over whole blocks."""
    axes = [axis, *range(axis), *range(axis + 1, len(scope))]
    total = None
    for table in sorted(tables, key=lambda table: table[1].size):
        values = _spread(table, scope).transpose(axes)
        total = values if total is None else np.add(total, values, order="C")
    assert total is not None
    return total


def _could_be_large(tables: Sequence[Table], scope: Scope) -> bool:
    cells = 1
    for own, values in tables:
        if len(own) == len(scope):
            return values.size > _BUILT_IN_FULL
        cells *= values.size
    return cells > _BUILT_IN_FULL
