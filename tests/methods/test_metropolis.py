"""Each move leaves the posterior as it is. Every way that its random numbers can fall is summed."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.methods import choice
from ccinfer.methods.metropolis import mixture, moves
from ccinfer.methods.metropolis import walker as walking
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.solver import Metropolis
from ccinfer.methods.metropolis.stratum import Stratum
from ccinfer.methods.metropolis.walker import load, walker_at
from ccinfer.model.conversion import to_network
from ccinfer.model.functions import find_functions
from tests.models import Truth, markov


def sums_and_leaves():
    """Variable 2 is the sum of the hubs 0 and 1, and eight leaves hang on those."""
    rng = np.random.default_rng(0)
    is_sum = np.add.outer(range(6), range(3))[..., None] == range(8)
    weights = rng.gamma(1, size=8) * (np.arange(8) != 4)
    leaves = [([k % 2, 3 + k], rng.gamma(1, size=([6, 3][k % 2], 2))) for k in range(8)]
    return markov(([0, 1, 2], is_sum.astype(float)), ([2], weights), *leaves)


MODEL = sums_and_leaves()
TRUTH = Truth(MODEL)
POSTERIOR = TRUTH.posterior(0, 1)
LAYOUT = Layout.of(find_functions(to_network(MODEL).graph, list(range(11))), [])


def walker_in(cell):
    return walker_at(LAYOUT, np.array([*cell, *[0] * 9]), 0)


class Run:
    """One way through a function. It takes the choices given, and then always the first."""

    def __init__(self, choices):
        self.choices, self.made, self.probability, self.others = choices, [], 1.0, []

    def choose(self, probabilities):
        possible = [k for k, p in enumerate(probabilities) if p > 0]
        if len(self.made) < len(self.choices):
            choice = self.choices[len(self.made)]
        else:
            choice = possible[0]
            self.others += [[*self.made, k] for k in possible[1:]]
        self.made.append(choice)
        self.probability *= probabilities[choice]
        return choice


class Uniform:
    """`scale * u + shift`, where u is only narrowed down as far as comparisons need."""

    __array_ufunc__ = None

    def __init__(self, run):
        self.run, self.low, self.high, self.scale, self.shift = run, 0.0, 1.0, 1.0, 0.0

    def __mul__(self, factor):
        self.scale, self.shift = self.scale * factor, self.shift * factor
        return self

    def __sub__(self, amount):
        self.shift -= amount
        return self

    def __lt__(self, bound):
        cut = min(max((bound - self.shift) / self.scale, self.low), self.high)
        share = (cut - self.low) / (self.high - self.low)
        is_below = self.run.choose([1 - share, share]) == 1
        self.low, self.high = (self.low, cut) if is_below else (cut, self.high)
        return is_below

    def __ge__(self, bound):
        return not self < bound


def outcomes(monkeypatch, module, move, cell):
    found, waiting = np.zeros(POSTERIOR.shape), [[]]
    while waiting:
        run = Run(waiting.pop())
        monkeypatch.setattr(module, "uniform", lambda _, run=run: Uniform(run))
        monkeypatch.setattr(moves, "below", lambda _, n, run=run: run.choose([1 / n] * n))
        load(LAYOUT, walker := walker_in(cell))
        move(walker)
        found[tuple(walker.states[:2])] += run.probability
        waiting += run.others
    return found


def after(monkeypatch, move):
    cells = map(tuple, np.argwhere(POSTERIOR))
    return sum(POSTERIOR[cell] * outcomes(monkeypatch, moves, move, cell) for cell in cells)


def test_a_walker_weighs_the_free_variables_with_all_others_summed_out():
    assert (LAYOUT.free.tolist(), LAYOUT.function_count) == ([0, 1], 1)
    for cell in np.ndindex(POSTERIOR.shape):
        log_value, zeros = load(LAYOUT, walker_in(cell))
        assert np.exp(log_value) * (not zeros) == pytest.approx(POSTERIOR[cell] * TRUTH.total)


@pytest.mark.parametrize("beta", [1.0, 0.9])
@pytest.mark.parametrize("name", ["sweep", "move_pairs"])
def test_a_move_keeps_the_posterior_and_no_other(monkeypatch, name, beta):
    monkeypatch.setattr(walking, "trailing_zeros", lambda bits: int(bits & -bits).bit_length() - 1)
    monkeypatch.setattr(moves, "_partner", lambda layout, walker, one: 1 - one)
    last = np.zeros(LAYOUT.offsets[-1]) if name == "sweep" else 1
    tempering, move = moves.Tempering(beta, moves.FORBIDDEN), getattr(moves, name).py_func
    found = after(monkeypatch, lambda walker: move(LAYOUT, walker, tempering, last))
    assert np.allclose(found, POSTERIOR, rtol=0, atol=1e-12) == (beta == 1)


def test_a_jump_is_proposed_with_the_density_that_its_acceptance_uses(monkeypatch):
    rng, sizes = np.random.default_rng(0), LAYOUT.tables.sizes
    sums = np.hstack([rng.dirichlet(np.ones(size), 2) for size in sizes])
    fitted = mixture.Mixture.fitted(LAYOUT, sums * [[30], [10]], np.array([30.0, 10.0]))
    monkeypatch.setattr(mixture, "_pick", getattr(mixture._pick, "py_func", mixture._pick))
    found = outcomes(
        monkeypatch, mixture, lambda walker: mixture.propose.py_func(LAYOUT, fitted, walker), (0, 0)
    )
    for cell in np.ndindex(POSTERIOR.shape):
        log_density, _ = mixture.density(LAYOUT, fitted, walker_in(cell).states)
        assert found[cell] == pytest.approx(np.exp(log_density))


def test_a_stratum_of_every_state_is_the_posterior():
    stratum = Stratum.around(LAYOUT, walker_in((0, 0)).states[None], 100)
    assert stratum.log_mass == pytest.approx(np.log(TRUTH.total))
    expected = itertools.chain(*map(TRUTH.posterior, range(11)))
    assert_allclose(stratum.posteriors, list(expected), atol=1e-12)


def test_saved_chains_carry_on_as_if_never_saved(tmp_path, monkeypatch):
    monkeypatch.setitem(choice.METHODS, "auto", lambda *_: [Metropolis])
    infer = Infer(MODEL, presolve=False, n_samples=200, random_state=0).fit()
    infer.save(tmp_path / "x")
    loaded = Infer.load(tmp_path / "x")
    assert (loaded.method_, loaded.log_partition_) == ("chains", infer.log_partition_)
    found, expected = (x.partial_fit().marginals_[2].values for x in (loaded, infer))
    assert_allclose(found, expected)
    assert_allclose(found, TRUTH.posterior(2), atol=0.01)
