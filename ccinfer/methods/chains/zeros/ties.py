"""Find in a graph's zeros what has to move together, and what is better summed out."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from functools import lru_cache
from typing import NamedTuple

import networkx as nx
import numpy as np

from ccinfer.model.graph import FactorGraph
from ccinfer.support.arrays import Integers

_LARGEST_CLUSTER = 16  # cells
_MOST_IN_A_BLOCK = 48  # variables
_COVERS = 2  # times over that blocks may hold the tied variables
_MOST_IN_A_TREE = 48  # factors; a draw sends a message along a third of them
_SWAPS_PER_VARIABLE = 12  # at most, in one sweep

Pair = tuple[int, int]


class Swap(NamedTuple):
    """A proposal in which each variable takes the counterpart of the other's state."""

    pair: Pair
    counterparts: tuple[Integers, Integers]
    """For each variable's states, the matching state of the other, or -1 if there is none."""


class Ties(NamedTuple):
    trees: nx.Graph
    """Of factors. An edge's `link` is a variable that only those two hold. It is summed out."""
    blocks: list[list[int]]
    """Each is an elimination order."""
    swaps: list[Swap]


def find_ties(graph: FactorGraph, given: Set[int] = frozenset()) -> Ties:
    """Find trees, and then blocks and swaps among what is left. The `given` never move."""
    joint = (k for k, factor in enumerate(graph.factors) if len(set(factor.scope) - given) > 1)
    hard = [k for k in joint if graph.factors[k].has_zeros]
    pairs = {k: [pair for pair in _tied_pairs(graph, k) if given.isdisjoint(pair)] for k in hard}
    trees = _trees(graph, pairs, given)
    taken = {variable for k in trees for variable in graph.factors[k].scope}
    tied = list[Pair]()
    for k in hard:
        if k not in trees:
            candidates = pairs[k] or _all_pairs_if_tight(graph, k, given)
            tied += [pair for pair in candidates if taken.isdisjoint(pair)]
    taken |= given
    swaps = list[Swap]()
    for k in hard:
        if taken.isdisjoint(graph.factors[k].scope):
            swaps += _swap_in(graph, k)
    most = _SWAPS_PER_VARIABLE * len({variable for swap in swaps for variable in swap.pair})
    chosen = np.random.default_rng(0).permutation(len(swaps))[:most]
    blocks = list(_blocks(graph, list(dict.fromkeys(tied))))
    return Ties(trees, blocks, [swaps[k] for k in chosen])


def _tied_pairs(graph: FactorGraph, index: int) -> list[Pair]:
    """Two variables are tied if some state of one rules out a state of the other."""
    scope = graph.factors[index].scope
    logs = graph.factors[index].log_values
    return [(scope[a], scope[b]) for a, b in _tied_axes((logs > -np.inf).tobytes(), logs.shape)]


@lru_cache(maxsize=1024)
def _tied_axes(cells: bytes, shape: tuple[int, ...]) -> list[Pair]:
    possible = np.frombuffer(cells, dtype=bool).reshape(shape)
    axes = range(len(shape))
    tied = []
    for pair in itertools.combinations(axes, 2):
        others = tuple(axis for axis in axes if axis not in pair)
        if not possible.any(axis=others).all():
            tied.append(pair)
    return tied


def _all_pairs_if_tight(graph: FactorGraph, index: int, given: Set[int]) -> list[Pair]:
    """A parity check ties no two variables, and yet lets no one of them change."""
    factor = graph.factors[index]
    is_tight = (factor.log_values == -np.inf).mean() >= 0.5
    return list(itertools.pairwise(v for v in factor.scope if v not in given)) if is_tight else []


