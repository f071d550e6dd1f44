"""The order in which the online sampler multiplies a graph's factors."""

from collections import Counter
from collections.abc import Iterable, Sequence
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


def outward(graph: FactorGraph, order: Sequence[int]) -> Schedule:
    """Grow a single circuit by one factor at a time, as the paper does."""
    place = {variable: index for index, variable in enumerate(order)}.__getitem__
    places = [sorted(map(place, factor.scope)) for factor in graph.factors]
    in_order = sorted(range(len(places)), key=places.__getitem__)
    return _one_circuit(graph, ([index] for index in in_order))


def inward(graph: FactorGraph, order: Sequence[int], bundle_cells: float) -> Schedule:
    """Grow a single circuit toward the query, where a factor waits for its nearest variable.

    A variable then enters the circuit together with all that lies behind it, and so has a
    well-informed proposal. Its factors come in bundles, since a product with the circuit costs
    about the same however small the other operand is.
    """
    place = {variable: index for index, variable in enumerate(order)}.__getitem__
    places = [sorted(map(place, factor.scope), reverse=True) for factor in graph.factors]
    bundles: list[list[int]] = []
    scope: set[int] = set()
    for index in sorted(range(len(places)), key=places.__getitem__):
        scope.update(graph.factors[index].scope)
        has_same_nearest = bool(bundles) and places[bundles[-1][0]][:1] == places[index][:1]
        if not has_same_nearest or not graph.fits(scope, bundle_cells):
            bundles.append([])
            scope = set(graph.factors[index].scope)
        bundles[-1].append(index)
    return _one_circuit(graph, bundles)


def _one_circuit(graph: FactorGraph, bundles: Iterable[Sequence[int]]) -> Schedule:
    """Multiply the factors of each bundle together, and then the bundle into the circuit."""
    count = len(graph.factors)
    uses_left = Counter(variable for factor in graph.factors for variable in factor.scope)
    products: list[Product] = []
    frontier: frozenset[int] = frozenset()
    for first, *others in bundles:
        # These two are the numbers of operands.
        circuit = count + len(products) - 1 if products else None
        bundle = first
        scope = frozenset(graph.factors[first].scope)
        uses_left.subtract(scope)
        for index in others:
            uses_left.subtract(graph.factors[index].scope)
            scope = scope.union(graph.factors[index].scope)
            products.append(Product(index, bundle, scope))
            bundle = count + len(products) - 1
        changed = {v for v in scope if (v in frontier) != bool(uses_left[v])}
        if changed:
            frontier ^= changed  # else the same set serves again, which saves much memory
        products.append(Product(bundle, circuit, frontier))
    return Schedule(products, count)
