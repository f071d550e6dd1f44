"""An exception can arrive at any line, from a timer for example, and must corrupt nothing."""

import copy
import itertools
import pickle
import signal
import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference
from ccinfer.compiled.flat import Flat
from ccinfer.engine.loop import _Loop
from ccinfer.engine.solver import Best
from ccinfer.methods.collapsed.solver import Collapsed
from ccinfer.methods.collapsed.visited import Visited
from tests.models import Truth, ising_clique, mean_hellinger

MODEL = ising_clique(6)
TRUTH = Truth(MODEL)
ROWS = pd.DataFrame({0: [0, 1]})
OPTIONS = {"presolve": False, "backend": "table", "size_limit": 8, "random_state": 0}
BOOKKEEPING = ("visited", "sampler", "estimate", "solver", "rounds", "loop", "work")
BOOKKEEPING += ("marginals", "explanation")


@contextmanager
def timing_out(line):
    """Raise at the given line of the bookkeeping that follows a round's last leaf."""
    lines, is_armed = itertools.count(), False

    def trace(frame, event, _):
        nonlocal is_armed
        if frame.f_globals.get("__name__", "").rpartition(".")[2] not in BOOKKEEPING:
            return None
        is_armed |= event == "return" and frame.f_code.co_name == "draw"
        if is_armed and event == "line" and next(lines) == line:
            raise TimeoutError
        return trace

    usual = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(usual)


def interrupted_everywhere(infer, n_samples):
    """Yield copies of `infer`, each stopped one line later in the same call."""
    pickled = pickle.dumps(infer)
    for line in itertools.count():
        stopped = pickle.loads(pickled)
        stopped._work.take_ownership()  # this copy would be slow under the tracer
        try:
            with timing_out(line):
                stopped.partial_fit(n_samples=n_samples)
        except TimeoutError:
            yield stopped
        else:
            assert line > 30
            return


def one_sample_short(ask):
    def start():
        ask(infer := CollapsedCompilationInference(MODEL, n_samples=1, **OPTIONS))
        return infer

    whole, infer = start(), start()
    while not whole.partial_fit().is_exact_:
        infer.partial_fit()
    return infer


@pytest.mark.parametrize("is_last", [False, True])
def test_a_run_still_ends_on_the_truth(is_last):
    infer = CollapsedCompilationInference(MODEL, n_samples=3, **OPTIONS).fit()
    infer = one_sample_short(CollapsedCompilationInference.fit) if is_last else infer
    for stopped in interrupted_everywhere(infer, 1):
        assert stopped.marginals_[0].values.sum() == pytest.approx(1)
        assert stopped.partial_fit(n_samples=1000).is_exact_
        assert stopped.log_partition_ == pytest.approx(np.log(TRUTH.total), abs=1e-9)
        assert_allclose(stopped.marginals_[0].values, TRUTH.posterior(0), atol=1e-9)


def test_a_search_looks_at_every_leaf_that_it_counts_as_visited():
    infer = one_sample_short(CollapsedCompilationInference.map_query)
    infer._work.parts[0].leader.best = Best()  # as if the best leaf were the one still to come
    log_last = copy.deepcopy(infer).partial_fit()._work.best.log_value
    for stopped in interrupted_everywhere(infer, 1):
        assert stopped.partial_fit(n_samples=1000).is_exact_
        assert stopped._work.best.log_value >= log_last > -np.inf


@pytest.mark.parametrize(("owner", "method"), [(Visited, "add"), (Collapsed, "_shape")])
def test_ctrl_c_keeps_every_finished_round_and_a_consistent_state(monkeypatch, owner, method):
    calls, original = [], getattr(owner, method)

    def interrupting(*arguments):
        result = original(*arguments)
        calls.append(1)
        if len(calls) == 4:
            signal.raise_signal(signal.SIGINT)
        return result

    monkeypatch.setattr(owner, method, interrupting)
    model = ising_clique(12)
    infer = CollapsedCompilationInference(
        model, presolve=False, size_limit=1, n_samples=120, random_state=0
    )
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            infer.fit()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert infer.n_samples_ == (40 if method == "add" else 30)
    assert (infer.partial_fit(n_samples=4900).is_exact_, infer.n_samples_) == (True, 2**12)
    exact = CollapsedCompilationInference(model).fit()
    assert mean_hellinger(infer.marginals_, exact.marginals_) < 1e-10


@pytest.mark.parametrize("kind", [KeyboardInterrupt, TimeoutError])
@pytest.mark.parametrize(
    "ask", [lambda infer: infer.fit(), lambda infer: infer.predict_proba(ROWS, [1])]
)
def test_an_interruption_that_numba_buries_is_raised_as_itself(monkeypatch, kind, ask):
    def as_numba_does(*_):
        raise SystemError("returned a result with an exception set") from kind()

    monkeypatch.setattr(Flat, "gradient", as_numba_does)
    infer = CollapsedCompilationInference(ising_clique(12), presolve=False, size_limit=10_000)
    with pytest.raises(kind):
        ask(infer)


@pytest.mark.parametrize("ask", ["fit", "map_query"])
def test_ctrl_c_keeps_what_chains_and_searches_have_found(ask, monkeypatch):
    def interrupting(loop, *arguments):
        advance(loop, *arguments)
        if loop._work.samples > 20:
            raise KeyboardInterrupt

    advance, model = _Loop._advance, ising_clique(30, coupling=0.1, field=0)
    monkeypatch.setattr(_Loop, "_advance", interrupting)
    infer = CollapsedCompilationInference(model, presolve=False, method="chains", n_samples=2000)
    with pytest.raises(KeyboardInterrupt):
        getattr(infer, ask)()
    monkeypatch.undo()
    assert 20 < (before := infer.n_samples_) < 2000
    assert infer.partial_fit(n_samples=10).n_samples_ == before + 10
