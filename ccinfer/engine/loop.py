"""The anytime loop: plan, advance solvers until a limit is reached, and plan again when it pays."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from joblib import effective_n_jobs

from ccinfer.budget import Budget
from ccinfer.costs import DEFAULT_SECONDS, SECONDS_TO_PLAN_A_FACTOR
from ccinfer.engine import rivals
from ccinfer.engine.planning import SAMPLES_FOR_A_RACE, Planning
from ccinfer.engine.progress import progress_bar
from ccinfer.engine.settings import Limits
from ccinfer.engine.solver import Solver
from ccinfer.engine.work import Part, Work
from ccinfer.errors import OutOfTimeError, warn
from ccinfer.interrupts import uninterrupted, unwrapping_interrupts

AnyWork = TypeVar("AnyWork", bound=Work)

_ROUNDS_PER_CALL, _FEWEST_ROUNDS = 48, 12
_LONGEST_ROUND = 1.0  # seconds; what an interruption can lose
_REPEATS = 4  # so that a job seldom waits for a slower one
_TRIAL_SHARE, _TRIAL_ROUNDS = 0.04, 8
_PLANNING_SHARE = 0.85  # of a time limit; the rest is kept for some answer
_RESCUE_SHARE = 0.08
_MORE_SECONDS = 3  # times what was planned for, to be worth a new plan


def refine(work: AnyWork, limits: Limits) -> AnyWork:
    """Do one call's worth of work. Raise if there is no answer, and warn if it is poor."""
    try:
        if not work.is_finished:
            work.take_ownership()
            with unwrapping_interrupts(), progress_bar(work, shown=limits.show_progress) as show:
                _Loop(work, limits, show).run()
    except KeyboardInterrupt:
        if work.has_answer and (complaint := work.complaint(limits)):
            with suppress(Warning):  # a filter must not turn Ctrl-C into another exception
                warn(complaint)
        raise
    work.check_has_answer()
    if complaint := work.complaint(limits):
        warn(complaint)
    return work


