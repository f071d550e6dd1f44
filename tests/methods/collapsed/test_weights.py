"""Summed over every path of the sampler, the weights give exactly Z and the marginals."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference
from ccinfer.engine.estimate import RunningEstimate
from ccinfer.engine.shared_state import Outlook
from ccinfer.methods.collapsed.cutset.plan import CutsetPlan
from ccinfer.methods.collapsed.online import plan
from ccinfer.methods.collapsed.online.plan import OnlinePlan
from ccinfer.methods.collapsed.online.policies import POLICIES
from ccinfer.methods.collapsed.planner import Planning
from ccinfer.methods.collapsed.sampler import Sampler
from ccinfer.methods.elimination.ordering import Ordering
from ccinfer.methods.parameters import CHOICES, read_settings
from ccinfer.model.conversion import to_network
from ccinfer.model.question import Evidence, Question, pose
from ccinfer.support.budget import Budget
from tests.backends.test_contract import BACKENDS
from tests.methods.collapsed.paths import every_path
from tests.models import Truth, ising_clique, markov

ORDERS, PROPOSALS = CHOICES["order"][1:], CHOICES["proposal"][1:]
RNG = np.random.default_rng(0)
MODEL = markov(
    ([0, 1], [[1, 2, 0], [4, 0.5, 3]]),
    ([1, 2], [[0, 1], [2, 3], [1, 0.2]]),
    ([2, 3], [[5, 1], [0, 2]]),
    ([3, 0], [[1, 0], [3, 2]]),
    ([0, 2, 4], RNG.random((2, 2, 2))),
    ([4, 3], [[2, 1], [1, 4]]),
)
SKEWED = {1: [0.7, 0.3, 0.0], 2: [0.1, 0.9]}  # the zero must not hide that state


def prepare(model, **options):
    parameters = CollapsedCompilationInference(presolve=False, **options).get_params()
    return pose(to_network(model), Question(Evidence())), read_settings(parameters)


def planned(model, **options):
    problem, settings = prepare(model, **options)
    ordering, planner = Ordering(problem, settings), Planning(problem, settings)
    planner.shared_state = ordering.shared_state
    planner.shared_state.outlook = Outlook(samples=1)
    while not planner.new_solvers:
        (ordering if ordering.role(ordering.shared_state.outlook) else planner).advance(
            Budget(), RNG
        )
    return problem, planner.new_solvers[0].pool.worker_state(Budget())


def assert_unbiased(model, problem, tree, rounds=((1, 1),), memory=1e6):
    """Check the last round's estimate of every unnormalised marginal, and the running one of Z."""

    def draw():
        sampler, estimate = Sampler(tree.output_count, memory), RunningEstimate()
        for count, width in rounds:
            if estimate.exact is None:
                drawn = sampler.draw(tree, (count, width), RNG, Budget())
                sampler.note(drawn)
                estimate.add(drawn.round)
        return drawn.round.total, estimate.summary().log_total

    truth, paths = Truth(model), list(every_path(draw))
    scale = np.exp(problem.simplified.log_constant) / truth.total
    assert len(paths) > 1
    assert sum(chance for chance, _ in paths) == pytest.approx(1, abs=1e-11)
    assert sum(chance * np.exp(z) * scale for chance, (_, z) in paths) == pytest.approx(1, abs=1e-8)
    mean = sum(chance * np.exp(t.log_mass) * scale * t.posteriors for chance, (t, _) in paths)
    for variable, name in enumerate(problem.network.names):
        scope = problem.simplified.scope_of([variable])
        found = problem.simplified.restore([variable], mean[problem.outputs.positions[scope]])
        assert_allclose(found, truth.posterior(name), atol=1e-8)


@pytest.mark.parametrize(
    ("policy", "order", "proposal"),
    list(itertools.product(POLICIES, ORDERS, [*PROPOSALS, SKEWED])),
    ids=str,
)
@pytest.mark.parametrize(
    ("backend", "size_limit"), [("sdd", 45), ("layered", 9), ("table", 9), ("enumeration", 5)]
)
def test_one_sample_for_every_policy_order_and_proposal(
    policy, order, proposal, backend, size_limit
):
    options = {
        "policy": policy,
        "order": order,
        "proposal": proposal,
        "backend": BACKENDS[backend](),
    }
    assert_unbiased(MODEL, *planned(MODEL, size_limit=size_limit, **options))


def test_one_sample_when_the_oracle_falls_back_on_propagation(monkeypatch):
    monkeypatch.setattr(plan, "_SMALLEST_ORACLE", 1)
    assert_unbiased(MODEL, *planned(MODEL, size_limit=1, policy="min_entropy", proposal="uniform"))


ROUNDS = [[(2, 2)], [(1, 3)], [(1, 1), (1, 1)], [(2, 2), (1, 1)]]


@pytest.mark.parametrize("rounds", ROUNDS, ids=str)
@pytest.mark.parametrize("model", [MODEL, ising_clique(5)], ids=["zeros", "clique"])
def test_populations_and_later_rounds_with_mixed_lookaheads(model, rounds):
    problem, settings = prepare(model)
    plan = CutsetPlan(order=(0, 4), cutset=(3, 1, 2), table_cells=4, sweeps=3)
    assert_unbiased(model, problem, plan.build(problem, settings, Budget()), rounds)


@pytest.mark.parametrize("rounds", ROUNDS, ids=str)
def test_populations_and_later_rounds_online(rounds):
    options = {"policy": "frontier_distance", "backend": "enumeration", "size_limit": 8}
    assert_unbiased(MODEL, *planned(MODEL, **options), rounds)


@pytest.mark.parametrize("memory", [1, 30, 100])
def test_a_trie_too_small_to_remember_every_leaf(memory):
    model = ising_clique(5)
    problem, settings = prepare(model)
    tree = CutsetPlan((0, 4), (3, 1, 2), table_cells=4).build(problem, settings, Budget())
    assert_unbiased(model, problem, tree, [(1, 1)] * 3, memory)


@pytest.mark.parametrize("order", ORDERS)
def test_sampling_before_a_product_that_could_blow_up(order):
    problem, settings = prepare(MODEL, policy="frontier_distance", order=order)
    plan = OnlinePlan(tuple(problem.graph.cardinalities), np.inf, largest_product=5)
    assert_unbiased(MODEL, problem, plan.build(problem, settings, Budget()))
