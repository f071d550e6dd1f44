"""Hold chains that run in shared lanes to the limits for each row."""

import math

import numpy as np

from ccinfer.engine.settings import Limits
from ccinfer.methods.chains.rows import ROWS_AT_ONCE, Estimates, RowChains
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget

# For each row, with a tolerance.
_FIRST_SWEEPS = 16
_GROWTH = 4


class RowSampler:
    """Turns the limits into sweeps. Seconds are as forecast."""

    def __init__(self, chains: RowChains, limits: Limits, rng: np.random.Generator) -> None:
        self.chains = chains
        self._limits = limits
        self._rng = rng

    def rows_in_a_wave(self, jobs: int, seconds: float, budget: Budget) -> int:
        sweeps = _FIRST_SWEEPS if self._limits.tol else self._most_sweeps(seconds)
        batches = budget.seconds / (ROWS_AT_ONCE * self.chains.seconds(max(sweeps, _FIRST_SWEEPS)))
        return ROWS_AT_ONCE * jobs * math.ceil(batches)

    def estimate(self, states: Integers, jobs: int, seconds: float) -> tuple[Estimates, float]:
        """Give each row these seconds at most. Also return the seconds of all of that work."""
        left = self._most_sweeps(seconds)
        tol = self._limits.tol
        sweeps = min(left, _FIRST_SWEEPS) if tol else left
        found, spent = self._run(states, sweeps, jobs)
        while tol and (left := left - sweeps) > sweeps:
            rows = np.flatnonzero(2 * largest(found.errors) > tol)
            if not len(rows):
                break
            sweeps = min(_GROWTH * sweeps, left)
            (found.values[rows], found.errors[rows]), more = self._run(states[rows], sweeps, jobs)
            spent += more
        return found, spent

    def _most_sweeps(self, seconds: float) -> float:
        limits = self._limits
        if limits.time_limit:
            return min(limits.n_samples or math.inf, self.chains.sweeps(seconds))
        return limits.n_samples or (math.inf if limits.tol else self.chains.sweeps(limits.seconds))

    def _run(self, states: Integers, sweeps: float, jobs: int) -> tuple[Estimates, float]:
        batches = list(self.chains.estimate(states, sweeps, jobs, self._rng))
        found = Estimates(*map(np.concatenate, zip(*batches, strict=True)))
        return found, len(states) * self.chains.seconds(max(sweeps, 1))


def largest(errors: Floats) -> Floats:
    """Of each row's posteriors, or of its log total if it has none."""
    return np.asarray(errors[:, : max(1, errors.shape[1] - 1)].max(axis=1))
