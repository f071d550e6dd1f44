"""Wrong numbers, and limits that do not hold."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork
from scipy.special import comb

from ccinfer import CollapsedCompilationInference
from ccinfer.model import states
from ccinfer.model.conversion import to_network
from ccinfer.structure.formula import Formula, seconds_to_encode
from tests.cases.helpers import clique, with_factor

pytestmark = pytest.mark.filterwarnings("ignore")


def hidden_chains(count):
    """Each x is a Markov chain, and y depends on all of them."""
    model, names = DynamicBayesianNetwork(), [f"x{k}" for k in range(count)]
    for x in names:
        model.add_edges_from([((x, 0), (x, 1)), ((x, 0), ("y", 0))])
        model.add_cpds(
            TabularCPD((x, 0), 2, [[0.8], [0.2]]),
            TabularCPD((x, 1), 2, [[0.7, 0.1], [0.3, 0.9]], [(x, 0)], [2]),
        )
    p = np.random.default_rng(0).random(2**count)
    for t in (0, 1):
        model.add_cpds(TabularCPD(("y", t), 2, [p, 1 - p], [(x, t) for x in names], [2] * count))
    return model


def many_words(count):
    table = np.random.default_rng(0).random((count, 2))
    model = DiscreteBayesianNetwork([("topic", "word")])
    model.add_cpds(
        TabularCPD("topic", 2, [[0.5], [0.5]]),
        TabularCPD("word", count, table / table.sum(axis=0), ["topic"], [2]),
    )
    return model


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_predict_proba_follows_do_on_a_dynamic_network():
    """The intervention must hold when no one circuit fits, and each row is answered alone."""
    names = pd.Index([("y", t) for t in range(500)], tupleize_cols=False)
    infer = CollapsedCompilationInference(hidden_chains(10), memory_limit="100M")
    found = infer.predict_proba(
        pd.DataFrame([[0] * 500], columns=names), [("x0", 500)], do={("x0", 499): 0}
    )
    assert found.to_numpy()[0] == pytest.approx([0.7, 0.3], abs=0.05)  # a column of its CPD


def test_virtual_evidence_from_an_iterator_on_a_dynamic_network():
    """An iterator of likelihoods works on a static network, and must not be silently ignored."""
    likelihoods = [DiscreteFactor([("y", 1)], [2], [1, 0.01])]
    from_list, from_iterator = (
        CollapsedCompilationInference(hidden_chains(1)).query([("x0", 1)], virtual_evidence=given)
        for given in (likelihoods, iter(likelihoods))
    )
    assert from_iterator.values == pytest.approx(from_list.values)


def test_a_small_posterior_does_not_underflow_to_zero():
    """An exact posterior of 1e-54 must not come back as 0, which means impossible."""
    model = DiscreteBayesianNetwork([("c", k) for k in range(220)])
    model.add_cpds(
        TabularCPD("c", 2, [[0.5], [0.5]]),
        *(TabularCPD(k, 2, [[0.998, 0.002], [0.002, 0.998]], ["c"], [2]) for k in range(220)),
    )
    found = CollapsedCompilationInference(model).query(["c"], {k: int(k < 100) for k in range(220)})
    assert found.values[1] == pytest.approx((0.002 / 0.998) ** 20, rel=1e-6, abs=0)


def test_rows_of_a_variable_with_many_states_keep_to_memory_limit():
    """Two rows on a model of 96 kB must not take memory that is quadratic in the states."""
    infer = CollapsedCompilationInference(many_words(6000), memory_limit="20M")
    rows = pd.DataFrame({"word": [3, None]})
    assert peak_megabytes(lambda: infer.predict_proba(rows, ["topic"])) < 20 + 105


def test_log_probability_is_the_mass_of_the_states_that_were_returned():
    """After a marginal MAP that cannot be summed, it must not be the mass of one joint state."""
    infer = CollapsedCompilationInference(clique(70), n_samples=20, random_state=0)
    ones = sum(infer.map_query(list(range(12))).values())
    more = np.arange(59)
    agreeing = comb(ones + more, 2) + comb(70 - ones - more, 2)
    mass = math.log((comb(58, more) * 1.02**agreeing).sum())
    assert math.isnan(infer.log_probability_) or infer.log_probability_ == pytest.approx(
        mass, abs=1
    )


def test_a_soft_table_is_priced_by_the_clauses_that_it_takes():
    table = np.random.default_rng(0).random([2] * 10) + 0.1
    hard = to_network(clique(8, (1, 1, 1, 0))).graph
    soft = to_network(with_factor(clique(8, (1, 1, 1, 0)), range(10), table)).graph
    clauses = len(Formula(soft).clauses) / len(Formula(hard).clauses)
    assert seconds_to_encode(soft) / seconds_to_encode(hard) > clauses / 5 > 50


def test_a_large_set_of_states_reads_each_state_once(monkeypatch):
    model, exactly, calls = many_words(700), states._exactly, []
    monkeypatch.setattr(states, "_exactly", lambda value: calls.append(value) or exactly(value))
    found = CollapsedCompilationInference(model).query(["topic"], {"word": list(np.arange(50))})
    masses = model.get_cpds("word").values[:50].sum(axis=0)
    assert found.values == pytest.approx(masses / masses.sum())
    assert len(calls) <= 700 + 50


@pytest.mark.parametrize("ask", ["fit", "map_query", "sample", "expectation"])
def test_every_entry_point_reads_an_iterator_of_likelihoods(ask):
    infer = CollapsedCompilationInference(hidden_chains(1), random_state=0)
    given = {"virtual_evidence": iter([DiscreteFactor([("x0", 1)], [2], [0, 1])])}
    chance = {
        "fit": lambda: infer.fit(**given).marginals_["x0", 1].values[1],
        "map_query": lambda: infer.map_query([("x0", 1)], **given)["x0", 1],
        "sample": lambda: min(infer.sample(20, **given)["x0", 1]),
        "expectation": lambda: infer.expectation(DiscreteFactor([("x0", 1)], [2], [0, 1]), **given),
    }
    assert chance[ask]() == pytest.approx(1)


@pytest.mark.parametrize(("agreeing", "others"), [(120, 100), (140, 100), (300, 260), (40, 0)])
def test_a_small_posterior_keeps_its_digits_on_every_path(agreeing, others):
    count = agreeing + others
    model = DiscreteBayesianNetwork([("c", k) for k in range(count)])
    model.cpds = [
        TabularCPD("c", 2, [[0.5], [0.5]]),
        *(TabularCPD(k, 2, [[0.998, 0.002], [0.002, 0.998]], ["c"], [2]) for k in range(count)),
    ]
    evidence, infer = (
        {k: int(k < others) for k in range(count)},
        CollapsedCompilationInference(model),
    )
    expected = pytest.approx((0.002 / 0.998) ** (agreeing - others), rel=1e-6, abs=0)
    for shift in range(12):  # enough questions for the network to be compiled
        shifted = {(k + shift) % count: state for k, state in evidence.items()}
        assert infer.query(["c"], shifted).values[1] == expected
    assert infer.predict_proba(pd.DataFrame([evidence]), ["c"]).iloc[0, 1] == expected
    assert infer.fit(evidence=evidence).marginals_["c"].values[1] == expected
