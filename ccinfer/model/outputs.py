"""The layout of all wanted posteriors in one flat array."""

from collections.abc import Iterable

from ccinfer.model.graph import FactorGraph, Scope


class Outputs:
    """Gives each distinct, non-empty scope a range of positions. `count` is their total."""

    def __init__(self, graph: FactorGraph, scopes: Iterable[Scope]) -> None:
        self.count = 0
        self.positions: dict[Scope, slice] = {}
        for scope in dict.fromkeys(filter(None, scopes)):
            self.positions[scope] = slice(self.count, self.count + graph.cells(scope))
            self.count = self.positions[scope].stop
