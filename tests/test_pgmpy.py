"""ccinfer in pgmpy's place: its own tests, its callers, its networks and its users' reports."""

import functools
import importlib
import inspect
import unittest

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import CausalInference, VariableElimination
from pgmpy.models import DiscreteBayesianNetwork, LinearGaussianBayesianNetwork

from ccinfer import CollapsedCompilationInference, ImpossibleEvidenceError
from ccinfer.methods.elimination import ordering
from tests.models import Truth, example, normalized, random_bayesian

Infer = CollapsedCompilationInference
THEIRS = importlib.import_module("pgmpy.tests.test_inference.test_ExactInference")
THEIR_CASES = [
    (case, name)
    for case in (
        THEIRS.TestVariableElimination,
        THEIRS.TestSnowNetwork,
        THEIRS.TestVariableEliminationDuplicatedFactors,
        THEIRS.TestVariableEliminationMarkov,
    )
    for name in unittest.TestLoader().getTestCaseNames(case)
    if "._get_" not in inspect.getsource(getattr(case, name))
]


class Unnormalized(Infer):
    query = functools.partialmethod(Infer.query, normalize=False)


@pytest.mark.parametrize(("case", "name"), THEIR_CASES)
def test_pgmpys_own_tests_pass_with_the_class_swapped(case, name, monkeypatch):
    is_markov = "Markov" in case.__name__ or "Duplicated" in case.__name__
    monkeypatch.setattr(THEIRS, "VariableElimination", Unnormalized if is_markov else Infer)
    monkeypatch.setattr(THEIRS, "load_model", lambda name: example(name.split("/")[1]))
    result = case(name).run()
    assert (result.testsRun, result.errors, result.failures, result.skipped) == (1, [], [], [])


def test_a_continuous_model_is_refused_in_pgmpys_words_too():
    with pytest.raises(NotImplementedError, match="'predict' method"):
        Infer(LinearGaussianBayesianNetwork()).query(["Y"])


@pytest.mark.parametrize(
    "method", ["query", "map_query", "max_marginal", "induced_graph", "induced_width"]
)
def test_the_arguments_come_in_pgmpys_order(method):
    ours, theirs = (
        list(inspect.signature(getattr(c, method)).parameters) for c in (Infer, VariableElimination)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("name", ["child", "alarm", "insurance", "hailfinder", "win95pts"])
def test_bnlearn_networks(name):
    model = example(name)
    infer, reference = Infer(model, random_state=0), VariableElimination(normalized(model))
    evidence = infer.sample(1).iloc[0][sorted(model.get_leaves())[:10]].to_dict()
    marginals = Infer(model).fit(evidence=evidence).marginals_
    for variable in sorted(set(model.nodes) - set(evidence))[::3]:
        expected = reference.query([variable], evidence).values
        assert_allclose(infer.query([variable], evidence).values, expected, atol=1e-12)
        assert_allclose(marginals[variable].values, expected, atol=1e-12)
        as_rounded = VariableElimination(model).query([variable], evidence).values
        assert_allclose(marginals[variable].values, as_rounded, atol=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_max_marginal_and_the_induced_graph_equal_pgmpys(seed):
    rng = np.random.default_rng(seed)
    model = random_bayesian(rng, zeros=0, sizes=(2, 3))
    order = rng.permutation(6).tolist()
    ours, theirs = Infer(model), VariableElimination(model)
    question = order[: 1 + seed % 3], {order[-1]: 1}
    assert ours.max_marginal(*question) == pytest.approx(
        theirs.max_marginal(*question, show_progress=False)
    )
    assert nx.utils.edges_equal(ours.induced_graph(order).edges, theirs.induced_graph(order).edges)


@pytest.mark.parametrize("presolve", [True, False])
def test_an_elimination_order_is_followed(monkeypatch, presolve):
    orders, eliminate = [], ordering.eliminate
    monkeypatch.setattr(
        ordering, "eliminate", lambda g, order: orders.append(order) or eliminate(g, order)
    )
    model, order = example("asia"), ["either", "asia", "xray", "smoke", "tub", "bronc", "lung"]
    found = Infer(model, presolve=presolve).query(["dysp"], elimination_order=order)
    assert found == VariableElimination(model).query(["dysp"])
    assert [list(model.nodes)[v] for v in orders[0]] == [v for v in order if v != "xray"] + ["dysp"]


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ("best", "'MinFill'"),
        (["asia"], "lacks .*'tub'"),
        (["dysp"], "must not hold"),
        (["x"], "no variable"),
    ],
)
def test_an_elimination_order_is_validated(order, message):
    with pytest.raises(ValueError, match=message):
        Infer(example("asia")).query(["dysp"], elimination_order=order)


