"""Compare the estimates of one problem, and decide what to report."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccinfer.engine.estimate import MORE_WORK, Summary
from ccinfer.engine.solver import Solver

DISAGREE = f"Two independent estimates disagree by more than their errors. {MORE_WORK}"

_DISAGREEMENT = 6.0  # standard errors
_NEGLIGIBLE = 0.01
_PLAUSIBLE = 4.0  # standard errors
_LOG_OVERSHOOT = 3.0  # one unbiased estimate in twenty is this much too high (Markov's inequality)
_LOG_SHORTFALL = 1.0  # an error bar on weights cannot be trusted to reach further up than this
_LOG_SLACK_PER_STATE = 0.005  # by which a total with no error bar may well be off
_WITHIN_NOISE = 4.0  # times the chi-square that a sampler's errors predict, so twice those errors
_USUAL_DISTANCE = 0.003  # a settled guess's chi-square for each state; about 0.03 in Hellinger's


class Verdict(NamedTuple):
    solver: Solver
    summary: Summary


def verdict(solvers: Sequence[Solver]) -> Verdict:
    """Take the surest sampler, checked by its rivals and helped by a guess that it bears out."""
    unsampled = [Verdict(s, own) for s in solvers if not s.is_sampler and (own := s.summary())]
    guess = next((own for own in unsampled if not own.summary.is_portion), None)
    portion = next((own for own in unsampled if own.summary.is_portion), None)
    found = credible(solvers)
    if portion and _is_all_there_is(portion.summary, guess, found.values()):
        return _hedged(portion, guess) if guess else portion
    if not found:
        assert guess is not None
        return guess
    first = min(found, key=lambda solver: found[solver].squared_error)
    summary = found[first]
    if not summary.rests_on_total:
        total = min(found.values(), key=lambda other: other.log_total_error)
        summary = replace(summary, log_total=total.log_total, log_total_error=total.log_total_error)
    for solver, other in found.items():
        if solver.method != first.method:
            summary = _checked(summary, other)
    sampled = Verdict(first, summary)
    if any(solver.has_weighed_modes for solver in found):  # a guess settles in one of them
        return sampled
    return _vouching(sampled, guess) if guess and guess.summary.is_settled else sampled


def surest(solvers: Sequence[Solver]) -> Solver:
    if found := credible(solvers):
        return min(found, key=lambda solver: found[solver].squared_error)
    return max(solvers, key=lambda solver: (solver.best.log_value, solver.has_answer))


def credible(solvers: Sequence[Solver]) -> dict[Solver, Summary]:
    """Leave out a solver that has missed mass: an unbiased estimate of Z rarely overshoots far."""
    summaries = {s: found for s in solvers if s.is_sampler and (found := s.summary())}

    def lowest(summary: Summary) -> float:
        return summary.log_total - min(_PLAUSIBLE * summary.log_total_error, _LOG_OVERSHOOT)

    def highest(summary: Summary) -> float:
        reach = _LOG_SHORTFALL if summary.rests_on_total else math.inf
        return summary.log_total + min(_PLAUSIBLE * summary.log_total_error, reach)

    def refutes(rival: Summary, summary: Summary) -> bool:
        if highest(summary) >= lowest(rival) - _NEGLIGIBLE / 10:
            return False
        if summary.rests_on_total:
            return True
        # Its total may be all that is wrong. Had it missed a mode, the posteriors would differ too.
        noise, distance = _noise_and_distance(rival, summary)
        return not distance < _WITHIN_NOISE * noise < math.inf

    return {
        solver: summary
        for solver, summary in summaries.items()
        if not any(refutes(rival, summary) for rival in summaries.values())
    }


def is_far_below(solver: Solver, others: Iterable[Summary]) -> bool:
    """Tell whether an estimate has missed mass, even by its own account of its error."""
    if (summary := solver.summary()) is None:
        return False
    reach = summary.log_total + _PLAUSIBLE * summary.log_total_error
    return any(reach < other.log_total - _LOG_OVERSHOOT for other in others)


def _is_all_there_is(portion: Summary, guess: Verdict | None, sampled: Iterable[Summary]) -> bool:
    """Tell whether every estimate is unsettled, or has missed mass that is known to be there."""
    floor = portion.log_total - _LOG_OVERSHOOT
    if guess and guess.summary.is_settled and guess.summary.log_total >= floor - _slack(guess):
        return False
    return all(own.log_total < floor and (own.rests_on_total or own.doubt) for own in sampled)


def _hedged(portion: Verdict, guess: Verdict) -> Verdict:
    """Neither has an error bar, and their mean is seldom much further off than the better one."""
    posteriors = (portion.summary.posteriors + guess.summary.posteriors) / 2
    return Verdict(portion.solver, replace(portion.summary, posteriors=posteriors))


def _slack(guess: Verdict) -> float:
    return _LOG_SLACK_PER_STATE * sum(guess.solver.problem.graph.cardinalities.values())


def _checked(summary: Summary, other: Summary) -> Summary:
    """Widen the errors wherever a sound rival disagrees."""
    if not other.is_settled or other.doubt or other.degrees_of_freedom <= _PLAUSIBLE:
        return summary
    gaps = abs(other.posteriors - summary.posteriors)
    allowed = _DISAGREEMENT * np.hypot(other.errors, summary.errors) + _PLAUSIBLE * other.unseen
    if not (gaps > allowed + _NEGLIGIBLE).any():
        return summary
    errors = np.where(gaps > allowed / 2, np.maximum(summary.errors, gaps / 2), summary.errors)
    return replace(summary, errors=errors, doubt=DISAGREE)


def _vouching(sampled: Verdict, guess: Verdict) -> Verdict:
    """Move toward a guess by the share of their distance that is noise (James and Stein, 1961)."""
    summary, guessed, slack = sampled.summary, guess.summary, _LOG_OVERSHOOT + _slack(guess)
    has_missed_mass = summary.rests_on_total and summary.log_total < guessed.log_total - slack
    if not summary.degrees_of_freedom and guessed.log_total < summary.log_total - slack:
        # Among zeros, messages can settle on a total that even one sample refutes.
        return Verdict(guess.solver, replace(guessed, log_total=summary.log_total))
    if not summary.degrees_of_freedom or (summary.doubt and has_missed_mass):
        return guess
    gaps = guessed.posteriors - summary.posteriors
    noise, distance = _noise_and_distance(summary, guessed)
    # A few probabilities can agree by luck, so the guess has to earn its weight on many, unless
    # the sampler is rougher than guesses usually are.
    earned = 1 - 2 / max(len(gaps) / 2, 2)
    usual = noise / (noise + _USUAL_DISTANCE * len(gaps)) if noise else 0.0
    weight = max(earned, usual) * min(1.0, noise / distance) if distance else 0.0
    posteriors = summary.posteriors + weight * gaps
    errors = np.hypot(summary.errors, weight * gaps)
    moved = replace(summary, posteriors=posteriors, errors=errors)
    return Verdict(guess.solver if weight > 0.5 else sampled.solver, moved)


def _noise_and_distance(summary: Summary, other: Summary) -> tuple[float, float]:
    """Return the chi-square between two estimates: as the first's errors predict, and as it is."""
    scales = np.maximum(np.maximum(other.posteriors, summary.posteriors), 1e-300)
    gaps = other.posteriors - summary.posteriors
    return float((summary.errors**2 / scales).sum()), float((gaps**2 / scales).sum())


def has_missed_mass(solvers: Sequence[Solver], best: Summary) -> bool:
    """Tell whether some solver is sure of more mass than the reported estimate has found."""
    floors = [(solver.log_lower_bound, 0.0) for solver in solvers]
    floors += [(s.log_total, s.log_total_error) for s in credible(solvers).values()]
    return any(
        floor - best.log_total
        > _NEGLIGIBLE + _DISAGREEMENT * math.hypot(error, best.log_total_error)
        for floor, error in floors
    )
