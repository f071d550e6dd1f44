"""Sentential decision diagrams, or SDDs (Darwiche, 2011), in three implementations.

| Circuit                          | Built by | Counted by      | Module    |
|----------------------------------|----------|-----------------|-----------|
| one for all samples, the default | PySDD    | `compiled/flat` | `shared`  |
| one for each online sample       | kernels  | a kernel        | `layered` |
| too small to wait for numba      | PySDD    | PySDD           | `small`   |
"""

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.circuit import Compile
from ccinfer.backends.recompiling import Recompiling
from ccinfer.backends.sdd.layered import LayeredCompiler
from ccinfer.backends.sdd.shared import compile_flat
from ccinfer.backends.sdd.small import PySddCompiler
from ccinfer.compiled.base import Blueprint, Compiled, Purpose
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support import costs
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Steps, finish

# Below these numbers of edges, PySDD does all the work, and no kernel is waited for.
_SMALL_IF_BUILT_ONCE = 50_000
_SMALL_IF_REBUILT = 10_000
_SMALL_TABLE = 256  # cells; the parameters of a larger one cost PySDD far more than is forecast


class SddBackend(CircuitBackend):
    """The default backend. Zeros and equal values in a factor make its circuits smaller."""

    costs_of_maxima = costs.SDD_MAXIMA
    costs = costs.SDD

    def compiler(self, graph: FactorGraph, tree: EliminationTree) -> Compile:
        is_small = self.predict_size(graph, tree) < _SMALL_IF_REBUILT and all(
            factor.log_values.size <= _SMALL_TABLE for factor in graph.factors
        )
        return PySddCompiler(graph, tree) if is_small else LayeredCompiler(graph, tree)

    def share(self, blueprint: Blueprint, budget: Budget) -> Compiled:
        return finish(self.share_in_steps(blueprint, budget), budget)

    def share_in_steps(self, blueprint: Blueprint, budget: Budget) -> Steps[Compiled]:
        graph = blueprint.graph
        joint_cells = sum(graph.cells(scope) for scope in blueprint.outputs if len(scope) > 1)
        size = self.predict_size(graph, blueprint.tree)
        has_rows = bool(blueprint.given or blueprint.inputs)
        is_built_once = blueprint.purpose is Purpose.POSTERIORS and not has_rows
        if is_built_once and size * (1 + joint_cells) < _SMALL_IF_BUILT_ONCE:
            return Recompiling(PySddCompiler, blueprint, size, self.costs)
        return (yield from compile_flat(blueprint, budget))
