"""One rule makes the reported estimate out of all that the solvers have.

1. Leave out a sampler that has missed mass which another has found. If that other is one
   lucky sample, or too rough to tell where the mass lies, only flag it.
2. Of the rest, take the one with the least expected error.
3. Widen its intervals to reach any sound, independent estimate that it does not agree with. If it
   is flagged, allow for the mass that others see and it does not. If beliefs guide it and nothing
   has checked it, it gets no interval.
4. Move it towards an approximation, such as beliefs, by the share of their distance that is noise.

An *approximation* is an estimate with no error bar. One with a diagnostic is *flagged*.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccinfer.engine.estimate import MORE_WORK, Summary
from ccinfer.engine.solver import Solver

DISAGREE = f"Two independent estimates disagree by more than their errors. {MORE_WORK}"
UNCHECKED = (
    "The evidence is so rare that only a guided sampler has reached it, and no independent one "
    f"has checked that it found every cause. {MORE_WORK}"
)

_DISAGREEMENT = 6.0  # standard errors, beyond luck even among thousands of probabilities
_PLAUSIBLE = 4.0  # standard errors, or samples' worth of mass
_FEWEST_DEGREES = 4.0  # of freedom, for an estimate to check another
_NEGLIGIBLE = 0.01  # in a probability, or in log Z
_LOG_OVERSHOOT = 3.0  # one unbiased estimate in twenty is this much too high (Markov's inequality)
_LOG_FLUKE = 7.0  # and one in a thousand this much
_LOG_SHORTFALL = 1.0  # an error bar on weights cannot be trusted to reach further up than this
_LOG_SLACK_PER_STATE = 0.005  # by which a total with no error bar may well be off
_WITHIN_NOISE = 4.0  # times the chi-square that a sampler's errors predict, so twice those errors
_TELLING_ERROR = 0.1  # in Hellinger's distance; a rougher estimate would agree with any mode
_LEAST_WEIGHT = 0.25  # a smaller one gains little, and gives mass to states that have next to none
# An approximation's usual chi-square for each variable: about 0.03 and 0.2 in Hellinger's distance.
_IF_CONVERGED = 0.007
_IF_NOT_CONVERGED = 0.3


class Estimate(NamedTuple):
    solver: Solver
    summary: Summary


def combine(solvers: Sequence[Solver]) -> Estimate:
    """Return the estimate to report, with the solver that it is mostly owed to."""
    approximation = _approximation(solvers)
    sampled = credible(solvers)
    if not sampled:
        assert approximation is not None
        return approximation
    leader = min(sampled, key=lambda solver: sampled[solver].risk)
    _, approximations = _estimates_of(solvers)
    estimate = Estimate(leader, _checked(leader, sampled, approximations))
    return _shrunk(estimate, approximation) if approximation else estimate


def leading(solvers: Sequence[Solver]) -> Solver:
    """Return the best sampler, or else the solver with the best state."""
    sampled = credible(solvers)
    if sampled:
        return min(sampled, key=lambda solver: sampled[solver].risk)
    return max(solvers, key=lambda solver: (solver.best.log_value, solver.has_answer))


def credible(solvers: Sequence[Solver]) -> dict[Solver, Summary]:
    """Step 1. An unbiased estimate of Z is often far too low, but seldom far too high."""
    sampled, approximations = _estimates_of(solvers)
    return {
        solver: summary
        for solver, summary in sampled
        if not any(_displaces(other.summary, summary) for other in sampled)
        and not any(_outweighs(other, summary) for other in approximations)
    }


def challenged(solvers: Sequence[Solver]) -> set[Solver]:
    """Return the samplers whose small errors are no reason to spend less on the others.

    Those are the refuted ones, and any whose weights sum to far less than another's.
    """
    sampled, _ = _estimates_of(solvers)
    trusted = credible(solvers)
    lowest = max((other.log_total for other in trusted.values()), default=0.0) - _LOG_SHORTFALL
    return {
        solver
        for solver, summary in sampled
        if solver not in trusted or (summary.rests_on_total and summary.log_total < lowest)
    }


def has_missed_mass(solvers: Sequence[Solver], best: Summary) -> bool:
    """Tell whether some solver is sure of more mass than the reported estimate has found."""
    totals = [(solver.log_lower_bound, 0.0) for solver in solvers]
    totals += [(other.log_total, other.log_total_error) for other in credible(solvers).values()]
    for log_total, error in totals:
        allowed = _NEGLIGIBLE + _DISAGREEMENT * math.hypot(error, best.log_total_error)
        if log_total - best.log_total > allowed:
            return True
    return False


def _estimates_of(solvers: Sequence[Solver]) -> tuple[list[Estimate], list[Estimate]]:
    """Return the samplers' estimates, and the approximations."""
    sampled: list[Estimate] = []
    approximations: list[Estimate] = []
    for solver in solvers:
        summary = solver.summary()
        if summary:
            (sampled if solver.is_sampler else approximations).append(Estimate(solver, summary))
    return sampled, approximations


