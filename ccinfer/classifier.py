"""A network as a scikit-learn classifier and transformer."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pgmpy.models import DynamicBayesianNetwork
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin, clone
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
)

from ccinfer.errors import UnknownStateError, UnsupportedModelError
from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.learning.em import Learner, read_weights
from ccinfer.learning.start import as_model, states_in
from ccinfer.methods.parameters import make_rng
from ccinfer.model.cells import as_frame, as_pandas, factorize, read_rows
from ccinfer.model.conversion import to_network
from ccinfer.model.dynamic import is_template, slices_for, unroll
from ccinfer.model.network import Network
from ccinfer.model.spelling import no_such_variable
from ccinfer.model.states import StateFinder, as_column, in_order
from ccinfer.support.arrays import Floats


class PosteriorClassifier(ClassifierMixin, TransformerMixin, BaseEstimator):
    """Predict one variable of a network from rows of evidence, in which NaN means unobserved.

    Parameters
    ----------
    inference : CollapsedCompilationInference
        With its `model` set. It is cloned, and never changed.
    target : hashable
        The variable to predict. A column of that name in X is ignored.
    learn : bool, default=False
        If true, `fit` learns the CPDs as `learn_parameters` does, and a label of NaN or None marks
        an unlabelled row. If false, the network is taken as it is, and `fit` only checks the data.

    Attributes
    ----------
    classes_ : ndarray
        The target's states, sorted, and spelt as in `y`.
    inference_ : CollapsedCompilationInference
        Its `model` is the learned one, if any.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Set when the columns of X are strings. An array's columns are the model's other
        variables in the model's order, with or without its `latents`.
    """

    def __init__(
        self, inference: CollapsedCompilationInference, target: Hashable, learn: bool = False
    ) -> None:
        self.inference = inference
        self.target = target
        self.learn = learn

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Learn from the rows, or with `learn=False` check them against the network."""
        return self._fit(X, y, None, sample_weight)

    def _fit(self, X: Any, y: Any, classes: Any, sample_weight: Any) -> Self:
        if (
            not isinstance(self.inference, CollapsedCompilationInference)
            or self.inference.model is None
        ):
            raise ValueError(
                "inference must be a CollapsedCompilationInference with a model, "
                f"not {self.inference!r}."
            )
        if self.learn not in (True, False):
            raise ValueError(f"learn must be True or False, not {self.learn!r}.")
        model, learner, X = self.inference.model, None, as_pandas(X)
        if self.learn:
            columns = self._columns_of(X, list(getattr(model, "nodes", ())))
            learner = self._first_learner(self._rows(X, y, columns), classes, sample_weight)
            network = learner.network
        else:
            network = self._network(model, X)
            read_rows(network, self._evidence(X, columns := self._columns_of(X, network.names)))
        states = network.states[network.number(self.target)]
        labels = self._labels(states, X, y)
        if classes is not None:
            labels = self._labels(states, classes, classes)

        self._columns = columns
        self._order = in_order(labels)
        self.classes_ = np.asarray(as_column([labels[index] for index in self._order]))
        self.inference_ = clone(self.inference)
        self._adopt(learner)
        self.n_features_in_ = len(columns)
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        return self

    def partial_fit(
        self, X: Any, y: Any = None, classes: Any = None, *, sample_weight: Any = None
    ) -> Self:
        """Act as `fit` the first time, with `classes` for the labels. Later, add to the counts."""
        if not hasattr(self, "classes_"):
            return self._fit(X, y, classes, sample_weight)
        X = as_pandas(X)
        if (learner := self._learner) is None:
            network = self._network(self.inference_.model, X, self._columns)
            read_rows(network, self._evidence(X, self._columns))
            self._labels(network.states[network.number(self.target)], X, y)
            return self
        rows = self._rows(X, y, self._columns)
        new = {
            learner.network.number(name): states_in(pd.Series(values, dtype=object))
            for name, finder in self._open_columns(rows).items()
            if (values := _unseen(finder, factorize(rows[name])[1]))
        }
        learner = learner.widened(new) if new else learner
        self._adopt(learner.taught(rows, sample_weight, self.inference, self._make_rng()))
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Return the target's posterior for each row, with a column for each of `classes_`.

        Where a variable's states were learned from the data, a value that is new counts as a gap.
        """
        check_is_fitted(self)
        rows = self._evidence(as_pandas(X), self._columns)
        for name, finder in self._open_columns(rows).items():
            codes, cells = factorize(rows[name])
            is_new = np.array([*(bool(_unseen(finder, [cell])) for cell in cells), False])
            rows[name] = (
                rows[name].astype(object).mask(is_new[codes]) if is_new.any() else rows[name]
            )
        posteriors = self.inference_.predict_proba(rows, [self.target])
        return np.asarray(posteriors.to_numpy()[:, self._order])

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the most probable class for each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def transform(self, X: Any) -> Floats:
        """Return the posterior as features, named by `get_feature_names_out`."""
        return self.predict_proba(X)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return a name for each column of `transform`. `input_features` are only checked."""
        check_is_fitted(self)
        if input_features is not None:
            names = getattr(self, "feature_names_in_", input_features)
            if list(input_features) != list(names):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}."
                )
        return np.array([f"{self.target}_{label}" for label in self.classes_], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        tags.target_tags.required = False
        tags.classifier_tags.poor_score = True  # it is only as good as the network it is given
        return tags

    def _network(self, model: Any, X: Any, known: Sequence[Hashable] = ()) -> Network:
        """Unroll a dynamic one as far as the target and the columns reach."""
        if not is_template(network := to_network(model)):
            return network
        return unroll(network, slices_for([[self.target], list(getattr(X, "columns", known))]))

    def _columns_of(self, X: Any, names: Sequence[Hashable]) -> list[Hashable]:
        if self.target not in names:
            raise no_such_variable(self.target, names)
        if isinstance(X, pd.DataFrame):
            return list(X.columns)
        others = [name for name in names if name != self.target]
        hidden = getattr(self.inference.model, "latents", ())
        visible = [name for name in others if name not in hidden]
        return visible if np.asarray(X, dtype=object).shape[1:] == (len(visible),) else others

    def _rows(self, X: Any, y: Any, columns: Sequence[Hashable]) -> pd.DataFrame:
        rows = self._evidence(X, columns)
        if y is not None:
            check_consistent_length(rows, y := column_or_1d(np.asarray(y, dtype=object), warn=True))
        rows[self.target] = y
        return rows

    def _first_learner(self, rows: pd.DataFrame, classes: Any, sample_weight: Any) -> Learner:
        model, rng = self.inference.model, self._make_rng()
        weights = read_weights(sample_weight, rows)
        if isinstance(model, DynamicBayesianNetwork):
            raise UnsupportedModelError("Learn a DynamicBayesianNetwork with learn_parameters.")
        if (width := len(rows.columns) - 1) == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={(len(rows), width)}) while a minimum of 1 is required."
            )
        seen = rows[weights > 0].copy()
        if self.target not in {cpd.variable for cpd in getattr(model, "cpds", ())}:
            labels = states_in(rows[self.target] if classes is None else pd.Series(classes))
            if not labels and "cardinality" not in model.nodes[self.target]:
                raise ValueError(
                    "Learning requires y to be passed, but the target y is None or NaN."
                )
            if labels:
                check_classification_targets(check_array(labels * 2, dtype=None, ensure_2d=False))
                known = seen[self.target].where(seen[self.target].isin(labels))
                seen[self.target] = pd.Categorical(known, labels)
        learner = Learner.starting(model, seen, rng)
        return learner.taught(rows[weights > 0], weights[weights > 0], self.inference, rng)

    def _adopt(self, learner: Learner | None) -> None:
        self._learner = learner
        if learner:
            self.inference_.model = as_model(learner.network, self.inference.model)

    def _make_rng(self) -> np.random.Generator:
        return make_rng(self.inference.random_state)

    def _open_columns(self, rows: pd.DataFrame) -> dict[Hashable, StateFinder]:
        """Return the variables whose states no CPD had fixed."""
        if self._learner is None:
            return {}
        network, cpds = self._learner.network, getattr(self.inference.model, "cpds", ())
        fixed = {self.target, *(name for cpd in cpds for name in cpd.variables)}
        names = (name for name in rows.columns if name not in fixed)
        return {name: StateFinder(name, network.states[network.number(name)]) for name in names}

    def _evidence(self, X: Any, columns: Sequence[Hashable]) -> pd.DataFrame:
        if hasattr(X, "columns"):  # which an array would lose the names of
            X = as_frame(X)
        else:
            if hasattr(X, "toarray"):
                raise TypeError("Sparse input is not supported: a zero is a state, not a gap.")
            if np.iscomplexobj(
                X := X if isinstance(X, np.ndarray) else np.asarray(X, dtype=object)
            ):
                raise ValueError("Complex data not supported.")
            if X.ndim != 2:
                raise ValueError(f"X must have 2 dimensions, not {X.ndim}. Reshape your data.")
            if X.shape[1] != len(columns):
                raise ValueError(
                    f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                    f"{len(columns)} features as input."
                )
            X = pd.DataFrame(np.asarray(X), columns=pd.Index(columns, tupleize_cols=False))
        return X.iloc[:, [name != self.target for name in X.columns]].copy()

    def _labels(self, states: Sequence[Hashable], X: Any, y: Any) -> list[Hashable]:
        if y is None:
            return list(states)
        y = column_or_1d(np.asarray(y, dtype=object), warn=True)
        check_consistent_length(X, y)
        known = y[~pd.isna(y)] if self.learn else y
        finder, labels = StateFinder(self.target, states, may_be_encoded=True), pd.unique(known)
        try:
            spelt = {finder.find(label): label for label in labels}
        except UnknownStateError:
            if None in map(finder.as_code, labels):
                raise
            # Neither names nor positions, so these are scikit-learn's codes of the sorted classes.
            return list(np.argsort(in_order(states)).tolist())
        guessed = _spelt_alike(states, spelt)
        return [spelt.get(index, guessed[index]) for index in range(len(states))]


def _unseen(finder: StateFinder, cells: Iterable[Any]) -> list[Hashable]:
    """List the values that are no spelling of any state."""
    found: list[Hashable] = []
    for cell in cells:
        members = list(cell) if finder.is_several(cell) else [cell]
        new = [member for member in members if finder.named(member) is None]
        found += [cell] if new and isinstance(cell, tuple | frozenset) else new
    return found


def _spelt_alike(states: Sequence[Hashable], spelt: Mapping[int, Any]) -> Sequence[Hashable]:
    """Spell all states by the rule that explains the labels seen, since a fold may lack a class."""
    rules: list[Callable[[Any], Hashable]] = [
        lambda state: state,
        str,
        lambda state: {"true": True, "false": False}[str(state).lower()],
        *(int, float, states.index, str.lower, str.upper, str.title),
    ]
    for rule in rules:
        with suppress(KeyError, OverflowError, TypeError, ValueError):
            labels = list(map(rule, states))
            is_distinct = len(set(labels)) == len(labels)
            if is_distinct and all(labels[index] == label for index, label in spelt.items()):
                return labels
    return states
