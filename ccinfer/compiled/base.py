"""What every compiled model can do: log Z, its gradient, the best states, and draws."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support.arrays import UNDERFLOW_RISK, Floats, Integers, log
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Steps

States = dict[int, Integers]
"""A column of states for each variable."""

Ranked = tuple[float, dict[int, int]]
"""The log of the product at a state of every variable, and those states."""

_BATCH_WEIGHTS = 2**20  # in the rows that `log_derivatives` evaluates at once


class Purpose(Enum):
    """Which operation a form is laid out and priced for. It can do the others too."""

    POSTERIORS = auto()
    DERIVATIVES = auto()
    DRAWS = auto()
    MAXIMA = auto()


@dataclass(frozen=True, eq=False)
class Signature:
    """A product of factors, with what goes into it for each row and what comes out."""

    graph: FactorGraph
    given: Sequence[int] = ()
    """The variables that each row fixes."""
    outputs: Sequence[Scope] = ()
    """The sets of free variables whose posteriors are wanted."""
    inputs: Sequence[Scope] = ()
    """The sets of free variables for which each row brings a table of weights."""
    purpose: Purpose = Purpose.POSTERIORS

    @cached_property
    def free(self) -> list[int]:
        given = set(self.given)
        return [variable for variable in self.graph.cardinalities if variable not in given]

    @cached_property
    def offsets(self) -> list[int]:
        """Where each output's cells start, and lastly their number."""
        return [0, *itertools.accumulate(map(self.graph.cells, self.outputs))]

    @cached_property
    def input_offsets(self) -> list[int]:
        return [0, *itertools.accumulate(map(self.graph.cells, self.inputs))]

    @cached_property
    def structure(self) -> FactorGraph:
        """The graph to order: the free variables, with those of an input or output joined."""
        return self.graph.without(self.given).joining([*self.inputs, *self.outputs])

    def along(self, tree: EliminationTree) -> "Blueprint":
        return Blueprint(self.graph, self.given, self.outputs, self.inputs, self.purpose, tree=tree)


@dataclass(frozen=True, eq=False)
class Blueprint(Signature):
    """A signature, with an order in which to multiply and sum."""

    _: KW_ONLY
    tree: EliminationTree
    """Eliminates every free variable. Each input and output lies within one of its clusters."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows to evaluate."""

    states: Integers
    """A column for each given variable."""
    log_weights: Floats | None = None
    """A column for each cell of each input."""

    @classmethod
    def single(cls, log_weights: Floats | None = None) -> "Batch":
        """Return one row, for a signature with no given variables."""
        return cls(np.empty((1, 0), np.int32), None if log_weights is None else log_weights[None])

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: slice | Integers) -> "Batch":
        weights = None if self.log_weights is None else self.log_weights[rows]
        return Batch(self.states[rows], weights)

    def tables(self, signature: Signature) -> Iterator[Floats]:
        """Yield the log weights of each input, with the rows as the last axis."""
        for scope, start in zip(signature.inputs, signature.input_offsets, strict=False):
            assert self.log_weights is not None
            cells = self.log_weights[:, start : start + signature.graph.cells(scope)]
            yield cells.T.reshape(*signature.graph.shape(scope), len(self))

    def graph_of(self, signature: Signature, row: int) -> FactorGraph:
        """Return what one row makes of the product: a graph over the free variables."""
        fixed = dict(zip(signature.given, self.states[row].tolist(), strict=True))
        graph = signature.graph.condition(fixed)
        tables = zip(signature.inputs, self[row : row + 1].tables(signature), strict=True)
        weights = [Factor(scope, np.asarray(table[..., 0])) for scope, table in tables]
        return FactorGraph(graph.cardinalities, [*graph.factors, *weights]).mentioning_all()


class Counts(NamedTuple):
    """Weighted model counts and posteriors, with one column for each row of a batch."""

    log_totals: Floats
    posteriors: Floats
    """The cells of all outputs, end to end. Zero where the total is zero."""

    @classmethod
    def joined(cls, parts: Sequence["Counts"]) -> "Counts":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


