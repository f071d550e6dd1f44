"""The paper's algorithm: online choices, its policies, and determinism."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference
from ccinfer.backends.circuit import posterior
from ccinfer.errors import OutOfTimeError
from ccinfer.methods.collapsed.online import algorithm, plan, policies
from ccinfer.methods.collapsed.online.algorithm import Choice
from ccinfer.methods.collapsed.online.likeliest import Likeliest
from ccinfer.methods.collapsed.online.situation import Situation
from ccinfer.model.conversion import to_network
from ccinfer.structure.elimination import eliminate
from ccinfer.support.budget import Budget
from tests.backends.test_contract import BACKENDS, compile_all
from tests.methods.collapsed.test_weights import planned
from tests.models import Truth, ising_grid, markov


def friends(count):
    """People's features are correlated only if they are friends (section 2.2 of the paper)."""
    rng = np.random.default_rng(1)
    pairs = list(itertools.combinations(range(count), 2))
    return markov(
        *(([f"V{i}"], rng.random(2) + 0.5) for i in range(count)),
        *(
            ([f"F{i}{j}", f"V{i}", f"V{j}"], [np.ones((2, 2)), rng.random((2, 2)) * 2])
            for i, j in pairs
        ),
    )


def colouring():
    """Three colours on a graph whose dead ends only show several steps later."""
    edges = [
        (0, 1),
        (0, 2),
        (1, 2),
        (1, 3),
        (2, 3),
        (3, 4),
        (3, 5),
        (4, 5),
        (4, 6),
        (5, 6),
        (6, 7),
        (7, 0),
    ]
    rng = np.random.default_rng(0)
    return markov(*((edge, (1 - np.eye(3)) * (1 + rng.random((3, 3)))) for edge in edges))


