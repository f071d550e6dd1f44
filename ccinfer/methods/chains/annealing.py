"""Annealed importance sampling (Neal, 2001): cool fresh chains, and weigh each by its path.

The weights give log Z, and the mass of modes between which no chain moves.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ccinfer.engine.estimate import Summary, few_weights_factor, ratio_estimate
from ccinfer.errors import require
from ccinfer.methods.chains.model import ChainModel
from ccinfer.methods.chains.simd import CHAINS, GROUPS
from ccinfer.support.arrays import Floats, Integers, log_sum, normalized
from ccinfer.support.budget import Budget

SHORTEST = 8  # sweeps in one pass
_LONGEST = 2**17  # likewise
FEWEST_EFFECTIVE = 24  # effective sample size, below which the weights are not relied on
_SAVED_KEYS = {
    "total_weight": "emphasis",
    "lognormal_estimate": "log_guess",
    "lognormal_error": "guess_error",
}
"""The fields that have another name in a saved file."""
_KNOTS = 64  # inverse temperatures, between which the schedule is linear
_EVEN_SHARE = 0.3  # of the steps are spread evenly, whatever the last pass suggests
_GROWTH_BY_EFFECTIVE_SHARE = ((0.05, 4.0), (0.3, 1.5), (0.7, 1.0), (math.inf, 0.8))
"""Pairs of a limit on a pass's effective share of its chains, and the next pass's relative length.

