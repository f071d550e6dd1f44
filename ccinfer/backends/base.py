"""What a circuit backend has to provide, and what it gets for free."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ccinfer.arrays import Floats, Integers, log, normalized
from ccinfer.budget import Budget
from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.planning.elimination import EliminationTree
from ccinfer.planning.products import plan_products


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


class Counts(NamedTuple):
    """One column for each row of given states."""

    log_totals: Floats
    posteriors: Floats
    """The flattened posteriors of all scopes, end to end. Zero where the total is zero."""


class SharedCircuit(ABC):
    """One circuit for all states of the given variables."""

    size: int
    bytes_per_row: float = 0.0
    """The working memory of a count of one row. Each thread that counts needs its own."""
    seconds_per_row: float
    """A forecast from the circuit's shape. Plans never read the clock, so that seeds repeat."""

    @abstractmethod
    def count(self, rows: Integers, budget: Budget) -> Counts:
        """Evaluate the circuit for each row, which holds a state for each given variable."""


class Costs(NamedTuple):
    """Rough prices that the planner uses before anything is compiled."""

    edges_per_cell: float = 1.0
    edges_per_variable: float = 0.0
    compile_seconds_per_edge: float = 0.0
    count_seconds_per_edge: float = 1e-7
    bytes_per_edge: float = 100.0
    online_seconds_per_edge: float = 2e-7
    online_seconds_per_variable: float = 4e-6
    """What one count during online sampling costs, with the products that lead up to it."""


class CircuitBackend(ABC):
    """A way to represent products of factors. Only `compiler` has to be written."""

    costs = Costs()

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

    _SECONDS_PER_FACTOR = 1e-4

    def __init__(
        self,
        backend: CircuitBackend,
        compiler: Callable[[FactorGraph, EliminationTree], Compile],
        blueprint: Blueprint,
    ) -> None:
        self._compiler, self._blueprint = compiler, blueprint
        self.size = int(backend.predict_size(blueprint.graph, blueprint.tree))
        per_edge = backend.costs.compile_seconds_per_edge + backend.costs.count_seconds_per_edge
        overhead = self._SECONDS_PER_FACTOR * (len(blueprint.graph.factors) + 1)
        self.seconds_per_row = per_edge * self.size + overhead

    def count(self, rows: Integers, budget: Budget) -> Counts:
        blueprint = self._blueprint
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
        tree = self._blueprint.tree
        circuits = dict(enumerate(map(self._compiler(graph, tree), graph.factors)))
        products = plan_products(graph, tree, [factor.scope for factor in graph.factors])
        for index, (left, right, _) in enumerate(products, start=len(circuits)):
            budget.check_time()
            circuit = circuits.pop(left)
            circuits[index] = circuit if right is None else circuit.multiply(circuits.pop(right))
        return circuits.popitem()[1]
