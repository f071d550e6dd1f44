import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

from ccinfer import CollapsedCompilationInference, PosteriorClassifier
from tests.models import example

Infer = CollapsedCompilationInference


@pytest.fixture
def classifier():
    return PosteriorClassifier(Infer(example("asia")), "bronc")


@pytest.fixture(scope="module")
def data():
    frame = Infer(example("asia"), random_state=0).sample(300)
    return frame[["smoke", "dysp", "xray"]], frame["bronc"]


def test_probabilities_follow_the_sorted_classes(classifier):
    X = pd.DataFrame({"smoke": ["yes", "no", None], "bronc": ["no", "yes", "no"]})
    classifier.fit(X)
    assert classifier.classes_.tolist() == ["no", "yes"]
    assert_allclose(classifier.predict_proba(X)[:, 1], [0.6, 0.3, 0.45])
    assert classifier.predict(X).tolist() == ["yes", "no", "no"]
    assert list(classifier.set_output(transform="pandas").transform(X)) == ["bronc_no", "bronc_yes"]


def test_pipelines_cross_validation_and_grid_search(classifier, data):
    cleaned = make_pipeline(FunctionTransformer(lambda frame: frame.map(str.upper)), classifier)
    assert cross_val_score(cleaned, *data, cv=3).mean() > 0.75
    assert cross_val_score(classifier, *data, cv=3, scoring="roc_auc").mean() > 0.8
    assert make_pipeline(clone(classifier), LogisticRegression()).fit(*data).score(*data) > 0.75
    grid = {"inference__size_limit": [5, 10_000], "inference__presolve": [False]}
    scores = (
        GridSearchCV(classifier, grid, cv=2, scoring="neg_log_loss")
        .fit(*data)
        .cv_results_["mean_test_score"]
    )
    assert scores[0] == pytest.approx(scores[1])


def test_labels_are_spelt_as_in_y_and_arrays_follow_the_models_order():
    model, states = DiscreteBayesianNetwork(["xy"]), {"x": [0, 1], "y": ["True", "False"]}
    model.add_cpds(
        TabularCPD("x", 2, [[0.5], [0.5]]),
        TabularCPD("y", 2, [[0.9, 0.2], [0.1, 0.8]], ["x"], [2], states),
    )
    classifier = PosteriorClassifier(Infer(model), "y")
    classifier.partial_fit([[0.0]], [True], classes=[False, True]).partial_fit([[np.nan]], [False])
    assert classifier.score([[0], [1]], [True, False]) == 1
    with pytest.raises(ValueError, match="no state 'maybe'"):
        classifier.partial_fit([[0]], ["maybe"])
    with pytest.raises(ValueError, match="expecting 1 features"):
        classifier.predict([[0, 1]])


def test_a_fitted_classifier_pickles(classifier, data):
    expected = classifier.fit(*data).predict_proba(data[0])
    assert_allclose(pickle.loads(pickle.dumps(classifier)).predict_proba(data[0]), expected)
    assert not hasattr(classifier.inference, "marginals_")


# The other checks fit random arrays of floats, of a width that they choose. See docs/sklearn.md.
CHECKS_WITHOUT_DATA = [
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_estimator_tags_renamed",
    "check_valid_tag_types",
    "check_no_attributes_set_in_init",
    "check_parameters_default_constructible",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_mixin_order",
    "check_get_params_invariance",
    "check_set_params",
]


@pytest.mark.parametrize("check", CHECKS_WITHOUT_DATA)
@pytest.mark.parametrize(
    "estimator", [Infer(), PosteriorClassifier(Infer(), "y")], ids=["inference", "classifier"]
)
def test_scikit_learns_checks(estimator, check):
    assert getattr(estimator_checks, check)(type(estimator).__name__, estimator) is None


@pytest.mark.parametrize("check", ["check_estimators_unfitted", "check_transformers_unfitted"])
def test_scikit_learns_checks_of_an_unfitted_classifier(classifier, check):
    assert getattr(estimator_checks, check)("PosteriorClassifier", classifier) is None
