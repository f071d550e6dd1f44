"""The top-down compiler, on formulas that are hard enough for it to learn, probe and forget."""

import itertools
import math
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chisquare
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.backends.topdown import Compiler, clauses, compiler, lower
from ccinfer.compiled.base import Batch, Purpose, Signature
from ccinfer.methods import choice
from ccinfer.model.graph import FactorGraph
from ccinfer.support.budget import Budget
from tests.engine.interrupting import interrupt_when
from tests.models import markov

PLENTY = Budget(1e8, seconds=60)


def compile_formula(formula, budget):
    attempt = Compiler(formula, budget)
    attempt.run(budget)
    return attempt


def formula(count, rows, log_weights=None):
    literals = {v: [-v, v] for v in range(1, count + 1)}
    return SimpleNamespace(
        variable_count=count,
        clauses=rows,
        log_weights=log_weights or {},
        log_scale=0.0,
        literals=literals,
        cells=lambda scope: literals[scope[0]],
    )


def lowered(formula, decisions, purpose=Purpose.POSTERIORS):
    scopes = [(v,) for v in formula.literals]
    graph = FactorGraph(dict.fromkeys(formula.literals, 2), [])
    return lower(formula, decisions, Signature(graph, (), scopes, scopes, purpose), PLENTY)


def weigh(circuit, *given):
    """Return the total given each list of literals, and each variable's probability."""
    weights = np.zeros((len(given), len(circuit.signature.free), 2))
    for row, literals in zip(weights, given, strict=True):
        for literal in literals:
            row[abs(literal) - 1, int(literal < 0)] = -np.inf
    batch = Batch(np.empty((len(given), 0), int), weights.reshape(len(given), -1))
    log_totals, posteriors = circuit.gradient(batch, PLENTY)
    return np.exp(log_totals), posteriors[1::2]


def random_clauses(rng, variables, count, sizes=(2, 3, 3, 3, 3, 3, 3, 3, 3, 4)):
    return [
        (rng.choice(variables, size, replace=False) * rng.choice([-1, 1], size)).tolist()
        for size in rng.choice(sizes, count)
    ]


def models_of(count, rows):
    """Extend every partial model by one variable at a time."""
    models = np.zeros((1, 1), dtype=bool)
    for variable in range(1, count + 1):
        models = np.c_[np.r_[models, models], np.arange(2 * len(models)) < len(models)]
        for row in (np.array(row) for row in rows if max(map(abs, row)) == variable):
            models = models[(models[:, abs(row)] == (row > 0)).any(axis=1)]
    return models


def blocks_behind_switches(rng):
    """Three switches cut it into pieces, many of which have no model."""
    rows = []
    for block in np.arange(4, 34).reshape(3, 10):
        rows += random_clauses(rng, block, 20)
        for row in random_clauses(rng, block, 40, sizes=(2, 3, 3)):
            rows.append([*row, *random_clauses(rng, [1, 2, 3], 1, sizes=(1, 2))[0]])
    return 33, rows


def tight(rng):
    return 22, random_clauses(rng, np.arange(1, 23), 75)


@cache
def enumerated(make, seed):
    rng = np.random.default_rng(seed)
    count, rows = make(rng)
    return count, rows, np.r_[0, rng.normal(size=count)], models_of(count, rows)


@pytest.mark.parametrize("most_learned", [clauses._MOST_LEARNED, 4])
@pytest.mark.parametrize("make", [tight, blocks_behind_switches])
def test_it_agrees_with_enumeration(make, most_learned, monkeypatch):
    monkeypatch.setattr(clauses, "_MOST_LEARNED", most_learned)
    monkeypatch.setattr(compiler, "_WORK_PER_CALL", 500)
    possible = learned = 0
    for seed in range(120):
        count, rows, logs, models = enumerated(make, seed)
        weights = np.exp(models @ logs)
        written = formula(count, rows, dict(list(enumerate(logs))[1:]))
        attempt = compile_formula(written, PLENTY)
        totals, chances = weigh(lowered(written, attempt.circuit), [], [1, -5])
        assert totals[0] == pytest.approx(weights.sum())
        if len(models):
            assert_allclose(chances[:, 0], weights @ models[:, 1:] / weights.sum())
            assert totals[1] == pytest.approx(weights @ (models[:, 1] & ~models[:, 5]))
        possible, learned = possible + bool(len(models)), learned + (attempt.conflicts_per_node > 0)
    assert 30 < possible < 115
    assert learned > 100


@pytest.mark.parametrize("make", [tight, blocks_behind_switches])
def test_a_paused_search_has_counted_true_models_once_each(make, monkeypatch):
    monkeypatch.setattr(compiler, "_WORK_PER_CALL", 700)
    shares = []
    for rng in map(np.random.default_rng, range(25)):
        count, rows = make(rng)
        logs, models = np.r_[0, rng.normal(size=count)], models_of(count, rows)
        if not 0 < len(models) < 400:
            continue
        weights = np.exp(models @ logs)
        literals = np.where(models, 1, -1)[:, 1:] * np.arange(1, count + 1)
        written = formula(count, rows, dict(list(enumerate(logs))[1:]))
        attempt = Compiler(written, PLENTY)
        attempt.run(Budget(seconds=0))
        while attempt.is_running:
            total, *counted = weigh(lowered(written, attempt.so_far()), [], *literals)[0]
            counted = np.array(counted)
            assert_allclose(counted, weights * (counted > 0))
            assert total == pytest.approx(counted.sum())
            shares.append(counted.sum() / weights.sum())
            attempt.run(Budget(seconds=0))
        assert weigh(lowered(written, attempt.circuit), [])[0] == pytest.approx(weights.sum())
    assert sum(0.05 < share < 0.95 for share in shares) > 10


