"""Array types, and the few log-space helpers that every layer needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]

_LONG = 2**13  # entries; a shorter table is not searched for zeros to skip
_SAMPLING_STRIDE = 61  # a prime, so that the sampled entries fall on every state
_LOG_FLOOR = -690.0  # about 1e-300, which is still a normal float

UNDERFLOW_RISK = 1e-100  # a probability below this may have lost its digits


def log(values: ArrayLike) -> Floats:
    """Take logs, with minus infinity for zero and no warning about it."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values), dtype=np.float64)


def log_of_tables(values: Floats) -> Floats:
    """Like `log`, and quicker on a long row that is mostly zeros."""
    places = _sparse_places(values, 0.0)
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
    places = _sparse_places(row, -np.inf)
    if places is None:
        np.exp(row, out=row)
    else:
        values = np.exp(row[places])
        row[:] = 0.0
        row[places] = values
    return row.reshape(logs.shape)


def _sparse_places(row: Floats, usual: float) -> Integers | None:
    """Return where a long row differs from `usual`, if a sample shows that it mostly does not.

    Skipping the rest pays, because a zero makes numpy's log and exp six times as slow.
    """
    if len(row) < _LONG or (row[::_SAMPLING_STRIDE] == usual).mean() < 0.5:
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
    return np.where(logs > -np.inf, np.exp(np.maximum(logs, _LOG_FLOOR)), 0.0)


def log_sum(log_values: Floats, axis: int | tuple[int, ...] | None = None) -> Floats:
    """Add numbers held as logs. SciPy's version costs ten times as much on small arrays."""
    top = _finite_maximum(log_values, axis)
    return log(np.exp(log_values - top).sum(axis=axis)) + top.squeeze(axis=axis)


def normalized(log_values: Floats, axis: int | None = None) -> Floats:
    """Turn log weights into probabilities. Weights that are all zero stay zero."""
    values = np.exp(log_values - _finite_maximum(log_values, axis))
    # The largest value is one, so only a sum of zeros is below that.
    return np.asarray(values / np.maximum(values.sum(axis=axis, keepdims=True), 1.0))


def _finite_maximum(log_values: Floats, axis: int | tuple[int, ...] | None) -> Floats:
    top = np.max(log_values, axis=axis, keepdims=True, initial=-np.inf)
    return np.where(top > -np.inf, top, 0.0)


def offset_halves(table: Any, axes: Sequence[int], shape: Sequence[int]) -> list[Integers]:
    """Return the offsets in a contiguous table along the first half of `axes`, and the second.

    Their outer sum has the offset of each entry that `laid_out` gathers.
    """
    strides = [table.strides[axis] // table.itemsize if axis >= 0 else 0 for axis in axes]
    halves: list[Integers] = []
    for half in (slice(len(shape) // 2), slice(len(shape) // 2, None)):
        offsets = np.zeros(1, np.intp)
        for size, stride in zip(shape[half], strides[half], strict=True):
            offsets = np.add.outer(offsets, stride * np.arange(size)).ravel()
        halves.append(offsets)
    return halves


def laid_out(table: Any, axes: Sequence[int], shape: Sequence[int]) -> Any:
    """Transpose and broadcast a table into a new array of `shape`.

    Axis k of the result is the table's axis `axes[k]`, or a broadcast one if that is -1. The
    entries are gathered by offset, as numpy takes ten times as long over many short axes.
    """
    table = np.ascontiguousarray(table)
    halves = offset_halves(table, axes, shape)
    return table.ravel().take(np.add.outer(*halves)).reshape(shape)
