"""Whose turn it is. As in OR-Tools' CP-SAT, that follows from the time that each has spent.

Every solver with a claim gets a share of the time by its weight, so a wrong guess about which
will succeed costs a constant factor at most. Turns grow with the time spent.
"""

import math
from collections.abc import Mapping, Sequence

from ccinfer.engine import rivals
from ccinfer.engine.clock import Clock
from ccinfer.engine.solver import URGENT, Solver
from ccinfer.support import costs

Claims = Mapping[Solver, float]

_SHARE_TO_FINISH = 0.85  # for a solver that is forecast to; the rest is insurance
_COMFORTABLE = 0.4  # of the time left; with so much to spare, no estimate is needed as insurance
_OUTCLASSED, _SHARE_IF_OUTCLASSED = 100.0, 0.3  # times the leader's cost; of the usual least share
_SHARE_IF_OPEN = 3.0  # times the usual least share, while its error or the leader's is unknown
_SHARE_IF_STARTING = 0.5  # for a head start that other work has delayed, so no rival waits for it
_FAIR_TRIAL = 0.02  # of the time or the samples; a few rounds, so that its error can be judged


def ending(claims: Claims, clock: Clock, seconds: float) -> Solver | None:
    """Return the solver that should be exact soonest, if that is within `seconds`."""
    in_time = [solver for solver in claims if clock.to_finish(solver) <= seconds]
    return min(in_time, key=clock.to_finish, default=None)


def next_solver(claims: Claims, clock: Clock, seconds: float, *, per_sample: bool) -> Solver:
    """Pick the one that is furthest behind its share, counting the step that it has to take."""
    if urgent := [solver for solver, claim in claims.items() if claim == URGENT]:
        return urgent[0]
    weights = {solver: claim for solver, claim in claims.items() if not solver.is_sampler}
    spent = {solver: clock.spent(solver) for solver in claims}
    finisher = ending(claims, clock, seconds)
    if finisher and finisher.is_sampler:  # it has an estimate on the way, and needs no insurance
        return finisher
    samplers = {solver: claim for solver, claim in claims.items() if solver.is_sampler}
    if samplers and not (finisher and clock.to_finish(finisher) < _COMFORTABLE * seconds):
        sampler = _next_sampler(samplers, clock, per_sample=per_sample)
        # What a planner has made is tried before more is planned, however long its rivals took.
        is_fresh = sampler.plan is not None and _is_on_trial(sampler) and not finisher
        pooled = sum(map(spent.__getitem__, samplers))
        weights[sampler], spent[sampler] = 1.0, spent[sampler] if is_fresh else pooled
    if finisher:
        others = sum(weight for solver, weight in weights.items() if solver is not finisher)
        if not others:
            return finisher
        weights[finisher] = others * _SHARE_TO_FINISH / (1 - _SHARE_TO_FINISH)
    return min(weights, key=lambda s: (spent[s] + s.seconds_to_resume) / weights[s])


def companions(first: Solver, claims: Claims, clock: Clock, jobs: int) -> Sequence[Solver]:
    """Pick solvers to run beside `first`, on other cores."""
    apart = [solver for solver in claims if solver.is_apart and solver is not first]
    return sorted(apart, key=lambda solver: clock.spent(solver) / claims[solver])[: jobs - 1]


def _next_sampler(claims: Claims, clock: Clock, *, per_sample: bool) -> Solver:
    """Give each its least share, and the rest to the one that buys accuracy cheapest."""
    spent = {solver: solver.samples if per_sample else clock.spent(solver) for solver in claims}
    specialist = next(filter(_has_a_head_start, claims), None)
    if specialist and _goes_first(specialist):
        return specialist
    if newcomers := [solver for solver in claims if _is_on_trial(solver)]:
        return min(newcomers, key=spent.__getitem__)
    found = rivals.credible(list(claims))
    prices = {solver: summary.squared_error * spent[solver] for solver, summary in found.items()}
    best = min(prices, key=prices.__getitem__, default=None)

    def least_share(solver: Solver) -> float:
        if solver is specialist:
            return _SHARE_IF_STARTING
        is_open = best and (found[best].doubt or prices.get(solver) == math.inf)
        if is_open and not rivals.is_far_below(solver, found.values()):
            return _SHARE_IF_OPEN * claims[solver]
        is_behind = best and not prices.get(solver, math.inf) <= _OUTCLASSED * prices[best]
        return claims[solver] * (_SHARE_IF_OUTCLASSED if is_behind else 1.0)

    laggard = min(claims, key=lambda solver: spent[solver] / least_share(solver))
    is_owed = spent[laggard] < least_share(laggard) * sum(spent.values())
    return laggard if is_owed or best is None else best


def _has_a_head_start(solver: Solver) -> bool:
    return _is_on_trial(solver, solver.head_start) and not solver.is_sound


def _goes_first(specialist: Solver) -> bool:
    """However late, it gets as long as a rival would take to set up, which a short call needs."""
    outlook, seconds = specialist.findings.outlook, specialist.seconds * (specialist.pace or 1.0)
    has_just_begun = outlook.has_deadline and seconds < costs.NEARLY_FREE
    return has_just_begun or outlook.share_spent < specialist.head_start


def _is_on_trial(solver: Solver, share: float = _FAIR_TRIAL) -> bool:
    """Its work counts at its own pace. What it took to set up does not count."""
    outlook = solver.findings.outlook
    has_drawn_enough = solver.samples >= 2 * share * outlook.samples
    seconds = solver.seconds * outlook.relative(solver.pace)
    return seconds < share * outlook.seconds_in_all and not has_drawn_enough
