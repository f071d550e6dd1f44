"""The loop shares out time, pauses exact work, and believes the clock over a forecast."""

import itertools
import math
import pickle
import threading
from functools import partialmethod

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.backends.table import TableBackend
from ccinfer.compiled.dense import program
from ccinfer.engine.estimate import Tally
from ccinfer.engine.schedule import Role
from ccinfer.engine.solver import Attempt
from ccinfer.methods import choice
from ccinfer.methods.elimination import conditioning
from ccinfer.methods.elimination import solver as tables
from ccinfer.methods.elimination.ordering import Ordering
from ccinfer.support import budget, costs
from ccinfer.tables.pieces import Pieces, Resources
from tests.engine.interrupting import interrupt_when
from tests.engine.test_seam import Uniform
from tests.methods.collapsed.test_weights import prepare
from tests.models import Truth, ising_clique, markov
from tests.waiting import PATIENCE

MODEL = ising_clique(6, coupling=0.3)


@pytest.fixture
def race(monkeypatch, simulated_clock):
    """Run a sampler and made-up attempts."""

    class Sampler(Uniform):
        kind, seconds_per_sample = "uniform", 1e-3

    def attempt(name, needs, forecast=np.inf, slowness=1.0):
        class Made(Attempt):
            method = kind = name
            seconds_to_finish = forecast

            def role(self, outlook):
                left = (forecast - self.seconds) * outlook.relative(self.pace)
                return Role.LIKELY if forecast == np.inf or left < 1.25 * outlook.seconds else None

            def advance(self, budget, rng):
                self.seconds += budget.seconds
                simulated_clock.seconds += (slowness - 1) * budget.seconds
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
    assert seconds["uniform"] == pytest.approx(8, abs=1)


def test_one_that_is_forecast_to_end_gets_the_time_that_it_needs(race):
    infer, seconds = race(("stuck", np.inf), ("tables", 15.0, 15.0), time_limit=20)
    assert infer.method_ == "tables"
    assert 0.2 < seconds["uniform"] < 2


def test_the_clock_corrects_a_forecast(race):
    infer, seconds = race(("tables", 12.0, 12.0, 3.0), time_limit=20)
    assert infer.method_ == "uniform"
    assert seconds["tables"] < 2


def test_a_generous_limit_does_not_delay_an_exact_answer(race):
    _, seconds = race(("stuck", np.inf), ("lucky", 0.2), time_limit=3600)
    assert sum(seconds.values()) < 1


def test_short_steps_do_not_wait_for_whole_turns_beside_them(monkeypatch):
    class Stepping(Attempt):
        method = kind = "stepping"

        def role(self, outlook):
            return Role.FREE

        def advance(self, budget, rng):
            self.seconds += 0.01
            if self.seconds > 0.195:
                self.succeed(Tally(0.0, np.full(self.problem.outputs.count, 0.5)))

    class Beside(Attempt):
        method = kind = "beside"
        runs_apart = True

        def advance(self, budget, rng):
            given.append(budget.seconds)

    given = []
    monkeypatch.setitem(choice.METHODS, "auto", lambda *_: [Stepping, Beside])
    assert Infer(MODEL, presolve=False, n_jobs=2).fit().method_ == "stepping"
    assert 0.1 < sum(given) < 0.2


def test_under_a_time_limit_a_rival_works_for_as_long_as_the_turn_beside_it(monkeypatch):
    turns_beside = threading.Semaphore(0)

    class Waiting(Attempt):
        method = kind = "waiting"

        def role(self, outlook):
            return Role.FREE

        def advance(self, budget, rng):
            assert all(turns_beside.acquire(timeout=PATIENCE) for _ in range(5))
            self.succeed(Tally(0.0, np.full(self.problem.outputs.count, 0.5)))

    class Beside(Attempt):
        method = kind = "beside"
        runs_apart = True

        def advance(self, budget, rng):
            turns_beside.release()

    monkeypatch.setitem(choice.METHODS, "auto", lambda *_: [Waiting, Beside])
    assert Infer(MODEL, presolve=False, time_limit=600, n_jobs=2).fit().method_ == "waiting"


