"""Choose a bounded number of distinct candidates, with known inclusion probabilities.

This is the optimal resampling of Fearnhead and Clifford (2003). Heavy candidates are kept for
certain, and the light ones are thinned by one systematic pass, which also stratifies them.
"""

import math

import numpy as np

from ccinfer.jit import kernel
from ccinfer.support.arrays import Floats, Integers

_PRIMES = [n for n in range(2, 1000) if all(n % k for k in range(2, math.isqrt(n) + 1))]


@kernel
def threshold_for(priorities: Floats, count: int) -> float:
    """Return t such that the probabilities `min(1, priority / t)` add up to `count`.

    It is zero when there is room for every candidate of positive priority.
    """
    if np.count_nonzero(priorities) <= count:
        return 0.0
    threshold = np.inf
    certain_before = -1
    while True:  # lower the threshold until no more candidates become certain
        certain = 0
        light = 0.0
        for priority in priorities:
            certain += priority >= threshold
            light += priority if priority < threshold else 0.0
        if not certain_before < certain < count:  # rounding can let the certain fill every place
            return threshold
        threshold = light / (count - certain)
        certain_before = certain


@kernel
def select(
    priorities: Floats, threshold: float, offset: float, phase: float, rotation: float
) -> Integers:
    """Return the flat indices of the chosen children, given a row of priorities for each parent.

    `offset` and `phase` are uniform on [0, 1), and any `rotation` leaves the probabilities as they
    are. One systematic pass over the parents settles how many light children each keeps. A second
    one within each parent picks them, from a start that advances by `rotation` from parent to
    parent: with one common start, parents of equal weight would all pick the same state.

    Booleans are added as numbers, so that the loops have no branches to mispredict.
    """
    parent_count, width = priorities.shape
    chosen = np.empty(priorities.size, np.int32)
    count = 0
    unit = 1 / threshold if threshold > 0 else 0.0
    for parent in range(parent_count):
        expected = 0.0
        for state in range(width):
            priority = priorities[parent, state]
            expected += priority * unit if priority < threshold else 0.0
        # The parent keeps `expected` light children, rounded up with probability `fraction`.
        fraction = expected - np.floor(expected)
        offset += fraction
        rounds_up = offset >= 1
        offset -= rounds_up
        phase += rotation
        phase -= phase >= 1
        # Exactly the starts of at least 1 - fraction give one child more.
        cumulative = 1 - fraction * (1 - phase) if rounds_up else phase * (1 - fraction)
        for state in range(width):
            priority = priorities[parent, state]
            certain = priority >= threshold
            cumulative += 0.0 if certain else priority * unit
            is_drawn = cumulative >= 1
            cumulative -= is_drawn
            chosen[count] = parent * width + state  # overwritten next, unless it is counted
            count += (priority > 0) & (certain | is_drawn)
    return chosen[:count]


def rotation_at(depth: int) -> float:
    """Return an irrational rotation, which differs by depth so that levels do not align."""
    return math.sqrt(_PRIMES[depth % len(_PRIMES)]) % 1
