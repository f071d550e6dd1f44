"""Lay out a junction tree in flat arrays, with an entry for each cell that is possible."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ccinfer.errors import TooLargeError
from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.structure.cliques import CliqueTree
from ccinfer.support.arrays import Booleans, Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.tables.junction.kernels import Wiring

# These allow for the copies that are made while building.
_BYTES_PER_ENTRY = 48
_BYTES_PER_INDEX = 8


@dataclass(eq=False)
class _Node:
    """A clique, or a leaf for one of the scopes that questions name."""

    scope: Scope
    separator: Scope
    parent: "_Node | None"
    support: Booleans
    """Which cells of the dense table are possible. Each of those gets an entry."""
    is_leaf: bool = False
    factors: list[Factor] = field(default_factory=list)

    def project(self, scope: Scope) -> Booleans:
        """Tell which states of some of its variables are possible."""
        outside = tuple(axis for axis, v in enumerate(self.scope) if v not in scope)
        return np.asarray(self.support.any(axis=outside))

    def spread(self, scope: Scope, table: np.ndarray) -> np.ndarray:
        """Reshape a table over some of its variables, so that it broadcasts over all of them."""
        sizes = zip(self.scope, self.support.shape, strict=True)
        return table.reshape([size if variable in scope else 1 for variable, size in sizes])

    def restrict(self, scope: Scope, possible: Booleans) -> None:
        """Drop from the support the cells at which the states of `scope` are not `possible`."""
        if not possible.all():
            self.support &= self.spread(scope, possible)

    def look_up(self, scope: Scope, table: np.ndarray) -> np.ndarray:
        """Return the cell of `table` that goes with each entry."""
        whole = np.empty(self.support.shape, table.dtype)
        whole[...] = self.spread(scope, table)
        return whole.ravel() if self.is_leaf else whole[self.support]


def lay_out(
    graph: FactorGraph, cliques: CliqueTree, scopes: Sequence[Scope], budget: Budget
) -> tuple[Wiring, Floats]:
    """Return the wiring, with a dense leaf for each of `scopes`, and the logs of the entries."""
    inner = _supports(graph, cliques, budget)
    leaves = []
    for scope in scopes:
        holder = inner[cliques.holder(scope)]
        support = np.ones(graph.shape(scope), bool)
        leaves.append(_Node(scope, separator=scope, parent=holder, support=support, is_leaf=True))
    nodes = [*leaves, *inner[::-1]]
    sizes = {node: int(np.count_nonzero(node.support)) for node in nodes}
    indices = sum(sizes[node.parent] for node in nodes if node.parent)
    if _BYTES_PER_ENTRY * sum(sizes.values()) + _BYTES_PER_INDEX * indices > budget.memory:
        raise TooLargeError("The junction tree does not fit in memory_limit.")

    logs = []
    widths = []
    node_cells = []
    parent_cells = []
    for node in nodes:
        budget.check_time()
        tables = (node.look_up(factor.scope, factor.log_values) for factor in node.factors)
        logs.append(sum(tables, np.zeros(sizes[node])))
        # The separator keeps only its possible cells, which are numbered in order.
        possible = node.project(node.separator)
        numbers = possible.cumsum(dtype=np.uint32) - np.uint32(1)
        widths.append(int(np.count_nonzero(possible)))
        node_cells.append(node.look_up(node.separator, numbers))
        parent_cells.append((node.parent or node).look_up(node.separator, numbers))
    places = {node: place for place, node in enumerate(nodes)}
    wiring = Wiring(
        parents=np.array([places[node.parent or node] for node in nodes]),
        starts=_starts(list(sizes.values())),
        separator_starts=_starts(widths),
        node_cells=np.concatenate(node_cells),
        parent_starts=_starts(list(map(len, parent_cells))),
        parent_cells=np.concatenate(parent_cells),
    )
    return wiring, np.concatenate(logs)


def _supports(graph: FactorGraph, cliques: CliqueTree, budget: Budget) -> list[_Node]:
    """Return a node for each clique, with exactly its possible cells, by a pass up and one down."""
    nodes: list[_Node] = []
    for clique, (scope, parent) in enumerate(zip(cliques.scopes, cliques.parents, strict=True)):
        above = nodes[parent] if clique else None
        support = np.ones(graph.shape(scope), bool)
        nodes.append(_Node(scope, cliques.separator(clique), above, support))
    for factor in graph.factors:
        node = nodes[cliques.holder(factor.scope)]
        node.factors.append(factor)
        node.restrict(factor.scope, factor.log_values > -np.inf)
    if any(factor.has_zeros for factor in graph.factors):
        upward = [(node, node.parent, node.separator) for node in reversed(nodes) if node.parent]
        downward = [(parent, child, scope) for child, parent, scope in reversed(upward)]
        for source, target, scope in [*upward, *downward]:
            budget.check_time()
            target.restrict(scope, source.project(scope))
    return nodes


def _starts(sizes: Sequence[int]) -> Integers:
    return np.cumsum([0, *sizes], dtype=np.int64)