class Compiled(ABC):
    """A model that is compiled once, and evaluated for any number of rows."""

    signature: Signature
    size: int
    seconds_per_row: float
    """For its purpose, as forecast from its shape. Plans never read the clock, so seeds repeat."""
    shared_seconds_per_row: float = 0.0
    """The part of that which the threads of a budget share, even for a single row."""
    seconds_to_build: float = 0.0
    """What was spent on a search, beyond what its size accounts for."""
    bytes_per_row: float = 0.0
    """The working memory for one row. Each thread needs its own."""
    is_threadsafe = True

    @property
    def resident_bytes(self) -> float:
        """The working memory that it keeps from one call to the next, if that is large."""
        return 0.0

    def prepare_for_batches(self, memory: float) -> None:  # noqa: B027 (most forms have nothing to do)
        """Prepare for many rows at once, within `memory`. The forecasts may change."""

    @abstractmethod
    def gradient(self, batch: Batch, budget: Budget) -> Counts:
        """Return log Z, and its gradient by the log weight of each cell of each output.

        That gradient is the cell's posterior.
        """

    @abstractmethod
    def best(self, batch: Batch, k: int, budget: Budget) -> Iterator[Ranked]:
        """Yield the `k` likeliest states for a batch of one row, or all if fewer are possible."""

    @abstractmethod
    def sample(
        self, batch: Batch, picks: Integers, rng: np.random.Generator, budget: Budget
    ) -> States:
        """Draw every variable once for each of `picks`, which are rows with a positive total."""

    def log_z(self, batch: Batch, budget: Budget) -> Floats:
        return self.gradient(batch, budget).log_totals

    def log_max(self, batch: Batch, budget: Budget) -> Floats:
        """Return the log of the largest product, for each row."""
        log_maxima = np.full(len(batch), -np.inf)
        for row in range(len(batch)):
            best = next(self.best(batch[row : row + 1], 1, budget), None)
            if best is not None:
                log_maxima[row], _ = best
        return log_maxima

    def log_derivatives(self, batch: Batch, budget: Budget) -> Counts:
        """In place of posteriors, give the logs of Z's derivatives by the weights themselves.

        The outputs must be the inputs. A derivative is the posterior times Z over the weight. Where
        the posterior is too small for that, it is found as the total with that one weight set to
        one, and the rest of its table to zero.
        """
        assert batch.log_weights is not None
        log_totals, posteriors = self.gradient(batch, budget)
        is_known = posteriors > UNDERFLOW_RISK
        derivatives = log(posteriors) + log_totals - np.where(is_known, batch.log_weights.T, 0.0)
        unknown = np.argwhere(~is_known)
        offsets = np.array(self.signature.input_offsets)
        step = 1 + _BATCH_WEIGHTS // (1 + len(posteriors))
        for start in range(0, len(unknown), step):
            cells, rows = unknown[start : start + step].T
            weights = batch.log_weights[rows]
            for row, cell in enumerate(cells.tolist()):
                table = offsets.searchsorted(cell, side="right") - 1
                weights[row, offsets[table] : offsets[table + 1]] = -np.inf
                weights[row, cell] = 0.0
            derivatives[cells, rows] = self.log_z(Batch(batch.states[rows], weights), budget)
        return Counts(log_totals, derivatives)

    def evaluate(self, batch: Batch, budget: Budget) -> Counts:
        """Weigh each row as the purpose asks: by its sum, or by its maximum."""
        match self.signature.purpose:
            case Purpose.MAXIMA:
                return Counts(self.log_max(batch, budget), np.empty((0, len(batch))))
            case Purpose.DERIVATIVES:
                return self.log_derivatives(batch, budget)
        return self.gradient(batch, budget)

    def evaluate_in_steps(self, batch: Batch, budget: Budget) -> Steps[Counts]:
        """Like `evaluate`, but yield the forecast seconds before each step, so it can be paused."""
        yield len(batch) * self.seconds_per_row
        return self.evaluate(batch, budget)

    def complete(self, rows: Integers, rng: np.random.Generator, budget: Budget) -> States:
        """Draw the free variables once for each row of given states. Equal rows share the work."""
        distinct, picks = np.unique(rows, axis=0, return_inverse=True)
        return self.sample(Batch(distinct), picks.ravel(), rng, budget)

    def _with_given(self, free: States, batch: Batch, picks: Integers) -> States:
        """Add to some draws of the free variables the given states of the rows they came from."""
        return free | dict(zip(self.signature.given, batch.states[picks].T, strict=True))

    def _given_states(self, batch: Batch) -> dict[int, int]:
        return dict(zip(self.signature.given, batch.states[0].tolist(), strict=True))
