"""Number the Boolean variables of some encoded factors, and build each factor's SDD."""

import functools
import operator
from collections.abc import Sequence

from pysdd.sdd import SddManager, SddNode

from ccinfer.backends.sdd.encoding import IMPOSSIBLE, NO_PARAMETER, Encoded
from ccinfer.backends.sdd.vtree import Block, VtreeLayout
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.elimination import EliminationTree

_GARBAGE_ALLOWED = 300_000  # dead edges; fewer are not worth a collection


class Numbering:
    """Parameters are numbered from 1 in the order of their factors, and the bits follow them."""

    def __init__(self, graph: FactorGraph, tree: EliminationTree, factors: Sequence[Encoded]):
        self.tree = tree
        self.count = 0
        self.parameters = {factor: self._take(len(factor.log_weights)) for factor in factors}
        self.parameter_count = self.count
        self.bits: dict[int, range] = {}
        blocks: dict[int | None, list[Block]] = {}
        for variable in tree.order:
            bit_count = max(1, (graph.cardinalities[variable] - 1).bit_length())
            self.bits[variable] = self._take(bit_count)
            blocks[variable] = [Block(self.bits[variable], (variable,))]
        blocks[None] = [Block(self._take(1), ())]  # a manager with no variables would crash
        for factor, parameters in self.parameters.items():
            blocks[tree.bucket_of(factor.scope)].append(Block(parameters, factor.scope))
        self.vtree = VtreeLayout(graph, tree, blocks)

    def _take(self, count: int) -> range:
        """Return the next `count` unused numbers."""
        first = self.count + 1
        self.count += count
        return range(first, first + count)


class Formulas:
    """An SDD manager and the formulas of its factors. Call it only on a `DeepStack`."""

    def __init__(self, numbering: Numbering) -> None:
        self.manager = SddManager.from_vtree(numbering.vtree.load())
        self._numbering = numbering
        self._states: dict[tuple[int, int], SddNode] = {}

    def state(self, variable: int, state: int) -> SddNode:
        """Return the formula that says `variable` is in `state`."""
        if (variable, state) not in self._states:
            literals = [
                self.manager.literal(bit if (state >> place) & 1 else -bit)
                for place, bit in enumerate(reversed(self._numbering.bits[variable]))
            ]
            self._states[variable, state] = functools.reduce(operator.and_, literals)
        return self._states[variable, state]

    def factor(self, factor: Encoded) -> SddNode:
        """Return the formula that ties each cell of a factor to its parameter.

        It is built from the innermost variable outward, and each distinct sub-table only once.
        """
        position = self._numbering.tree.position
        axes = sorted(range(len(factor.scope)), key=lambda axis: -position[factor.scope[axis]])
        none, each = self._one_hot(self._numbering.parameters[factor])
        formulas = {IMPOSSIBLE: self.manager.false(), NO_PARAMETER: none, **dict(enumerate(each))}
        labels = factor.labels.transpose(axes).ravel().tolist()
        for axis in reversed(axes):
            variable = factor.scope[axis]
            size = factor.labels.shape[axis]
            # Each distinct row along this axis gets a new label, and a formula.
            rows: dict[tuple[int, ...], int] = {}
            labels = [
                rows.setdefault(tuple(labels[start : start + size]), len(rows))
                for start in range(0, len(labels), size)
            ]
            formulas = {
                label: self._decision(variable, [formulas[sub] for sub in row])
                for row, label in rows.items()
            }
        return formulas[labels[0]]

    def _decision(self, variable: int, subs: Sequence[SddNode]) -> SddNode:
        """Return the formula that equals `subs[state]` in each state of `variable`."""
        return _any([self.state(variable, state) & sub for state, sub in enumerate(subs)])

    def conjoin(self, left: SddNode, right: SddNode) -> SddNode:
        self.collect_garbage_if_due()
        return left & right

    def collect_garbage_if_due(self) -> None:
        if self.manager.dead_size() > max(_GARBAGE_ALLOWED, self.manager.live_size() // 2):
            self.manager.garbage_collect()

    def _one_hot(self, parameters: range) -> tuple[SddNode, list[SddNode]]:
        """Return the formula for "none is true", and for each parameter "only this one is"."""
        if not parameters:
            return self.manager.true(), []
        if len(parameters) == 1:
            return self.manager.literal(-parameters[0]), [self.manager.literal(parameters[0])]
        half = len(parameters) // 2
        none_left, left = self._one_hot(parameters[:half])
        none_right, right = self._one_hot(parameters[half:])
        each = [one & none_right for one in left] + [none_left & one for one in right]
        return none_left & none_right, each


def _any(formulas: Sequence[SddNode]) -> SddNode:
    """Return the disjunction, taken as a balanced tree."""
    if len(formulas) == 1:
        return formulas[0]
    half = len(formulas) // 2
    return _any(formulas[:half]) | _any(formulas[half:])
