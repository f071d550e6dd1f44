"""Compile a graph's ties into moves: variable elimination, with each step fixed in advance."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence, Set
from functools import lru_cache

import networkx as nx
import numpy as np

from ccinfer.methods.chains.simd import CHAINS, Floats32
from ccinfer.methods.chains.zeros import kernels
from ccinfer.methods.chains.zeros.ties import Ties
from ccinfer.methods.chains.zeros.writer import Message, MoveWriter, Numbers
from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.support.arrays import Floats, Integers

_ROUNDING = 1e-4  # nats; taken off a total, so that it stays a certain lower bound
_NOTHING = np.empty(0, np.float32)


class Crossings:
    """The moves that cross a graph's zeros, as one program.

    It has three parts: the moves, draws of the links, and the totals of the trees.
    """

    def __init__(
        self,
        graph: FactorGraph,
        ties: Ties,
        places: Integers,
        offsets: Integers,
        penalty: float,
        given: Container[int] = (),
    ) -> None:
        """`penalty` must be that of the chains' other moves, for all to anneal the same model."""
        writer = MoveWriter(graph, places, penalty)
        compiler = _MoveCompiler(graph, ties.trees, writer)
        for variable in compiler.beside_trees:
            if variable not in given:
                compiler.draw_beside_trees(variable, int(offsets[places[variable]]))
        for order in ties.blocks:
            compiler.draw_block(order)
        for swap in ties.swaps:
            writer.next_slot = compiler.first_spare_slot
            writer.swap(swap, compiler.holding(swap.pair))
        self._moves_end = len(writer.steps)
        for tree in compiler.components:
            compiler.draw_block(compiler.links_inward(tree))
        self._draws_end = len(writer.steps)
        self.seconds = writer.seconds
        self._totals = compiler.totals()
        self._log_scale = math.fsum(float(graph.factors[k].log_values.max()) for k in ties.trees)
        self._program, hard, soft = writer.finish()
        self._slot_count = writer.slot_count
        self._hard = np.maximum(hard, kernels.IMPOSSIBLE).astype(np.float32)
        self._soft = soft.astype(np.float32)

    def anneal(self, states: Integers, beta: float, keys: Integers) -> None:
        """Make the moves in the softened model, at this inverse temperature."""
        self._run(self._soft, 0, self._moves_end, beta, states, keys)

    def sweep(
        self, states: Integers, keys: Integers, chain_weights: Floats32, sums: Floats32
    ) -> None:
        """Make the moves at the posterior, draw the links, and add to the sums of a sweep."""
        self._run(self._hard, 0, self._draws_end, 1.0, states, keys, chain_weights, sums)

    def log_values(self, states: Integers, *, softened: bool) -> Floats:
        """Return each chain's log of the product of the trees, with their links summed out."""
        tables = self._soft if softened else self._hard
        end = len(self._program.steps)
        no_keys = np.zeros(2 * CHAINS, np.uint32)
        slots = self._run(tables, self._draws_end, end, 1.0, states, no_keys)
        bits = slots.reshape(-1, CHAINS)[self._totals].sum(axis=0, dtype=np.float64)
        logs = self._log_scale + math.log(2) * bits
        if self._totals and not softened:
            logs -= _ROUNDING
        return np.where(bits > kernels.IMPOSSIBLE / 2, logs, -np.inf)

    def _run(
        self,
        tables: Floats32,
        first: int,
        last: int,
        beta: float,
        states: Integers,
        keys: Integers,
        chain_weights: Floats32 = _NOTHING,
        sums: Floats32 = _NOTHING,
    ) -> Floats32:
        slots = np.empty(self._slot_count * CHAINS, np.float32)
        kernels.run(
            self._program,
            tables,
            first,
            last,
            beta,
            states.ravel(),
            keys,
            slots,
            chain_weights,
            sums,
        )
        return slots


