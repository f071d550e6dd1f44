"""Cut a numeric column at its quantiles."""

from collections.abc import Hashable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ccinfer.model.spelling import spelt
from ccinfer.support.arrays import Floats


class Bins(NamedTuple):
    intervals: pd.IntervalIndex
    """The outer ones are open, so every number falls in one."""
    medians: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats, count: int) -> Self:
        """Ties may leave fewer than `count`. None is empty."""
        values, weights = values[np.isfinite(values)], weights[np.isfinite(values)]
        edges = np.unique(_quantiles(values, weights, np.arange(1, count) / count))
        edges = edges[np.unique(edges.searchsorted(values))[:-1]]
        places = edges.searchsorted(values)
        medians = [
            _quantiles(values[places == k], weights[places == k], 0.5)
            for k in range(len(edges) + 1)
        ]
        return cls(pd.IntervalIndex.from_breaks([-np.inf, *edges, np.inf]), np.array(medians))

    def cut(self, name: Hashable, column: pd.Series) -> pd.Categorical:
        values = as_numbers(column)
        if values is None:
            raise ValueError(
                f"The column {spelt(name)} was cut into bins, so it must hold numbers."
            )
        codes = self.intervals.right.to_numpy()[:-1].searchsorted(values)
        return pd.Categorical.from_codes(np.where(np.isnan(values), -1, codes), self.intervals)


def as_numbers(column: pd.Series) -> Floats | None:
    """Return None unless every cell is a number or a gap. Truth values and categories are not."""
    if column.dtype.kind not in "iuf":
        if isinstance(column.dtype, pd.CategoricalDtype) and column.notna().any():
            return None
        cells = column.dropna().tolist()
        if not all(isinstance(cell, Real) and not isinstance(cell, bool) for cell in cells):
            return None
    return np.asarray(column.to_numpy(float, na_value=np.nan))


def count_for(bins: Any, name: Hashable) -> int | None:
    count = bins.get(name) if isinstance(bins, Mapping) else bins
    if count is not None and (not isinstance(count, Integral) or int(count) < 2):
        raise ValueError(
            f"bins must be None, a number of at least 2, or a dict of those, not {bins!r}."
        )
    return None if count is None else int(count)


def _quantiles(values: Floats, weights: Floats, shares: Any) -> Any:
    if weights.min() == weights.max():
        return np.quantile(values, shares)
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")
