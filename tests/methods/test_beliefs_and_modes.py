"""Message passing, and modes that no chain would find."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, logsumexp
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.engine import combination
from ccinfer.methods import choice
from ccinfer.methods.beliefs.solver import Propagation
from ccinfer.methods.forward.solver import Forward
from ccinfer.methods.modes.solver import Modes
from tests.engine.test_seam import Uniform
from tests.models import Truth, bayesian, ising, ising_clique, markov, random_table


@pytest.fixture
def only(monkeypatch):
    def fit(kinds, model, **options):
        monkeypatch.setitem(choice.METHODS, "auto", lambda *_: kinds)
        evidence = options.pop("evidence", None)
        return Infer(model, presolve=False, random_state=0, **options).fit(evidence=evidence)

    return fit


@pytest.mark.parametrize("seed", range(10))
def test_beliefs_are_exact_on_a_tree_but_never_called_so(only, seed):
    rng = np.random.default_rng(seed)
    sizes, scopes = rng.integers(2, 5, 8), [[0, 1, 2, 3], [3, 4], [5, 1, 6], [6], [7, 0]]
    model = markov(*((scope, random_table(rng, sizes[scope], 0.1)) for scope in scopes))
    with pytest.warns(ConvergenceWarning, match="no error bar"):
        infer = only([Propagation], model)
    assert (infer.method_, infer.is_exact_, infer.log_partition_error_) == (
        "beliefs",
        False,
        math.inf,
    )
    assert infer.log_partition_ == pytest.approx(math.log(Truth(model).total), abs=1e-3)
    for name, factor in infer.marginals_.items():
        assert_allclose(factor.values, Truth(model).posterior(name), atol=1e-3)
    assert np.ptp(infer.confidence_interval(0), axis=0).max() == 1


def test_a_sampler_overrules_beliefs_that_are_sure_of_one_mode():
    model = ising_clique(16, coupling=0.3, field=0.05, attractive=True)
    infer = Infer(model, presolve=False, memory_limit="1M", n_samples=5000, random_state=0).fit()
    assert infer.method_ != "beliefs"
    assert_allclose(infer.marginals_[3].values, Truth(model).posterior(3), atol=0.03)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("variables", [[3], [0, 11]])
def test_beliefs_steady_a_rough_estimate_of_even_a_few_variables(monkeypatch, variables):
    model = ising([(v, v + 1) for v in range(11)], coupling=0.4)
    truth = Truth(model).posterior(*variables)

    def error(*kinds):
        monkeypatch.setitem(choice.METHODS, "auto", lambda *_: kinds)
        runs = (Infer(model, presolve=False, n_samples=60, random_state=s) for s in range(20))
        return np.mean([(infer.query(variables).values - truth) ** 2 for infer in runs])

    assert error(Propagation, Uniform) < 0.6 * error(Uniform)


def test_beliefs_lead_likelihood_weighting_to_a_rare_cause(only):
    copy = [[0.99, 0.01], [0.01, 0.99]]
    either = [[1 - 1e-12, 0.1, 0.1, 0.1], [1e-12, 0.9, 0.9, 0.9]]
    rare = [[1 - 1e-9, 0.5], [1e-9, 0.5]]
    model = bayesian(
        *((name, [], [[1 - p], [p]]) for name, p in (("a", 1e-7), ("b", 3e-7))),
        *(
            ("x", ["a"], rare),
            ("y", ["b"], rare),
            ("alarm", ["x", "y"], either),
            ("z", ["a"], copy),
        ),
    )
    infer = only([Propagation, Forward], model, evidence={"alarm": 1}, n_samples=20_000)
    truth = Truth(model, {"alarm": 1})
    assert_allclose(infer.marginals_["a"].values, truth.posterior("a"), atol=0.02)
    assert infer.log_partition_ == pytest.approx(math.log(truth.total), abs=0.05)


def potts(count, coupling, field):
    """Return the model, and by counting its log Z and the chance of the first state."""
    agree = np.exp(coupling / count * np.eye(3))
    singles = [([v], np.exp([field, 0, 0])) for v in range(count)]
    model = markov(*singles, *((pair, agree) for pair in itertools.combinations(range(count), 2)))
    sizes = np.array(
        [(a, b, count - a - b) for a in range(count + 1) for b in range(count + 1 - a)]
    )
    logs = (coupling / count * sizes * (sizes - 1) / 2 - gammaln(sizes + 1)).sum(axis=1)
    logs += field * sizes[:, 0] + gammaln(count + 1)
    return model, logsumexp(logs), np.exp(logs - logsumexp(logs)) @ sizes[:, 0] / count


def test_modes_are_weighed_by_their_mass(only, tmp_path):
    model, log_total, chance = potts(40, 6.0, 0.02)
    infer = only([choice.Chains, Modes], model, n_samples=20_000)
    (modes,) = (s for s in infer._work.parts[0].solvers if isinstance(s, Modes))
    assert len(modes.guide.finds) >= 3
    assert modes.summary().log_total == pytest.approx(log_total, abs=0.03)
    assert infer.marginals_[7].values[0] == pytest.approx(chance, abs=0.03)
    assert log_total - 1.5 < infer.log_partition_bounds_[0] <= log_total
    infer.save(tmp_path / "saved")
    again = Infer.load(tmp_path / "saved").partial_fit(n_samples=6000)
    assert again.log_partition_ == infer.partial_fit(n_samples=6000).log_partition_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_beliefs_count_for_nothing_once_several_modes_are_weighed(only):
    infer = only([Propagation, choice.Chains, Modes], potts(40, 6.0, 0.02)[0], n_samples=9000)
    sampled = combination.leading(infer._work.parts[0].solvers).summary()
    assert_allclose(infer.marginals_[0].values, sampled.posteriors[:3], rtol=1e-12)


def test_a_word_that_only_beliefs_can_decode():
    rng, even = np.random.default_rng(0), np.indices([2] * 6).sum(axis=0) % 2 == 0
    channel = [
        ([v], np.exp([2.4 * y, -2.4 * y])) for v, y in enumerate(1 + 0.65 * rng.normal(size=300))
    ]
    checks = [
        (own.tolist(), even * 1.0) for _ in range(3) for own in rng.permutation(300).reshape(-1, 6)
    ]
    infer = Infer(markov(*channel, *checks), presolve=False, time_limit=2, random_state=0).fit()
    assert min(factor.values[0] for factor in infer.marginals_.values()) > 0.99
