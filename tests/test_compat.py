"""pgmpy's own tests with the classes swapped, and beliefs against enumeration."""

import importlib
import inspect
import unittest

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pgmpy import inference

from ccinfer.compat import BeliefPropagation, DBNInference
from tests.models import Truth, garden, ising_clique, random_case

EXACT, DYNAMIC = (
    importlib.import_module(f"pgmpy.tests.test_inference.test_{name}")
    for name in ("ExactInference", "dbn_inference")
)
LEFT_OUT = {
    "test_github_issue_1794": "reads pgmpy's own junction trees",
    "test_backward_inf_multiple_variables_with_evidence": "expects what unrolling contradicts",
}
their_engines = DYNAMIC.dbn_inference_instances


@pytest.mark.parametrize(
    "name", unittest.TestLoader().getTestCaseNames(EXACT.TestBeliefPropagation)
)
def test_pgmpys_tests_of_belief_propagation(name, monkeypatch):
    monkeypatch.setattr(EXACT, "BeliefPropagation", BeliefPropagation)
    result = EXACT.TestBeliefPropagation(name).run()
    assert (result.testsRun, result.errors, result.failures, result.skipped) == (1, [], [], [])


@pytest.fixture
def engines(monkeypatch, request):
    monkeypatch.setattr(DYNAMIC, "DBNInference", DBNInference)
    return request.getfixturevalue("their_engines")


@pytest.mark.parametrize(
    "name",
    [n for n in vars(DYNAMIC.TestDBNInference) if n.startswith("test") and n not in LEFT_OUT],
)
def test_pgmpys_tests_of_dynamic_networks(name, engines):
    test = getattr(DYNAMIC.TestDBNInference(), name)
    assert isinstance(engines[0], DBNInference)
    test(*[engines] * len(inspect.signature(test).parameters))


def test_a_smoothed_marginal_does_not_depend_on_what_else_is_asked(engines):
    """pgmpy's tests expect 0.66594 for this variable alone, and 0.67753 beside another."""
    found = engines[1].backward_inference(
        [("X", 0), ("X", 1)], {("Y", 0): 0, ("Y", 1): 1, ("Y", 2): 1}
    )
    assert found["X", 0].values[0] == pytest.approx(0.66594382)


@pytest.mark.parametrize("ours", [BeliefPropagation, DBNInference])
def test_the_methods_and_their_arguments_are_pgmpys(ours):
    theirs = getattr(inference, ours.__name__)
    for name in (name for name in vars(theirs) if not name.startswith("_")):
        mine, other = (inspect.signature(getattr(owner, name)) for owner in (ours, theirs))
        ours_too = [x for x in mine.parameters.values() if x.kind != x.KEYWORD_ONLY]
        assert [x.name for x in ours_too] == list(other.parameters)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize(("method", "reduce"), [("calibrate", np.sum), ("max_calibrate", np.max)])
def test_beliefs_agree_with_enumeration(seed, method, reduce):
    truth = Truth(model := random_case(seed)[0])
    if not truth.total:
        return
    engine = BeliefPropagation(model)
    assert engine.get_clique_beliefs() == {}
    getattr(engine, method)()
    assert set(engine.get_cliques()) == set(engine.get_clique_beliefs())
    for belief in (*engine.get_clique_beliefs().values(), *engine.get_sepset_beliefs().values()):
        kept = [truth.names.index(name) for name in belief.variables]
        table = np.moveaxis(truth.weights, kept, range(len(kept)))
        assert_allclose(
            belief.values, reduce(table, tuple(range(len(kept), table.ndim))), atol=1e-12
        )
    tree = engine.junction_tree
    assert Truth(tree).total == pytest.approx(truth.total)
    (plain := nx.Graph(list(tree.edges))).add_nodes_from(tree)
    assert all(nx.is_tree(plain.subgraph(c for c in tree if v in c)) for v in model)


def test_calibrating_again_sees_an_edit():
    (engine := BeliefPropagation(model := garden())).calibrate()
    model.get_cpds("rain").values[:] = 0.5
    assert engine.clique_beliefs["rain", "wet"].values[0, 0] == pytest.approx(0.18)
    engine.calibrate()
    assert engine.clique_beliefs["rain", "wet"].values[0, 0] == pytest.approx(0.45)


def test_queries_survive_a_tree_that_does_not_fit():
    engine = BeliefPropagation(
        ising_clique(45, coupling=0.05, field=0), n_samples=300, memory_limit="50M", random_state=0
    )
    engine.calibrate()
    with pytest.warns(Warning, match="is an estimate"):
        assert_allclose(engine.query([0]).values, 0.5, atol=0.02)
    for read in (engine.get_cliques, engine.get_clique_beliefs):
        with pytest.raises(ValueError, match="junction tree of this model does not fit"):
            read()
