"""What the chains have added up, and the estimate that follows. Their spread is its error."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import log_expit

from ccinfer.engine.estimate import Summary
from ccinfer.engine.replicas import between_replicas, effective_size
from ccinfer.methods.metropolis.chain import OUTSIDE, Trace
from ccinfer.methods.metropolis.flood import Flood
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.support.arrays import Floats, Integers, log, log_sum, normalized

_LOG_UNKNOWN = 2.0
_FEWEST_HITS = 20.0  # proposals that look like the posterior, or sweeps inside the flood


class ChainSums(NamedTuple):
    """There are two estimators, one by conditionals and jumps and one by the flood.

    Arrays have an axis for those, and then one for the chains.
    """

    posteriors: Floats
    log_numerators: Floats
    log_denominators: Floats
    """Z is the ratio of these two."""
    hits: Floats
    counts: Floats
    """Of the sweeps, and of the readings."""

    @classmethod
    def zero(cls, layout: Layout, chains: int) -> Self:
        nothing = np.full((2, chains), -np.inf)
        posteriors = np.zeros((2, chains, layout.output_count))
        return cls(posteriors, nothing, nothing, np.zeros((2, chains)), np.zeros((2, chains)))

    @classmethod
    def of(
        cls, layout: Layout, trace: Trace, flood: Flood, inside: int, log_reference: float
    ) -> Self:
        """For one chain. Jumps give Z by bridge sampling (Meng and Wong, 1996)."""
        sweeps = trace.visits.sum()
        readings = len(trace.log_weights)
        conditionals = trace.readings.sum(axis=0)
        states = conditionals[: layout.offsets[-1]]
        np.copyto(states, trace.components.sum(axis=0), where=layout.is_free)
        stratified = trace.readings[OUTSIDE] + sweeps * inside / readings * flood.posteriors
        current, proposed = (trace.log_weights - log_reference).T
        log_hits = log_sum(log_expit(proposed))
        log_stays = log_sum(np.where(current > -np.inf, log_expit(-current), -np.inf))
        return cls(
            np.array([[conditionals], [stratified]]),
            np.array([[log_reference + log_hits], [flood.log_mass + math.log(readings)]]),
            np.array([[log_stays], [log(np.array(inside))]]),
            np.array([[np.exp(min(log_hits, log_stays))], [inside]]),
            np.array([[sweeps], [readings]]),
        )

    @classmethod
    def side_by_side(cls, chains: list[Self]) -> Self:
        return cls(*(np.concatenate(arrays, axis=1) for arrays in zip(*chains, strict=True)))

    def __add__(self, other: Any) -> "ChainSums":
        return ChainSums(
            self.posteriors + other.posteriors,
            np.logaddexp(self.log_numerators, other.log_numerators),
            np.logaddexp(self.log_denominators, other.log_denominators),
            self.hits + other.hits,
            self.counts + other.counts,
        )

    def summary(self, picks: Integers, log_floor: float) -> tuple[Summary, float]:
        """Estimate the picked outputs. Also return the effective size of the slowest state."""
        draws = float(self.counts[1].sum())
        means = self.posteriors / self.counts[0, :, None]
        scales = np.maximum(means.mean(axis=1), 1e-300)
        steadier = means[(means.var(axis=1) / scales).sum(axis=1).argmin()].T
        size = effective_size(steadier, draws)
        log_total, error = min(map(self._log_total, range(2)), key=lambda found: found[1])
        if log_total < log_floor:
            log_total, error = log_floor, max(error, log_floor - log_total)
        summary = between_replicas(steadier[picks], size, draws, log_total, error)
        if summary.diagnostic:  # the mixture has the same gaps as the chains that it was fitted to
            summary = replace(summary, log_total_error=math.hypot(error, _LOG_UNKNOWN))
        return summary, size

    def _log_total(self, way: int) -> tuple[float, float]:
        above = self.log_numerators[way]
        below = self.log_denominators[way]
        if min(above.max(), below.max()) == -np.inf:
            return -math.inf, math.inf
        log_total = float(log_sum(above) - log_sum(below))
        hits = float(self.hits[way].sum())
        if hits < _FEWEST_HITS or np.count_nonzero(self.hits[way] > 0.1) < len(above) / 2:
            return log_total, math.inf
        spread = (normalized(above) - normalized(below)).std(ddof=1) * math.sqrt(len(above))
        return log_total, math.hypot(spread, 1 / hits)
