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
        self._clique_of: dict[int | None, int] = {None: 0}
        """The clique that took in each variable's cluster."""
        self._cliques_holding: dict[int, list[int]] = {variable: [] for variable in tree.order}
        for variable in reversed(tree.order):
            if variable not in self._clique_of:
                self._add(graph, variable)

    def holder(self, scope: Iterable[int]) -> int:
        """Return a small clique that holds `scope`, which must lie within some cluster."""
        wanted = set(scope)
        first = self._tree.bucket_of(wanted)
        candidates = () if first is None else self._cliques_holding[first][-_CANDIDATES:]
        fitting = (clique for clique in candidates if wanted <= self._members[clique])
        return min([self._clique_of[first], *fitting], key=self._cells.__getitem__)

    def separator(self, clique: int) -> Scope:
        return tuple(v for v in self.scopes[clique] if v in self._members[self.parents[clique]])

    def _add(self, graph: FactorGraph, top: int) -> None:
        """Add the maximal clique that holds the cluster of `top`.

        It runs down the tree, for as long as some child's cluster holds the whole of its parent's.
        """
        separators = self._tree.separators
        clique = len(self.scopes)
        self.parents.append(self.holder(separators[top]))
        members = set(separators[top])
        variable: int | None = top
        while variable is not None:
            members.add(variable)
            self._clique_of[variable] = clique
            children = self._tree.children[variable]
            variable = next((v for v in children if len(separators[v]) == len(members)), None)
        self.scopes.append(tuple(sorted(members)))
        self._members.append(members)
        self._cells.append(graph.cells(members))
        for variable in members:
            self._cliques_holding[variable].append(clique)
