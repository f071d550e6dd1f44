import os
import signal
import time
from pathlib import Path

import joblib
import pytest
from distributed import Client, LocalCluster

from ccinfer import CollapsedCompilationInference
from ccinfer.backends.table import TableBackend
from ccinfer.engine import workers
from ccinfer.methods.collapsed import solver
from ccinfer.support import costs
from tests.models import ising_clique, ising_grid, mean_hellinger

Infer = CollapsedCompilationInference
VAST, SMALL = ising_grid(9, coupling=0.5), ising_clique(12)


def fit(model, **options):
    defaults = {
        "presolve": False,
        "size_limit": 1,
        "n_samples": 2400,
        "n_jobs": 2,
        "random_state": 0,
    }
    return Infer(model, **defaults | options).fit()


def error(infer):
    return mean_hellinger(infer.marginals_, Infer(infer.model).fit().marginals_)


class Logged(TableBackend):
    """Writes down each compilation by a worker. It can kill the first one, or stall them all."""

    def __init__(self, log, kills=False, stall=0):
        self.log, self.kills, self.stall, self.parent = Path(log), kills, stall, os.getpid()

    def share(self, blueprint, budget):
        if os.getpid() != self.parent:
            time.sleep(self.stall)
            is_first = not self.log.exists()
            with self.log.open("a") as file:
                print(os.getpid(), file=file)
            if self.kills and is_first:
                os.kill(os.getpid(), signal.SIGKILL)
        return super().share(blueprint, budget)


def test_jobs_draw_all_but_the_first_round_of_a_vast_tree_independently(monkeypatch):
    rounds, draw = [], solver._draw
    monkeypatch.setattr(
        solver, "_draw", lambda *arguments: rounds.append(draw(*arguments)) or rounds[-1]
    )
    infer = fit(VAST)
    paths = [bytes(path) for finished in rounds for path in finished.paths.copy()]
    assert 0 < len(paths) == len(set(paths))
    shared_out = sum(finished.samples for finished in rounds)
    assert shared_out == infer.n_samples_ - infer.history_[0]["n_samples"]
    assert infer.n_samples_ == 2400
    assert error(infer) < 0.015
    assert fit(VAST).log_partition_ == infer.log_partition_


def test_jobs_share_out_a_small_tree_and_count_each_leaf_once():
    infer = fit(SMALL, n_samples=4900)
    assert (infer.is_exact_, infer.n_samples_) == (True, 2**12)
    assert error(infer) < 1e-10


@pytest.mark.parametrize(("memory_limit", "threads"), [("100M", 1), ("400M", 3), ("4G", 8)])
def test_no_more_threads_run_than_fit_in_memory(memory_limit, threads, monkeypatch):
    asked, parallel = [1], workers.Parallel
    monkeypatch.setattr(
        workers, "Parallel", lambda jobs, **options: asked.append(jobs) or parallel(jobs, **options)
    )
    infer = fit(VAST, n_jobs=8, memory_limit=memory_limit)
    assert max(asked) == threads
    assert infer.n_samples_ == 2400


def test_online_sampling_in_processes():
    infer = fit(
        ising_grid(6, coupling=0.1, field=0.05),
        policy="frontier_distance",
        backend="table",
        n_samples=60,
    )
    assert infer.n_samples_ == 60
    assert error(infer) < 0.08


def test_a_process_that_dies_changes_nothing(tmp_path):
    with joblib.parallel_config(backend="loky"):
        survivor = fit(VAST, backend=Logged(tmp_path / "log", kills=True))
    assert len((tmp_path / "log").read_text().split()) > 1
    assert survivor.log_partition_ == fit(VAST, backend="table").log_partition_


def test_processes_are_not_started_without_time_to_repay_it(tmp_path, monkeypatch):
    monkeypatch.setattr(costs, "SECONDS_TO_START_A_PROCESS", 600)
    with joblib.parallel_config(backend="loky"):
        alone = fit(VAST, backend=Logged(tmp_path / "log"), time_limit=60)
    assert not (tmp_path / "log").exists()
    assert alone.log_partition_ == fit(VAST, backend="table", time_limit=60).log_partition_


def test_a_time_limit_does_not_wait_for_stalled_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(costs, "SECONDS_TO_START_A_PROCESS", 0)
    with joblib.parallel_config(backend="loky"):
        infer = fit(VAST, backend=Logged(tmp_path / "log", stall=60), time_limit=1)
    assert not (tmp_path / "log").exists()
    assert 0 < infer.n_samples_ < 2400
    assert error(infer.set_params(n_jobs=1, time_limit=None).partial_fit(n_samples=2400)) < 0.015


def chains_and_a_search():
    infer = CollapsedCompilationInference(VAST, presolve=False, n_jobs=2, random_state=0)
    states = infer.set_params(n_samples=12).map_query()
    return states, infer.set_params(method="chains", n_samples=200).fit().log_partition_


def test_dask_compiles_once_for_each_worker_and_survives_a_death(tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        survivor = fit(VAST, backend=Logged(tmp_path / "log", kills=True))
        exhausted = fit(SMALL, n_samples=4900)
        on_dask = chains_and_a_search()
    assert on_dask == chains_and_a_search()
    compilers = (tmp_path / "log").read_text().split()
    assert 1 < len(compilers) == len(set(compilers))
    assert survivor.log_partition_ == fit(VAST, backend="table").log_partition_
    assert error(exhausted) < 1e-10
