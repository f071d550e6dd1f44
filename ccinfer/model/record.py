"""A pgmpy model as plain data, from which it can be built again."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
from pgmpy import models
from pgmpy.models.DynamicBayesianNetwork import DynamicNode

from ccinfer.model.factors import FactorMaker
from ccinfer.model.gates import as_cpd
from ccinfer.model.rules import Rule, written_out
from ccinfer.model.spelling import spelt
from ccinfer.support.arrays import Floats
from ccinfer.support.garbage import collector_paused

Table = tuple[Sequence[int], Floats]
"""Variables by number, with the child first in a CPD, and a table with an axis for each."""
Entry = tuple[Sequence[int], Floats | Rule]

DYNAMIC = "DynamicBayesianNetwork"
KINDS = (  # a subclass comes before its base
    "NaiveBayes",
    "DiscreteBayesianNetwork",
    DYNAMIC,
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
    tables: Sequence[Entry]
    cliques: Sequence[Hashable] = ()
    edges: Sequence[tuple[Hashable, Hashable]] = ()
    """Between nodes or cliques of an undirected model. Those that tables imply may be left out."""
    latents: Sequence[Hashable] = ()
    borrowers: Sequence[int] = ()
    """The variables of a dynamic network that had no CPD, and took that of the other slice."""

    @property
    def is_bayesian(self) -> bool:
        return self.kind in KINDS[:3]

    @cached_property
    def gates(self) -> dict[int, tuple[Sequence[int], Rule]]:
        """For each variable that has a rule and no table, its parents and that rule."""
        return {scope[0]: (scope[1:], x) for scope, x in self.tables if isinstance(x, Rule)}

    def written_out(self) -> list[Table]:
        """Return the tables, with one for each gate."""
        return [
            (scope, written_out(x, spelt(self.names[scope[0]])) if isinstance(x, Rule) else x)
            for scope, x in self.tables
        ]

    @collector_paused()
    def build(self) -> Any:
        """Go around pgmpy's `add_*` methods, whose checks take quadratic time."""
        model = getattr(models, self.kind)()
        make = FactorMaker(self.names, self.states)
        is_cpd = self.is_bayesian
        factors = [
            as_cpd(values, [self.names[v] for v in scope], [self.states[v] for v in scope])
            if isinstance(values, Rule)
            else make(scope, np.array(values, np.float64, order="C"), is_cpd=is_cpd)
            for scope, values in self.tables
        ]
        if self.is_bayesian:
            pairs: Sequence[Any] = self.names
            nodes = [DynamicNode(*pair) for pair in pairs] if self.kind == DYNAMIC else self.names
            nx.DiGraph.add_nodes_from(model, ((node, {}) for node in nodes))
            node = dict(zip(self.names, nodes, strict=True))
            nx.DiGraph.add_edges_from(
                model, [(node[p], node[f.variable]) for f in factors for p in f.variables[1:]]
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
