"""Rows in shared lanes, against enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import ImpossibleEvidenceError
from ccinfer.methods.chains import rows as lanes
from ccinfer.methods.chains.model import ChainModel
from ccinfer.planner import Planner
from ccinfer.questions.rows import answers
from tests.models import bayesian, ising, ising_clique, ising_grid, random_bayesian, random_gates

CHAINS = {"presolve": False, "method": "chains", "n_samples": 60, "random_state": 0}
MAKERS = {
    "soft": lambda rng: random_bayesian(rng, 14, zeros=0),
    "zeros": lambda rng: random_bayesian(rng, 14),
    "gates": lambda rng: random_gates(rng, 14),
    "grid": lambda rng: ising_grid(4, seed=int(rng.integers(99)), coupling=0.6),
}


def rows_of(model, seed, count=40):
    rows = Infer(model, random_state=seed).sample(count)[list(range(5, 14))]
    return rows.mask(np.random.default_rng(seed).random(rows.shape) < 0.3)


def coverage(make, seeds):
    covered, totals, widths = [], [], []
    for seed in seeds:
        model = make(np.random.default_rng(seed))
        rows, rough, exact = rows_of(model, seed), Infer(model, **CHAINS), Infer(model)
        found, errors = rough.predict_proba(rows, [0, 2, 4, 7], return_std=True)
        assert not found.attrs["exact"]
        truth = exact.predict_proba(rows, [0, 2, 4, 7]).to_numpy()
        covered += list((abs(found - truth) <= 1.96 * errors + 1e-6).to_numpy()[truth % 1 > 0])
        widths.append(errors.to_numpy().mean())
        found, errors = rough.log_likelihood(rows, return_std=True)
        totals += list(abs(found - exact.log_likelihood(rows)) <= 1.96 * errors + 1e-4)
    assert np.mean(widths) < 0.03
    return np.mean(covered), np.mean(totals)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", MAKERS)
def test_rows_lie_within_their_errors(kind):
    assert min(coverage(MAKERS[kind], range(6))) >= 0.92


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_row_that_is_tried_alone_keeps_the_better_answer(monkeypatch):
    model = ising_grid(5, coupling=0.3)
    rows = pd.DataFrame(itertools.product([0, 1], repeat=3), columns=[0, 1, 2])
    truth = Infer(model).predict_proba(rows, [7])
    rough = [0.99, 0.01, 0.0], 0.25, False, True
    monkeypatch.setattr(answers, "_answer_in_worker", lambda *_: rough)
    monkeypatch.setattr(Planner, "compile", lambda *_: None)
    found = Infer(model, presolve=False, n_samples=500, random_state=0).predict_proba(rows, [7])
    assert_allclose(found, truth, atol=0.02)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_that_check_fails_if_lanes_get_each_others_rows(monkeypatch):
    right = ChainModel.random_states

    def shifted(model, rng, given=0):
        return right(model, rng, np.roll(given, 1, axis=-1) if np.ndim(given) else given)

    monkeypatch.setattr(ChainModel, "random_states", shifted)
    assert max(coverage(MAKERS["soft"], range(2))) < 0.8


def test_a_wide_model_shares_one_plan_and_answers_repeated_rows_once(monkeypatch):
    model, seen, right = ising_clique(110, coupling=0.05), [], lanes.RowChains.estimate
    rows = pd.DataFrame(np.random.default_rng(0).integers(2, size=(40, 12)), columns=range(1, 13))
    monkeypatch.setattr(
        lanes.RowChains, "estimate", lambda *x: seen.append((x[0], len(x[1]))) or right(*x)
    )
    infer = Infer(model, n_samples=200, random_state=0)
    found = infer.predict_proba(pd.concat([rows] * 3), [0])
    assert len({chains for chains, _ in seen}) == 1
    assert sum(count for _, count in seen) == len(rows.drop_duplicates())
    assert_allclose(found[:40], found[80:], rtol=0)
    infer.set_params(method="chains", presolve=False, n_jobs=2)
    assert_allclose(twice := infer.predict_proba(rows, [0]), found[:40], atol=0.02)
    assert infer.set_params(n_jobs=None).predict_proba(rows, [0]).equals(twice)


def test_a_tolerance_holds_for_each_row():
    infer = Infer(model := ising_grid(4), **CHAINS | {"n_samples": None, "tol": 0.004})
    _, errors = infer.predict_proba(rows_of(model, 0), [0], return_std=True)
    assert 0.0002 < errors.to_numpy().max() <= 0.002


def test_stuck_chains_warn():
    pairs = [*itertools.combinations(range(14), 2), (20, 21), (21, 22)]
    model = ising(pairs, coupling=2.0, attractive=True)
    rows = pd.DataFrame(list(np.ndindex(2, 2, 2)), columns=[20, 21, 22])
    with pytest.warns(ConvergenceWarning):
        Infer(model, **CHAINS).predict_proba(rows, [0])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, CHAINS, {"presolve": False, "size_limit": 5}], ids=str)
def test_one_impossible_row_does_not_cost_the_others(options):
    noise = [[0.8, 0.3], [0.2, 0.7]]
    tables = [(v, ["a"], noise) for v in "cde"]
    model = bayesian(
        ("a", [], [[0.5], [0.5]]), ("b", ["a"], np.eye(2)), ("z", ["b"], np.eye(2)), *tables
    )
    cells = [[0, 0, *row] for row in np.ndindex(2, 2, 2)] + [[0, 1, 0, 0, 0]]
    rows, infer = pd.DataFrame(cells, columns=list("azcde")), Infer(model, **options)
    with pytest.raises(ImpossibleEvidenceError, match="index 8") as error:
        infer.predict_proba(rows, ["b"])
    for found in (error.value.result, infer.predict_proba(rows, ["b"], impossible="nan")):
        assert_allclose(found, [[1, 0]] * 8 + [[np.nan] * 2], atol=1e-6)
    with pytest.raises(ValueError, match="impossible must be"):
        infer.predict_proba(rows, ["b"], impossible="skip")
