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
from ccinfer.tabular.base import NetworkEstimator, Table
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
    >>> import pandas as pd
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference, PosteriorImputer
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
    >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    >>> rows = pd.DataFrame({"rain": [None, 0], "wet": [1, None]})
    >>> PosteriorImputer(CollapsedCompilationInference(model)).fit_transform(rows)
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

    def fit(self, X: Table, y: None = None, *, sample_weight: ArrayLike | None = None) -> Self:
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

        Examples
        --------
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference, PosteriorImputer
        >>> infer = CollapsedCompilationInference(DiscreteBayesianNetwork([("rain", "wet")]))
        >>> imputer = PosteriorImputer(infer, learn=True).fit([[0, 0], [1, 1]])
        >>> imputer.inference_.model.get_cpds("rain").values.round(2)
        array([0.5, 0.5])
        """
        self._check_parameters()
        model = self._given_model
        learner = None
        X = as_pandas(X)
        with self._keeping_the_old_fit_on_error():
            if self.learn:
                self._start_fit(X, list(getattr(model, "nodes", ())))
                weights = read_weights(sample_weight, self._table(X))
                self._choose_bins(X, weights)
                rows = self._evidence(X)
                learner = self._first_learner(rows, rows, weights)
                network = learner.network
            else:
                network = self._network(model, X)
                self._start_fit(X, network.names)
                rows = self._evidence(X)
                read_rows(network, rows, self._inference.numbers)  # to check them
            self._fills = {name: self._fills_for(network, name, rows[name]) for name in rows}
            self._finish_fit(X, learner)
        return self

    def transform(self, X: Table) -> pd.DataFrame | NDArray[Any]:
        """Fill the gaps. Every other cell stays as it is.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_features)
            With the columns that `fit` had. Variables that have none are summed out.

        Returns
        -------
        DataFrame or ndarray
            A frame for a frame, and else an array.

        Examples
        --------
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference, PosteriorImputer
        >>> infer = CollapsedCompilationInference(DiscreteBayesianNetwork([("rain", "wet")]))
        >>> imputer = PosteriorImputer(infer, learn=True).fit([[0, 0], [1, 1]])
        >>> imputer.transform([[None, 1]])
        array([[1, 1]])
        """
        check_is_fitted(self)
        X = as_pandas(X)
        filled = self._table(X).copy()
        evidence = self._known_evidence(X)
        unknown = [name for name in evidence.columns if name not in self._fills]
        if unknown:
            raise ValueError(f"X has columns that fit did not have: {listed(unknown)}.")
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
        """Return the state for each gap, by marginal MAP. Equal rows are searched once."""
        context = context_for(self.inference_, evidence)
        rows = read_rows(context.network, evidence, context.settings.numbers)
        states = np.zeros(is_gap.shape, np.int64)
        solved: dict[tuple[int, bytes], list[int]] = {}
        unproven = []
        for row in np.flatnonzero(is_gap.any(axis=1)):
            distinct_row = rows.inverse[row]
            # A value that was never seen is no evidence, but is no gap to fill either.
            key = distinct_row, is_gap[row].tobytes()
            if key not in solved:
                wanted = list(itertools.compress(rows.variables, is_gap[row]))
                row_context = context.within(context.limits.shared_by(1))  # with a fresh clock
                try:
                    solved[key], is_exact = best_states(
                        row_context, wanted, rows.evidence(distinct_row)
                    )
                except ImpossibleEvidenceError:
                    raise ImpossibleEvidenceError(
                        f"The row with index {spelt(evidence.index[row])} is impossible under the "
                        "model, so its gaps cannot be filled."
                    ) from None
                if not is_exact:
                    unproven.append(evidence.index[row])
            states[row, is_gap[row]] = solved[key]
        if unproven:
            warn(
                f"In the rows with index {listed(unproven)}, the gaps have the best states found, "
                "which are not proven to be the best. Raise time_limit or n_samples."
            )
        return states

    def _fills_for(self, network: Network, name: Hashable, column: pd.Series) -> list[Any]:
        """Return the value that fills a gap for each state, spelt as in the rest of the column."""
        if name in self._bins:
            return list(self._bins[name].medians.tolist())
        states = list(network.states[network.number(name)])
        finder = StateFinder(name, states, numbers=self._inference.numbers)
        _, distinct_cells = factorize(column)
        cells = [cell for cell in distinct_cells if not finder.is_several(cell)]
        finder.read_alike(cells)
        spellings = {finder.named(cell): cell for cell in cells}
        numbers = as_numbers(column) if cells else None
        if numbers is not None:  # a numeric column is filled with numbers
            if finder.intervals and finder.reads_values:
                for position, interval in finder.intervals.items():
                    inside = [number for number in numbers.tolist() if number in interval]
                    states[position] = float(np.median(inside)) if inside else middle_of(interval)
            elif None in spellings:  # a cell names no state, so the column holds positions
                states = list(range(len(states)))
            else:
                for position, state in enumerate(states):
                    number = as_number(state)
                    if number is not None:
                        states[position] = number
        return [spellings.get(position, state) for position, state in enumerate(states)]


def _filled(column: pd.Series, is_gap: NDArray[np.bool_], fills: list[Any]) -> pd.Series:
    """Return the column with its gaps filled, and with its dtype if that can hold the fills."""
    cells = column.to_numpy(object, copy=True)
    for row, fill in zip(np.flatnonzero(is_gap), fills, strict=True):
        cells[row] = fill
    result = pd.Series(cells, column.index, object)
    if isinstance(column.dtype, pd.CategoricalDtype):
        new = [fill for fill in dict.fromkeys(fills) if fill not in column.cat.categories]
        return result.astype(column.cat.add_categories(new).dtype)
    are_numbers = (type(fill) is not bool and isinstance(fill, Real) for fill in fills)
    if column.dtype.kind == "f" and all(are_numbers):
        return result.astype(column.dtype)
    with suppress(TypeError, ValueError):
        same = result.astype(column.dtype)
        if same.tolist() == result.tolist():
            return same
    return result.infer_objects()
