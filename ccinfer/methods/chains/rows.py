"""Chains for many rows of evidence at once. Each group of chains has a row of its own.

A row's chains start afresh several times, and the spread between those runs is its error.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ccinfer.engine.estimate import student_factor
from ccinfer.engine.settings import Settings
from ccinfer.engine.workers import WorkerPool
from ccinfer.methods.chains.annealing import Passes, cool
from ccinfer.methods.chains.model import BYTES_PER_STATE, ChainModel, Moves
from ccinfer.methods.chains.simd import CHAINS, GROUPS
from ccinfer.model.question import Problem
from ccinfer.support import costs
from ccinfer.support.arrays import Booleans, Floats, Integers, log_sum, normalized
from ccinfer.support.budget import Budget

ROWS_AT_ONCE = GROUPS

_RUNS = 8  # for each row
_FEWEST_SWEEPS = 24  # in a run
_COOLING = 0.1  # the share of a run that anneals
_SETTLING = 0.06  # and that is burn-in after that
_MIXED = 16  # effective samples in each chain
_RARE = 1e-6  # a state's probability, below which its runs need not agree
_ROUNDING = 1e-7  # of single precision
_LEAST_LOG_ERROR = 1e-6


class RowEstimates(NamedTuple):
    """For each row. They are NaN if too few of its chains have found a possible state."""

    values: Floats
    """The outputs of the problem, and lastly the log total."""
    errors: Floats


class _RowRun(NamedTuple):
    outputs: Floats
    log_weights: Floats
    sweeps: int


class RowChains:
    """Estimates a problem's outputs and log total for each row of states of the `given`."""

    def __init__(self, problem: Problem, settings: Settings, given: Sequence[int]) -> None:
        self._budget = Budget(settings.memory)
        self._pool = pool_for(problem, settings, given)
        self._model = self._pool.worker_state(self._budget)

    def seconds(self, sweeps: float) -> float:
        """Forecast one row's time. A sweep of all 64 chains counts as one."""
        return sweeps * self._model.seconds_per_sweep + _RUNS * costs.SECONDS_PER_PASS / GROUPS

    def sweeps(self, seconds: float) -> float:
        """The inverse of `seconds`."""
        return (seconds - self.seconds(0)) / self._model.seconds_per_sweep

    def room_for(self, jobs: int) -> int:
        """Return how many of these jobs fit in memory."""
        budget = Budget(self._budget.memory, jobs=jobs)
        return self._pool.room_for(budget, BYTES_PER_STATE * int(self._model.sizes.sum()))

    def estimate(
        self, states: Integers, sweeps: float, jobs: int, rng: np.random.Generator
    ) -> Iterator[RowEstimates]:
        """Yield estimates batch by batch. Where a batch is short, each row has several groups."""
        batches = [states[k : k + GROUPS] for k in range(0, len(states), GROUPS)]
        runs = [math.ceil(_RUNS / (GROUPS // len(batch))) for batch in batches]
        tasks = [
            (batch, max(_FEWEST_SWEEPS, int(sweeps * len(batch) / count)), int(seed))
            for batch, count in zip(batches, runs, strict=True)
            for seed in rng.integers(2**63, size=count)
        ]
        finished = list[_RowRun]()
        done = 0
        for run in self._pool.map(jobs, _run, tasks, self._budget):
            finished.append(run)
            if len(finished) == runs[done]:
                yield _pooled(finished, len(batches[done]))
                finished = []
                done = done + 1


def pool_for(problem: Problem, settings: Settings, given: Sequence[int]) -> WorkerPool[ChainModel]:
    return WorkerPool(
        partial(ChainModel, problem, settings, Moves(), given=given), is_threadsafe=True
    )


def schedule(model: ChainModel, cooling: int, settling: int) -> Floats:
    """Return inverse temperatures that rise to 1 in `cooling` sweeps, and stay for `settling`."""
    return np.append(Passes(np.empty(0)).schedule(model, max(2, cooling)), np.ones(settling))


def _run(model: ChainModel, rows: Integers, sweeps: int, seed: int, budget: Budget) -> _RowRun:
    rng = np.random.default_rng(seed)
    row_of_chain = np.arange(CHAINS) % GROUPS % len(rows)
    states = model.random_states(rng, rows[row_of_chain].T)
    if not model.has_outputs:
        _, _, log_weights = cool(model, states, schedule(model, sweeps, 0), rng, budget)
        return _RowRun(np.empty((0, GROUPS)), log_weights, 1)
    betas = schedule(model, math.ceil(_COOLING * sweeps), math.ceil(_SETTLING * sweeps))
    _, log_values, log_weights = cool(model, states, betas, rng, budget)
    shares = normalized(np.where(log_values > -np.inf, 0.0, -np.inf).reshape(-1, GROUPS), axis=0)
    sums = model.run(states, sweeps - len(betas), shares.ravel(), rng, budget)
    return _RowRun(model.outputs(sums), log_weights, sweeps - len(betas))


def _pooled(runs: Sequence[_RowRun], count: int) -> RowEstimates:
    """Combine the runs of a batch of `count` rows. A row's further groups count as more runs."""
    used = count * (GROUPS // count)
    outputs = np.concatenate([run.outputs.T[:used] for run in runs])
    outputs = outputs.reshape(len(outputs) // count, count, outputs.shape[1])
    weights = np.stack([run.log_weights.reshape(-1, GROUPS)[:, :used] for run in runs], axis=1)
    weights = weights.reshape(len(weights), -1, count)  # by chain, run and row
    is_alive = weights.max(axis=0) > -np.inf
    with np.errstate(all="ignore"):
        posteriors, errors = _posteriors(outputs, is_alive, runs[0].sweeps)
        log_totals, log_total_errors = _totals(weights.reshape(-1, count))
    is_known = 2 * is_alive.sum(axis=0)[:, None] >= len(is_alive)
    return RowEstimates(
        np.where(is_known, np.c_[posteriors, log_totals], np.nan),
        np.where(is_known, np.c_[errors, log_total_errors], np.nan),
    )


def _posteriors(outputs: Floats, is_alive: Booleans, sweeps: int) -> tuple[Floats, Floats]:
    """Return the means over the live runs, and their errors. `outputs` is by run, row and state."""
    runs = is_alive.sum(axis=0)[:, None]
    chains = runs * CHAINS / GROUPS
    means = outputs.sum(axis=0) / runs
    variances = (is_alive[..., None] * (outputs - means) ** 2).sum(axis=0) / (runs - 1) / runs
    # Stuck chains share the bias of their starts, so the spread of one run is the honest error.
    effective_sizes = (means * (1 - means) + _RARE) / np.maximum(variances, 1e-300)
    widening = (np.minimum(_MIXED, sweeps / 4) * chains / effective_sizes).clip(1, runs)
    # An event too rare to have shown up can still move a conditional, and so can rounding.
    resolution = np.maximum(1 / (chains * sweeps), _ROUNDING)
    unseen = np.clip(np.minimum(means, 1 - means) / 2, 0.0, resolution)
    return means.clip(0, 1), np.hypot(np.sqrt(widening * variances) * student_factor(runs), unseen)


def _totals(log_weights: Floats) -> tuple[Floats, Floats]:
    """Return the log of each column's mean weight, and its error."""
    shares = normalized(log_weights, axis=0)
    count = len(log_weights)
    errors = shares.std(axis=0, ddof=1) * math.sqrt(count)
    # Few weights understate their own spread, and their mean is then too low as well.
    spreads = np.ma.masked_invalid(log_weights).std(axis=0).filled(0.0)
    unevenness = (shares**2).sum(axis=0)
    errors = np.hypot(errors * (1 + 2 * np.sqrt(unevenness)), unevenness * spreads)
    return log_sum(log_weights, axis=0) - math.log(count), np.maximum(errors, _LEAST_LOG_ERROR)