def _displaces(other: Summary, summary: Summary) -> bool:
    """Tell whether the mass that another sampler has found is reason to leave `summary` out."""
    if not _has_more_mass(other, summary):
        return False
    is_one_sample = not other.degrees_of_freedom
    if is_one_sample and not summary.diagnostic:
        return other.log_total > summary.log_total + _LOG_FLUKE
    # A chain's total may be all that is wrong. Had it missed a mode, its posteriors would differ.
    return summary.rests_on_total or not _agrees(other, summary)


def _casts_doubt(other: Summary, summary: Summary) -> bool:
    """More mass is a sign of a missed mode, unless `other` is precise enough to rule that out."""
    variables = float(other.posteriors.sum())
    is_precise = other.squared_error <= _TELLING_ERROR**2 * variables
    return _has_more_mass(other, summary) and not (is_precise and _agrees(other, summary))


def _has_more_mass(other: Summary, summary: Summary) -> bool:
    """Tell whether another sampler has found clearly more mass than `summary` allows for."""
    reach = _LOG_SHORTFALL if summary.rests_on_total else math.inf
    highest = summary.log_total + min(_PLAUSIBLE * summary.log_total_error, reach)
    lowest = other.log_total - min(_PLAUSIBLE * other.log_total_error, _LOG_OVERSHOOT)
    return highest < lowest - _NEGLIGIBLE / 10


def _agrees(other: Summary, summary: Summary) -> bool:
    """Tell whether the errors of `other` explain the distance between the posteriors."""
    noise, distance = _noise_and_distance(other, summary)
    return math.isfinite(noise) and distance < _WITHIN_NOISE * noise


def _outweighs(approximation: Estimate, summary: Summary) -> bool:
    """A partial count is a certain bound. Converged beliefs only refute what is flagged anyway."""
    other = approximation.summary
    if other.is_lower_bound:
        reach = min(_PLAUSIBLE * summary.log_total_error + _NEGLIGIBLE, _LOG_OVERSHOOT)
        is_short = summary.log_total + reach < other.log_total
        return is_short and bool(summary.rests_on_total or summary.diagnostic)
    is_weak = bool(summary.diagnostic) and summary.rests_on_total
    lowest = other.log_total - _LOG_OVERSHOOT - _slack(approximation)
    return is_weak and other.is_settled and summary.log_total < lowest


def _checked(
    leader: Solver, sampled: Mapping[Solver, Summary], approximations: Sequence[Estimate]
) -> Summary:
    """Step 3. A guided sampler shares the blind spots of its guide, so it checks no other."""
    summary = sampled[leader]
    others = {solver: other for solver, other in sampled.items() if solver is not leader}
    if any(_casts_doubt(other, summary) for other in others.values()):
        summary = replace(summary, diagnostic=DISAGREE)
    if summary.diagnostic:
        summary = replace(summary, missed=_share_missed(summary, others, approximations))
    if not summary.rests_on_total:
        surest = max(sampled.values(), key=lambda other: (_low_total(other), other.log_total))
        summary = replace(
            summary, log_total=surest.log_total, log_total_error=surest.log_total_error
        )
    checks = [other for solver, other in others.items() if _can_check(solver, other)]
    if leader.is_guided and not checks:
        return replace(summary, diagnostic=UNCHECKED, is_unknown=np.ones(len(summary.errors), bool))
    for check in checks:
        summary = _reaching(summary, check)
    return summary


