"""Whatever is called exact equals enumeration, and every bound holds."""

import itertools

import joblib
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import ImpossibleEvidenceError
from ccinfer.methods import choice
from ccinfer.methods.search.blocks import solve_block
from ccinfer.methods.search.climber import Climber
from ccinfer.model.conversion import to_network
from ccinfer.model.flat import Ragged
from ccinfer.native.process import is_installed
from ccinfer.questions import explanation
from ccinfer.support.arrays import log, log_sum
from ccinfer.support.budget import Budget
from tests.models import ising, ising_clique, ising_grid, markov, random_markov

needs_toulbar2 = pytest.mark.skipif(not is_installed("pytoulbar2"), reason="no wheel")


def awkward(seed):
    """Return a model with zeros, ties and every third time an extreme range, and its logs."""
    rng = np.random.default_rng(seed)
    model = random_markov(rng, count=7, factors=12, zeros=0.08 * (seed % 4))
    logs = np.zeros([model.get_cardinality()[v] for v in range(7)])
    for factor in model.factors:
        if seed % 3 == 0:
            factor.values = factor.values * 10.0 ** rng.choice(
                [-250, 0, 0, 250], factor.values.shape
            )
        table = log(factor.values).transpose(np.argsort(factor.variables))
        logs = logs + np.expand_dims(table, [v for v in range(7) if v not in factor.variables])
    return model, logs


def check(seed, count, **options):
    """Ask for the first `count` variables, and return whether the answer was called exact."""
    (model, logs), infer = awkward(seed), Infer(presolve=False, random_state=seed, **options)
    logs = log_sum(logs, tuple(range(count, 7)))
    try:
        states = infer.set_params(model=model).map_query(list(range(count)))
    except ImpossibleEvidenceError:
        assert logs.max() == -np.inf
        return True
    lower, upper = infer.log_probability_bounds_
    assert infer.log_probability_ == pytest.approx(logs[tuple(states.values())], abs=1e-9)
    assert lower - 1e-9 <= logs.max() <= upper + 1e-9
    assert not infer.is_exact_ or lower == upper == pytest.approx(logs.max(), abs=1e-8)
    return infer.is_exact_


@pytest.fixture
def searching(monkeypatch):
    """Make small models take the path of large ones."""
    monkeypatch.setattr(choice, "_SOLVABLE_BITS", 0.0)
    monkeypatch.setattr(choice, "is_wider_than", lambda *_: True)
    monkeypatch.setattr(explanation, "_SMALL_JOINT", 0)
    monkeypatch.setattr(explanation, "reduced_to_focus", lambda *_: None)


@pytest.mark.parametrize("count", [7, 4], ids=["joint", "marginal"])
@pytest.mark.parametrize("first", range(0, 500, 125))
def test_500_small_models(searching, first, count):
    assert sum(check(seed, count, n_samples=12) for seed in range(first, first + 125)) > 100


def test_tables_that_take_a_moment_need_no_search(monkeypatch):
    monkeypatch.setattr(choice.Search, "advance", None)
    model = ising(list(itertools.combinations(range(21), 2)), attractive=True)
    leaning = sum(np.log(f.values) for f in model.factors if len(f.variables) == 1)
    assert Infer(model).map_query() == dict.fromkeys(range(21), leaning.argmax())


@needs_toulbar2
def test_toulbar2_proves_what_the_bound_cannot(searching, monkeypatch):
    proofs, succeed = [], choice.Toulbar2Proof.succeed
    monkeypatch.setattr(
        choice.Toulbar2Proof, "succeed", lambda *args: proofs.append(succeed(*args))
    )
    # With no search at all, toulbar2 has to find the optimum too.
    monkeypatch.setattr(Climber, "breed", lambda self, brood, *_: (brood, 1, 0.01))
    assert all(check(seed, 7) for seed in range(60))
    assert len(proofs) >= 5


@needs_toulbar2
def test_costs_that_round_to_the_same_give_no_false_proof(searching, monkeypatch):
    monkeypatch.setattr("ccinfer.methods.search.proof._TOP", 3)
    monkeypatch.setattr(Climber, "breed", lambda self, brood, *_: (brood, 1000, 0.01))
    infer = Infer(ising_clique(14), presolve=False, n_samples=9000, random_state=0)
    with pytest.warns(ConvergenceWarning, match="not proven.*none has more than"):
        infer.map_query()
    (exact := Infer(infer.model)).map_query()
    assert infer.log_probability_ <= exact.log_probability_ < infer.log_probability_bounds_[1]


def test_without_toulbar2_the_beam_search_ends_in_a_proof(searching, monkeypatch):
    monkeypatch.setattr(choice.Toulbar2Proof, "suits", lambda _: False)
    infer, exact = Infer(ising_clique(14), presolve=False), Infer(ising_clique(14))
    assert (infer.map_query(), infer.is_exact_) == (exact.map_query(), True)


@pytest.mark.parametrize("seed", range(40))
def test_a_block_is_solved_exactly_and_a_small_one_loses_nothing(seed):
    rng, graph = np.random.default_rng(seed), to_network(awkward(seed)[0]).graph
    climber = Climber(graph, Budget())
    options = [rng.permutation(size)[: rng.integers(1, 4)] for size in climber.sizes]
    states = np.array([own[0] for own in options])
    every = np.stack(np.meshgrid(*options), axis=-1).reshape(-1, 7)
    whole, part = (
        climber.value(solve_block(climber.land, states, Ragged.of(options), rng.random(7), bits)[0])
        for bits in (20.0, 2.0)
    )
    assert whole == pytest.approx(max(map(climber.value, every)))
    assert climber.value(states) - 1e-9 <= part <= whole + 1e-9


def test_a_glass_is_solved_and_no_call_makes_it_worse(tmp_path):
    model = ising_grid(18)
    (exact := Infer(model)).map_query()
    (infer := Infer(model, presolve=False, n_samples=2, random_state=0)).map_query()
    infer.save(tmp_path / "x")
    infer, loaded = (
        infer.partial_fit(n_samples=60),
        Infer.load(tmp_path / "x").partial_fit(n_samples=60),
    )
    values = [record["log_probability"] for record in infer.history_]
    assert values == sorted(values) == [record["log_probability"] for record in loaded.history_]
    assert infer.log_probability_ == pytest.approx(exact.log_probability_)
    assert infer.history_[-1]["log_probability_bounds"] == infer.log_probability_bounds_


def test_tol_stops_on_the_gap():
    infer = Infer(ising_clique(60), presolve=False, tol=1e4, time_limit=600, random_state=0)
    infer.map_query()
    assert (len(infer.history_), infer.is_exact_) == (1, False)


def test_threads_and_processes_find_the_same():
    def search():
        infer = Infer(ising_clique(60), n_samples=12, n_jobs=2, random_state=0)
        return infer.map_query(), infer.n_samples_

    threaded = search()
    with joblib.parallel_config(backend="loky"):
        assert search() == threaded


def test_hard_constraints_do_not_leave_it_without_an_answer():
    rng = np.random.default_rng(0)
    colours, pairs = rng.integers(4, size=150), rng.integers(150, size=(650, 2))
    edges = {tuple(sorted(p)) for p in pairs.tolist() if colours[p[0]] != colours[p[1]]}
    model = markov(
        *((e, 1 - np.eye(4)) for e in edges), *(([v], rng.random(4)) for v in range(150))
    )
    found = Infer(model, n_samples=60, random_state=0).map_query()
    assert all(found[a] != found[b] for a, b in edges)
