"""What a newcomer brings from other tools, and what they are shown."""

import warnings

import numpy as np
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer import CollapsedCompilationInference as Inference
from ccinfer import read_model
from ccinfer.inspection import sensitivity
from tests.cases.helpers import right_or_flagged


def screening():
    """P(ill) = 0.1, and P(ill | positive) = 0.09 / 0.27 = 1/3."""
    model = DiscreteBayesianNetwork([("ill", "test")])
    states = {"ill": ["no", "yes"], "test": ["negative", "positive"]}
    model.add_cpds(
        TabularCPD("ill", 2, [[0.9], [0.1]], state_names={"ill": states["ill"]}),
        TabularCPD("test", 2, [[0.8, 0.1], [0.2, 0.9]], ["ill"], [2], state_names=states),
    )
    return model


def test_a_list_of_zeros_and_ones_is_not_quietly_no_evidence():
    # In pyAgrum [0, 1] is a likelihood that means "positive". Here it is "either state": 0.1.
    infer = Inference(screening())
    right_or_flagged(lambda: infer.query(["ill"], {"test": [0, 1]}).values[1], 1 / 3)


def test_bifxml_with_the_one_dash_comment_of_pyagrum_2_1_and_2_2(tmp_path):
    path = tmp_path / "coin.bifxml"
    path.write_text(
        '<?xml version="1.0" ?>\n<BIF VERSION="0.3"><NETWORK><NAME>n</NAME>\n'
        "<PROPERTY>software aGrUM</PROPERTY>\n"
        '<VARIABLE TYPE="nature"><NAME>coin</NAME>\n'
        "<!- OUTCOME note, as those releases open and close it->\n"
        "<OUTCOME>heads</OUTCOME><OUTCOME>tails</OUTCOME></VARIABLE>\n"
        "<DEFINITION><FOR>coin</FOR><TABLE>0.3 0.7</TABLE></DEFINITION></NETWORK></BIF>\n"
    )
    assert read_model(path).get_cpds("coin").values == pytest.approx([0.3, 0.7])


def test_an_undefined_column_that_cannot_be_reached_does_not_stop_a_query():
    # bnlearn leaves NaN where the parents' states were never seen together.
    model = DiscreteBayesianNetwork([("a", "b")])
    model.add_cpds(
        TabularCPD("a", 2, [[1.0], [0.0]]),
        TabularCPD("b", 2, [[0.3, np.nan], [0.7, np.nan]], ["a"], [2]),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert Inference(model).query(["b"]).values == pytest.approx([0.3, 0.7])


def test_a_policy_that_is_never_called_is_pointed_out():
    calls = []

    def first(sample):
        calls.append(1)
        return sample.candidates[0]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Inference(screening(), policy=first, size_limit=1).fit()
    assert calls or any("presolve" in str(w.message) for w in caught)


def test_the_notebook_view_names_the_evidence():
    html = (
        Inference(screening()).fit(variables=["ill"], evidence={"test": "positive"})._repr_html_()
    )
    assert "positive" in html


def test_the_tornado_names_the_parents():
    plotting = pytest.importorskip("ccinfer.plotting")
    frame = sensitivity(Inference(screening()), "ill", "yes", {"test": "positive"})
    labels = [label.get_text() for label in plotting.plot_sensitivity(frame).get_yticklabels()]
    assert all("ill" in label for label in labels), labels


def test_the_network_picture_keeps_the_ends_of_an_interval():
    plotting = pytest.importorskip("ccinfer.plotting")
    model = DiscreteBayesianNetwork()
    model.add_node("fare")
    states = ["(7.91, 14.454]", "(14.454, 31.0]"]
    model.add_cpds(TabularCPD("fare", 2, [[0.5], [0.5]], state_names={"fare": states}))
    texts = [text.get_text() for text in plotting.plot_network(Inference(model).fit()).texts]
    assert set(states) <= set(texts), texts