def test_ten_short_calls_finish_what_one_long_one_would(race):
    assert not race(("tables", 11.0, 11.0), time_limit=2)[0].is_exact_
    assert race(("tables", 11.0, 11.0), time_limit=2, calls=10)[0].is_exact_


@pytest.mark.parametrize(("time_limit", "is_exact"), [(18, True), (6, False)])
def test_slow_memory_is_not_taken_for_slow_arithmetic(
    monkeypatch, simulated_clock, time_limit, is_exact
):
    """The first half of a forecast of 4 s takes 12 s. At that pace, all would take 24 s."""
    share = TableBackend.share

    def priced(*given):
        found = share(*given)
        passes = found._main._route.seconds_per_pass
        found._main._route.seconds_per_pass = dict.fromkeys(passes, 1 / len(passes))
        found._main.price = found._main.price._replace(seconds=3.0)
        found._update_price()
        monkeypatch.setattr(costs, "SECONDS_PER_FRESH_BYTE", 1 / found.bytes_per_row)
        return found

    def timed(solver, *given, advance):
        before = solver.seconds
        advance(solver, *given)
        is_filling = solver.kind == "tables" and before < 2
        simulated_clock.seconds += (solver.seconds - before) * (5 if is_filling else 0)

    for kind in (tables.Tables, Uniform):
        monkeypatch.setattr(kind, "advance", partialmethod(timed, advance=kind.advance))
    monkeypatch.setattr(Uniform, "kind", "uniform", raising=False)
    monkeypatch.setattr(Uniform, "seconds_per_sample", 1e-3)
    monkeypatch.setattr(TableBackend, "share", priced)
    monkeypatch.setattr(conditioning, "MOST_ASSIGNMENTS", 1)
    monkeypatch.setattr("ccinfer.planner.planner.solve_small", lambda *_: None)
    monkeypatch.setitem(choice.METHODS, "auto", lambda *_: [Ordering, tables.Tables, Uniform])
    infer = Infer(ising_clique(19, coupling=0.01), time_limit=time_limit, random_state=0).fit()
    assert infer.is_exact_ == is_exact
    assert is_exact or infer._work.efforts["tables"].seconds < 3


def sliced(monkeypatch, **options):
    """Sixteen variables in a few dozen slices, each of which is forecast to be slow."""
    monkeypatch.setattr(costs, "SECONDS_PER_TABLE_ENTRY", 5e-6)
    monkeypatch.setattr(tables, "_BATCH_ENTRIES", 1)
    return Infer(ising_clique(16), memory_limit="100K", random_state=0, **options)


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
    assert sum(counted) == len(paused._assignments)  # none was done twice
    assert_allclose(carried[carrier].marginals_[3].values, truth.posterior(3), atol=1e-9)


@pytest.mark.parametrize("workers", ["threading", "loky"])
def test_slices_go_to_workers(monkeypatch, workers):
    jobs, share_out = [], tables.WorkerPool.map
    monkeypatch.setattr(
        tables.WorkerPool, "map", lambda *a: jobs.append((a[1], a[2])) or share_out(*a)
    )
    with joblib.parallel_config(backend=workers):
        infer = sliced(monkeypatch, n_jobs=2).fit()
    assert (2, tables._count_rows) in jobs
    assert_allclose(infer.marginals_[3].values, Truth(infer.model).posterior(3), atol=1e-9)


def test_threads_price_several_ways_of_slicing_at_once(monkeypatch):
    builders, build = set(), conditioning._Ladder._build
    monkeypatch.setattr(
        conditioning._Ladder,
        "_build",
        lambda *a: builders.add(threading.current_thread()) or build(*a),
    )
    monkeypatch.setattr(conditioning, "_WORTH_THREADS", 0)
    monkeypatch.setattr(budget, "cpu_count", lambda: 2)
    infer = sliced(monkeypatch, n_jobs=2).fit()
    assert (infer.method_, bool(builders - {threading.current_thread()})) == ("exact", True)
    assert_allclose(infer.marginals_[3].values, Truth(infer.model).posterior(3), atol=1e-9)


