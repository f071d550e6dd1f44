"""Turn an elimination tree into a contraction tree: a sequence of products of two operands."""

import heapq
from collections import Counter
from collections.abc import Callable, Sequence, Set
from typing import NamedTuple

from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.structure.elimination import EliminationTree

_PARTNERS_TRIED = 8  # the smallest few, which keeps a large bucket from costing quadratic time


class Product(NamedTuple):
    """Multiply two operands. The result is the next operand, numbered after all earlier ones."""

    left: int
    right: int | None
    """None when `left` only has variables to be summed out."""
    scope: frozenset[int]
    """The variables that some later operand shares. The others are summed out."""

    @property
    def operands(self) -> tuple[int, ...]:
        return (self.left,) if self.right is None else (self.left, self.right)


def plan_products(
    graph: FactorGraph, tree: EliminationTree, scopes: Sequence[Scope]
) -> list[Product]:
    """Multiply operands with these `scopes` bucket by bucket, down to a single one."""
    operands = [frozenset(scope) for scope in scopes]
    uses = Counter(variable for scope in scopes for variable in scope)
    products: list[Product] = []

    def multiply(left: int, right: int | None) -> int:
        other = frozenset() if right is None else operands[right]
        for variable in operands[left] & other:
            uses[variable] -= 1
        scope = frozenset(variable for variable in operands[left] | other if uses[variable] > 1)
        products.append(Product(left, right, scope))
        operands.append(scope)
        return len(operands) - 1

    def multiply_all(indices: list[int]) -> int:
        if len(indices) == 1:
            return multiply(indices[0], None)
        return pair_up(graph, indices, operands.__getitem__, multiply)

    buckets: dict[int | None, list[int]] = {}
    for index, scope in enumerate(operands):
        buckets.setdefault(tree.bucket_of(scope), []).append(index)
    for variable in tree.order:
        if variable in buckets:
            result = multiply_all(buckets.pop(variable))
            buckets.setdefault(tree.bucket_of(operands[result]), []).append(result)
    if len(buckets.get(None, ())) > 1:
        multiply_all(buckets[None])
    return products


def rerooted(
    wanted: Set[int], products: Sequence[Product], scopes: Sequence[Scope]
) -> Sequence[Product]:
    """Re-root the contraction tree, so that the products end where the `wanted` operands meet.

    A backward pass then starts from there, and for a single operand it is a single step.
    """
    steps = dict(enumerate(products, start=len(scopes)))
    scope_of = [*map(frozenset, scopes), *(product.scope for product in products)]
    leads_there = set(wanted)
    for index, (left, right, _) in steps.items():
        if left in leads_there or right in leads_there:
            leads_there.add(index)
    regrouped: list[Product] = []

    def multiply(left: int, right: int | None, scope: frozenset[int]) -> int:
        regrouped.append(Product(left, right, scope))
        return len(scopes) + len(regrouped) - 1

    def copy(top: int) -> int:
        """Repeat the products that make the operand `top`, and return its new number."""
        below = [top]
        for index in below:
            if index in steps:
                below += steps[index].operands
        renumbered = dict[int, int]()
        for index in sorted(index for index in below if index in steps):
            left, right, scope = steps[index]
            if right is not None:
                right = renumbered.get(right, right)
            renumbered[index] = multiply(renumbered.get(left, left), right, scope)
        return renumbered.get(top, top)

    # Walk back from the old end, and multiply up whatever branches off on the way.
    end = len(scope_of) - 1
    above = None  # the product of those branches
    above_scope = frozenset[int]()
    while end in steps:
        operands = steps[end].operands
        onward = leads_there.intersection(operands)
        if len(onward) != 1:
            break
        (end,) = onward
        for branch in set(operands) - onward:
            above_scope = (above_scope | scope_of[branch]) & scope_of[end]
            copied = copy(branch)
            above = copied if above is None else multiply(above, copied, above_scope)
    if above is None:
        return products
    multiply(copy(end), above, frozenset())
    return regrouped


def pair_up(
    graph: FactorGraph,
    items: Sequence[int],
    scope: Callable[[int], Set[int]],
    join: Callable[[int, int], int],
) -> int:
    """Keep joining the smallest item to the partner that gives the smallest table."""
    if len(items) == 2:
        return join(*items)
    heap = sorted((graph.cells(scope(item)), item) for item in items)
    while len(heap) > 1:
        _, smallest = heapq.heappop(heap)
        tried = [heapq.heappop(heap) for _ in range(min(len(heap), _PARTNERS_TRIED))]
        best = min(tried, key=lambda entry: graph.cells(scope(smallest) | scope(entry[1])))
        _, partner = best
        joined = join(smallest, partner)
        tried[tried.index(best)] = graph.cells(scope(joined)), joined
        for entry in tried:
            heapq.heappush(heap, entry)
    _, last = heap[0]
    return last
