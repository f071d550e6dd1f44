"""Diagrams and simulation of gates, against enumeration and against each other."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import ImpossibleEvidenceError
from ccinfer.backends.sdd.diagrams import compiler, store
from ccinfer.errors import TooLargeError
from ccinfer.gates import Gate
from ccinfer.methods.gates import tilting
from ccinfer.methods.gates.compiled import GateDiagrams
from ccinfer.methods.gates.simulated import Simulation
from ccinfer.model.conversion import to_network
from ccinfer.model.question import Evidence, Question, pose
from ccinfer.support.budget import Budget
from ccinfer.support.steps import finish
from tests.models import (
    Truth,
    as_tables,
    coin,
    fault_tree,
    network_of,
    random_bayesian,
    random_gates,
)


def posed(model, evidence, variables=None, thorough=True, **options):
    network = to_network(model)
    question = Question(Evidence().updated(network, evidence), variables, **options)
    return pose(network, question, thorough=thorough)


def compiled(problem, memory=1e9):
    """Return the exact summary, or the solver itself if it gives up."""
    solver = GateDiagrams(problem, Infer()._settings)
    while not (solver.new_solvers or solver.has_given_up):
        solver.advance(Budget(memory, seconds=1e-4), np.random.default_rng(0))
    return solver.new_solvers[0].summary() if solver.new_solvers else solver


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from([random_gates, random_bayesian]), st.booleans())
def test_any_network_as_diagrams_equals_enumeration(seed, make, thorough):
    rng = np.random.default_rng(seed)
    model = make(rng, count=9)
    evidence = {int(v): 0 for v in 8 - rng.permutation(3)[: rng.integers(3)]}
    wanted = tuple(sorted(rng.permutation(6)[:3].tolist()))
    truth = Truth(as_tables(model), evidence)
    try:
        problem = posed(model, evidence, wanted, thorough, joint=bool(seed % 2))
        summary = compiled(problem)
    except ImpossibleEvidenceError:
        summary = None
    assert (summary is None) == (truth.total == 0)
    if summary is None:
        return
    simplified = problem.simplified
    log_total = summary.log_total + simplified.log_constant
    assert log_total == pytest.approx(math.log(truth.total), abs=1e-9)
    queries = [(v,) for v in wanted]
    if problem.question.joint:
        queries.append(wanted)
    for query in queries:
        if scope := simplified.scope_of(query):
            table = simplified.restore(query, summary.posteriors[problem.outputs.positions[scope]])
            assert_allclose(table, truth.posterior(*query), rtol=1e-9, atol=0)


@pytest.mark.parametrize("seed", range(6))
def test_races_pauses_and_clearing_change_nothing(seed, monkeypatch):
    model = fault_tree(np.random.default_rng(seed), 30, 50, chance=1e-6)
    problem = posed(model, {79: True})
    tables = Infer(model, method="collapsed").fit(evidence={79: True})
    monkeypatch.setattr(compiler, "_STEPS_BEFORE_A_RACE", 10)
    monkeypatch.setattr(compiler, "_WORTH_CLEARING", 10)
    monkeypatch.setattr(store, "_STEPS_BETWEEN_PAUSES", 50)
    summary = compiled(problem)
    simplified = problem.simplified
    assert summary.log_total + simplified.log_constant == pytest.approx(tables.log_partition_)
    for (variable,), place in problem.outputs.positions.items():
        if variable < 80:
            marginal = simplified.restore([variable], summary.posteriors[place])
            assert_allclose(marginal, tables.marginals_[variable].values, rtol=1e-8)


def test_many_short_conjunctions_pause_as_often_as_one_long_one(monkeypatch):
    monkeypatch.setattr(store, "_STEPS_BETWEEN_PAUSES", 100)
    diagrams = store.Diagrams(400, 1e9)
    pauses = 0
    for level in range(399):
        steps = diagrams.conjoined(diagrams.basic_event(level), diagrams.basic_event(level + 1))
        pauses += len(list(steps))
    assert (diagrams.steps, pauses) == (399, 3)


def test_a_store_that_stays_full_gives_up_rather_than_be_cleared_for_ever():
    diagrams = store.Diagrams(40, store.BYTES_PER_NODE * 256)
    pairs = list(itertools.combinations(map(diagrams.basic_event, range(40)), 2))[:200]
    edges = [finish(diagrams.conjoined(*pair), Budget()) for pair in pairs]
    with pytest.raises(TooLargeError):
        diagrams.keep_only(edges)


def test_it_does_not_underflow_and_gives_up_rather_than_overrun_its_memory():
    rare = network_of([*(coin(k, 1e-30) for k in range(14)), Gate("top", 12, list(range(14)))])
    problem = posed(rare, {"top": True})
    log_total = compiled(problem).log_total + problem.simplified.log_constant
    assert log_total == pytest.approx(math.log(91) - 360 * math.log(10))
    large = posed(fault_tree(np.random.default_rng(0), 60, 200), {259: True})
    assert compiled(large, memory=1e4).has_given_up


def test_the_estimator_finds_gates_in_plain_tables_too():
    pairs = [(a, b) for a in range(45) for b in range(a)]
    cpds = [coin(k, 1e-4) for k in range(45)]
    last = None
    for a, b in pairs:
        both = f"both {a} {b}"
        cpds.append(Gate(both, "and", [a, b]))
        cpds.append(Gate(f"any {a} {b}", "or", [both, last] if last else [both]))
        last = cpds[-1].variable
    infer = Infer(as_tables(network_of(cpds))).fit(variables=range(45), evidence={last: True})
    expected = sum(math.comb(45, k) * 1e-4**k * (1 - 1e-4) ** (45 - k) for k in range(2, 46))
    assert infer.is_exact_
    assert infer.method_ == "counting"
    assert infer.log_partition_ == pytest.approx(math.log(expected), abs=1e-9)


def simulated(problem, seed):
    solver = Simulation(problem, Infer()._settings)
    rng = np.random.default_rng(seed)
    while solver.samples < 150_000:
        solver.advance(Budget(seconds=0.001), rng)
    return solver


def scores_and_coverage(count):
    """Return the errors of log Z over their standard errors, and the coverage of the posteriors."""
    scores = []
    covered = []
    for seed in range(count):
        model = fault_tree(np.random.default_rng(seed), 25, 30, chance=10.0 ** -(2 + seed % 5))
        model = network_of([*model.cpds, Gate("top", 3, [50, 51, 52, 53, 54])])
        problem = posed(model, {"top": True}, tuple(range(25)))
        truth = compiled(problem)
        estimate = simulated(problem, seed).summary()
        scores.append((estimate.log_total - truth.log_total) / estimate.log_total_error)
        assert estimate.log_total_error < 0.1
        low, high = estimate.interval(0.95)
        covered.append(((low <= truth.posteriors) & (truth.posteriors <= high + 1e-12)).mean())
    return np.abs(scores), np.mean(covered)


def test_simulation_is_honest_however_rare_the_event():
    scores, coverage = scores_and_coverage(30)
    assert (scores < 2.3).mean() >= 0.9
    assert coverage >= 0.92


def test_that_check_fails_with_wrong_weights(monkeypatch):
    right = tilting.Tilt.log_weights
    monkeypatch.setattr(tilting.Tilt, "log_weights", lambda *args: right(*args) + 0.1)
    assert np.median(scores_and_coverage(3)[0]) > 3


def test_a_saved_simulation_carries_on(tmp_path):
    model = fault_tree(np.random.default_rng(1), 120, 400, chance=0.001)
    model = network_of([*model.cpds, Gate("top", 3, list(range(510, 520)))])
    infer = Infer(model, presolve=False, n_samples=60_000, random_state=0)
    infer.fit(variables=[], evidence={"top": True}).save(tmp_path / "x")
    assert infer.method_ == "simulation"
    loaded = Infer.load(tmp_path / "x")
    assert loaded.log_partition_ == infer.log_partition_
    gap = loaded.partial_fit().log_partition_ - infer.log_partition_
    assert 0 < abs(gap) < 4 * infer.log_partition_error_
