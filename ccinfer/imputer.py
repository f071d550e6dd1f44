"""A network as a scikit-learn imputer."""

import itertools
from collections.abc import Hashable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ccinfer.errors import ImpossibleEvidenceError, warn
from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.estimator.access import context_for
from ccinfer.learning.em import read_weights
from ccinfer.model.cells import as_pandas, factorize, read_rows
from ccinfer.model.intervals import as_number, middle_of
from ccinfer.model.network import Network
from ccinfer.model.spelling import listed, spelt
from ccinfer.model.states import StateFinder
from ccinfer.questions.explanation import best_states
from ccinfer.tabular.base import NetworkEstimator
from ccinfer.tabular.bins import as_numbers


class PosteriorImputer(OneToOneFeatureMixin, TransformerMixin, NetworkEstimator):
    """Fill the gaps of each row with their jointly most probable states, given the rest of it.

    Parameters
    ----------
    inference : CollapsedCompilationInference
        With its `model` set. It is cloned, and never changed. Its limits hold for each row.
    learn : bool, default=False
        If true, `fit` learns the CPDs as `learn_parameters` does.
    bins : int or dict, optional
        As in `PosteriorClassifier`. A gap in a column that is cut gets the median of its bin.
    pseudo_counts : float, default=1.0
        Added to each cell of each CPD, when learning.

    Attributes
    ----------
    inference_ : CollapsedCompilationInference
        Its `model` is the learned one, if any.
    n_features_in_ : int
        The number of columns. Those of an array are the model's variables, in the model's order.
    feature_names_in_ : ndarray
        Set when the columns of X are strings.

    Examples
    --------
    >>> rows = pd.DataFrame({"rain": [np.nan, 0], "wet": [1, np.nan]})
    >>> PosteriorImputer(example_inference()).fit_transform(rows)
       rain  wet
    0   1.0  1.0
    1   0.0  0.0
    """

    def __init__(
        self,
        inference: CollapsedCompilationInference,
        learn: bool = False,
        *,
        bins: int | Mapping[Hashable, int] | None = None,
        pseudo_counts: float = 1.0,
    ) -> None:
        self.inference = inference
        self.learn = learn
        self.bins = bins
        self.pseudo_counts = pseudo_counts

    def fit(
        self, X: pd.DataFrame | ArrayLike, y: None = None, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn from the rows, or with `learn=False` check them against the network.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_features)
            NaN or None is a gap.
        y : None
            Ignored.
        sample_weight : array of shape (n_rows,), optional
            How many rows each one counts as.

        Returns
        -------
        PosteriorImputer
            This estimator.
        """
        self._check_parameters()
        model = self.inference.model
        learner = None
        X = as_pandas(X)
        with self._keeping_the_old_fit_on_error():
            if self.learn:
                self._start(X, list(getattr(model, "nodes", ())))
                weights = read_weights(sample_weight, self._table(X))
                self._choose_bins(X, weights)
                rows = self._evidence(X)
                learner = self._first_learner(rows, rows, weights)
                network = learner.network
            else:
                network = self._network(model, X)
                self._start(X, network.names)
                read_rows(network, rows := self._evidence(X), self._inference.numbers)
            self._fills = {name: self._fills_for(network, name, rows[name]) for name in rows}
            self._finish(X, learner)
        return self

    def transform(self, X: pd.DataFrame | ArrayLike) -> pd.DataFrame | NDArray[Any]:
        """Fill the gaps. Every other cell stays as it is.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_features)
            With the columns that `fit` had. Variables that have none are summed out.

        Returns
        -------
        DataFrame or ndarray
            A frame for a frame, and else an array.
        """
        check_is_fitted(self)
        X = as_pandas(X)
        filled = self._table(X).copy()
        evidence = self._known_evidence(X)
        strangers = [name for name in evidence.columns if name not in self._fills]
        if strangers:
            raise ValueError(f"X has columns that fit did not have: {listed(strangers)}.")
        missing = [name for name in self._fills if name not in evidence.columns]
        if missing:
            raise ValueError(f"X lacks columns that fit had: {listed(missing)}.")
        is_gap = filled[evidence.columns].isna().to_numpy()
        states = self._best_states(evidence, is_gap)
        for index in np.flatnonzero(is_gap.any(axis=0)):
            name = evidence.columns[index]
            gaps = is_gap[:, index]
            fills = [self._fills[name][state] for state in states[gaps, index]]
            filled[name] = _filled(filled[name], gaps, fills)
        return filled if isinstance(X, pd.DataFrame) else filled.infer_objects().to_numpy()

    def _best_states(self, evidence: pd.DataFrame, is_gap: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Rows that are alike are searched once."""
        context = context_for(self.inference_, evidence)
        rows = read_rows(context.network, evidence, context.settings.numbers)
        found = np.zeros(is_gap.shape, np.int64)
        known = dict[Any, list[int]]()
        unproven = []
        for row in np.flatnonzero(is_gap.any(axis=1)):
            key = rows.inverse[row], is_gap[row].tobytes()
            if key not in known:
                wanted = list(itertools.compress(rows.variables, is_gap[row]))
                alone = context.within(context.limits.shared_by(1))
                try:
                    known[key], is_exact = best_states(alone, wanted, rows.evidence(key[0]))
                except ImpossibleEvidenceError:
                    raise ImpossibleEvidenceError(
                        f"The row with index {spelt(evidence.index[row])} is impossible under the "
                        "model, so its gaps cannot be filled."
                    ) from None
                unproven += [] if is_exact else [evidence.index[row]]
            found[row, is_gap[row]] = known[key]
        if unproven:
            warn(
                f"In the rows with index {listed(unproven)}, the gaps have the best states found, "
                "which are not proven to be the best. Raise time_limit or n_samples."
            )
        return found

    def _fills_for(self, network: Network, name: Hashable, column: pd.Series) -> list[Any]:
        """Return a value for each state, spelt as the column has been."""
        if name in self._bins:
            return list(self._bins[name].medians.tolist())
        states = list(network.states[network.number(name)])
        finder = StateFinder(name, states, numbers=self._inference.numbers)
        cells = [cell for cell in factorize(column)[1] if not finder.is_several(cell)]
        finder.read_alike(cells)
        spellings = {finder.named(cell): cell for cell in cells}
        if cells and (numbers := as_numbers(column)) is not None:
            if finder.intervals and finder.reads_values:
                for position, interval in finder.intervals.items():
                    inside = [number for number in numbers.tolist() if number in interval]
                    states[position] = float(np.median(inside)) if inside else middle_of(interval)
            elif None in spellings:
                states = list(range(len(states)))
            else:
                states = [s if (number := as_number(s)) is None else number for s in states]
        return [spellings.get(position, state) for position, state in enumerate(states)]


def _filled(column: pd.Series, is_gap: NDArray[np.bool_], fills: list[Any]) -> pd.Series:
    """Keep the column's dtype if it can hold them."""
    cells = column.to_numpy(object, copy=True)
    for row, fill in zip(np.flatnonzero(is_gap), fills, strict=True):
        cells[row] = fill
    result = pd.Series(cells, column.index, object)
    if isinstance(column.dtype, pd.CategoricalDtype):
        new = [fill for fill in dict.fromkeys(fills) if fill not in column.cat.categories]
        return result.astype(column.cat.add_categories(new).dtype)
    if column.dtype.kind == "f" and all(
        type(fill) is not bool and isinstance(fill, Real) for fill in fills
    ):
        return result.astype(column.dtype)
    with suppress(TypeError, ValueError):
        same = result.astype(column.dtype)
        if same.tolist() == result.tolist():
            return same
    return result.infer_objects()
