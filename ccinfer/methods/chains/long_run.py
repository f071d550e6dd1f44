"""Chains that stay at the posterior, and count equally: the best estimate, as long as they mix.

Groups of chains are independent, so their spread gives errors that allow for autocorrelation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ccinfer.engine.replicas import effective_sizes
from ccinfer.engine.shared_state import SharedState
from ccinfer.errors import require
from ccinfer.methods.chains.model import CONDITIONAL, ChainModel, Sums
from ccinfer.methods.chains.simd import CHAINS, GROUPS
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget

PER_GROUP = CHAINS // GROUPS
_DISPERSED = np.arange(CHAINS) % GROUPS < 3  # the chains that start far from the annealed ones
_SETTLING = 8  # sweeps that those get before they count
_EPOCH_GROWTH = 5  # so between 4% and 20% of the run is burn-in
# The series in `_propagated` ends after so many terms, or at one this small or large, relatively.
_MOST_ITERATIONS = 30
_CONVERGED = 1e-2
_DIVERGED = 1e3
_WORTH_CORRECTING = 0.8  # the control variate must leave less than this share of the total variance
_WORSE = 4.0  # and is dropped for a variable if it multiplies one state's variance by more
# A dispersed chain is stuck if it lies this far below the lowest of the annealed chains.
_LOST_SPREADS = 3.0  # standard deviations
_LOST_NATS = 10.0  # and nats besides


@dataclass(frozen=True)
class LongRun:
    """The run is cut into ever longer epochs. All but the last two are discarded as burn-in."""

    populations: tuple[Integers, ...]
    """The states of 64 chains for each job."""
    older: Sums
    newer: Sums
    anchor: Integers
    """States from which the control variate takes its coefficients."""
    sweeps: float = 0.0
    epoch_end: float = 1.0

    @classmethod
    def start(
        cls,
        model: ChainModel,
        annealed: Integers,
        shared_state: SharedState,
        rng: np.random.Generator,
    ) -> Self:
        """Start three groups far from the annealed ones, so that they can find other modes.

        Those are at the first states, at the last, and where other solvers suggest or at random.
        """
        far = model.random_states(rng)
        far[:, ::GROUPS] = 0
        far[:, 1::GROUPS] = model.sizes[:, None] - 1
        suggested = [state.row for state in shared_state.states[:2]]
        beliefs = shared_state.beliefs
        if beliefs:
            noise = rng.gumbel(size=len(beliefs.of_variables))
            suggested.append(model.flat.likeliest(beliefs.of_variables + noise))
        for index, row in enumerate(suggested):
            far[:, 2 + index * GROUPS] = row
        model.anneal(far, np.ones(_SETTLING), rng, Budget())
        states = np.where(_DISPERSED & (model.log_values(far) > -np.inf), far, annealed)
        states = np.ascontiguousarray(states)
        return cls((states,), model.no_sums(), model.no_sums(), states)

    def plus(self, populations: tuple[Integers, ...], sums: Sums) -> Self:
        populations += self.populations[len(populations) :]
        sweeps = self.sweeps + sums.sweeps
        return replace(self, populations=populations, newer=self.newer + sums, sweeps=sweeps)

    def in_next_epoch(self, model: ChainModel) -> Self:
        """Drop the oldest sums, and any dispersed chain that is stuck far below the rest."""
        populations = []
        for states in self.populations:
            values = model.log_values(states)
            usual = values[~_DISPERSED]
            floor = usual.min() - _LOST_SPREADS * usual.std() - _LOST_NATS
            is_lost = _DISPERSED & (values < floor)
            # In reverse order, each dispersed chain lines up with an annealed one.
            populations.append(np.ascontiguousarray(np.where(is_lost, states[:, ::-1], states)))
        return type(self)(
            tuple(populations),
            self.newer,
            model.no_sums(),
            populations[0],
            self.sweeps,
            _EPOCH_GROWTH * self.sweeps,
        )

    @cached_property
    def sums(self) -> Sums:
        return self.older + self.newer

    @cached_property
    def effective_sizes(self) -> Floats:
        """For each state of each variable."""
        means = self.sums.singles[:, CONDITIONAL] / (PER_GROUP * self.sums.sweeps)
        return effective_sizes(means, CHAINS * self.sums.sweeps)

    def outputs(self, model: ChainModel, responses: sparse.csr_array | None) -> Floats:
        """Return each group's estimate, less a control variate if that reduces the variance.

        A draw less its conditional probability is a residual, of mean zero. It shifts the
        neighbours' conditionals, which shift theirs, and to first order that is a linear system.
        """
        sums = self.sums
        plain = model.outputs(sums) / PER_GROUP
        owners = np.searchsorted(model.offsets, model.picks, side="right")
        if len(owners):  # sums in single precision drift, by more than a rare event's probability
            is_first = np.diff(owners, prepend=-1) != 0
            totals = np.add.reduceat(plain, np.flatnonzero(is_first))
            plain = plain / totals[is_first.cumsum() - 1]
        if responses is None:
            return plain
        probabilities, residuals = sums.singles.transpose(1, 0, 2) / (PER_GROUP * sums.sweeps)
        undrawn = _undrawn(model, probabilities, residuals, sums.sweeps)
        if undrawn.any():
            plain = np.maximum(plain + _propagated(responses, undrawn)[model.picks], plain / 2)
        noise = _propagated(responses, (residuals + undrawn).astype(np.float32))
        corrected = plain - noise[model.picks]
        before = plain.var(axis=1)
        after = corrected.var(axis=1)
        if not after.sum() < _WORTH_CORRECTING * before.sum():
            return plain
        # A variable's states must stay together, or they would not sum to one.
        is_worse = (corrected.mean(axis=1) < plain.mean(axis=1) / 2) | (after > _WORSE * before)
        return np.where(np.isin(owners, owners[is_worse])[:, None], plain, corrected)

    def dump(self) -> dict[str, Any]:
        return {
            "populations": list(self.populations),
            "sums": [list(self.older), list(self.newer)],
            "anchor": self.anchor,
            "sweeps": [self.sweeps, self.epoch_end],
        }

    @classmethod
    def load(cls, data: Mapping[str, Any], sizes: Integers) -> Self:
        anchor = load_states(data["anchor"], sizes)
        populations = [load_states(states, sizes) for states in data["populations"]]
        older, newer = (Sums(*arrays) for arrays in data["sums"])
        require(populations and all(s.shape[1] == CHAINS for s in (anchor, *populations)), "chains")
        require((older + newer).singles.shape == (sizes.sum(), 2, GROUPS), "chains")
        return cls(tuple(populations), older, newer, anchor, *map(float, data["sweeps"]))


def _undrawn(model: ChainModel, probabilities: Floats, residuals: Floats, sweeps: float) -> Floats:
    """Return the mass of the states that were never drawn, at the cost of the commonest ones.

    That is no noise but a bias, and it is all that is known of what such states would cause.
    """
    is_undrawn = (probabilities + residuals).sum(axis=1) * PER_GROUP * sweeps < 0.5
    undrawn = probabilities * is_undrawn[:, None]
    commonest = model.offsets[:-1] + model.flat.likeliest(probabilities.sum(axis=1))
    undrawn[commonest] -= np.add.reduceat(undrawn, model.offsets[:-1])
    return np.asarray(undrawn)


def _propagated(responses: sparse.csr_array, shifts: NDArray[np.floating]) -> Floats:
    """Return (R + R^2 + ...) shifts: their effect on the neighbours, on theirs, and so on.

    Sharp tables can make that series diverge. It is then cut off at its smallest term.
    """
    step: Floats = responses @ shifts
    total = step
    best = total
    unit = float(np.linalg.norm(shifts)) + 1e-300
    smallest = float(np.linalg.norm(step))
    for _ in range(_MOST_ITERATIONS):
        step = responses @ step
        size = float(np.linalg.norm(step))
        if size <= _CONVERGED * unit:
            return total
        if not size < _DIVERGED * unit:
            break
        total = total + step
        if size < smallest:
            best = total
            smallest = size
    return best


def load_states(states: Integers, sizes: Integers) -> Integers:
    """Check saved states, and return them in the type that the kernels read."""
    require(states.ndim == 2 and len(states) == len(sizes), "chains")
    require(((states >= 0) & (states < sizes[:, None])).all(), "chains")
    return states.astype(np.min_scalar_type(sizes.max(initial=1) - 1))
