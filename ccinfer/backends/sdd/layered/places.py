"""The vtree of a layered SDD: the elimination tree, with every fork made of two-way splits."""

from collections.abc import Sequence
from dataclasses import dataclass

from ccinfer.structure.elimination import EliminationTree


@dataclass(eq=False, repr=False, slots=True)
class Place:
    """A node of the vtree: a variable with one branch below it, or a split with two.

    The variables at and below it have the ranks from `start` up to `stop`, and those from
    `middle` on lie in the second branch.
    """

    variable: int | None
    start: int
    middle: int
    stop: int
    parent: "Place | None" = None

    def covers(self, other: "Place") -> bool:
        """Tell whether `other` is this place, or lies below it."""
        return other is BOTTOM or (self.start <= other.start and other.stop <= self.stop)

    def is_above(self, other: "Place") -> bool:
        return self is not other and self.covers(other)

    def branch_to(self, other: "Place") -> int:
        """Return which branch, 0 or 1, leads down to `other`."""
        return int(other.start >= self.middle)

    def common_ancestor(self, other: "Place") -> "Place":
        """Return the lowest place that covers both."""
        place = other if other.covers(self) else self
        while not place.covers(other) and place.parent:
            place = place.parent
        return place


BOTTOM = Place(None, 0, 0, 0)
"""Below every variable."""


def lay_out(tree: EliminationTree) -> dict[int, Place]:
    """Build the vtree, and return the place of each variable."""
    places: dict[int, Place] = {}
    for rank, variable in enumerate(tree.depth_first()):
        place = places[variable] = Place(variable, rank, rank + 1, rank + 1)
        children = [places[child] for child in tree.children[variable]]
        if children:
            below = _join(children)
            below.parent = place
            place.start = below.start
    roots = [places[root] for root in tree.children[None]]
    if roots:
        _join(roots)
    return places


def _join(siblings: Sequence[Place]) -> Place:
    """Put some places under a balanced tree of splits, and return its root."""
    if len(siblings) == 1:
        return siblings[0]
    siblings = sorted(siblings, key=lambda place: place.start)
    half = len(siblings) // 2
    first = _join(siblings[:half])
    second = _join(siblings[half:])
    split = Place(None, first.start, second.start, second.stop)
    first.parent = second.parent = split
    return split
