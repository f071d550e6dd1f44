"""A junction tree for the expected counts of many rows. It skips the cells that a row rules out."""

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
        """Return None unless all rows together are forecast to take the seconds `to_use`."""
        if not settings.presolve or is_hopelessly_wide(graph):
            return None
        per_cell = costs.SECONDS_TO_JOIN_A_CELL + 4 * rows * costs.SECONDS_PER_JUNCTION_ENTRY
        tree = find_tree(graph, per_cell, to_search)
        return cls(tree) if per_cell * tree.total_cells <= max(to_use, costs.NEARLY_FREE) else None

    def count(
        self, graph: FactorGraph, rows: Rows, weights: Floats, breaks: Integers, budget: Budget
    ) -> Sums | None:
        """A new batch starts at each of `breaks`. Return None if it does not fit the memory."""
        scopes = [*(factor.scope for factor in graph.factors), *((v,) for v in rows.variables)]
        factory = partial(Junction, graph, self._tree, scopes)
        with suppress(TooLargeError):
            junction = factory(Budget(budget.memory))
            pool = WorkerPool(factory, junction, is_threadsafe=True)
            in_time = _BATCH_SECONDS / junction.most_seconds
            step = max(1, int(min(in_time, _BATCH_CELLS / len(graph.factors))))
            jobs = 1 if len(weights) < in_time else pool.room_for(budget, junction.workspace_bytes)
            starts = sorted({*range(0, len(weights), step), *breaks.tolist()})
            batches = map(slice, starts, [*starts[1:], len(weights)])
            tasks = [(rows.columns, rows.codes[batch], weights[batch]) for batch in batches]
            return pool.map(jobs, _accumulate, tasks, budget)
        return None


def _accumulate(
    junction: Junction, columns: Sequence[Column], cells: Integers, weights: Floats, _: Budget
) -> tuple[Floats, Floats]:
    """The junction's last scopes are the columns."""
    sizes = np.array([column.size for column in columns], dtype=int)
    scopes = len(junction.offsets) - 1
    widest = sizes.max(initial=1)
    logs = np.concatenate([one_hot(widest), *(log(own) for c in columns for own in c.sets)])
    firsts = 2 * widest + np.cumsum([0, *(c.size * len(c.sets) for c in columns)])[:-1]
    wanted = np.arange(scopes) < scopes - len(columns)
    given = np.full((len(cells), scopes), UNOBSERVED)
    starts = np.where(cells < sizes, widest - cells, firsts + (cells - sizes - 1) * sizes)
    given[:, ~wanted] = np.where(cells == sizes, UNOBSERVED, starts)
    return junction.accumulate(given, logs, wanted, weights)
