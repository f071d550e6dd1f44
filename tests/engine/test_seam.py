"""A method from outside the package gets budgets, progress, intervals and workers for free."""

import joblib
import numpy as np
import pytest

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.engine import progress
from ccinfer.engine.rounds import ImportanceSampler
from ccinfer.methods.choice import METHODS
from tests.models import Truth, ising_clique

MODEL = ising_clique(6, coupling=0.3)
TRUTH = Truth(MODEL)


class Uniform(ImportanceSampler):
    method = kind = "uniform"
    seconds_per_sample = 1e-6

    def sample(self, count, rng, budget):
        graph = self.problem.graph
        sizes = list(graph.cardinalities.values())
        rows = rng.integers(sizes, size=(count, len(sizes)))
        column = dict(zip(graph.cardinalities, rows.T, strict=True))
        logs = sum(f.log_values[tuple(column[v] for v in f.scope)] for f in graph.factors)
        return rows, logs + np.log(sizes).sum()


@pytest.fixture
def fit(monkeypatch):
    monkeypatch.setitem(METHODS, "uniform", lambda *_: [Uniform])
    return lambda **o: Infer(MODEL, presolve=False, method="uniform", random_state=0, **o).fit()


def test_budgets_and_intervals(fit):
    infer = fit(n_samples=600)
    assert (infer.n_samples_, infer.method_, infer.is_exact_) == (600, "uniform", False)
    low, high = infer.partial_fit(tol=0.01).confidence_interval(2, 0.99)
    assert low[0] < TRUTH.posterior(2)[0] < high[0] < low[0] + 0.03
    assert abs(infer.log_partition_ - np.log(TRUTH.total)) < 4 * infer.log_partition_error_ < 0.05


def test_progress(fit, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    assert fit(time_limit=0.5, verbose=1).history_[-1]["margin"] < 0.1
    assert "samples" in capsys.readouterr().err


def test_threads_and_processes_give_the_same_numbers(fit):
    threaded = fit(n_samples=6000, n_jobs=2)
    with joblib.parallel_config(backend="loky"):
        assert fit(n_samples=6000, n_jobs=2).log_partition_ == threaded.log_partition_
    assert threaded.log_partition_ != fit(n_samples=6000).log_partition_
