"""Later questions come from one junction tree, and get the answers that first ones would."""

import functools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import DiscreteFactor

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import ImpossibleEvidenceError
from ccinfer.model.conversion import to_network
from ccinfer.planner import repeated, shaping
from ccinfer.structure import portfolio
from ccinfer.tables.ancestors import Ancestors
from tests.models import (
    Truth,
    bayesian,
    garden,
    grid_edges,
    ising,
    ising_clique,
    ising_grid,
    markov,
    random_bayesian,
    random_case,
)


def compiled_for(model, monkeypatch, **parameters):
    """Return an estimator that has been asked before, and may never solve afresh again."""
    infer = Infer(model, **parameters)
    monkeypatch.setattr(repeated, "_QUESTIONS_TO_LOAD", 1)
    monkeypatch.setattr(repeated, "is_ready", lambda _: True)  # whatever ran before this test
    monkeypatch.setattr(Ancestors, "is_ready", staticmethod(lambda: True))
    infer.query([next(iter(model))])
    monkeypatch.setattr("ccinfer.planner.planner.solve_small", None)
    monkeypatch.setattr(repeated.costs, "SECONDS_PER_CALL", 0)
    return infer


@pytest.mark.parametrize("seed", range(120))
def test_any_question_agrees_with_enumeration(seed, monkeypatch):
    model, rng = random_case(seed)[0], np.random.default_rng(seed)
    if not Truth(model).total:
        return
    infer, sizes = compiled_for(model, monkeypatch), model.get_cardinality()
    for _ in range(12):
        order = rng.permutation(len(model)).tolist()
        wanted, observed = order[: rng.integers(1, 3)], order[2 : rng.integers(2, 6)]
        evidence = {v: int(rng.integers(sizes[v])) for v in observed}
        soft = [DiscreteFactor([v], [sizes[v]], 3 * rng.random(sizes[v])) for v in order[2:4] * 2]
        truth = Truth(model, evidence, soft := soft[: rng.integers(5)])
        if not truth.total:
            with pytest.raises(ImpossibleEvidenceError):
                infer.query(wanted, evidence, soft)
            continue
        assert_allclose(
            infer.query(wanted, evidence, soft).values, truth.posterior(*wanted), atol=1e-12
        )
        assert infer.log_partition_ == pytest.approx(math.log(truth.total), abs=1e-9)
        free = [v for v in order if v not in evidence]
        for v, factor in infer.query(free, evidence, soft, joint=False).items():
            assert_allclose(factor.values, truth.posterior(v), atol=1e-12)


@pytest.mark.parametrize("seed", range(0, 200, 2))
def test_one_marginal_from_its_ancestors(seed):
    model, evidence = random_case(seed)
    ancestors, truth = (
        Ancestors(to_network(model)),
        Truth(model, evidence),
    )
    states, is_cut = np.array([evidence.get(v, -1) for v in model]), np.zeros(len(model), bool)
    for target in (v for v in model if v not in evidence):
        log_total, values = ancestors.marginal(states, is_cut, target, 1e9)
        assert math.exp(log_total) == pytest.approx(truth.total)
        if truth.total:
            assert_allclose(values, truth.posterior(target), atol=1e-12)
        assert ancestors.marginal(states, is_cut, target, 0.0) is None


@pytest.mark.parametrize("seed", range(20))
def test_interventions_reuse_what_was_compiled(seed, monkeypatch):
    model = random_bayesian(rng := np.random.default_rng(seed), sizes=(2, 3))
    infer, sizes = compiled_for(model, monkeypatch), model.get_cardinality()
    for _ in range(12):
        target, *others = rng.permutation(len(model)).tolist()
        states = [(v, int(rng.integers(sizes[v]))) for v in others]
        do, evidence = dict(states[: (cut := rng.integers(1, 3))]), dict(states[cut : cut + 2])
        if not (truth := Truth(model, evidence, do=do)).total:
            with pytest.raises(ImpossibleEvidenceError):
                infer.query([target], evidence, do=do)
            continue
        found = infer.query([target], evidence, do=do)
        assert_allclose(found.values, truth.posterior(target), atol=1e-12)
        assert infer.log_partition_ == pytest.approx(math.log(truth.total), abs=1e-9)


def test_evidence_against_an_intervention_is_still_impossible(monkeypatch):
    infer = compiled_for(garden(), monkeypatch)
    monkeypatch.setattr("ccinfer.planner.planner.solve_small", lambda *_: None)
    infer.query(["wet"], do={"rain": "no"})
    with pytest.raises(ImpossibleEvidenceError):
        infer.query(["wet"], {"rain": "yes"}, do={"rain": "no"})


def in_known_order(model, monkeypatch):
    """Return an estimator with an order for the whole model, and nothing else that is kept."""
    infer = compiled_for(model, monkeypatch)
    monkeypatch.setattr(repeated.Junction, "seconds_to_build", lambda tree: math.inf)
    monkeypatch.setattr(repeated.Ancestors, "marginal", lambda *_: None)
    monkeypatch.setattr("ccinfer.planner.planner.solve_small", lambda *_: None)
    return infer


