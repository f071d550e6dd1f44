"""The cliques of a model and their beliefs, for `compat.BeliefPropagation`."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.models import JunctionTree

from ccinfer.errors import ImpossibleEvidenceError, TooLargeError
from ccinfer.model.conversion import without_gates
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence
from ccinfer.model.record import ModelRecord
from ccinfer.model.undefined import check_defined
from ccinfer.structure.cliques import CliqueTree
from ccinfer.structure.elimination import EliminationTree
from ccinfer.structure.peeling import is_hopelessly_wide
from ccinfer.structure.portfolio import find_tree
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, exp_in_range
from ccinfer.support.budget import Budget, parse_memory
from ccinfer.tables.junction import Junction

_BYTES_PER_CELL = 150  # for the tree, its beliefs, and pgmpy's copies of both

Beliefs = dict[Any, DiscreteFactor]
"""By clique, which is a tuple of names, or by separator, which is a frozenset of two cliques."""


class Cliques:
    """A junction tree in pgmpy's terms, which is built and calibrated on first use."""

    def __init__(self, network: Network, memory_limit: object) -> None:
        self.source = network
        self._memory = parse_memory(memory_limit)
        self._beliefs: dict[bool, tuple[Beliefs, Beliefs]] = {}

    @cached_property
    def network(self) -> Network:
        check_defined(self.source)
        return without_gates(self.source)

    @cached_property
    def as_pgmpy(self) -> JunctionTree:
        """A copy of the model if it is a junction tree. Unconnected parts make a forest."""
        network = self.network
        if network.record.kind == "JunctionTree":
            return network.record.build()
        cliques = CliqueTree(network.graph, self._tree)
        graph = network.graph
        products = [graph.ones(scope) for scope in cliques.scopes]
        for factor in graph.factors:
            # Clique 0 is an empty root, which pgmpy is not given, so constants go in clique 1.
            holder = cliques.holder(factor.scope) or 1
            products[holder] = products[holder].multiply(factor)
        named = [tuple(network.names[v] for v in scope) for scope in cliques.scopes]
        edges = [(named[k], named[above]) for k, above in enumerate(cliques.parents) if above > 0]
        tables = [(product.scope, _checked_exp(product.log_values)) for product in products[1:]]
        record = ModelRecord(
            "JunctionTree", network.names, network.states, tables, named[1:], edges
        )
        return record.build()

    def beliefs(self, maximize: bool) -> tuple[Beliefs, Beliefs]:
        """Return those of the cliques, and those of the separators."""
        if maximize not in self._beliefs:
            cliques = list(self.as_pgmpy.nodes)
            edges = list(self.as_pgmpy.edges)
            separators = [[name for name in left if name in right] for left, right in edges]
            factors = self._marginals([*cliques, *separators], maximize)
            self._beliefs[maximize] = (
                dict(zip(cliques, factors, strict=False)),
                dict(zip(map(frozenset, edges), factors[len(cliques) :], strict=True)),
            )
        return self._beliefs[maximize]

    def _marginals(
        self, groups: Sequence[Sequence[Hashable]], maximize: bool
    ) -> list[DiscreteFactor]:
        """Return the unnormalised marginal, or max-marginal, of each group of names."""
        network = self.network
        orders = [list(map(network.number, group)) for group in groups]
        scopes = [tuple(sorted(order)) for order in orders]
        budget = Budget(self._memory)
        try:
            junction = Junction(network.graph, self._tree, scopes, budget, maximize=maximize)
        except ImpossibleEvidenceError:
            raise Evidence().impossible(network) from None
        cells = _checked_exp(junction.log_total + junction.log_priors)
        tables = np.split(cells, junction.offsets[1:-1])
        factors = []
        for order, scope, table in zip(orders, scopes, tables, strict=True):
            axes = list(map(scope.index, order))
            values = table.reshape(network.graph.shape(scope)).transpose(axes)
            factors.append(network.make_factor(order, values))
        return factors

    @cached_property
    def _tree(self) -> EliminationTree:
        """An elimination tree in which each of the model's own cliques lies within a cluster."""
        given: Any = self.network.record.cliques
        scopes = (tuple(sorted(map(self.network.number, clique))) for clique in given)
        graph = self.network.graph.joining(scopes)
        if not is_hopelessly_wide(graph):
            tree = find_tree(graph, costs.SECONDS_TO_JOIN_A_CELL, costs.DEFAULT_SECONDS / 4)
            if _BYTES_PER_CELL * tree.total_cells <= self._memory:
                return tree
        raise TooLargeError(
            "The junction tree of this model does not fit in memory_limit, so there are no cliques "
            "or beliefs to give. query and map_query still work."
        )


def _checked_exp(logs: Floats) -> Floats:
    largest = logs.max()
    if largest > -np.inf:
        exp_in_range(largest)  # which refuses what a float cannot hold
    return np.exp(logs)
