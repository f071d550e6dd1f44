"""Evidence on single variables, in the form that a `Junction` takes."""

from collections.abc import Iterable

import numpy as np

from ccinfer.model.question import Evidence
from ccinfer.support.arrays import Floats, Integers
from ccinfer.tables.junction.circuit import UNOBSERVED
from ccinfer.tables.junction.kernels import FINITE_LOG_ZERO


def one_hot(widest: int) -> Floats:
    """Return log likelihoods that observe the state s when they are read from `widest - s`."""
    logs = np.full(2 * widest, -np.inf)
    logs[widest] = 0.0
    return logs


def encode(evidence: Evidence, count: int, observing: Floats) -> tuple[Integers, Floats, float]:
    """Return a start for each of `count` variables, the log likelihoods, and their log scale.

    `observing` comes from `one_hot`. Soft evidence is appended to it, scaled to a maximum of one.
    """
    given = np.full(count, UNOBSERVED)
    middle = len(observing) // 2
    for variable, state in evidence.states:
        given[variable] = middle - state
    if not evidence.likelihoods:
        return given, observing, 0.0
    pieces = [observing]
    start = len(observing)
    log_scale = 0.0
    for variable, logs in _products(evidence.likelihoods).items():
        if given[variable] != UNOBSERVED:
            logs = logs + observing[given[variable] :][: len(logs)]
        peak = max(float(logs.max()), FINITE_LOG_ZERO)
        pieces.append(logs - peak)
        given[variable] = start
        start += len(logs)
        log_scale += peak
    return given, np.concatenate(pieces), log_scale


def _products(likelihoods: Iterable[tuple[int, tuple[float, ...]]]) -> dict[int, Floats]:
    """Multiply together the likelihoods that are on the same variable."""
    products: dict[int, Floats] = {}
    for variable, logs in likelihoods:
        products[variable] = products.get(variable, 0.0) + np.array(logs)
    return products