def _trees(graph: FactorGraph, pairs: Mapping[int, Sequence[Pair]], given: Set[int]) -> nx.Graph:
    """Link factors into trees, by variables that just two hold. `pairs` has the hard factors."""
    holders = defaultdict(list)
    for index, factor in enumerate(graph.factors):
        for variable in factor.scope:
            holders[variable].append(index)
    trees = nx.Graph()
    groups = nx.utils.UnionFind()
    cells = defaultdict[int, int](lambda: 1)
    for variable, size in graph.cardinalities.items():
        ends = holders[variable]
        can_link = (
            len(ends) == 2
            and variable not in given
            and any(k in pairs for k in ends)
            and all(len(graph.factors[k].scope) > 1 for k in ends)
        )
        if not can_link:
            continue
        roots = {groups[k] for k in ends}
        is_small = sum(groups.weights[root] for root in roots) <= _MOST_IN_A_TREE
        is_narrow = all(cells[k] * size <= _LARGEST_CLUSTER for k in ends)
        if len(roots) == 2 and is_small and is_narrow:
            groups.union(*ends)
            trees.add_edge(*ends, link=variable)
            for k in ends:
                cells[k] *= size
    # A variable beside a tree is drawn on its own, which is no use to one that is tied elsewhere.
    links = {link for *_, link in trees.edges(data="link")}
    tied = set[int]()
    for pair in itertools.chain.from_iterable(pairs.values()):
        if links.isdisjoint(pair):
            tied.update(pair)
    for tree in list(nx.connected_components(trees)):
        if any(not tied.isdisjoint(graph.factors[k].scope) for k in tree):
            trees.remove_nodes_from(tree)
    return trees


def _swap_in(graph: FactorGraph, index: int) -> Iterator[Swap]:
    """Yield a swap if the factor is too large for a block, and each state clashes with one at most.

    Counterparts are the states that clash, and then those that are left over, in order.
    """
    factor = graph.factors[index]
    if len(factor.scope) != 2 or factor.log_values.size <= _LARGEST_CLUSTER:
        return
    clashes = factor.log_values == -np.inf
    if clashes.sum(axis=0).max() == clashes.sum(axis=1).max() == 1:
        spare_rows = np.flatnonzero(~clashes.any(axis=1))
        spare_columns = np.flatnonzero(~clashes.any(axis=0))
        count = min(len(spare_rows), len(spare_columns))
        clashes[spare_rows[:count], spare_columns[:count]] = True
        of_first = np.where(clashes.any(axis=1), clashes.argmax(axis=1), -1)
        of_second = np.where(clashes.any(axis=0), clashes.argmax(axis=0), -1)
        yield Swap((factor.scope[0], factor.scope[1]), (of_first, of_second))


def _blocks(graph: FactorGraph, pairs: Sequence[Pair]) -> Iterator[list[int]]:
    """Grow a block from each tie that none holds yet. Untouched variables go first."""
    pairs = [pair for pair in pairs if graph.cells(pair) <= _LARGEST_CLUSTER]
    partners: dict[int, list[int]] = defaultdict(list)
    for a, b in pairs:
        partners[a].append(b)
        partners[b].append(a)
    room = _COVERS * len(partners)
    blocks_of = defaultdict[int, set[int]](set)
    for is_first_cover in (True, False):
        for a, b in pairs:
            if is_first_cover:
                is_covered = bool(blocks_of[a] and blocks_of[b])
            else:
                is_covered = not blocks_of[a].isdisjoint(blocks_of[b])
            if not is_covered and (is_first_cover or room > 0):
                order = _grown(graph, (a, b), partners, blocks_of)
                for variable in order:
                    blocks_of[variable].add(room)  # which only falls, and so identifies the block
                room -= len(order)
                yield order


def _grown(
    graph: FactorGraph,
    seed: Pair,
    partners: Mapping[int, Sequence[int]],
    blocks_of: Mapping[int, Set[int]],
) -> list[int]:
    """Return a block's elimination order, which is the reverse of the order in which it grew.

    A variable joins if every cluster stays small, on the way from it up the elimination tree.
    """
    separators: dict[int, set[int]] = {}
    rank: dict[int, int] = {}
    waiting = list(seed)
    seen = set(seed)
    for variable in waiting:
        if len(rank) >= _MOST_IN_A_BLOCK:
            break
        changed = {}
        owner = variable
        around = graph.neighbours[variable] & rank.keys()
        while graph.cells(around) * graph.cardinalities[owner] <= _LARGEST_CLUSTER:
            changed[owner] = around
            parent = max(around, key=rank.__getitem__, default=None)
            if parent is None or around - {parent} <= separators[parent]:
                separators |= changed
                rank[variable] = len(rank)
                unseen = (v for v in partners[variable] if v not in seen)
                new = [v for v in unseen if len(blocks_of[v]) < _COVERS]
                waiting += new
                seen.update(new)
                break
            owner = parent
            around = separators[parent] | around - {parent}
    return list(rank)[::-1]
