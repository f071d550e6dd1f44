"""Expected counts: how often each cell of each CPD is used by some rows, on average."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from ccinfer.engine.loop import refine
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.workers import Team
from ccinfer.errors import ImpossibleEvidenceError, TooLargeError
from ccinfer.learning.noisy import count_links
from ccinfer.methods.chains.completing import Completions
from ccinfer.methods.elimination.repeated import Compiled
from ccinfer.methods.parameters import make_rng
from ccinfer.model.cells import Column, read_rows
from ccinfer.model.network import Network
from ccinfer.model.observers import observed
from ccinfer.model.question import Question
from ccinfer.model.rules import Noisy
from ccinfer.model.spelling import spelt
from ccinfer.questions.marginals import start_marginals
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
_BATCH_SECONDS = 0.05  # which Ctrl-C, and the other jobs, have to wait for
_USUAL_STEPS = 100  # that share a row's time limit, if a circuit is to be worth it
_FEWEST_FOR_LANES = 32  # rows; fewer are first tried alone, which may be exact


class Counts(NamedTuple):
    tables: list[Floats]
    """For each factor of the graph."""
    log_likelihood: float
    """NaN if chains have filled in the gaps."""
    is_exact: bool


class Counter:
    """Some rows, to be counted under one network after another, all of the same structure."""

    def __init__(
        self,
        network: Network,
        frame: pd.DataFrame,
        weights: Floats,
        settings: Settings,
        limits: Limits,
        rng: np.random.Generator,
    ) -> None:
        self._first, self._labels, self._rows = network, frame.index, read_rows(network, frame)
        self._is_counted = weights > 0
        self._weights = weights = np.bincount(self._rows.inverse, weights).astype(float)
        self._settings, self._limits, self._rng = settings, limits, rng
        self._jobs = int(effective_n_jobs(limits.n_jobs))
        self._variables, self._cells = self._rows.variables, self._rows.codes
        self._sizes = np.array(network.graph.shape(self._variables), dtype=int)
        self._families = [factor.scope for factor in network.graph.factors]
        self._noisy = [v for v in network.links if isinstance(network.record.gates[v][1], Noisy)]
        has_all = len(self._sizes) == len(network.names)
        is_whole = (self._cells < self._sizes).all(axis=1) & has_all
        self._whole = np.flatnonzero(is_whole & (weights > 0))
        self._gappy = np.flatnonzero(~is_whole & (weights > 0))
        is_many = settings.method == "auto" and len(self._gappy) >= _FEWEST_FOR_LANES
        self._uses_chains = settings.method == "chains" or is_many

    @property
    def is_complete(self) -> bool:
        return not len(self._gappy) and not self._noisy

    @unwrapping_interrupts()
    def count(self, network: Network) -> Counts:
        """Complete rows count as they are, even where the network calls them impossible."""
        tables, terms = [table.copy() for table in self._observed], []
        for table, factor in zip(tables, network.graph.factors, strict=True):
            terms.append(float(table[table > 0] @ factor.log_values[table > 0]))
        for columns, weights in self._whole_rows() if self._noisy else ():
            terms += (count_links(network, v, columns, weights, tables) for v in self._noisy)
        if not len(self._gappy):
            return Counts(tables, math.fsum(terms), True)
        if team := self._compile(network):
            terms += self._add_from_circuit(team, tables)
            return Counts(tables, math.fsum(terms), True)
        if not self._uses_chains:
            found = [np.zeros_like(table) for table in tables]
            logs, is_exact = self._add_alone(network, self._gappy, found)
            if is_exact or self._settings.method != "auto":
                return Counts(list(map(np.add, tables, found)), math.fsum([*terms, logs]), is_exact)
            self._uses_chains = True
        self._add_alone(network, self._add_from_chains(network, tables), tables)
        return Counts(tables, math.nan, False)

    @cached_property
    def _observed(self) -> list[Floats]:
        tables = [np.zeros(self._first.graph.shape(scope)) for scope in self._families]
        for columns, weights in self._whole_rows():
            for v in (v for v in self._first.visible if v not in self._first.links):
                np.add.at(tables[v], tuple(map(columns.__getitem__, self._families[v])), weights)
        return tables

    def _whole_rows(self) -> Iterator[tuple[dict[int, Integers], Floats]]:
        for rows in self._batches(self._whole, math.inf):
            yield dict(zip(self._variables, self._cells[rows].T, strict=True)), self._weights[rows]

    @cached_property
    def _tree(self) -> EliminationTree | None:
        graph, seconds, count = self._first.graph, self._limits.seconds, len(self._gappy)
        if not self._settings.presolve or is_hopelessly_wide(graph):
            return None
        per_cell = costs.SECONDS_TO_JOIN_A_CELL + 4 * count * costs.SECONDS_PER_JUNCTION_ENTRY
        tree = find_tree(graph, per_cell, seconds / 4)
        allowed = count * seconds / (_USUAL_STEPS if self._uses_chains else 1)
        return tree if per_cell * tree.total_cells <= max(allowed, costs.NEARLY_FREE) else None

    def _compile(self, network: Network) -> Team[Junction] | None:
        with suppress(TooLargeError):
            if self._tree:
                scopes = [*self._families, *((variable,) for variable in self._variables)]
                recipe = partial(Junction, network.graph, self._tree, scopes)
                return Team(recipe, recipe(Budget(self._settings.memory)), is_threadsafe=True)
        return None

    def _add_from_circuit(self, team: Team[Junction], tables: Sequence[Floats]) -> Iterator[float]:
        junction = team.tools(budget := Budget(self._settings.memory, jobs=self._jobs))
        batches = list(self._batches(self._gappy, _BATCH_SECONDS / junction.most_seconds))
        is_quick = len(self._gappy) * junction.most_seconds < _BATCH_SECONDS
        jobs = 1 if is_quick else team.room_for(budget, junction.workspace_bytes)
        tasks = [(self._rows.columns, self._cells[rows], self._weights[rows]) for rows in batches]
        found = team.map(jobs, _accumulate, tasks, budget)
        sums = np.zeros(junction.offsets[-1])
        for rows, (log_totals, own) in zip(batches, found, strict=True):
            if log_totals.min() == -np.inf:
                raise self._impossible(rows[log_totals.argmin()])
            sums += own
            yield float(self._weights[rows] @ log_totals)
        _add_to(tables, sums)

    def _add_from_chains(self, network: Network, tables: Sequence[Floats]) -> Integers:
        """Return the rows for which they have found no possible state."""
        rows = self._rows._replace(codes=self._cells[self._gappy])
        posed = observed(network, rows, None, self._settings.memory).posed(network, ())
        counts, failed = self._chains.count(*posed, self._settings, self._limits, self._jobs)
        _add_to(tables, counts)
        return self._gappy[failed]

    @cached_property
    def _chains(self) -> Completions:
        return Completions(self._weights[self._gappy], self._rng)

    def _add_alone(
        self, network: Network, rows: Integers, tables: Sequence[Floats]
    ) -> tuple[float, bool]:
        """Return their log-likelihood, and whether it is exact. Stop if chains are to take over."""
        terms, is_exact, compiled = [], True, Compiled(network)
        for row in rows.tolist():
            question, limits = (
                Question(self._rows.evidence(row), families=tuple(range(len(tables)))),
                self._limits.for_one_of_many,
            )
            try:
                how = question, self._settings, limits.seconds, lambda: make_rng(self._rng)
                work = refine(start_marginals(compiled, *how), limits)
            except ImpossibleEvidenceError:
                raise self._impossible(row) from None
            for scope, table in zip(self._families, tables, strict=True):
                table += self._weights[row] * work.table(scope)
            terms.append(self._weights[row] * work.log_total)
            is_exact = is_exact and work.is_exact
            if not (is_exact or self._uses_chains) and self._settings.method == "auto":
                break
        return math.fsum(terms), is_exact

    def _batches(self, rows: Integers, most: float) -> Iterator[Integers]:
        step = max(1, int(min(most, _BATCH_CELLS / len(self._families))))
        return (rows[start : start + step] for start in range(0, len(rows), step))

    def _impossible(self, row: int) -> ImpossibleEvidenceError:
        label = self._labels[((self._rows.inverse == row) & self._is_counted).argmax()]
        return ImpossibleEvidenceError(
            f"Row {spelt(label)} is impossible under the model's CPDs, so its gaps "
            "cannot be filled. Start from CPDs without zeros, or from none."
        )


def _accumulate(
    junction: Junction, columns: Sequence[Column], cells: Integers, weights: Floats, _: Budget
) -> tuple[Floats, Floats]:
    """The junction's last scopes are the columns."""
    sizes, scopes = (
        np.array([column.size for column in columns], dtype=int),
        len(junction.offsets) - 1,
    )
    widest = sizes.max(initial=1)
    logs = np.concatenate([one_hot(widest), *(log(own) for c in columns for own in c.sets)])
    firsts = 2 * widest + np.cumsum([0, *(c.size * len(c.sets) for c in columns)])[:-1]
    wanted, given = (
        np.arange(scopes) < scopes - len(columns),
        np.full((len(cells), scopes), UNOBSERVED),
    )
    starts = np.where(cells < sizes, widest - cells, firsts + (cells - sizes - 1) * sizes)
    given[:, ~wanted] = np.where(cells == sizes, UNOBSERVED, starts)
    return junction.accumulate(given, logs, wanted, weights)


def _add_to(tables: Sequence[Floats], sums: Floats) -> None:
    end = 0
    for table in tables:
        table += sums[end : (end := end + table.size)].reshape(table.shape)
