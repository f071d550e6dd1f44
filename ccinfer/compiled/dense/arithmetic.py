"""Two ways to hold the numbers of a table: scaled floats, and logs where those run out of range.

The last axis of every table runs over the rows being evaluated, or has length one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from ccinfer.support.arrays import Floats, exp_of_table, exp_positive, log
from ccinfer.tables.contraction import Axes, contract, contract_logs
from ccinfer.tables.pieces import Resources

_SAFE_LOG = 670.0  # a float reaches e^±708


class RangeError(ArithmeticError):
    """The entries of a table lie too far apart for scaled floats."""


@dataclass(slots=True)
class Table:
    """An operand or a result. Only `Scaled` uses the fields after `values`."""

    axes: Axes
    values: Floats
    lowest: float = 0.0
    highest: float = 0.0
    """Bounds on the logs of the positive values. They cost nothing, unlike the true extremes."""
    divisor: Floats | None = None
    """What the values were divided by after they were computed."""
    log_unit: Floats | float = 0.0
    """What a leaf's values were divided by beforehand."""


class Arithmetic(ABC):
    """The operations of one evaluation, forward to the total and back to the posteriors."""

    @abstractmethod
    def leaf(self, axes: Axes, log_values: Floats) -> Table:
        """Convert a factor or an input from logs."""

    @abstractmethod
    def product(self, left: Table, right: Table, axes: Axes) -> Table:
        """Multiply two tables, and sum the result down to `axes`."""

    @abstractmethod
    def total(self, root: Table) -> tuple[Floats, Floats]:
        """Return the log total, and its gradient with respect to `root`."""

    @abstractmethod
    def gradient(self, table: Table, sibling: Table, axes: Axes, above: Floats) -> Floats:
        """Return the gradient for `table`, from the one over `axes` for its product."""

    @abstractmethod
    def posterior(self, table: Table, gradient: Floats) -> Floats:
        """Return the probability of each cell, from the gradient of the log total."""

    @abstractmethod
    def unit(self, root: Table) -> Floats:
        """Return the gradient for `root` of the total, not of its log. It exists even at zero."""

    @abstractmethod
    def log_derivative(self, leaf: Table, gradient: Floats) -> Floats:
        """Return the logs of the total's derivatives, from a gradient that began with `unit`."""

    @abstractmethod
    def weights(self, tables: Sequence[Floats]) -> Floats:
        """Multiply values into plain weights. Each row of the first axis may have any scale."""


