"""Everything works with chains, and their errors are honest."""

import itertools
import pickle
import warnings
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import DiscreteFactor
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.backends.recompiling import Recompiling
from ccinfer.methods.chains import annealing
from ccinfer.methods.chains.long_run import LongRun, _propagated
from ccinfer.methods.chains.verdict import judge
from tests.models import (
    Truth,
    ising,
    ising_clique,
    ising_grid,
    markov,
    mean_hellinger,
    random_bayesian,
    random_case,
)

GRID = ising_grid(9, coupling=0.4)
EXACT = Infer(GRID).fit()


def chained(model=GRID, **options):
    return Infer(model, **{"presolve": False, "method": "chains", "random_state": 0} | options)


def numbers(infer):
    return [infer.log_partition_, *(f.values[0] for f in infer.marginals_.values())]


def share_covered(infer, exact):
    ends = np.array([infer.confidence_interval(name) for name in exact.marginals_])
    truth = np.array([factor.values for factor in exact.marginals_.values()])
    return ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).mean()


def z_scores(infer, exact):
    for name, truth in exact.marginals_.items():
        low, high = infer.confidence_interval(name)
        yield abs(infer.marginals_[name].values[0] - truth.values[0]) / (high[0] - low[0]) * 4.26


def test_the_error_falls_and_a_tolerance_stops_the_call():
    infer = chained(n_samples=200).fit()
    first = mean_hellinger(infer.marginals_, EXACT.marginals_)
    assert (infer.n_samples_, infer.method_, infer.is_exact_) == (200, "chains", False)
    infer.partial_fit(tol=0.001)
    assert mean_hellinger(infer.marginals_, EXACT.marginals_) < first / 4
    assert 0.0003 < infer.history_[-1]["margin"] <= 0.001
    assert abs(infer.log_partition_ - EXACT.log_partition_) < 4 * infer.log_partition_error_ < 0.2
    assert infer.log_partition_bounds_[0] < EXACT.log_partition_


def test_the_control_variate_cuts_the_error(monkeypatch):
    def error():
        return mean_hellinger(chained(n_samples=2000).fit().marginals_, EXACT.marginals_)

    corrected, outputs = error(), LongRun.outputs
    monkeypatch.setattr(LongRun, "outputs", lambda run, model, _: outputs(run, model, None))
    assert corrected < error() / 1.5


@pytest.mark.parametrize("seed", range(30))
def test_small_models_with_zeros_and_evidence(seed):
    model, evidence = random_case(seed)
    if (truth := Truth(model, evidence)).total > 0:
        infer = chained(model, n_samples=1500).fit(evidence=evidence)
        assert infer.log_partition_ == pytest.approx(np.log(truth.total), abs=0.1)
        for name, factor in infer.marginals_.items():
            assert_allclose(factor.values, truth.posterior(name), atol=0.02)


def separated_modes(seed):
    return ising_clique(12, seed=seed, coupling=0.6, field=0.2, attractive=True)


def coverage_of_modes():
    scores, totals = [], []
    for seed in range(20):
        exact = Infer(separated_modes(seed)).fit()
        infer = chained(separated_modes(seed), n_samples=1000, random_state=seed).fit()
        scores.append(max(z_scores(infer, exact)))
        totals.append(abs(infer.log_partition_ - exact.log_partition_) / infer.log_partition_error_)
    return np.sqrt(np.mean(np.square(scores))), np.sqrt(np.mean(np.square(totals)))


def test_separated_modes_get_their_true_weights_and_wrong_weights_would_show(monkeypatch):
    assert all(0.4 < score < 1.7 for score in coverage_of_modes())
    plus = annealing.Passes.plus
    monkeypatch.setattr(
        annealing.Passes,
        "plus",
        lambda self, new: plus(self, new._replace(log_weights=0.99 * new.log_weights)),
    )
    assert coverage_of_modes()[1] > 5


def test_chains_that_have_not_met_say_so():
    with pytest.warns(ConvergenceWarning, match="not met|annealed chains|Too few"):
        chained(ising_grid(30, coupling=3), n_samples=100).fit()


def test_frozen_chains_claim_no_probability():
    """No single change keeps a parity, so each chain stays at the word where it fell."""
    rng, even = np.random.default_rng(0), np.indices([2] * 6).sum(axis=0) % 2 == 0
    checks = [row.tolist() for _ in range(3) for row in rng.permutation(30).reshape(-1, 6)]
    model = markov(*((row, 1.0 * even) for row in checks), *(([v], [9, 1]) for v in range(30)))
    with pytest.warns(ConvergenceWarning):
        infer = chained(model, n_samples=100).fit()
    assert share_covered(infer, Infer(model).fit()) > 0.9


@pytest.mark.parametrize(("count", "is_believed"), [(2, False), (20_000, True)])
def test_one_stray_output_among_thousands_does_not_discredit_the_long_run(count, is_believed):
    (solver,) = chained(n_samples=3000).fit()._work.parts[0].solvers
    noise = 1e-2 * np.resize([1, -1], (count, 16))
    passes = replace(solver._passes, outputs=0.5 + noise, log_squares=-20, log_masses=np.zeros(16))
    outputs = 0.5 + noise / 100
    outputs[0] += 7 * passes.summary.errors[0]
    assert judge(passes, solver._run, outputs, -np.inf).is_annealed != is_believed