Uneven weights call for a longer pass. Even ones allow shorter passes, and so more of them.
"""
_OCTILE_IN_DEVIATIONS = 1.1  # about how far the top eighth of a normal lies above its median
_VARIANCES_PER_ERROR = 6  # so the error is a third of what a log-normal adds to its median
_FIRST_KNOT = 0.02  # the first inverse temperature above zero, at most
_FIRST_LOG_STEP = 0.3  # nats by which the sharpest site's states may differ at that knot


class Pass(NamedTuple):
    """One annealing of 64 chains, in `length` sweeps."""

    length: int
    log_weights: Floats
    log_values: Floats
    states: Integers
    outputs: Floats
    """The posteriors for each group of chains, by weight."""
    lengths: Floats
    """The thermodynamic length between two knots, which says where steps are needed."""


def run_pass(
    model: ChainModel, betas: Floats, sweeps: int, rng: np.random.Generator, budget: Budget
) -> Pass:
    """Anneal through `betas`, and then measure for `sweeps`."""
    states = model.random_states(rng)
    steps = np.diff(betas, prepend=0.0)
    trace, log_values, log_weights = cool(model, states, betas, rng, budget)
    shares = normalized(log_weights.reshape(-1, GROUPS), axis=0).ravel()
    outputs = model.outputs(model.run(states, sweeps, shares, rng, budget))
    length_so_far = np.append(0.0, (trace.std(axis=1) * steps).cumsum())
    lengths = np.diff(np.interp(_knots(model), np.append(0.0, betas), length_so_far))
    return Pass(len(betas), log_weights, log_values, states, outputs, lengths)


def cool(
    model: ChainModel, states: Integers, betas: Floats, rng: np.random.Generator, budget: Budget
) -> tuple[Floats, Floats, Floats]:
    """Anneal in place. Return the log values on the way and at the end, and the log weights."""
    trace = model.anneal(states, betas, rng, budget)
    steps = np.diff(betas, prepend=0.0)
    log_values = model.log_values(states)
    log_weights = np.where(log_values > -np.inf, model.log_states + steps @ trace, -np.inf)
    return trace, log_values, log_weights


@dataclass(frozen=True)
class Passes:
    """All passes so far. Each counts in proportion to its length, which is set before it runs."""

    outputs: Floats
    """The posteriors, with a column for each group of chains."""
    log_masses: Floats = field(default_factory=lambda: np.full(GROUPS, -np.inf))
    """Each group's sum of weights."""
    lengths: Floats = field(default_factory=lambda: np.zeros(_KNOTS))
    """A moving average of the passes' thermodynamic lengths."""
    log_squares: float = -math.inf
    """The sum of the squared weights."""
    total_weight: float = 0.0
    """The sum of the lengths of all chains' passes, by which the masses are divided."""
    next_length: float = 128.0
    log_highest: float = -math.inf
    """The value of the best state in which a chain has ended."""
    lognormal_estimate: float = -math.inf
    lognormal_error: float = 0.0
    """What log Z would be if the last pass's weights were log-normal, and how sure that is."""

    def schedule(self, model: ChainModel, length: int) -> Floats:
        """Return `length` inverse temperatures, spaced mostly by thermodynamic length."""
        knots = _knots(model)
        measured = self.lengths if self.lengths.any() else np.ones(_KNOTS)
        shares = (1 - _EVEN_SHARE) * measured / measured.sum() + _EVEN_SHARE * np.diff(knots)
        betas = np.interp(np.arange(1, length + 1) / length, np.append(0, shares.cumsum()), knots)
        return np.append(betas[:-1], 1.0)

    def plus(self, new: Pass) -> Self:
        logs = new.log_weights + math.log(new.length)
        added = log_sum(logs.reshape(-1, GROUPS), axis=0)
        old_shares, new_shares = normalized(np.array([self.log_masses, added]), axis=0)
        effective_share = 0.0
        if logs.max() > -np.inf:
            effective_share = math.exp(2 * log_sum(logs) - log_sum(2 * logs)) / CHAINS
        growth = next(
            growth for limit, growth in _GROWTH_BY_EFFECTIVE_SHARE if effective_share < limit
        )
        # Fit a normal to the log weights, by their median and their top octile.
        median, octile = np.sort(new.log_weights)[[CHAINS // 2, 7 * CHAINS // 8]].tolist()
        variance = ((octile - median) / _OCTILE_IN_DEVIATIONS) ** 2 if median > -math.inf else 0.0
        return replace(
            self,
            outputs=old_shares * self.outputs + new_shares * new.outputs,
            log_masses=np.logaddexp(self.log_masses, added),
            lengths=(self.lengths + new.lengths) / 2,
            log_squares=float(np.logaddexp(self.log_squares, log_sum(2 * logs))),
            total_weight=self.total_weight + CHAINS * new.length,
            next_length=min(max(growth * new.length, 4 * SHORTEST), _LONGEST),
            log_highest=max(self.log_highest, float(new.log_values.max())),
            lognormal_estimate=median + variance / 2,
            lognormal_error=variance / _VARIANCES_PER_ERROR,
        )

    @property
    def has_answer(self) -> bool:
        return self.log_squares > -math.inf

    @cached_property
    def effective_size(self) -> float:
        return math.exp(2 * log_sum(self.log_masses) - self.log_squares) if self.has_answer else 0.0

    @cached_property
    def summary(self) -> Summary:
        log_total = float(log_sum(self.log_masses)) - math.log(self.total_weight)
        error = float(GROUPS * normalized(self.log_masses).std(ddof=1)) / math.sqrt(GROUPS)
        error *= few_weights_factor(self.effective_size)
        if self.effective_size < FEWEST_EFFECTIVE / 2:  # the weights that matter were never drawn
            shortfall = max(0.0, self.lognormal_estimate - log_total)
            error = math.hypot(error, shortfall, self.lognormal_error)
        summary = ratio_estimate(self.log_masses, self.outputs.T, log_total, error)
        return replace(summary, unseen=1 / self.effective_size)

    def dump(self) -> dict[str, Any]:
        names = self.__dataclass_fields__
        return {_SAVED_KEYS.get(name, name): getattr(self, name) for name in names}

    @classmethod
    def load(cls, data: Mapping[str, Any], output_count: int) -> Self:
        names = {key: name for name, key in _SAVED_KEYS.items()}
        passes = cls(**{names.get(key, key): value for key, value in data.items()})
        shapes = passes.outputs.shape, passes.log_masses.shape, passes.lengths.shape
        require(shapes == ((output_count, GROUPS), (GROUPS,), (_KNOTS,)), "annealing")
        require(SHORTEST <= passes.next_length <= _LONGEST, "annealing")
        require(passes.total_weight >= 0, "annealing")
        return passes


def _knots(model: ChainModel) -> Floats:
    """Inverse temperatures from 0 to 1, and dense where the sharpest tables begin to count."""
    first = min(_FIRST_KNOT, _FIRST_LOG_STEP / model.widest_range)
    return np.append(0.0, np.geomspace(first, 1.0, _KNOTS))
