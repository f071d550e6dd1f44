"""One slice as a program for 64 particles, by variable elimination with each step fixed."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from ccinfer.methods.chains.zeros.writer import Message, MoveWriter
from ccinfer.model.graph import FactorGraph
from ccinfer.model.network import Network
from ccinfer.structure.heuristics import greedy_order
from ccinfer.support.arrays import Integers

IMPOSSIBLE = -1e30  # a log, of which a hundred million still add up within single precision

_LARGEST_CLUSTER = 64  # cells


class SliceProgram:
    """It has two parts. The first weighs the particles, and the second ends the draw.

    A slice too wide to sum out is cut into groups, parents first. All but the last are drawn as
    they are weighed.
    """

    def __init__(
        self,
        template: Network,
        own: range,
        places: Integers,
        offsets: Integers,
        given: Collection[int],
        weighed: Collection[int],
    ) -> None:
        """The `given` variables of the slice are observed, and the `weighed` have a likelihood."""
        drawn = {*own, *template.links_of(own)}
        graph = FactorGraph(template.graph.cardinalities, [template.cpd(v) for v in sorted(drawn)])
        self._graph = graph
        self._writer = MoveWriter(graph, places, 0.0)
        self._likelihoods = {variable: self._writer.reserve((variable,)) for variable in weighed}
        self.log_scale = math.fsum(float(factor.log_values.max()) for factor in graph.factors)
        free = [v for v in _children_early(template, drawn) if v not in given]
        position = {v: k for k, v in enumerate(free)}
        self._completed = defaultdict(list)
        for index, factor in enumerate(graph.factors):
            last = max(
                (v for v in factor.scope if v in position), key=position.__getitem__, default=None
            )
            self._completed[last].append(index)

        *early, last_group = self._groups(free)
        totals = (
            [self._writer.sum((), self._completed[None], (), None)] if self._completed[None] else []
        )
        for order in early:
            clusters, found = self._eliminate(order)
            totals += found
            for cluster in clusters:
                self._writer.draw(cluster)
        totals += self._eliminate(last_group)[1]
        self.middle = len(self._writer.steps)
        for cluster in self._eliminate(last_group, with_totals=False)[0]:
            self._writer.draw(cluster, int(offsets[places[cluster.scope[-1]]]))
        self.summed = set(last_group)
        """These variables' probabilities are recorded. The others' states have to be counted."""
        mentioned = {variable for factor in graph.factors for variable in factor.scope}
        self.carried = places[sorted(mentioned - self.summed - set(given))]
        """The rows that a particle takes from its ancestor."""
        self.totals = np.array([message.slot for message in totals], dtype=np.int64)
        self.seconds = self._writer.seconds
        self.slot_count = self._writer.slot_count
        self.program, tables, _ = self._writer.finish()
        self.tables: Any = np.maximum(tables, IMPOSSIBLE).astype(np.float32)

    def _groups(self, variables: Sequence[int]) -> Iterator[list[int]]:
        """Yield elimination orders."""
        factors = [self._graph.factors[k] for v in variables for k in self._completed[v]]
        sizes = {v: self._graph.cardinalities[v] for factor in factors for v in factor.scope}
        inner = FactorGraph(sizes, factors).without(sizes.keys() - set(variables))
        largest = max(_LARGEST_CLUSTER, 2 * max(inner.cardinalities.values(), default=0))
        order = greedy_order(inner, None, largest)
        if len(order) == len(variables):
            yield order
        else:
            yield from self._groups(variables[: len(variables) // 2])
            yield from self._groups(variables[len(variables) // 2 :])

    def _eliminate(
        self, order: Sequence[int], *, with_totals: bool = True
    ) -> tuple[list[Message], list[Message]]:
        """Return the clusters in the order of drawing, and the totals."""
        graph = self._graph
        writer = self._writer
        position = {v: k for k, v in enumerate(order)}
        factors = defaultdict(list)
        messages = defaultdict[int, list[Message]](list)

        def first(scope: Sequence[int]) -> int:
            return min((position.get(v, len(order)) for v in scope), default=len(order))

        for index in (index for variable in order for index in self._completed[variable]):
            factors[first(graph.factors[index].scope)].append(index)
        clusters = []
        for k, variable in enumerate(order):
            messages[k] += filter(None, [self._likelihoods.get(variable)])
            scopes = [
                *(graph.factors[f].scope for f in factors[k]),
                *(m.scope for m in messages[k]),
            ]
            separator = tuple(sorted({v for own in scopes for v in own if position.get(v, -1) > k}))
            out = writer.reserve(separator) if separator or with_totals else None
            messages[first(separator)] += filter(None, [out])
            clusters.append(writer.sum((*separator, variable), factors[k], messages[k], out))
        return clusters[::-1], messages[len(order)]


def _children_early(template: Network, drawn: Collection[int]) -> list[int]:
    """Put each variable as soon after its parents as can be, so that a group sees its evidence."""
    waiting = {
        v: {p for p in template.cpd(v).scope if p != v and p in drawn} for v in sorted(drawn)
    }
    children = defaultdict(list)
    for child, parents in waiting.items():
        for parent in parents:
            children[parent].append(child)
    order = []
    ready = [variable for variable, parents in waiting.items() if not parents][::-1]
    while ready:
        order.append(variable := ready.pop())
        for child in sorted(children[variable], key=lambda child: -len(children[child])):
            waiting[child].remove(variable)
            ready += [child] * (not waiting[child])
    return order
