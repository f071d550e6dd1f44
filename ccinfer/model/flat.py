"""A factor graph as a few long arrays, which is how kernels read it."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccinfer.support.arrays import Floats, Integers


class Ragged(NamedTuple):
    """Rows of any lengths, in CSR form: row r is `items[starts[r] : starts[r + 1]]`."""

    starts: Integers
    items: Integers

    @classmethod
    def of(cls, rows: Sequence[Collection[int]]) -> "Ragged":
        sizes = np.fromiter(map(len, rows), np.int64, len(rows))
        return cls(starts_of(sizes), np.fromiter(itertools.chain.from_iterable(rows), np.int64))

    @classmethod
    def grouping(cls, rows: Integers, items: Integers, count: int) -> "Ragged":
        """Put each item into its row."""
        lengths = np.bincount(rows, minlength=count)
        return cls(starts_of(lengths), items[rows.argsort(kind="stable")])

    @property
    def rows(self) -> Integers:
        """The row of each item."""
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))


class FlatGraph(NamedTuple):
    """A factor graph whose variables are renumbered from 0, in the graph's order.

    Row f of `scopes` has the variables of factor f. Its table is in C order, in
    `logs[table_starts[f] : table_starts[f + 1]]`.
    """

    sizes: Integers
    """The number of states of each variable."""
    scopes: Ragged
    strides: Integers
    """For each item of `scopes`, how far one state of it moves in its table."""
    table_starts: Integers
    logs: Floats

    @classmethod
    def of(cls, cardinalities: Mapping[int, int], factors: Sequence[Any]) -> "FlatGraph":
        sizes = np.fromiter(cardinalities.values(), np.int64, len(cardinalities))
        scopes = Ragged.of([factor.scope for factor in factors])
        scopes = Ragged(scopes.starts, places_of(cardinalities)[scopes.items])
        tables = [factor.log_values.ravel() for factor in factors]
        strides = np.ones(len(scopes.items), np.int64)
        ends = scopes.starts[1:]
        # The last axis has stride one. Fill in the others from the back, for all factors at once.
        widest = int(np.diff(scopes.starts).max(initial=0))
        for from_end in range(2, widest + 1):
            axes = ends - from_end
            axes = axes[axes >= scopes.starts[:-1]]
            strides[axes] = strides[axes + 1] * sizes[scopes.items[axes + 1]]
        lengths = np.fromiter(map(len, tables), np.int64, len(tables))
        logs = np.concatenate([np.empty(0), *tables])
        return cls(sizes, scopes, strides, starts_of(lengths), logs)

    @property
    def offsets(self) -> Integers:
        """Where each variable's states start, among those of all variables."""
        return starts_of(self.sizes)

    @property
    def edges(self) -> Integers:
        """Where the states of each item of `scopes` start, among those of all items."""
        return starts_of(self.sizes[self.scopes.items])

    def normalized(self, logs: Floats) -> tuple[Floats, Floats]:
        """Turn logs for every state into probabilities. Also return each variable's log total."""
        firsts = self.offsets[:-1]
        maxima = np.maximum.reduceat(logs, firsts)
        weights = np.exp(logs - maxima.repeat(self.sizes))
        totals = np.add.reduceat(weights, firsts)
        return weights / totals.repeat(self.sizes), maxima + np.log(totals)

    def likeliest(self, scores: Floats) -> Integers:
        """Return each variable's first state with the highest score."""
        firsts = self.offsets[:-1]
        is_top = scores == np.maximum.reduceat(scores, firsts).repeat(self.sizes)
        top_states = np.flatnonzero(is_top)
        return np.asarray(top_states[top_states.searchsorted(firsts)] - firsts)

    def factors_of(self, count: int | None = None) -> Ragged:
        """For each variable, the factors that hold it, among the first `count`."""
        end = self.scopes.starts[-1 if count is None else count]
        return Ragged.grouping(self.scopes.items[:end], self.scopes.rows[:end], len(self.sizes))

    def log_value(self, states: Integers) -> float:
        """Return the log of the product at one state of every variable."""
        running_offsets = np.append(0, (self.strides * states[self.scopes.items]).cumsum())
        cells = self.table_starts[:-1] + np.diff(running_offsets[self.scopes.starts])
        return math.fsum(self.logs[cells].tolist())

    def extremes(self) -> tuple[Floats, Floats]:
        """Return each table's smallest and largest log that is finite."""
        starts = self.table_starts[:-1]
        finite = self.logs > -np.inf
        if not len(starts):
            return np.empty(0), np.empty(0)
        highest = np.maximum.reduceat(self.logs, starts)
        highest[highest == -np.inf] = 0.0
        lowest = np.minimum.reduceat(np.where(finite, self.logs, np.inf), starts)
        return np.minimum(lowest, highest), highest

    def softened(self, penalty: float) -> "FlatGraph":
        """Replace each log of zero by its table's smallest finite log, less `penalty`."""
        lowest, _ = self.extremes()
        floors = (lowest - penalty).repeat(np.diff(self.table_starts))
        return self._replace(logs=np.maximum(self.logs, floors))


def starts_of(lengths: Integers) -> Integers:
    """Return where each piece starts when they are laid end to end, and then the total length."""
    return np.concatenate([np.zeros(1, np.int64), lengths.cumsum()])


def places_of(variables: Iterable[int]) -> Integers:
    """Return an array that maps each variable to its index in `variables`, and others to -1."""
    numbers = np.fromiter(variables, np.int64)
    places = np.full(numbers.max(initial=-1) + 1, -1)
    places[numbers] = np.arange(len(numbers))
    return places
