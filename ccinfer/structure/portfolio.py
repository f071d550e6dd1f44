"""Search for an elimination order, for a time that follows what the order will cost to use."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from ccinfer import costs
from ccinfer.budget import Budget
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.annealing import anneal
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.structure.heuristics import breadth_first_order, greedy_order, min_fill
from ccinfer.structure.peeling import LARGE, is_hopelessly_wide

_WORTH_ANNEALING = 0.1  # seconds of use; a cheaper query never waits for numba
_SHARE_OF_USE = 0.7
_MOVES_PER_VARIABLE = 6_000
_FEWEST_MOVES_PER_VARIABLE = 100
_HOTTEST = (2.5, 0.8, 1.2, 0.5)  # a warm start refines a good order, a hot one finds another
_HOPELESS_CELLS = 2.0**48  # after two restarts
_HOPELESS_DEGREE = 48
_BEYOND_SEARCH = 2.0**90  # after two quick orders
_LONGEST_SECONDS = 1.2  # for one restart, which Ctrl-C has to wait for
_MOST_THREADS = 4
_PATIENCE = 8  # restarts with no gain worth having


def find_tree(
    graph: FactorGraph,
    seconds_per_cell: float,
    seconds: float,
    budget: Budget,
    known: Sequence[int] = (),
) -> tuple[EliminationTree, float]:
    """Return the best tree found within about `seconds` of work, and the work done.

    An order that is `known` from a search is tried first. A graph is searched again only if it is
    a small part of that one, whose best orders can be very different.
    """
    count = len(graph.cardinalities)
    trees = _quick_trees(graph, known)
    best, spent = next(trees), costs.SECONDS_TO_ORDER_A_VARIABLE * count

    def allowance() -> float:
        if budget.seconds_left < 0:
            return 0.0
        return min(seconds, _SHARE_OF_USE * seconds_per_cell * best.total_cells) - spent

    while allowance() > 0 and (tree := next(trees, None)):
        best = min(best, tree, key=_cells)
        spent += costs.SECONDS_TO_ORDER_A_VARIABLE * count
        if best.total_cells > _BEYOND_SEARCH:
            return best, spent

    was_searched = 0 < len(known) < 2 * count
    is_cheap = seconds_per_cell * best.total_cells < _WORTH_ANNEALING
    if was_searched or is_cheap or _has_dense_core(graph):
        return best, spent
    restarts, failures, threads = 0, 0, min(budget.jobs, _MOST_THREADS)
    while failures < _PATIENCE and (restarts < 2 or best.total_cells <= _HOPELESS_CELLS):
        speed = costs.ANNEALING_MOVES_PER_SECOND / max(
            1, _mean_width(best) / 8, _crowding(best) / 40
        )
        moves = min(
            _MOVES_PER_VARIABLE * count, speed * min(allowance(), seconds / 3, _LONGEST_SECONDS)
        )
        if moves < _FEWEST_MOVES_PER_VARIABLE * count:
            break
        with ThreadPoolExecutor(threads) as pool:
            seeds = range(restarts, restarts := restarts + threads)
            tries = [
                pool.submit(anneal, graph, best, moves, _HOTTEST[k % len(_HOTTEST)], k)
                for k in seeds
            ]
            tree = min((attempt.result() for attempt in tries), key=_cells)
        failures = 0 if tree.total_cells < 0.7 * best.total_cells else failures + threads
        best = min(best, tree, key=_cells)
        spent += moves / speed + costs.SECONDS_TO_ORDER_A_VARIABLE * count
    return best, spent


def quick_cells(graph: FactorGraph) -> float:
    """Return the cost of the best order that takes no search."""
    return math.inf if is_hopelessly_wide(graph) else min(map(_cells, _quick_trees(graph)))


def is_plainly_within(graph: FactorGraph, cells: float) -> bool:
    """Tell whether the quickest order of a graph that is not large needs at most these in all."""
    count = len(graph.cardinalities)
    return count <= LARGE and len(greedy_order(graph, None, in_all=cells)) == count


def _quick_trees(graph: FactorGraph, known: Sequence[int] = ()) -> Iterator[EliminationTree]:
    if known:
        yield eliminate(graph, _completed(graph, [v for v in known if v in graph.cardinalities]))
    yield eliminate(graph, _completed(graph, greedy_order(graph, None, max_cells=2.0**40)))
    yield eliminate(graph, breadth_first_order(graph)[::-1])
    yield eliminate(graph, _completed(graph, greedy_order(graph, min_fill, max_cells=2.0**40)))


def _completed(graph: FactorGraph, start: list[int]) -> list[int]:
    """Sweep across the variables that an order leaves out."""
    if len(start) == len(graph.cardinalities):
        return start
    return list(dict.fromkeys(start + breadth_first_order(graph)[::-1]))


def _cells(tree: EliminationTree) -> float:
    return tree.total_cells


def _mean_width(tree: EliminationTree) -> float:
    return sum(map(len, tree.separators.values())) / len(tree.order)


def _crowding(tree: EliminationTree) -> float:
    """A move looks at the separators of all of a variable's siblings."""
    families = (children for parent, children in tree.children.items() if parent is not None)
    looks = sum(len(own) * sum(len(tree.separators[v]) for v in own) for own in families)
    return looks / len(tree.order)


def _has_dense_core(graph: FactorGraph) -> bool:
    """Tell whether some variables have so many neighbours among each other that no order helps."""
    degrees = {variable: len(others) for variable, others in graph.neighbours.items()}
    loose = [variable for variable, degree in degrees.items() if degree <= _HOPELESS_DEGREE]
    for variable in loose:
        for other in graph.neighbours[variable]:
            degrees[other] -= 1
            if degrees[other] == _HOPELESS_DEGREE:
                loose.append(other)
    return len(loose) < len(degrees)
