"""The running estimate: rounds of samples, averaged, and the spread between them.

Each round is unbiased whatever came before it, so the rounds' errors are uncorrelated and their
spread measures the error. Nothing here relies on the weights within a round looking healthy.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from ccinfer.errors import require
from ccinfer.support.arrays import Booleans, Floats, Integers, log_sum, normalized

MORE_WORK = "Call partial_fit, or raise time_limit or n_samples."

_FEWEST_EFFECTIVE = 20  # samples, below which an estimate is flagged
_FEWEST_ROUNDS_TO_STOP = 8  # at a tolerance
_FEW_WEIGHTS = 3  # errors are widened by one plus this over the root of the effective size
_STEADY_LOG_TOTAL = 0.1  # an error of log Z, above which the weights may have missed some mass
_MAX_BATCHES = 96
_FEWEST_BATCHES = 6  # that must be left when old ones are dropped
_LOG_MOST_MASS_DROPPED = math.log(1.1)  # old rounds that found more than this are not just noise
_CLEARLY_BETTER = 2.0  # a smaller gain from dropping old rounds is likely to be luck
_CERTAIN = 1e-14  # p (1 - p) below this is rounding, and says nothing of a sample's size
_HARMLESS = 1e-6  # of the mass; if one sample stands for less, a few of them are enough


@dataclass(frozen=True)
class Tally:
    """A weighted sum of leaves: their total mass, and their average posteriors.

    A *leaf* is one assignment of the sampled variables, with all others summed out exactly.
    """

    log_mass: float
    posteriors: Floats

    @classmethod
    def zero(cls, output_count: int) -> "Tally":
        return cls(-math.inf, np.zeros(output_count))

    def __add__(self, other: "Tally") -> "Tally":
        if other.log_mass == -math.inf:
            return self
        share, other_share = normalized(np.array([self.log_mass, other.log_mass]))
        log_mass = float(np.logaddexp(self.log_mass, other.log_mass))
        return Tally(log_mass, share * self.posteriors + other_share * other.posteriors)

    def dump(self) -> list[Any]:
        return [self.log_mass, self.posteriors]

    @classmethod
    def load(cls, data: Sequence[Any], output_count: int) -> "Tally":
        log_mass = float(data[0])
        posteriors = data[1].astype(np.float64)
        require(posteriors.shape == (output_count,), "estimate")
        require(((posteriors >= 0) & (posteriors < 2)).all() and log_mass < np.inf, "estimate")
        return cls(log_mass, posteriors)

    def times(self, factor: float) -> "Tally":
        return Tally(self.log_mass + math.log(factor), self.posteriors)


class Round(NamedTuple):
    """One unbiased estimate of the total, and of the posteriors times the total."""

    total: Tally
    """The exact sum of the leaves visited before, plus an estimate of all the others."""
    samples: int
    """How many samples were drawn, the rejected ones included."""
    log_weights: Floats
    log_inverse_inclusion: Floats
    """Minus the log of each leaf's inclusion probability, which is part of its log weight.

    A sampler that remembers no leaf need only make these positive.
    """
    paths: Integers
    """A row of the states chosen for each leaf."""
    remembered: Booleans
    """Which leaves join the exact sum of later rounds."""
    seconds: float
    is_exact: bool


class RoundBatch(NamedTuple):
    """Consecutive rounds, kept as one so that memory stays bounded."""

    samples: int
    total: Tally
    """The sum of the rounds' totals, each times its samples."""
    round_weight: float
    """The sum of the rounds' weights in the estimate of Z."""
    log_weighted_mass: float
    """The log of the sum of each round's weight times its Z. Fixed weights keep that unbiased."""
    log_residual: float
    log_residual_squares: float
    """The sums of the sampled leaves' weights and of their squares, without the certain leaves."""

    def merge(self, other: "RoundBatch") -> "RoundBatch":
        return RoundBatch(
            self.samples + other.samples,
            self.total + other.total,
            self.round_weight + other.round_weight,
            float(np.logaddexp(self.log_weighted_mass, other.log_weighted_mass)),
            float(np.logaddexp(self.log_residual, other.log_residual)),
            float(np.logaddexp(self.log_residual_squares, other.log_residual_squares)),
        )


