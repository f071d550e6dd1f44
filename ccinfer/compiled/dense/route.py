"""The order of the pairwise contractions of some tables, and what that is forecast to cost.

A contraction multiplies once for each of its *cells*, and moves its operands' and its result's
*entries* to or from memory.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

from ccinfer.compiled.base import Blueprint
from ccinfer.model.graph import Scope
from ccinfer.structure.products import Product, plan_products, rerooted
from ccinfer.structure.regrouping import Cooling, regroup
from ccinfer.support import costs
from ccinfer.tables.pieces import WORTH_SHARING

BATCH_BYTES = 2**25  # the working memory for one batch of rows

# Regrouping may take this share of the forecast for all states of the given variables, counting
# at most so many rows.
_SHARE_TO_REGROUP = 0.05
_MOST_ROWS = 64
# Sweeps of annealing. The first few bring most of the gain.
_FEWEST_SWEEPS = 10
_MOST_SWEEPS = 3000
_LONGEST_SECONDS = 0.3  # to regroup, which cannot be paused
_HOTTEST = 8.0  # an initial inverse temperature that keeps the shape of a good order
_CELLS_PER_ENTRY = 20.0  # that a tile multiplies, while one number goes to or from memory
_MOST_LOOP_CELLS_PER_ENTRY = 2.0  # past that, tiles take over


class Route:
    """A sequence of products, with its forecast time and memory for one row.

    Operands are numbered: first those with `scopes`, then the result of each product in turn. The
    gradients of the `sources` are wanted.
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
        self.products = rerooted(set(sources), self._grouping, scopes)
        # An axis is named by its variable's place in the order, and the rows come last of all.
        position = blueprint.tree.position
        self.axes = [
            (*sorted(map(position.__getitem__, scope)), len(position))
            for scope in (*scopes, *(product.scope for product in self.products))
        ]
        self._leads_to_source = [False] * len(scopes)
        for source in sources:
            self._leads_to_source[source] = True
        for left, right, _ in self.products:
            self._leads_to_source.append(self.needs_gradient(left) or self.needs_gradient(right))
        self._forecast(in_logs=in_logs)

    def needs_gradient(self, operand: int | None) -> bool:
        return operand is not None and self._leads_to_source[operand]

    @property
    def seconds_to_regroup(self) -> float:
        """The time that regrouping deserves, or zero if that is too little to be of use."""
        per_sweep = len(self.products) / costs.REGROUPING_MOVES_PER_SECOND
        rows = min(self._blueprint.graph.cells(self._blueprint.given), _MOST_ROWS)
        seconds = min(
            _SHARE_TO_REGROUP * rows * self.seconds, _MOST_SWEEPS * per_sweep, _LONGEST_SECONDS
        )
        converting = costs.SECONDS_TO_ROUTE_A_PRODUCT * len(self.products)
        return seconds if seconds > _FEWEST_SWEEPS * per_sweep + converting else 0.0

    def regrouped(self) -> Self:
        """Trade passes through memory for arithmetic. The search has a fixed seed."""
        moves = self.seconds_to_regroup * costs.REGROUPING_MOVES_PER_SECOND
        if not moves:
            return self
        cooling = Cooling(moves, _HOTTEST, _CELLS_PER_ENTRY)
        products = regroup(self._blueprint.graph, self._grouping, self._scopes, cooling)
        other = type(self)(self._blueprint, self._scopes, self._sources, products)
        return other if other.seconds < self.seconds else self

    def in_logs(self, memory: float) -> Self:
        """Arithmetic on logs is dear, so undo any regrouping unless that needs too much memory."""
        is_too_large = self._ungrouped_in_logs.bytes > max(memory, self.bytes)
        return self._grouped_in_logs if is_too_large else self._ungrouped_in_logs

    @cached_property
    def _ungrouped_in_logs(self) -> Self:
        return type(self)(self._blueprint, self._scopes, self._sources, in_logs=True)

    @cached_property
    def _grouped_in_logs(self) -> Self:
        return type(self)(
            self._blueprint, self._scopes, self._sources, self._grouping, in_logs=True
        )

    def _forecast(self, *, in_logs: bool) -> None:
        """Price one row. A product takes a pass forward, and one back for each gradient."""
        shape = (*self._blueprint.graph.shape(self._blueprint.tree.order), 1)
        entries = [float(math.prod(shape[axis] for axis in axes)) for axes in self.axes]
        self.cells = 0
        self.seconds = 0.0
        self.shared_seconds = 0.0
        self.seconds_per_pass: dict[int, float] = {}
        calls = len(self._scopes)
        # A factor is held as logs, as values and as its gradient.
        entries_kept = 3 * sum(entries[: len(self._scopes)])
        for index, product in enumerate(self.products, start=len(self._scopes)):
            left, right, _ = product
            axes = {axis for operand in product.operands for axis in self.axes[operand]}
            cells = math.prod(shape[axis] for axis in axes)
            entries_moved = entries[index] + sum(entries[operand] for operand in product.operands)
            if in_logs:
                seconds = cells * costs.SECONDS_PER_LOG_CELL
            else:
                seconds = _seconds(cells, entries_moved)
            passes = 1 + self.needs_gradient(left) + self.needs_gradient(right)
            self.cells += cells
            self.seconds_per_pass[index] = seconds
            self.seconds += passes * seconds
            if cells >= WORTH_SHARING and not in_logs:
                self.shared_seconds += passes * seconds
            calls += passes
            # The gradient of one operand needs the values of the other.
            if self.needs_gradient(right):
                entries_kept += entries[left]
            if right is not None and self.needs_gradient(left):
                entries_kept += entries[right]
        self.bytes = 8 * (entries_kept + 4 * max(entries))
        # The rows of a batch share the overhead of each call.
        self.seconds += calls * costs.SECONDS_PER_CONTRACTION * min(1, self.bytes / BATCH_BYTES)


def _seconds(cells: float, entries_moved: float) -> float:
    """Forecast one contraction of scaled floats."""
    loop_cells = min(cells, _MOST_LOOP_CELLS_PER_ENTRY * entries_moved)
    in_loops = loop_cells * costs.SECONDS_PER_TABLE_CELL
    in_memory = entries_moved * costs.SECONDS_PER_TABLE_ENTRY
    return in_memory + in_loops + cells * costs.SECONDS_PER_MATRIX_CELL
