"""The scheduler's rule, and what it guarantees whatever the solvers say."""

import copy
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.engine import loop
from ccinfer.engine.schedule import AT_ONCE, WEIGHTS, Role, Status, queue
from ccinfer.engine.shared_state import Outlook
from ccinfer.methods.backtracking.solver import Backtracking
from ccinfer.methods.counting.compiled import TopDown
from ccinfer.methods.gates.compiled import GateDiagrams
from tests.models import fault_tree, ising_clique, markov, random_bayesian

GIVEN_BY_THE_SCHEDULER = (Role.IN_TIME, Role.LEADER, Role.FLAGGED_LEADER)
NAMED = [role for role in WEIGHTS if role not in GIVEN_BY_THE_SCHEDULER]
SECONDS = st.floats(1e-3, 100)
UNKNOWN_OR = st.just(math.inf) | SECONDS


@st.composite
def portfolios(draw, roles=NAMED):
    return [
        Status(
            f"solver {k}",
            draw(st.sampled_from(roles)),
            spent=draw(SECONDS),
            next_step=draw(st.floats(0.01, 0.2)),
            to_finish=draw(UNKNOWN_OR),
            variance=draw(UNKNOWN_OR),
            is_unflagged=draw(st.booleans()),
        )
        for k in range(draw(st.integers(1, 7)))
    ]


def shared_out(statuses, seconds, left=10.0):
    """Return the time that each gets, where a turn is always as long as its next step."""
    statuses = [status._replace(spent=0.0) for status in statuses]
    while sum(status.spent for status in statuses) < seconds:
        k = queue(statuses, left)[0]
        statuses[k] = statuses[k]._replace(spent=statuses[k].spent + statuses[k].next_step)
    return [status.spent for status in statuses]


@settings(max_examples=60)
@given(portfolios())
def test_every_solver_gets_the_share_of_its_role_whatever_the_others_claim(statuses):
    seconds, weights = 60.0, [WEIGHTS[status.role] for status in statuses]
    whole = sum(weights) + max(WEIGHTS.values())
    for status, weight, got in zip(statuses, weights, shared_out(statuses, seconds), strict=True):
        assert got + status.next_step >= seconds * weight / whole


@given(portfolios([*NAMED, *AT_ONCE]), st.randoms(), SECONDS)
def test_the_order_of_the_roster_does_not_matter(statuses, random, left):
    shuffled = random.sample(statuses, len(statuses))
    assert [statuses[k] for k in queue(statuses, left)] == [
        shuffled[k] for k in queue(shuffled, left)
    ]


def test_free_steps_come_first_and_then_the_quickest_first_answer():
    statuses = [
        Status("tables", Role.POSSIBLE, to_finish=1.0),
        Status("slow", Role.FIRST_ANSWER, next_step=2.0),
        Status("quick", Role.FIRST_ANSWER, next_step=1.0, spent=9.0),
        Status("order", Role.FREE, spent=9.0),
    ]
    assert queue(statuses, 10.0) == [3, 2, 1, 0]


def test_a_solver_waits_for_the_kind_that_it_names():
    tables = Status("tables", Role.FREE, waits_for="order")
    assert queue([tables, Status("order", Role.UNLIKELY)], 10.0) == [1]
    assert queue([tables], 10.0) == [0]


@pytest.mark.parametrize(("to_finish", "least", "most"), [(9.0, 0.85, 1.0), (11.0, 0.1, 0.2)])
def test_an_exact_solver_is_the_favourite_only_if_it_ends_in_time(to_finish, least, most):
    exact = Status("tables", Role.POSSIBLE, next_step=0.1, to_finish=to_finish)
    sampler = Status("chains", Role.SAMPLER, next_step=0.1, variance=1e-4, is_unflagged=True)
    assert least < shared_out([exact, sampler], 100.0)[0] / 100 < most


def test_the_leader_has_the_least_variance_times_time():
    efficient = Status(
        "a", Role.SAMPLER, spent=1.0, next_step=0.1, variance=4e-4, is_unflagged=True
    )
    accurate = Status("b", Role.SAMPLER, spent=0.5, next_step=0.1, variance=9e-4, is_unflagged=True)
    assert queue([efficient, accurate], 10.0)[0] == 0
    assert queue([efficient._replace(variance=5e-4), accurate], 10.0)[0] == 1


def state_of(solver):
    plain = (bool, int, float, str, type(None))
    return {name: copy.copy(v) for name, v in vars(solver).items() if isinstance(v, plain)}


QUESTIONS = {
    "marginals": lambda infer, evidence: infer.fit(evidence=evidence).log_partition_,
    "maximum": lambda infer, evidence: infer.map_query(evidence=evidence),
}
MODELS = {
    "spins": lambda rng: (ising_clique(45, coupling=0.05), {}),
    "directed": lambda rng: (random_bayesian(rng, count=30), {29: 0}),
    "gates": lambda rng: (fault_tree(rng, 60, 200, chance=0.01), {259: True}),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("kind", MODELS)
def test_asking_for_a_status_changes_nothing(kind, question, monkeypatch):
    model, evidence = MODELS[kind](np.random.default_rng(0))
    statuses, kinds = loop._Loop._statuses, set()

    def ask():
        limits = {"size_limit": 200, "n_samples": 6000, "time_limit": 1}
        infer = Infer(model, presolve=False, random_state=0, **limits)
        return pickle.dumps(QUESTIONS[question](infer, evidence))

    def thrice(self, part, outlook):
        kinds.update(solver.kind for solver in part.solvers)
        first = statuses(self, part, outlook)
        before = list(map(state_of, part.solvers))
        assert statuses(self, part, outlook._replace(seconds=0.0, has_answer=True)) is not None
        assert statuses(self, part, outlook) == first
        assert list(map(state_of, part.solvers)) == before
        return first

    usual = ask()
    monkeypatch.setattr(loop._Loop, "_statuses", thrice)
    assert ask() == usual
    assert len(kinds) > 2


@pytest.mark.parametrize("kind", [Backtracking, GateDiagrams, TopDown])
def test_an_attempt_stands_down_for_another_that_is_nearly_done_but_not_for_itself(kind):
    model = markov(([0, 1], 1 - np.eye(3)), ([1, 2], 1 - np.eye(3)), ([0, 2], 1 - np.eye(3)))
    work = Infer(model).fit()._work
    solver = kind(work.problem, work.settings)
    nearly_done = Outlook(seconds_to_exact=0.001)
    assert solver.role(nearly_done) is None
    solver.seconds_to_finish = 0.001
    assert solver.role(nearly_done) is not None