@dataclass(frozen=True)
class Summary:
    """Point estimates and their standard errors. An error is infinite until it can be judged."""

    posteriors: Floats
    errors: Floats
    degrees_of_freedom: float
    log_total: float
    log_total_error: float
    unseen: float = 0.0
    """The mass that one sample stands for. An event rarer than this may not have shown up."""
    residual_sample_size: float = math.inf
    """The effective number of samples behind the part of the mass that is not summed exactly."""
    is_settled: bool = True
    """Whether the errors are known well enough to stop at a tolerance."""
    diagnostic: str | None = None
    """Why the errors may be too small."""
    rests_on_total: bool = True
    """Whether the posteriors come from the same weights as the total, and so share its faults."""
    is_unknown: Booleans | None = None
    """Which posteriors could be anywhere, whatever their errors say."""
    missed: float = 0.0
    """The share of the mass that other solvers see, and this estimate has not found."""
    is_lower_bound: bool = False
    """Whether it is an exact sum over only some of the states, so that its total is a floor."""

    @classmethod
    def exact(cls, total: Tally) -> "Summary":
        return cls(total.posteriors, np.zeros_like(total.posteriors), math.inf, total.log_mass, 0.0)

    @classmethod
    def without_errors(cls, total: Tally, diagnostic: str, **traits: Any) -> "Summary":
        """With no error bar. Nothing is called impossible, since nothing has been proven."""
        posteriors = np.maximum(total.posteriors, 1e-300)
        errors = np.full_like(posteriors, np.inf)
        return cls(posteriors, errors, 0, total.log_mass, math.inf, diagnostic=diagnostic, **traits)

    def quantile(self, level: float) -> float:
        return float(stdtrit(max(self.degrees_of_freedom, 1.0), (1 + level) / 2))

    def interval(self, level: float, outputs: slice = slice(None)) -> tuple[Floats, Floats]:
        """Return Wilson's interval, for the sample size that would give the measured variance.

        It leans away from 0 and 1, as the errors of small probabilities do.
        """
        if self.degrees_of_freedom == math.inf:
            return self.posteriors[outputs], self.posteriors[outputs]
        p = self.posteriors[outputs].clip(0, 1)
        variance = self.errors[outputs] ** 2
        if not np.isfinite(variance).all():
            return np.zeros_like(p), np.ones_like(p)
        spread = p * (1 - p)
        per_sample = np.where(
            spread > _CERTAIN, variance / np.maximum(spread, _CERTAIN), self.unseen
        )
        pull = self.quantile(level) ** 2 * per_sample
        centre = (p + pull / 2) / (1 + pull)
        half = np.sqrt(pull * spread + pull**2 / 4) / (1 + pull)
        # However steady the estimate of a rare event is, its cause may not have been drawn yet.
        undrawn = self._undrawn_mass(level)
        low = np.minimum(centre - half, 1 - undrawn)
        high = np.maximum(centre + half, undrawn)
        if self._may_lack_a_mode:  # which could move any probability
            mode = self._missing_mass(level)
            low = np.minimum(low, p - mode * p)
            high = np.maximum(high, p + mode * (1 - p))
        if self.is_unknown is not None:
            low[self.is_unknown[outputs]] = 0.0
            high[self.is_unknown[outputs]] = 1.0
        return np.clip(low, 0, p), np.clip(high, p, 1)

    @property
    def widened_log_total_error(self) -> float:
        """Such that 1.96 of it allow for the same missing mode as the intervals do."""
        if not (self.rests_on_total and self._may_lack_a_mode):
            return self.log_total_error
        return max(self.log_total_error, self._missing_mass(0.95) / float(ndtri(0.975)))

    def _undrawn_mass(self, level: float) -> float:
        """Return the largest share of the mass that every sample could have missed by luck."""
        return min(1.0, -math.log1p(-level) * self._unseen_at_worst)

    def _missing_mass(self, level: float) -> float:
        """Return the largest share that there is any reason to fear for."""
        return min(1.0, max(self._undrawn_mass(level), self.missed, self._unsteady_mass))

    @property
    def _may_lack_a_mode(self) -> bool:
        has_few_samples = self.residual_sample_size < _FEWEST_EFFECTIVE
        return bool(self.diagnostic) or has_few_samples or self._unsteady_mass > 0

    @property
    def _unsteady_mass(self) -> float:
        """The share of the mass by which weights with a large error may still be short."""
        is_unsteady = self.rests_on_total and _STEADY_LOG_TOTAL < self.log_total_error < math.inf
        return self.log_total_error if is_unsteady else 0.0

    @property
    def _unseen_at_worst(self) -> float:
        """The root of `unseen` for one effective sample, and `unseen` itself once there are enough.

        A handful of heavy-tailed weights can be too low by orders of magnitude.
        """
        enough = min(1.0, self.residual_sample_size / _FEWEST_EFFECTIVE)
        return float(self.unseen ** ((1 + enough) / 2))

    @cached_property
    def standard_errors(self) -> Floats:
        """Such that 1.96 of them either way hold the 95% interval."""
        low, high = self.interval(0.95)
        return np.asarray(np.maximum(high - self.posteriors, self.posteriors - low) / ndtri(0.975))

    @cached_property
    def margin(self) -> float:
        """Return half the width of the widest 95% interval: of a posterior, or else of log Z."""
        if self.degrees_of_freedom == math.inf:
            return 0.0
        if not len(self.posteriors):
            return self.quantile(0.95) * self.widened_log_total_error
        low, high = self.interval(0.95)
        return float((high - low).max() / 2)

    @cached_property
    def squared_error(self) -> float:
        """Return the expected squared Hellinger distance, summed over all posteriors."""
        if not len(self.posteriors):
            return self.log_total_error**2
        return float((self.errors**2 / np.maximum(self.posteriors, 1e-300)).sum() / 8)

    @property
    def unseen_error(self) -> float:
        """What modes that have not shown up add to that. A few heavy samples may agree by luck."""
        return self.unseen / 4 * float(self.posteriors.sum()) if self.diagnostic else 0.0

    @property
    def risk(self) -> float:
        """The expected squared error, by which estimates are compared."""
        return self.squared_error + self.unseen_error


