"""Sentential decision diagrams, built by PySDD and evaluated in batches by numba."""

from collections.abc import Callable

from ccinfer.backends.base import Blueprint, Circuit, CircuitBackend, Costs, SharedCircuit
from ccinfer.backends.sdd.circuit import SddCompiler
from ccinfer.backends.sdd.shared import FlatSdd
from ccinfer.budget import Budget
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.planning.elimination import EliminationTree

_WORTH_FLATTENING = 50_000  # edges; below this, counting with PySDD beats waiting for numba


class SddBackend(CircuitBackend):
    """The default backend. Zeros and equal values in a factor make its circuits smaller."""

    costs = Costs(
        edges_per_cell=1.7,
        edges_per_variable=50.0,
        compile_seconds_per_edge=1.6e-6,
        count_seconds_per_edge=4.5e-10,
        bytes_per_edge=300.0,
    )

    def compiler(self, graph: FactorGraph, tree: EliminationTree) -> Callable[[Factor], Circuit]:
        return SddCompiler(graph, tree)

    def share(self, blueprint: Blueprint, budget: Budget) -> SharedCircuit:
        joints = sum(blueprint.graph.cells(scope) for scope in blueprint.scopes if len(scope) > 1)
        size = self.predict_size(blueprint.graph, blueprint.tree)
        if not blueprint.given and size * (1 + joints) < _WORTH_FLATTENING:
            return super().share(blueprint, budget)
        return FlatSdd(blueprint, budget)
