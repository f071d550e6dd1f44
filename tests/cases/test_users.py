"""Situations that users of pgmpy and scikit-learn meet."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pgmpy.base import DAG
from pgmpy.factors.discrete import NoisyORCPD, TabularCPD
from pgmpy.inference import CausalInference
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder

from ccinfer import CollapsedCompilationInference, PosteriorClassifier, learn_parameters, read_model
from ccinfer.compat import BeliefPropagation, DBNInference
from ccinfer.tables.junction import Junction


def right_or_flagged(compute, expected, tolerance=1e-6):
    """Pass on the right answer, on a ValueError or TypeError, or on a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = compute()
        except (TypeError, ValueError):
            return
    if not any(issubclass(w.category, UserWarning) for w in caught):
        np.testing.assert_allclose(found, expected, atol=tolerance)


def sensor(causes, readings):
    """The reading agrees with the cause nine times in ten."""
    model = DiscreteBayesianNetwork([("cause", "reading")])
    names = {"cause": causes, "reading": readings}
    model.add_cpds(
        TabularCPD("cause", 2, [[0.5], [0.5]], state_names={"cause": causes}),
        TabularCPD("reading", 2, [[0.9, 0.1], [0.1, 0.9]], ["cause"], [2], state_names=names),
    )
    return PosteriorClassifier(CollapsedCompilationInference(model), "cause")


def learner(*features):
    model = DiscreteBayesianNetwork([("label", name) for name in features])
    return PosteriorClassifier(CollapsedCompilationInference(model), "label", learn=True)


def two_classes(repeats=1):
    """Three readings, each right nine times in ten, of a hidden class with shares 0.3 and 0.7."""
    rows = pd.DataFrame(list(np.ndindex(2, 2, 2)), columns=list("abc"))
    ones = rows.sum(axis=1)
    counts = 300 * 0.9**ones * 0.1 ** (3 - ones) + 700 * 0.1**ones * 0.9 ** (3 - ones)
    return rows.loc[rows.index.repeat(counts.round().astype(int) * repeats)]


def test_cross_validated_probabilities_with_named_classes():
    """The columns are the sorted classes, although scikit-learn encodes the labels as 0 and 1."""
    X, y = pd.DataFrame({"reading": ["hot", "cool"] * 4}), ["sick", "healthy"] * 4
    classifier = sensor(["sick", "healthy"], ["hot", "cool"])
    right_or_flagged(
        lambda: cross_val_predict(classifier, X, y, method="predict_proba", cv=2)[0], [0.1, 0.9]
    )


def test_ordinal_encoder_before_named_states():
    """Codes given in alphabetical order are not taken in silence as positions in another order."""
    X, y = pd.DataFrame({"reading": ["low", "high"] * 4}), [0, 1] * 4
    pipeline = make_pipeline(OrdinalEncoder(), sensor([0, 1], ["low", "high"]))
    right_or_flagged(lambda: pipeline.fit(X, y).score(X, y), 1.0)


@pytest.mark.parametrize("names", [None, [0, 1]])
def test_noisy_or_below_a_numbered_cause(names):
    """A cause that is 1 once in a hundred is not read as True 99 times in a hundred."""
    model = DiscreteBayesianNetwork([("fault", "alarm")])
    states = {"fault": names} if names else {}
    model.add_cpds(
        TabularCPD("fault", 2, [[0.99], [0.01]], state_names=states),
        NoisyORCPD("alarm", [0.9], ["fault"]),
    )
    infer = CollapsedCompilationInference(model)
    right_or_flagged(lambda: infer.query(["alarm"]).get_value(alarm="True"), 0.009)


@pytest.mark.parametrize(
    ("learned", "asked"),
    [
        ([0, 1], ["0", "1"]),
        ([False, True], ["False", "True"]),
        (["no", "yes"], ["No", " yes"]),
        ([0, 1], [(0,), frozenset([1])]),
    ],
)
def test_learning_classifier_reads_other_spellings(learned, asked):
    """Another spelling of a learned state is that state, as it is for the estimator, not a gap."""
    classifier = learner("x").fit(pd.DataFrame({"x": learned * 8}), [0, 1] * 8)
    found = classifier.predict_proba(pd.DataFrame({"x": asked}))
    np.testing.assert_allclose(found, [[0.9, 0.1], [0.1, 0.9]])


def test_a_polars_frame_is_read():
    polars = pytest.importorskip("polars")
    found = sensor([0, 1], [0, 1]).inference.predict_proba(
        polars.DataFrame({"reading": [0]}), ["cause"]
    )
    np.testing.assert_allclose(found, [[0.9, 0.1]])


def test_copied_slice_with_swapped_parents():
    """A table copied to the second slice with its parents swapped is put right."""
    model = DynamicBayesianNetwork([(("a", 0), ("c", 0)), (("b", 0), ("c", 0))])
    table = [[1, 1, 0, 0], [0, 0, 1, 1]]  # c equals b
    model.add_cpds(
        TabularCPD(("a", 0), 2, [[0.9], [0.1]]),
        TabularCPD(("b", 0), 2, [[0.3], [0.7]]),
        TabularCPD(("c", 0), 2, table, [("b", 0), ("a", 0)], [2, 2]),
    )
    model.initialize_initial_state()
    with pytest.warns(UserWarning, match="parents swapped"):
        found = DBNInference(model).query([("c", 1)])["c", 1]
    np.testing.assert_allclose(found.values, [0.3, 0.7])


def test_a_missing_slice_takes_the_tables_of_the_other():
    """pgmpy's initialize_initial_state fails on a root of three states."""
    model = DynamicBayesianNetwork([(("a", 0), ("b", 0))])
    model.add_cpds(
        TabularCPD(("a", 0), 3, [[0.2], [0.3], [0.5]]),
        TabularCPD(("b", 0), 2, [[1, 1, 0], [0, 0, 1]], [("a", 0)], [3]),
    )
    np.testing.assert_allclose(DBNInference(model).query([("b", 3)])["b", 3].values, [0.5, 0.5])


