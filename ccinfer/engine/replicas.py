"""Errors from the spread between independent Markov chains, which allows for autocorrelation."""

import math

import numpy as np

from ccinfer.engine.estimate import MORE_WORK, Summary
from ccinfer.support.arrays import Floats

MIXED = 1024  # effective samples, so each chain has crossed its range many times

_STUCK = 320  # effective samples, below which the chains have not met
_FROZEN = 192  # the same for one state, below which it gets no interval
_ROUNDING = 1e-7  # of single precision, in one number
_DRIFT = 2e-6  # and in a long sum
_RARE = 1e-6  # a state's probability, below which its chains need not agree
_NOT_MET = (
    "Chains from different starts have not met, so the mass of each mode is unknown, and the "
    f"intervals were widened. {MORE_WORK}"
)


def standard_errors(means: Floats) -> Floats:
    """`means` has a column for each replica."""
    return np.asarray(means.std(axis=1, ddof=1) / math.sqrt(means.shape[1]))


def effective_sizes(means: Floats, draws: float) -> Floats:
    """For each state. Chains that never leave their modes make it about their number."""
    p = means.mean(axis=1)
    sizes = (p * (1 - p) + _RARE) / np.maximum(standard_errors(means) ** 2, 1e-300)
    return np.asarray(np.minimum(sizes, draws))


def effective_size(means: Floats, draws: float) -> float:
    return float(effective_sizes(means, draws).min(initial=draws))


def between_replicas(
    means: Floats, size: float, draws: float, log_total: float, log_total_error: float
) -> Summary:
    """`size` is the effective number of `draws` for the slowest state of any variable."""
    posteriors = means.mean(axis=1).clip(0, 1)
    replicas = means.shape[1]
    errors = standard_errors(means)
    # Stuck chains share the bias of their starts, so the spread of one replica is the honest error.
    widening = min(max(math.sqrt(MIXED / size), 1.0), math.sqrt(replicas))
    # An event too rare to have shown up can still move a conditional, and so can rounding.
    rarer = np.minimum(posteriors, 1 - posteriors)
    unsure = np.clip(rarer / 2, 0.0, np.maximum(max(1 / draws, _ROUNDING), _DRIFT * rarer))
    is_stuck = size < _STUCK
    # Chains that stay where they fell show which states exist, and nothing of their mass.
    is_frozen = posteriors * (1 - posteriors) < _FROZEN * errors**2
    return Summary(
        posteriors,
        np.hypot(widening * errors, unsure),
        replicas - 1,
        log_total,
        log_total_error,
        unseen=1 / size if is_stuck else 1 / draws,
        is_settled=size >= MIXED,
        rests_on_total=False,
        diagnostic=_NOT_MET if is_stuck else None,
        is_unknown=is_frozen if is_stuck else None,
    )
