"""Elimination trees: what an elimination order costs, and which tables meet where."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ccinfer.model.graph import FactorGraph

_ASTRONOMICAL = 2**900  # keeps every cost a finite float


@dataclass(frozen=True, eq=False)
class EliminationTree:
    """The clusters that arise when the variables of a graph are summed out in `order`.

    A variable's cluster is the variable and its separator. Its parent is the first variable of
    its separator to be eliminated, and a root has an empty separator.
    """

    order: Sequence[int]
    position: Mapping[int, int]
    separators: Mapping[int, set[int]]
    parents: Mapping[int, int | None]
    cells: Mapping[int, float]
    """The size of each variable's cluster as a dense table."""

    @cached_property
    def total_cells(self) -> float:
        return sum(self.cells.values())

    @cached_property
    def children(self) -> Mapping[int | None, list[int]]:
        """The children of each variable, and under None the roots."""
        children: dict[int | None, list[int]] = {variable: [] for variable in (*self.order, None)}
        for variable in self.order:
            children[self.parents[variable]].append(variable)
        return children

    @cached_property
    def subtree_cells(self) -> Mapping[int, float]:
        totals = dict(self.cells)
        for variable in self.order:
            parent = self.parents[variable]
            if parent is not None:
                totals[parent] += totals[variable]
        return totals

    def bucket_of(self, scope: Iterable[int]) -> int | None:
        """Return the first variable of `scope` to be eliminated, if the tree has any of them."""
        inside = (variable for variable in scope if variable in self.position)
        return min(inside, key=self.position.__getitem__, default=None)

    def depth_first(self) -> list[int]:
        """Return an equivalent order that finishes each subtree before it starts the next."""
        downward = []
        stack = list(self.children[None])
        while stack:
            variable = stack.pop()
            downward.append(variable)
            stack += sorted(self.children[variable], key=lambda v: -self.subtree_cells[v])
        return downward[::-1]


def eliminate(graph: FactorGraph, order: Sequence[int]) -> EliminationTree:
    """Build the tree for `order`. Variables that it leaves out count as observed."""
    position = {variable: index for index, variable in enumerate(order)}
    separators = {
        variable: {other for other in graph.neighbours[variable] if position.get(other, -1) > index}
        for variable, index in position.items()
    }
    parents = {}
    cells = {}
    for variable, separator in separators.items():
        parent = min(separator, key=position.__getitem__, default=None)
        parents[variable] = parent
        cells[variable] = float(min(graph.cells((variable, *separator)), _ASTRONOMICAL))
        if parent is not None:
            separators[parent] |= separator
            separators[parent].discard(parent)
    return EliminationTree(order, position, separators, parents, cells)
