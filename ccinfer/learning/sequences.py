"""Expected counts for a dynamic network. A sequence ends at its last observation.

Where the interface between slices is small, each distinct slice of evidence becomes a matrix from
one interface to the next, and the sequences are those of a hidden Markov model. Otherwise the
network is unrolled.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ccinfer.compiled.base import Batch, Counts, Signature
from ccinfer.compiled.request import Request
from ccinfer.learning.counts import Counter, ExpectedCounts
from ccinfer.learning.parameters import Parameters
from ccinfer.model.cells import Column, Rows, as_frame, distinct, read_rows
from ccinfer.model.dynamic import interface_of, slice_count, unroll
from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.model.network import Network
from ccinfer.questions.context import Context
from ccinfer.support.arrays import Floats, Integers, log
from ccinfer.support.budget import Budget
from ccinfer.tables.transfer import forward_backward

_WIDEST_INTERFACE = 256  # states
_MOST_WEIGHTS = 2**23  # for all distinct slices together
_SHARE_TO_COMPILE = 0.1  # of the time for one row


def as_sequences(X: Any) -> pd.DataFrame:
    """Turn a frame for each sequence, with a row for each slice, into a row for each sequence."""
    if not isinstance(X, list | tuple):
        return as_frame(X)
    frames = [as_frame(frame).reset_index(drop=True) for frame in X]
    if not any(map(len, frames)):
        raise ValueError("X has no rows to learn from.")
    wide = pd.concat(dict(enumerate(frames))).unstack().reindex(range(len(frames)))
    return wide.set_axis(pd.Index(list(wide.columns), tupleize_cols=False), axis=1)


class SequenceCounter:
    """It counts the factors of the template. The context has the unrolled network."""

    def __init__(
        self, context: Context, frame: pd.DataFrame, weights: Floats, parameters: Parameters
    ) -> None:
        network = context.network
        assert network.template is not None
        self._context = context
        self._template = network.template
        self._parameters = parameters
        self._labels = frame.index
        self._given_weights = weights
        self._rows = read_rows(network, frame, context.settings.numbers)
        self._weights = np.bincount(self._rows.inverse, weights).astype(float)
        self._width = len(self._template.names) // 2
        self._slices = slice_count(network)
        times = np.array(self._rows.variables, dtype=int) // self._width
        is_seen = self._rows.codes != [column.size for column in self._rows.columns]
        self._lengths = (is_seen * (1 + times)).max(axis=1, initial=0) * (self._weights > 0)
        self.is_complete = False

    def count(self, template: Network, budget: Budget) -> ExpectedCounts:
        if self._steps and (found := self._by_matrices(template, Budget(budget.memory))):
            return found
        network = unroll(template, self._slices)
        found = self._unrolled.count(network, budget)
        self.is_complete = self._unrolled.is_complete
        return found._replace(tables=_over_slices(network, found.tables))

    @cached_property
    def _unrolled(self) -> Counter:
        network = self._context.network
        times = np.arange(network.size) // self._width
        for gate, links in network.links.items():
            times[links] = times[gate]
        learned = self._parameters.factors_in(network)
        ends = times, self._lengths
        return Counter(self._context, self._rows, self._labels, self._given_weights, learned, ends)

    @cached_property
    def _steps(self) -> tuple["_TimeSlice", "_TimeSlice", Integers] | None:
        """The first slice, any later one, and which kind of evidence each has in each sequence."""
        template = self._template
        width = self._width
        settings = self._context.settings
        past = interface_of(template)
        if not (past and settings.presolve and template.graph.fits(past, _WIDEST_INTERFACE)):
            return None
        nodes = {column.variable % width: column for column in self._rows.columns}
        places = {node: place for place, node in enumerate(nodes)}
        cells = np.empty((len(self._lengths), self._slices, len(nodes)), np.int32)
        cells[:] = [column.size for column in nodes.values()]
        times, variables = np.divmod(np.array(self._rows.variables, dtype=int), width)
        cells[:, times, [places[node] for node in variables.tolist()]] = self._rows.codes
        kinds = np.zeros(cells.shape[:2], np.int64)
        steps = []
        for shift, some in ((0, slice(1)), (width, slice(1, None))):
            codes, inverse = distinct(cells[:, some].reshape(kinds[:, some].size, len(nodes)))
            kinds[:, some] = inverse.reshape(len(kinds), -1)
            columns = [Column(node + shift, *column[1:]) for node, column in nodes.items()]
            interface = tuple(sorted({*past, *(variable + shift for variable in past)}))
            step = _TimeSlice(
                template, range(shift, shift + width), interface, Rows(columns, codes, inverse)
            )
            if not step.compile(self._context.on(template)):
                return None
            steps.append(step)
        return steps[0], steps[1], kinds

    def _by_matrices(self, template: Network, budget: Budget) -> ExpectedCounts | None:
        assert self._steps is not None
        first, later, kinds = self._steps
        starts = first.matrices(template, budget)
        moves = later.matrices(template, budget)
        size = len(starts.posteriors)
        log_totals, *gradients = forward_backward(
            np.ascontiguousarray(starts.posteriors.T),
            np.ascontiguousarray(moves.posteriors.T).reshape(-1, size, size),
            kinds,
            self._lengths,
            self._weights,
        )
        if np.isnan(log_totals).any():
            return None
        tables = [np.zeros(factor.log_values.shape) for factor in template.graph.factors]
        terms = [float(self._weights @ log_totals)]
        for step, matrices, gradient in zip(
            (first, later), (starts, moves), gradients, strict=True
        ):
            gradient = gradient.reshape(len(gradient), -1)
            uses = (gradient * matrices.posteriors.T).sum(axis=1)
            terms.append(float(uses[uses > 0] @ matrices.log_totals[uses > 0]))
            step.add_counts(log(gradient), uses, tables, budget)
        return ExpectedCounts(tables, math.fsum(terms), True)


class _TimeSlice:
    """One slice, with a row for each kind of evidence. Its tables and the interface are inputs."""

    def __init__(self, template: Network, own: range, interface: Scope, rows: Rows) -> None:
        self._factors = [*own, *template.links_of(own)]
        self._rows = rows
        graph = template.graph
        families = [graph.factors[number].scope for number in self._factors]
        variables = sorted({variable for scope in families for variable in scope})
        self._signature = Signature(
            FactorGraph(dict(zip(variables, graph.shape(variables), strict=True)), []),
            outputs=[*families, interface],
            inputs=[*families, interface, *((variable,) for variable in rows.variables)],
        )
        self._interface = slice(*self._signature.offsets[-2:])

    def compile(self, context: Context) -> bool:
        signature = self._signature
        count = len(self._rows.codes)
        seconds = context.limits.seconds
        if count * signature.input_offsets[-1] > min(_MOST_WEIGHTS, context.settings.memory / 64):
            return False
        request = Request(context.network, signature, count, _SHARE_TO_COMPILE * seconds)
        compiled = context.compile(request, _SHARE_TO_COMPILE * seconds)
        if compiled is None:
            return False
        evidence = self._rows.log_weights(slice(None), range(len(self._rows.columns)))
        self._logs = np.hstack([np.zeros((count, self._interface.stop)), evidence])
        self._compiled, self._batch = compiled, Batch(np.empty((count, 0), np.int32), self._logs)
        return True

    def matrices(self, template: Network, budget: Budget) -> Counts:
        """Take the template's tables as they are now."""
        tables = [template.graph.factors[number].log_values.ravel() for number in self._factors]
        self._logs[:, : self._interface.start] = np.concatenate(tables)
        self._logs[:, self._interface] = 0.0
        log_totals, posteriors = self._compiled.gradient(self._batch, budget)
        return Counts(log_totals, posteriors[self._interface])

    def add_counts(
        self, log_weights: Floats, uses: Floats, tables: Sequence[Floats], budget: Budget
    ) -> None:
        """The weights stand for the other slices of all sequences, wherever each kind occurs."""
        self._logs[:, self._interface] = log_weights
        counts = self._compiled.gradient(self._batch, budget).posteriors @ uses
        for number, start in zip(self._factors, self._signature.offsets, strict=False):
            table = tables[number]
            table += counts[start : start + table.size].reshape(table.shape)


def _over_slices(network: Network, tables: Sequence[Floats]) -> list[Floats]:
    """Add up those of all slices but the first."""
    template = network.template
    assert template is not None
    width = len(template.names) // 2
    sums = [np.zeros(factor.log_values.shape) for factor in template.graph.factors]
    for variable in network.visible:
        twin = variable if variable < width else width + variable % width
        places = [*template.links_of([twin]), twin]
        sources = [*network.links_of([variable]), variable]
        for place, source in zip(places, sources, strict=True):
            sums[place] += tables[source]
    return sums
