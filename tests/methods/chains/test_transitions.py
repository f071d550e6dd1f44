"""Each move, as a matrix over every state of a small model, leaves the posterior unchanged."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chisquare

from ccinfer import CollapsedCompilationInference
from ccinfer.jit.simd import store
from ccinfer.methods.chains import collapse
from ccinfer.methods.chains.kernels import _scratch, _weigh
from ccinfer.methods.chains.model import ChainModel, Moves
from ccinfer.methods.chains.simd import CHAINS, load
from ccinfer.methods.parameters import read_settings
from ccinfer.model.conversion import to_network
from ccinfer.model.question import Evidence, Question, pose
from ccinfer.support.budget import Budget
from tests.models import Truth, ising_clique, markov, random_table

RNG = np.random.default_rng(0)
SIZES = np.array([2, 3, 2, 4, 3, 2, 3])
SCOPES = [[0, 1, 2], [1, 3], [2, 3, 4], [0, 4], [0, 3], [1, 4], [5, 0, 1], [6, 5], [0, 1, 2, 3, 4]]
MODEL = markov(*((s, random_table(RNG, SIZES[s], 0.1 * (len(s) == 3))) for s in SCOPES))
POSTERIOR = Truth(MODEL).posterior(*range(7))
MOVES = Moves(blocks=((0, 1), (2, 3, 4)), regions=((1, 3, 0),))


@numba.njit
def conditionals(sites, site, states):
    """Each chain's distribution over the states of one site, as a sweep works it out."""
    weights, size = _scratch(sites), sites.rows[site, 0]
    total = _weigh(sites, site, states, 1.0, _scratch(sites), weights)
    for state in range(size):
        store(weights, state * CHAINS, load(weights, state * CHAINS) / total)
    return weights[: size * CHAINS].reshape(size, CHAINS)


@pytest.fixture
def prepare(monkeypatch):
    monkeypatch.setattr(collapse, "_MOST_FACTORS", 2)  # so that only 5 and 6 are summed out

    def make(model=MODEL, moves=MOVES, backend="sdd"):
        network = to_network(model)
        assert list(network.names) == sorted(network.names)
        problem = pose(network, Question(Evidence()), thorough=False)
        settings = read_settings(CollapsedCompilationInference(backend=backend).get_params())
        return ChainModel(problem, settings, moves, Budget())

    return make


def conditional(chains, site, shape):
    """Return the site's variables, and the chance of moving to each state from its fibre."""
    rows = chains.sites.rows
    own = chains.sites.members[rows[site, 2] : rows[site + 1, 2], 0].tolist()
    every, chances = np.array(list(np.ndindex(shape)), dtype=np.uint8), []
    for start in range(0, len(every), CHAINS):
        batch = np.resize(every[start:], (CHAINS, len(shape)))
        found = conditionals(chains.sites, site, batch.T.copy().ravel())
        chances += [
            *found[np.ravel_multi_index(batch[:, own].T, [shape[v] for v in own]), range(CHAINS)]
        ]
    return tuple(own), np.reshape(chances[: len(every)], shape)


def test_every_site_leaves_the_posterior_unchanged(prepare):
    chains = prepare()
    assert sorted(chains.graph.cardinalities) == [0, 1, 2, 3, 4]
    moved = []
    for site in range(len(chains.sites.rows) - 1):
        own, chances = conditional(chains, site, POSTERIOR.shape)
        # What is drawn forward later has been summed out of this site's conditional.
        later = tuple(v for v in (5, 6) if v not in (*moved, *own))
        before = POSTERIOR.sum(axis=later, keepdims=True)
        after = before.sum(axis=own, keepdims=True) * chances
        assert_allclose(after, np.broadcast_to(before, after.shape), rtol=1e-5, atol=0)
        moved += own
    assert moved == [0, 1, 2, 3, 4, 0, 1, 2, 3, 4, 5, 6]


def test_tables_too_wide_to_pick_from_are_gathered(prepare):
    model = markov(*((list(range(5)), RNG.random([5] * 5)) for _ in range(3)))
    posterior = Truth(model).posterior(*range(5))
    own, chances = conditional(prepare(model, Moves()), 2, posterior.shape)
    assert_allclose(chances, posterior / posterior.sum(axis=own, keepdims=True), rtol=1e-5)


@pytest.mark.parametrize("backend", ["sdd", "table"])
def test_a_sweep_with_every_kind_of_move_draws_from_those_conditionals(prepare, backend):
    chains, rng, counts = (
        prepare(backend=backend),
        np.random.default_rng(1),
        np.zeros(POSTERIOR.size),
    )
    for _ in range(500):
        cells = rng.choice(POSTERIOR.size, CHAINS, p=POSTERIOR.ravel())
        states = np.array(np.unravel_index(cells, POSTERIOR.shape), dtype=np.uint8)
        chains.run(states, 1, np.ones(CHAINS), rng, Budget())
        np.add.at(counts, np.ravel_multi_index(states, POSTERIOR.shape), 1)
    # The region is drawn last, which leaves the summed-out variables for the next sweep.
    found, expected = (
        counts.reshape(POSTERIOR.shape).sum((5, 6)),
        POSTERIOR.sum((5, 6)) * counts.sum(),
    )
    assert not found[expected == 0].any()
    is_common = expected > 5
    scale = found[is_common].sum() / expected[is_common].sum()
    assert chisquare(found[is_common], scale * expected[is_common]).pvalue > 1e-3


def test_annealing_tracks_the_log_value(prepare):
    chains, rng = prepare(ising_clique(9), Moves()), np.random.default_rng(0)
    states = chains.random_states(rng)
    again = states.copy()
    trace = chains.anneal(states, np.full(20, 0.5), np.random.default_rng(1), Budget())
    chains.anneal(again, np.full(19, 0.5), np.random.default_rng(1), Budget())
    assert_allclose(trace[-1], chains.log_values(again), atol=1e-3)
