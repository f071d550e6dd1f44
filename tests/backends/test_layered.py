"""Layered SDDs on models too large for brute force. The contract tests cover the small ones."""

import functools
import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference
from ccinfer.backends.enumeration import EnumerationBackend
from ccinfer.backends.sdd import SddBackend
from ccinfer.backends.sdd.layered import LayeredCompiler
from ccinfer.backends.sdd.layered.circuit import LayeredSdd
from ccinfer.backends.sdd.small import PySddCompiler
from ccinfer.model.conversion import to_network
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.heuristics import greedy_order, min_fill
from tests.backends.test_contract import LayeredBackend, compile_all
from tests.models import ising_grid, markov


def size_of(*tables):
    graph = to_network(markov(*tables)).graph
    return compile_all(LayeredBackend(), graph).size


def test_zeros_equal_values_and_proportional_rows_shrink_the_circuit():
    distinct = np.random.default_rng(0).random([2] * 8) + 1
    parity = np.indices(distinct.shape).sum(axis=0) % 2
    assert size_of((range(8), distinct)) == 2 * (2**8 - 1)
    assert size_of((range(8), parity)) == size_of((range(8), parity + 1)) == 2 + 7 * 4
    assert size_of((range(8), parity), (range(8), distinct)) < 2**8 + 8
    assert size_of(("AB", [[1, 2], [1, 2]]), ("A", [3, 7]), ("B", [5, 0.1])) == 4


def test_independent_subtrees_add_up_and_do_not_multiply():
    rng = np.random.default_rng(0)
    tree = markov(*(([k, (k - 1) // 2], rng.random((3, 3))) for k in range(1, 127)))
    graph = to_network(tree).graph
    assert compile_all(LayeredBackend(), graph, greedy_order(graph, min_fill)).size < 12 * 127


@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_pysdd_at_every_step(seed):
    rng, graph = np.random.default_rng(seed), to_network(ising_grid(5)).graph
    tree = eliminate(graph, rng.permutation(25).tolist() if seed else greedy_order(graph, min_fill))
    compilers = LayeredCompiler(graph, tree), PySddCompiler(graph, tree)
    factors = [graph.factors[k] for k in rng.permutation(len(graph.factors))]
    circuits, fixed = [compile_factor(factors[0]) for compile_factor in compilers], {}
    for factor in factors[1:]:
        parts = [compile_factor(factor) for compile_factor in compilers]
        if own := {v: fixed[v] for v in factor.scope if v in fixed}:
            parts = [part.condition(own) for part in parts]
        circuits = [circuit.multiply(part) for circuit, part in zip(circuits, parts, strict=True)]
        (ours, marginals), (theirs, expected) = (circuit.count({}) for circuit in circuits)
        assert ours == pytest.approx(theirs, abs=1e-10)
        assert set(marginals) == set(expected)
        for variable, marginal in marginals.items():
            assert_allclose(marginal, expected[variable], atol=1e-10)
        if circuits[0].size > 150:
            fixed[variable := int(rng.choice(sorted(marginals)))] = state = int(rng.integers(2))
            circuits = [circuit.condition({variable: state}) for circuit in circuits]
    assert fixed


@pytest.mark.parametrize("order", ["bfs", "reverse_bfs", "elimination"])
def test_the_sdd_backend_visits_every_online_leaf_of_a_grid(order):
    model = ising_grid(8)
    graph = to_network(model).graph
    assert isinstance(SddBackend().compiler(graph, eliminate(graph, range(64))), LayeredCompiler)
    options = {"policy": "frontier_distance", "order": order, "size_limit": 6_000}
    infer = CollapsedCompilationInference(model, presolve=False, n_samples=10**4, **options).fit()
    exact = CollapsedCompilationInference(model).fit()
    assert infer.is_exact_
    assert infer.n_samples_ > 1
    assert infer.log_partition_ == pytest.approx(exact.log_partition_, abs=1e-9)
    for name, marginal in exact.marginals_.items():
        assert_allclose(infer.marginals_[name].values, marginal.values, atol=1e-9)


def test_a_large_table_leaves_pysdd_however_small_the_model():
    for states, expected in ((100, PySddCompiler), (300, LayeredCompiler)):
        graph = to_network(markov(("AB", np.ones((states, 2))))).graph
        assert isinstance(SddBackend().compiler(graph, eliminate(graph, [0, 1])), expected)


def test_a_very_deep_circuit_is_built_conditioned_and_freed_without_recursion():
    count, step = 20_000, np.array([[0.9, 0.1], [0.3, 0.7]])
    factors = [Factor((k, k + 1), np.log(step)) for k in range(count)]
    graph = FactorGraph(dict.fromkeys(range(count + 1), 2), factors)
    log_total, marginals = compile_all(LayeredBackend(), graph).condition({0: 1}).count({})
    gc.collect()
    assert log_total == pytest.approx(0, abs=1e-8)
    assert_allclose([marginals[1], marginals[count]], [step[1], [0.75, 0.25]])


def random_graph(rng, log_range, zeros):
    sizes, factors = dict(enumerate(rng.integers(2, 4, 9).tolist())), []
    for _ in range(14):
        scope = sorted(rng.choice(9, rng.integers(1, 4), replace=False).tolist())
        logs = -log_range * rng.integers(3, size=[sizes[v] for v in scope]) / 2
        logs[rng.random(logs.shape) < zeros] = -np.inf
        logs.flat[0] = 0.0
        factors.append(Factor(tuple(scope), logs))
    return FactorGraph(sizes, factors)


@pytest.mark.parametrize("log_range", [2, 100, 2000])
@pytest.mark.parametrize("zeros", [0, 0.2])
@pytest.mark.parametrize("seed", range(5))
def test_counts_keep_their_digits_however_far_apart_the_weights_are(log_range, zeros, seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, log_range, zeros)
    ours = compile_all(LayeredBackend(), graph, greedy_order(graph, min_fill))
    theirs = compile_all(EnumerationBackend(), graph)
    for variable in sorted(theirs.count({})[1])[:4]:
        extra = {variable: -log_range * rng.random(graph.cardinalities[variable])}
        for weights in ({}, extra):
            (total, marginals), (expected, wanted) = ours.count(weights), theirs.count(weights)
            assert total == pytest.approx(expected, abs=1e-9)
            for other, marginal in wanted.items():
                assert_allclose(marginals[other], marginal, rtol=1e-8, atol=1e-280)
                assert ((marginals[other] > 0) == (marginal > 0)).all()
        ours, theirs = ours.condition({variable: 0}), theirs.condition({variable: 0})


@pytest.mark.parametrize("seed", range(10))
def test_a_product_is_as_small_in_one_order_as_in_another(seed):
    """Sharing the layers above a product must not leave any equal nodes unmerged."""
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, 2, 0)
    compile_factor = LayeredCompiler(graph, eliminate(graph, greedy_order(graph, min_fill)))
    sizes = set()
    for _ in range(5):
        circuits = [compile_factor(graph.factors[k]) for k in rng.permutation(14)]
        sizes.add(functools.reduce(LayeredSdd.multiply, circuits).size)
    assert len(sizes) == 1


def test_a_change_at_the_bottom_leaves_the_edges_above_it_alone():
    graph = to_network(ising_grid(6)).graph
    order = greedy_order(graph, min_fill)
    before = compile_all(LayeredBackend(), graph, order)
    after = before.condition({order[0]: 1})
    assert after.size < before.size
    assert after.root.log_weights is before.root.log_weights
