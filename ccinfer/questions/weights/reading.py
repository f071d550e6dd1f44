"""A user's likelihoods and parameters, checked, and read a few rows at a time."""

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ccinfer.model.network import Network
from ccinfer.model.spelling import spelt
from ccinfer.support.arrays import Floats, log


class WeightedNames(NamedTuple):
    """What has weights. A model is compiled once for each of these."""

    likelihoods: tuple[int, ...] = ()
    """Variables."""
    parameters: tuple[int, ...] = ()
    """Positions among the model's tables."""


class Weights:
    """The cells of all arrays lie end to end: the likelihoods first, and each kind by number."""

    def __init__(
        self, network: Network, likelihoods: Any, parameters: Any, *, in_logs: bool
    ) -> None:
        self._in_logs = in_logs
        prefix = "log_" if in_logs else ""
        variables = _numbered(likelihoods, f"{prefix}likelihoods", network.number)
        tables = _numbered(parameters, f"{prefix}parameters", lambda key: _table_of(network, key))
        self.names = WeightedNames(tuple(variables), tuple(tables))
        self.keys = [(0, key) for key in variables.values()] + [(1, key) for key in tables.values()]
        """For each array, which of the two arguments it is from, and its key there."""
        scopes = [[v] for v in variables] + [network.record.tables[k][0] for k in tables]
        self._arrays = []
        counts = dict[int, str]()
        for (argument, key), scope in zip(self.keys, scopes, strict=True):
            what = f"{prefix}{('likelihoods', 'parameters')[argument]}[{spelt(key)}]"
            shape = network.graph.shape(scope)
            array = _checked((likelihoods, parameters)[argument][key], shape, what, in_logs=in_logs)
            if array.ndim > len(shape):
                counts.setdefault(len(array), what)
            self._arrays.append((array, array.ndim > len(shape)))
        if len(counts) > 1:
            (count, what), (other_count, other), *_ = counts.items()
            raise ValueError(f"{what} has {count:,} rows, but {other} has {other_count:,}.")
        self.rows = next(iter(counts), 1)
        self.sizes = list(map(network.graph.cells, scopes))

    def logs(self, rows: slice) -> Floats:
        """Return a row for each cell, and a column for each of `rows`."""
        count = len(range(self.rows)[rows])
        cells = np.empty((sum(self.sizes), count))
        start = 0
        for (array, has_rows), size in zip(self._arrays, self.sizes, strict=True):
            cells[start : start + size] = (array[rows] if has_rows else array).reshape(-1, size).T
            start += size
        return cells if self._in_logs else log(cells)


def _numbered(given: Any, argument: str, number: Any) -> dict[int, Hashable]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict of arrays, not a {type(given).__name__}.")
    return dict(sorted((number(key), key) for key in given))


def _table_of(network: Network, key: Any) -> int:
    if network.is_bayesian:
        return network.number(key)
    count = len(network.record.tables)
    if isinstance(key, bool) or not isinstance(key, Integral) or not 0 <= int(key) < count:
        raise ValueError(
            f"In a {network.record.kind}, a parameter's key is a position in model.factors, "
            f"from 0 to {count - 1}. {spelt(key)} is not."
        )
    return int(key)


def _checked(given: Any, shape: tuple[int, ...], what: str, *, in_logs: bool) -> Any:
    """An array is not copied, so more rows take no more memory."""
    try:
        array = np.asarray(given)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{what} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{what} must be an array of real numbers, not of {array.dtype}.")
    if shape not in (array.shape, array.shape[1:]):
        with_rows = f"(rows, {', '.join(map(str, shape))})"
        raise ValueError(f"{what} must have the shape {shape} or {with_rows}, not {array.shape}.")
    highest = array.max(initial=0)
    if not highest < np.inf:
        raise ValueError(f"{what} has an entry that is {'infinite' if highest > 0 else 'NaN'}.")
    if not in_logs and array.min(initial=0) < 0:
        raise ValueError(f"{what} has a negative entry. Weights are not logs, and cannot be.")
    return array
