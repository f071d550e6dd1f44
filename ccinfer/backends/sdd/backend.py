"""Sentential decision diagrams.

| Circuit                          | Built by | Counted by     | Module    |
|----------------------------------|----------|----------------|-----------|
| one for all samples, the default | PySDD    | a batch kernel | `shared`  |
| one for each online sample       | kernels  | a kernel       | `layered` |
| too small to wait for numba      | PySDD    | PySDD          | `small`   |
"""

from ccinfer.backends.base import (
    Blueprint,
    CircuitBackend,
    Compile,
    Recompiling,
    SharedCircuit,
)
from ccinfer.backends.sdd.layered import LayeredCompiler
from ccinfer.backends.sdd.shared import FlatSdd
from ccinfer.backends.sdd.small import PySddCompiler
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support import costs
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Steps, finish

_SMALL_IF_BUILT_ONCE, _SMALL_IF_REBUILT = 50_000, 10_000  # edges
_SMALL_TABLE = 256  # cells; the parameters of a larger one cost PySDD far more than is forecast


class SddBackend(CircuitBackend):
    """The default backend. Zeros and equal values in a factor make its circuits smaller."""

    costs = costs.SDD

    def compiler(self, graph: FactorGraph, tree: EliminationTree) -> Compile:
        is_small = self.predict_size(graph, tree) < _SMALL_IF_REBUILT and all(
            factor.log_values.size <= _SMALL_TABLE for factor in graph.factors
        )
        return (PySddCompiler if is_small else LayeredCompiler)(graph, tree)

    def share(self, blueprint: Blueprint, budget: Budget) -> SharedCircuit:
        return finish(self.share_in_steps(blueprint, budget), budget)

    def share_in_steps(self, blueprint: Blueprint, budget: Budget) -> Steps[SharedCircuit]:
        joints = sum(blueprint.graph.cells(scope) for scope in blueprint.scopes if len(scope) > 1)
        size = self.predict_size(blueprint.graph, blueprint.tree)
        if not blueprint.given and size * (1 + joints) < _SMALL_IF_BUILT_ONCE:
            return Recompiling(self, PySddCompiler, blueprint)
        return (yield from FlatSdd.build(blueprint, budget))
