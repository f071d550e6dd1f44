"""The order in which a program multiplies its tables, and what that is forecast to cost."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

from ccinfer.compiled.base import Blueprint
from ccinfer.model.graph import Scope
from ccinfer.structure.products import Product, ending_near, plan_products
from ccinfer.structure.regrouping import Cooling, regroup
from ccinfer.support import costs
from ccinfer.tables.pieces import WORTH_SHARING

BATCH_BYTES = 2**25

# Of the forecast, for a row of each state of the given.
_SHARE_TO_REGROUP = 0.05
_MOST_ROWS = 64
# The first few bring most of the gain.
_FEWEST_SWEEPS = 10
_MOST_SWEEPS = 3000
_LONGEST_SECONDS = 0.3  # to regroup, which cannot be paused
_HOTTEST = 8.0  # it keeps the shape of a good order
_CELLS_PER_ENTRY = 20.0  # that a tile multiplies, while one number goes to or from memory
_MOST_LOOP_CELLS_PER_ENTRY = 2.0  # past that, tiles take over


class Route:
    """Operands are numbered: first those with `scopes`, then the result of each product in turn.

    The gradients of the `sources` are wanted.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        scopes: Sequence[Scope],
        sources: Sequence[int],
        products: Sequence[Product] | None = None,
        *,
        in_logs: bool = False,
    ) -> None:
        self._blueprint = blueprint
        self._scopes = scopes
        self._sources = sources
        self._grouping = products or plan_products(blueprint.graph, blueprint.tree, scopes)
        self.products = ending_near(set(sources), self._grouping, scopes)
        # An axis is named by its variable's place in the order, and the rows come last of all.
        position = blueprint.tree.position
        self.axes = [
            (*sorted(map(position.__getitem__, scope)), len(position))
            for scope in (*scopes, *(product.scope for product in self.products))
        ]
        self._needs_gradient = [False] * len(scopes)
        for source in sources:
            self._needs_gradient[source] = True
        for left, right, _ in self.products:
            self._needs_gradient.append(self.wants(left) or self.wants(right))
        self._forecast(in_logs=in_logs)

    def wants(self, operand: int | None) -> bool:
        return operand is not None and self._needs_gradient[operand]

    @property
    def seconds_to_regroup(self) -> float:
        per_sweep = len(self.products) / costs.REGROUPING_MOVES_PER_SECOND
        rows = min(self._blueprint.graph.cells(self._blueprint.given), _MOST_ROWS)
        seconds = min(
            _SHARE_TO_REGROUP * rows * self.seconds, _MOST_SWEEPS * per_sweep, _LONGEST_SECONDS
        )
        converting = costs.SECONDS_TO_ROUTE_A_PRODUCT * len(self.products)
        return seconds if seconds > _FEWEST_SWEEPS * per_sweep + converting else 0.0

    def regrouped(self) -> Self:
        """Trade passes through memory for arithmetic. It always gives the same route."""
        moves = self.seconds_to_regroup * costs.REGROUPING_MOVES_PER_SECOND
        if not moves:
            return self
        cooling = Cooling(moves, _HOTTEST, _CELLS_PER_ENTRY)
        products = regroup(self._blueprint.graph, self._grouping, self._scopes, cooling)
        other = type(self)(self._blueprint, self._scopes, self._sources, products)
        return other if other.seconds < self.seconds else self

    def in_logs(self, memory: float) -> Self:
        """Arithmetic on logs is dear, so undo any regrouping unless that needs too much memory."""
        is_too_large = self._plain_in_logs.bytes > max(memory, self.bytes)
        return self._same_in_logs if is_too_large else self._plain_in_logs

    @cached_property
    def _plain_in_logs(self) -> Self:
        return type(self)(self._blueprint, self._scopes, self._sources, in_logs=True)

    @cached_property
    def _same_in_logs(self) -> Self:
        what = self._blueprint, self._scopes, self._sources, self._grouping
        return type(self)(*what, in_logs=True)

    def _forecast(self, *, in_logs: bool) -> None:
        """Price one row."""
        shape = (*self._blueprint.graph.shape(self._blueprint.tree.order), 1)
        entries = [float(math.prod(shape[axis] for axis in axes)) for axes in self.axes]
        self.cells, self.seconds, self.shared_seconds, calls = 0, 0.0, 0.0, len(self._scopes)
        self.seconds_per_pass: dict[int, float] = {}
        kept = 3 * sum(entries[: len(self._scopes)])
        for index, product in enumerate(self.products, start=len(self._scopes)):
            left = product.left
            right = product.right
            operands = product.operands
            cells = math.prod(shape[a] for a in {a for k in operands for a in self.axes[k]})
            moved = entries[index] + sum(entries[k] for k in operands)
            seconds = cells * costs.SECONDS_PER_LOG_CELL if in_logs else _seconds(cells, moved)
            passes = 1 + self.wants(left) + self.wants(right)
            self.cells += cells
            self.seconds_per_pass[index] = seconds
            self.seconds += passes * seconds
            self.shared_seconds += passes * seconds * (cells >= WORTH_SHARING and not in_logs)
            calls += passes
            kept += entries[left] * self.wants(right)
            kept += entries[right] * self.wants(left) if right is not None else 0
        self.bytes = 8 * (kept + 4 * max(entries))
        self.seconds += calls * costs.SECONDS_PER_CONTRACTION * min(1, self.bytes / BATCH_BYTES)


def _seconds(cells: float, moved: float) -> float:
    in_loops = min(cells, _MOST_LOOP_CELLS_PER_ENTRY * moved) * costs.SECONDS_PER_TABLE_CELL
    return moved * costs.SECONDS_PER_TABLE_ENTRY + in_loops + cells * costs.SECONDS_PER_MATRIX_CELL
