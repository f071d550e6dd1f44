"""A mixture of product distributions, from which a chain proposes a whole new state.

Such a jump crosses between modes (Tierney, 1994), and its weights also give log Z.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ccinfer.jit import kernel, lean_kernel
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.walker import STEPS, Walker, uniform
from ccinfer.support.arrays import Floats, Integers

_UNIFORM_VARIABLES = (
    0.2  # variables in each proposal that ignore their component, so no state is left out
)
_EVEN_SHARE = 0.3  # of the proposals, so that a neglected component is still tried
_PRIOR_SWEEPS = 2.0  # by which a component leans towards the mean of all


class Mixture(NamedTuple):
    probabilities: Floats
    """A row for each component."""
    logs: Floats
    """The logs of those, with a row for each state."""
    shares: Floats
    """The probability of each component."""

    @classmethod
    def fitted(cls, layout: Layout, sums: Floats, counts: Floats) -> Self:
        """`sums` has each component's conditional probabilities, over `counts` sweeps."""
        sizes = layout.tables.sizes
        uniform_share = _UNIFORM_VARIABLES / (1 + len(layout.free))
        total = max(float(counts.sum()), 1e-300)
        leaning = sums + _PRIOR_SWEEPS * sums.sum(axis=0) / total
        means = leaning / (counts + _PRIOR_SWEEPS)[:, None]
        probabilities = (1 - uniform_share) * means + uniform_share / sizes.repeat(sizes)
        shares = (1 - _EVEN_SHARE) * counts / total + _EVEN_SHARE / max(1, len(counts))
        return cls(probabilities, np.log(probabilities.T, order="C"), shares)


@kernel
def propose(layout: Layout, mixture: Mixture, walker: Walker) -> None:
    """Draw the free variables. The walker then has to be loaded."""
    component = _pick(mixture.shares, 0, len(mixture.shares), uniform(walker))
    probabilities = mixture.probabilities[component]
    for variable in layout.free:
        size = layout.tables.sizes[variable]
        walker.states[variable] = _pick(
            probabilities, layout.offsets[variable], size, uniform(walker)
        )
        walker.counters[STEPS] += 3 + size // 4


@kernel
def density(layout: Layout, mixture: Mixture, states: Integers) -> tuple[float, int]:
    """Return the log of a state's probability, and the component that gives the most of it."""
    logs = np.log(mixture.shares)
    for variable in layout.free:
        state = layout.offsets[variable] + states[variable]
        for component in range(len(logs)):
            logs[component] += mixture.logs[state, component]
    nearest = int(logs.argmax())
    return logs[nearest] + math.log(np.exp(logs - logs[nearest]).sum()), nearest


@lean_kernel
def _pick(probabilities: Floats, start: int, count: int, level: float) -> int:
    """Return the index at which the sum of `count` probabilities passes `level`."""
    index = 0
    while index < count - 1 and level >= probabilities[start + index]:
        level -= probabilities[start + index]
        index += 1
    return index