def _share_missed(
    summary: Summary, others: Mapping[Solver, Summary], approximations: Sequence[Estimate]
) -> float:
    """Return the share of the highest of the others' totals that `summary` has not found."""
    totals = [summary.log_total]
    for other in others.values():
        totals.append(other.log_total - min(other.log_total_error, _LOG_OVERSHOOT))
    totals += [estimate.summary.log_total - _slack(estimate) for estimate in approximations]
    return -math.expm1(summary.log_total - max(totals))


def _low_total(summary: Summary) -> float:
    """Return the lower end of the 95% interval of log Z."""
    return summary.log_total - 2 * summary.log_total_error


def _can_check(solver: Solver, summary: Summary) -> bool:
    if solver.is_guided or summary.diagnostic:
        return False
    return summary.is_settled and summary.degrees_of_freedom > _FEWEST_DEGREES


def _reaching(summary: Summary, other: Summary) -> Summary:
    """If the two clearly disagree anywhere, widen the errors wherever they are far apart."""
    gaps = abs(other.posteriors - summary.posteriors)
    allowed = _DISAGREEMENT * np.hypot(other.errors, summary.errors) + _PLAUSIBLE * other.unseen
    if not (gaps > allowed + _NEGLIGIBLE).any():
        return summary
    errors = np.where(gaps > allowed / 2, np.maximum(summary.errors, gaps / 2), summary.errors)
    return replace(summary, errors=errors, diagnostic=DISAGREE)


def _approximation(solvers: Sequence[Solver]) -> Estimate | None:
    """Return converged beliefs, unless a total refutes them. Else average all approximations."""
    sampled, approximations = _estimates_of(solvers)
    if not approximations:
        return None
    totals = [summary.log_total for _, summary in approximations if summary.is_lower_bound]
    totals += [summary.log_total for _, summary in sampled]
    log_found = max(totals, default=-math.inf)
    for estimate in approximations:
        highest = estimate.summary.log_total + _LOG_OVERSHOOT + _slack(estimate)
        if estimate.summary.is_settled and highest >= log_found:
            return estimate
    solver, summary = max(approximations, key=lambda estimate: estimate.summary.is_lower_bound)
    mean = replace(
        summary,
        posteriors=np.mean([estimate.summary.posteriors for estimate in approximations], axis=0),
        log_total=log_found if totals else summary.log_total,
        is_settled=False,
    )
    return Estimate(solver, mean)


def _shrunk(estimate: Estimate, approximation: Estimate) -> Estimate:
    """Step 4 (James and Stein, 1961). The errors stay at least those of the sampler."""
    summary = estimate.summary
    rough = approximation.summary
    if not summary.degrees_of_freedom:
        return approximation
    noise, distance = _noise_and_distance(summary, rough)
    if not noise:
        return estimate
    variables = float(rough.posteriors.sum())
    least_bias = _IF_NOT_CONVERGED * variables
    if rough.is_settled:
        # A few probabilities can agree by luck, so beliefs have to earn their weight on many.
        least_bias = min(noise * 2 / max(variables - 2, 1e-9), _IF_CONVERGED * variables)
    weight = noise / (noise + max(distance - noise, least_bias))
    if weight < _LEAST_WEIGHT:
        return estimate
    moves = weight * (rough.posteriors - summary.posteriors)
    moved = replace(
        summary, posteriors=summary.posteriors + moves, errors=np.hypot(summary.errors, moves)
    )
    return Estimate(approximation.solver if weight > 0.5 else estimate.solver, moved)


def _slack(approximation: Estimate) -> float:
    return _LOG_SLACK_PER_STATE * sum(approximation.solver.problem.graph.cardinalities.values())


def _noise_and_distance(summary: Summary, other: Summary) -> tuple[float, float]:
    """Return the chi-square between two estimates: as the first's errors predict, and as it is."""
    scales = np.maximum(np.maximum(other.posteriors, summary.posteriors), 1e-300)
    gaps = other.posteriors - summary.posteriors
    # A chi-square is eight times a squared Hellinger distance.
    noise = float((summary.errors**2 / scales).sum()) + 8 * summary.unseen_error
    return noise, float((gaps**2 / scales).sum())
