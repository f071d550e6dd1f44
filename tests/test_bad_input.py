"""Bad input gets an error that names the cause."""

import itertools

import numpy as np
import pytest
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

from ccinfer import AllSamplesRejectedError, CollapsedCompilationInference, ImpossibleEvidenceError
from tests.models import example, ising_clique, markov

Infer = CollapsedCompilationInference


@pytest.mark.parametrize(
    ("parameter", "value", "message"),
    [
        ("backend", "bdd", "'sdd', 'table', 'enumeration'"),
        ("policy", "best", "'frontier_distance'"),
        ("order", "dfs", "'reverse_bfs'"),
        ("proposal", 3, "'lookahead'"),
        ("presolve", "no", "True or False"),
        ("size_limit", 0, "positive"),
        ("size_limit", float("nan"), "positive"),
        ("n_samples", 2.5, "positive integer"),
        ("n_samples", True, "positive integer"),
        ("time_limit", -1, "positive"),
        ("tol", "small", "positive"),
        ("memory_limit", "lots", "'2G'"),
        ("n_jobs", 0, "other than 0"),
        ("random_state", "seed", "integer"),
        ("verbose", "yes", "integer"),
    ],
)
def test_a_bad_parameter(parameter, value, message):
    with pytest.raises(ValueError, match=f"{parameter} must.*{message}.*not {value!r}"):
        Infer(example("asia"), **{parameter: value}).fit()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["lungs"],), "no variable 'lungs'. Did you mean 'lung'"),
        (([["lung"]],), "no variable"),
        (([],), "at least one"),
        ((["lung", "lung"],), "listed twice"),
        ((["lung"], {"lung": "no"}), "both `variables` and `evidence`"),
        ((["lung"], {"smoke": "maybe"}), "no state 'maybe'. Its states are 'yes', 'no'"),
        ((["lung"], ["smoke"]), "evidence must be a dict"),
        ((["lung"], None, ["smoke"]), "must be a DiscreteFactor"),
        ((["lung"], None, [DiscreteFactor(["smoke"], [3], [1, 1, 1])]), "the model's are"),
        ((["lung"], None, [DiscreteFactor(["smoke"], [2], [1, -1])]), "negative"),
        ((["lung"], None, [DiscreteFactor(["smoke"], [2], [0, 0])]), "impossible"),
        ((["lung"], None, [DiscreteFactor(["smoke", "tub"], [2, 2], [1] * 4)]), "one variable"),
    ],
)
def test_a_bad_query(arguments, message):
    with pytest.raises(ValueError, match=message):
        Infer(example("asia")).query(*arguments)


def test_a_name_where_a_list_belongs():
    with pytest.raises(TypeError, match=r"\['lung'\]"):
        Infer(example("asia")).query("lung")


def bayesian(*cpds):
    model = models.DiscreteBayesianNetwork(["AB"])
    model.add_cpds(TabularCPD("A", 2, [[0.5], [0.5]]), *cpds)
    return model


def named(states):
    return DiscreteFactor(["A"], [2], [1, 1], {"A": states})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (markov(("A", [1, -1])), "negative"),
        (markov(("A", [1, np.nan])), "NaN"),
        (markov(("A", [1, np.inf])), "infinite"),
        (markov(("A", [1, 1]), ("A", [1, 1, 1])), "the model's are"),
        (markov(named(["x", "y"]), named(["x", "z"])), "'x', 'z'"),
        (models.DiscreteMarkovNetwork(["AB"]), "No factor mentions 'A', 'B'"),
        (models.DiscreteMarkovNetwork(), "no variables"),
        (bayesian(), "'B' has no CPD"),
        (bayesian(TabularCPD("B", 2, [[0.5], [0.5]])), r"its parents are \['A'\]"),
        (bayesian(TabularCPD("B", 2, [[0.5, 0.5], [0.5, 0.7]], ["A"], [2])), "sums to 1.2"),
        (models.LinearGaussianBayesianNetwork(["AB"]), "continuous"),
        (models.DynamicBayesianNetwork(), "no variables"),
        ("asia.bif", "not str"),
    ],
)
def test_a_bad_model(model, message):
    with pytest.raises(ValueError, match=message):
        Infer(model).fit()


def test_fixed_marginals_are_checked():
    with pytest.raises(ValueError, match="proposal for 0 must be 2 probabilities"):
        Infer(ising_clique(4), presolve=False, proposal={0: [1, 2, 3]}).fit()


def test_enumeration_refuses_a_large_model():
    chain = markov(*(([k, k + 1], [[2, 1], [1, 2]]) for k in range(40)))
    with pytest.raises(ValueError, match="too large for the enumeration backend"):
        Infer(chain, backend="enumeration", presolve=False).fit()


def pigeons(count):
    """More pigeons than holes: impossible, though no short argument shows it."""
    pairs = itertools.combinations(range(count), 2)
    return markov(*((pair, 1 - np.eye(count - 1)) for pair in pairs))


@pytest.mark.parametrize("options", [{}, {"presolve": False, "size_limit": 20}], ids=str)
def test_impossible_evidence_that_only_search_reveals(options):
    with pytest.raises(ImpossibleEvidenceError):
        Infer(pigeons(5), **options).fit()


def test_rejecting_every_sample_is_not_a_proof():
    infer = Infer(pigeons(10), presolve=False, size_limit=20, n_samples=5, random_state=0)
    with pytest.raises(AllSamplesRejectedError, match="All 6 samples"):
        infer.fit()
    with pytest.raises(AllSamplesRejectedError, match=r"All 1[12] samples"):
        infer.partial_fit()
