"""What the chains have added up, and the estimate that follows. Their spread is its error."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import log_expit

from ccinfer.engine.estimate import Summary
from ccinfer.engine.replicas import between_replicas, effective_size
from ccinfer.methods.metropolis.chain import CURRENT, OUTSIDE, PROPOSED, Trace
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.stratum import Stratum
from ccinfer.support.arrays import Floats, Integers, log, log_sum, normalized

_LOG_UNKNOWN = 2.0  # the least error of log Z, for chains that may have missed a mode
_FEWEST_HITS = 20.0  # proposals that look like the posterior, or sweeps inside the stratum


class ChainSums(NamedTuple):
    """The sums of two estimators. Arrays have an axis for those, and then one for the chains.

    The first averages Gibbs conditionals, and gets Z from the jumps by bridge sampling. The second
    sums the stratum exactly, and gets Z from the share of the time that is spent in it.
    """

    posterior_sums: Floats
    log_numerators: Floats
    log_denominators: Floats
    """Z is the ratio of these two."""
    hits: Floats
    """The effective number of terms in those two sums."""
    counts: Floats
    """Its two rows are no estimators, but the number of sweeps and that of readings."""

    @classmethod
    def zero(cls, layout: Layout, chains: int) -> Self:
        nothing = np.full((2, chains), -np.inf)
        posteriors = np.zeros((2, chains, layout.output_count))
        return cls(posteriors, nothing, nothing, np.zeros((2, chains)), np.zeros((2, chains)))

    @classmethod
    def of(
        cls, layout: Layout, trace: Trace, stratum: Stratum, inside: int, log_reference: float
    ) -> Self:
        """For one chain. Jumps give Z by bridge sampling (Meng and Wong, 1996)."""
        sweeps = trace.visits.sum()
        readings = len(trace.log_weights)
        conditionals = trace.readings.sum(axis=0)
        # For a free variable, its Gibbs conditionals replace the readings of its state.
        np.copyto(
            conditionals[: layout.offsets[-1]], trace.components.sum(axis=0), where=layout.is_free
        )
        stratified = trace.readings[OUTSIDE] + sweeps * inside / readings * stratum.posteriors
        current = trace.log_weights[:, CURRENT] - log_reference
        proposed = trace.log_weights[:, PROPOSED] - log_reference
        log_bridge_above = log_sum(log_expit(proposed))
        log_bridge_below = log_sum(np.where(current > -np.inf, log_expit(-current), -np.inf))
        return cls(
            np.array([[conditionals], [stratified]]),
            np.array([[log_reference + log_bridge_above], [stratum.log_mass + math.log(readings)]]),
            np.array([[log_bridge_below], [log(np.array(inside))]]),
            np.array([[np.exp(min(log_bridge_above, log_bridge_below))], [inside]]),
            np.array([[sweeps], [readings]]),
        )

    @classmethod
    def side_by_side(cls, chains: list[Self]) -> Self:
        return cls(*(np.concatenate(arrays, axis=1) for arrays in zip(*chains, strict=True)))

    def __add__(self, other: Any) -> "ChainSums":
        return ChainSums(
            self.posterior_sums + other.posterior_sums,
            np.logaddexp(self.log_numerators, other.log_numerators),
            np.logaddexp(self.log_denominators, other.log_denominators),
            self.hits + other.hits,
            self.counts + other.counts,
        )

    def summary(self, positions: Integers, log_floor: float) -> tuple[Summary, float]:
        """Estimate some outputs. Also return the effective size of the worst-mixing state."""
        sweeps, readings = self.counts
        draws = float(readings.sum())
        means = self.posterior_sums / sweeps[:, None]
        scales = np.maximum(means.mean(axis=1), 1e-300)
        spreads = (means.var(axis=1) / scales).sum(axis=1)
        steadier = means[spreads.argmin()].T
        size = effective_size(steadier, draws)
        totals = [self._log_total(estimator) for estimator in range(len(means))]
        log_total, error = min(totals, key=lambda total: total[1])
        if log_total < log_floor:
            error = max(error, log_floor - log_total)
            log_total = log_floor
        summary = between_replicas(steadier[positions], size, draws, log_total, error)
        if summary.diagnostic:  # the mixture has the same gaps as the chains that it was fitted to
            summary = replace(summary, log_total_error=math.hypot(error, _LOG_UNKNOWN))
        return summary, size

    def _log_total(self, estimator: int) -> tuple[float, float]:
        """Return log Z and its standard error, which is infinite if most chains have no hit."""
        above = self.log_numerators[estimator]
        below = self.log_denominators[estimator]
        if min(above.max(), below.max()) == -np.inf:
            return -math.inf, math.inf
        log_total = float(log_sum(above) - log_sum(below))
        hits = float(self.hits[estimator].sum())
        if hits < _FEWEST_HITS or np.count_nonzero(self.hits[estimator] > 0.1) < len(above) / 2:
            return log_total, math.inf
        spread = (normalized(above) - normalized(below)).std(ddof=1) * math.sqrt(len(above))
        return log_total, math.hypot(spread, 1 / hits)
