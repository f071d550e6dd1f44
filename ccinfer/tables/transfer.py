"""The scaled forward-backward algorithm, for sequences that share a few transfer matrices."""

import math

import numpy as np

from ccinfer.jit import summing_kernel
from ccinfer.support.arrays import Floats, Integers

_LARGEST = 1e150  # of a backward message; beyond it, a state that has underflowed may matter


@summing_kernel
def forward_backward(
    starts: Floats, moves: Floats, kinds: Integers, lengths: Integers, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each sequence's log total, and their weighted sum's gradients by `starts` and `moves`.

    Sequence r is the vector `starts[kinds[r, 0]]`, times the matrix `moves[kinds[r, t]]` for each
    later step t (Rabiner, 1989). Its total is NaN if it is zero, or cannot be found with floats.
    """
    size = starts.shape[1]
    starts_gradient = np.zeros(starts.shape)
    moves_gradient = np.zeros(moves.shape)
    forward = np.empty((kinds.shape[1], size))
    scales = np.empty(kinds.shape[1])
    backward = np.empty(size)
    earlier = np.empty(size)
    log_totals = np.zeros(len(kinds))
    for row, length in enumerate(lengths):
        for t in range(length):
            kind = kinds[row, t]
            for j in range(size):
                forward[t, j] = starts[kind, j] if t == 0 else 0.0
            if t > 0:
                for i in range(size):
                    before = forward[t - 1, i]
                    for j in range(size):
                        forward[t, j] += before * moves[kind, i, j]
            total = 0.0
            for j in range(size):
                total += forward[t, j]
            scales[t] = 1 / total
            for j in range(size):
                forward[t, j] *= scales[t]
            log_totals[row] += math.log(total) if total > 1 / _LARGEST else np.nan
        backward[:] = 1.0
        for t in range(length - 1, 0, -1):
            kind = kinds[row, t]
            for i in range(size):
                total = 0.0
                before = weights[row] * scales[t] * forward[t - 1, i]
                for j in range(size):
                    total += moves[kind, i, j] * backward[j]
                    moves_gradient[kind, i, j] += before * backward[j]
                earlier[i] = total * scales[t]
                log_totals[row] += 0.0 if earlier[i] < _LARGEST else np.nan
            for i in range(size):
                backward[i] = earlier[i]
        if length > 0:
            for j in range(size):
                starts_gradient[kinds[row, 0], j] += weights[row] * scales[0] * backward[j]
    return log_totals, starts_gradient, moves_gradient