def test_a_near_certain_state_is_as_precise_as_its_rare_complement():
    model = markov(*(([v], [1, 2e-6 * (1 + v)]) for v in range(9)), *GRID.factors[81:83])
    found, exact = chained(model, n_samples=20_000).fit(), Infer(model).fit()
    for v in range(3, 9):
        assert_allclose(found.marginals_[v].values, exact.marginals_[v].values, rtol=0, atol=1e-9)


def test_a_diverging_correction_is_cut_off_at_its_smallest_term():
    responses = np.diag([0.1, 2.0])
    assert_allclose(_propagated(responses, np.array([1.0, 0.0])), [0.1, 0.0], atol=0.011)
    assert_allclose(_propagated(responses, np.array([10.0, 0.02])), [1.1, 0.12])


def test_a_focus_that_no_chain_bears_on_is_compiled_once(monkeypatch):
    compiled, compile_ = [], Recompiling._compile
    monkeypatch.setattr(Recompiling, "_compile", lambda *a: compiled.append(a) or compile_(*a))
    model = random_bayesian(np.random.default_rng(3), 30, zeros=0, sizes=(2, 2, 3))
    evidence = dict.fromkeys(range(20, 30), 0)
    found = chained(model, n_samples=900).query([2], evidence)
    assert_allclose(found.values, Infer(model).query([2], evidence).values, atol=1e-9)
    assert len(compiled) == 1


def test_a_joint_and_an_expectation():
    infer, exact = chained(n_samples=2000), Infer(GRID)
    assert_allclose(
        infer.query([40, 3, 41], {0: 1}).values, exact.query([40, 3, 41], {0: 1}).values, atol=0.003
    )
    f = DiscreteFactor([7, 8], [2, 2], [1, -1, -1, 1])
    assert infer.expectation(f) == pytest.approx(exact.expectation(f), abs=0.005)
    wide = list(range(0, 60, 5))  # with no circuit, states are counted
    found = chained(n_samples=3000, size_limit=1).query(wide).marginalize(wide[2:], inplace=False)
    assert_allclose(found.values, exact.query(wide[:2]).values, atol=0.03)


@pytest.mark.parametrize("model", [GRID, separated_modes(1)], ids=["mixing", "modes"])
def test_draws(model):
    draws = chained(model, n_samples=6000).sample(2000)
    assert not draws.attrs["exact"]
    for name, truth in Infer(model).fit().marginals_.items():
        assert draws[name].mean() == pytest.approx(truth.values[1], abs=0.06)


def test_rows():
    rows = pd.DataFrame({0: [0, 1, None]})
    found = chained(n_samples=1000, size_limit=1).predict_proba(rows, [1])
    assert not found.attrs["exact"]
    assert_allclose(found, Infer(GRID).predict_proba(rows, [1]), atol=0.01)


def sharp_clique():
    rng, triples = np.random.default_rng(0), list(itertools.combinations(range(14), 3))[::9]
    return markov(*((scope, np.exp(-4 * rng.integers(0, 3, (2, 2, 2)))) for scope in triples))


@pytest.mark.parametrize(
    ("model", "variables"), [(GRID, None), (GRID, [3, 4]), (GRID, []), (sharp_clique(), None)]
)
def test_saving_pickling_and_seeds_repeat(model, variables, tmp_path):
    infer = chained(model, n_samples=2000).fit(variables=variables)
    infer.save(tmp_path / "x")
    others = Infer.load(tmp_path / "x"), pickle.loads(pickle.dumps(infer))
    assert all(numbers(other) == numbers(infer) for other in others)
    expected = numbers(infer.partial_fit())
    assert all(numbers(other.partial_fit()) == expected for other in others)
    assert (
        numbers(chained(model, n_samples=2000).fit(variables=variables).partial_fit()) == expected
    )


def test_threads_and_processes_give_the_same_numbers():
    threaded = chained(n_samples=2400, n_jobs=2).fit()
    with joblib.parallel_config(backend="loky"):
        assert numbers(chained(n_samples=2400, n_jobs=2).fit()) == numbers(threaded)
    assert threaded.n_samples_ == 2400
    assert np.mean(np.square(list(z_scores(threaded, EXACT)))) < 2


def test_the_defaults_choose_chains_for_a_wide_model_and_keep_an_easy_part_exact():
    wide = [(a, b) for a in range(60) for b in range(60, 120)]
    model = ising([*wide, (200, 201), (201, 202)], coupling=0.1)
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        infer = Infer(model, n_samples=6000, random_state=0).fit()
    assert (infer.method_, infer.is_exact_) == ("chains", False)
    easy = markov(*(factor for factor in model.factors if factor.variables[0] >= 200))
    assert_allclose(infer.confidence_interval(201), [Truth(easy).posterior(201)] * 2)


def test_chains_take_no_policy():
    with pytest.raises(ValueError, match="policy is for method='collapsed'"):
        chained(policy="min_entropy").fit()
