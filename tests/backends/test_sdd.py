import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference
from ccinfer.backends.sdd.shared import compile_flat
from ccinfer.backends.sdd.small import PySddCompiler
from ccinfer.compiled.base import Blueprint
from ccinfer.errors import TooLargeError
from ccinfer.model.conversion import to_network
from ccinfer.structure.elimination import eliminate
from ccinfer.support.budget import Budget
from ccinfer.support.steps import finish
from tests.models import ising_clique, markov

STEP = np.array([[0.9, 0.1], [0.3, 0.7]])


def flat(model, budget=None):
    graph = to_network(model).graph
    tree = eliminate(graph, list(graph.cardinalities))
    return finish(compile_flat(Blueprint(graph, tree=tree), budget or Budget()), Budget())


def test_zeros_and_equal_values_shrink_the_circuit():
    distinct = np.random.default_rng(0).random([2] * 8) + 1
    parity = np.indices(distinct.shape).sum(axis=0) % 2
    full, repeated, logical = (
        flat(markov((range(8), t))).size for t in (distinct, parity + 1, parity)
    )
    assert logical < repeated < full / 10


@pytest.mark.parametrize("in_worker", [False, True])
@pytest.mark.parametrize(
    "options", [{"method": "collapsed"}, {"policy": "min_entropy", "size_limit": None}]
)
def test_a_chain_of_5000_variables(in_worker, options):
    model = markov(([0], [1e3, 0]), *(([k, k + 1], 10 * STEP) for k in range(4999)))
    infer = CollapsedCompilationInference(model, presolve=False, **options)
    if in_worker:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(infer.fit).result()
    else:
        infer.fit()
    assert infer.is_exact_
    assert infer.log_partition_ == pytest.approx(5002 * np.log(10), rel=1e-12)
    for k in (1, 7, 4999):
        assert_allclose(infer.query([k]).values, np.linalg.matrix_power(STEP, k)[0], atol=1e-9)


def test_conditioning_at_the_bottom_of_a_deep_vtree():
    """On an ordinary stack this kills the process from a depth of about 170."""
    graph = to_network(markov(*(([k, k + 1], STEP) for k in range(600)))).graph
    compile_factor = PySddCompiler(graph, eliminate(graph, list(range(601))))
    circuit = compile_factor(graph.factors[0])
    for factor in graph.factors[1:]:
        circuit = circuit.multiply(compile_factor(factor))
    assert_allclose(circuit.condition({0: 1}).count({})[1][1], STEP[1])


def test_circuits_of_two_compilers_do_not_mix():
    graph = to_network(markov(("AB", STEP))).graph
    a, b = (PySddCompiler(graph, eliminate(graph, [0, 1]))(graph.factors[0]) for _ in "ab")
    with pytest.raises(ValueError, match="different compilers"):
        a.multiply(b)


def test_a_conjunction_that_would_blow_up_is_refused_beforehand():
    with pytest.raises(TooLargeError, match="memory_limit"):
        flat(ising_clique(40), Budget(memory=2e7))


def test_circuits_caught_in_a_reference_cycle_are_collected_safely():
    infer = CollapsedCompilationInference(
        ising_clique(6), presolve=False, policy="min_entropy", size_limit=30, n_samples=3
    ).fit()
    samples, cycle = infer.n_samples_, [infer]
    cycle.append(cycle)
    del infer, cycle
    assert gc.collect() > 0
    assert samples == 3