class Scaled(Arithmetic):
    """Floats, rescaled whenever the next product could leave their range."""

    def __init__(self, compiled: bool, means: Resources) -> None:
        self._contract = partial(contract, compiled=compiled, means=means)
        self._means = means
        self._log_scale: Floats = np.zeros(1)

    def leaf(self, axes: Axes, log_values: Floats) -> Table:
        top = log_values.reshape(-1, log_values.shape[-1]).max(axis=0)
        top = np.where(top > -np.inf, top, 0.0)
        log_values = np.subtract(log_values, top, order="C")
        lowest = float(log_values.min())
        if lowest == -np.inf:
            lowest = float(log_values.min(where=log_values > -np.inf, initial=0.0))
        if lowest < -_SAFE_LOG:
            raise RangeError
        self._log_scale = self._log_scale + top
        return Table(axes, exp_of_table(log_values), lowest, log_unit=top)

    def product(self, left: Table, right: Table, axes: Axes) -> Table:
        if left.lowest + right.lowest < -_SAFE_LOG or left.highest + right.highest > _SAFE_LOG / 2:
            self._rescale(left)
            self._rescale(right)
            if left.lowest + right.lowest < -_SAFE_LOG:
                raise RangeError
        values = self._contract(left.values, left.axes, right.values, right.axes, axes)
        shapes = left.values.shape + right.values.shape
        sizes = dict(zip(left.axes + right.axes, shapes, strict=True))
        log_terms = math.log(math.prod(size for axis, size in sizes.items() if axis not in axes))
        lowest = left.lowest + right.lowest
        highest = left.highest + right.highest + log_terms
        return Table(axes, values, lowest, highest)

    def total(self, root: Table) -> tuple[Floats, Floats]:
        positive = root.values > 0
        gradient = positive / np.where(positive, root.values, 1.0)  # zero where the total is
        return log(root.values) + self._log_scale, gradient

    def gradient(self, table: Table, sibling: Table, axes: Axes, above: Floats) -> Floats:
        shared = tuple(axis for axis in table.axes if axis in axes or axis in sibling.axes)
        gradient = self._contract(above, axes, sibling.values, sibling.axes, shared)
        if table.divisor is not None:
            self._divide(gradient, table.divisor)
        return _stretched(gradient, shared, table)

    def posterior(self, table: Table, gradient: Floats) -> Floats:
        posterior = table.values * gradient
        return posterior if table.divisor is None else posterior * table.divisor

    def unit(self, root: Table) -> Floats:
        return np.ones_like(root.values)

    def log_derivative(self, leaf: Table, gradient: Floats) -> Floats:
        return np.asarray(log(gradient) + (self._log_scale - leaf.log_unit))

    def weights(self, tables: Sequence[Floats]) -> Floats:
        return reduce(np.multiply, tables)

    def check(self, posteriors: Floats) -> None:
        """Raise RangeError if the result of an evaluation cannot be trusted."""
        if not (posteriors < np.inf).all():  # a gradient can overflow at a zero
            raise RangeError

    def _rescale(self, table: Table) -> None:
        """Divide each row by its maximum, in place, and tighten the table's bounds."""
        tops, bottoms = zip(*self._means.over_parts(_extremes, table.values), strict=True)
        top = reduce(np.maximum, tops)
        smallest = reduce(np.minimum, bottoms)
        table.divisor = np.where(top > 0, top, 1.0)
        table.lowest = min(0.0, float((np.log(smallest) - np.log(table.divisor)).min()))
        table.highest = 0.0
        self._divide(table.values, table.divisor)
        self._log_scale = self._log_scale + np.log(table.divisor)

    def _divide(self, values: Floats, divisor: Floats) -> None:
        def divide(part: Floats) -> None:
            with np.errstate(over="ignore", invalid="ignore"):  # each thread has its own
                part /= divisor

        self._means.over_parts(divide, values)


class Logarithmic(Arithmetic):
    """Logs, which are much slower but never run out of range."""

    def leaf(self, axes: Axes, log_values: Floats) -> Table:
        return Table(axes, log_values)

    def product(self, left: Table, right: Table, axes: Axes) -> Table:
        return Table(axes, contract_logs(left.values, left.axes, right.values, right.axes, axes))

    def total(self, root: Table) -> tuple[Floats, Floats]:
        return root.values, np.where(root.values > -np.inf, -root.values, -np.inf)

    def gradient(self, table: Table, sibling: Table, axes: Axes, above: Floats) -> Floats:
        shared = tuple(axis for axis in table.axes if axis in axes or axis in sibling.axes)
        gradient = contract_logs(above, axes, sibling.values, sibling.axes, shared)
        return _stretched(gradient, shared, table)

    def posterior(self, table: Table, gradient: Floats) -> Floats:
        return exp_positive(table.values + gradient)

    def unit(self, root: Table) -> Floats:
        return np.zeros_like(root.values)

    def log_derivative(self, leaf: Table, gradient: Floats) -> Floats:
        return gradient

    def weights(self, tables: Sequence[Floats]) -> Floats:
        logs = reduce(np.add, tables)
        return np.asarray(np.exp(logs - logs.max(axis=tuple(range(1, logs.ndim)), keepdims=True)))


def _extremes(values: Floats) -> tuple[Floats, Floats]:
    """Return the largest value for each row, and the smallest that is positive."""
    values = values.reshape(-1, values.shape[-1])
    smallest = values.min(axis=0)
    if not smallest.all():
        smallest = values.min(axis=0, where=values > 0, initial=np.inf)
    return values.max(axis=0), smallest


def _stretched(gradient: Floats, axes: Axes, table: Table) -> Floats:
    """Repeat `gradient` along the axes that only `table` has."""
    if len(axes) == len(table.axes):
        return gradient
    missing = [index for index, axis in enumerate(table.axes) if axis not in axes]
    return np.broadcast_to(np.expand_dims(gradient, missing), table.values.shape).copy()
