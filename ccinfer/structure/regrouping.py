"""Regroup a sequence of products by simulated annealing (Kalachev, Panteleev and Yung, 2021).

A move turns (a b) c into (a c) b. Elimination takes a large table past one small factor at a time.
Multiplying several of those first costs more arithmetic, but that is far cheaper than the passes
through memory that it saves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccinfer.jit import kernel
from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.structure.products import Product
from ccinfer.support.arrays import Floats, Integers

_COLDEST = 60.0  # the last inverse temperature
_SPARE_WIDTH = 4  # how far a scope may grow past the widest one at the start
_NONE = -1
# Bits that mark where a variable occurs, in a move from (a b) c to (a c) b.
_IN_A = 1
_IN_B = 2
_IN_C = 4
_IN_RESULT = 8


class Cooling(NamedTuple):
    """The schedule and the cost model for one run of annealing."""

    moves: float
    hottest: float
    """The first inverse temperature, as in `annealing.py`."""
    cells_per_entry: float
    """How many multiplications cost as much as reading or writing one number."""
    seed: int = 0


def regroup(
    graph: FactorGraph, products: Sequence[Product], scopes: Sequence[Scope], cooling: Cooling
) -> Sequence[Product]:
    """Return products with the same result, which cost no more."""
    variables = list(graph.cardinalities)
    number = {variable: index for index, variable in enumerate(variables)}
    every_scope = [*scopes, *(product.scope for product in products)]
    widths = np.array(list(map(len, every_scope)))
    members = np.zeros((len(widths), widths.max() + _SPARE_WIDTH), dtype=np.int32)
    for row, scope in zip(members, every_scope, strict=True):
        row[: len(scope)] = sorted(map(number.__getitem__, scope))
    children = np.full((len(widths), 2), _NONE)
    for row, product in zip(children[len(scopes) :], products, strict=True):
        row[: len(product.operands)] = product.operands
    sizes = np.array(graph.shape(variables), dtype=np.float64)
    sweeps = int(cooling.moves / max(1, len(products)))
    betas = np.geomspace(cooling.hottest, _COLDEST, sweeps)
    cells_per_entry = float(cooling.cells_per_entry)
    saved = _rotate(children, members, widths, sizes, betas, cells_per_entry, cooling.seed)
    if not saved > 0:
        return products

    operands = children.tolist()
    nodes = _operands_first(operands, len(scopes))
    place = {node: index for index, node in enumerate(nodes, start=len(scopes))}
    regrouped = []
    for node in nodes:
        left, right = (place.get(child, child) for child in operands[node])
        scope = frozenset(variables[k] for k in members[node, : widths[node]].tolist())
        regrouped.append(Product(left, None if right == _NONE else right, scope))
    return regrouped


def order_of(products: Sequence[Product], scopes: Sequence[Scope]) -> list[int]:
    """List the variables as they are summed out."""
    every_scope = [*map(frozenset, scopes), *(product.scope for product in products)]
    summed: list[int] = []
    for product in products:
        for operand in product.operands:
            summed += sorted(every_scope[operand] - product.scope)
    return list(dict.fromkeys(summed))


def _operands_first(operands: list[list[int]], first_product: int) -> list[int]:
    """List the products in depth-first postorder, so that few results wait for their partners."""
    downward = []
    waiting = [len(operands) - 1]
    while waiting:
        node = waiting.pop()
        downward.append(node)
        waiting += [child for child in operands[node] if child >= first_product]
    return downward[::-1]


@kernel
def _rotate(
    children: Integers,
    members: Integers,
    widths: Integers,
    sizes: Floats,
    betas: Floats,
    cells_per_entry: float,
    seed: int,
) -> float:
    """Try one move for each product at each inverse temperature. Return the cells saved.

    A node's operands are `children[node]`, and its scope is `members[node, : widths[node]]`. All
    three are updated in place. A node without a second operand is never rotated.
    """
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator, private to this thread)
    count, capacity = members.shape
    entries = np.ones(count)
    saved = 0.0
    marks = np.zeros(len(sizes), np.int64)
    new_scope = np.empty(2 * capacity, np.int32)
    for node in range(count):
        for k in range(widths[node]):
            entries[node] *= sizes[members[node, k]]

    for beta in betas:
        for node in range(count):
            if children[node, 1] == _NONE:
                continue
            side, inner_side = divmod(np.random.randint(4), 2)  # noqa: NPY002
            if children[children[node, side], 1] == _NONE:
                side = 1 - side
            inner = children[node, side]
            c = children[node, 1 - side]
            if children[inner, 1] == _NONE:
                continue
            a = children[inner, inner_side]
            b = children[inner, 1 - inner_side]
            for owner, mark in ((a, _IN_A), (b, _IN_B), (c, _IN_C), (node, _IN_RESULT)):
                for k in range(widths[owner]):
                    marks[members[owner, k]] |= mark
            width = 0
            size = 1.0
            ab = ab_c = ac = ac_b = 1.0  # the cells of (a b), (a b) c, (a c) and (a c) b
            for owner in (a, b, c):
                for k in range(widths[owner]):
                    variable = members[owner, k]
                    mark = marks[variable]
                    states = sizes[variable]
                    marks[variable] = 0  # so that it is counted once
                    ab *= states if mark & (_IN_A | _IN_B) else 1.0
                    ab_c *= states if mark & (_IN_C | _IN_RESULT) else 1.0
                    ac *= states if mark & (_IN_A | _IN_C) else 1.0
                    ac_b *= states if mark & (_IN_B | _IN_RESULT) else 1.0
                    if mark & (_IN_A | _IN_C) and mark & (_IN_B | _IN_RESULT):
                        new_scope[width] = variable
                        width += 1
                        size *= states

            fixed = entries[a] + entries[b] + entries[c] + entries[node]
            before = cells_per_entry * (fixed + 2 * entries[inner]) + ab + ab_c
            after = cells_per_entry * (fixed + 2 * size) + ac + ac_b
            uniform = np.random.random()  # noqa: NPY002
            if width <= capacity and (after <= before or uniform < (before / after) ** beta):
                children[node, 1 - side] = b
                children[inner, 1 - inner_side] = c
                widths[inner] = width
                entries[inner] = size
                saved = saved + before - after
                for k in range(width):
                    members[inner, k] = new_scope[k]
    return saved
