"""Gates, in the places where tables were thought of first."""

import math

import networkx as nx
import pandas as pd
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import learn_parameters
from ccinfer.gates import Gate, NoisyOr

pytestmark = pytest.mark.filterwarnings("ignore")


def network(chances, *gates):
    model = DiscreteBayesianNetwork()
    model.add_nodes_from(chances)
    nx.DiGraph.add_edges_from(model, [(p, g.variable) for g in gates for p in g.variables[1:]])
    coins = [
        TabularCPD(v, 2, [[1 - p], [p]], state_names={v: [False, True]}) for v, p in chances.items()
    ]
    model.cpds = [*coins, *gates]
    return model


def test_noisy_or_learns_from_complete_rows_of_tiny_probability():
    """Fifty rows in which no cause fires must lower the strengths, however many causes are on."""
    causes = {f"c{i}": 0.5 for i in range(1100)}
    model = network(causes, NoisyOr("y", causes, 0.01))
    rows = pd.DataFrame([[True] * len(causes) + [False]] * 50, columns=[*causes, "y"])
    learned = learn_parameters(model, rows, max_iter=2, fixed=list(causes))
    assert learned.get_cpds("y").causes["c1"] == pytest.approx(1 / 52)


def test_map_query_of_all_inputs_of_an_observed_gate():
    """Marginal MAP over a gate's inputs must not raise IndexError."""
    gates = Gate("t", "or", ["a", "b", "c"]), NoisyOr("u", {"d": 0.3, "t": 0.5})
    infer = Infer(network({"a": 0.1, "b": 0.2, "c": 0.3, "d": 0.4}, *gates), presolve=False)
    assert infer.map_query(["a", "b", "c"], {"t": True, "u": True}) == {
        "a": False,
        "b": False,
        "c": True,
    }


def test_notebook_shows_the_explanation_of_a_fault_tree():
    """With default settings, the HTML after map_query on a gate must not raise IndexError."""
    infer = Infer(network(dict.fromkeys("abcd", 0.1), Gate("top", "or", list("abcd"))))
    infer.map_query(evidence={"top": True})
    assert "most probable state" in infer._repr_html_()


def test_gate_can_be_maximized():
    """pgmpy's operations in place turn a gate into a table, and must not leave it broken."""
    gate = Gate("t", "or", ["a", "b"])
    gate.maximize(["a"])
    assert gate.values.tolist() == [[1, 0], [1, 1]]


def test_log_probability_survives_saving(tmp_path):
    """What the attributes describe is saved, for a marginal MAP as for an MPE."""
    infer = Infer(network({"a": 0.1, "b": 0.2}, Gate("t", "or", ["a", "b"])))
    infer.map_query(["a"], {"t": True})
    infer.save(tmp_path / "saved")
    assert Infer.load(tmp_path / "saved").log_probability_ == pytest.approx(infer.log_probability_)


def test_noisy_or_learns_from_rows_of_tiny_probability_with_a_gap():
    causes = {f"c{i}": 0.5 for i in range(1100)}
    model = network(causes, NoisyOr("y", causes, 0.01))
    rows = pd.DataFrame([[None] + [True] * 1099 + [False]] * 50, columns=[*causes, "y"])
    learned = learn_parameters(model, rows, max_iter=1, fixed=list(causes))
    assert learned.get_cpds("y").causes["c1"] == pytest.approx(1 / 52)


@pytest.mark.parametrize("variables", [None, ["a"]])
def test_the_last_search_is_saved_beside_the_fitted_estimate(tmp_path, variables):
    infer = Infer(network({"a": 0.1, "b": 0.2}, Gate("t", "or", ["a", "b"]))).fit()
    infer.map_query(variables, {"t": True}), infer.save(tmp_path / "saved")
    loaded = Infer.load(tmp_path / "saved")
    assert loaded.log_probability_ == pytest.approx(math.log(0.9 * 0.2))
    assert loaded.log_probability_bounds_ == infer.log_probability_bounds_
