"""Moves that cross zeros: what is found in the tables, and that each keeps the posterior."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.methods.chains import collapse
from ccinfer.methods.chains.simd import CHAINS
from ccinfer.methods.chains.zeros import kernels
from ccinfer.methods.chains.zeros.program import Crossings
from ccinfer.methods.chains.zeros.ties import find_ties
from ccinfer.model.conversion import to_network
from tests.models import Truth, markov, random_markov

RNG = np.random.default_rng(0)
NOTHING = np.empty(0, np.float32)


def fields(variables, size=2):
    return [([v], RNG.random(size) + 0.1) for v in variables]


def gate():
    """Over the result so far, an input, and the next result."""
    strength = RNG.uniform(0.3, 0.9)
    return [[[1, 0], [1 - strength, strength]], [[0, 1], [0, 1]]]


PATHS = markov(
    *fields(range(6)),
    *(([v, v + 1], [[1, RNG.random()], [0, 1]]) for v in (0, 1, 3, 4)),
    *(([v, v + 3], RNG.random((2, 2))) for v in range(3)),
)
# The input 0 enters the chain twice, and the link 5 joins three gates into a tree.
GATES = markov(
    *fields(range(3)),
    ([0, 1, 3], gate() + np.full((2, 2, 2), 0.01)),
    ([3, 2, 4], gate()),
    ([4, 0, 5], gate()),
    ([1, 2, 6], gate() + np.full((2, 2, 2), 0.01)),
    ([5, 6], [[0, 1], [0.7, 0.9]]),
)
EXCLUSION = markov(
    *fields(range(2), 5),
    *fields([2], 4),
    ([0, 1], 1 - np.diag([0, 1, 1, 1, 1])),
    ([0, 2], (1 - np.eye(5, 4)) * RNG.random((5, 4))),
)


def after_the_moves(crossings, rows, tables, last, beta):
    """Follow every branch of the real kernel. Yield the states, and each chain's chance of them."""
    program, keys = crossings._program, np.zeros(2 * CHAINS, np.uint32)

    def branches(step, states, slots, chances):
        if step == last:
            yield states, chances
            return
        kind, *arguments = program.steps[step]
        before = states.copy()
        kernels.run(
            program, tables, step, step + 1, beta, states.ravel(), keys, slots, NOTHING, NOTHING
        )
        lanes = slots.reshape(-1, CHAINS).astype(float)
        options = [(states, 1.0)]
        if kind == kernels.DRAW:
            _, _, size, first, _, variable, _ = arguments
            options = [
                (states.copy(), w / lanes[first : first + size].sum(0))
                for w in lanes[first : first + size]
            ]
            for state, (drawn, _) in enumerate(options):
                drawn[variable] = state
        elif kind == kernels.DECIDE:
            kept, back = (
                np.exp2(np.minimum(0, lanes[arguments[-1] + 1] - lanes[arguments[-1]])),
                before.copy(),
            )
            kernels.run(
                program,
                tables,
                step - 2,
                step - 1,
                beta,
                back.ravel(),
                keys,
                slots,
                NOTHING,
                NOTHING,
            )
            options = [(before, kept), (back, 1 - kept)]
        for option, chance in options:
            if (chances * chance).any():
                yield from branches(step + 1, option, slots.copy(), chances * chance)

    states = np.resize(rows, (CHAINS, rows.shape[1])).T.astype(np.uint8, order="C")
    slots = np.zeros(crossings._slot_count * CHAINS, np.float32)
    return branches(0, states, slots, (np.arange(CHAINS) < len(rows)).astype(float))


def crossings_for(model):
    graph = to_network(model).graph
    ties, places = find_ties(graph), np.arange(len(graph.cardinalities))
    return graph, ties, Crossings(graph, ties, places, graph.flat.offsets, penalty=3.0)


def moved(crossings, weights, *how):
    result, rows = np.zeros_like(weights), np.argwhere(weights > 0)
    for start in range(0, len(rows), CHAINS):
        batch = rows[start : start + CHAINS]
        for states, chances in after_the_moves(crossings, batch, *how):
            np.add.at(result, tuple(states), chances * np.resize(weights[*batch.T], CHAINS))
    return result


def joint_of(flat, beta=1.0):
    logs = [flat.log_value(np.array(row)) for row in np.ndindex(*flat.sizes)]
    return np.exp(beta * np.reshape(logs, flat.sizes))


def test_the_ties_are_found_in_the_tables():
    assert sorted(map(sorted, crossings_for(PATHS)[1].blocks)) == [[0, 1, 2], [3, 4, 5]]
    assert sorted(link for *_, link in crossings_for(GATES)[1].trees.edges(data="link")) == [
        3,
        4,
        5,
        6,
    ]
    assert len(crossings_for(EXCLUSION)[1].swaps) == 2


@pytest.mark.parametrize("model", [PATHS, GATES, EXCLUSION], ids=["paths", "gates", "swaps"])
def test_each_move_leaves_the_posterior_unchanged_and_does_move(model):
    graph, _, crossings = crossings_for(model)
    joint, how = joint_of(graph.flat), (crossings._hard, crossings._draws_end, 1.0)
    assert_allclose(moved(crossings, joint, *how), joint, rtol=2e-5, atol=1e-25)
    lopsided = joint * RNG.random(joint.shape)
    assert not np.allclose(moved(crossings, lopsided, *how), lopsided, rtol=0.01)


@pytest.mark.parametrize("model", [PATHS, EXCLUSION], ids=["paths", "swaps"])
def test_they_anneal_the_same_softened_model_as_single_moves_do(model):
    graph, _, crossings = crossings_for(model)
    joint = joint_of(graph.flat.softened(3.0), beta=0.4)
    assert_allclose(
        moved(crossings, joint, crossings._soft, crossings._moves_end, 0.4), joint, rtol=2e-5
    )


@pytest.mark.parametrize("seed", range(40))
def test_chains_find_the_marginals_and_the_total_of_any_model_with_zeros(seed, monkeypatch):
    monkeypatch.setattr(collapse, "_MOST_FACTORS", 0)  # which would sum such small models out
    model = (
        (PATHS, GATES, EXCLUSION)[seed]
        if seed < 3
        else random_markov(np.random.default_rng(seed), 8, 9, 0.12, (2, 2, 3))
    )
    if (truth := Truth(model)).total:
        infer = Infer(model, method="chains", presolve=False, n_samples=400, random_state=0).fit()
        for name, factor in infer.marginals_.items():
            assert_allclose(factor.values, truth.posterior(name), atol=0.03)
        assert (
            abs(infer.log_partition_ - np.log(truth.total)) < 4 * infer.log_partition_error_ + 0.01
        )


def test_a_matching_that_no_single_change_can_leave():
    weights = RNG.random((6, 6)) ** 3
    pairs = itertools.combinations(range(6), 2)
    model = markov(
        *(([v], row) for v, row in enumerate(weights)), *((p, 1 - np.eye(6)) for p in pairs)
    )
    infer = Infer(model, method="chains", presolve=False, n_samples=1500, random_state=0).fit()
    assert infer.effective_sample_size_ > 5000
    assert_allclose(infer.marginals_[2].values, Truth(model).posterior(2), atol=0.01)
