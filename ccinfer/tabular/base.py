"""A scikit-learn estimator around a network, which it may learn from the rows it is given."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pgmpy.models import DynamicBayesianNetwork
from sklearn.base import BaseEstimator, clone

from ccinfer.errors import UnsupportedModelError, warn
from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.learning.em import Learner
from ccinfer.learning.start import as_model, states_in
from ccinfer.methods.parameters import make_rng
from ccinfer.model.cells import as_frame, factorize
from ccinfer.model.conversion import to_network
from ccinfer.model.dynamic import is_template, slices_for, unroll
from ccinfer.model.intervals import as_number
from ccinfer.model.network import Network
from ccinfer.model.spelling import listed, no_such_variable, spelt
from ccinfer.model.states import StateFinder
from ccinfer.support.arrays import Floats
from ccinfer.tabular.bins import Bins, as_numbers, count_for

_MANY_STATES = 100


class NetworkEstimator(BaseEstimator):
    inference: CollapsedCompilationInference
    learn: bool
    bins: int | Mapping[Hashable, int] | None
    pseudo_counts: float
    _learner: Learner | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    @property
    def _targets(self) -> list[Hashable]:
        """The variables that X says nothing of."""
        return []

    @contextmanager
    def _keeping_the_old_fit_on_error(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _check_parameters(self) -> None:
        inference = self.inference
        if not isinstance(inference, CollapsedCompilationInference) or inference.model is None:
            raise ValueError(
                "inference must be a CollapsedCompilationInference with a model, "
                f"not {inference!r}."
            )
        if self.learn not in (True, False):
            raise ValueError(f"learn must be True or False, not {self.learn!r}.")
        if self.learn and isinstance(inference.model, DynamicBayesianNetwork):
            raise UnsupportedModelError("Learn a DynamicBayesianNetwork with learn_parameters.")
        for name in self.bins if isinstance(self.bins, Mapping) else [None]:
            count_for(self.bins, name)

    def _start(self, X: Any, names: Sequence[Hashable]) -> None:
        """Note the columns of X. `names` are the model's variables."""
        for target in (target for target in self._targets if target not in names):
            raise no_such_variable(target, names)
        self._columns, self._learner, self._bins = (
            self._columns_of(X, names),
            None,
            dict[Any, Bins](),
        )
        strangers = [name for name in self._columns if name not in set(names)]
        if strangers and len(strangers) == len(self._columns):
            raise no_such_variable(strangers[0], names)
        if strangers:
            warn(
                f"The model has no variable for {listed(strangers)}, so that is ignored.",
                UserWarning,
            )
        self._ignored = {*strangers, *self._targets}
        self._inference = clone(self.inference)
        if self.bins is not None:
            self._inference.numbers = "values"

    def _finish(self, X: Any, learner: Learner | None) -> None:
        self.inference_ = self._inference
        self._adopt(learner)
        self.n_features_in_ = len(self._columns)
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in self._columns):
            self.feature_names_in_ = np.array(self._columns, dtype=object)

    def _columns_of(self, X: Any, names: Sequence[Hashable]) -> list[Hashable]:
        if isinstance(X, pd.DataFrame):
            return list(X.columns)
        others = [name for name in names if name not in self._targets]
        hidden = getattr(self.inference.model, "latents", ())
        visible = [name for name in others if name not in hidden]
        return visible if np.asarray(X, dtype=object).shape[1:] == (len(visible),) else others

    def _network(self, model: Any, X: Any, known: Sequence[Hashable] = ()) -> Network:
        """Unroll a dynamic one as far as the target and the columns reach."""
        network = to_network(model)
        if not is_template(network):
            return network
        return unroll(network, slices_for([self._targets, list(getattr(X, "columns", known))]))

    def _table(self, X: Any) -> pd.DataFrame:
        """Return all of X as a frame, which may be X itself."""
        if hasattr(X, "columns"):  # which an array would lose the names of
            return as_frame(X)
        if hasattr(X, "toarray"):
            raise TypeError("Sparse input is not supported: a zero is a state, not a gap.")
        cells = X if isinstance(X, np.ndarray) else np.asarray(X, dtype=object)
        if np.iscomplexobj(cells):
            raise ValueError("Complex data not supported.")
        if cells.ndim != 2:
            raise ValueError(f"X must have 2 dimensions, not {cells.ndim}. Reshape your data.")
        if self._columns and not cells.shape[1]:
            raise ValueError(
                f"X has 0 feature(s) (shape={cells.shape}) while a minimum of 1 is required."
            )
        if cells.shape[1] != len(self._columns):
            raise ValueError(
                f"X has {cells.shape[1]} features, but {type(self).__name__} is expecting "
                f"{len(self._columns)} features as input."
            )
        return pd.DataFrame(np.asarray(cells), columns=pd.Index(self._columns, tupleize_cols=False))

    def _evidence(self, X: Any) -> pd.DataFrame:
        """Return the columns that the model has, with numbers in their bins."""
        rows = self._table(X)
        if not self._ignored.isdisjoint(rows.columns):
            rows = rows.iloc[:, [name not in self._ignored for name in rows.columns]]
        cut = {name: self._bins[name].cut(name, rows[name]) for name in self._bins if name in rows}
        return _replacing(rows, cut)

    def _known_evidence(self, X: Any) -> pd.DataFrame:
        """Where a variable's states were learned from the data, a new value counts as a gap."""
        rows = self._evidence(X)
        masked = {}
        unseen = []
        for name, finder in self._open_columns(rows).items():
            codes, cells = factorize(rows[name])
            is_new = np.array([*(bool(_unseen(finder, [cell])) for cell in cells), False])
            if is_new.any():
                masked[name] = rows[name].astype(object).mask(is_new[codes])
                unseen.append(f"{listed(_unseen(finder, cells))} in {spelt(name)}")
        if unseen:
            warn(f"Values that were never seen count as gaps: {'; '.join(unseen)}.", UserWarning)
        return _replacing(rows, masked)

    def _choose_bins(self, X: Any, weights: Floats) -> None:
        """For the numeric columns whose states nothing else has fixed."""
        rows = self._evidence(X)[weights > 0]
        nodes = self.inference.model.nodes
        for name in self._unfixed(rows.columns):
            values = as_numbers(rows[name])
            if values is None or "cardinality" in nodes[name]:
                continue
            distinct = len(np.unique(values[np.isfinite(values)]))
            count = count_for(self.bins, name)
            if count and distinct > count:
                self._bins[name] = Bins.of(values, weights[weights > 0], count)
            elif distinct >= _MANY_STATES:
                warn(
                    f"The numeric column {spelt(name)} becomes {distinct:,} states, one for each "
                    "value. Pass bins to cut it into ranges.",
                    UserWarning,
                )

    def _first_learner(self, rows: pd.DataFrame, seen: pd.DataFrame, weights: Floats) -> Learner:
        """The states are those that are `seen`."""
        width = len(self._columns)
        if width == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={(len(rows), width)}) while a minimum of 1 is required."
            )
        rng = self._make_rng()
        is_counted = weights > 0
        learner = Learner.starting(self.inference.model, seen[is_counted], rng)
        learner = replace(learner, pseudo_counts=self.pseudo_counts)
        return learner.taught(rows[is_counted], weights[is_counted], self._inference, rng)

    def _learn_more(self, rows: pd.DataFrame, sample_weight: Any) -> None:
        learner = self._learner
        assert learner is not None
        new = {
            learner.network.number(name): states_in(pd.Series(values, dtype=object))
            for name, finder in self._open_columns(rows).items()
            if (values := _unseen(finder, factorize(rows[name])[1]))
        }
        learner = learner.widened(new) if new else learner
        self._adopt(learner.taught(rows, sample_weight, self.inference_, self._make_rng()))

    def _adopt(self, learner: Learner | None) -> None:
        self._learner = learner
        if learner:
            self.inference_.model = as_model(learner.network, self.inference.model)

    def _make_rng(self) -> np.random.Generator:
        return make_rng(self.inference.random_state)

    def _open_columns(self, rows: pd.DataFrame) -> dict[Hashable, StateFinder]:
        if self._learner is None:
            return {}
        network = self._learner.network
        names = (name for name in self._unfixed(rows.columns) if name not in self._bins)
        return {name: StateFinder(name, network.states[network.number(name)]) for name in names}

    def _unfixed(self, names: Collection[Hashable]) -> list[Hashable]:
        """Return the variables whose states no CPD had fixed."""
        cpds = getattr(self.inference.model, "cpds", ())
        fixed = {*self._targets, *(name for cpd in cpds for name in cpd.variables)}
        return [name for name in names if name not in fixed]


def _replacing(rows: pd.DataFrame, columns: Mapping[Hashable, Any]) -> pd.DataFrame:
    if columns:
        rows = rows.copy()
        for name, column in columns.items():
            rows[name] = column
    return rows


def _unseen(finder: StateFinder, cells: Iterable[Any]) -> list[Hashable]:
    """List the values that are no spelling of any state, nor a number for its intervals."""

    def is_new(value: Any) -> bool:
        return finder.named(value) is None and not (
            as_number(value) is not None and finder.intervals
        )

    found: list[Hashable] = []
    for cell in cells:
        new = list(filter(is_new, cell if finder.is_several(cell) else [cell]))
        found += [cell] if new and isinstance(cell, tuple | frozenset) else new
    return found
