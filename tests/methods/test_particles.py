"""The particle filter, against the exact pass over the slices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DynamicBayesianNetwork
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import ImpossibleEvidenceError
from ccinfer.compat import DBNInference
from ccinfer.methods.particles import filter as filtering
from ccinfer.methods.particles import program
from ccinfer.methods.particles.solver import Particles
from ccinfer.model.question import Question, pose
from ccinfer.support.budget import Budget
from tests.test_gates import plant

ROUGH = {"presolve": False, "method": "chains", "n_samples": 16 * 512, "random_state": 0}


def coupled(rng, chains=4, zeros=0.0, is_linked=True):
    """Each chain follows two of the last slice, and perhaps one of its own slice."""
    model, sizes = DynamicBayesianNetwork(), rng.choice([2, 2, 3], chains)

    def add(child, size, parents, shape):
        table = rng.dirichlet([1] * size, int(np.prod(shape))).T
        table[0] *= rng.random(table.shape[1]) >= zeros
        model.add_edges_from((parent, child) for parent in parents)
        return TabularCPD(child, size, table / table.sum(axis=0), parents or None, shape or None)

    cpds = []
    for k, size in enumerate(sizes.tolist()):
        own, past = [k - 1] * (is_linked and k > 0), [k, (k + 1) % chains]
        for time, before in ((0, []), (1, past)):
            parents = [*((f"x{j}", time) for j in own), *((f"x{j}", 0) for j in before)]
            cpds.append(add((f"x{k}", time), size, parents, sizes[own + before].tolist()))
        cpds.append(add((f"y{k}", 0), 2, [(f"x{k}", 0)], [size]))
    model.add_cpds(*cpds)
    return model


def observations(model, seed, slices):
    """y0 is always seen, the others have gaps, and one hidden variable has a set of states."""
    world = Infer(model, random_state=seed).sample(1, {("y0", slices - 1): [0, 1]}).iloc[0]
    rng = np.random.default_rng(seed)
    seen = {
        v: s for v, s in world.items() if v[0] == "y0" or (v[0][0] == "y" and rng.random() < 0.7)
    }
    return seen | {("x1", 3): list({0, world[("x1", 3)]})}


def coverage(seeds, **options):
    covered = []
    for seed in seeds:
        model = coupled(np.random.default_rng(seed), **options)
        wanted, evidence = (
            [(f"x{k}", t) for t in range(12) for k in range(4)],
            observations(model, seed, 12),
        )
        truth = DBNInference(model).forward_inference(wanted, evidence)
        found, errors = DBNInference(model, **ROUGH).forward_inference(
            wanted[::-1], evidence, return_std=True
        )
        assert list(found) == wanted[::-1]
        assert max(own.max() for own in errors.values()) < 0.03
        covered += [
            x for v in wanted for x in abs(found[v].values - truth[v].values) <= 1.96 * errors[v]
        ]
    return np.mean(covered)


@pytest.mark.parametrize("zeros", [0.0, 0.3])
@pytest.mark.parametrize("cells", [64, 2])
def test_filtering_lies_within_its_errors(zeros, cells, monkeypatch):
    monkeypatch.setattr(program, "_LARGEST_CLUSTER", cells)
    assert coverage(range(8), zeros=zeros) >= 0.92


def test_that_check_fails_with_wrong_weights(monkeypatch):
    right = filtering.resample
    monkeypatch.setattr(filtering, "resample", lambda weights, start: right(weights**0.5, start))
    assert coverage(range(3)) < 0.8


def test_smoothing_and_the_likelihood_lie_within_their_errors():
    covered, scores = [], []
    for seed in range(10):
        model, rng = coupled(np.random.default_rng(seed), zeros=0.2), np.random.default_rng(seed)
        soft = DiscreteFactor([("y1", 9)], [2], [4.0, 1.0])
        exact = Infer(model).fit(evidence=observations(model, seed, 10), virtual_evidence=[soft])
        asked = exact._work.problem
        problem = pose(asked.network, Question(asked.question.evidence))
        solver = Particles(problem, exact._settings)
        for _ in range(24):
            solver.advance(Budget(seconds=1, samples=1024), rng)
        found = solver.summary()
        gap = found.log_total + problem.simplified.log_constant - exact.log_partition_
        scores.append(abs(gap) / found.log_total_error)
        low, high = found.interval(0.95)
        for (variable,), place in problem.outputs.positions.items():
            truth = exact._work.table([variable])[problem.simplified.images[variable].states]
            covered += list((low[place] <= truth) & (truth <= high[place]))
    assert np.mean(covered) >= 0.92
    assert np.median(scores) < 1.2
    assert max(scores) < 3.5


def test_gates_are_filtered_too():
    wanted, evidence = [("p0", t) for t in range(6)], {("alarm", 2): True, ("alarm", 5): False}
    with pytest.warns(ConvergenceWarning, match="is an estimate"):
        found = DBNInference(plant(), **ROUGH).forward_inference(wanted, evidence)
    for name, truth in DBNInference(plant()).forward_inference(wanted, evidence).items():
        assert found[name].values == pytest.approx(truth.values, abs=0.03)


def test_a_wide_network_is_filtered_by_default_and_says_when_particles_degenerate():
    model = coupled(rng := np.random.default_rng(0), chains=90, is_linked=False)
    wanted = [("x0", time) for time in range(6)]
    evidence = {(f"y{k}", t): int(rng.integers(2)) for k in range(90) for t in range(6)}
    with pytest.warns(ConvergenceWarning, match="particles degenerate"):
        DBNInference(model, n_samples=1024, random_state=0).forward_inference(
            wanted, evidence, return_std=True
        )
    few = {name: state for name, state in evidence.items() if name[0] in ("y0", "y1")}
    runs = [
        DBNInference(model, tol=0.01, random_state=0, n_jobs=jobs).forward_inference(
            wanted, few, return_std=True
        )
        for jobs in (1, 2)
    ]
    for name in wanted:
        assert_allclose(runs[0][0][name].values, runs[1][0][name].values, atol=0.02)
    assert all(0 < max(error.max() for error in errors.values()) <= 0.0051 for _, errors in runs)


def test_impossible_evidence_is_an_error():
    evidence = {("alarm", 3): True, ("p1", 3): False, ("p2", 3): False}
    with pytest.raises(ImpossibleEvidenceError):
        DBNInference(plant(), **ROUGH).forward_inference([("p0", 4), ("p0", 5)], evidence)
