"""Tables as users have them: bins, gaps and misspellings."""

import numpy as np
import pandas as pd
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer import CollapsedCompilationInference as Inference
from ccinfer import PosteriorClassifier, learn_parameters
from ccinfer.inspection import evidence_impact
from tests.cases.helpers import right_or_flagged

AGES = pd.IntervalIndex.from_breaks([0, 12, 18, 35, 60, 100])


def screening():
    """P(ill) = 0.1, and P(ill | positive) = 0.09 / 0.27 = 1/3."""
    model = DiscreteBayesianNetwork([("ill", "test")])
    states = {"ill": ["no", "yes"], "test": ["negative", "positive"]}
    model.add_cpds(
        TabularCPD("ill", 2, [[0.9], [0.1]], state_names={"ill": states["ill"]}),
        TabularCPD("test", 2, [[0.8, 0.1], [0.2, 0.9]], ["ill"], [2], state_names=states),
    )
    return model


def binned():
    """Children are all saved, and nobody else is."""
    years = pd.Series([5, 15, 25, 45, 70] * 20)
    return pd.DataFrame({"age": pd.cut(years, AGES), "saved": (years < 12).astype(int)})


def classifier(X, y):
    structure = DiscreteBayesianNetwork([("y", column) for column in X])
    return PosteriorClassifier(Inference(structure), "y", learn=True).fit(X, y)


def test_a_classifier_trained_on_bins_does_not_quietly_drop_raw_numbers():
    rows = binned()
    fitted = classifier(rows[["age"]], rows["saved"])
    truth = fitted.predict_proba(rows[["age"]][:1])[0, 1]
    right_or_flagged(lambda: fitted.predict_proba(pd.DataFrame({"age": [5.5]}))[0, 1], truth)


def test_a_classifier_warns_of_a_misspelt_category():
    X = pd.DataFrame({"sex": ["female", "male"] * 20})
    fitted = classifier(X, [1, 0] * 20)
    with pytest.warns(UserWarning, match="femal"):
        fitted.predict_proba(pd.DataFrame({"sex": ["femal"]}))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("years", [7, 5.5])
def test_a_number_falls_in_the_interval_that_holds_it(years):
    model = learn_parameters(DiscreteBayesianNetwork([("age", "saved")]), binned(), pseudo_counts=0)
    assert Inference(model).query(["saved"], {"age": years}).values[1] == pytest.approx(1)


def test_a_model_learned_from_pandas_bins_can_be_saved(tmp_path):
    model = learn_parameters(DiscreteBayesianNetwork([("age", "saved")]), binned())
    Inference(model).fit().save(tmp_path / "estimate")
    assert Inference.load(tmp_path / "estimate").model.states["age"] == list(AGES)


def test_a_row_with_a_gap_can_be_explained():
    # predict_proba takes this row, and reads NaN as unobserved.
    model = screening()
    model.add_node("sex")
    model.add_cpds(TabularCPD("sex", 2, [[0.5], [0.5]], state_names={"sex": ["f", "m"]}))
    impact = evidence_impact(Inference(model), "ill", {"test": "positive", "sex": np.nan})
    assert list(impact.index) == ["test"]


def test_a_small_whole_number_is_a_value_when_that_is_asked_for():
    model = learn_parameters(DiscreteBayesianNetwork([("age", "saved")]), binned(), pseudo_counts=0)
    assert Inference(model, numbers="values").query(["saved"], {"age": 4}).values[
        1
    ] == pytest.approx(1)
