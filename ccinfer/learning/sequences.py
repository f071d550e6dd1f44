"""Expected counts for a dynamic network. A sequence ends at its last observation.

Where the interface between slices is small, each distinct slice of evidence becomes a matrix from
one interface to the next, and the sequences are those of a hidden Markov model. Otherwise the
network is unrolled.

A *pattern* is the evidence of one slice. Slices with the same pattern share a matrix.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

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

_MAX_INTERFACE_STATES = 256
_MAX_WEIGHTS = 2**23  # for all patterns together
_MEMORY_PER_WEIGHT = 64  # bytes of the memory limit that each of those must have
_SHARE_TO_COMPILE = 0.1  # of the time for one row


def as_sequences(X: pd.DataFrame | Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Turn a frame for each sequence, with a row for each slice, into a row for each sequence."""
    if not isinstance(X, list | tuple):
        return as_frame(X)
    frames = [as_frame(frame).reset_index(drop=True) for frame in X]
    if not any(map(len, frames)):
        raise ValueError("X has no rows to learn from.")
    wide = pd.concat(dict(enumerate(frames))).unstack().reindex(range(len(frames)))
    return wide.set_axis(pd.Index(list(wide.columns), tupleize_cols=False), axis=1)


class _HiddenMarkovModel(NamedTuple):
    """The sequences as chains over the states of the interface."""

    first: "_TimeSlice"
    later: "_TimeSlice"
    patterns: Integers
    """For each sequence and slice, the number of its pattern in `first` or in `later`."""


class SequenceCounter:
    """Like `Counter`, for the factors of a template. The context has the unrolled network."""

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
        self._width = len(self._template.names) // 2  # variables in a slice
        self._slices = slice_count(network)
        times = np.array(self._rows.variables, dtype=int) // self._width
        gap_codes = [column.size for column in self._rows.columns]
        is_seen = self._rows.codes != gap_codes
        lengths = np.where(is_seen, times + 1, 0).max(axis=1, initial=0)
        self._lengths = np.where(self._weights > 0, lengths, 0)
        self.is_complete = False

    def count(self, template: Network, budget: Budget) -> ExpectedCounts:
        if self._hmm is not None:
            counts = self._by_forward_backward(self._hmm, template, Budget(budget.memory))
            if counts is not None:
                return counts
        network = unroll(template, self._slices)
        counts = self._unrolled_counter.count(network, budget)
        self.is_complete = self._unrolled_counter.is_complete
        return counts._replace(tables=_sum_over_slices(network, counts.tables))

    @cached_property
    def _unrolled_counter(self) -> Counter:
        network = self._context.network
        times = np.arange(network.size) // self._width
        for gate, links in network.links.items():
            times[links] = times[gate]
        learned = self._parameters.factors_in(network)
        return Counter(
            self._context,
            self._rows,
            self._labels,
            self._given_weights,
            learned,
            times,
            self._lengths,
        )

    @cached_property
    def _hmm(self) -> _HiddenMarkovModel | None:
        """None if there is no small interface, or if a slice does not compile."""
        template = self._template
        width = self._width
        past = interface_of(template)
        if not (past and self._context.settings.presolve):
            return None
        if not template.graph.fits(past, _MAX_INTERFACE_STATES):
            return None

        # The codes by sequence, slice and observed node. Where X has no column, they are gaps.
        node_columns = {column.variable % width: column for column in self._rows.columns}
        node_count = len(node_columns)
        positions = {node: position for position, node in enumerate(node_columns)}
        codes = np.empty((len(self._lengths), self._slices, node_count), np.int32)
        codes[:] = [column.size for column in node_columns.values()]
        times, nodes = np.divmod(np.array(self._rows.variables, dtype=int), width)
        codes[:, times, [positions[node] for node in nodes.tolist()]] = self._rows.codes

        patterns = np.zeros(codes.shape[:2], np.int64)
        time_slices = []
        for shift, span in ((0, slice(1)), (width, slice(1, None))):
            slice_codes = codes[:, span].reshape(patterns[:, span].size, node_count)
            distinct_codes, inverse = distinct(slice_codes)
            patterns[:, span] = inverse.reshape(len(patterns), -1)
            columns = [
                Column(node + shift, column.size, column.sets)
                for node, column in node_columns.items()
            ]
            rows = Rows(columns, distinct_codes, inverse)
            interface = tuple(sorted({*past, *(variable + shift for variable in past)}))
            time_slice = _TimeSlice(template, range(shift, shift + width), interface, rows)
            if not time_slice.compile(self._context.on(template)):
                return None
            time_slices.append(time_slice)
        first, later = time_slices
        return _HiddenMarkovModel(first, later, patterns)

    def _by_forward_backward(
        self, hmm: _HiddenMarkovModel, template: Network, budget: Budget
    ) -> ExpectedCounts | None:
        """Return None if the probability of a sequence is zero, or cannot be found with floats."""
        initial = hmm.first.matrices(template, budget)
        transitions = hmm.later.matrices(template, budget)
        size = len(initial.posteriors)
        log_totals, initial_gradient, transition_gradient = forward_backward(
            np.ascontiguousarray(initial.posteriors.T),
            np.ascontiguousarray(transitions.posteriors.T).reshape(-1, size, size),
            hmm.patterns,
            self._lengths,
            self._weights,
        )
        if np.isnan(log_totals).any():
            return None
        tables = [np.zeros(factor.log_values.shape) for factor in template.graph.factors]
        log_likelihoods = [float(self._weights @ log_totals)]
        for time_slice, matrices, gradient in (
            (hmm.first, initial, initial_gradient),
            (hmm.later, transitions, transition_gradient),
        ):
            gradient = gradient.reshape(len(gradient), -1)
            # How often each pattern occurs. Its matrix was normalised, so its total is put back.
            uses = (gradient * matrices.posteriors.T).sum(axis=1)
            log_likelihoods.append(float(uses[uses > 0] @ matrices.log_totals[uses > 0]))
            time_slice.add_counts(log(gradient), uses, tables, budget)
        return ExpectedCounts(tables, math.fsum(log_likelihoods), is_exact=True)


