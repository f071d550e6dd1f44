"""Choose the variables to sample, so that the rest of the graph compiles to a small circuit.

A cutset is given by the elimination tree of the variables that it leaves.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

from ccinfer.model.graph import FactorGraph
from ccinfer.structure.annealing import anneal
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.structure.heuristics import greedy_order, min_fill

_WARM = 4.0  # an inverse temperature that reshapes the tree around a cut, and keeps the rest
_RELUCTANCE = 1000  # the penalty for cutting a variable in focus
_FADING = 0.6  # multiplies that penalty with each step away from the focus
_FEWEST_SWEEPS = 10  # a shorter anneal harms the tree more than it helps
_SHRINK = 0.7  # each tree of a ladder has at most this share of the cells of the one before
_NEGLIGIBLE_BY = 8  # a cluster this many times smaller than the mean is ignored in choosing a cut


def cutset_bits(graph: FactorGraph, tree: EliminationTree) -> float:
    """Return log2 of the number of joint states of the variables that `tree` leaves out."""
    return sum(math.log2(n) for v, n in graph.cardinalities.items() if v not in tree.position)


def sampling_order(
    whole: EliminationTree, tree: EliminationTree, innermost: Sequence[int] = ()
) -> tuple[int, ...]:
    """List the variables that `tree` leaves out, from the root of the `whole` tree downward.

    Those of the elimination order `innermost` come last, so that a lookahead sums them out first.
    """
    if len(tree.order) == len(whole.order):
        return ()
    upward = dict.fromkeys([*innermost, *whole.depth_first()])
    return tuple(variable for variable in reversed(upward) if variable not in tree.position)


def cut_penalties(graph: FactorGraph, focus: Sequence[int]) -> dict[int, float]:
    """Return a penalty for cutting each variable, which falls with its distance from `focus`.

    The posteriors of the variables in focus vary least if the cutset is far from them.
    """
    return {v: 1 + _RELUCTANCE * _FADING**steps for v, steps in graph.distances(focus).items()}


def ladder(
    graph: FactorGraph, tree: EliminationTree, moves: float, cut_penalties: Mapping[int, float]
) -> Iterator[EliminationTree]:
    """Yield ever smaller trees, by cutting the variables that lie in the largest clusters.

    Between cuts the tree is annealed for `moves` moves, which makes the cutsets far smaller.
    `cut_penalties` divides the merit of cutting a variable.
    """
    while tree.order:
        yield tree
        cut = _cut_some(graph, tree, cut_penalties)
        tree = eliminate(graph, [variable for variable in tree.order if variable not in cut])
        if moves >= _FEWEST_SWEEPS * len(tree.order):
            tree = anneal(graph, tree, moves, _WARM, seed=len(tree.order))
    yield tree


def _cut_some(
    graph: FactorGraph, tree: EliminationTree, cut_penalties: Mapping[int, float]
) -> set[int]:
    """Greedily choose variables to cut, until the tree has shrunk by the factor `_SHRINK`.

    A variable's merit is the fall in log cells that cutting it brings, for each bit that it has.
    """
    negligible = tree.total_cells / (_NEGLIGIBLE_BY * len(tree.order))
    cells = {variable: size for variable, size in tree.cells.items() if size > negligible}
    clusters_of = defaultdict(list)
    for variable in cells:
        for member in (variable, *tree.separators[variable]):
            clusters_of[member].append(variable)
    cells_holding = {
        member: sum(cells[cluster] for cluster in clusters)
        for member, clusters in clusters_of.items()
    }

    def saving(variable: int) -> float:
        return cells_holding[variable] * (1 - 1 / graph.cardinalities[variable])

    def merit(variable: int) -> tuple[float, int]:
        gain = -math.log(max(1 - saving(variable) / total, 1e-9))
        per_bit = gain / math.log(graph.cardinalities[variable])
        return per_bit / cut_penalties.get(variable, 1.0), variable

    cut = set()
    total = tree.total_cells
    while cells_holding and total > _SHRINK * tree.total_cells:
        best = max(cells_holding, key=merit)
        cut.add(best)
        total -= saving(best)
        del cells_holding[best]
        for cluster in clusters_of[best]:
            lost = cells[cluster] * (1 - 1 / graph.cardinalities[best])
            cells[cluster] -= lost
            for member in cells_holding.keys() & (cluster, *tree.separators[cluster]):
                cells_holding[member] -= lost
    return cut


def blocks(graph: FactorGraph, max_cells: float) -> EliminationTree:
    """Keep small blocks, which with their borders fit in tables of `max_cells`, and cut the rest.

    The cutset is large, but a lookahead sums the blocks out exactly and so steers it well.
    """
    return eliminate(graph, greedy_order(graph, None, max_cells))


def tree_without(graph: FactorGraph, cutset: Collection[int]) -> EliminationTree:
    """Return a min-fill tree for the variables outside `cutset`."""
    rest = graph.without(cutset)
    order = dict.fromkeys([*greedy_order(rest, min_fill), *rest.cardinalities])
    return eliminate(graph, list(order))
