"""Factors as weighted Boolean variables.

A model variable is written in binary, with bits of weight one. A factor gets a *parameter* for
each of its distinct values: a Boolean variable that is true exactly in the cells with that value,
and then weighs that value. Cells of value zero are false.

A *tracked* factor has a parameter for every cell, so the parameters' probabilities are the
posterior of its scope. Each variable has a tracked factor over it alone. That makes every Boolean
variable a function of the model's state, so the circuit is smooth with no further work.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ccinfer.model.graph import Factor, Scope
from ccinfer.support.arrays import Floats, Integers

NO_PARAMETER = -1
IMPOSSIBLE = -2


@dataclass(frozen=True, eq=False)
class Encoded:
    """A factor, with its given variables turned into a choice among columns of weights."""

    scope: Scope
    given: Scope
    labels: Integers
    """For each cell of `scope`: its parameter, `NO_PARAMETER` or `IMPOSSIBLE`."""
    log_weights: Floats
    """A row for each parameter, and a column for each joint state of `given`."""
    log_scale: float
    """What the weights were divided by."""


def encode(factor: Factor, given: Collection[int] = (), *, tracked: bool = False) -> Encoded:
    """Give a parameter to each distinct value of a factor, or if `tracked` to each cell."""
    scope, fixed, table = factor.split(given)
    rows = table.reshape(-1, table.shape[-1])
    labels = np.full(len(rows), IMPOSSIBLE)
    cells = np.flatnonzero(rows.max(axis=1) > -np.inf).tolist()
    # Cells with the same key share a parameter.
    keys = cells if tracked else [rows[cell].tobytes() for cell in cells]
    cell_of = dict(zip(keys, cells, strict=True))

    log_scale = 0.0
    if cells and not tracked and not fixed:  # the commonest value can be a constant factor
        commonest, _ = Counter(keys).most_common(1)[0]
        log_scale = float(rows[cell_of.pop(commonest), 0])
    parameters = {key: index for index, key in enumerate(cell_of)}
    labels[cells] = [parameters.get(key, NO_PARAMETER) for key in keys]
    log_weights = rows[list(cell_of.values())] - log_scale
    return Encoded(scope, fixed, labels.reshape(table.shape[:-1]), log_weights, log_scale)
