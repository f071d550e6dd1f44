"""A junction tree for the expected counts of many rows. It skips cells that a row rules out."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ccinfer.engine.settings import Settings
from ccinfer.engine.workers import WorkerPool
from ccinfer.errors import TooLargeError
from ccinfer.model.cells import Column, Rows
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.structure.peeling import is_hopelessly_wide
from ccinfer.structure.portfolio import find_tree
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers, log
from ccinfer.support.budget import Budget
from ccinfer.tables.junction import UNOBSERVED, Junction
from ccinfer.tables.junction.evidence import one_hot

_BATCH_CELLS = 2**18
_BATCH_SECONDS = 0.05  # which Ctrl-C, and the other jobs, have to wait for

Sums = Iterator[tuple[Floats, Floats]]
"""For each batch: the log total of each row, and the weighted counts of all factors end to end."""


class RowJunctions:
    """One order serves for every graph of the same structure, each with a tree of its own."""

    def __init__(self, tree: EliminationTree) -> None:
        self._tree = tree

    @classmethod
    def plan(
        cls, graph: FactorGraph, rows: int, settings: Settings, to_search: float, to_use: float
    ) -> "RowJunctions | None":
        """Search for an order for `to_search` seconds.

        Return None unless all rows together are forecast to take at most `to_use` seconds.
        """
        if not settings.presolve or is_hopelessly_wide(graph):
            return None
        per_cell = costs.SECONDS_TO_JOIN_A_CELL + 4 * rows * costs.SECONDS_PER_JUNCTION_ENTRY
        tree = find_tree(graph, per_cell, to_search)
        return cls(tree) if per_cell * tree.total_cells <= max(to_use, costs.NEARLY_FREE) else None

    def count(
        self, graph: FactorGraph, rows: Rows, weights: Floats, breaks: Integers, budget: Budget
    ) -> Sums | None:
        """Return the sums of each batch, or None if the junction tree does not fit the memory.

        A new batch starts at each of `breaks`.
        """
        scopes = [factor.scope for factor in graph.factors]
        scopes += [(variable,) for variable in rows.variables]
        factory = partial(Junction, graph, self._tree, scopes)
        with suppress(TooLargeError):
            junction = factory(Budget(budget.memory))
            pool = WorkerPool(factory, junction, is_threadsafe=True)
            rows_in_time = _BATCH_SECONDS / junction.most_seconds
            batch_size = max(1, int(min(rows_in_time, _BATCH_CELLS / len(graph.factors))))
            is_quick = len(weights) < rows_in_time
            jobs = 1 if is_quick else pool.room_for(budget, junction.workspace_bytes)
            starts = sorted({*range(0, len(weights), batch_size), *breaks.tolist()})
            batches = map(slice, starts, [*starts[1:], len(weights)])
            tasks = [(rows.columns, rows.codes[batch], weights[batch]) for batch in batches]
            return pool.map(jobs, _accumulate, tasks, budget)
        return None


def _accumulate(
    junction: Junction, columns: Sequence[Column], codes: Integers, weights: Floats, _: Budget
) -> tuple[Floats, Floats]:
    """Count one batch. The junction's scopes are the factors', and then one for each column.

    A junction takes each finding as a start within one array of log likelihoods. Here that holds
    the `one_hot` block for single states, and then each column's sets of states, end to end.
    """
    sizes = np.array([column.size for column in columns], dtype=int)
    widest = sizes.max(initial=1)
    set_logs = [log(allowed) for column in columns for allowed in column.sets]
    logs = np.concatenate([one_hot(widest), *set_logs])
    set_entries = [column.size * len(column.sets) for column in columns]
    first_sets = 2 * widest + np.cumsum([0, *set_entries])[:-1]

    # A code below its column's size is a state, the size itself is a gap, and any other is a set.
    starts = np.where(codes < sizes, widest - codes, first_sets + (codes - sizes - 1) * sizes)
    scope_count = len(junction.offsets) - 1
    is_factor = np.arange(scope_count) < scope_count - len(columns)
    given = np.full((len(codes), scope_count), UNOBSERVED)
    given[:, ~is_factor] = np.where(codes == sizes, UNOBSERVED, starts)
    return junction.accumulate(given, logs, is_factor, weights)
