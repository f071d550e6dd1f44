"""Search for an elimination order with a portfolio of heuristics, and then by annealing.

The time for the search is in proportion to what the best order so far would cost to use.
"""

import math
from collections.abc import Callable, Container, Sequence
from functools import cached_property, lru_cache, partial

from ccinfer.model.graph import FactorGraph
from ccinfer.structure.annealing import anneal
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.structure.heuristics import breadth_first_order, greedy_order, min_fill
from ccinfer.structure.peeling import LARGE, is_hopelessly_wide
from ccinfer.structure.products import plan_products
from ccinfer.structure.regrouping import Cooling, order_of, regroup
from ccinfer.support import costs
from ccinfer.support.threads import side_by_side

_WORTH_ANNEALING = 0.1  # seconds of use; a cheaper query never waits for numba
_SHARE_OF_USE = 0.7  # the search may take this share of the time that using the order will
_LONGEST_SECONDS = 1.2  # for one restart, which Ctrl-C has to wait for
MOST_THREADS = 4

# The length of a restart.
_MOVES_PER_VARIABLE = 6_000
_FEWEST_MOVES_PER_VARIABLE = 100
_FEWEST_MOVES_PER_FACTOR = 500

# Initial inverse temperatures, in turn. A warm start refines a good order, a hot one finds another.
_HOTTEST = (2.5, 0.8, 1.2, 0.5)
_HOTTEST_FOR_FACTORS = (1.5, 2.5, 1.0)

# When to give up.
_BEYOND_SEARCH = 2.0**90  # cells, after two quick orders
_HOPELESS_CELLS = 2.0**48  # after two restarts
_HOPELESS_DEGREE = 48  # within a core of the graph
_GAIN = 0.7  # a restart fails if it leaves more than this share of the cells
_PATIENCE = 4  # failed restarts in a row

_GREEDY_CELLS = 2.0**40  # past such clusters, a sweep finishes the order

# The `_mean_width` and the `_crowding` at which the speed of annealing was measured.
_USUAL_WIDTH = 8
_USUAL_CROWDING = 40


class TreeSearch:
    """Quick orders first, and then restarts of annealing from the best so far.

    An order that is `known` from a search is tried first. A graph is searched again only if it is
    a small part of that one, whose best orders can be very different.
    """

    def __init__(
        self, graph: FactorGraph, seconds_per_cell: float, known: Sequence[int] = ()
    ) -> None:
        self._graph = graph
        self._seconds_per_cell = seconds_per_cell
        self._known = known
        self._count = len(graph.cardinalities)
        self.best: EliminationTree | None = None
        self.spent = 0.0
        self.quick_tries = 0 if known else 1
        """The index of the next quick order. The first of them is the known one."""
        self.restarts = 0
        self.failures = 0

    @property
    def is_quick(self) -> bool:
        """Whether quick orders are left to try."""
        return self.quick_tries < len(_QUICK_ORDERS)

    @property
    def seconds_to_order(self) -> float:
        return costs.SECONDS_TO_ORDER_A_VARIABLE * self._count

    def is_worthwhile(self, seconds: float) -> bool:
        """Tell whether another step pays, if all of them may take this long."""
        if self.best is None:
            return True
        cells = self.best.total_cells
        if self._allowance(seconds) <= 0 or (self.quick_tries > 2 and cells > _BEYOND_SEARCH):
            return False
        if self.is_quick:
            return True
        was_searched = 0 < len(self._known) < 2 * self._count
        is_stale = self.failures >= _PATIENCE or (self.restarts >= 2 and cells > _HOPELESS_CELLS)
        if was_searched or is_stale or self._seconds_per_cell * cells < _WORTH_ANNEALING:
            return False
        has_time = self._moves(seconds) >= _FEWEST_MOVES_PER_VARIABLE * self._count
        return has_time and not self._is_dense

    def step(self, seconds: float, jobs: int = 1) -> None:
        """Try the next quick order, or else one restart on each of some threads."""
        if self.is_quick or self.best is None:
            order = _QUICK_ORDERS[self.quick_tries](self._graph, self._known)
            trees = [eliminate(self._graph, _completed(self._graph, order))]
            spent = 0.0
            self.quick_tries += 1
        else:
            moves = self._moves(seconds)
            threads = min(jobs, MOST_THREADS)
            seeds = range(self.restarts, self.restarts + threads)
            restart = partial(_restart, self._graph, self.best, moves)
            trees = side_by_side([partial(restart, seed) for seed in seeds])
            is_gain = min(map(_cells, trees)) < _GAIN * self.best.total_cells
            failures = 0 if is_gain else self.failures + threads
            self.restarts, self.failures = seeds.stop, failures
            spent = moves / _moves_per_second(self.best)
        candidates = trees if self.best is None else [self.best, *trees]
        self.best = min(candidates, key=_cells)
        self.spent += spent + self.seconds_to_order

    def _allowance(self, seconds: float) -> float:
        """Return the seconds that are left for the search."""
        assert self.best is not None
        worth = _SHARE_OF_USE * self._seconds_per_cell * self.best.total_cells
        return min(seconds, worth) - self.spent

    def _moves(self, seconds: float) -> float:
        """Return the number of moves for the next restart."""
        assert self.best is not None
        longest = min(self._allowance(seconds), seconds / 3, _LONGEST_SECONDS)
        return min(_MOVES_PER_VARIABLE * self._count, _moves_per_second(self.best) * longest)

    @cached_property
    def _is_dense(self) -> bool:
        return _has_dense_core(self._graph)


