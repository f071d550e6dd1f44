"""What a circuit backend has to provide, and what it gets for free."""

from abc import ABC, abstractmethod

from ccinfer.backends.circuit import Compile
from ccinfer.backends.recompiling import Recompiling
from ccinfer.compiled.base import Blueprint, Compiled, Purpose
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support.budget import Budget
from ccinfer.support.costs import CircuitCosts
from ccinfer.support.steps import Steps


class CircuitBackend(ABC):
    """A way to represent products of factors. Only `compiler` has to be written."""

    costs = CircuitCosts()
    costs_of_maxima: CircuitCosts | None = None

    @abstractmethod
    def compiler(self, graph: FactorGraph, tree: EliminationTree) -> Compile:
        """Return a function that turns any of `graph.factors` into a circuit.

        Only circuits from the same function are multiplied, roughly in the order of `tree`.
        """

    def costs_for(self, purpose: Purpose) -> CircuitCosts:
        return (self.costs_of_maxima or self.costs) if purpose is Purpose.MAXIMA else self.costs

    def predict_size(self, graph: FactorGraph, tree: EliminationTree) -> float:
        """Forecast the size of a circuit over the variables that `tree` eliminates."""
        costs = self.costs
        return costs.edges_per_cell * tree.total_cells + costs.edges_per_variable * len(tree.order)

    def share(self, blueprint: Blueprint, budget: Budget) -> Compiled:
        """Build a compiled model, which many rows can share."""
        size = self.predict_size(blueprint.graph, blueprint.tree)
        return Recompiling(self.compiler, blueprint, size, self.costs)

    def share_in_steps(self, blueprint: Blueprint, budget: Budget) -> Steps[Compiled]:
        yield 0.0
        return self.share(blueprint, budget)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