class _TimeSlice:
    """One slice as a compiled model, with a row for each pattern.

    Each row of its inputs has the logs of the slice's tables, then of weights on the interface,
    and then of the evidence. Its outputs are the posteriors of the first two.
    """

    def __init__(self, template: Network, variables: range, interface: Scope, rows: Rows) -> None:
        self._factors = [*variables, *template.links_of(variables)]
        self._rows = rows
        graph = template.graph
        families = [graph.factors[number].scope for number in self._factors]
        used = sorted({variable for scope in families for variable in scope})
        self._signature = Signature(
            FactorGraph(dict(zip(used, graph.shape(used), strict=True)), []),
            outputs=[*families, interface],
            inputs=[*families, interface, *((variable,) for variable in rows.variables)],
        )
        self._interface_cells = slice(*self._signature.offsets[-2:])

    def compile(self, context: Context) -> bool:
        """Try to compile it, and return whether that succeeded."""
        signature = self._signature
        pattern_count = len(self._rows.codes)
        max_weights = min(_MAX_WEIGHTS, context.settings.memory / _MEMORY_PER_WEIGHT)
        if pattern_count * signature.input_offsets[-1] > max_weights:
            return False
        seconds = _SHARE_TO_COMPILE * context.limits.seconds
        request = Request(context.network, signature, pattern_count, seconds)
        compiled = context.compile(request, seconds)
        if compiled is None:
            return False
        evidence = self._rows.log_weights(slice(None), range(len(self._rows.columns)))
        self._compiled = compiled
        # The batch shares this array, which each step overwrites up to the evidence.
        self._log_inputs = np.hstack(
            [np.zeros((pattern_count, self._interface_cells.stop)), evidence]
        )
        self._batch = Batch(np.empty((pattern_count, 0), np.int32), self._log_inputs)
        return True

    def matrices(self, template: Network, budget: Budget) -> Counts:
        """Load the template's tables. Return each pattern's log total and interface posterior."""
        tables = [template.graph.factors[number].log_values.ravel() for number in self._factors]
        self._log_inputs[:, : self._interface_cells.start] = np.concatenate(tables)
        self._log_inputs[:, self._interface_cells] = 0.0
        log_totals, posteriors = self._compiled.gradient(self._batch, budget)
        return Counts(log_totals, posteriors[self._interface_cells])

    def add_counts(
        self, log_weights: Floats, uses: Floats, tables: Sequence[Floats], budget: Budget
    ) -> None:
        """Add the counts of this slice's factors to `tables`, for `uses` of each pattern.

        The weights on the interface stand for the other slices, wherever each pattern occurs.
        """
        self._log_inputs[:, self._interface_cells] = log_weights
        counts = self._compiled.gradient(self._batch, budget).posteriors @ uses
        for number, start in zip(self._factors, self._signature.offsets, strict=False):
            table = tables[number]
            table += counts[start : start + table.size].reshape(table.shape)


def _sum_over_slices(network: Network, tables: Sequence[Floats]) -> list[Floats]:
    """Turn an unrolled network's counts into its template's, by adding up the later slices."""
    template = network.template
    assert template is not None
    width = len(template.names) // 2
    sums = [np.zeros(factor.log_values.shape) for factor in template.graph.factors]
    for variable in network.visible:
        in_template = variable if variable < width else width + variable % width
        targets = [*template.links_of([in_template]), in_template]
        sources = [*network.links_of([variable]), variable]
        for target, source in zip(targets, sources, strict=True):
            sums[target] += tables[source]
    return sums
