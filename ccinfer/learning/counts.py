"""Expected counts: how often each cell of each CPD is used by some rows, on average."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ccinfer.engine.settings import Settings
from ccinfer.errors import ImpossibleEvidenceError, TooLargeError
from ccinfer.model.cells import read_rows
from ccinfer.model.network import Network, spelt
from ccinfer.model.question import Question
from ccinfer.questions.marginals import Marginals
from ccinfer.structure.elimination import EliminationTree
from ccinfer.structure.peeling import is_hopelessly_wide
from ccinfer.structure.portfolio import find_tree
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers, log
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import unwrapping_interrupts
from ccinfer.tables.junction import UNOBSERVED, Junction
from ccinfer.tables.junction.evidence import one_hot

_BATCH_CELLS = 2**18
_BATCH_SECONDS = 0.2  # which Ctrl-C has to wait for

Answer = Callable[[Network, Question], Marginals]


class Counts(NamedTuple):
    tables: list[Floats]
    """For each variable, with the axes of its factor."""
    log_likelihood: float
    is_exact: bool


class Counter:
    """Some rows, to be counted under one network after another, all of the same structure."""

    def __init__(
        self,
        network: Network,
        frame: pd.DataFrame,
        weights: Floats,
        settings: Settings,
        seconds: float,
        answer: Answer,
    ) -> None:
        self._graph, self._labels, self._rows = (
            network.graph,
            frame.index,
            read_rows(network, frame),
        )
        self._is_counted = weights > 0
        self._weights = weights = np.bincount(self._rows.inverse, weights).astype(float)
        self._settings, self._seconds, self._answer = settings, seconds, answer
        self._variables, self._cells = self._rows.variables, self._rows.codes
        self._sizes = np.array(network.graph.shape(self._variables), dtype=int)
        self._families = [factor.scope for factor in network.graph.factors]
        is_whole = (self._cells < self._sizes).all(axis=1) & (
            len(self._sizes) == len(network.names)
        )
        self._whole = np.flatnonzero(is_whole & (weights > 0))
        self._gappy = np.flatnonzero(~is_whole & (weights > 0))

    @property
    def is_complete(self) -> bool:
        return not len(self._gappy)

    @unwrapping_interrupts()
    def count(self, network: Network) -> Counts:
        """Complete rows count as they are, even where the network calls them impossible."""
        tables, terms, is_exact = [table.copy() for table in self._observed], [], True
        for table, factor in zip(tables, network.graph.factors, strict=True):
            terms.append(float(table[table > 0] @ factor.log_values[table > 0]))
        if len(self._gappy) and (junction := self._compile(network)):
            terms += self._add_from_circuit(junction, tables)
        else:
            for row in self._gappy.tolist():
                log_total, is_row_exact = self._add_from_estimator(network, row, tables)
                terms.append(self._weights[row] * log_total)
                is_exact = is_exact and is_row_exact
        return Counts(tables, math.fsum(terms), is_exact)

    @cached_property
    def _observed(self) -> list[Floats]:
        tables = [np.zeros(self._graph.shape(scope)) for scope in self._families]
        for rows in self._batches(self._whole, math.inf):
            columns = dict(zip(self._variables, self._cells[rows].T, strict=True))
            for scope, table in zip(self._families, tables, strict=True):
                np.add.at(
                    table, tuple(columns[variable] for variable in scope), self._weights[rows]
                )
        return tables

    @cached_property
    def _tree(self) -> EliminationTree | None:
        if not self._settings.presolve or is_hopelessly_wide(self._graph):
            return None
        per_cell = (
            costs.SECONDS_TO_JOIN_A_CELL + 4 * len(self._gappy) * costs.SECONDS_PER_JUNCTION_ENTRY
        )
        tree = find_tree(self._graph, per_cell, self._seconds / 4)
        return tree if per_cell * tree.total_cells <= len(self._gappy) * self._seconds else None

    def _compile(self, network: Network) -> Junction | None:
        with suppress(TooLargeError):
            if self._tree:
                scopes = [*self._families, *((variable,) for variable in self._variables)]
                return Junction(network.graph, self._tree, scopes, Budget(self._settings.memory))
        return None

    def _add_from_circuit(self, junction: Junction, tables: Sequence[Floats]) -> Iterator[float]:
        widest, columns = self._sizes.max(initial=1), self._rows.columns
        logs = np.concatenate([one_hot(widest), *(log(own) for c in columns for own in c.sets)])
        firsts = 2 * widest + np.cumsum([0, *(c.size * len(c.sets) for c in columns)])[:-1]
        wanted = np.arange(len(tables) + len(firsts)) < len(tables)
        for rows in self._batches(self._gappy, _BATCH_SECONDS / junction.most_seconds):
            cells, weights = self._cells[rows], self._weights[rows]
            given = np.full((len(rows), len(wanted)), UNOBSERVED)
            of_sets = firsts + (cells - self._sizes - 1) * self._sizes
            starts = np.where(cells < self._sizes, widest - cells, of_sets)
            given[:, ~wanted] = np.where(cells == self._sizes, UNOBSERVED, starts)
            log_totals, sums = junction.accumulate(given, logs, wanted, weights)
            if log_totals.min() == -np.inf:
                raise self._impossible(rows[log_totals.argmin()])
            for table, start in zip(tables, junction.offsets, strict=False):
                table += sums[start : start + table.size].reshape(table.shape)
            yield float(weights @ log_totals)

    def _add_from_estimator(
        self, network: Network, row: int, tables: Sequence[Floats]
    ) -> tuple[float, bool]:
        try:
            work = self._answer(network, Question(self._rows.evidence(row), families=True))
        except ImpossibleEvidenceError:
            raise self._impossible(row) from None
        for scope, table in zip(self._families, tables, strict=True):
            table += self._weights[row] * work.table(scope)
        return work.log_total, work.is_exact

    def _batches(self, rows: Integers, most: float) -> Iterator[Integers]:
        step = max(1, int(min(most, _BATCH_CELLS / len(self._families))))
        return (rows[start : start + step] for start in range(0, len(rows), step))

    def _impossible(self, row: int) -> ImpossibleEvidenceError:
        label = self._labels[((self._rows.inverse == row) & self._is_counted).argmax()]
        return ImpossibleEvidenceError(
            f"Row {spelt(label)} is impossible under the model's CPDs, so its gaps "
            "cannot be filled. Start from CPDs without zeros, or from none."
        )
