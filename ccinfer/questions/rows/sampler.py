"""Run Markov chains for batches of rows, within the limits that hold for each row."""

import math

import numpy as np

from ccinfer.engine.settings import Limits
from ccinfer.methods.chains.rows import ROWS_AT_ONCE, RowChains, RowEstimates
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget

# With a tolerance, a row starts with few sweeps, and is run again with more until it is met.
_FIRST_SWEEPS = 16
_GROWTH = 4


class RowSampler:
    """Turns the limits into numbers of sweeps. Seconds are as forecast from sizes."""

    def __init__(self, chains: RowChains, limits: Limits, rng: np.random.Generator) -> None:
        self.chains = chains
        self._limits = limits
        self._rng = rng

    def rows_per_turn(self, jobs: int, seconds: float, budget: Budget) -> int:
        """Return how many rows fill the turn of `budget`, in whole batches for every job."""
        sweeps = _FIRST_SWEEPS if self._limits.tol else self._most_sweeps(seconds)
        seconds_per_row = self.chains.seconds(max(sweeps, _FIRST_SWEEPS))
        batches = budget.seconds / (ROWS_AT_ONCE * seconds_per_row)
        return ROWS_AT_ONCE * jobs * math.ceil(batches)

    def estimate(self, states: Integers, jobs: int, seconds: float) -> tuple[RowEstimates, float]:
        """Give each row these seconds at most. Also return the seconds of all of that work."""
        sweeps_left = self._most_sweeps(seconds)
        tol = self._limits.tol
        sweeps = min(sweeps_left, _FIRST_SWEEPS) if tol else sweeps_left
        estimates, spent = self._run(states, sweeps, jobs)
        while tol:
            sweeps_left -= sweeps
            if not sweeps_left > sweeps:  # a shorter run would be no improvement
                break
            rows = np.flatnonzero(2 * largest_errors(estimates.errors) > tol)
            if not len(rows):
                break
            sweeps = min(_GROWTH * sweeps, sweeps_left)
            rerun, more_seconds = self._run(states[rows], sweeps, jobs)
            estimates.values[rows] = rerun.values
            estimates.errors[rows] = rerun.errors
            spent += more_seconds
        return estimates, spent

    def _most_sweeps(self, seconds: float) -> float:
        limits = self._limits
        if limits.time_limit:
            return min(limits.n_samples or math.inf, self.chains.sweeps(seconds))
        if limits.n_samples:
            return limits.n_samples
        return math.inf if limits.tol else self.chains.sweeps(limits.seconds)

    def _run(self, states: Integers, sweeps: float, jobs: int) -> tuple[RowEstimates, float]:
        batches = list(self.chains.estimate(states, sweeps, jobs, self._rng))
        estimates = RowEstimates(*map(np.concatenate, zip(*batches, strict=True)))
        return estimates, len(states) * self.chains.seconds(max(sweeps, 1))


def largest_errors(errors: Floats) -> Floats:
    """Return each row's largest error of a posterior, or else the error of its log total."""
    return np.asarray(errors[:, : max(1, errors.shape[1] - 1)].max(axis=1))
