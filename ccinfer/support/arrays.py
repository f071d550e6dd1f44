"""Array types, and the few log-space helpers that every layer needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]

# A prime, so that the samples fall on every state.
_LONG = 2**13
_SAMPLED = 61

FAINT = 1e-100  # a probability below this may have lost its digits


def log(values: ArrayLike) -> Floats:
    """Take logs, with minus infinity for zero and no warning about it."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values), dtype=np.float64)


def log_of_tables(values: Floats) -> Floats:
    """Like `log`, and quicker on a long row that is mostly zeros."""
    places = _few_others(values, 0.0)
    if places is None:
        return log(values)
    logs = np.full(len(values), -np.inf)
    logs[places] = np.log(values[places])
    return logs


def exp_of_table(logs: Floats) -> Floats:
    """Leave log space. The result is in C order, and may take over the memory of `logs`."""
    if logs.size < _LONG:
        return np.exp(logs, order="C")
    row = logs.ravel()
    places = _few_others(row, -np.inf)
    if places is None:
        np.exp(row, out=row)
    else:
        values = np.exp(row[places])
        row[:] = 0.0
        row[places] = values
    return row.reshape(logs.shape)


def _few_others(row: Floats, usual: float) -> Integers | None:
    """List the other entries, if few. A zero makes numpy's log and exp six times as slow."""
    if len(row) < _LONG or (row[::_SAMPLED] == usual).mean() < 0.5:
        return None
    return np.flatnonzero(row != usual)


def exp_in_range(log_value: float) -> float:
    """Leave log space, or explain that the number is beyond the range of a float."""
    if abs(log_value) > np.log(np.finfo(np.float64).max):
        raise ValueError(
            f"The unnormalised result is about 10^{log_value / np.log(10):.0f}, beyond the range "
            "of a float. Probabilities and log_partition_ have no such limit."
        )
    return float(np.exp(log_value))


def exp_positive(log_values: ArrayLike) -> Floats:
    """Undo `log`, but never let a possible event underflow to an impossible one."""
    logs = np.asarray(log_values, dtype=np.float64)
    return np.where(logs > -np.inf, np.exp(np.maximum(logs, -690.0)), 0.0)


def log_sum(log_values: Floats, axis: int | tuple[int, ...] | None = None) -> Floats:
    """Add numbers held as logs. SciPy's version costs ten times as much on small arrays."""
    top = _finite_maximum(log_values, axis)
    return log(np.exp(log_values - top).sum(axis=axis)) + top.squeeze(axis=axis)


def normalized(log_values: Floats, axis: int | None = None) -> Floats:
    """Turn log weights into probabilities. Weights that are all zero stay zero."""
    values = np.exp(log_values - _finite_maximum(log_values, axis))
    return np.asarray(values / np.maximum(values.sum(axis=axis, keepdims=True), 1.0))


def _finite_maximum(log_values: Floats, axis: int | tuple[int, ...] | None) -> Floats:
    top = np.max(log_values, axis=axis, keepdims=True, initial=-np.inf)
    return np.where(top > -np.inf, top, 0.0)


def laid_out(table: Any, axes: Sequence[int], shape: Sequence[int]) -> Any:
    """Copy a table into `shape`, along whose axis k lies the table's `axes[k]`, or none if -1.

    numpy takes ten times as long over a table with many short axes.
    """
    table = np.ascontiguousarray(table)
    strides = [table.strides[axis] // table.itemsize if axis >= 0 else 0 for axis in axes]
    halves = []
    for half in (slice(len(shape) // 2), slice(len(shape) // 2, None)):
        offsets = np.zeros(1, np.intp)
        for size, stride in zip(shape[half], strides[half], strict=True):
            offsets = np.add.outer(offsets, stride * np.arange(size)).ravel()
        halves.append(offsets)
    return table.ravel().take(np.add.outer(*halves)).reshape(shape)
