"""Every form of a compiled model, and every operation on it, against enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import chisquare

from ccinfer.backends import topdown
from ccinfer.backends.enumeration import EnumerationBackend
from ccinfer.backends.sdd import SddBackend, diagrams
from ccinfer.backends.table import TableBackend
from ccinfer.compiled.base import Batch, Purpose, Signature
from ccinfer.compiled.conditioned import Conditioned
from ccinfer.compiled.listed import Listed
from ccinfer.compiled.request import Request
from ccinfer.compiled.substituted import Substituted
from ccinfer.engine.shared_state import SharedState
from ccinfer.methods.backtracking.search import Constraints, Stack, search
from ccinfer.methods.gates.extraction import gates_of
from ccinfer.model.conversion import to_network
from ccinfer.model.functions import find_functions
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.structure.formula import Formula
from ccinfer.structure.portfolio import quick_tree
from ccinfer.structure.substitution import Substitution
from ccinfer.support.arrays import log
from ccinfer.support.budget import Budget
from ccinfer.support.steps import finish
from tests.models import fault_tree, random_bayesian, random_gates, random_markov

PLENTY, CRAMPED = Budget(1e9, seconds=60), Budget(1.0)


def by_backend(backend):
    return lambda _, signature: backend.share(
        signature.along(quick_tree(signature.structure)), PLENTY
    )


def by_diagrams(network, signature):
    gates = gates_of(Request(network, signature, 1, 1.0), SharedState())
    compiled = finish(diagrams.DiagramCompiler(gates, PLENTY.memory).run(), PLENTY)
    return diagrams.lower(gates, compiled, signature, PLENTY)


def by_top_down(_, signature):
    formula = Formula(signature.graph, signature.inputs)
    compiler = topdown.Compiler(formula, PLENTY)
    compiler.run(PLENTY)
    return topdown.lower(formula, compiler.circuit, signature, PLENTY)


def by_backtracking(_, signature):
    graph = signature.graph
    constraints = Constraints.of(graph.flat)
    stack = Stack.start(constraints)
    block = np.empty((graph.cells(graph.cardinalities) + 1, len(graph.cardinalities)), np.int32)
    count = search(constraints, stack, block, 10**9)
    assert stack.is_done
    return Listed(signature, dict(zip(graph.cardinalities, block[:count].T, strict=True)), count)


def by_substitution(network, signature):
    functions = find_functions(signature.graph, None, signature.given)
    if signature.given:  # the solver leaves such signatures to the others
        return FORMS["dense"](network, signature)
    substitution = Substitution(functions, signature.graph)
    return Substituted(signature, substitution, lambda inner: FORMS["dense"](network, inner))


FORMS = {
    "a list of solutions": by_backtracking,
    "functions substituted": by_substitution,
    "dense": by_backend(TableBackend()),
    "sdd": by_backend(SddBackend()),
    "a user's circuit": by_backend(EnumerationBackend()),
    "gate diagrams": by_diagrams,
    "top-down": by_top_down,
}
MODELS = [
    random_markov,
    random_bayesian,
    lambda rng: random_gates(rng, count=5),
    lambda rng: fault_tree(rng, 5, 3, chance=0.5),
]
SEEDS = range(24)


def case(seed, purpose, rows=3):
    """Some variables are given, some tables come with the rows, and a joint is wanted."""
    rng = np.random.default_rng(seed)
    network = to_network(MODELS[seed % len(MODELS)](rng))
    graph, shuffled = network.graph, rng.permutation(network.size).tolist()
    given, free = shuffled[: seed % 3], shuffled[seed % 3 :]
    inputs = [(free[0],), tuple(sorted(free[1:3])), (free[0],), ()][: seed % 5]
    outputs = [(free[0],), tuple(sorted(free[-2:])), (free[1],), *inputs[1:2]]
    outputs = {Purpose.POSTERIORS: outputs, Purpose.DERIVATIVES: inputs}.get(purpose, [])
    signature = Signature(graph, given, outputs, inputs, purpose)
    states = rng.integers(graph.shape(given), size=(rows, len(given)), dtype=np.int32)
    weights = rng.gamma(1, size=(rows, signature.input_offsets[-1]))
    return network, signature, Batch(states, log(weights * (rng.random(weights.shape) > 0.1)))


def joint_logs(signature, batch, row):
    """An axis for each free variable, by plain broadcasting."""
    graph = batch.graph_of(signature, row)
    scope = tuple(graph.cardinalities)
    return sum((factor.spread(scope) for factor in graph.factors), np.zeros(graph.shape(scope)))


def summed_to(scope, signature, weights):
    axes = [signature.free.index(variable) for variable in scope]
    return np.einsum(weights, range(weights.ndim), axes).ravel()


@pytest.fixture(params=FORMS)
def compile_as(request):
    return FORMS[request.param]


@pytest.mark.parametrize("budget", [PLENTY, CRAMPED], ids=["in lanes", "row by row"])
def test_log_z_and_its_gradient(compile_as, budget):
    for seed in SEEDS:
        network, signature, batch = case(seed, Purpose.POSTERIORS)
        compiled = compile_as(network, signature)
        log_totals, posteriors = compiled.gradient(batch, budget)
        assert_allclose(compiled.log_z(batch, budget), log_totals, atol=1e-9)
        for row in range(len(batch)):
            weights = np.exp(joint_logs(signature, batch, row))
            assert np.exp(log_totals[row]) == pytest.approx(weights.sum(), rel=1e-9, abs=0)
            cells = [summed_to(scope, signature, weights) for scope in signature.outputs]
            expected = np.concatenate(cells) / (weights.sum() or 1)
            assert_allclose(posteriors[:, row], expected, rtol=1e-8, atol=0)


def test_derivatives_by_the_weights_themselves_zeros_included(compile_as):
    for seed in SEEDS:
        network, signature, batch = case(seed, Purpose.DERIVATIVES, rows=2)
        found = compile_as(network, signature).log_derivatives(batch, PLENTY).posteriors
        for row, index in itertools.product(range(2), range(len(signature.inputs))):
            cells = slice(*signature.input_offsets[index : index + 2])
            without = batch.log_weights.copy()
            without[:, cells] = 0.0
            weights = np.exp(joint_logs(signature, Batch(batch.states, without), row))
            expected = summed_to(signature.inputs[index], signature, weights)
            assert_allclose(np.exp(found[cells, row]), expected, rtol=1e-8, atol=0)


def check_ranking(ranked, logs, free, k):
    expected = np.sort(logs[logs > -np.inf])[::-1][:k]
    cells = [tuple(states[variable] for variable in free) for _, states in ranked]
    assert len(set(cells)) == len(cells) == len(expected)
    assert_allclose([value for value, _ in ranked], expected, atol=1e-8)
    assert_allclose([logs[cell] for cell in cells], expected, atol=1e-8)


def test_the_best_states(compile_as):
    for seed in SEEDS:
        network, signature, batch = case(seed, Purpose.MAXIMA, rows=2)
        compiled = compile_as(network, signature)
        logs = [joint_logs(signature, batch, row) for row in range(2)]
        assert_allclose(compiled.log_max(batch, PLENTY), list(map(np.max, logs)), atol=1e-8)
        check_ranking(list(compiled.best(batch[1:], 12, PLENTY)), logs[1], signature.free, 12)


def fit_of(drawn, logs, free):
    """The p-value of some draws. Rare cells are pooled."""
    counts = np.zeros(logs.shape)
    np.add.at(counts, tuple(drawn[variable] for variable in free), 1)
    assert not counts[logs == -np.inf].any()
    expected = np.exp(logs - logsumexp(logs)) * counts.sum()
    is_common = expected >= 5
    pooled = [np.append(x[is_common], x[~is_common].sum() + 1) for x in (counts, expected)]
    return chisquare(*pooled).pvalue if is_common.any() else 1.0


@pytest.mark.parametrize("copies", [1, 300], ids=["few rows", "many rows"])
def test_draws(compile_as, copies):
    fits, misfits = [], []
    for seed in SEEDS[:: 1 if copies == 1 else 8]:
        network, signature, batch = case(seed, Purpose.DRAWS, rows=2)
        compiled, rng = compile_as(network, signature), np.random.default_rng(0)
        compiled.prepare_for_batches(PLENTY.memory)
        for row in np.flatnonzero(compiled.log_z(batch, PLENTY) > -np.inf):
            picks = row + 2 * rng.integers(copies, size=1000 if copies == 1 else copies)
            drawn = compiled.sample(batch[np.tile([0, 1], copies)], picks, rng, PLENTY)
            assert [drawn[v][0] for v in signature.given] == batch.states[row].tolist()
            logs = joint_logs(signature, batch, row)
            fits.append(fit_of(drawn, logs, signature.free))
            misfits.append(fit_of(drawn, 2 * logs, signature.free))
    assert min(fits) > 1e-4 > min(misfits)


@pytest.mark.parametrize("purpose", [Purpose.DRAWS, Purpose.MAXIMA])
@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7, 8])
def test_a_model_that_is_cut_into_parts(seed, purpose):
    network, signature, _ = case(seed, purpose)
    signature, one = replace(signature, inputs=()), Batch.single()
    part, graph = FORMS["dense"](network, signature), signature.graph
    assignments = np.array(list(np.ndindex(graph.shape(signature.given))))
    whole = Conditioned(part, assignments, part.evaluate(Batch(assignments), PLENTY).log_totals)
    logs, free = joint_logs(whole.signature, one, 0), whole.signature.free
    assert whole.log_z(one, PLENTY) == pytest.approx(logsumexp(logs))
    check_ranking(list(whole.best(one, 9, PLENTY)), logs, free, 9)
    if logs.max() > -np.inf:
        drawn = whole.sample(one, np.zeros(2000, int), np.random.default_rng(0), PLENTY)
        assert fit_of(drawn, logs, free) > 1e-4


def test_weights_far_beyond_the_range_of_a_float(compile_as):
    network = to_network(random_markov(np.random.default_rng(3), zeros=0))
    factors = [Factor(factor.scope, 3000 * factor.log_values) for factor in network.graph.factors]
    network = replace(network, graph=FactorGraph(network.graph.cardinalities, factors))
    signature, one = Signature(network.graph, purpose=Purpose.MAXIMA), Batch.single()
    compiled, logs = compile_as(network, signature), joint_logs(signature, one, 0)
    assert compiled.log_z(one, PLENTY) == pytest.approx(logsumexp(logs))
    check_ranking(list(compiled.best(one, 20, PLENTY)), logs, signature.free, 20)
    drawn = compiled.sample(one, np.zeros(5, int), np.random.default_rng(0), PLENTY)
    assert_allclose(logs[tuple(drawn[variable] for variable in signature.free)], logs.max())
