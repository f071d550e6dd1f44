"""A scikit-learn estimator around a network, which it may learn from the rows it is given."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pgmpy.models import DynamicBayesianNetwork
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags

from ccinfer.errors import UnsupportedModelError, warn
from ccinfer.estimator import CollapsedCompilationInference, Model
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
from ccinfer.tabular.bins import Bins, as_numbers, bin_count

Table: TypeAlias = pd.DataFrame | ArrayLike

_MANY_STATES = 100  # a numeric column with this many values gets a warning, unless it is binned


class NetworkEstimator(BaseEstimator):
    """The base of `PosteriorClassifier` and `PosteriorImputer`.

    A fit calls `_start_fit`, then `_choose_bins` and `_first_learner` if it learns, and lastly
    `_finish_fit`. `inference` is never changed: `inference_` is a clone, with the learned model.
    """

    inference: CollapsedCompilationInference
    learn: bool
    bins: int | Mapping[Hashable, int] | None
    pseudo_counts: float
    _learner: Learner | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    @property
    def _targets(self) -> list[Hashable]:
        """The variables that X says nothing of."""
        return []

    @property
    def _given_model(self) -> Model:
        """The user's model, before any learning."""
        return self.inference.model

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
        binned = self.bins if isinstance(self.bins, Mapping) else [None]
        for name in binned:
            bin_count(self.bins, name)  # which checks it

    def _start_fit(self, X: Table, names: Sequence[Hashable]) -> None:
        """Check and note the columns of X. `names` are the model's variables."""
        for target in self._targets:
            if target not in names:
                raise no_such_variable(target, names)
        columns = self._column_names(X, names)
        bins: dict[Hashable, Bins] = {}
        self._columns, self._learner, self._bins = columns, None, bins
        known = set(names)
        unknown = [name for name in columns if name not in known]
        if unknown and len(unknown) == len(columns):
            raise no_such_variable(unknown[0], names)
        if unknown:
            warn(
                f"The model has no variable for {listed(unknown)}, so that is ignored.", UserWarning
            )
        self._ignored = {*unknown, *self._targets}
        self._inference = clone(self.inference)
        if self.bins is not None:
            self._inference.numbers = "values"

    def _finish_fit(self, X: Table, learner: Learner | None) -> None:
        """Set the fitted attributes."""
        self.inference_ = self._inference
        self._set_learner(learner)
        self.n_features_in_ = len(self._columns)
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in self._columns):
            self.feature_names_in_ = np.array(self._columns, dtype=object)

    def _column_names(self, X: Table, names: Sequence[Hashable]) -> list[Hashable]:
        """Name the columns. An array has the model's variables, with or without its latents."""
        if isinstance(X, pd.DataFrame):
            return list(X.columns)
        features = [name for name in names if name not in self._targets]
        latents = getattr(self._given_model, "latents", ())
        visible = [name for name in features if name not in latents]
        row_shape = np.asarray(X, dtype=object).shape[1:]
        return visible if row_shape == (len(visible),) else features

    def _network(self, model: Model, X: Table, array_columns: Sequence[Hashable] = ()) -> Network:
        """Convert `model`. A dynamic one is unrolled as far as the target and the columns reach."""
        network = to_network(model)
        if not is_template(network):
            return network
        columns = list(getattr(X, "columns", array_columns))
        return unroll(network, slices_for([self._targets, columns]))

    def _table(self, X: Table) -> pd.DataFrame:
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

    def _evidence(self, X: Table) -> pd.DataFrame:
        """Return the columns that the model has, with numbers in their bins."""
        rows = self._table(X)
        if not self._ignored.isdisjoint(rows.columns):
            rows = rows.iloc[:, [name not in self._ignored for name in rows.columns]]
        binned = {
            name: bins.cut(name, rows[name]) for name, bins in self._bins.items() if name in rows
        }
        return _replacing(rows, binned)

    def _known_evidence(self, X: Table) -> pd.DataFrame:
        """Like `_evidence`, but where states were learned from the data, a new value is a gap."""
        rows = self._evidence(X)
        masked = {}
        unseen = []
        for name, finder in self._finders_of_learned_states(rows).items():
            codes, cells = factorize(rows[name])
            # The extra entry is for the code of a gap, which is -1.
            is_new = np.array([*(bool(_unseen(finder, [cell])) for cell in cells), False])
            if is_new.any():
                masked[name] = rows[name].astype(object).mask(is_new[codes])
                unseen.append(f"{listed(_unseen(finder, cells))} in {spelt(name)}")
        if unseen:
            warn(f"Values that were never seen count as gaps: {'; '.join(unseen)}.", UserWarning)
        return _replacing(rows, masked)

    def _choose_bins(self, X: Table, weights: Floats) -> None:
        """Choose bins for the numeric columns whose states nothing else has fixed."""
        rows = self._evidence(X)[weights > 0]
        nodes = self._given_model.nodes
        for name in self._without_fixed_states(rows.columns):
            values = as_numbers(rows[name])
            if values is None or "cardinality" in nodes[name]:
                continue
            distinct = len(np.unique(values[np.isfinite(values)]))
            count = bin_count(self.bins, name)
            if count and distinct > count:
                self._bins[name] = Bins.of(values, weights[weights > 0], count)
            elif distinct >= _MANY_STATES:
                warn(
                    f"The numeric column {spelt(name)} becomes {distinct:,} states, one for each "
                    "value. Pass bins to cut it into ranges.",
                    UserWarning,
                )

    def _first_learner(self, rows: pd.DataFrame, seen: pd.DataFrame, weights: Floats) -> Learner:
        """Learn from `rows`, from scratch. States that the model lacks are taken from `seen`."""
        width = len(self._columns)
        if width == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={(len(rows), width)}) while a minimum of 1 is required."
            )
        rng = self._make_rng()
        is_counted = weights > 0
        learner = Learner.initial(self._given_model, seen[is_counted], rng)
        learner = replace(learner, pseudo_counts=self.pseudo_counts)
        return learner.trained(rows[is_counted], weights[is_counted], self._inference, rng)

    def _learn_more(self, rows: pd.DataFrame, sample_weight: ArrayLike | None) -> None:
        """Add rows to what has been learned, with any states that they are the first to show."""
        learner = self._learner
        assert learner is not None
        new_states = {}
        for name, finder in self._finders_of_learned_states(rows).items():
            _, cells = factorize(rows[name])
            unseen = _unseen(finder, cells)
            if unseen:
                variable = learner.network.number(name)
                new_states[variable] = states_in(pd.Series(unseen, dtype=object))
        if new_states:
            learner = learner.with_new_states(new_states)
        self._set_learner(learner.trained(rows, sample_weight, self.inference_, self._make_rng()))

    def _set_learner(self, learner: Learner | None) -> None:
        self._learner = learner
        if learner:
            self.inference_.model = as_model(learner.network, self._given_model)

    def _make_rng(self) -> np.random.Generator:
        return make_rng(self.inference.random_state)

    def _finders_of_learned_states(self, rows: pd.DataFrame) -> dict[Hashable, StateFinder]:
        """Return a finder for each column whose states are the values seen in training."""
        if self._learner is None:
            return {}
        network = self._learner.network
        names = (
            name for name in self._without_fixed_states(rows.columns) if name not in self._bins
        )
        return {name: StateFinder(name, network.states[network.number(name)]) for name in names}

    def _without_fixed_states(self, names: Collection[Hashable]) -> list[Hashable]:
        """Return the variables whose states no CPD had fixed."""
        cpds = getattr(self._given_model, "cpds", ())
        fixed = {*self._targets, *(name for cpd in cpds for name in cpd.variables)}
        return [name for name in names if name not in fixed]


def _replacing(rows: pd.DataFrame, columns: Mapping[Hashable, ArrayLike]) -> pd.DataFrame:
    """Return `rows` with some columns replaced, without changing the original."""
    if columns:
        rows = rows.copy()
        for name, column in columns.items():
            rows[name] = column
    return rows


def _unseen(finder: StateFinder, cells: Iterable[Any]) -> list[Hashable]:
    """List the values that are no spelling of any state, nor a number for its intervals."""

    def is_new(value: Any) -> bool:
        if finder.named(value) is not None:
            return False
        return as_number(value) is None or not finder.intervals

    unseen: list[Hashable] = []
    for cell in cells:
        values = cell if finder.is_several(cell) else [cell]
        new = [value for value in values if is_new(value)]
        if new and isinstance(cell, tuple | frozenset):  # which can be a state itself
            unseen.append(cell)
        else:
            unseen += new
    return unseen
