"""Dense tables: variable elimination, with the posteriors from a backward pass."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.circuit import Circuit, Compile
from ccinfer.compiled.base import Batch, Blueprint, Compiled
from ccinfer.compiled.dense import Dense
from ccinfer.compiled.dense.arithmetic import Logarithmic
from ccinfer.compiled.dense.program import Program
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.support import costs
from ccinfer.support.arrays import Floats
from ccinfer.support.budget import Budget
from ccinfer.support.steps import finish


class TableBackend(CircuitBackend):
    """The fastest backend for one exact answer, unless the model is full of zeros."""

    costs_of_maxima = costs.MAXIMA
    costs = costs.TABLES

    def compiler(self, graph: FactorGraph, tree: EliminationTree) -> Compile:
        return lambda factor: _TableCircuit(graph, tree, (factor,))

    def share(self, blueprint: Blueprint, budget: Budget) -> Compiled:
        return Dense(blueprint)


@dataclass(frozen=True, eq=False)
class _TableCircuit(Circuit):
    """Factors that are multiplied only when counted, so that any variable can still be fixed."""

    whole_graph: FactorGraph
    whole_tree: EliminationTree
    factors: tuple[Factor, ...]

    @cached_property
    def _blueprint(self) -> Blueprint:
        mentioned = {variable for factor in self.factors for variable in factor.scope}
        order = sorted(mentioned, key=self.whole_tree.position.__getitem__)
        graph = FactorGraph({v: self.whole_graph.cardinalities[v] for v in order}, self.factors)
        return Blueprint(graph, (), [(v,) for v in order], tree=eliminate(graph, order))

    @property
    def size(self) -> int:
        return int(self._blueprint.tree.total_cells)

    def multiply(self, other: "_TableCircuit") -> "_TableCircuit":
        return _TableCircuit(self.whole_graph, self.whole_tree, self.factors + other.factors)

    def condition(self, assignment: Mapping[int, int]) -> "_TableCircuit":
        factors = tuple(factor.condition(assignment) for factor in self.factors)
        return _TableCircuit(self.whole_graph, self.whole_tree, factors)

    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, dict[int, Floats]]:
        graph = self._blueprint.graph
        weights = [Factor((variable,), logs) for variable, logs in log_weights.items()]
        weighted = replace(graph, factors=[*graph.factors, *weights])
        blueprint = replace(self._blueprint, graph=weighted)
        counts = finish(Program(blueprint).run(Logarithmic(), batch=Batch.single()), Budget())
        marginals = np.split(counts.posteriors[:, 0], blueprint.offsets[1:-1])
        return float(counts.log_totals[0]), dict(zip(blueprint.tree.order, marginals, strict=False))
