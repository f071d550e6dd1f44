"""What a circuit backend has to provide, and what it gets for free."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.structure.elimination import EliminationTree
from ccinfer.structure.products import plan_products
from ccinfer.support.arrays import Floats, Integers, log, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.costs import SECONDS_TO_RECOMPILE_A_FACTOR, CircuitCosts
from ccinfer.support.steps import Steps
from ccinfer.tables import buckets


class Circuit(ABC):
    """An immutable product of factors."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of edges. It may depend on how the circuit was built, and on nothing else."""

    @abstractmethod
    def multiply(self, other: Self) -> Self:
        """Return the product. Neither operand mentions a variable that the other has fixed."""

    @abstractmethod
    def condition(self, assignment: Mapping[int, int]) -> Self:
        """Return the circuit with some of its variables fixed, and no longer mentioned."""

    @abstractmethod
    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, Mapping[int, Floats]]:
        """Return the log of the sum over all variables mentioned, and the marginal of each.

        `log_weights` gives extra weights to the states of some of those variables. Only an
        impossible state may have a marginal of zero. If the sum is zero, the marginals are unused.
        """


Compile = Callable[[Factor], Circuit]


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A circuit to build: a graph, summed over all but its `given` variables."""

    graph: FactorGraph
    given: Sequence[int]
    tree: EliminationTree
    """Eliminates every variable that is not given."""
    scopes: Sequence[Scope]
    """The sets of variables, none of them given, whose posteriors are wanted."""

    @cached_property
    def offsets(self) -> list[int]:
        """Where each scope's posterior starts among the outputs, and lastly their number."""
        return [0, *itertools.accumulate(map(self.graph.cells, self.scopes))]

    def eliminate(
        self, rows: Integers, reducer: buckets.Reducer, budget: Budget
    ) -> buckets.Buckets:
        """Eliminate with dense tables of logs, for each row of given states."""
        columns = dict(zip(self.given, rows.T, strict=True))
        tables = [buckets.for_rows(factor, columns) for factor in self.graph.factors]
        return buckets.Buckets(tables, self.tree.order, reducer, budget)

    def decode(
        self, rows: Integers, reducer: buckets.Reducer, choose: buckets.Chooser, budget: Budget
    ) -> dict[int, Integers]:
        """Extend each row to every variable. Equal rows share their tables."""
        found = {variable: np.empty(len(rows), dtype=np.int64) for variable in self.tree.order}
        distinct, place = np.unique(rows, axis=0, return_inverse=True)
        place = place.ravel()  # numpy 2.0.0 gives it a second axis
        for start in range(0, len(distinct), step := buckets.rows_per_batch(self.tree.total_cells)):
            members = np.flatnonzero(place // step == start // step)
            states: dict[int, Integers] = {buckets.ROW: place[members] - start}
            eliminated = self.eliminate(distinct[start : start + step], reducer, budget)
            eliminated.decode(states, len(members), choose)
            for variable, column in found.items():
                column[members] = states[variable]
        return {**found, **dict(zip(self.given, rows.T, strict=True))}


class Counts(NamedTuple):
    """One column for each row of given states."""

    log_totals: Floats
    posteriors: Floats
    """The flattened posteriors of all scopes, end to end. Zero where the total is zero."""


class SharedCircuit(ABC):
    """One circuit for all states of the given variables."""

    blueprint: Blueprint
    size: int
    bytes_per_row: float = 0.0
    """The working memory of a count of one row. Each thread that counts needs its own."""
    seconds_per_row: float
    """A forecast from the circuit's shape. Plans never read the clock, so that seeds repeat."""
    shared_seconds_per_row: float = 0.0
    """The part of it that the threads of a budget share, even for a single row."""
    seconds_to_build: float = 0.0
    """What was spent on a search, beyond what its size accounts for."""

    @property
    def resident_bytes(self) -> float:
        """The working memory that it keeps from one count to the next, if that is large."""
        return 0.0

    @abstractmethod
    def count(self, rows: Integers, budget: Budget) -> Counts:
        """Evaluate the circuit for each row, which holds a state for each given variable."""

    def count_in_steps(self, rows: Integers, budget: Budget) -> Steps[Counts]:
        yield len(rows) * self.seconds_per_row
        return self.count(rows, budget)

    def complete(
        self, rows: Integers, rng: np.random.Generator, budget: Budget
    ) -> dict[int, Integers]:
        """Draw the other variables for each row, and return a column for every variable."""
        return self.blueprint.decode(rows, buckets.sum_of_logs, buckets.drawing(rng), budget)


class CircuitBackend(ABC):
    """A way to represent products of factors. Only `compiler` has to be written."""

    costs = CircuitCosts()

    @abstractmethod
    def compiler(self, graph: FactorGraph, tree: EliminationTree) -> Compile:
        """Return a function that turns any of `graph.factors` into a circuit.

        Only circuits from the same function are multiplied, roughly in the order of `tree`.
        """

    def predict_size(self, graph: FactorGraph, tree: EliminationTree) -> float:
        """Forecast the size of a circuit over the variables that `tree` eliminates."""
        costs = self.costs
        return costs.edges_per_cell * tree.total_cells + costs.edges_per_variable * len(tree.order)

    def share(self, blueprint: Blueprint, budget: Budget) -> SharedCircuit:
        """Build a circuit for many rows."""
        return Recompiling(self, self.compiler, blueprint)

    def share_in_steps(self, blueprint: Blueprint, budget: Budget) -> Steps[SharedCircuit]:
        yield 0.0
        return self.share(blueprint, budget)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def only(state: int, cardinality: int) -> Floats:
    """Return the log weights that observe `state`."""
    return log(np.arange(cardinality) == state)


def posterior(
    circuit: Circuit,
    marginals: Mapping[int, Floats],
    scope: Scope,
    shape: Sequence[int],
    budget: Budget,
) -> Floats:
    """Return the joint posterior of `scope`, from a count for each state of all but the last."""
    if len(scope) <= 1:
        return marginals[scope[0]] if scope else np.ones(())
    log_joint = np.full(shape, -np.inf)
    for states in np.ndindex(*shape[:-1]):
        budget.check_time()
        observed = {v: only(s, size) for v, s, size in zip(scope, states, shape, strict=False)}
        log_total, rest = circuit.count(observed)
        if log_total > -np.inf:
            log_joint[states] = log_total + log(rest[scope[-1]])
    return normalized(log_joint)


class Recompiling(SharedCircuit):
    """Stands in for a shared circuit, by compiling anew for every row."""

    def __init__(
        self,
        backend: CircuitBackend,
        compiler: Callable[[FactorGraph, EliminationTree], Compile],
        blueprint: Blueprint,
    ) -> None:
        self._compiler, self.blueprint = compiler, blueprint
        self.size = int(backend.predict_size(blueprint.graph, blueprint.tree))
        per_edge = backend.costs.compile_seconds_per_edge + backend.costs.count_seconds_per_edge
        overhead = SECONDS_TO_RECOMPILE_A_FACTOR * (len(blueprint.graph.factors) + 1)
        self.seconds_per_row = per_edge * self.size + overhead

    def count(self, rows: Integers, budget: Budget) -> Counts:
        blueprint = self.blueprint
        counts = Counts(np.empty(len(rows)), np.zeros((blueprint.offsets[-1], len(rows))))
        for column, row in enumerate(rows.tolist()):
            graph = blueprint.graph.condition(dict(zip(blueprint.given, row, strict=True)))
            circuit = self._compile(graph.mentioning_all(), budget)
            log_total, marginals = circuit.count({})
            counts.log_totals[column] = log_total
            if log_total > -np.inf:
                for scope, start in zip(blueprint.scopes, blueprint.offsets, strict=False):
                    table = posterior(circuit, marginals, scope, graph.shape(scope), budget)
                    counts.posteriors[start : start + table.size, column] = table.ravel()
        return counts

    def _compile(self, graph: FactorGraph, budget: Budget) -> Circuit:
        tree = self.blueprint.tree
        circuits = dict(enumerate(map(self._compiler(graph, tree), graph.factors)))
        products = plan_products(graph, tree, [factor.scope for factor in graph.factors])
        for index, (left, right, _) in enumerate(products, start=len(circuits)):
            budget.check_time()
            circuit = circuits.pop(left)
            circuits[index] = circuit if right is None else circuit.multiply(circuits.pop(right))
        return circuits.popitem()[1]
