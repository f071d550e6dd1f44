"""Cut a numeric column at its quantiles."""

from collections.abc import Hashable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ccinfer.model.spelling import spelt
from ccinfer.support.arrays import Floats


class Bins(NamedTuple):
    """The intervals that a column is cut into, and the median of the data in each."""

    intervals: pd.IntervalIndex
    """The outer ones are open, so every number falls in one."""
    medians: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats, count: int) -> Self:
        """Make bins of about equal weight. Ties may leave fewer than `count`, but no empty one."""
        is_finite = np.isfinite(values)
        values = values[is_finite]
        weights = weights[is_finite]
        edges = np.unique(_quantiles(values, weights, np.arange(1, count) / count))
        # Keep the upper edge of each bin that holds a value, except the last, which is open.
        occupied = np.unique(edges.searchsorted(values))
        edges = edges[occupied[:-1]]
        codes = edges.searchsorted(values)
        medians = [
            _quantiles(values[codes == code], weights[codes == code], 0.5)
            for code in range(len(edges) + 1)
        ]
        return cls(pd.IntervalIndex.from_breaks([-np.inf, *edges, np.inf]), np.array(medians))

    def cut(self, name: Hashable, column: pd.Series) -> pd.Categorical:
        """Replace each number by its interval. Gaps stay gaps."""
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


def bin_count(bins: object, name: Hashable) -> int | None:
    """Check the parameter `bins`, and return what it asks for one column."""
    count = bins.get(name) if isinstance(bins, Mapping) else bins
    if count is not None and (not isinstance(count, Integral) or int(count) < 2):
        raise ValueError(
            f"bins must be None, a number of at least 2, or a dict of those, not {bins!r}."
        )
    return None if count is None else int(count)


def _quantiles(values: Floats, weights: Floats, levels: Floats | float) -> Any:
    if weights.min() == weights.max():
        return np.quantile(values, levels)
    return np.quantile(values, levels, weights=weights, method="inverted_cdf")
