"""Junction trees: the largest clusters of an elimination tree, joined where that costs least."""

from collections.abc import Iterable

from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.structure.elimination import EliminationTree

_CANDIDATES = 24  # looked at for each scope, which keeps a hub from costing quadratic time


class CliqueTree:
    """A parent comes before its children. The first clique is empty, and joins the components."""

    def __init__(self, graph: FactorGraph, tree: EliminationTree) -> None:
        self.scopes: list[Scope] = [()]
        self.parents = [-1]
        self._tree = tree
        self._members: list[set[int]] = [set()]
        self._cells = [1]
        self._homes: dict[int | None, int] = {None: 0}
        self._holding: dict[int, list[int]] = {variable: [] for variable in tree.order}
        for variable in reversed(tree.order):
            if variable not in self._homes:
                self._add(graph, variable)

    def holder(self, scope: Iterable[int]) -> int:
        """Return a small clique that holds `scope`, which must lie within some cluster."""
        first = self._tree.bucket_of(wanted := set(scope))
        others = () if first is None else self._holding[first][-_CANDIDATES:]
        fitting = (clique for clique in others if wanted <= self._members[clique])
        return min([self._homes[first], *fitting], key=self._cells.__getitem__)

    def separator(self, clique: int) -> Scope:
        return tuple(v for v in self.scopes[clique] if v in self._members[self.parents[clique]])

    def _add(self, graph: FactorGraph, top: int) -> None:
        """Take in each child whose cluster holds the whole of the one above it."""
        separators = self._tree.separators
        clique = len(self.scopes)
        self.parents.append(self.holder(separators[top]))
        members = set(separators[top])
        lowest = [top]
        while lowest:
            members.add(variable := lowest[0])
            self._homes[variable] = clique
            lowest = [
                v for v in self._tree.children[variable] if len(separators[v]) == len(members)
            ]
        self.scopes.append(tuple(sorted(members)))
        self._members.append(members)
        self._cells.append(graph.cells(members))
        for variable in members:
            self._holding[variable].append(clique)