class _Loop:
    def __init__(self, work: Work, limits: Limits, show: Callable[[float], None]) -> None:
        self._work, self._limits, self._show = work, limits, show
        deadline, jobs = limits.started + (limits.time_limit or math.inf), limits.n_jobs
        self._budget = Budget(work.settings.memory, deadline, jobs=int(effective_n_jobs(jobs)))
        self._samples_before, self._seconds_before = work.samples, work.seconds

    def run(self) -> None:
        try:
            while part := self._next_part():
                try:
                    if seconds := self._seconds_to_plan_for(part):
                        self._plan(part, seconds)
                    else:
                        self._advance(part, self._next_solver(part), self._round(part))
                except OutOfTimeError:
                    if all(map(_has_begun, self._work.parts)):
                        break
            for part in self._work.parts:
                if not (part.has_answer or self._work.is_finished):
                    with suppress(OutOfTimeError):
                        self._rescue(part)
        finally:
            self._work.elapsed += time.monotonic() - self._limits.started

    def _next_part(self) -> Part | None:
        waiting = [] if self._work.is_finished else self._work.parts
        waiting = [part for part in waiting if not self._is_over(part)]
        return min(waiting, key=lambda part: part.seconds / part.share, default=None)

    def _is_over(self, part: Part) -> bool:
        return part.is_exact or (_has_begun(part) and self._fraction_done() >= 1)

    def _fraction_done(self) -> float:
        work, limits, fractions = self._work, self._limits, [0.0]
        if limits.n_samples:
            fractions.append((work.samples - self._samples_before) / limits.n_samples)
        if limits.time_limit:
            fractions.append((time.monotonic() - limits.started) / limits.time_limit)
        if limits.tol:
            fractions.append(min(1.0, limits.tol / max(work.margin, 1e-300)) ** 2)
        waits_for_tol = limits.tol and work.has_answer and work.always_meets_tol
        if not (limits.n_samples or limits.time_limit or waits_for_tol):
            fractions.append((work.seconds - self._seconds_before) / DEFAULT_SECONDS)
        return min(1.0, max(fractions))

    def _samples_left(self) -> float:
        drawn = self._work.samples - self._samples_before
        return max(1, (self._limits.n_samples or math.inf) - drawn)

    def _share(self, part: Part) -> float:
        return part.share / sum(other.share for other in self._work.parts if not other.is_exact)

    def _seconds_to_plan_for(self, part: Part) -> float | None:
        """Plan at the start, and again when far more is on offer than was planned for."""
        if not part.solvers:
            return self._limits.seconds
        seconds = self._limits.time_limit or max(DEFAULT_SECONDS, self._work.seconds)
        if rivals.finishing(part.solvers, self._share(part) * seconds / 2):
            return None
        if self._samples_left() >= SAMPLES_FOR_A_RACE > part.planned_samples:
            return seconds
        return seconds if seconds >= _MORE_SECONDS * part.planned_seconds else None

    def _plan(self, part: Part, seconds: float) -> None:
        work, limits, samples = self._work, self._limits, self._samples_left()
        reserve = SECONDS_TO_PLAN_A_FACTOR * len(part.problem.graph.factors) * (not part.has_answer)
        budget = replace(
            self._budget,
            memory=self._share(part) * work.settings.memory,
            deadline=limits.started + _PLANNING_SHARE * (limits.time_limit or math.inf) - reserve,
            seconds=self._share(part) * seconds,
            samples=samples,
        )
        leader = part.leader if part.has_answer else None
        part.keep([s for s in part.solvers if s is leader or s.plan is None])
        planning = Planning(
            part.problem, work.settings, budget, bool(limits.time_limit), part.solvers
        )
        try:
            for solver in work.method(planning):
                if all((type(solver), solver.plan) != (type(s), s.plan) for s in part.solvers):
                    part.solvers.append(solver)
                    self._try_out(part, solver, planning)
                elif solver in part.solvers:  # the method may have helped it along
                    self._note(part, solver)
                if self._is_over(part):
                    break
        except OutOfTimeError:
            part.keep([solver for solver in part.solvers if solver.samples or solver.has_answer])
        if not part.solvers:
            quickest = Planning(
                part.problem, work.settings, Budget(budget.memory, seconds=0, samples=1)
            )
            part.solvers.append(next(work.method(quickest)))
        # Only now, so that work that was stopped while planning plans again.
        part.planned_seconds, part.planned_samples = seconds, samples
        work.seconds += planning.spent_before + planning.spent

    def _rescue(self, part: Part) -> None:
        """An error would waste the whole call, so a method may overrun it a little."""
        seconds = self._limits.seconds
        deadline = max(self._budget.deadline, time.monotonic() + max(1.0, _RESCUE_SHARE * seconds))
        budget = Budget(self._budget.memory, deadline, seconds=seconds)
        planning = Planning(
            part.problem, self._work.settings, budget, running=part.solvers, has_failed=True
        )
        for solver in self._work.method(planning):
            if solver not in part.solvers:
                part.solvers.append(solver)
                self._advance(part, solver, replace(budget, seconds=0.0, samples=1))
            if part.has_answer or part.is_exact:
                break

    def _try_out(self, part: Part, solver: Solver, planning: Planning) -> None:
        """Advance for a few short rounds, enough to compare this solver with a rival."""
        share, most = _TRIAL_SHARE / _TRIAL_ROUNDS, planning.budget.samples
        if solver.is_exact:
            self._note(part, solver)
        for index in range(_TRIAL_ROUNDS):
            # Past its share, only a quick solver with an estimate to refine is worth going on with.
            is_slow = solver.seconds > _TRIAL_SHARE * planning.budget.seconds
            if self._is_over(part) or (is_slow and not (solver.is_quick and solver.has_answer)):
                break
            budget = self._round(part)
            seconds = min(budget.seconds, share * planning.budget.seconds)
            budget = replace(budget, seconds=seconds, repeats=1)
            if SAMPLES_FOR_A_RACE <= most < math.inf:
                budget = replace(
                    budget, samples=min(math.ceil(2 * share * most), self._samples_left())
                )
            if index == 0 and not solver.is_quick:  # it has to leave time for a last resort
                budget = replace(budget, deadline=planning.budget.deadline)
            self._advance(part, solver, budget)

    def _next_solver(self, part: Part) -> Solver:
        per_sample = self._limits.n_samples is not None and self._limits.time_limit is None
        horizon = self._share(part) * part.planned_seconds / 2
        return rivals.most_promising(part.solvers, horizon, per_sample=per_sample)

    def _round(self, part: Part) -> Budget:
        limits, jobs, share = self._limits, self._budget.jobs, self._share(part)
        seconds = min(share * limits.seconds / _ROUNDS_PER_CALL, _LONGEST_ROUND)
        samples = self._samples_left()
        if limits.tol:  # short rounds at first, so as not to overshoot
            seconds = min(seconds, max(part.seconds / jobs / _TRIAL_ROUNDS, 0.002))
        if limits.n_samples:  # even rounds, and enough to judge the error from their spread
            ideal = math.ceil(share * max(limits.n_samples, self._work.samples) / _FEWEST_ROUNDS)
            samples = math.ceil(samples / math.ceil(samples / max(ideal, jobs)))
        repeats = 1 if limits.tol or limits.n_samples else _REPEATS
        budget = replace(self._budget, seconds=seconds, samples=samples, repeats=repeats)
        # The very first round ignores the clock, because a call must give an answer.
        return budget if _has_begun(part) else budget.unhurried

    def _advance(self, part: Part, solver: Solver, budget: Budget) -> None:
        work, limits = self._work, self._limits
        seconds, samples = solver.seconds, solver.samples
        try:
            solver.advance(budget, work.rng)
        finally:
            with uninterrupted():
                work.seconds += (solver.seconds - seconds) / (budget.jobs if solver.samples else 1)
                if (solver.seconds, solver.samples) != (seconds, samples) or solver.is_exact:
                    self._note(part, solver)
        self._show(1.0 if work.is_finished else self._fraction_done())
        if limits.after_round:
            limits.after_round(work)

    def _note(self, part: Part, solver: Solver) -> None:
        if solver.is_exact:
            part.keep([solver])
        self._work.note_round(self._work.elapsed + time.monotonic() - self._limits.started)


def _has_begun(part: Part) -> bool:
    return part.samples > 0 or part.has_answer or part.is_exact
