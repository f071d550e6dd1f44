"""A pgmpy model as plain data, from which it can be built again."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

from ccinfer.arrays import Floats

Table = tuple[Sequence[int], Floats]
"""Variables by number, with the child first in a CPD, and a table with an axis for each."""

KINDS = (  # a subclass comes before its base
    "NaiveBayes",
    "DiscreteBayesianNetwork",
    "DiscreteMarkovNetwork",
    "FactorGraph",
    "JunctionTree",
    "ClusterGraph",
)


@dataclass(frozen=True, eq=False)
class ModelRecord:
    kind: str
    names: Sequence[Hashable]
    states: Sequence[Sequence[Hashable]]
    tables: Sequence[Table]
    cliques: Sequence[Hashable] = ()
    edges: Sequence[tuple[Hashable, Hashable]] = ()
    """Between nodes or cliques of an undirected model. Those that tables imply may be left out."""
    latents: Sequence[Hashable] = ()

    @property
    def is_bayesian(self) -> bool:
        return self.kind in KINDS[:2]

    def build(self) -> Any:
        """Go around pgmpy's `add_*` methods, whose checks take quadratic time."""
        model = getattr(models, self.kind)()
        factors = [self._factor(*table) for table in self.tables]
        if self.is_bayesian:
            nx.DiGraph.add_nodes_from(model, ((name, {}) for name in self.names))
            nx.DiGraph.add_edges_from(
                model, [(p, f.variable) for f in factors for p in f.variables[1:]]
            )
            model.cpds = factors
            if self.latents:
                model.latents = set(self.latents)
            if self.kind == "NaiveBayes":
                model.dependent = next(iter(model.get_roots()))
                model.features = set(self.names) - {model.dependent}
            return model

        edges = list(self.edges)
        if self.kind == "DiscreteMarkovNetwork":
            edges += [
                pair for factor in factors for pair in itertools.combinations(factor.variables, 2)
            ]
        elif self.kind == "FactorGraph":
            edges += [(name, factor) for factor in factors for name in factor.variables]
        nx.Graph.add_nodes_from(model, ((node, {}) for node in self.cliques or self.names))
        nx.Graph.add_edges_from(model, edges)
        model.factors = factors
        return model

    def _factor(self, variables: Sequence[int], values: Floats) -> DiscreteFactor:
        states = {self.names[variable]: list(self.states[variable]) for variable in variables}
        if not self.is_bayesian:
            return DiscreteFactor(list(states), values.shape, values, states)
        (child, *parents), (size, *sizes) = states, values.shape
        return TabularCPD(
            child, size, values.reshape(size, -1), parents or None, sizes or None, states
        )