class _MoveCompiler:
    """Writes the moves. A node is a factor in a tree, along which sum-product messages pass.

    A message is sent again only when a variable behind it has been drawn.
    """

    def __init__(self, graph: FactorGraph, trees: nx.Graph, writer: MoveWriter) -> None:
        self._graph = graph
        self._writer = writer
        self._links = {
            node: {other: edge["link"] for other, edge in trees[node].items()} for node in trees
        }
        """For each node, the variable that it shares with each adjacent one."""
        self._holders: dict[int, list[int]] = defaultdict(list)
        for index, factor in enumerate(graph.factors):
            for variable in factor.scope:
                self._holders[variable].append(index)
        # Starting from an end, neighbouring draws need only a few new messages.
        by_size = sorted(nx.connected_components(trees), key=lambda tree: (-len(tree), min(tree)))
        ends = (min(tree, key=lambda node: (trees.degree[node], node)) for tree in by_size)
        self.components = [list(nx.dfs_preorder_nodes(trees, end)) for end in ends]
        self._tree_of = {node: k for k, tree in enumerate(self.components) for node in tree}
        links = {link for *_, link in trees.edges(data="link")}
        in_trees = (v for node in self._tree_of for v in graph.factors[node].scope)
        self.beside_trees = list(dict.fromkeys(v for v in in_trees if v not in links))
        """The variables that the trees hold, apart from the links."""
        self._parents = {
            child: parent
            for tree in self.components
            for parent, child in nx.dfs_edges(trees, tree[0])
        }
        self._messages = {
            (node, other): writer.reserve((link,))
            for node, adjacent in self._links.items()
            for other, link in adjacent.items()
        }
        self._fresh: set[tuple[int, int]] = set()
        """The messages that are up to date at this point of the program."""
        self.first_spare_slot = writer.next_slot

    def holding(self, variables: Iterable[int]) -> list[int]:
        """Return the factors that hold any of these variables."""
        return sorted({factor for variable in variables for factor in self._holders[variable]})

    def links_inward(self, tree: Sequence[int]) -> list[int]:
        """Return a tree's links from the leaves to the root, which is an elimination order."""
        return [self._links[node][self._parents[node]] for node in reversed(tree[1:])]

    def draw_block(self, order: Sequence[int]) -> None:
        """Eliminate in this order, and draw in the opposite one."""
        writer = self._writer
        position = {variable: k for k, variable in enumerate(order)}
        writer.next_slot = self.first_spare_slot
        factors = defaultdict(list)
        messages = defaultdict[int, list[Message]](list)
        for index in self.holding(order):
            scope = self._graph.factors[index].scope
            bucket = min(position.get(v, len(order)) for v in scope)
            factors[bucket].append(index)
        clusters = []
        for k, variable in enumerate(order):
            separator = writer.separator(factors[k], messages[k], position, k)
            out = writer.reserve(separator) if separator else None
            scope = (*separator, variable)
            clusters.append(writer.sum(scope, factors[k], messages[k], out, tempered=(True, False)))
            if out:
                messages[min(map(position.__getitem__, separator))].append(out)
        for cluster in reversed(clusters):
            writer.draw(cluster)

    def draw_beside_trees(self, variable: int, record_at: int) -> None:
        """Draw a variable with the links of the trees around it summed out."""
        writer = self._writer
        touched = defaultdict(list)
        writer.next_slot = self.first_spare_slot
        for factor in self._holders[variable]:
            touched[self._tree_of.get(factor)].append(factor)
        others = touched.pop(None, [])
        messages = []
        for nodes in touched.values():
            messages.append(self._send(nodes[0], None, (variable,), self._between(nodes)))
        cluster = writer.sum((variable,), others, messages, None, tempered=(True, True))
        writer.draw(cluster, record_at)
        for nodes in touched.values():
            for node in nodes:
                self._outdate(node, None)

    def totals(self) -> list[int]:
        """Sum each tree over its links, and return the slots of the results."""
        self._fresh.clear()
        self._writer.next_slot = self.first_spare_slot
        return [self._send(tree[0], None, (), set()).slot for tree in self.components]

    def _send(self, node: int, target: int | None, carried: Scope, carriers: Set[int]) -> Message:
        """Return the message from `node` to `target`, or the sum of its whole tree if that is None.

        The messages of the `carriers` also range over the `carried` variables, and are not kept.
        """
        if target is not None and node not in carriers and (node, target) in self._fresh:
            return self._messages[node, target]
        links = self._links[node]
        incoming = [
            self._send(other, node, carried, carriers) for other in links if other != target
        ]
        kept = () if target is None else (links[target],)
        if target is None or node in carriers:
            out = self._writer.reserve((*carried, *kept))
        else:
            out = self._messages[node, target]
            carried = ()
            self._fresh.add((node, target))
        axes = (*kept, *(link for link in links.values() if link not in kept))
        spare = self._writer.next_slot
        cells = self._possible_cells(node, axes, self._graph.cells(carried))
        self._writer.sum((*carried, *axes), [node], incoming, out, cells=cells)
        self._writer.next_slot = spare
        return out

    def _possible_cells(self, node: int, links: Scope, repeats: int) -> Numbers | None:
        factor = self._graph.factors[node]
        possible = factor.log_values > -np.inf
        axes = tuple(map(factor.scope.index, links))
        return _possible_cells(possible.tobytes(), possible.shape, axes, repeats)

    def _between(self, nodes: Sequence[int]) -> set[int]:
        """Return the nodes on the paths between these."""
        paths = []  # toward the root
        for node in nodes:
            path = [node]
            while len(nodes) > 1 and path[-1] in self._parents:
                path.append(self._parents[path[-1]])
            paths.append(path)
        shared = set(paths[0]).intersection(*paths)
        common_ancestor = next(node for node in paths[0] if node in shared)
        return (set().union(*paths) - shared) | {common_ancestor}

    def _outdate(self, node: int, source: int | None) -> None:
        """Mark as stale every message that leads away from `node`, except toward `source`."""
        for other in self._links[node]:
            if other != source and (node, other) in self._fresh:
                self._fresh.remove((node, other))
                self._outdate(other, node)


@lru_cache(maxsize=4096)
def _possible_cells(cells: bytes, shape: Numbers, axes: Numbers, repeats: int) -> Numbers | None:
    """List the states of some axes that anything allows, unless a sum would be left with none."""
    table = np.moveaxis(np.frombuffer(cells, dtype=bool).reshape(shape), axes, range(len(axes)))
    table = table.reshape(*table.shape[: len(axes)], -1).max(axis=-1)
    for axis, size in enumerate(table.shape):
        is_state_possible = np.moveaxis(table, axis, 0).reshape(size, -1).any(axis=1)
        if not is_state_possible.all():
            return None
    return tuple(np.flatnonzero(np.tile(table.ravel(), repeats)).tolist())