@pytest.mark.parametrize("variables", [None, [], [0, 1]])
def test_an_unfinished_count_is_a_floor_that_is_saved_and_carries_on(
    variables, monkeypatch, tmp_path
):
    columns, solutions = np.arange(11), 2680
    apart = abs(columns[:, None] - columns)
    pairs = itertools.combinations(range(11), 2)
    model = markov(*(([a, b], (apart != 0) & (apart != b - a)) for a, b in pairs))
    monkeypatch.setattr(compiler, "_WORK_PER_CALL", 1_000_000)
    monkeypatch.setitem(choice.METHODS, "auto", lambda *_: [choice.TopDown])
    interrupt_when(monkeypatch, lambda solver: solver.has_answer)
    infer = Infer(model, random_state=0)
    with pytest.warns(ConvergenceWarning, match="lower bound"), pytest.raises(KeyboardInterrupt):
        infer.fit(variables=variables)
    assert (infer.method_, infer.is_exact_) == ("counting", False)
    assert math.log(solutions / 30) < infer.log_partition_ < math.log(solutions)
    assert infer.log_partition_bounds_[0] == infer.log_partition_
    assert infer.log_partition_error_ == math.inf
    if variables != []:
        assert infer.marginals_[0].values.min() > 0
        assert_allclose(infer.confidence_interval(0), [[0] * 11, [1] * 11])
    infer.save(tmp_path / "paused")
    assert (loaded := Infer.load(tmp_path / "paused")).log_partition_ == infer.log_partition_
    assert loaded.partial_fit().is_exact_
    assert loaded.log_partition_ == pytest.approx(math.log(solutions))


def queens(side):
    cells = list(itertools.product(range(side), repeat=2))
    rows = [list(range(1 + side * row, 1 + side * (row + 1))) for row in range(side)]
    for (k, (a, b)), (m, (c, d)) in itertools.combinations(enumerate(cells, start=1), 2):
        rows += [[-k, -m]] if a == c or b == d or abs(a - c) == abs(b - d) else []
    return formula(side**2, rows)


@pytest.mark.parametrize(("side", "solutions"), [(3, 0), (8, 92), (10, 724)])
def test_queens(side, solutions, monkeypatch):
    monkeypatch.setattr(clauses, "_MOST_LEARNED", 200)
    monkeypatch.setattr(compiler, "_WORK_PER_CALL", 20_000)
    circuit = compile_formula(queens(side), PLENTY).circuit
    assert weigh(lowered(queens(side), circuit), [])[0] == pytest.approx(solutions)


@pytest.mark.parametrize("budget", [Budget(1e8, seconds=1e-3), Budget(2e4, seconds=60)])
def test_it_gives_up_when_time_or_memory_runs_out(budget):
    assert compile_formula(queens(14), budget).circuit is None


def test_draws_follow_the_weights():
    rng = np.random.default_rng(0)
    rows, logs = random_clauses(rng, np.arange(1, 9), 14), np.r_[0, rng.normal(size=9) / 3]
    written = formula(9, rows, dict(list(enumerate(logs))[1:]))
    circuit = lowered(written, compile_formula(written, PLENTY).circuit, Purpose.DRAWS)
    states = circuit.sample(Batch.single(np.zeros(18)), np.zeros(20_000, int), rng, PLENTY)
    drawn = np.column_stack([states[v] for v in range(1, 10)])
    models = models_of(9, rows)
    seen, weights = [(drawn == m[1:]).all(axis=1).sum() for m in models], np.exp(models @ logs)
    assert sum(seen) == len(drawn)
    assert chisquare(seen, len(drawn) * weights / weights.sum()).pvalue > 0.01


@pytest.fixture(scope="module")
def at_most_one():
    """Of 70 variables, written pair by pair, which is too wide for tables."""
    pairs = [(pair, [[1, 1], [1, 0]]) for pair in itertools.combinations(range(70), 2)]
    model = markov(*pairs, *(([v], [1, v + 1]) for v in range(70)))
    return Infer(model, random_state=0), 1 + 70 * 71 / 2


def test_all_marginals(at_most_one):
    infer, total = at_most_one
    assert (infer.fit().method_, infer.is_exact_) == ("counting", True)
    assert infer.log_partition_ == pytest.approx(math.log(total))
    assert_allclose([infer.marginals_[v].values[1] for v in range(70)], np.arange(1, 71) / total)


def test_a_joint(at_most_one):
    infer, total = at_most_one
    expected = np.array([[[total - 15, 5], [3, 0]], [[7, 0], [0, 0]]]) / total
    assert_allclose(infer.query([6, 2, 4]).values, expected)
    assert (infer.method_, infer.is_exact_) == ("counting", True)


def test_samples_are_exact(at_most_one):
    infer, total = at_most_one
    frame = infer.sample(20_000)
    rows = frame[list(range(70))].to_numpy(int)
    assert frame.attrs["exact"]
    assert rows.sum(axis=1).max() == 1
    seen = [len(rows) - rows.sum(), *rows.sum(axis=0)]
    assert chisquare(seen, len(rows) * np.r_[1, 1:71] / total).pvalue > 0.01