@pytest.mark.parametrize(("owner", "step"), [(repeated, "find_tree"), (portfolio, "eliminate")])
def test_ctrl_c_in_a_kernel_arrives_as_itself(owner, step, monkeypatch):
    def as_numba_reports_it(*_):
        raise SystemError from KeyboardInterrupt()

    infer = in_known_order(ising_grid(3), monkeypatch)
    monkeypatch.setattr(owner, step, as_numba_reports_it)
    with pytest.raises(KeyboardInterrupt):
        infer.query([4], {0: 1})


def test_a_known_order_solves_each_part(monkeypatch):
    model = ising([*grid_edges(3), *((a + 9, b + 9) for a, b in grid_edges(2)), (8, 13)])
    monkeypatch.setattr(shaping, "_EASY_BITS", 2.0)
    infer, truth = in_known_order(model, monkeypatch), Truth(model, {8: 1})
    for v, factor in infer.fit(evidence={8: 1}).marginals_.items():
        assert v == 8 or np.allclose(factor.values, truth.posterior(v), rtol=1e-10)
    assert len(infer._session.fitted.parts) == 3
    assert infer.log_partition_ == pytest.approx(math.log(truth.total))


def test_a_known_order_is_extended_to_the_links_of_noisy_tables(monkeypatch):
    rng, causes = np.random.default_rng(0), range(8)

    def effect(name):
        parents = sorted(rng.permutation(causes)[:5].tolist())
        absent = 0.95 * functools.reduce(np.kron, [[1, rng.random()] for _ in parents])
        return name, parents, [absent, 1 - absent]

    model = bayesian(*((v, [], [[0.8], [0.2]]) for v in causes), effect(8), effect(9))
    monkeypatch.setattr(shaping, "is_plainly_within", lambda *_: False)
    monkeypatch.setattr(shaping, "quick_cells", lambda graph: 2**40 / len(graph.cardinalities))
    infer, truth = in_known_order(model, monkeypatch), Truth(model, {8: 1, 9: 1})
    for v in causes:
        assert_allclose(infer.query([v], {8: 1, 9: 1}).values, truth.posterior(v))
    assert max(infer._session.last_queried.problem.graph.cardinalities) >= len(model)


def test_evidence_can_bring_back_a_state_that_floats_would_lose(monkeypatch):
    sharp = [[1 - 1e-100, 1e-100], [1e-100, 1 - 1e-100]]
    model = bayesian(("cause", [], [[0.25], [0.75]]), *((k, ["cause"], sharp) for k in range(12)))
    infer = compiled_for(model, monkeypatch)
    assert_allclose(infer.query(["cause"], {k: k // 6 for k in range(12)}).values, [0.25, 0.75])
    assert infer.log_partition_ == pytest.approx(6 * math.log(1e-100))


def test_a_prior_beyond_the_range_of_floats():
    chain = [([k, k + 1], np.eye(2) * [1, 1e-200]) for k in range(4)]
    infer = Infer(markov(*chain, ([4, 5], [[1, 1], [1, 3]])))
    infer.query([5])
    assert_allclose(infer.query([5], {0: 1}).values, [0.25, 0.75])
    assert infer.log_partition_ == pytest.approx(4 * math.log(1e-200) + math.log(4))


def test_edits_are_seen_and_answers_can_be_saved(tmp_path):
    infer = Infer(model := garden())
    for state in ("yes", "no"):
        infer.query(["rain"], {"wet": state})
    infer.save(tmp_path / "saved")
    assert Infer.load(tmp_path / "saved").marginals_ == infer.marginals_
    model.get_cpds("rain").values[:] = 0.5
    infer.query(["wet"])
    assert_allclose(infer.query(["rain"], {"wet": "yes"}).values, [0.75, 0.25])


def test_a_tree_that_does_not_fit_is_not_kept():
    infer, model = Infer(ising_grid(9), memory_limit="200k"), ising_grid(9)
    for v in range(4):
        assert infer.query([v], {80: 1}) == Infer(model).query([v], {80: 1})
    assert infer._session._planner._repeated._junction is None


def hard_behind_a_gate(*more):
    return markov(
        *ising_clique(40, coupling=0.05).factors,
        ([0, "gate"], [[1, 2], [2, 1]]),
        (["gate", "x"], [[1, 3], [1, 1]]),
        *more,
    )


@pytest.mark.parametrize("more", [[], [([1, 2, 3], np.arange(8).reshape(2, 2, 2))]])
def test_what_is_separated_from_the_question_is_left_out(more, tmp_path):
    infer = Infer(hard_behind_a_gate(*more), n_samples=3000, memory_limit="50M", random_state=0)
    assert_allclose(infer.query(["x"], {"gate": 0}).values, [0.25, 0.75])
    assert (infer.is_exact_, infer.n_samples_) == (True, 0)
    infer.save(tmp_path / "saved")
    with pytest.warns(Warning, match="log_partition_ is an estimate"):
        found = Infer.load(tmp_path / "saved").log_partition_
    assert found == pytest.approx(infer.fit(evidence={"gate": 0}).log_partition_, abs=0.05)


def test_impossible_evidence_is_found_in_what_is_separated():
    triangle = [(pair, 1 - np.eye(2)) for pair in ((1, 2), (2, 3), (1, 3))]
    with pytest.raises(ImpossibleEvidenceError):
        Infer(hard_behind_a_gate(*triangle)).query(["x"], {"gate": 0})
