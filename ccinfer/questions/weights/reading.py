"""A user's likelihoods and parameters, checked, and read a few rows at a time."""

from collections.abc import Callable, Hashable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccinfer.model.network import Network
from ccinfer.model.spelling import spelt
from ccinfer.support.arrays import Floats, log

# The two arguments that hold weights, as `Weights.keys` numbers them.
_LIKELIHOODS, _PARAMETERS = range(2)


class WeightedNames(NamedTuple):
    """What has weights. A model is compiled once for each of these."""

    likelihoods: tuple[int, ...] = ()
    """Variables."""
    parameters: tuple[int, ...] = ()
    """Positions among the model's tables."""


class Weights:
    """The cells of all arrays lie end to end: the likelihoods first, and each kind by number."""

    def __init__(
        self,
        network: Network,
        likelihoods: Mapping[Any, ArrayLike] | None,
        parameters: Mapping[Any, ArrayLike] | None,
        *,
        in_logs: bool,
    ) -> None:
        self._in_logs = in_logs
        prefix = "log_" if in_logs else ""
        labels = f"{prefix}likelihoods", f"{prefix}parameters"
        variables = _numbered(likelihoods, labels[_LIKELIHOODS], network.number)
        tables = _numbered(parameters, labels[_PARAMETERS], lambda key: _table_of(network, key))
        self.names = WeightedNames(tuple(variables), tuple(tables))
        self.keys = [(_LIKELIHOODS, key) for key in variables.values()]
        """For each array, which of the two arguments it is from, and its key there."""
        self.keys += [(_PARAMETERS, key) for key in tables.values()]
        scopes = [[v] for v in variables] + [network.record.tables[k][0] for k in tables]

        arguments = likelihoods or {}, parameters or {}
        self._arrays = []
        row_counts = dict[int, str]()  # with the first array that has each
        for (argument, key), scope in zip(self.keys, scopes, strict=True):
            what = f"{labels[argument]}[{spelt(key)}]"
            shape = network.graph.shape(scope)
            array = _checked(arguments[argument][key], shape, what, in_logs=in_logs)
            has_rows = array.ndim > len(shape)
            if has_rows:
                row_counts.setdefault(len(array), what)
            self._arrays.append((array, has_rows))
        if len(row_counts) > 1:
            (count, what), (other_count, other), *_ = row_counts.items()
            raise ValueError(f"{what} has {count:,} rows, but {other} has {other_count:,}.")
        self.rows = next(iter(row_counts), 1)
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


def _numbered(
    given: object, argument: str, number: Callable[[Hashable], int]
) -> dict[int, Hashable]:
    """Return the user's keys by the number of their variable or table, in increasing order."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict of arrays, not a {type(given).__name__}.")
    return dict(sorted((number(key), key) for key in given))


def _table_of(network: Network, key: Hashable) -> int:
    """Return the position of a table: a CPD's key is its variable, and a factor's its index."""
    if network.is_bayesian:
        return network.number(key)
    count = len(network.record.tables)
    if isinstance(key, bool) or not isinstance(key, Integral) or not 0 <= int(key) < count:
        raise ValueError(
            f"In a {network.record.kind}, a parameter's key is a position in model.factors, "
            f"from 0 to {count - 1}. {spelt(key)} is not."
        )
    return int(key)


def _checked(given: ArrayLike, shape: tuple[int, ...], what: str, *, in_logs: bool) -> NDArray[Any]:
    """Return valid weights as an array. It is not copied, so more rows take no more memory."""
    try:
        array = np.asarray(given)
        if array.dtype == object:
            array = array.astype(float)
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
