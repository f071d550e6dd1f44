"""The E-step: how often each cell of each CPD is used by some rows, in expectation.

Complete rows are counted directly. Rows with gaps go to the first of these that can take them:

1. a junction tree;
2. a compiled model, whose inputs are the tables that are learned;
3. an ordinary query for each row, unless the rows are many or `method` is "chains";
4. Markov chains that fill in the gaps, which give no likelihood.
"""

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

_BATCH_CELLS = 2**18  # rows times factors, in one batch of complete rows
# Where chains could do the job, an exact method must fit this many steps into a row's time limit.
_EXPECTED_STEPS = 100
_MIN_ROWS_FOR_CHAINS = 32  # fewer are first tried one by one, which may be exact
_SHARE_TO_FIND_AN_ORDER = 0.25  # of the time for one row


class ExpectedCounts(NamedTuple):
    tables: list[Floats]
    """For each factor of the graph."""
    log_likelihood: float
    """NaN if chains have filled in the gaps."""
    is_exact: bool


class Counter:
    """Counts the same rows under one network after another, all of the same structure.

    `labels` and `weights` are for the user's rows. Everywhere else, a row is one of the distinct
    ones. `learned` lists the factors that will change.

    For an unrolled dynamic network, `factor_times` has the slice of each factor, and `lengths`
    the number of slices of each row. A row counts only towards the factors of those slices.
    """

    def __init__(
        self,
        context: Context,
        rows: Rows,
        labels: pd.Index,
        weights: Floats,
        learned: Sequence[int],
        factor_times: Integers | None = None,
        lengths: Integers | None = None,
    ) -> None:
        network = context.network
        self._context = context
        self._settings = context.settings
        self._limits = context.limits
        self._rng = context.make_rng()
        self._initial_network = network
        self._learned = learned
        self._families = [factor.scope for factor in network.graph.factors]
        self._noisy_gates = []
        for gate in network.links:
            _, rule = network.record.gates[gate]
            if isinstance(rule, Noisy):
                self._noisy_gates.append(gate)

        self._rows = rows
        self._variables = rows.variables
        self._labels = labels
        self._has_weight = weights > 0
        self._weights = np.bincount(rows.inverse, weights).astype(float)
        if factor_times is None or lengths is None:  # a static network is a single slice
            factor_times = np.zeros(len(network.graph.factors), int)
            lengths = np.ones(len(rows.codes), int)
        self._factor_times = factor_times
        self._lengths = lengths

        sizes = np.array(network.graph.shape(self._variables), dtype=int)
        has_every_column = len(sizes) == len(network.names)
        is_complete = (rows.codes < sizes).all(axis=1) & has_every_column
        self._complete = np.flatnonzero(is_complete & (self._weights > 0))
        incomplete = np.flatnonzero(~is_complete & (self._weights > 0))
        # Sorted by length, so that a batch can hold sequences of one length.
        self._incomplete = incomplete[np.argsort(lengths[incomplete], kind="stable")]

        method = self._settings.method
        has_many_rows = len(incomplete) >= _MIN_ROWS_FOR_CHAINS
        self._uses_chains = method == "chains" or (method == "auto" and has_many_rows)

    @property
    def is_complete(self) -> bool:
        """Whether nothing is hidden, so that one step of EM reaches the maximum."""
        return not len(self._incomplete) and not self._noisy_gates

    def count(self, network: Network, budget: Budget) -> ExpectedCounts:
        """Return the counts. Complete rows count even where the network calls them impossible."""
        tables = [table.copy() for table in self._complete_counts]
        log_likelihoods = [
            float(table[table > 0] @ factor.log_values[table > 0])
            for table, factor in zip(tables, network.graph.factors, strict=True)
        ]
        if self._noisy_gates:
            for columns, weights in self._complete_batches():
                for gate in self._noisy_gates:
                    log_likelihoods.append(count_links(network, gate, columns, weights, tables))
        if not len(self._incomplete):
            return ExpectedCounts(tables, math.fsum(log_likelihoods), is_exact=True)

        sums = self._sums_by_junction_tree(network, budget)
        if sums is None:
            sums = self._sums_by_compiled_model(network, budget)
        if sums is not None:
            log_likelihoods += self._add_sums(sums, tables)
            return ExpectedCounts(tables, math.fsum(log_likelihoods), is_exact=True)

        if not self._uses_chains:
            # Counted apart, since they are dropped if chains take over.
            extra = [np.zeros_like(table) for table in tables]
            log_likelihood, is_exact = self._add_row_by_row(network, self._incomplete, extra)
            if is_exact or self._settings.method != "auto":
                log_likelihoods.append(log_likelihood)
                totals = list(map(np.add, tables, extra))
                return ExpectedCounts(totals, math.fsum(log_likelihoods), is_exact)
            self._uses_chains = True

        failed_rows = self._add_from_chains(network, tables, budget)
        self._add_row_by_row(network, failed_rows, tables)
        return ExpectedCounts(tables, math.nan, is_exact=False)

    @cached_property
    def _complete_counts(self) -> list[Floats]:
        """The counts of the complete rows, outside gates. They are the same in every step."""
        network = self._initial_network
        tables = [np.zeros(network.graph.shape(scope)) for scope in self._families]
        for columns, weights in self._complete_batches():
            for variable in network.visible:
                if variable not in network.links:
                    cells = tuple(columns[member] for member in self._families[variable])
                    np.add.at(tables[variable], cells, weights)
        return tables

    def _complete_batches(self) -> Iterator[tuple[dict[int, Integers], Floats]]:
        """Yield the states of each variable, and the weights, for batches of complete rows."""
        batch_size = max(1, _BATCH_CELLS // len(self._families))
        for start in range(0, len(self._complete), batch_size):
            rows = self._complete[start : start + batch_size]
            columns = dict(zip(self._variables, self._rows.codes[rows].T, strict=True))
            yield columns, self._weights[rows]

    @cached_property
    def _incomplete_rows(self) -> Rows:
        return self._rows._replace(codes=self._rows.codes[self._incomplete])

    @cached_property
    def _seconds_for_a_step(self) -> float:
        """The most time that an exact method may need for one E-step."""
        seconds = len(self._incomplete) * self._limits.seconds
        return seconds / _EXPECTED_STEPS if self._uses_chains else seconds

    @cached_property
    def _cell_times(self) -> Integers:
        """The slice of each cell of all factors, end to end."""
        graph = self._initial_network.graph
        return self._factor_times.repeat([graph.cells(scope) for scope in self._families])

    @cached_property
    def _junctions(self) -> RowJunctions | None:
        return RowJunctions.plan(
            self._initial_network.graph,
            len(self._incomplete),
            self._settings,
            _SHARE_TO_FIND_AN_ORDER * self._limits.seconds,
            self._seconds_for_a_step,
        )

    def _sums_by_junction_tree(self, network: Network, budget: Budget) -> Sums | None:
        if self._junctions is None:
            return None
        weights = self._weights[self._incomplete]
        lengths = self._lengths[self._incomplete]
        breaks = 1 + np.flatnonzero(np.diff(lengths))  # a new batch for each length
        batches = self._junctions.count(
            network.graph, self._incomplete_rows, weights, breaks, budget
        )
        if batches is None:
            return None

        def sums() -> Sums:
            first_row = 0
            for log_totals, counts in batches:
                is_counted = self._cell_times < lengths[first_row]
                yield log_totals, counts[: len(is_counted)] * is_counted
                first_row += len(log_totals)

        return sums()

    @cached_property
    def _evaluator(self) -> Evaluator | None:
        """A compiled model. The tables that are learned are its inputs, so it serves all steps."""
        network = self._initial_network
        graph = network.graph
        learned = set(self._learned)
        constant = [factor for index, factor in enumerate(graph.factors) if index not in learned]
        families = [self._families[index] for index in self._learned]
        inputs = [*families, *((variable,) for variable in self._variables)]
        signature = Signature(FactorGraph(graph.cardinalities, constant), (), families, inputs)
        request = Request(network, signature, len(self._incomplete), self._seconds_for_a_step)
        compiled = self._context.compile(request, self._limits.seconds)
        return Evaluator(compiled) if compiled else None

    def _sums_by_compiled_model(self, network: Network, budget: Budget) -> Sums | None:
        evaluator = self._evaluator
        if evaluator is None:
            return None
        factors = network.graph.factors
        rows = self._incomplete_rows
        weights = self._weights[self._incomplete]
        learned_tables = [factors[index].log_values.ravel() for index in self._learned]
        log_parameters = np.concatenate([np.empty(0), *learned_tables])
        is_learned_factor = np.isin(np.arange(len(factors)), self._learned)
        is_learned_cell = is_learned_factor.repeat([factor.log_values.size for factor in factors])

        def batch_of(span: slice) -> Batch:
            log_evidence = rows.log_weights(span, range(len(rows.columns)))
            size = len(log_evidence)
            log_inputs = np.c_[np.tile(log_parameters, (size, 1)), log_evidence]
            return Batch(np.empty((size, 0), np.int32), log_inputs)

        def sums() -> Sums:
            batches = evaluator.evaluate(len(weights), batch_of, budget)
            for span, (log_totals, posteriors) in batches:
                lengths = self._lengths[self._incomplete[span]]
                is_counted = self._cell_times[is_learned_cell, None] < lengths
                counts = np.zeros(len(is_learned_cell))
                counts[is_learned_cell] = (posteriors * is_counted) @ weights[span]
                yield log_totals, counts

        return sums()

    def _add_sums(self, sums: Sums, tables: Sequence[Floats]) -> list[float]:
        """Add the counts of every batch to `tables`, and return the log-likelihood of each."""
        log_likelihoods = []
        first_row = 0
        total = np.zeros(1)  # which broadcasts to the size of the counts
        for log_totals, counts in sums:
            rows = self._incomplete[first_row : first_row + len(log_totals)]
            if log_totals.min() == -np.inf:
                raise self._impossible(rows[log_totals.argmin()])
            first_row += len(rows)
            total = total + counts
            log_likelihoods.append(float(self._weights[rows] @ log_totals))
        _add_flat_counts(tables, total)
        return log_likelihoods

    @cached_property
    def _chains(self) -> Completions:
        rows = self._incomplete
        return Completions(self._weights[rows], self._factor_times, self._lengths[rows], self._rng)

    def _add_from_chains(
        self, network: Network, tables: Sequence[Floats], budget: Budget
    ) -> Integers:
        """Add the chains' counts to `tables`. Return the rows for which they found no state."""
        with_evidence = observed(network, self._incomplete_rows, None, self._settings.memory)
        problem, given, states = with_evidence.posed(network, ())
        counts, failed = self._chains.count(
            problem, given, states, self._settings, self._limits, budget.jobs
        )
        _add_flat_counts(tables, counts)
        return self._incomplete[failed]

    def _add_row_by_row(
        self, network: Network, rows: Integers, tables: Sequence[Floats]
    ) -> tuple[float, bool]:
        """Add counts by a query for each row. Return the log-likelihood, and whether it is exact.

        If chains are to take over from an estimate, this stops at the first one.
        """
        log_likelihoods = []
        is_exact = True
        stops_at_an_estimate = self._settings.method == "auto" and not self._uses_chains
        context = replace(self._context.on(network), make_rng=partial(make_rng, self._rng))
        for row in rows.tolist():
            question = Question(self._rows.evidence(row), families=tuple(range(len(tables))))
            try:
                work = marginals(context.within(self._limits.for_one_of_many), question)
            except ImpossibleEvidenceError:
                raise self._impossible(row) from None
            for scope, table, time in zip(self._families, tables, self._factor_times, strict=True):
                if time < self._lengths[row]:
                    table += self._weights[row] * work.table(scope)
            log_likelihoods.append(self._weights[row] * work.log_total)
            is_exact = is_exact and work.is_exact
            if stops_at_an_estimate and not is_exact:
                break
        return math.fsum(log_likelihoods), is_exact

    def _impossible(self, row: int) -> ImpossibleEvidenceError:
        """Return the error for a distinct row, which names the first such row of the user's."""
        is_this_row = (self._rows.inverse == row) & self._has_weight
        label = self._labels[is_this_row.argmax()]
        return ImpossibleEvidenceError(
            f"Row {spelt(label)} is impossible under the model's CPDs, so its gaps "
            "cannot be filled. Start from CPDs without zeros, or from none."
        )


def _add_flat_counts(tables: Sequence[Floats], counts: Floats) -> None:
    """Add counts, which lie end to end, to their tables in place."""
    start = 0
    for table in tables:
        end = start + table.size
        table += counts[start:end].reshape(table.shape)
        start = end
