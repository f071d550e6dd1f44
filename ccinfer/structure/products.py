"""Turn an elimination tree into a sequence of multiplications of two operands."""

import heapq
from collections import Counter
from collections.abc import Callable, Sequence, Set
from typing import NamedTuple

from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.structure.elimination import EliminationTree

_PARTNERS_TRIED = 8


class Product(NamedTuple):
    """Multiply two operands. The result is the next operand, numbered after all earlier ones."""

    left: int
    right: int | None
    """None when `left` only has variables to be summed out."""
    scope: frozenset[int]
    """The variables that some later operand shares. The others are finished."""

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


def ending_near(
    wanted: Set[int], products: Sequence[Product], scopes: Sequence[Scope]
) -> Sequence[Product]:
    """Regroup the same multiplications, so that they end where the `wanted` operands meet.

    A backward pass then starts from there, and for a single operand it is a single step.
    """
    steps = dict(enumerate(products, start=len(scopes)))
    shared = [*map(frozenset, scopes), *(product.scope for product in products)]
    leads_there = set(wanted)
    for index, (left, right, _) in steps.items():
        if left in leads_there or right in leads_there:
            leads_there.add(index)
    regrouped: list[Product] = []

    def multiply(left: int, right: int | None, scope: frozenset[int]) -> int:
        regrouped.append(Product(left, right, scope))
        return len(scopes) + len(regrouped) - 1

    def copy(top: int) -> int:
        below = [top]
        new = dict[int, int]()
        for index in below:
            below += steps[index].operands if index in steps else ()
        for index in sorted(filter(steps.__contains__, below)):
            left, right, scope = steps[index]
            new[index] = multiply(new.get(left, left), right and new.get(right, right), scope)
        return new.get(top, top)

    # Walk back from the old end, and multiply up whatever branches off on the way.
    end = len(shared) - 1
    above = None
    held = frozenset[int]()
    while end in steps and len(onward := leads_there.intersection(steps[end].operands)) == 1:
        branches = set(steps[end].operands) - onward
        (end,) = onward
        for branch in branches:
            held = (held | shared[branch]) & shared[end]
            above = copy(branch) if above is None else multiply(above, copy(branch), held)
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
        joined = join(smallest, best[1])
        tried[tried.index(best)] = graph.cells(scope(joined)), joined
        for entry in tried:
            heapq.heappush(heap, entry)
    return heap[0][1]
