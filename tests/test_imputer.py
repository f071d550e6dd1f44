"""Tables with gaps and numeric columns."""

import numpy as np
import pandas as pd
import pytest
from pgmpy.models import DiscreteBayesianNetwork
from sklearn.datasets import load_wine
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import PosteriorClassifier, PosteriorImputer
from tests.models import Truth, random_bayesian


@pytest.mark.parametrize("seed", range(4))
def test_gaps_get_their_jointly_most_probable_states(seed):
    rng = np.random.default_rng(seed)
    model = random_bayesian(rng, sizes=(2, 3))
    rows = Infer(model).sample(10, random_state=0)
    gappy = rows.mask(rng.random(rows.shape) < 0.4)
    filled = PosteriorImputer(Infer(model)).fit_transform(gappy)
    for (_, before), (_, after) in zip(gappy.iterrows(), filled.iterrows(), strict=True):
        truth = Truth(model, before.dropna().astype(int).to_dict())
        cell = tuple(int(after[name]) for name in truth.names)
        assert truth.weights[cell] == pytest.approx(truth.weights.max())


def test_a_gap_in_a_column_that_is_cut_gets_the_median_of_its_bin():
    rows = pd.DataFrame({"age": [1.0, 2, 6, 50, 60, 90] * 5, "adult": [0, 0, 0, 1, 1, 1] * 5})
    structure = DiscreteBayesianNetwork([("age", "adult")])
    imputer = PosteriorImputer(Infer(structure), learn=True, bins=2).fit(rows)
    filled = imputer.transform(pd.DataFrame({"age": [np.nan, np.nan, 7.5], "adult": [0, 1, 0]}))
    assert filled["age"].tolist() == [2, 60, 7.5]


def test_raw_wine_with_gaps_needs_no_other_step():
    X, y = load_wine(return_X_y=True, as_frame=True)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.2)
    structure = DiscreteBayesianNetwork([("y", column) for column in X])
    classifier = PosteriorClassifier(Infer(structure), "y", learn=True, bins=4)
    assert cross_val_score(classifier, X, y, error_score="raise").mean() > 0.88


class AnyWidth(PosteriorImputer):
    """The checks choose how many columns there are, so the structure has to follow."""

    def __repr__(self):
        return "AnyWidth()"

    def fit(self, X, y=None, *, sample_weight=None):
        given, shape = self.inference, np.asarray(X, dtype=object).shape
        structure = DiscreteBayesianNetwork()
        structure.add_nodes_from(range(max(1, shape[1]) if len(shape) == 2 else 1))
        self.inference = Infer(structure)
        try:
            return super().fit(X, y, sample_weight=sample_weight)
        finally:
            self.inference = given


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([AnyWidth(Infer(DiscreteBayesianNetwork([(0, 1)])), learn=True)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
