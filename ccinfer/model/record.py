"""A pgmpy model as plain data, from which it can be built again."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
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
"""Like `Table`, but a gate has its rule in place of a table."""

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
_BAYESIAN_KINDS = ("NaiveBayes", "DiscreteBayesianNetwork", DYNAMIC)


@dataclass(frozen=True, eq=False)
class ModelRecord:
    kind: str
    """The name of the pgmpy class, which is one of `KINDS`."""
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
        return self.kind in _BAYESIAN_KINDS

    @cached_property
    def gates(self) -> dict[int, tuple[Sequence[int], Rule]]:
        """For each variable that has a rule and no table, its parents and that rule."""
        return {
            scope[0]: (scope[1:], table) for scope, table in self.tables if isinstance(table, Rule)
        }

    def written_out(self) -> list[Table]:
        """Return the tables, with one for each gate."""
        tables = []
        for scope, table in self.tables:
            if isinstance(table, Rule):
                table = written_out(table, spelt(self.names[scope[0]]))
            tables.append((scope, table))
        return tables

    @collector_paused()
    def build(self) -> Any:
        """Make the pgmpy model, without its `add_*` methods, whose checks take quadratic time."""
        model = getattr(models, self.kind)()
        make_factor = FactorMaker(self.names, self.states)
        is_bayesian = self.is_bayesian
        factors = []
        for scope, table in self.tables:
            if isinstance(table, Rule):
                family = [self.names[variable] for variable in scope]
                states = [self.states[variable] for variable in scope]
                factors.append(as_cpd(table, family, states))
            else:
                values = np.array(table, np.float64, order="C")
                factors.append(make_factor(scope, values, is_cpd=is_bayesian))
        if is_bayesian:
            self._fill_directed(model, factors)
        else:
            self._fill_undirected(model, factors)
        return model

    def _fill_directed(self, model: nx.DiGraph, cpds: list[TabularCPD]) -> None:
        names: Sequence[Any] = self.names
        nodes = [DynamicNode(*pair) for pair in names] if self.kind == DYNAMIC else names
        nx.DiGraph.add_nodes_from(model, ((node, {}) for node in nodes))
        node_of = dict(zip(names, nodes, strict=True))
        arcs = [
            (node_of[parent], node_of[cpd.variable]) for cpd in cpds for parent in cpd.variables[1:]
        ]
        nx.DiGraph.add_edges_from(model, arcs)
        model.cpds = cpds
        if self.latents:
            model.latents = set(self.latents)
        if self.kind == "NaiveBayes":
            model.dependent = next(iter(model.get_roots()))
            model.features = set(names) - {model.dependent}

    def _fill_undirected(self, model: nx.Graph, factors: list[DiscreteFactor]) -> None:
        edges = list(self.edges)
        if self.kind == "DiscreteMarkovNetwork":
            for factor in factors:
                edges += itertools.combinations(factor.variables, 2)
        elif self.kind == "FactorGraph":
            edges += [(name, factor) for factor in factors for name in factor.variables]
        nx.Graph.add_nodes_from(model, ((node, {}) for node in self.cliques or self.names))
        nx.Graph.add_edges_from(model, edges)
        model.factors = factors