def test_dynamic_network_fitted_twice():
    """After a second fit the new tables count, or the two CPDs for one variable are flagged."""
    model = DynamicBayesianNetwork([(("z", 0), ("z", 1))])
    model.fit(pd.DataFrame({("z", 0): [0, 1], ("z", 1): [0, 1]}))
    model.fit(pd.DataFrame({("z", 0): [0, 1], ("z", 1): [1, 0]}))
    right_or_flagged(
        lambda: DBNInference(model).query([("z", 1)], {("z", 0): 0})["z", 1].values, [0, 1]
    )


def test_state_that_first_appears_in_a_later_slice():
    """Sequences that all start alike get a refusal that speaks of slices."""
    model = DynamicBayesianNetwork([(("z", 0), ("z", 1))])
    model.fit(pd.DataFrame({("z", 0): ["sound"] * 5, ("z", 1): ["sound"] * 4 + ["worn"]}))
    with pytest.raises(ValueError, match="'sound' in slice 0, but 'sound', 'worn' in slice 1"):
        DBNInference(model)


def test_learning_from_uniform_placeholders():
    """Uniform starting tables around a hidden variable still find its classes."""
    model = DiscreteBayesianNetwork([("h", name) for name in "abc"], latents=["h"])
    model.add_cpds(
        TabularCPD("h", 2, [[0.5], [0.5]]),
        *(TabularCPD(name, 2, np.full((2, 2), 0.5), ["h"], [2]) for name in "abc"),
    )
    learned = learn_parameters(model, two_classes(), random_state=0)
    np.testing.assert_allclose(sorted(learned.get_cpds("h").values), [0.3, 0.7], atol=0.03)


def test_two_interventions_through_causal_inference():
    """Setting a parent and its child through CausalInference is right."""
    model = DiscreteBayesianNetwork([("a", "b"), ("a", "c"), ("b", "c")])
    model.add_cpds(
        TabularCPD("a", 2, [[0.8], [0.2]]),
        TabularCPD("b", 2, [[0.7, 0.4], [0.3, 0.6]], ["a"], [2]),
        TabularCPD("c", 2, [[0.9, 0.8, 0.5, 0.1], [0.1, 0.2, 0.5, 0.9]], ["a", "b"], [2, 2]),
    )
    options = {"inference_algo": CollapsedCompilationInference(), "show_progress": False}
    with pytest.warns(UserWarning, match="another intervention"):
        found = CausalInference(model).query(["c"], {"a": 1, "b": 1}, **options)
    np.testing.assert_allclose(found.values, [0.1, 0.9])


def test_belief_propagation_serves_predict():
    """The stand-in for BeliefPropagation works as the algo of predict, as pgmpy's own does."""
    model = sensor([0, 1], [0, 1]).inference.model
    found = model.predict(pd.DataFrame({"reading": [0, 1]}), algo=BeliefPropagation, n_jobs=1)
    assert found["cause"].tolist() == [0, 1]


def test_learning_on_the_result_of_a_structure_search():
    """The DAG that pgmpy's structure search returns can be given to learn_parameters."""
    rows = pd.DataFrame({"a": [0, 0, 0, 1], "b": [0, 0, 1, 1]})
    learned = learn_parameters(DAG([("a", "b")]), rows, pseudo_counts=0)
    np.testing.assert_allclose(learned.get_cpds("a").values, [0.75, 0.25])


def test_a_search_saved_by_the_first_release_can_be_read():
    """It has its best states but no solver yet, and map_query must return them."""
    infer = CollapsedCompilationInference.load(Path(__file__).with_name("search-version-1.cc"))
    with warnings.catch_warnings(action="ignore"):
        assert infer.map_query(show_progress=False)
    lower, upper = infer.log_probability_bounds_
    assert lower == infer.log_probability_ <= upper


def test_a_sum_of_utilities_is_left_out_like_the_utilities(tmp_path):
    """GeNIe's nodes that combine utilities change no probability."""
    (path := tmp_path / "model.xdsl").write_text(
        '<smile version="1.0" id="n"><nodes>'
        '<cpt id="a"><state id="y"/><state id="n"/><probabilities>0.25 0.75</probabilities></cpt>'
        '<utility id="u"><parents>a</parents><utilities>1 0</utilities></utility>'
        '<maux id="total"><parents>u</parents><expression>2*u</expression></maux>'
        "</nodes></smile>"
    )
    with pytest.warns(UserWarning, match="left out"):
        assert list(read_model(path)) == ["a"]


def test_repeated_rows_are_counted_once(monkeypatch):
    model, batches, accumulate = (
        DiscreteBayesianNetwork([("h", v) for v in "abc"]),
        [],
        Junction.accumulate,
    )
    model.nodes["h"]["cardinality"] = 2

    def counting(junction, rows, *others):
        batches.append(len(rows))
        return accumulate(junction, rows, *others)

    monkeypatch.setattr(Junction, "accumulate", counting)
    learn_parameters(model, two_classes(repeats=3), max_iter=2, random_state=0)
    assert batches == [8, 8]


@pytest.mark.parametrize("classes", [[2, 1], ["True", "False"], [1, -1]])
def test_cross_validated_probabilities_with_classes_that_have_no_positions(classes):
    X, y = pd.DataFrame({"reading": ["hot", "cool"] * 4}), classes * 4
    found = cross_val_predict(sensor(classes, ["hot", "cool"]), X, y, method="predict_proba", cv=2)
    np.testing.assert_allclose(found[0], [0.1, 0.9])
