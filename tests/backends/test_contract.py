"""What every backend must do."""

import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.sdd.layered import LayeredCompiler
from ccinfer.compiled.base import Batch, Blueprint
from ccinfer.methods import parameters
from ccinfer.model.conversion import to_network
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.structure.elimination import eliminate
from ccinfer.support.arrays import log
from ccinfer.support.budget import Budget
from tests.models import Truth, markov, random_markov


class LayeredBackend(CircuitBackend):
    """The circuits that the SDD backend keeps for models larger than these tests'."""

    def compiler(self, graph, tree):
        return LayeredCompiler(graph, tree)


BACKENDS = {**parameters.BACKENDS, "layered": LayeredBackend}
SEEDS = range(20)


@pytest.fixture(params=list(BACKENDS))
def backend(request):
    return BACKENDS[request.param]()


def compile_all(backend, graph, order=None):
    compile_factor = backend.compiler(graph, eliminate(graph, order or list(graph.cardinalities)))
    return functools.reduce(lambda a, b: a.multiply(b), map(compile_factor, graph.factors))


def case(seed):
    rng = np.random.default_rng(seed)
    model = random_markov(rng, zeros=0.1)
    return model, to_network(model), rng


def assert_counts(circuit, log_weights, truth, network, variables):
    log_total, marginals = circuit.count(log_weights)
    assert_allclose(np.exp(log_total), truth.total, rtol=1e-10)
    if truth.total > 0:
        assert set(marginals) == set(variables)
        for variable in variables:
            expected = truth.posterior(network.names[variable])
            assert_allclose(marginals[variable], expected, atol=1e-10)
            assert ((marginals[variable] > 0) == (expected > 0)).all()


def test_the_papers_worked_example(backend):
    model = markov(("AB", [[2, 2], [2, 5]]), ("BC", [[3, 8], [8, 8]]))
    log_total, marginals = compile_all(backend, to_network(model).graph).count({})
    assert np.exp(log_total) == pytest.approx(156)
    assert marginals[1] == pytest.approx([44 / 156, 112 / 156])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_product_counts_like_brute_force_in_any_order(backend, seed):
    model, network, rng = case(seed)
    circuit = compile_all(backend, network.graph, rng.permutation(6).tolist())
    assert_counts(circuit, {}, Truth(model), network, range(6))


@pytest.mark.parametrize("seed", SEEDS)
def test_conditioning_fixes_a_variable_and_leaves_the_original_alone(backend, seed):
    model, network, rng = case(seed)
    circuit, variable = compile_all(backend, network.graph), int(rng.integers(6))
    for state in network.states[variable]:
        truth = Truth(model, {network.names[variable]: state})
        assert_counts(
            circuit.condition({variable: state}), {}, truth, network, {*range(6)} - {variable}
        )
    assert_counts(circuit, {}, Truth(model), network, range(6))


@pytest.mark.parametrize("seed", SEEDS)
def test_conditioning_on_several_variables_before_a_product(backend, seed):
    model, network, rng = case(seed)
    graph, order = network.graph, rng.permutation(6).tolist()
    fixed = {v: int(rng.integers(graph.cardinalities[v])) for v in order[seed % 2 :: 2]}
    compile_factor, halves = backend.compiler(graph, eliminate(graph, order)), []
    for factors in graph.factors[::2], graph.factors[1::2]:
        circuit = functools.reduce(lambda a, b: a.multiply(b), map(compile_factor, factors))
        own = {v: fixed[v] for factor in factors for v in factor.scope if v in fixed}
        halves.append(circuit.condition(own) if own else circuit)
    truth = Truth(model, {network.names[v]: state for v, state in fixed.items()})
    assert_counts(halves[0].multiply(halves[1]), {}, truth, network, {*order} - {*fixed})


@pytest.mark.parametrize("seed", SEEDS)
def test_weights_act_as_likelihoods(backend, seed):
    model, network, rng = case(seed)
    weights = rng.random(network.graph.cardinalities[2])
    truth = Truth(model, likelihoods=markov(([network.names[2]], weights)).factors)
    assert_counts(compile_all(backend, network.graph), {2: log(weights)}, truth, network, range(6))


def test_a_partial_product_ignores_the_factors_left_out(backend):
    graph = to_network(markov(("AB", [[1, 2], [3, 4]]), ("BC", np.full((2, 3), 7.0)))).graph
    circuit = backend.compiler(graph, eliminate(graph, [0, 1, 2]))(graph.factors[0])
    log_total, marginals = circuit.count({})
    assert np.exp(log_total) == pytest.approx(10)
    assert set(marginals) == {0, 1}


def test_a_possible_state_never_underflows_to_zero(backend):
    graph = FactorGraph({0: 2}, [Factor((0,), np.array([0.0, -2000.0]))])
    assert 0 < compile_all(backend, graph).count({})[1][0][1] < 1e-200


def test_size_does_not_depend_on_what_else_was_compiled(backend):
    graph = case(3)[1].graph
    compile_factor = backend.compiler(graph, eliminate(graph, list(range(6))))
    circuits = list(map(compile_factor, graph.factors))
    before = circuits[0].multiply(circuits[1]).size
    whole = functools.reduce(lambda a, b: a.multiply(b), circuits)
    assert circuits[0].multiply(circuits[1]).size == before
    assert whole.size >= 0 < before


@pytest.mark.parametrize("wanted", [1, 3])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_shared_circuit_answers_every_row(backend, seed, wanted):
    model, network, rng = case(seed)
    graph, shuffled = network.graph, rng.permutation(6).tolist()
    given, free = shuffled[: seed % 4], shuffled[seed % 4 :]
    scopes = [(free[0],), tuple(sorted(free[1:3])), (free[-1],)][:wanted]
    blueprint = Blueprint(graph, given, scopes, tree=eliminate(graph.joining(scopes), free))
    rows = list(itertools.product(*map(range, graph.shape(given))))
    counts = backend.share(blueprint, Budget()).gradient(Batch(np.array(rows, dtype=int)), Budget())
    for row, log_total, posteriors in zip(
        rows, counts.log_totals, counts.posteriors.T, strict=True
    ):
        truth = Truth(model, {network.names[v]: s for v, s in zip(given, row, strict=True)})
        assert_allclose(np.exp(log_total), truth.total, rtol=1e-10)
        expected = 0.0
        if truth.total:
            tables = [truth.posterior(*(network.names[v] for v in scope)) for scope in scopes]
            expected = np.concatenate([table.ravel() for table in tables])
        assert_allclose(posteriors, expected, atol=1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_rows_that_differ_by_thousands_of_decades(backend, sign):
    """Variable 0 is pushed far to one side and then further back, through its neighbours."""
    huge, same = sign * 5000 * np.log(10), log(np.eye(2))
    factors = [
        Factor((0, 1), same),
        Factor((0, 2), same),
        Factor((1, 3), np.array([[huge, 0.0], [0.0, 0.0]])),
        Factor((2, 3), np.array([[0.0, 0.0], [huge + np.log(3), 0.0]])),
    ]
    graph = FactorGraph(dict.fromkeys(range(4), 2), factors)
    blueprint = Blueprint(graph, [3], [(0,)], tree=eliminate(graph, [1, 2, 0]))
    counts = backend.share(blueprint, Budget()).gradient(Batch(np.array([[0], [1]])), Budget())
    assert_allclose(counts.log_totals, [huge + np.log(4), np.log(2)], rtol=1e-12)
    assert_allclose(counts.posteriors.T, [[0.25, 0.75], [0.5, 0.5]], atol=1e-9)