def test_causal_inference_ignores_the_fitted_evidence():
    model = example("asia")
    infer, question = (
        Infer(model).fit(evidence={"xray": "yes"}),
        {"variables": ["dysp"], "do": {"lung": "yes"}},
    )
    found = CausalInference(model).query(**question, inference_algo=infer, show_progress=False)
    assert found == CausalInference(model).query(**question, show_progress=False)


def test_predict_with_20_five_state_variables_missing():
    model = DiscreteBayesianNetwork([(f"v{k}", f"v{k + 1}") for k in range(20)])
    shift = 0.05 + 0.75 * np.roll(np.eye(5), 1, axis=0)
    model.add_cpds(TabularCPD("v0", 5, np.full((5, 1), 0.2)))
    model.add_cpds(*(TabularCPD(f"v{k + 1}", 5, shift, [f"v{k}"], [5]) for k in range(20)))
    found = model.predict(pd.DataFrame({"v0": [0, 3, 1, 4]}), algo=Infer, n_jobs=2)
    for k in range(21):
        assert found[f"v{k}"].tolist() == [(start + k) % 5 for start in (0, 3, 1, 4)]


def test_120_observations_of_probability_one_in_a_thousand():
    model = DiscreteBayesianNetwork([("cause", k) for k in range(120)])
    model.add_cpds(TabularCPD("cause", 2, [[0.25], [0.75]]))
    model.add_cpds(
        *(TabularCPD(k, 2, [[1e-3, 1.01e-3], [0.999, 0.99899]], ["cause"], [2]) for k in range(120))
    )
    infer, odds = Infer(model), 3 * 1.01**120
    assert_allclose(
        infer.query(["cause"], dict.fromkeys(range(120), 0)).values,
        np.array([1, odds]) / (1 + odds),
    )
    assert infer.log_partition_ == pytest.approx(np.log(0.25 * (1 + odds)) + 120 * np.log(1e-3))


def test_states_2_and_3_observed_at_3():
    model, names = DiscreteBayesianNetwork(["AB"]), {"A": [2, 3], "B": [0, 1]}
    model.add_cpds(
        TabularCPD("A", 2, [[0.5], [0.5]], state_names={"A": [2, 3]}),
        TabularCPD("B", 2, [[0.9, 0.2], [0.1, 0.8]], ["A"], [2], names),
    )
    assert_allclose(Infer(model).query(["B"], {"A": 3}).values, [0.2, 0.8])
    assert Infer(model).map_query(["A"], {"B": 1}) == {"A": 3}


@pytest.mark.parametrize("method", ["query", "map_query", "max_marginal"])
def test_impossible_evidence_in_asia(method):
    with pytest.raises(ImpossibleEvidenceError):
        getattr(Infer(example("asia")), method)(
            ["smoke"], {"either": "yes", "lung": "no", "tub": "no"}
        )


def test_virtual_evidence_does_not_linger_in_map_query():
    model = random_bayesian(np.random.default_rng(3), zeros=0, sizes=(2,))
    infer, truth = Infer(model), Truth(model)
    infer.query([0], virtual_evidence=[TabularCPD(1, 2, [[0.001], [0.999]])])
    found = infer.map_query()
    assert set(found) == set(model.nodes)
    assert truth.weights[tuple(found[name] for name in truth.names)] == truth.weights.max()
