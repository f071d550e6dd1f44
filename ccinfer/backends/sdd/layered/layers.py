"""Layers of nodes, and the product of two circuits made of them.

The product is the *apply* and *reduce* of decision diagrams, done breadth first, a layer at a time.
"""

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from ccinfer.backends.sdd.layered import kernels
from ccinfer.backends.sdd.layered.places import BOTTOM, Place
from ccinfer.support.arrays import Floats, Integers, exp_positive

_WIDEST_LOG_SCALES = 64.0  # in one layer; sums of much larger logs would be rounded off their grid


class Layer:
    """All nodes of a circuit at one place. It never changes, so circuits share their lower layers.

    A node has an edge for each state of the place's variable, or a single edge at a split. An
    edge has a weight, and a link to one node in each of the layers `below`. No node is false, and
    none is a multiple of another.

    The arrays are indexed as `log_weights[node, state]` and `links[node, state, branch]`.
    """

    __slots__ = ("_weights", "below", "links", "log_weights", "place", "reaches_all", "size")

    def __init__(
        self,
        place: Place,
        log_weights: Floats,
        links: Integers,
        below: Sequence["Layer"],
        reaches_all: bool = True,
    ) -> None:
        self.place = place
        self.log_weights = log_weights
        self.links = links
        self.below = below
        self.reaches_all = reaches_all
        """Whether some edge is sure to lead to each node below."""
        self.size: int = log_weights.size + sum([layer.size for layer in below])
        self._weights: Floats | None = None

    @property
    def weights(self) -> Floats:
        """The edges' weights out of log space. None is above one."""
        if self._weights is None:
            self._weights = exp_positive(self.log_weights)
        return self._weights

    def with_branch(self, branch: int, layer: "Layer") -> "Layer":
        """Return the same edges, over another layer whose nodes stand in for those below."""
        below = list(self.below)
        below[branch] = layer
        twin = Layer(self.place, self.log_weights, self.links, below)
        twin._weights = self._weights
        return twin

    def seen_from(self, place: Place) -> tuple[Floats, Integers, Sequence["Layer"]]:
        """Return the edges at `place`. Above its own place, each node just leads down to itself."""
        if place is self.place:
            return self.log_weights, self.links, self.below
        count = len(self.links)
        branch = place.branch_to(self.place)
        below = [END] * (2 if place.variable is None else 1)
        links = np.zeros((count, 1, len(below)), np.int32)
        below[branch] = self
        links[:, 0, branch] = np.arange(count)
        return np.zeros((count, 1)), links, below


END = Layer(BOTTOM, np.zeros((1, 0)), np.zeros((1, 0, 0), np.int32), ())
"""One node, which is true."""


class LayerFunctions(NamedTuple):
    """Some functions, each of which is a node of `layer` times a scale."""

    layer: Layer
    nodes: Integers
    log_scales: Floats


class Draft(NamedTuple):
    """A layer whose nodes are not merged yet, and whose edges link to functions."""

    place: Place
    log_weights: Floats
    links: Integers


def reduce(draft: Draft, below: Sequence[LayerFunctions]) -> LayerFunctions:
    """Use up a draft to make a layer of distinct nodes, given the functions in each branch."""
    place, log_weights, links = draft
    for branch, (_, nodes, log_scales) in enumerate(below):
        kernels.relink(log_weights, links, branch, nodes, log_scales)
    log_weights, links, nodes, log_scales = kernels.merge(log_weights, links)
    # A split that is false in one branch may have been all that led to a node in the other.
    reaches_all = len(below) == 1 or log_scales.min(initial=0.0) > -np.inf
    layers_below = [functions.layer for functions in below]
    layer = Layer(place, log_weights, links, layers_below, reaches_all)
    return LayerFunctions(layer, nodes, log_scales)


