"""Tolerate probabilities just outside [0, 1], which come of computing one as 1 less the rest."""

import numpy as np

from ccinfer.support.arrays import Floats

ROUNDING = 2e-7  # a little over the precision of a 32-bit float, which Netica computes in


def without_rounding(weights: Floats) -> Floats:
    """Raise to zero the entries that are below it by no more than rounding. Leave any others."""
    if not (weights < 0).any():
        return weights
    tolerance = ROUNDING * min(1.0, np.nanmax(weights))
    return np.where((weights < 0) & (weights >= -tolerance), 0.0, weights)


def as_probability(number: float) -> float | None:
    """Clip a number to [0, 1], or return None if it is outside by more than rounding."""
    if -ROUNDING <= number <= 1 + ROUNDING:
        return min(max(float(number), 0.0), 1.0)
    return None
