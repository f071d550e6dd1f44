"""Scaled floats for tables with long tails, which would otherwise need logs and 20 times as long.

An entry far below its table's largest is raised to a floor. That only adds mass, and the backward
pass says how much: at most the floor times the table's gradient. Unless that is negligible, the
evaluation fails, as it would have anyway.
"""

import math

import numpy as np

from ccinfer.compiled.dense.arithmetic import RangeError, Scaled, Table
from ccinfer.support.arrays import UNDERFLOW_RISK, Floats
from ccinfer.tables.contraction import Axes
from ccinfer.tables.pieces import Resources

_LOG_FLOOR = -330.0  # so that a product of two is still in range
_FLOOR = math.exp(_LOG_FLOOR)
_MOST_ADDED = 1e-12 * UNDERFLOW_RISK


class Floored(Scaled):
    def __init__(self, compiled: bool, means: Resources) -> None:
        super().__init__(compiled, means)
        self._unchecked: dict[int, Table] = {}
        """The tables that were floored, by id, until their gradients are known."""
        self._added = 0.0
        """A bound on the share of the total that flooring has added."""

    def leaf(self, axes: Axes, log_values: Floats) -> Table:
        floor = log_values.reshape(-1, log_values.shape[-1]).max(axis=0) + _LOG_FLOOR
        is_low = (log_values < floor) & (log_values > -np.inf)
        if not is_low.any():
            return super().leaf(axes, log_values)
        table = super().leaf(axes, np.where(is_low, floor, log_values))
        self._unchecked[id(table)] = table
        return table

    def gradient(self, table: Table, sibling: Table, axes: Axes, above: Floats) -> Floats:
        gradient = super().gradient(table, sibling, axes, above)
        if self._unchecked.pop(id(table), None):
            scale = 1.0 if table.divisor is None else float(table.divisor.max())
            self._added += _FLOOR * scale * float(gradient.sum())
        return gradient

    def check(self, posteriors: Floats) -> None:
        super().check(posteriors)
        if self._unchecked or not self._added < _MOST_ADDED:
            raise RangeError

    def _rescale(self, table: Table) -> None:
        super()._rescale(table)
        if table.lowest < _LOG_FLOOR - 1:
            np.maximum(table.values, _FLOOR, out=table.values, where=table.values > 0)
            table.lowest = _LOG_FLOOR
            self._unchecked[id(table)] = table
