"""One rule makes the reported estimate out of all that the solvers have.

1. Leave out a sampler that has missed mass which another has found.
2. Of the rest, take the one with the least expected error.
3. Widen its intervals to reach any sound, independent estimate that it does not agree with. One
   that was guided, and that none of those has checked, gets no interval.
4. Move it towards an approximation, such as beliefs, by the share of their distance that is noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ccinfer.engine.estimate import MORE_WORK, Summary
from ccinfer.engine.solver import Solver

DISAGREE = f"Two independent estimates disagree by more than their errors. {MORE_WORK}"
UNCHECKED = (
    "The evidence is so rare that only a guided sampler has reached it, and no independent one "
    f"has checked that it found every cause. {MORE_WORK}"
)

# Standard errors.
_DISAGREEMENT = 6.0
_PLAUSIBLE = 4.0
_NEGLIGIBLE = 0.01
_LOG_OVERSHOOT = 3.0  # one unbiased estimate in twenty is this much too high (Markov's inequality)
_LOG_SHORTFALL = 1.0  # an error bar on weights cannot be trusted to reach further up than this
_LOG_SLACK_PER_STATE = 0.005  # by which a total with no error bar may well be off
_WITHIN_NOISE = 4.0  # times the chi-square that a sampler's errors predict, so twice those errors
_LEAST_WEIGHT = 0.25  # a smaller one gains little, and gives mass to states that have next to none
# An approximation's usual chi-square for each variable: about 0.03 and 0.2 in Hellinger's distance.
_IF_CONVERGED = 0.007
_IF_NOT_CONVERGED = 0.3


class Estimate(NamedTuple):
    solver: Solver
    summary: Summary


def combine(solvers: Sequence[Solver]) -> Estimate:
    approximation = _approximation(solvers)
    sampled = credible(solvers)
    if not sampled:
        assert approximation is not None
        return approximation
    leader = min(sampled, key=lambda solver: sampled[solver].risk)
    estimate = Estimate(leader, _checked(leader, sampled))
    return _shrunk(estimate, approximation) if approximation else estimate


def leading(solvers: Sequence[Solver]) -> Solver:
    sampled = credible(solvers)
    if sampled:
        return min(sampled, key=lambda solver: sampled[solver].risk)
    return max(solvers, key=lambda solver: (solver.best.log_value, solver.has_answer))


def credible(solvers: Sequence[Solver]) -> dict[Solver, Summary]:
    """Step 1. An unbiased estimate of Z is often far too low, but seldom far too high."""
    sampled = {s: summary for s in solvers if s.is_sampler and (summary := s.summary())}
    unsampled = [
        Estimate(s, summary) for s in solvers if not s.is_sampler and (summary := s.summary())
    ]
    return {
        solver: summary
        for solver, summary in sampled.items()
        if not any(_refutes(other, summary) for other in sampled.values())
        and not any(_outweighs(other, summary) for other in unsampled)
    }


def has_missed_mass(solvers: Sequence[Solver], best: Summary) -> bool:
    """Tell whether some solver is sure of more mass than the reported estimate has found."""
    floors = [(solver.log_lower_bound, 0.0) for solver in solvers]
    floors += [(s.log_total, s.log_total_error) for s in credible(solvers).values()]
    return any(
        floor - best.log_total
        > _NEGLIGIBLE + _DISAGREEMENT * math.hypot(error, best.log_total_error)
        for floor, error in floors
    )


def _refutes(other: Summary, summary: Summary) -> bool:
    reach = _LOG_SHORTFALL if summary.rests_on_total else math.inf
    highest = summary.log_total + min(_PLAUSIBLE * summary.log_total_error, reach)
    lowest = other.log_total - min(_PLAUSIBLE * other.log_total_error, _LOG_OVERSHOOT)
    if highest >= lowest - _NEGLIGIBLE / 10:
        return False
    # A chain's total may be all that is wrong. Had it missed a mode, its posteriors would differ.
    noise, distance = _noise_and_distance(other, summary)
    return summary.rests_on_total or not distance < _WITHIN_NOISE * noise < math.inf


def _outweighs(approximation: Estimate, summary: Summary) -> bool:
    """A partial count is a certain floor. Converged beliefs only refute what is in doubt anyway."""
    other = approximation.summary
    floor = approximation.summary.log_total - _LOG_OVERSHOOT
    if other.is_lower_bound:
        reach = min(_PLAUSIBLE * summary.log_total_error + _NEGLIGIBLE, _LOG_OVERSHOOT)
        is_short = summary.log_total + reach < other.log_total
        return is_short and bool(summary.rests_on_total or summary.diagnostic)
    is_weak = bool(summary.diagnostic and summary.rests_on_total)
    return is_weak and other.is_settled and summary.log_total < floor - _slack(approximation)


def _checked(leader: Solver, sampled: Mapping[Solver, Summary]) -> Summary:
    """Step 3. A guided sampler shares the blind spots of its guide, so it checks no other."""
    summary = sampled[leader]
    if not summary.rests_on_total:
        total = max(
            sampled.values(), key=lambda s: (s.log_total - 2 * s.log_total_error, s.log_total)
        )
        summary = replace(summary, log_total=total.log_total, log_total_error=total.log_total_error)
    checks = [other for s, other in sampled.items() if s is not leader and _can_check(s, other)]
    if leader.is_guided and not checks:
        return replace(summary, diagnostic=UNCHECKED, is_unknown=np.ones(len(summary.errors), bool))
    return reduce(_reaching, checks, summary)


def _can_check(solver: Solver, summary: Summary) -> bool:
    is_sound = (
        summary.is_settled and not summary.diagnostic and summary.degrees_of_freedom > _PLAUSIBLE
    )
    return is_sound and not solver.is_guided


def _reaching(summary: Summary, other: Summary) -> Summary:
    gaps = abs(other.posteriors - summary.posteriors)
    allowed = _DISAGREEMENT * np.hypot(other.errors, summary.errors) + _PLAUSIBLE * other.unseen
    if not (gaps > allowed + _NEGLIGIBLE).any():
        return summary
    errors = np.where(gaps > allowed / 2, np.maximum(summary.errors, gaps / 2), summary.errors)
    return replace(summary, errors=errors, diagnostic=DISAGREE)


def _approximation(solvers: Sequence[Solver]) -> Estimate | None:
    """Converged beliefs, unless a total refutes them. Else the mean of all with no error bar."""
    found = [Estimate(s, summary) for s in solvers if not s.is_sampler and (summary := s.summary())]
    if not found:
        return None
    floors = [e.summary.log_total for e in found if e.summary.is_lower_bound]
    floors += [summary.log_total for s in solvers if s.is_sampler and (summary := s.summary())]
    floor = max(floors, default=-math.inf)
    for estimate in found:
        reach = estimate.summary.log_total + _LOG_OVERSHOOT + _slack(estimate)
        if estimate.summary.is_settled and reach >= floor:
            return estimate
    solver, summary = max(found, key=lambda estimate: estimate.summary.is_lower_bound)
    posteriors = np.mean([estimate.summary.posteriors for estimate in found], axis=0)
    log_total = floor if floors else summary.log_total
    return Estimate(
        solver, replace(summary, posteriors=posteriors, log_total=log_total, is_settled=False)
    )


def _shrunk(estimate: Estimate, approximation: Estimate) -> Estimate:
    """Step 4 (James and Stein, 1961). The errors stay at least those of the sampler."""
    summary = estimate.summary
    rough = approximation.summary
    if not summary.degrees_of_freedom:
        return approximation
    noise, distance = _noise_and_distance(summary, rough)
    if not noise:
        return estimate
    count = float(rough.posteriors.sum())
    # A few probabilities can agree by luck, so beliefs have to earn their weight on many.
    earned = min(noise * 2 / max(count - 2, 1e-9), _IF_CONVERGED * count)
    least_bias = earned if rough.is_settled else _IF_NOT_CONVERGED * count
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
    noise = float((summary.errors**2 / scales).sum()) + 8 * summary.unseen_error
    return noise, float((gaps**2 / scales).sum())
