"""Answers called exact, against brute force and closed forms."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import DiscreteFactor

from ccinfer import CollapsedCompilationInference, ImpossibleEvidenceError
from tests.backends.test_contract import LayeredBackend
from tests.models import Truth, ising_clique, ising_grid, markov, random_case

WHOLE = {"presolve": False, "size_limit": None}
TINY = {"presolve": False, "size_limit": 12, "n_samples": 10**6}


def check(seed, **options):
    model, evidence = random_case(seed)
    truth, infer = (
        Truth(model, evidence),
        CollapsedCompilationInference(model, random_state=seed, **options),
    )
    if truth.total == 0:
        with pytest.raises(ImpossibleEvidenceError):
            infer.fit(evidence=evidence)
        return
    infer.fit(evidence=evidence)
    assert infer.is_exact_
    assert infer.log_partition_ == pytest.approx(np.log(truth.total), abs=1e-9)
    for name, marginal in infer.marginals_.items():
        assert_allclose(marginal.values, truth.posterior(name), atol=1e-9)
    free = [name for name in model.nodes if name not in evidence]
    some = np.random.default_rng(seed).permutation(free)[:3].tolist()
    assert_allclose(infer.query(some).values, truth.posterior(*some), atol=1e-9)


@pytest.mark.parametrize("backend", ["sdd", "table", "enumeration"])
@pytest.mark.parametrize("first_seed", range(0, 300, 50))
def test_every_backend_equals_brute_force(backend, first_seed):
    for seed in range(first_seed, first_seed + 50):
        check(seed, backend=backend, **WHOLE)


@pytest.mark.parametrize(("options", "models"), [(WHOLE, 300), (TINY, 60)], ids=["whole", "tiny"])
def test_layered_sdds_equal_brute_force(options, models):
    for seed in range(models):
        check(seed, backend=LayeredBackend(), policy="min_entropy", **options)


def test_the_presolve_equals_brute_force():
    for seed in range(300):
        check(seed)


@pytest.mark.parametrize("backend", ["sdd", "table", "enumeration"])
@pytest.mark.parametrize("policy", ["auto", "frontier_distance"])
def test_a_used_up_sample_tree_equals_brute_force(backend, policy):
    for seed in range(30):
        check(seed, backend=backend, policy=policy, **TINY)


@pytest.mark.parametrize("memory_limit", ["200K", "20K"])
def test_the_presolve_slices_a_model_that_is_too_large_for_memory(memory_limit):
    model = ising_clique(16)
    infer = CollapsedCompilationInference(model, memory_limit=memory_limit).fit()
    assert infer.is_exact_
    assert infer.n_samples_ == 0
    assert_allclose(infer.marginals_[3].values, Truth(model).posterior(3), atol=1e-9)


@pytest.mark.parametrize("options", [{}, WHOLE, TINY, TINY | {"policy": "min_entropy"}], ids=str)
@pytest.mark.parametrize("decades", [5000, -5000])
def test_partition_functions_beyond_the_range_of_floats(options, decades):
    plain = ising_grid(3)
    step = 10.0 ** (decades / len(plain.factors))
    model = markov(*((f.variables, f.values * step) for f in plain.factors))
    infer, truth = CollapsedCompilationInference(model, **options).fit(), Truth(plain)
    assert infer.log_partition_ == pytest.approx(
        np.log(truth.total) + decades * np.log(10), rel=1e-12
    )
    assert_allclose(infer.marginals_[4].values, truth.posterior(4), atol=1e-9)


@pytest.mark.parametrize("options", [{}, WHOLE, WHOLE | {"backend": "table"}], ids=str)
def test_evidence_that_swings_by_hundreds_of_decades_and_back(options):
    """Each end of a chain is sure of one state by 1e400, and the links almost never break."""
    link = [[1, 1e-300], [1e-300, 1]]
    pulls = [([k], [1, 1e-100] if k < 4 else [1e-100, 1]) for k in range(8)]
    model = markov(*pulls, *(([k, k + 1], link) for k in range(7) for _ in range(2)), ([0], [1, 3]))
    infer = CollapsedCompilationInference(model, **options).fit()
    assert_allclose(infer.marginals_[5].values, [0.25, 0.75], atol=1e-9)
    assert infer.log_partition_ == pytest.approx(np.log(4) - 400 * np.log(10))


@pytest.mark.parametrize("options", [{}, WHOLE, TINY, TINY | {"policy": "rb_variance"}], ids=str)
def test_expectation_of_a_signed_function(options):
    model, values = ising_grid(3), np.array([[[1.0, -2], [0, 4]], [[-3, 0.5], [7, -1]]])
    infer = CollapsedCompilationInference(model, **options)
    found = infer.expectation(DiscreteFactor([8, 0, 4], [2, 2, 2], values), evidence={4: 1})
    assert found == pytest.approx((Truth(model, {4: 1}).posterior(8, 0, 4) * values).sum())


def test_a_small_exact_query_never_calls_a_kernel():
    script = """
import numba.core.dispatcher as numba_functions
from ccinfer import CollapsedCompilationInference, read_model
from tests.models import example_path

numba_functions.Dispatcher.compile = None
for options in ({}, {"presolve": False}, {"presolve": False, "policy": "min_entropy"}):
    infer = CollapsedCompilationInference(read_model(example_path("alarm")), **options)
    infer.query(["HISTORY", "CVP"], evidence={"BP": "LOW"})
    print(infer.fit(evidence={"BP": "LOW"}).is_exact_)
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == ["True"] * 3