def test_threads_share_one_slice_where_two_do_not_fit(monkeypatch):
    threads, share = [], Pieces.contract
    monkeypatch.setattr(Pieces, "contract", lambda *a: threads.append(a[-1].threads) or share(*a))
    monkeypatch.setattr(budget, "cpu_count", lambda: 2)
    monkeypatch.setattr(conditioning, "MOST_ASSIGNMENTS", 1)
    model = ising_clique(22, coupling=0.1)
    one, two = (Infer(model, n_jobs=jobs).fit() for jobs in (1, 2))
    assert (set(threads), two.method_) == ({1, 2}, "exact")
    assert two.log_partition_ == pytest.approx(one.log_partition_, abs=1e-10)
    assert_allclose(two.marginals_[3].values, one.marginals_[3].values, atol=1e-12)


def test_threads_share_the_rescaling_of_a_large_table(monkeypatch):
    parts, over_parts = [], Resources.over_parts
    monkeypatch.setattr(
        Resources, "over_parts", lambda *a: parts.append(over_parts(*a)) or parts[-1]
    )
    monkeypatch.setattr(budget, "cpu_count", lambda: 2)
    monkeypatch.setattr(conditioning, "MOST_ASSIGNMENTS", 1)
    count, same = 22, np.exp(3.5)
    pairs = itertools.combinations(range(count), 2)
    model = markov(([0], [1, 3]), *((pair, [[1, same], [same, 1]]) for pair in pairs))
    infer = Infer(model, n_jobs=2).fit()
    halves = [math.comb(count, k) * same ** (k * (count - k)) for k in range(count + 1)]
    assert (max(map(len, parts)), infer.method_) == (2, "exact")
    assert infer.log_partition_ == pytest.approx(math.log(2 * sum(halves)))
    assert_allclose(infer.marginals_[0].values, [0.25, 0.75])


@pytest.mark.parametrize("rival", [0.0, 0.8])
def test_slices_that_fill_the_memory_are_counted_whatever_a_rival_takes(monkeypatch, rival):
    take, limit = tables.Tables._take, 100 * 1024

    def taking(*given):
        take(*given)
        monkeypatch.setattr(Ordering, "resident_bytes", rival * limit)

    monkeypatch.setattr(tables.Tables, "_take", taking)
    monkeypatch.setattr(program, "BATCH_BYTES", 1)
    monkeypatch.setattr(costs, "SECONDS_PER_TABLE_ENTRY", 5e-7)
    infer = Infer(ising_clique(15), memory_limit=limit, random_state=0)
    assert infer.fit().method_ == "exact"
    assert_allclose(infer.marginals_[3].values, Truth(infer.model).posterior(3), atol=1e-9)


def test_a_long_chain_whose_tables_do_not_fit_is_left_to_other_methods():
    step = np.array([[0.7, 0.1, 0.1, 0.1], [0.2, 0.4, 0.3, 0.1], [0.25] * 4, [0.1, 0.1, 0.1, 0.7]])
    model = markov(([0], [1, 2, 3, 4]), *(([k, k + 1], step * (1 + k % 3)) for k in range(2000)))
    infer = Infer(model, memory_limit="100K", n_samples=300, random_state=0).fit()
    assert_allclose(infer.marginals_[1].values, np.array([1, 2, 3, 4]) @ step / 10, atol=0.03)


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


def test_a_costly_summing_up_lets_a_turn_of_chains_only_double_their_work(monkeypatch):
    monkeypatch.setattr(costs, "SECONDS_TO_SUM_UP_A_STATE", 0.01)
    chains, rng = choice.Chains(*prepare(MODEL)), np.random.default_rng(0)
    for _ in range(4):
        before = chains.seconds
        chains.advance(budget.Budget(seconds=1e-3), rng)
    assert 1.2 * before < chains.seconds < 4 * before