def find_tree(
    graph: FactorGraph, seconds_per_cell: float, seconds: float, known: Sequence[int] = ()
) -> EliminationTree:
    """Return the best tree found within about `seconds` of work."""
    search = TreeSearch(graph, seconds_per_cell, known)
    while search.is_worthwhile(seconds):
        search.step(seconds)
    assert search.best is not None
    return search.best


def quick_cells(graph: FactorGraph) -> float:
    """Return the cost of the best order that takes no search."""
    return math.inf if is_hopelessly_wide(graph) else quick_tree(graph).total_cells


def quick_tree(graph: FactorGraph) -> EliminationTree:
    orders = (_completed(graph, order(graph, ())) for order in _QUICK_ORDERS[1:])
    return min((eliminate(graph, order) for order in orders), key=_cells)


def fitted_tree(graph: FactorGraph, fleeting: Container[int], seed: int) -> EliminationTree:
    """Anneal a tree to suit the variables that stay free, and not the `fleeting` ones.

    It starts from a quick order, since a tree that was tuned to all variables is a poor start.
    """
    moves = _MOVES_PER_VARIABLE * len(graph.cardinalities)
    return anneal(graph, quick_tree(graph), moves, _HOTTEST[0], seed, fleeting)


def seconds_to_fit_a_tree(graph: FactorGraph) -> float:
    annealing = _MOVES_PER_VARIABLE / costs.ANNEALING_MOVES_PER_SECOND
    ordering = len(_QUICK_ORDERS[1:]) * costs.SECONDS_TO_ORDER_A_VARIABLE
    return (annealing + ordering) * len(graph.cardinalities)


def is_plainly_within(graph: FactorGraph, cells: float) -> bool:
    """Tell whether the quickest order of a graph that is not large needs at most these in all."""
    count = len(graph.cardinalities)
    return count <= LARGE and len(greedy_order(graph, None, in_all=cells)) == count


_QUICK_ORDERS: list[Callable[[FactorGraph, Sequence[int]], list[int]]] = [
    lambda graph, known: [variable for variable in known if variable in graph.cardinalities],
    lambda graph, _: greedy_order(graph, None, _GREEDY_CELLS),
    lambda graph, _: breadth_first_order(graph)[::-1],
    lambda graph, _: greedy_order(graph, min_fill, _GREEDY_CELLS),
]


def _restart(graph: FactorGraph, tree: EliminationTree, moves: float, seed: int) -> EliminationTree:
    """Anneal the elimination tree for an odd seed, and the tree of products for an even one.

    Moving factors does far better where they are large, and moving variables where they are pairs.
    """
    turn, is_for_variables = divmod(seed, 2)
    slowdown = max(1, _mean_width(tree) / _USUAL_WIDTH) ** 0.5  # small products dilute the width
    factor_moves = moves / _moves_per_second(tree) * costs.REGROUPING_MOVES_PER_SECOND / slowdown
    if is_for_variables or factor_moves < _FEWEST_MOVES_PER_FACTOR * len(graph.factors):
        return anneal(graph, tree, moves, _HOTTEST[turn % len(_HOTTEST)], seed)
    scopes = [factor.scope for factor in graph.mentioning_all().factors]
    hottest = _HOTTEST_FOR_FACTORS[turn % len(_HOTTEST_FOR_FACTORS)]
    cooling = Cooling(factor_moves, hottest, cells_per_entry=0.0, seed=seed)
    products = regroup(graph, plan_products(graph, tree, scopes), scopes, cooling)
    return eliminate(graph, order_of(products, scopes))


@lru_cache(maxsize=1)
def _moves_per_second(tree: EliminationTree) -> float:
    slowdown = max(1, _mean_width(tree) / _USUAL_WIDTH, _crowding(tree) / _USUAL_CROWDING)
    return costs.ANNEALING_MOVES_PER_SECOND / slowdown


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
    """Return the mean work of a move, which reads the separators of all a variable's siblings."""
    looks = 0
    for parent, siblings in tree.children.items():
        if parent is not None:
            looks += len(siblings) * sum(len(tree.separators[v]) for v in siblings)
    return looks / len(tree.order)


def _has_dense_core(graph: FactorGraph) -> bool:
    """Tell whether the graph has a k-core with k over `_HOPELESS_DEGREE`, so no order helps."""
    degrees = {variable: len(others) for variable, others in graph.neighbours.items()}
    removed = [variable for variable, degree in degrees.items() if degree <= _HOPELESS_DEGREE]
    for variable in removed:
        for other in graph.neighbours[variable]:
            degrees[other] -= 1
            if degrees[other] == _HOPELESS_DEGREE:
                removed.append(other)
    return len(removed) < len(degrees)