def multiply(left: Layer, right: Layer, fixed: Container[int] = ()) -> LayerFunctions:
    """Multiply two roots, and leave out the `fixed` variables, which must have one state left.

    Layers that lie above all of one operand change only as far up as nodes merge or vanish.
    """
    upper, lower = (left, right) if left.place.covers(right.place) else (right, left)
    above: list[tuple[Layer, int]] = []
    while upper.reaches_all and lower is not END and upper.place.is_above(lower.place):
        branch = upper.place.branch_to(lower.place)
        above.append((upper, branch))
        upper = upper.below[branch]
    pairs = np.zeros((len(upper.links), 2), np.int32)
    pairs[:, 0] = np.arange(len(pairs))
    product = _multiply_pairs(upper, lower, pairs, fixed)
    while above and not _is_only_rescaled(product):
        layer, branch = above.pop()
        below = [
            product if k == branch else _nodes_of(child) for k, child in enumerate(layer.below)
        ]
        draft = Draft(layer.place, layer.log_weights.copy(), layer.links.copy())
        product = _bypass(reduce(draft, below), fixed)
    return _put_under(above, product) if above else product


def _multiply_pairs(
    left: Layer, right: Layer, pairs: Integers, fixed: Container[int]
) -> LayerFunctions:
    """Multiply these pairs of nodes.

    The way down finds the pairs that occur together below. It ends at a layer that only one
    operand reaches and that is still needed whole. The way up merges the equal products.
    """
    steps: list[LayerFunctions | Draft] = []
    waiting: list[tuple[Layer, Layer, Integers]] = [(left, right, pairs)]
    while waiting:
        left, right, pairs = waiting.pop()
        side, whole = (1, right) if left is END else (0, left)
        if (left is END or right is END) and len(pairs) in (0, len(whole.links)):
            steps.append(LayerFunctions(whole, pairs[:, side].copy(), np.zeros(len(pairs))))
            continue
        place = left.place.common_ancestor(right.place)
        left_weights, left_links, left_below = left.seen_from(place)
        right_weights, right_links, right_below = right.seen_from(place)
        log_weights = kernels.add_weights(pairs, left_weights, right_weights)
        links = np.empty((*log_weights.shape, len(left_below)), np.int32)
        for branch, operands in enumerate(zip(left_below, right_below, strict=True)):
            reached = kernels.follow(pairs, left_links, right_links, branch, log_weights, links)
            waiting.append((*operands, reached))
        steps.append(Draft(place, log_weights, links))

    results: list[LayerFunctions] = []
    for step in reversed(steps):
        if isinstance(step, Draft):
            # The last results are those of its branches, and it takes their place.
            branches = step.links.shape[2]
            reduced = reduce(step, results[-branches:])
            results[-branches:] = [_bypass(reduced, fixed)]
        else:
            results.append(step)
    return results[0]


def _nodes_of(layer: Layer) -> LayerFunctions:
    """Return a function for each node of a layer, with the scale one."""
    count = len(layer.links)
    return LayerFunctions(layer, np.arange(count, dtype=np.int32), np.zeros(count))


def _is_only_rescaled(functions: LayerFunctions) -> bool:
    """Tell whether function k is node k for every k, with scales that the layer can take in."""
    layer, nodes, log_scales = functions
    if layer is END or len(nodes) != len(layer.links) or (nodes[1:] <= nodes[:-1]).any():
        return False
    return bool(log_scales.min() > log_scales.max() - _WIDEST_LOG_SCALES)


def _put_under(above: Sequence[tuple[Layer, int]], rescaled: LayerFunctions) -> LayerFunctions:
    """Return the root of layers that keep their edges, and lead to rescaled nodes."""
    old = rescaled.layer
    log_scale = rescaled.log_scales.max(keepdims=True)
    log_weights = old.log_weights + (rescaled.log_scales - log_scale)[:, None]
    layer = Layer(old.place, log_weights, old.links, old.below, old.reaches_all)
    for parent, branch in reversed(above):
        layer = parent.with_branch(branch, layer)
    return LayerFunctions(layer, np.zeros(1, np.int32), log_scale)


def _bypass(functions: LayerFunctions, fixed: Container[int]) -> LayerFunctions:
    """Skip a layer that decides nothing: that of a fixed variable, or a split with one side."""
    layer = functions.layer
    variable = layer.place.variable
    is_idle = (END in layer.below) if variable is None else (variable in fixed)
    if not is_idle or not len(layer.links):
        return functions
    branch = -1 if layer.below[0] is END else 0
    targets = layer.links[:, :, branch].max(axis=1)  # the one edge that has a weight
    return LayerFunctions(layer.below[branch], targets[functions.nodes], functions.log_scales)
