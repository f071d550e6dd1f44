"""Search for an elimination order, for a time that follows what the order will cost to use."""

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
_SHARE_OF_USE = 0.7
_MOVES_PER_VARIABLE = 6_000
_FEWEST_MOVES_PER_VARIABLE = 100
_FEWEST_MOVES_PER_FACTOR = 500
_HOTTEST = (2.5, 0.8, 1.2, 0.5)  # a warm start refines a good order, a hot one finds another
_HOTTEST_FOR_FACTORS = (1.5, 2.5, 1.0)
_HOPELESS_CELLS = 2.0**48  # after two restarts
_HOPELESS_DEGREE = 48
_BEYOND_SEARCH = 2.0**90  # after two quick orders
_LONGEST_SECONDS = 1.2  # for one restart, which Ctrl-C has to wait for
MOST_THREADS = 4
# Restarts that leave more than this share of the cells.
_PATIENCE = 4
_GAIN = 0.7
_GREEDY_CELLS = 2.0**40  # past such clusters, a sweep finishes the order
# At which the speed of annealing was measured.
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
        self.quick_tries = int(not known)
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
        return (
            self._moves(seconds) >= _FEWEST_MOVES_PER_VARIABLE * self._count and not self._is_dense
        )

    def step(self, seconds: float, jobs: int = 1) -> None:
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
            self.restarts, self.failures = seeds.stop, 0 if is_gain else self.failures + threads
            spent = moves / _moves_per_second(self.best)
        self.best = min([*filter(None, [self.best]), *trees], key=_cells)
        self.spent += spent + self.seconds_to_order

    def _allowance(self, seconds: float) -> float:
        assert self.best is not None
        return (
            min(seconds, _SHARE_OF_USE * self._seconds_per_cell * self.best.total_cells)
            - self.spent
        )

    def _moves(self, seconds: float) -> float:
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
    """Suit a tree to the variables that stay free. One that suits them all is a poor start."""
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
    """Take turns: moving factors does far better among large ones, and variables among pairs."""
    turn, is_for_variables = divmod(seed, 2)
    slowdown = max(1, _mean_width(tree) / _USUAL_WIDTH) ** 0.5  # small products dilute the width
    its_moves = moves / _moves_per_second(tree) * costs.REGROUPING_MOVES_PER_SECOND / slowdown
    if is_for_variables or its_moves < _FEWEST_MOVES_PER_FACTOR * len(graph.factors):
        return anneal(graph, tree, moves, _HOTTEST[turn % len(_HOTTEST)], seed)
    scopes = [factor.scope for factor in graph.mentioning_all().factors]
    cooling = Cooling(its_moves, _HOTTEST_FOR_FACTORS[turn % len(_HOTTEST_FOR_FACTORS)], 0.0, seed)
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
