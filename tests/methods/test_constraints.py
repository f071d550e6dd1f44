"""Every path for models that are mostly zeros, against enumeration."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from ccinfer import AllSamplesRejectedError, ImpossibleEvidenceError
from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.engine import children
from ccinfer.engine.shared_state import SharedState
from ccinfer.methods import choice
from ccinfer.methods.counting import guided
from ccinfer.methods.counting.compiled import TopDown
from ccinfer.methods.counting.external import Ganak
from ccinfer.methods.counting.guided import Guided
from ccinfer.methods.counting.satisfy import Satisfy
from ccinfer.methods.forward.solver import Forward
from ccinfer.methods.gates.compiled import GateDiagrams
from ccinfer.methods.parameters import read_settings
from ccinfer.model.conversion import to_network
from ccinfer.model.question import Evidence, Question, pose
from ccinfer.native.process import is_installed
from ccinfer.native.scripts import ganak, sat
from ccinfer.support.budget import Budget
from tests.models import Truth, bayesian, markov, random_bayesian, random_markov

SETTINGS = read_settings(Infer().get_params())
NOT_EQUAL = 1 - np.eye(3)
RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def cases():
    """They are not simplified, which would solve most of them."""
    found = []
    for seed in range(500):
        rng = np.random.default_rng(seed)
        if seed % 2:
            model = random_markov(rng, count=5, factors=3, zeros=0.55, sizes=(2, 2, 3, 4))
        else:
            model = random_bayesian(rng, count=5, zeros=0.7, sizes=(2, 2, 3))
        evidence, network = {4: 1} if seed % 3 else {}, to_network(model)
        question = Question(Evidence().updated(network, evidence))
        found.append((pose(network, question, thorough=False), Truth(model, evidence)))
    assert 100 < sum(truth.total > 0 for _, truth in found) < 450
    return found


@pytest.fixture
def in_this_process(monkeypatch):
    def run_script(script, job, *_):
        return list({"sat": sat, "ganak": ganak}[script].solve(**job))

    def child(script, job):
        ended = {"has_started": True, "is_running": False, "resident_bytes": 0}
        return SimpleNamespace(reports=run_script(script, job), run=lambda *_: None, **ended)

    monkeypatch.setattr(guided, "run_script", run_script)
    monkeypatch.setattr(children, "Child", child)


def solved(problem, *kinds):
    """Give each of these one long turn, and return the first exact answer."""
    shared_state = SharedState()
    for kind in kinds:
        solver = kind(problem, SETTINGS)
        solver.shared_state = shared_state
        solver.advance(Budget(1e8, seconds=60), RNG)
        if solver.new_solvers:
            return solver.new_solvers[0]
    return None


def check(solver, truth):
    problem, found = solver.problem, solver.summary()
    assert (found is None) == (truth.total == 0)
    if found:
        assert found.log_total == pytest.approx(math.log(truth.total))
        for (v,), place in problem.outputs.positions.items():
            assert_allclose(
                found.posteriors[place], truth.posterior(problem.network.names[v]), atol=1e-12
            )


def test_the_compiler_agrees_with_enumeration(cases):
    for problem, truth in cases:
        check(solved(problem, TopDown), truth)


def test_the_compiler_gives_joints(cases):
    checked = 0
    for problem, truth in (case for case in cases if case[1].total):
        network, variables = problem.network, problem.variables[:3]
        question = Question(problem.question.evidence, variables, joint=True)
        joint = pose(network, question, network.graph, thorough=False)
        found = solved(joint, TopDown).summary().posteriors
        for scope, place in joint.outputs.positions.items():
            expected = truth.posterior(*(network.names[v] for v in scope))
            assert_allclose(found[place], expected.ravel(), atol=1e-12)
            checked += len(scope) > 1
    assert checked > 100


@pytest.mark.usefixtures("in_this_process")
def test_the_counter_agrees_with_enumeration(cases):
    pytest.importorskip("pyganak")
    for index, (problem, truth) in enumerate(cases):
        variables = problem.variables[:1] if index % 10 == 0 else ()
        graph, question = (
            problem.network.graph,
            Question.about(variables, problem.question.evidence),
        )
        check(solved(pose(problem.network, question, graph, thorough=False), Satisfy, Ganak), truth)


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.parametrize("kind", [Forward, Guided])
def test_weights_are_one_over_the_chance_of_each_state(cases, kind):
    """So the chances that they imply sum to one, or less if there are dead ends, and are met."""
    misfit = degrees = 0
    for index, (problem, truth) in enumerate(cases):
        count = 4000 if kind is Forward else 60
        rows, logs = kind(problem, SETTINGS).sample(count, np.random.default_rng(index), Budget())
        is_alive = logs > -np.inf
        assert is_alive.any() == (truth.total > 0)
        assert is_alive.all() or kind is Forward or not truth.total
        found = np.unique(rows[is_alive], axis=0, return_index=True, return_counts=True)
        for row, first, seen in zip(*found, strict=True):
            value = problem.graph.log_value(
                dict(zip(problem.graph.cardinalities, row, strict=True))
            )
            chance = math.exp(value - logs[is_alive][first])
            assert 0 < chance < 1 + 1e-9
            if count * chance > 6 and chance < 0.99:
                misfit += (seen - count * chance) ** 2 / (count * chance * (1 - chance))
                degrees += 1
    assert degrees > 300
    assert misfit / degrees == pytest.approx(1, abs=0.2)


@pytest.mark.usefixtures("in_this_process")
def test_guided_weights_are_unbiased_over_every_path(cases, monkeypatch):
    class Script:
        """Takes each possible turn in turn, and keeps the true chance of the path."""

        def __init__(self, turns):
            self.turns, self.widths, self.probability = turns, [], 1.0

        def choices(self, options, weights):
            turn = dict(enumerate(self.turns)).get(len(self.widths), 0)
            self.widths.append(len(options))
            self.probability *= weights[turn] / sum(weights)
            return [options[turn]]

    for problem, truth in (case for case in cases if case[1].total):
        solver, waiting, mean = Guided(problem, SETTINGS), [()], 0.0
        while waiting:
            script = Script(turns := waiting.pop())
            monkeypatch.setattr(sat.random, "Random", lambda _, script=script: script)
            mean += math.exp(solver.sample(1, RNG, Budget())[1][0]) * script.probability
            for depth, width in list(enumerate(script.widths))[len(turns) :]:
                start = turns + (0,) * (depth - len(turns))
                waiting += [(*start, turn) for turn in range(1, width)]
        assert mean == pytest.approx(truth.total)


def test_gates_as_functions_agree_with_enumeration(cases):
    found = [(s, truth) for problem, truth in cases if (s := solved(problem, GateDiagrams))]
    assert len(found) == len(cases)
    for solver, truth in found:
        check(solver, truth)


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.parametrize("seed", range(20))
def test_a_fault_tree_with_its_top_event_observed_or_not(seed):
    rng, kinds = np.random.default_rng(seed), np.array([[0, 0, 0, 1], [0, 1, 1, 1], [0, 1, 1, 0]])
    tables = [(v, [], [[1 - p], [p]]) for v, p in enumerate(rng.random(4))]
    for v, fails in enumerate(kinds[rng.choice(3, 10, p=[0.45, 0.45, 0.1])], start=4):
        tables.append((v, rng.permutation(v)[:2].tolist(), [1 - fails, fails]))
    network, evidence = to_network(model := bayesian(*tables)), {13: 1} if seed % 2 else {}
    problem = pose(network, Question(Evidence().updated(network, evidence)), thorough=False)
    check(solved(problem, GateDiagrams), Truth(model, evidence))
    if is_installed("pyganak") and seed < 6:
        check(
            solved(problem, Satisfy, Ganak),
            Truth(model, evidence),
        )


@pytest.mark.parametrize("log_weight", [-500.0, 500.0])
def test_the_counter_keeps_the_full_range(log_weight):
    pytest.importorskip("pyganak")
    fields = [([v], np.exp([0, log_weight / 2])) for v in range(12)]
    model = markov(*fields, *(([v, v + 1], [[0, 1], [1, 1]]) for v in range(0, 12, 2)))
    problem = pose(to_network(model), Question(Evidence(), ()), thorough=False)
    expected = 6 * np.logaddexp(math.log(2) + log_weight / 2, log_weight)
    assert solved(problem, Satisfy, Ganak).total.log_mass == pytest.approx(expected)


def planted_colouring(count, edges, seed=0):
    rng = np.random.default_rng(seed)
    pairs = [pair for pair in itertools.combinations(range(count), 2) if (pair[1] - pair[0]) % 3]
    return [(pairs[k], NOT_EQUAL) for k in rng.permutation(len(pairs))[:edges]]


def test_a_sampler_that_only_meets_dead_ends_is_rescued(tmp_path, monkeypatch):
    model = markov(*planted_colouring(60, 135))
    infer = Infer(model, method="chains", presolve=False, n_samples=1, random_state=0)
    monkeypatch.setattr(choice.Chains, "has_answer", False)
    with pytest.warns(ConvergenceWarning, match="Too few samples"):
        infer.fit()
    assert (infer.method_, infer.is_exact_) == ("guided", False)
    colours = {v: factor.values.argmax() for v, factor in infer.marginals_.items()}
    assert all(colours[a] != colours[b] for a, b in model.edges)
    infer.save(tmp_path / "saved")
    assert Infer.load(tmp_path / "saved").log_partition_ == infer.log_partition_


def test_impossible_evidence_is_proven_so_if_there_is_a_solver(monkeypatch):
    clique = [(pair, NOT_EQUAL) for pair in itertools.combinations(range(0, 12, 3), 2)]
    infer = Infer(
        markov(*planted_colouring(60, 135), *clique), presolve=False, method="chains", n_samples=1
    )
    with pytest.raises(ImpossibleEvidenceError):
        infer.fit()
    monkeypatch.setattr(choice, "is_installed", lambda _: False)
    with pytest.raises(AllSamplesRejectedError):
        infer.fit()


def test_normalised_tables_prune_under_a_markov_header():
    directed = random_bayesian(np.random.default_rng(0), count=400, sizes=(2, 3))
    infer = Infer(markov(*(cpd.to_factor() for cpd in directed.cpds)))
    assert_allclose(infer.query([1], {2: 0}).values, Infer(directed).query([1], {2: 0}).values)
    assert infer.fit(variables=[]).is_exact_
    assert infer.log_partition_ == pytest.approx(0, abs=1e-9)


def test_a_probability_is_at_most_one():
    model = random_bayesian(np.random.default_rng(0), count=150, sizes=(2,))
    infer = Infer(model, presolve=False, n_samples=200, random_state=0, method="chains").fit()
    assert infer.log_partition_ <= infer.log_partition_bounds_[1] <= 0
