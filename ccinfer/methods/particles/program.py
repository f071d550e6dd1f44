"""One slice as a program for 64 particles, by variable elimination with each step fixed."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ccinfer.methods.chains.simd import Floats32
from ccinfer.methods.chains.zeros.kernels import IMPOSSIBLE
from ccinfer.methods.chains.zeros.writer import Message, MoveWriter
from ccinfer.model.graph import FactorGraph
from ccinfer.model.network import Network
from ccinfer.structure.heuristics import greedy_order
from ccinfer.support.arrays import Integers

_LARGEST_CLUSTER = 64  # cells


class SliceProgram:
    """A program in two parts. Steps before `middle` weigh the particles, and the rest draw them.

    A slice too wide to sum out is cut into groups, parents first. All but the last are drawn as
    they are weighed.
    """

    def __init__(
        self,
        template: Network,
        variables: range,
        places: Integers,
        offsets: Integers,
        given: Collection[int],
        weighed: Collection[int],
    ) -> None:
        """Of its `variables`, the `given` are observed and the `weighed` have a likelihood."""
        drawn = {*variables, *template.links_of(variables)}
        graph = FactorGraph(template.graph.cardinalities, [template.cpd(v) for v in sorted(drawn)])
        self._graph = graph
        self._writer = MoveWriter(graph, places, 0.0)
        self._likelihoods = {variable: self._writer.reserve((variable,)) for variable in weighed}
        self.log_scale = math.fsum(float(factor.log_values.max()) for factor in graph.factors)
        free = [v for v in _children_early(template, drawn) if v not in given]
        position = {v: k for k, v in enumerate(free)}
        self._completed = defaultdict(list)
        """The factors whose last free variable this is. Those with none are under None."""
        for index, factor in enumerate(graph.factors):
            free_scope = [v for v in factor.scope if v in position]
            last = max(free_scope, key=position.__getitem__, default=None)
            self._completed[last].append(index)

        *early, last_group = self._groups(free)
        totals = []
        if self._completed[None]:
            totals.append(self._writer.sum((), self._completed[None], (), None))
        for order in early:
            clusters, group_totals = self._eliminate(order)
            totals += group_totals
            for cluster in clusters:
                self._writer.draw(cluster)
        _, group_totals = self._eliminate(last_group)
        totals += group_totals
        self.middle = len(self._writer.steps)
        # Slots do not survive resampling, so the last group is summed again before it is drawn.
        clusters, _ = self._eliminate(last_group, with_totals=False)
        for cluster in clusters:
            self._writer.draw(cluster, int(offsets[places[cluster.scope[-1]]]))
        self.summed = set(last_group)
        """These variables' probabilities are recorded. The others' states have to be counted."""
        mentioned = {variable for factor in graph.factors for variable in factor.scope}
        self.carried = places[sorted(mentioned - self.summed - set(given))]
        """The rows that a particle takes from its ancestor."""
        self.totals = np.array([message.slot for message in totals], dtype=np.int64)
        """The slots that add up to a particle's log weight."""
        self.seconds = self._writer.seconds
        self.slot_count = self._writer.slot_count
        self.program, tables, _ = self._writer.finish()
        self.tables: Floats32 = np.maximum(tables, IMPOSSIBLE).astype(np.float32)

    def _groups(self, variables: Sequence[int]) -> Iterator[list[int]]:
        """Halve `variables` until each group is narrow enough. Yield their elimination orders."""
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

        def bucket_of(scope: Sequence[int]) -> int:
            return min((position.get(v, len(order)) for v in scope), default=len(order))

        for variable in order:
            for index in self._completed[variable]:
                factors[bucket_of(graph.factors[index].scope)].append(index)
        clusters = []
        for k, variable in enumerate(order):
            if variable in self._likelihoods:
                messages[k].append(self._likelihoods[variable])
            separator = writer.separator(factors[k], messages[k], position, k)
            out = None
            if separator or with_totals:
                out = writer.reserve(separator)
                messages[bucket_of(separator)].append(out)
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
        variable = ready.pop()
        order.append(variable)
        for child in sorted(children[variable], key=lambda child: -len(children[child])):
            waiting[child].remove(variable)
            if not waiting[child]:
                ready.append(child)
    return order
