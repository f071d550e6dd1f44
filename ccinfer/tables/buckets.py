"""Bucket elimination in numpy. It keeps its clusters, so that states can be read back from them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ccinfer.model.graph import Factor, Scope
from ccinfer.support.arrays import Floats, Integers, log_sum
from ccinfer.support.budget import Budget
from ccinfer.tables.contraction import contract

ROW = 2**62
"""Stands in a scope for the axis of rows, and sorts after every variable."""

BATCH_CELLS = 2**21  # in all clusters together, for one batch of rows
_BUILT_IN_FULL = 2**12  # cells; a larger product is summed without being built

Table = tuple[Scope, Floats]
Chooser = Callable[[Floats], Integers]
"""Picks a state for each row of log weights."""
Reducer = Callable[[Sequence[Table], Scope, int], tuple[Floats, Floats | None]]
"""Removes an axis from the product of some tables. It also returns that product, if small."""


class Cluster(NamedTuple):
    """One variable's bucket, and the message that eliminating the variable makes of it."""

    scope: Scope
    tables: list[Table]
    separator: Scope
    message: Floats
    product: Floats | None


class Buckets:
    """Eliminates the variables of `order` on construction, each by a call to `reducer`."""

    def __init__(
        self,
        tables: Iterable[Table],
        order: Sequence[int],
        reducer: Reducer,
        budget: Budget | None = None,
    ) -> None:
        position = {variable: index for index, variable in enumerate(order)}
        # A bucket for each variable, and a last one for tables that have none of them.
        buckets: list[list[Table]] = [[] for _ in range(len(order) + 1)]

        def add_to_bucket(table: Table) -> None:
            scope, _ = table
            first = min([position.get(v, len(order)) for v in scope], default=len(order))
            buckets[first].append(table)

        for table in tables:
            add_to_bucket(table)
        self.position = position
        self.left_over = buckets[-1]
        """The tables whose product is the result."""
        self.clusters: dict[int, Cluster] = {}
        for variable, bucket in zip(order, buckets, strict=False):
            if budget:
                budget.check_time()
            scope = union(bucket)
            axis = scope.index(variable)
            separator = scope[:axis] + scope[axis + 1 :]
            message, product = reducer(bucket, scope, axis)
            self.clusters[variable] = Cluster(scope, bucket, separator, message, product)
            add_to_bucket((separator, message))

    def decode(self, states: dict[int, Integers], count: int, choose: Chooser) -> None:
        """Add to `states` a column of `count` for each variable, last eliminated first.

        The tables must hold logs.
        """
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
    """Return a chooser that samples from each row, by the Gumbel-max trick."""
    return lambda rows: best(rows + rng.gumbel(size=rows.shape))


def sum_of_floats(tables: Sequence[Table], scope: Scope, axis: int) -> tuple[Floats, Floats | None]:
    """A reducer for plain floats. Nothing is rescaled, so the caller must rule out underflow."""
    if len(tables) > 1 and _could_be_large(tables, scope):
        *others, (largest_scope, largest) = sorted(tables, key=_size)
        rest_scope = union(others)
        rest = combine(others, rest_scope, np.multiply)
        separator = scope[:axis] + scope[axis + 1 :]
        return contract(largest, largest_scope, rest, rest_scope, separator, compiled=False), None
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
    return tuple(sorted({variable for scope, _ in tables for variable in scope}))


def of_logs(factors: Iterable[Factor]) -> list[Table]:
    return [(factor.scope, factor.log_values) for factor in factors]


def for_rows(factor: Factor, columns: Mapping[int, Integers]) -> Table:
    """Replace the variables that have a column of states by one axis of rows."""
    free, fixed, table = factor.split(columns)
    if not fixed:
        return factor.scope, factor.log_values
    shape = [factor.log_values.shape[factor.scope.index(variable)] for variable in fixed]
    cells = np.ravel_multi_index([columns[variable] for variable in fixed], shape)
    return (*free, ROW), table[..., cells]


def rows_per_batch(total_cells: float) -> int:
    return max(1, int(BATCH_CELLS / max(total_cells, 1)))


def _size(table: Table) -> int:
    _, values = table
    return values.size


def _spread(table: Table, scope: Scope) -> Floats:
    """Give a table an axis of length one for each variable of `scope` that it lacks."""
    table_scope, values = table
    if len(table_scope) == len(scope):
        return values
    sizes = iter(values.shape)
    return values.reshape([next(sizes) if variable in table_scope else 1 for variable in scope])


def _with_axis_first(tables: Sequence[Table], scope: Scope, axis: int) -> Floats:
    """Add tables of logs, with `axis` outermost in memory so that a reduction runs over blocks."""
    axes = [axis, *range(axis), *range(axis + 1, len(scope))]
    total = None
    for table in sorted(tables, key=_size):
        values = _spread(table, scope).transpose(axes)
        total = values if total is None else np.add(total, values, order="C")
    assert total is not None
    return total


def _could_be_large(tables: Sequence[Table], scope: Scope) -> bool:
    """Tell from a quick upper bound whether the product might exceed `_BUILT_IN_FULL` cells."""
    cells = 1
    for table_scope, values in tables:
        if len(table_scope) == len(scope):
            return values.size > _BUILT_IN_FULL
        cells *= values.size
    return cells > _BUILT_IN_FULL
