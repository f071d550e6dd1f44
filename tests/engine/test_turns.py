"""The loop shares out time, pauses exact work, and believes the clock over a forecast."""

import pickle
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.backends.table import program
from ccinfer.engine import clock, loop, settings
from ccinfer.engine.estimate import Tally
from ccinfer.engine.solver import Attempt
from ccinfer.methods import choice
from ccinfer.methods.elimination import solver as tables
from ccinfer.methods.elimination.ordering import Ordering
from ccinfer.support import budget, costs
from ccinfer.tables import contraction
from tests.engine.test_seam import Uniform
from tests.models import Truth, ising_clique, markov

MODEL = ising_clique(6, coupling=0.3)


@pytest.fixture
def race(monkeypatch):
    """Run a sampler and made-up attempts, on a made-up clock that only they move."""
    now = SimpleNamespace(seconds=0.0)
    fake = SimpleNamespace(monotonic=lambda: now.seconds, process_time=lambda: now.seconds)
    for module in (clock, loop, budget):
        monkeypatch.setattr(module, "time", fake)
    monkeypatch.setattr(clock, "seconds_compiling", float)
    limits = settings.Limits
    monkeypatch.setattr(
        "ccinfer.estimator.inference.Limits", lambda *given: limits(*given, started=now.seconds)
    )

    class Sampler(Uniform):
        kind, seconds_per_sample = "uniform", 1e-3

        def advance(self, budget, rng):
            before = self.seconds
            super().advance(budget, rng)
            now.seconds += self.seconds - before

    def attempt(name, needs, forecast=np.inf, slowness=1.0):
        class Made(Attempt):
            method = kind = name
            seconds_to_finish = forecast

            def claim(self):
                left = (forecast - self.seconds) * self.findings.outlook.relative(self.pace)
                return float(forecast == np.inf or left < 1.25 * self.findings.outlook.seconds)

            def advance(self, budget, rng):
                self.seconds += budget.seconds
                now.seconds += slowness * budget.seconds
                if self.seconds >= needs:
                    self.succeed(Tally(0.0, np.full(self.problem.outputs.count, 0.5)))

        return Made

    def fit(*attempts, calls=1, **options):
        kinds = [Sampler, *(attempt(*own) for own in attempts)]
        monkeypatch.setitem(choice.METHODS, "auto", lambda *_: kinds)
        infer = Infer(MODEL, presolve=False, random_state=0, **options).fit()
        for _ in range(calls - 1):
            infer.partial_fit()
        return infer, {kind: effort.seconds for kind, effort in infer._work.efforts.items()}

    return fit


def test_an_attempt_that_never_ends_costs_a_constant_factor(race):
    infer, seconds = race(("stuck", np.inf), ("lucky", 4.0), time_limit=20)
    assert infer.method_ == "lucky"
    assert seconds["stuck"] == pytest.approx(4, abs=0.5)
    assert seconds["uniform"] == pytest.approx(4, abs=0.5)


def test_one_that_is_forecast_to_end_gets_the_time_that_it_needs(race):
    infer, seconds = race(("stuck", np.inf), ("tables", 15.0, 15.0), time_limit=20)
    assert infer.method_ == "tables"
    assert 0.5 < seconds["uniform"] < 2


def test_the_clock_corrects_a_forecast(race):
    infer, seconds = race(("tables", 12.0, 12.0, 3.0), time_limit=20)
    assert infer.method_ == "uniform"
    assert seconds["tables"] < 2


def test_ten_short_calls_finish_what_one_long_one_would(race):
    assert not race(("tables", 11.0, 11.0), time_limit=2)[0].is_exact_
    assert race(("tables", 11.0, 11.0), time_limit=2, calls=10)[0].is_exact_


def sliced(monkeypatch, **options):
    """Sixteen variables in a few dozen slices, each of which is forecast to be slow."""
    monkeypatch.setattr(costs, "SECONDS_PER_TABLE_ENTRY", 5e-6)
    monkeypatch.setattr(tables, "_BATCH_ENTRIES", 1)
    return Infer(ising_clique(16), memory_limit="100K", random_state=0, **options)


def interrupt_when(monkeypatch, is_due):
    advance = loop._Loop._advance

    def interrupting(self, part, solver, *others):
        advance(self, part, solver, *others)
        if is_due(solver):
            monkeypatch.setattr(loop._Loop, "_advance", advance)
            raise KeyboardInterrupt

    monkeypatch.setattr(loop._Loop, "_advance", interrupting)