def draw_leaves(tree, count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        (node,) = tree.root(Budget())
        while isinstance(node, Choice):
            node = tree.child(node, int(rng.choice(len(node.proposal), p=node.proposal)), Budget())
        yield node


def friendships_first(sample):
    return min(sample.candidates)


@pytest.mark.parametrize("policy", ["min_entropy", "rb_variance", friendships_first])
def test_the_variables_sampled_differ_from_sample_to_sample(policy):
    _, tree = planned(friends(7), policy=policy, size_limit=900)
    sets = {frozenset(variable for variable, _ in leaf.sampled) for leaf in draw_leaves(tree, 12)}
    assert len(sets) > 1


def test_the_friends_estimate_converges():
    model = friends(5)
    infer = CollapsedCompilationInference(
        model,
        presolve=False,
        policy="frontier_distance",
        size_limit=400,
        n_samples=600,
        random_state=0,
    )
    assert_allclose(infer.query(["V0"]).values, Truth(model).posterior("V0"), atol=0.05)
    assert not infer.is_exact_


@pytest.mark.parametrize("backend", list(BACKENDS))
def test_with_the_oracle_no_sample_is_rejected(backend, monkeypatch):
    def rejections():
        options = {"policy": "frontier_distance", "proposal": "uniform", "order": "bfs"}
        _, tree = planned(colouring(), backend=BACKENDS[backend](), size_limit=3, **options)
        return sum(leaf.tally.log_mass == -np.inf for leaf in draw_leaves(tree, 40))

    assert rejections() == 0
    monkeypatch.setattr(plan, "_SMALLEST_ORACLE", 1)
    assert rejections() > 0


def test_entailed_variables_are_assigned_and_not_sampled():
    _, tree = planned(colouring(), policy="min_entropy", size_limit=1)
    assert max(len(leaf.sampled) for leaf in draw_leaves(tree, 10)) <= 4


def choose(policy, model, frontier=(), queried=(0,)):
    graph = to_network(model).graph
    order = list(graph.cardinalities)
    situation = Situation(
        compile_all(BACKENDS["enumeration"](), graph), order, set(frontier), {}, list
    )
    return policy(policies.PolicyContext(graph, eliminate(graph, order), queried, 1))(situation)


def test_min_entropy_picks_the_surest_variable():
    assert choose(policies.min_entropy, markov(([0], [1, 2]), ([1], [9, 1]), ([2], [1, 1]))) == 1


def test_frontier_distance_picks_the_centre_of_the_frontier():
    chain = markov(*(([k, k + 1], [[2, 1], [1, 2]]) for k in range(6)))
    assert choose(policies.frontier_distance, chain, frontier=(0, 4)) == 2


def test_rb_variance_picks_the_variable_that_says_least_about_the_query():
    star = markov(*(([0, k], [[s, 1], [1, s]]) for k, s in ((1, 5), (2, 1.2), (3, 2))))
    assert choose(policies.rb_variance, star) == 2


def test_the_many_counts_of_one_choice_or_one_joint_stop_at_the_deadline():
    circuit = compile_all(BACKENDS["enumeration"](), to_network(ising_grid(2)).graph)
    late = Budget(deadline=0.0)
    with pytest.raises(OutOfTimeError):
        Situation(circuit, range(4), set(), {}, list, late).count({})
    with pytest.raises(OutOfTimeError):
        posterior(circuit, {}, (0, 1), (2, 2), late)


def test_a_users_policy_sees_names_and_may_even_be_random():
    model, rng, seen = friends(4), np.random.default_rng(0), []

    def policy(sample):
        seen.append(sample)
        return sample.candidates[rng.integers(len(sample.candidates))]

    options = {"presolve": False, "backend": "table", "size_limit": 30, "n_samples": 10**6}
    infer = CollapsedCompilationInference(model, policy=policy, **options).fit()
    assert infer.is_exact_
    assert_allclose(infer.marginals_["V1"].values, Truth(model).posterior("V1"))
    assert {*seen[-1].assignment, *seen[-1].frontier} <= set(model.nodes)
    assert seen[0].marginal(seen[0].candidates[0]).sum() == pytest.approx(1)


def test_a_users_policy_must_pick_a_candidate():
    infer = CollapsedCompilationInference(
        ising_grid(3), presolve=False, size_limit=5, policy=lambda _: "x"
    )
    with pytest.raises(ValueError, match="The policy chose 'x'"):
        infer.fit()


def test_the_cache_of_nodes_keeps_the_likeliest():
    kept = Likeliest(2)
    for key, chance in (("a", 0.5), ("b", 0.9), ("c", 0.1), ("d", 0.7), ("e", 0.7)):
        kept.offer(key, key.upper(), chance)
    assert [kept.get(key) for key in "abcde"] == [None, "B", None, "D", None]


def test_kept_nodes_save_work_and_change_no_number(monkeypatch):
    def run():
        compiled.clear()
        options = {"policy": "farthest", "size_limit": 60, "n_samples": 30, "random_state": 0}
        infer = CollapsedCompilationInference(ising_grid(5), presolve=False, **options).fit()
        return len(compiled), infer.log_partition_, infer._work.seconds

    compiled, restrict = [], algorithm.OnlineTree._restrict
    monkeypatch.setattr(
        algorithm.OnlineTree, "_restrict", lambda *given: compiled.append(1) or restrict(*given)
    )
    steps, *numbers = run()
    monkeypatch.setattr(algorithm, "_MOST_NODES_KEPT", 0)
    steps_without, *numbers_without = run()
    assert steps < steps_without
    assert numbers == numbers_without


@pytest.mark.parametrize("seed", range(3))
def test_beliefs_that_are_sure_of_one_mode_do_not_hide_the_other_from_the_lookahead(seed):
    cells = np.arange(81).reshape(9, 9)
    pairs = [
        pair
        for own in (cells, cells.T)
        for pair in zip(own[:, :-1].flat, own[:, 1:].flat, strict=True)
    ]
    links = (([int(v) for v in pair], np.exp(2 * np.eye(2))) for pair in pairs)
    model = markov(([40], [3, 2]), *links)
    options = {"policy": "farthest", "proposal": "lookahead", "size_limit": 3000, "n_samples": 60}
    infer = CollapsedCompilationInference(model, presolve=False, random_state=seed, **options)
    assert infer.query([40]).values[0] == pytest.approx(0.6, abs=0.1)  # by symmetry
