"""Mini-bucket partitioning: split the buckets of an order so that no table exceeds a size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.support import costs

SMALLEST_TABLE = 2.0**8
_LARGEST_TABLE = 2.0**18
_BYTES_PER_CELL = 200  # several times the need, since a run has other uses for its memory
_ONE_TABLE_IN = 8  # an initial estimate of how few of the tables reach the largest size
_MOST_SWEEPS = 4


class MiniBucket(NamedTuple):
    variables: Scope
    """In the order of elimination, so the first is the one summed out."""
    inputs: list[int]
    """Indices into the graph's factors followed by the messages of all mini-buckets."""


@dataclass(slots=True)
class _OpenMiniBucket:
    """A mini-bucket that is still being filled."""

    inputs: list[int]
    variables: set[int]
    cells: int


def split_buckets(graph: FactorGraph, order: Sequence[int], max_cells: float) -> list[MiniBucket]:
    """Return the mini-buckets in order. Every variable must be in a factor."""
    position = {variable: index for index, variable in enumerate(order)}
    waiting: dict[int, list[tuple[int, set[int]]]] = {variable: [] for variable in order}
    for index, factor in enumerate(graph.factors):
        if factor.scope:
            waiting[min(factor.scope, key=position.__getitem__)].append((index, set(factor.scope)))

    minibuckets: list[MiniBucket] = []
    for variable in order:
        for group in _partition(graph, waiting.pop(variable), max_cells):
            variables = tuple(sorted(group.variables, key=position.__getitem__))
            if len(variables) > 1:
                message = len(graph.factors) + len(minibuckets)
                waiting[variables[1]].append((message, group.variables - {variable}))
            minibuckets.append(MiniBucket(variables, group.inputs))
    return minibuckets


def _partition(
    graph: FactorGraph, bucket: list[tuple[int, set[int]]], max_cells: float
) -> list[_OpenMiniBucket]:
    """Put each numbered scope, the largest first, into the group that it enlarges least."""
    groups: list[_OpenMiniBucket] = []
    for index, scope in sorted(bucket, key=lambda numbered: -graph.cells(numbered[1])):
        growths = [graph.cells(scope - group.variables) for group in groups]
        fitting = [
            k
            for k, growth in enumerate(growths)
            if growth == 1 or growth * groups[k].cells <= max_cells
        ]
        if fitting:
            best = min(fitting, key=growths.__getitem__)
            groups[best].inputs.append(index)
            groups[best].variables.update(scope)
            groups[best].cells *= growths[best]
        else:
            groups.append(_OpenMiniBucket([index], scope, graph.cells(scope)))
    return groups


class LookaheadSize(NamedTuple):
    table_cells: float
    sweeps: int
    seconds: float
    minibuckets: list[MiniBucket]


def size_lookahead(
    graph: FactorGraph, order: Sequence[int], size_limit: float, seconds: float, memory: float
) -> LookaheadSize:
    """Choose the largest tables and the most sweeps that fit the limits."""
    overhead = costs.SECONDS_PER_LOOKAHEAD_INPUT * (len(order) + len(graph.factors))
    cells_in_time = max(seconds, overhead) / 2 / costs.SECONDS_PER_LOOKAHEAD_CELL
    affordable = min(cells_in_time, memory / _BYTES_PER_CELL)
    table_cells = min(_LARGEST_TABLE, size_limit, _ONE_TABLE_IN * affordable / len(order))
    while True:
        table_cells = max(SMALLEST_TABLE, table_cells)
        minibuckets = split_buckets(graph, order, table_cells)
        cells = sum(graph.cells(part.variables) for part in minibuckets)
        if cells <= affordable or table_cells == SMALLEST_TABLE:
            break
        table_cells *= min(0.5, affordable / cells)
    per_sweep = overhead + costs.SECONDS_PER_LOOKAHEAD_CELL * cells
    sweeps = max(1, min(_MOST_SWEEPS, int(1.5 * seconds / per_sweep)))
    return LookaheadSize(table_cells, sweeps, sweeps * per_sweep, minibuckets)
