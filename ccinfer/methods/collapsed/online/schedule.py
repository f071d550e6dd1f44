"""The order in which the online sampler multiplies a graph's factors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ccinfer.model.graph import FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.structure.products import Product, plan_products


@dataclass(frozen=True)
class Schedule:
    """At least one product. Operands are numbered as in `plan_products`."""

    products: Sequence[Product]
    factor_count: int

    def factors_after(self, step: int) -> list[int]:
        """List the factors that the first `step` products have not used."""
        operands = (index for left, right, _ in self.products[step:] for index in (left, right))
        return [index for index in operands if index is not None and index < self.factor_count]


def by_buckets(graph: FactorGraph, tree: EliminationTree) -> Schedule:
    """Keep a forest of circuits, one for each finished subtree."""
    products = plan_products(graph, tree, [factor.scope for factor in graph.factors])
    return Schedule(products or [Product(0, None, frozenset())], len(graph.factors))


def one_by_one(graph: FactorGraph, order: Sequence[int], *, by_last_variable: bool) -> Schedule:
    """Grow a single circuit by one factor at a time, as the paper does.

    On the way in to the query, a factor waits for the nearest of its variables. A variable then
    enters the circuit together with all that lies behind it, and so has a well-informed proposal.
    """
    count, place = len(graph.factors), {v: index for index, v in enumerate(order)}.__getitem__
    places = [sorted(map(place, f.scope), reverse=by_last_variable) for f in graph.factors]
    uses = Counter(variable for factor in graph.factors for variable in factor.scope)
    products: list[Product] = []
    frontier: frozenset[int] = frozenset()
    for index in sorted(range(count), key=places.__getitem__):
        scope = graph.factors[index].scope
        uses.subtract(scope)
        if changed := {v for v in scope if (v in frontier) != bool(uses[v])}:
            frontier ^= changed  # else the same set serves again, which saves much memory
        products.append(Product(index, count + len(products) - 1 if products else None, frontier))
    return Schedule(products, count)
