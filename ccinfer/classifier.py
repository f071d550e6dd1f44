"""A network as a scikit-learn classifier and transformer."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
)

from ccinfer.errors import UnknownStateError
from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.estimator.access import context_for
from ccinfer.learning.em import Learner, read_weights
from ccinfer.learning.start import states_in
from ccinfer.model.cells import as_pandas, read_rows
from ccinfer.model.states import StateFinder, as_column, in_order
from ccinfer.questions.rows.frames import checked_answers
from ccinfer.support.arrays import Floats
from ccinfer.tabular.base import NetworkEstimator, Table


class PosteriorClassifier(ClassifierMixin, TransformerMixin, NetworkEstimator):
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
    bins : int or dict, optional
        Cut each numeric column that has more values than this at its quantiles, when learning. A
        dict gives the number for some columns. Gaps stay gaps, and the outer bins are open. With
        `bins`, a number is always a value, and never the position of a state.
    pseudo_counts : float, default=1.0
        Added to each cell of each CPD, when learning.

    Attributes
    ----------
    classes_ : ndarray
        The target's states, sorted, and spelt as in `y`.
    inference_ : CollapsedCompilationInference
        Its `model` is the learned one, if any.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray
        Set when the columns of X are strings. An array's columns are the model's other
        variables in the model's order, with or without its `latents`.

    Examples
    --------
    >>> import pandas as pd
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference, PosteriorClassifier
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
    >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    >>> rows = pd.DataFrame({"wet": [0, 1]})
    >>> classifier = PosteriorClassifier(CollapsedCompilationInference(model), "rain")
    >>> classifier.fit(rows).predict(rows)
    array([0, 1])
    """

    def __init__(
        self,
        inference: CollapsedCompilationInference,
        target: Hashable,
        learn: bool = False,
        *,
        bins: int | Mapping[Hashable, int] | None = None,
        pseudo_counts: float = 1.0,
    ) -> None:
        self.inference = inference
        self.target = target
        self.learn = learn
        self.bins = bins
        self.pseudo_counts = pseudo_counts

    def fit(
        self, X: Table, y: ArrayLike | None = None, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn from the rows, or with `learn=False` check them against the network.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_features)
            NaN or None is a gap.
        y : array of shape (n_rows,), optional
            The target's states.
        sample_weight : array of shape (n_rows,), optional
            How many rows each one counts as.

        Returns
        -------
        PosteriorClassifier
            This estimator.

        Examples
        --------
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference, PosteriorClassifier
        >>> infer = CollapsedCompilationInference(DiscreteBayesianNetwork([("rain", "wet")]))
        >>> classifier = PosteriorClassifier(infer, "rain", learn=True)
        >>> classifier.fit([[0], [1]], ["no", "yes"]).classes_.tolist()
        ['no', 'yes']
        """
        with self._keeping_the_old_fit_on_error():
            return self._fit(X, y, None, sample_weight)

    def partial_fit(
        self,
        X: Table,
        y: ArrayLike | None = None,
        classes: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Act as `fit` the first time, with `classes` for the labels. Later, add to the counts.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_features)
            NaN or None is a gap.
        y : array of shape (n_rows,), optional
            The target's states.
        classes : array, optional
            Every label that may come, for the first call.
        sample_weight : array of shape (n_rows,), optional
            How many rows each one counts as.

        Returns
        -------
        PosteriorClassifier
            This estimator.

        Examples
        --------
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference, PosteriorClassifier
        >>> infer = CollapsedCompilationInference(DiscreteBayesianNetwork([("rain", "wet")]))
        >>> classifier = PosteriorClassifier(infer, "rain", learn=True)
        >>> classifier = classifier.partial_fit([[0]], ["no"], classes=["no", "yes"])
        >>> classifier.partial_fit([[1]], ["yes"]).predict([[1]]).tolist()
        ['yes']
        """
        if not hasattr(self, "classes_"):
            with self._keeping_the_old_fit_on_error():
                return self._fit(X, y, classes, sample_weight)
        X = as_pandas(X)
        if self._learner:
            self._learn_more(self._labelled(X, y), sample_weight)
        else:
            network = self._network(self.inference_.model, X, self._columns)
            # With nothing to learn, the rows and the labels are only checked.
            read_rows(network, self._evidence(X), self.inference_.numbers)
            self._class_labels(network.states[network.number(self.target)], X, y)
        return self

    def predict_proba(self, X: Table) -> Floats:
        """Return the target's posterior for each row, with a column for each of `classes_`.

        Where a variable's states were learned from the data, a new value counts as a gap.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_features)
            NaN or None is a gap.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            Each row sums to one.

        Examples
        --------
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference, PosteriorClassifier
        >>> infer = CollapsedCompilationInference(DiscreteBayesianNetwork([("rain", "wet")]))
        >>> classifier = PosteriorClassifier(infer, "rain", learn=True)
        >>> classifier.fit([[0], [1]], ["no", "yes"]).predict_proba([[1], [None]]).round(2)
        array([[0.33, 0.67],
               [0.5 , 0.5 ]])
        """
        if not hasattr(self, "classes_"):
            check_is_fitted(self)
        rows = self._known_evidence(as_pandas(X))
        context = context_for(self.inference_, [self.target], rows)
        answers = checked_answers(context, rows, [context.network.number(self.target)])
        return np.asarray(answers.values[:, self._order])

    def predict(self, X: Table) -> NDArray[Any]:
        """Return the most probable class for each row.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_features)
            NaN or None is a gap.

        Returns
        -------
        ndarray of shape (n_rows,)
            One of `classes_` for each row.

        Examples
        --------
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference, PosteriorClassifier
        >>> infer = CollapsedCompilationInference(DiscreteBayesianNetwork([("rain", "wet")]))
        >>> classifier = PosteriorClassifier(infer, "rain", learn=True)
        >>> classifier.fit([[0], [1]], ["no", "yes"]).predict([[1]]).tolist()
        ['yes']
        """
        best = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def transform(self, X: Table) -> Floats:
        """Return the posterior as features, named by `get_feature_names_out`.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_features)
            NaN or None is a gap.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            As from `predict_proba`.

        Examples
        --------
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference, PosteriorClassifier
        >>> infer = CollapsedCompilationInference(DiscreteBayesianNetwork([("rain", "wet")]))
        >>> classifier = PosteriorClassifier(infer, "rain", learn=True)
        >>> classifier.fit([[0], [1]], ["no", "yes"]).transform([[1]]).round(2)
        array([[0.33, 0.67]])
        """
        return self.predict_proba(X)

    def get_feature_names_out(
        self, input_features: Collection[str] | None = None
    ) -> NDArray[np.object_]:
        """Return a name for each column of `transform`. `input_features` are only checked.

        Parameters
        ----------
        input_features : array, optional
            The names of the columns of X.

        Returns
        -------
        ndarray of str
            In the order of `classes_`.

        Examples
        --------
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> from ccinfer import CollapsedCompilationInference, PosteriorClassifier
        >>> infer = CollapsedCompilationInference(DiscreteBayesianNetwork([("rain", "wet")]))
        >>> classifier = PosteriorClassifier(infer, "rain", learn=True)
        >>> classifier.fit([[0], [1]], ["no", "yes"]).get_feature_names_out().tolist()
        ['rain_no', 'rain_yes']
        """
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.classifier_tags.poor_score = True  # it is only as good as the network it is given
        return tags

    @property
    def _targets(self) -> list[Hashable]:
        return [self.target]

    def _fit(
        self,
        X: Table,
        y: ArrayLike | None,
        classes: ArrayLike | None,
        sample_weight: ArrayLike | None,
    ) -> Self:
        self._check_parameters()
        model = self._given_model
        learner = None
        X = as_pandas(X)
        if self.learn:
            self._start_fit(X, list(getattr(model, "nodes", ())))
            learner = self._learn(X, y, classes, sample_weight)
            network = learner.network
        else:
            network = self._network(model, X)
            self._start_fit(X, network.names)
            read_rows(network, self._evidence(X), self._inference.numbers)  # to check them
        states = network.states[network.number(self.target)]
        labels = self._class_labels(states, X, y)
        if classes is not None:
            labels = self._class_labels(states, classes, classes)
        self._order = in_order(labels)  # the state of each class
        self.classes_ = np.asarray(as_column([labels[index] for index in self._order]))
        self._finish_fit(X, learner)
        return self

    def _labelled(self, X: Table, y: ArrayLike | None) -> pd.DataFrame:
        """Return the evidence, with y as the target's column."""
        rows = self._evidence(X).copy()
        rows[self.target] = None if y is None else _checked_labels(rows, y)
        return rows

    def _learn(
        self,
        X: Table,
        y: ArrayLike | None,
        classes: ArrayLike | None,
        sample_weight: ArrayLike | None,
    ) -> Learner:
        """Learn from scratch. If the target has no CPD, its states are the labels."""
        model = self._given_model
        weights = read_weights(sample_weight, self._table(X))
        self._choose_bins(X, weights)
        rows = self._labelled(X, y)
        seen = rows.copy()
        if self.target not in {cpd.variable for cpd in getattr(model, "cpds", ())}:
            labels = states_in(rows[self.target] if classes is None else pd.Series(classes))
            if not labels and "cardinality" not in model.nodes[self.target]:
                raise ValueError(
                    "Learning requires y to be passed, but the target y is None or NaN."
                )
            if labels:
                # Twice over, since scikit-learn suspects regression if most labels are distinct.
                check_classification_targets(check_array(labels * 2, dtype=None, ensure_2d=False))
                known = seen[self.target].where(seen[self.target].isin(labels))
                seen[self.target] = pd.Categorical(known, labels)
        return self._first_learner(rows, seen, weights)

    def _class_labels(
        self, states: Sequence[Hashable], X: Table, y: ArrayLike | None
    ) -> list[Hashable]:
        """Check y, and return a label for each of the target's states, spelt as in y."""
        if y is None:
            return list(states)
        column = _checked_labels(X, y)
        if self.learn:  # a gap marks an unlabelled row
            column = column[~pd.isna(column)]
        finder = StateFinder(self.target, states, may_be_encoded=True)
        labels = pd.unique(column)
        try:
            seen = {finder.find(label): label for label in labels}
        except UnknownStateError:
            if any(finder.as_code(label) is None for label in labels):
                raise
            # Neither names nor positions, so these are scikit-learn's codes of the sorted classes.
            return list(np.argsort(in_order(states)).tolist())
        inferred = _spelt_alike(states, seen)
        return [seen.get(index, inferred[index]) for index in range(len(states))]


def _checked_labels(X: Table, y: ArrayLike) -> NDArray[np.object_]:
    """Return y as a vector with a label for each row of X."""
    labels: NDArray[np.object_] = column_or_1d(np.asarray(y, dtype=object), warn=True)
    check_consistent_length(X, labels)
    return labels


def _spelt_alike(states: Sequence[Hashable], seen: Mapping[int, Hashable]) -> Sequence[Hashable]:
    """Spell all states by the rule that explains the labels seen, since a fold may lack a class."""
    rules: list[Callable[[Any], Hashable]] = [
        lambda state: state,
        str,
        lambda state: {"true": True, "false": False}[str(state).lower()],
        int,
        float,
        states.index,
        str.lower,
        str.upper,
        str.title,
    ]
    for rule in rules:
        with suppress(KeyError, OverflowError, TypeError, ValueError):
            labels = list(map(rule, states))
            is_distinct = len(set(labels)) == len(labels)
            if is_distinct and all(labels[index] == label for index, label in seen.items()):
                return labels
    return states
