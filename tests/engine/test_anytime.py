"""Estimates tighten, end exact, and are honest about their errors."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference
from ccinfer.compiled.flat import Flat
from ccinfer.methods.collapsed import sampler
from tests.models import ising_clique, ising_grid, mean_hellinger

Infer = CollapsedCompilationInference
GRID = ising_grid(9)
EXACT = Infer(GRID).fit()


def sampled(model=GRID, **options):
    return Infer(model, **{"presolve": False, "size_limit": 1500, "random_state": 0} | options)


def test_the_error_falls_as_samples_are_added():
    infer = sampled(n_samples=100).fit()
    first = mean_hellinger(infer.marginals_, EXACT.marginals_)
    last = mean_hellinger(infer.partial_fit(n_samples=10_000).marginals_, EXACT.marginals_)
    assert last < first / 5
    assert not infer.is_exact_
    assert 100 < infer.effective_sample_size_ <= infer.n_samples_ == 10_100
    assert infer.history_[-1]["margin"] < infer.history_[5]["margin"] / 5


def test_no_leaf_is_evaluated_twice_and_the_end_is_exact(monkeypatch):
    rows, count = [], Flat.gradient
    monkeypatch.setattr(
        Flat,
        "gradient",
        lambda self, r, b: rows.extend(map(bytes, r.states.copy())) or count(self, r, b),
    )
    model = ising_clique(14)
    infer = sampled(model, size_limit=700, n_samples=40).fit()
    while not infer.is_exact_:
        infer.partial_fit()
    assert 40 < len(rows) == len(set(rows)) == infer.n_samples_
    assert mean_hellinger(infer.marginals_, Infer(model).fit().marginals_) < 1e-10
    assert infer.partial_fit(time_limit=3600).n_samples_ == len(rows)
    assert_allclose(*infer.confidence_interval(0), rtol=0)
    assert infer.log_partition_error_ == 0


def mean_ratio_to_true_z(runs=30):
    ratios = [
        np.exp(
            sampled(n_samples=24, size_limit=1, random_state=seed).fit(variables=[]).log_partition_
            - EXACT.log_partition_
        )
        for seed in range(runs)
    ]
    return np.mean(ratios), np.std(ratios) / np.sqrt(runs)


def test_z_is_unbiased_and_the_test_would_notice_wrong_weights(monkeypatch):
    mean, error = mean_ratio_to_true_z()
    assert abs(mean - 1) < 3 * error < 0.05
    inherit = sampler._inherit

    def tempered(*arguments):
        scores, boosts, *rest = inherit(*arguments)
        return scores, boosts**0.99, *rest

    monkeypatch.setattr(sampler, "_inherit", tempered)
    assert abs(mean_ratio_to_true_z(5)[0] - 1) > 0.05


def test_rival_stages_converge_on_the_truth_and_a_seed_repeats_them():
    first, second = (sampled(tol=0.004).fit() for _ in range(2))
    assert sum(solver.plan is not None for solver in first._work.parts[0].solvers) == 2
    assert first.log_partition_ == second.log_partition_
    assert abs(first.log_partition_ - EXACT.log_partition_) < 4 * first.log_partition_error_
    widths = [np.ptp(first.confidence_interval(v), axis=0).max() / 2 for v in GRID.nodes]
    assert 0.001 < max(widths) <= 0.004
    assert mean_hellinger(first.marginals_, EXACT.marginals_) < 0.002


@pytest.mark.parametrize(
    "options", [{}, {"coupling": 0.6, "field": 0.05, "attractive": True}], ids=["glass", "bimodal"]
)
def test_intervals_cover_the_truth_and_bounds_always_do(options):
    covered = []
    for seed in range(16):
        model = ising_grid(9, seed=seed, **options)
        exact, infer = Infer(model).fit(), sampled(model, n_samples=300, random_state=seed).fit()
        for name, truth in exact.marginals_.items():
            low, high = infer.confidence_interval(name)
            covered.append(low[0] <= truth.values[0] <= high[0])
        lower, upper = infer.log_partition_bounds_
        assert -np.inf < lower <= exact.log_partition_ <= upper < np.inf
    assert 0.88 < np.mean(covered) < 0.995


def test_a_higher_level_gives_a_wider_interval():
    infer = sampled(n_samples=200).fit()
    (low, high), (lower, higher) = (infer.confidence_interval(7, level) for level in (0.5, 0.99))
    assert (np.diff([lower, low, infer.marginals_[7].values, high, higher], axis=0) > 0).all()
    with pytest.raises(ValueError, match="level"):
        infer.confidence_interval(7, 95)


def test_hundreds_of_sampled_variables_do_not_collapse_onto_one_sample():
    model = ising_grid(16, coupling=0.7)
    infer = sampled(model, size_limit=1, n_samples=3000).fit()
    assert infer.effective_sample_size_ > 1500
    assert mean_hellinger(infer.marginals_, Infer(model).fit().marginals_) < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_samples": 1}, "Too few samples.*raise time_limit"),
        ({"n_samples": 40, "size_limit": 1}, "only known to within.*partial_fit"),
        ({"n_samples": 3000, "tol": 1e-9}, "misses tol"),
    ],
)
def test_a_poor_estimate_warns_and_says_what_to_change(options, message):
    with pytest.warns(ConvergenceWarning, match=message):
        sampled(**options).fit()


def test_a_good_estimate_does_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sampled(n_samples=5000).fit().n_samples_ == 5000


def test_a_time_limit_too_short_to_plan_gives_an_answer_and_more_time_a_better_plan():
    model = ising_grid(14)
    infer = Infer(model, time_limit=1e-6, random_state=0).fit()
    assert not infer.is_exact_
    assert infer.marginals_[0].values.sum() == pytest.approx(1)
    assert infer.partial_fit(time_limit=600).is_exact_


def test_an_online_sample_that_cannot_finish_in_time_gives_way_to_smaller_circuits():
    infer = sampled(policy="frontier_distance", size_limit=10**6, time_limit=1e-6).fit()
    assert (infer.n_samples_, infer.is_exact_) == (1, False)
    assert infer.partial_fit(time_limit=600).is_exact_


def test_an_explicit_size_limit_holds():
    infer = sampled(size_limit=3000, n_samples=10).fit()
    assert 500 < infer._work.parts[0].leader.pool.worker_state(None).circuit.size <= 3000


def test_an_estimate_beside_an_exact_fit_is_not_passed_off_as_exact():
    infer = sampled(n_samples=3000).fit(evidence=dict.fromkeys(range(70), 0))
    with pytest.warns(ConvergenceWarning, match="This answer is an estimate"):
        infer.query([5], {})
    assert infer.is_exact_


@pytest.mark.parametrize("backend", ["sdd", "table"])
def test_with_no_size_limit_memory_still_holds(backend):
    options = {"size_limit": None, "memory_limit": "5M", "backend": backend, "n_samples": 2}
    with pytest.raises(ValueError, match="memory_limit"):
        sampled(ising_clique(26), **options).fit()
    assert sampled(ising_clique(26), policy="min_entropy", **options).fit().n_samples_ == 2


@pytest.mark.parametrize("megabytes", [60, 100])
def test_a_rival_plan_leaves_memory_for_the_first(megabytes):
    options = {"size_limit": "auto", "n_samples": 5000, "memory_limit": f"{megabytes}M"}
    options["method"] = "collapsed"
    run = sampled(ising_grid(20), **options).fit()._work
    first, rival = (
        solver.pool.worker_state(None).circuit.size
        for solver in run.parts[0].solvers
        if solver.plan and not solver.is_stopgap
    )
    room = megabytes * 2**20 / run.settings.backend.costs.bytes_per_edge
    assert first <= room
    assert room / 8 < rival <= room / 2
