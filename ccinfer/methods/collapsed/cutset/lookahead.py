"""Estimate the mass below a partial sample, by passing messages between mini-buckets.

The copies of a variable in a split bucket are made to agree on its marginal (moment matching). Two
ways of weighting the copies fail in opposite ways, which is why the sampler mixes them:

- In *weighted mini-buckets* the weights add up to one (Liu and Ihler, 2011). Every estimate is
  then an upper bound, so no mode can be hidden, but the proposal is too flat.
- In *join-graph propagation* they are each one, which is belief propagation. It is usually much
  closer, and now and then sure of the wrong mode.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.structure.minibuckets import MiniBucket
from ccinfer.support.arrays import Floats, log, normalized
from ccinfer.support.steps import Steps
from ccinfer.tables import buckets
from ccinfer.tables.contraction import contract

_DAMPING = 0.7  # the part of each change to a shift that is applied
_MOST_LOG_ODDS = 30.0  # the log odds beyond which a join-graph message is not believed
_LEAST_BELIEF = 1e-300  # beliefs only steer: the zeros that count are those of the tables
_LOG_FLOOR = -1e300  # in place of a maximum of -inf, which cannot be subtracted


class LookaheadTable(NamedTuple):
    """How fixing `variables[0]` changes the log of the estimated mass, given the others."""

    variables: Scope
    log_ratios: NDArray[np.float32]
    """A row for each joint state of the others."""


class Lookahead:
    """Message passing over mini-buckets, whose tables then give a proposal for each variable.

    Variables are renamed to their places in the order, so the first axis of a mini-bucket's table
    is the variable that it eliminates. A *context* is a joint state of its other variables. The
    operands are the graph's factors, and then the message of each mini-bucket. All are logs.
    """

    def __init__(
        self, graph: FactorGraph, minibuckets: Sequence[MiniBucket], *, is_join_graph: bool
    ):
        self._minibuckets = minibuckets
        self._is_join_graph = is_join_graph
        self._first_message = len(graph.factors)
        by_variable = itertools.groupby(
            range(len(minibuckets)), lambda k: minibuckets[k].variables[0]
        )
        self._buckets = {variable: list(indices) for variable, indices in by_variable}
        place = {variable: index for index, variable in enumerate(self._buckets)}.__getitem__
        self._scopes = [tuple(map(place, minibucket.variables)) for minibucket in minibuckets]
        self._operands = {
            index: Factor.over(list(map(place, factor.scope)), factor.log_values)
            for index, factor in enumerate(graph.factors)
        }
        # Cost shifting: a log factor for each mini-bucket, over the variable that it eliminates.
        self._shifts = [np.zeros(graph.cardinalities[m.variables[0]]) for m in minibuckets]
        self._conditionals: dict[int, Floats] = {}
        self._log_sums: dict[int, Floats] = {}
        # What the rest of the graph says to each mini-bucket's message.
        self._backward_messages: dict[int, Floats] = {}

    @property
    def log_total(self) -> float:
        """The estimate of log Z: an upper bound, for weighted mini-buckets."""
        return sum(float(item.log_values) for item in self._operands.values() if not item.scope)

    def start_from(self, graph: FactorGraph, log_beliefs: Floats) -> None:
        """Initialise the shifts, as if each belief came equally from all copies of its variable."""
        pieces = np.split(log_beliefs, graph.flat.sizes.cumsum()[:-1])
        for variable, logs in zip(graph.cardinalities, pieces, strict=True):
            copies = self._buckets[variable]
            for index in copies:
                shift = (1 - 1 / len(copies)) * (logs - logs.max())
                self._shifts[index] = np.maximum(shift, -_MOST_LOG_ODDS)

    def tighten(self, sweeps: int) -> Steps[None]:
        """Pass messages forward `sweeps` times, with a backward pass between each two."""
        for sweep in range(sweeps):
            if sweep:
                yield from self._backward()
            yield from self._forward()

    def lookaheads(self, variable: int, power: float) -> Iterator[LookaheadTable]:
        """Yield a table for each mini-bucket of `variable`, with its ratios raised to `power`."""
        for index in self._buckets[variable]:
            message = self._operands[self._first_message + index].log_values
            log_ratios = self._product(index) - np.where(message > -np.inf, message, 0.0)
            by_state = (power * log_ratios).reshape(len(log_ratios), -1)
            rows = by_state.T.astype(np.float32, order="C")
            yield LookaheadTable(self._minibuckets[index].variables, rows)

    def _forward(self) -> Steps[None]:
        """Eliminate the buckets in order, and send each mini-bucket's message on."""
        for bucket in self._buckets.values():
            yield 0.0
            weight = 1.0 if self._is_join_graph else 1 / len(bucket)
            tables = {index: self._product(index) for index in bucket}
            if len(bucket) > 1:
                self._match_moments(tables, weight)
            for index, table in tables.items():
                conditional, log_sums = self._condition(index, table, weight)
                self._conditionals[index], self._log_sums[index] = conditional, log_sums
                message = (weight * log_sums).reshape(table.shape[1:])
                separator = self._scopes[index][1:]
                self._operands[self._first_message + index] = Factor(separator, message)

    def _match_moments(self, tables: dict[int, Floats], weight: float) -> None:
        """Shift mass between the copies of a variable, toward one shared marginal."""
        # A cavity is a copy's weighted log belief, without its present shift.
        cavities = {}
        for index, table in tables.items():
            conditional, log_sums = self._condition(index, table, weight)
            context = normalized(log_sums + self._backward_messages.pop(index, 0.0))
            belief = np.maximum(conditional @ context, _LEAST_BELIEF)
            cavities[index] = weight * np.log(belief) - self._shifts[index]
        agreed = np.sum(list(cavities.values()), axis=0)
        for index, cavity in cavities.items():
            shift = weight * agreed - cavity
            if self._is_join_graph:
                shift = np.maximum(shift - shift.max(), -_MOST_LOG_ODDS)
            self._shifts[index] += _DAMPING * (shift - self._shifts[index])

    def _backward(self) -> Steps[None]:
        """Pass beliefs back from the roots, for the next round of moment matching."""
        one = np.ones(())
        contexts: dict[int, Floats] = {}  # the belief in each mini-bucket's other variables
        for index, minibucket in reversed(list(enumerate(self._minibuckets))):
            yield 0.0
            scope = self._scopes[index]
            context = contexts.pop(index, np.ones(1))
            log_sums = self._log_sums.pop(index)
            if len(self._buckets[minibucket.variables[0]]) > 1:
                log_context = np.log(np.maximum(context, _LEAST_BELIEF))
                log_sent = np.where(log_sums > -np.inf, log_sums, 0.0)
                self._backward_messages[index] = log_context - log_sent
            shape = (-1, *self._operands[self._first_message + index].log_values.shape)
            belief = (self._conditionals.pop(index) * context).reshape(shape)
            for operand in minibucket.inputs:
                if operand >= self._first_message:
                    axes = self._operands[operand].scope
                    context = contract(belief, scope, one, (), axes, compiled=True)
                    contexts[operand - self._first_message] = context.ravel()

    def _product(self, index: int) -> Floats:
        """Multiply the factors and messages of one mini-bucket."""
        operands = [self._operands[k] for k in self._minibuckets[index].inputs]
        operands.sort(key=lambda operand: operand.log_values.size)
        return buckets.combine(buckets.of_logs(operands), self._scopes[index], np.add)

    def _condition(self, index: int, table: Floats, weight: float) -> tuple[Floats, Floats]:
        """Return the first variable's distribution in each context, and the log normalisers."""
        table = table.reshape(len(table), -1) + self._shifts[index][:, None]
        if weight != 1:
            table *= 1 / weight
        top = np.maximum(table.max(axis=0), _LOG_FLOOR)
        table -= top
        np.exp(table, out=table)
        sums = table.sum(axis=0)
        table /= np.maximum(sums, 1.0)  # only an impossible context has a sum below one
        return table, log(sums) + top