class RunningEstimate:
    """The rounds of one sampler so far, in a bounded number of batches."""

    def __init__(self) -> None:
        self.batches: list[RoundBatch] = []
        self.exact: Tally | None = None
        self.count = 0
        self.rejected = 0
        self.log_weight_sums = np.full(2, -np.inf)  # of the weights, and of their squares
        self._summary: Summary | None = None

    def add(self, drawn: Round) -> None:
        """Each step leaves a valid estimate, in case an exception comes between two."""
        self._summary = None
        self.count += drawn.samples
        self.rejected += drawn.samples - int(np.isfinite(drawn.log_weights).sum())
        if drawn.is_exact:
            self.exact, self.batches = drawn.total, []
            return
        log_weights = drawn.log_weights + math.log(drawn.samples)
        self.log_weight_sums = np.logaddexp(self.log_weight_sums, _moments(log_weights))
        # Later rounds have less left to estimate, so they count for more.
        round_weight = float(drawn.samples * self.count)
        self.batches.append(
            RoundBatch(
                drawn.samples,
                drawn.total.times(drawn.samples),
                round_weight,
                drawn.total.log_mass + math.log(round_weight),
                *_moments(log_weights[drawn.log_inverse_inclusion > 0]),
            )
        )
        if len(self.batches) > _MAX_BATCHES:
            sizes = np.array([batch.samples for batch in self.batches])
            k = int((sizes[:-1] + sizes[1:]).argmin())
            self.batches[k : k + 2] = [self.batches[k].merge(self.batches[k + 1])]

    @property
    def has_answer(self) -> bool:
        totals = [self.exact] if self.exact else (batch.total for batch in reversed(self.batches))
        return any(total.log_mass > -math.inf for total in totals)

    @property
    def effective_sample_size(self) -> float:
        return math.inf if self.exact else _kish(*self.log_weight_sums)

    def summary(self) -> Summary:
        """Sum up. The older rounds are left out of the posteriors when they only add noise.

        Their leaves still count, in the exact part of every later round. But a heavy weight among
        them also stands for leaves like it, and later rounds that met none only look steadier.
        """
        if self.exact is not None:
            return Summary.exact(self.exact)
        if self._summary is None:
            log_total = _log_total(self.batches)
            log_mean = _log_mean(self.batches)
            best = _summarize(self.batches, *log_total)
            recent = self.batches
            while math.ceil(len(recent) / 2) >= _FEWEST_BATCHES:
                recent = recent[len(recent) // 2 :]
                if _log_mean(recent) < log_mean - _LOG_MOST_MASS_DROPPED:
                    continue
                candidate = _summarize(recent, *log_total)
                is_steadier = candidate.squared_error * _CLEARLY_BETTER < best.squared_error
                if is_steadier and candidate.residual_sample_size:
                    best = candidate
            is_settled = len(self.batches) >= _FEWEST_ROUNDS_TO_STOP
            self._summary = replace(best, is_settled=is_settled, diagnostic=self._diagnostic(best))
        return self._summary

    def dump(self) -> dict[str, Any]:
        return {
            "samples": self.count,
            "rejected": self.rejected,
            "log_weight_sums": self.log_weight_sums.tolist(),
            "batches": [[samples, total.dump(), *rest] for samples, total, *rest in self.batches],
        }

    @classmethod
    def load(cls, data: Mapping[str, Any], output_count: int) -> "RunningEstimate":
        estimate = cls()
        estimate.count, estimate.rejected = int(data["samples"]), int(data["rejected"])
        estimate.log_weight_sums = np.array(data["log_weight_sums"], dtype=np.float64).reshape(2)
        estimate.batches = [
            RoundBatch(int(samples), Tally.load(total, output_count), *map(float, numbers))
            for samples, total, *numbers in data["batches"]
        ]
        return estimate

    def _diagnostic(self, summary: Summary) -> str | None:
        if summary.residual_sample_size >= _FEWEST_EFFECTIVE or summary.unseen <= _HARMLESS:
            return None
        return (
            f"The estimate leans on about {summary.residual_sample_size:.0f} of {self.count:,} "
            f"samples ({self.rejected:,} were rejected), so it may have missed a mode and its "
            "intervals may be too narrow. Raise time_limit or memory_limit, and leave size_limit "
            "and proposal on 'auto'."
        )


def student_factor(runs: ArrayLike) -> Floats:
    """Return how much to widen a standard error, so that 1.96 of them make a 95% interval."""
    return np.asarray(stdtrit(np.maximum(np.subtract(runs, 1), 1), 0.975) / ndtri(0.975))


def few_weights_factor(effective_size: float) -> float:
    """Return how much to widen the error of their mean: the heaviest have yet to be drawn."""
    return 1 + _FEW_WEIGHTS / math.sqrt(max(effective_size, 1.0))


def _moments(log_weights: Floats) -> tuple[float, float]:
    return float(log_sum(log_weights)), float(log_sum(2 * log_weights))


def _kish(log_sum_of_weights: float, log_sum_of_squares: float) -> float:
    """Return Kish's effective sample size."""
    if log_sum_of_weights == -math.inf:
        return 0.0
    return math.exp(2 * log_sum_of_weights - log_sum_of_squares)


def _log_mean(batches: Sequence[RoundBatch]) -> float:
    log_masses = np.array([batch.total.log_mass for batch in batches])
    return float(log_sum(log_masses)) - math.log(sum(batch.samples for batch in batches))


def _log_total(batches: Sequence[RoundBatch]) -> tuple[float, float]:
    """Return the log of an unbiased estimate of Z, and its standard error."""
    round_weights = np.array([batch.round_weight for batch in batches])
    log_masses = np.array([batch.log_weighted_mass for batch in batches])
    log_total = float(log_sum(log_masses)) - math.log(round_weights.sum())
    if len(batches) < 2 or log_total == -math.inf:
        return log_total, math.inf
    expected = round_weights / round_weights.sum()
    return log_total, math.sqrt(((normalized(log_masses) - expected) ** 2 / (1 - expected)).sum())


def _summarize(batches: Sequence[RoundBatch], log_total: float, log_total_error: float) -> Summary:
    log_masses = np.array([batch.total.log_mass for batch in batches])
    table = np.array([batch.total.posteriors for batch in batches])
    summary = ratio_estimate(log_masses, table, log_total, log_total_error)
    if not summary.degrees_of_freedom:
        return replace(summary, log_total_error=log_total_error * few_weights_factor(1))
    moments = np.array([(batch.log_residual, batch.log_residual_squares) for batch in batches])
    log_residual, log_squares = log_sum(moments, axis=0)
    if log_residual == -np.inf:  # all were rejected, so nothing shows what one stands for
        unseen = 1 / sum(batch.samples for batch in batches)
    else:
        unseen = math.exp(log_squares - log_residual - log_sum(log_masses))
    size = _kish(log_residual, log_squares)
    error = log_total_error * few_weights_factor(size)
    return replace(summary, unseen=unseen, residual_sample_size=size, log_total_error=error)


def ratio_estimate(
    log_masses: Floats, table: Floats, log_total: float, log_total_error: float
) -> Summary:
    """Average independent rows of posteriors, with a variance that allows for unequal masses."""
    shares = normalized(log_masses)
    posteriors = shares @ table
    if not 0 < shares.max() < 1 - 1e-9:
        errors = np.full_like(posteriors, np.inf)
        return Summary(posteriors, errors, 0, log_total, log_total_error, 1, 0)
    errors = np.sqrt((shares**2 / (1 - shares)) @ (table - posteriors) ** 2)
    return Summary(posteriors, errors, 1 / (shares**2).sum() - 1, log_total, log_total_error)
