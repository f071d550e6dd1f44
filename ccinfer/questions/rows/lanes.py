"""Hold chains that run in shared lanes to the limits for each row."""

import math
import time

import numpy as np

from ccinfer.engine.settings import Limits
from ccinfer.jit import seconds_compiling
from ccinfer.methods.chains.rows import ROWS_AT_ONCE, Estimates, RowChains
from ccinfer.support.arrays import Floats, Integers

_WAVE_SECONDS = 1.0  # between two corrections of the pace
_FIRST_SWEEPS, _GROWTH = 16, 4  # for each row, with a tolerance


class Lanes:
    """Turns the limits into sweeps. With a time limit, the clock corrects the forecast."""

    def __init__(self, chains: RowChains, limits: Limits, rng: np.random.Generator) -> None:
        self.chains, self._limits, self._rng, self._pace = chains, limits, rng, 1.0

    def rows_in_a_wave(self, jobs: int, seconds: float) -> int:
        sweeps = _FIRST_SWEEPS if self._limits.tol else self._most_sweeps(seconds)
        batches = _WAVE_SECONDS / (ROWS_AT_ONCE * self.chains.seconds(max(sweeps, _FIRST_SWEEPS)))
        return ROWS_AT_ONCE * jobs * math.ceil(batches)

    def estimate(self, states: Integers, jobs: int, seconds: float) -> Estimates:
        left, tol = self._most_sweeps(seconds), self._limits.tol
        sweeps = min(left, _FIRST_SWEEPS) if tol else left
        found = self._timed(states, sweeps, jobs)
        while tol and (left := left - sweeps) > sweeps:
            if not len(rows := np.flatnonzero(2 * largest(found.errors) > tol)):
                break
            sweeps = min(_GROWTH * sweeps, left)
            found.values[rows], found.errors[rows] = self._timed(states[rows], sweeps, jobs)
        return found

    def _most_sweeps(self, seconds: float) -> float:
        limits = self._limits
        if limits.time_limit:
            return min(limits.n_samples or math.inf, self.chains.sweeps(seconds / self._pace))
        return limits.n_samples or (math.inf if limits.tol else self.chains.sweeps(limits.seconds))

    def _timed(self, states: Integers, sweeps: float, jobs: int) -> Estimates:
        started = time.monotonic() - seconds_compiling()
        batches = list(self.chains.estimate(states, sweeps, jobs, self._rng))
        elapsed = time.monotonic() - seconds_compiling() - started
        self._pace = max(0.1, jobs * elapsed / len(states) / self.chains.seconds(max(sweeps, 1)))
        return Estimates(*map(np.concatenate, zip(*batches, strict=True)))


def largest(errors: Floats) -> Floats:
    """Of each row's posteriors, or of its log total if it has none."""
    return np.asarray(errors[:, : max(1, errors.shape[1] - 1)].max(axis=1))
