"""`compile()`, against enumeration."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import DiscreteFactor

from ccinfer import CollapsedCompilationInference as Infer
from tests.models import Truth, garden, ising_clique, markov, random_case, random_gates

WAYS = {
    "default": {},
    **{name: {"backend": name, "presolve": False} for name in ("sdd", "table", "enumeration")},
}


def tables_of(model):
    """By the keys that `parameters` takes."""
    if hasattr(model, "cpds"):
        return {cpd.variable: cpd for cpd in model.cpds}
    return dict(enumerate(model.factors))


def truth_for(model, evidence, likelihoods, parameters, row):
    factors = []
    for key, table in tables_of(model).items():
        values = parameters[key][row] if key in parameters else table.values
        factors.append(DiscreteFactor(table.variables, table.cardinality, values))
    factors += [DiscreteFactor([v], x.shape[1:], x[row]) for v, x in likelihoods.items()]
    return Truth(markov(*factors), evidence)


@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=15)
@given(seed=st.integers(0, 10_000))
def test_every_method_equals_enumeration(way, seed):
    rng = np.random.default_rng(seed)
    model = random_gates(rng, 6) if seed % 5 == 0 else random_case(seed)[0]
    whole = Truth(model)
    if not whole.total:
        return
    evidence = {0: int(whole.posterior(0).argmax())}

    def weights(shape):
        return rng.gamma(1, size=(3, *shape)) * (rng.random((3, *shape)) > 0.15)

    likelihoods = {v: weights(whole.posterior(v).shape) for v in (1, 2)}
    parameters = {key: weights(tables_of(model)[key].values.shape) for key in (0, 2)}
    arrays = {"likelihoods": likelihoods, "parameters": parameters}
    compiled = Infer(model, **WAYS[way]).compile(evidence)
    totals = np.exp(compiled.log_partition(**arrays))
    marginals, best = compiled.marginals(**arrays), compiled.most_probable(**arrays)
    assert compiled.is_exact
    for row in range(3):
        truth = truth_for(model, evidence, likelihoods, parameters, row)
        assert totals[row] == pytest.approx(truth.total, rel=1e-9, abs=0)
        if not truth.total:
            assert np.isnan(marginals[1][row]).all()
            assert best.iloc[row].isna().all()
            continue
        for name in truth.names:
            assert_allclose(marginals[name][row], truth.posterior(name), atol=1e-9)
        states = best.iloc[row].to_dict() | evidence
        cell = tuple(int(states[name]) for name in truth.names)
        assert truth.weights[cell] == pytest.approx(truth.weights.max())


def test_an_intervention_cuts_the_arcs_into_it():
    compiled = Infer(garden()).compile(do={"wet": "yes"})
    assert_allclose(compiled.marginals(parameters={"rain": [0.4, 0.6]})["rain"], [[0.4, 0.6]])


@pytest.mark.parametrize(
    ("likelihoods", "message"),
    [
        ({"wet": [1, 2, 3]}, "wet.*shape"),
        ({"wet": [np.nan, 1]}, "wet.*NaN"),
        ({"wet": [-1, 1]}, "wet.*negative"),
        ({"damp": [1, 1]}, "damp"),
        ({"wet": np.ones((2, 2)), "rain": np.ones((3, 2))}, "rain.*3 rows.*wet"),
    ],
)
def test_bad_weights_are_named(likelihoods, message):
    with pytest.raises(ValueError, match=message):
        Infer(garden()).compile().log_partition(likelihoods=likelihoods)


def test_threads_a_pickle_and_little_memory_give_the_same_numbers():
    model, rows = ising_clique(8), np.random.default_rng(0).random((4, 2000, 2))
    compiled = Infer(model).compile()

    def ask(likelihood, asked=compiled):
        return asked.log_partition(likelihoods={3: likelihood})

    truth = Truth(model)
    expected = np.log(rows @ truth.posterior(3) * truth.total)
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(ask, rows)), expected)
    assert_allclose(ask(rows[0], pickle.loads(pickle.dumps(compiled))), expected[0])
    assert_allclose(ask(rows[0], Infer(model, memory_limit="1M", n_jobs=2).compile()), expected[0])


def test_past_exact_reach_the_rows_are_marked_as_estimates():
    model, rows = ising_clique(12, coupling=0.1), np.array([[1.0, 3.0], [2.0, 1.0]])
    infer = Infer(model, method="chains", presolve=False, n_samples=300, random_state=0)
    compiled = infer.compile()
    found = compiled.marginals([0], likelihoods={0: rows})[0]
    expected = rows * Truth(model).posterior(0)
    assert not compiled.is_exact
    assert_allclose(found, expected / expected.sum(axis=1, keepdims=True), atol=0.02)
