"""Expected counts: how often each cell of each CPD is used by some rows, on average."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ccinfer.compiled.base import Batch, Signature
from ccinfer.compiled.request import Request
from ccinfer.errors import ImpossibleEvidenceError
from ccinfer.learning.noisy import count_links
from ccinfer.methods.chains.completing import Completions
from ccinfer.methods.parameters import make_rng
from ccinfer.model.cells import Rows
from ccinfer.model.graph import FactorGraph
from ccinfer.model.network import Network
from ccinfer.model.observers import observed
from ccinfer.model.question import Question
from ccinfer.model.rules import Noisy
from ccinfer.model.spelling import spelt
from ccinfer.planner.batches import Evaluator
from ccinfer.planner.counting import RowJunctions, Sums
from ccinfer.questions.context import Context
from ccinfer.questions.marginals import marginals
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget

_BATCH_CELLS = 2**18
_USUAL_STEPS = 100  # that share a row's time limit, if a circuit is to be worth it
_FEWEST_FOR_LANES = 32  # rows; fewer are first tried alone, which may be exact


class ExpectedCounts(NamedTuple):
    tables: list[Floats]
    """For each factor of the graph."""
    log_likelihood: float
    """NaN if chains have filled in the gaps."""
    is_exact: bool


class Counter:
    """Some rows, to be counted under one network after another, all of the same structure."""

    def __init__(
        self,
        context: Context,
        rows: Rows,
        labels: pd.Index,
        weights: Floats,
        learned: Sequence[int],
        ends: tuple[Integers, Integers] | None = None,
    ) -> None:
        """`learned` lists the factors that will change.

        `ends` has a time for each factor, and for each distinct row the first that does not count.
        """
        self._context = context
        self._learned = learned
        network = context.network
        self._first = network
        self._labels = labels
        self._rows = rows
        always = np.zeros(len(network.graph.factors), int), np.ones(len(rows.codes), int)
        self._times: Integers = (ends or always)[0]
        self._lengths: Integers = (ends or always)[1]
        self._is_counted = weights > 0
        self._weights = weights = np.bincount(self._rows.inverse, weights).astype(float)
        settings = self._settings = context.settings
        self._limits = context.limits
        self._rng = context.make_rng()
        self._variables = self._rows.variables
        self._cells = self._rows.codes
        self._sizes = np.array(network.graph.shape(self._variables), dtype=int)
        self._families = [factor.scope for factor in network.graph.factors]
        self._noisy = [v for v in network.links if isinstance(network.record.gates[v][1], Noisy)]
        has_all = len(self._sizes) == len(network.names)
        is_whole = (self._cells < self._sizes).all(axis=1) & has_all
        self._whole = np.flatnonzero(is_whole & (weights > 0))
        self._gappy = np.flatnonzero(~is_whole & (weights > 0))
        self._gappy = self._gappy[np.argsort(self._lengths[self._gappy], kind="stable")]
        is_many = settings.method == "auto" and len(self._gappy) >= _FEWEST_FOR_LANES
        self._uses_chains = settings.method == "chains" or is_many

    @property
    def is_complete(self) -> bool:
        return not len(self._gappy) and not self._noisy

    def count(self, network: Network, budget: Budget) -> ExpectedCounts:
        """Complete rows count as they are, even where the network calls them impossible."""
        tables = [table.copy() for table in self._observed]
        terms = []
        for table, factor in zip(tables, network.graph.factors, strict=True):
            terms.append(float(table[table > 0] @ factor.log_values[table > 0]))
        for columns, weights in self._whole_rows() if self._noisy else ():
            terms += (count_links(network, v, columns, weights, tables) for v in self._noisy)
        if not len(self._gappy):
            return ExpectedCounts(tables, math.fsum(terms), True)
        sums = self._from_a_junction(network, budget) or self._from_compiled(network, budget)
        if sums:
            terms += self._add_sums(sums, tables)
            return ExpectedCounts(tables, math.fsum(terms), True)
        if not self._uses_chains:
            found = [np.zeros_like(table) for table in tables]
            logs, is_exact = self._add_alone(network, self._gappy, found)
            if is_exact or self._settings.method != "auto":
                return ExpectedCounts(
                    list(map(np.add, tables, found)), math.fsum([*terms, logs]), is_exact
                )
            self._uses_chains = True
        self._add_alone(network, self._add_from_chains(network, tables, budget), tables)
        return ExpectedCounts(tables, math.nan, False)

    @cached_property
    def _observed(self) -> list[Floats]:
        tables = [np.zeros(self._first.graph.shape(scope)) for scope in self._families]
        for columns, weights in self._whole_rows():
            for v in (v for v in self._first.visible if v not in self._first.links):
                np.add.at(tables[v], tuple(map(columns.__getitem__, self._families[v])), weights)
        return tables

    def _whole_rows(self) -> Iterator[tuple[dict[int, Integers], Floats]]:
        step = max(1, _BATCH_CELLS // len(self._families))
        for start in range(0, len(self._whole), step):
            rows = self._whole[start : start + step]
            yield dict(zip(self._variables, self._cells[rows].T, strict=True)), self._weights[rows]

    @cached_property
    def _gappy_rows(self) -> Rows:
        return self._rows._replace(codes=self._cells[self._gappy])

    @cached_property
    def _seconds_for_a_step(self) -> float:
        return len(self._gappy) * self._limits.seconds / (_USUAL_STEPS if self._uses_chains else 1)

    @cached_property
    def _junctions(self) -> RowJunctions | None:
        graph = self._first.graph
        count = len(self._gappy)
        searching = self._limits.seconds / 4
        return RowJunctions.plan(graph, count, self._settings, searching, self._seconds_for_a_step)

    def _from_a_junction(self, network: Network, budget: Budget) -> Sums | None:
        rows = self._gappy_rows
        weights = self._weights[self._gappy]
        lengths = self._lengths[self._gappy]
        junctions = self._junctions
        breaks = 1 + np.flatnonzero(np.diff(lengths))
        found = junctions and junctions.count(network.graph, rows, weights, breaks, budget)
        if not found:
            return None

        def sums() -> Sums:
            done = 0
            for log_totals, counts in found:
                yield (
                    log_totals,
                    counts[: len(self._cell_times)] * (self._cell_times < lengths[done]),
                )
                done += len(log_totals)

        return sums()

    @cached_property
    def _cell_times(self) -> Integers:
        return self._times.repeat(list(map(self._first.graph.cells, self._families)))

    @cached_property
    def _compiled(self) -> Evaluator | None:
        """The tables that are learned are its inputs, so it is compiled once for all steps."""
        graph = self._first.graph
        learned = set(self._learned)
        kept = [factor for index, factor in enumerate(graph.factors) if index not in learned]
        families = [self._families[index] for index in self._learned]
        inputs = [*families, *((variable,) for variable in self._variables)]
        signature = Signature(FactorGraph(graph.cardinalities, kept), (), families, inputs)
        request = Request(self._first, signature, len(self._gappy), self._seconds_for_a_step)
        compiled = self._context.compile(request, self._limits.seconds)
        return Evaluator(compiled) if compiled else None

    def _from_compiled(self, network: Network, budget: Budget) -> Sums | None:
        evaluator = self._compiled
        if evaluator is None:
            return None
        factors = network.graph.factors
        rows = self._gappy_rows
        weights = self._weights[self._gappy]
        tables = np.concatenate(
            [np.empty(0), *(factors[k].log_values.ravel() for k in self._learned)]
        )
        is_learned = np.isin(np.arange(len(factors)), self._learned)
        is_learned = is_learned.repeat([factor.log_values.size for factor in factors])

        def batch_of(some: slice) -> Batch:
            cells = rows.log_weights(some, range(len(rows.columns)))
            logs = np.c_[np.tile(tables, (len(cells), 1)), cells]
            return Batch(np.empty((len(cells), 0), np.int32), logs)

        def sums() -> Sums:
            for some, (log_totals, posteriors) in evaluator.evaluate(
                len(weights), batch_of, budget
            ):
                counts = np.zeros(len(is_learned))
                is_counted = self._cell_times[is_learned, None] < self._lengths[self._gappy[some]]
                counts[is_learned] = (posteriors * is_counted) @ weights[some]
                yield log_totals, counts

        return sums()

    def _add_sums(self, sums: Sums, tables: Sequence[Floats]) -> Iterator[float]:
        """Yield the log-likelihood of each batch."""
        done = 0
        total = np.zeros(1)
        for log_totals, counts in sums:
            rows = self._gappy[done : done + len(log_totals)]
            if log_totals.min() == -np.inf:
                raise self._impossible(rows[log_totals.argmin()])
            done = done + len(rows)
            total = total + counts
            yield float(self._weights[rows] @ log_totals)
        _add_to(tables, total)

    def _add_from_chains(
        self, network: Network, tables: Sequence[Floats], budget: Budget
    ) -> Integers:
        """Return the rows for which they have found no possible state."""
        posed = observed(network, self._gappy_rows, None, self._settings.memory).posed(network, ())
        how = self._settings, self._limits, budget.jobs
        counts, failed = self._chains.count(*posed, *how)
        _add_to(tables, counts)
        return self._gappy[failed]

    @cached_property
    def _chains(self) -> Completions:
        return Completions(
            self._weights[self._gappy], self._times, self._lengths[self._gappy], self._rng
        )

    def _add_alone(
        self, network: Network, rows: Integers, tables: Sequence[Floats]
    ) -> tuple[float, bool]:
        """Return their log-likelihood, and whether it is exact. Stop if chains are to take over."""
        terms = []
        is_exact = True
        context = replace(self._context.on(network), make_rng=partial(make_rng, self._rng))
        for row in rows.tolist():
            question = Question(self._rows.evidence(row), families=tuple(range(len(tables))))
            try:
                work = marginals(context.within(self._limits.for_one_of_many), question)
            except ImpossibleEvidenceError:
                raise self._impossible(row) from None
            for scope, table, time in zip(self._families, tables, self._times, strict=True):
                if time < self._lengths[row]:
                    table += self._weights[row] * work.table(scope)
            terms.append(self._weights[row] * work.log_total)
            is_exact = is_exact and work.is_exact
            if not (is_exact or self._uses_chains) and self._settings.method == "auto":
                break
        return math.fsum(terms), is_exact

    def _impossible(self, row: int) -> ImpossibleEvidenceError:
        label = self._labels[((self._rows.inverse == row) & self._is_counted).argmax()]
        return ImpossibleEvidenceError(
            f"Row {spelt(label)} is impossible under the model's CPDs, so its gaps "
            "cannot be filled. Start from CPDs without zeros, or from none."
        )


def _add_to(tables: Sequence[Floats], sums: Floats) -> None:
    end = 0
    for table in tables:
        table += sums[end : (end := end + table.size)].reshape(table.shape)