@pytest.mark.parametrize("carrier", ["memory", "file", "pickle"])
def test_paused_tables_have_an_answer_meanwhile_and_carry_on(monkeypatch, tmp_path, carrier):
    infer, counted, take = sliced(monkeypatch), [], tables.Tables._take
    monkeypatch.setattr(
        tables.Tables, "_take", lambda *a: counted.append(len(a[2].log_totals)) or take(*a)
    )
    interrupt_when(monkeypatch, lambda _: len(counted) == 3)
    with pytest.raises(KeyboardInterrupt):
        infer.fit()
    truth = Truth(infer.model)
    assert not infer.is_exact_
    assert infer.marginals_[3].values.sum() == pytest.approx(1)
    (paused,) = (s for s in infer._work.parts[0].solvers if s.kind == "tables")
    infer.save(tmp_path / "paused")
    carried = {
        "memory": infer,
        "file": Infer.load(tmp_path / "paused"),
        "pickle": pickle.loads(pickle.dumps(infer)),
    }
    assert carried[carrier].partial_fit().method_ == "exact"
    assert sum(counted) == len(paused._slices)  # none was done twice
    assert_allclose(carried[carrier].marginals_[3].values, truth.posterior(3), atol=1e-9)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_slices_go_to_workers(monkeypatch, backend):
    jobs, share_out = [], tables.Team.map
    monkeypatch.setattr(tables.Team, "map", lambda *a: jobs.append((a[1], a[2])) or share_out(*a))
    with joblib.parallel_config(backend=backend):
        infer = sliced(monkeypatch, n_jobs=2).fit()
    assert (2, tables._count_rows) in jobs
    assert_allclose(infer.marginals_[3].values, Truth(infer.model).posterior(3), atol=1e-9)


def test_threads_share_one_slice_where_two_do_not_fit(monkeypatch):
    threads, share = [], contraction.in_pieces
    monkeypatch.setattr(
        contraction, "in_pieces", lambda *a: threads.append(a[-1].threads) or share(*a)
    )
    monkeypatch.setattr(budget, "cpu_count", lambda: 2)
    monkeypatch.setattr(tables, "_MOST_SLICES", 1)
    model = ising_clique(22, coupling=0.1)
    one, two = (Infer(model, n_jobs=jobs).fit() for jobs in (1, 2))
    assert (set(threads), two.method_) == ({1, 2}, "exact")
    assert two.log_partition_ == pytest.approx(one.log_partition_, abs=1e-10)
    assert_allclose(two.marginals_[3].values, one.marginals_[3].values, atol=1e-12)


@pytest.mark.parametrize("rival", [0.0, 0.8])
def test_slices_that_fill_the_memory_are_counted_whatever_a_rival_takes(monkeypatch, rival):
    take, limit = tables.Tables._take, 100 * 1024

    def taking(*given):
        take(*given)
        monkeypatch.setattr(Ordering, "resident_bytes", rival * limit)

    monkeypatch.setattr(tables.Tables, "_take", taking)
    monkeypatch.setattr(program, "_BATCH_BYTES", 1)
    monkeypatch.setattr(costs, "SECONDS_PER_TABLE_ENTRY", 5e-7)
    infer = Infer(ising_clique(15), memory_limit=limit, random_state=0)
    assert infer.fit().method_ == "exact"
    assert_allclose(infer.marginals_[3].values, Truth(infer.model).posterior(3), atol=1e-9)


def test_verbose_says_what_ran_and_what_answered(capsys):
    Infer(ising_clique(12), presolve=False, size_limit=20, n_samples=50, verbose=1).fit()
    lines = capsys.readouterr().err.splitlines()
    assert any("planning" in line for line in lines)
    assert [line.split()[1] for line in lines if line.endswith("50 samples  estimate")] == [
        "collapsed"
    ]


def test_a_notebook_shows_the_answer_with_its_names_escaped():
    name = "<script>alert(1)</script>"
    infer = Infer(markov(([name, "b"], [[1, 1], [2, 4]])))
    assert "probability</th>" not in infer._repr_html_()
    page = infer.fit()._repr_mimebundle_()["text/html"]
    assert "<script>" not in page
    assert all(part in page for part in ("&lt;script&gt;", "0.75", "exact answer", "tables"))
    searched = Infer(infer.model)
    searched.map_query()
    assert "most probable" in searched._repr_html_()
    assert "<script>" not in searched._repr_html_()
