"""Situations that users of other Bayesian network libraries have met."""

import itertools
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork, DynamicBayesianNetwork
from pgmpy.readwrite import BIFWriter

from ccinfer import CollapsedCompilationInference, PosteriorClassifier, learn_parameters, read_model
from ccinfer.plotting import plot_marginals, plot_network

matplotlib.use("agg")

PLATE = """<smile version="1.0" id="n"><nodes>
<cpt id="soil"><state id="poor"/><state id="rich"/><probabilities>0.5 0.5</probabilities></cpt>
<cpt id="crop" dynamic="plate"><state id="thin"/><state id="full"/><parents>soil</parents>
<probabilities>0.9 0.1 0.2 0.8</probabilities></cpt></nodes>
<dynamic numslices="3"><cpt id="crop" order="1"><parents>crop</parents>
<probabilities>0.9 0.1 0.6 0.4 0.5 0.5 0.1 0.9</probabilities></cpt></dynamic></smile>"""


def pair(states, name="load"):
    """The first state of `name` is rare, and trips the fuse."""
    count = len(states)
    model = DiscreteBayesianNetwork([(name, "fuse")])
    prior = np.arange(1, count + 1)[:, None] / (count * (count + 1) / 2)
    trips = np.r_[0.9, np.full(count - 1, 0.1)]
    names = {name: states, "fuse": ["whole", "blown"]}
    model.add_cpds(
        TabularCPD(name, count, prior, state_names={name: states}),
        TabularCPD("fuse", 2, [1 - trips, trips], [name], [count], state_names=names),
    )
    return model


def test_a_raw_number_is_not_the_position_of_a_bin():
    """A load of 2 lies in the first bin. Reading it as the third, in silence, is wrong."""
    infer = CollapsedCompilationInference(pair(list(pd.interval_range(0, 30, 3))))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = infer.query(["fuse"], {"load": 2}).values
        except ValueError:
            return
    assert caught or found[1] == pytest.approx(0.9)


def test_do_on_a_node_outside_the_plate_reaches_every_slice(tmp_path):
    """The soil has one state for all time, so setting it moves the first crop too."""
    (path := tmp_path / "field.xdsl").write_text(PLATE)
    infer = CollapsedCompilationInference(read_model(path))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = infer.query([("crop", 0)], do={("soil", 2): "rich"}).values
        except ValueError:
            return
    assert caught or found[1] == pytest.approx(0.8)


def test_bif_that_pgmpy_writes_for_binned_data(tmp_path):
    """pandas.cut makes states with a comma, a space and odd brackets."""
    BIFWriter(pair(["(0, 10]", "(10, 20]", "(20, 30]"])).write(str(path := tmp_path / "bins.bif"))
    with warnings.catch_warnings(action="ignore"):
        found = CollapsedCompilationInference(read_model(path)).query(["fuse"]).values
    assert found[1] == pytest.approx(0.9 / 6 + 0.1 * 5 / 6)


def test_the_factor_graph_of_a_markov_network():
    """What to_factor_graph returns holds the same factors, and so has the same answer."""
    model = DiscreteMarkovNetwork([("a", "b")])
    model.add_factors(DiscreteFactor(["a", "b"], [2, 2], [1, 2, 3, 4]))
    found = CollapsedCompilationInference(model.to_factor_graph()).query(["a"]).values
    np.testing.assert_allclose(found, [0.3, 0.7])


def test_a_classifier_of_a_later_slice():
    """Forecasting from a window of readings needs more than two slices."""
    model = DynamicBayesianNetwork([(("z", 0), ("z", 1))])
    model.add_cpds(
        TabularCPD(("z", 0), 2, [[0.5], [0.5]]),
        TabularCPD(("z", 1), 2, [[0.9, 0.2], [0.1, 0.8]], [("z", 0)], [2]),
    )
    X = pd.DataFrame({("z", 1): [0, 1], ("z", 2): [0, 1]})
    classifier = PosteriorClassifier(CollapsedCompilationInference(model), ("z", 3)).fit(X, [0, 1])
    np.testing.assert_allclose(classifier.predict_proba(X), [[0.9, 0.1], [0.2, 0.8]])


def test_long_names_of_states_can_be_told_apart():
    """Shortening a label keeps the part that differs."""
    states = [f"customer_paid_{when}_than_agreed" for when in ("sooner", "later", "never")]
    ax = plot_network(CollapsedCompilationInference(pair(states)).fit())
    labels = [text.get_text() for text in ax.texts if not text.get_text().endswith("%")]
    assert len(labels) == len(set(labels))


def test_the_labels_of_many_states_do_not_overlap():
    """A figure that the function makes is tall enough for its bars."""
    ax = plot_marginals(CollapsedCompilationInference(pair([f"s{k}" for k in range(50)])).fit())
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))


@pytest.mark.parametrize("plot", [plot_network, plot_marginals])
def test_plotting_a_model_in_place_of_an_estimator(plot):
    """The error says what to pass."""
    with pytest.raises(TypeError, match="CollapsedCompilationInference"):
        plot(pair(["low", "high"]))


def test_learning_keeps_the_roles_of_variables():
    """pgmpy's causal tools read exposures and outcomes from the model."""
    model = DiscreteBayesianNetwork([("dose", "cure")], exposures={"dose"}, outcomes={"cure"})
    learned = learn_parameters(model, pd.DataFrame({"dose": [0, 1, 1], "cure": [0, 1, 0]}))
    assert (learned.exposures, learned.outcomes) == ({"dose"}, {"cure"})


@pytest.mark.parametrize(
    "states", [["(0, 10]", "(10, 20]"], ["[0, 1)", "[1, inf)"], ["f(a, b)", "c"]]
)
def test_bins_of_several_parents_in_bif(tmp_path, states):
    model, names = DiscreteBayesianNetwork([("a", "c"), ("b", "c")]), dict.fromkeys("abc", states)
    model.add_cpds(
        *(TabularCPD(v, 2, [[0.5], [0.5]], state_names=names) for v in "ab"),
        TabularCPD("c", 2, [[0.1, 0.2, 0.3, 0.4], [0.9, 0.8, 0.7, 0.6]], ["a", "b"], [2, 2], names),
    )
    BIFWriter(model).write(str(path := tmp_path / "bins.bif"))
    assert read_model(path).get_cpds("c").get_value(a=states[1], b=states[0], c=states[0]) == 0.3


@pytest.mark.parametrize("states", [["<5", "5-10", ">10"], ["stage 1", "stage 2", "stage 3"]])
def test_a_position_among_states_that_speak_of_numbers_warns_everywhere(states):
    infer, rows = CollapsedCompilationInference(model := pair(states)), pd.DataFrame({"load": [1]})
    for ask in (
        lambda: infer.query(["fuse"], do={"load": 1}),
        lambda: infer.query(["fuse"], {"load": [0, 1]}),
        lambda: infer.log_likelihood(rows),
        lambda: learn_parameters(model, rows.assign(fuse="whole")),
    ):
        with pytest.warns(UserWarning, match="taken as a position"):
            ask()
