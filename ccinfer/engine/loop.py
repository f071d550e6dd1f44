"""The anytime loop: give out turns until a limit is reached. It knows no method."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from joblib import effective_n_jobs

from ccinfer.engine import turns
from ccinfer.engine.clock import Clock
from ccinfer.engine.findings import SAMPLES_FOR_A_RACE, Outlook
from ccinfer.engine.part import Part
from ccinfer.engine.progress import print_account, progress_bar
from ccinfer.engine.settings import Limits
from ccinfer.engine.solver import URGENT, Solver
from ccinfer.engine.work import Effort, Work
from ccinfer.errors import OutOfTimeError, warn
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted, unwrapping_interrupts
from ccinfer.support.threads import side_by_side

AnyWork = TypeVar("AnyWork", bound=Work)

_FIRST_TURN, _LATER_TURNS = 1 / 200, 1 / 48  # of a call
_GROWTH = 1 / 4  # a turn is this much of a solver's time so far, between those two
_LONGEST_TURN = 1.0  # seconds; what an interruption can lose
_LONGEST_FIRST_TURN = 0.1  # seconds; or else a generous limit would delay an exact answer
_SHORTEST_TURN = 0.002  # seconds; with a tolerance, turns start here so as not to overshoot it
_TOP_UP = 0.05  # seconds beside another solver, between two looks at whether that has ended
_TRIAL = 0.03  # of the time, after which the samplers can be judged
_BEFORE_A_LAST_RESORT = 0.85  # of a time limit, for a first round that may be long
_FEWEST_ROUNDS = 12  # of samples, to judge the error from their spread
_REPEATS = 4  # so that a job seldom waits for a slower one
_LATER_CALLS = 2.0  # a caller who has come back is expected to spend this many times as much again
_EXACT_FIRST = 0.7  # of a call, for which samples or a tolerance cannot cut an exact attempt short
_OVERTIME_SHARE, _LEAST_OVERTIME = 0.08, 1.0  # of a call; seconds


def refine(work: AnyWork, limits: Limits) -> AnyWork:
    """Do one call's worth of work. Raise if there is no answer, and warn if it is poor."""
    try:
        if not work.is_finished:
            work.take_ownership()
            with unwrapping_interrupts(), progress_bar(work, limits) as show:
                _Loop(work, limits, show).run()
    except KeyboardInterrupt:
        if work.has_answer and (complaint := work.complaint(limits)):
            with suppress(Warning):  # a filter must not turn Ctrl-C into another exception
                warn(complaint)
        raise
    if limits.verbose:
        print_account(work)
    work.check_is_possible()
    if not limits.is_quiet and (complaint := work.complaint(limits)):
        warn(complaint)
    return work


class _Loop:
    def __init__(self, work: Work, limits: Limits, show: Callable[[float], None]) -> None:
        self._work, self._limits, self._show, self._clock = work, limits, show, Clock(limits)
        self._jobs = int(effective_n_jobs(limits.n_jobs))
        self._samples_before, self._seconds_before = work.samples, work.seconds
        self._earlier = work.elapsed if self._clock.is_real else work.seconds
        self._used = dict.fromkeys(work.parts, 0.0)
        self._late: set[Solver] = set()
        """Those that have run into the deadline."""
        self._last_turn: dict[Solver, float] = {}
        """In forecast seconds."""

    def run(self) -> None:
        work = self._work
        try:
            for part in (part for part in work.parts if not part.is_exact):
                part.enlist(work.method(part.problem, work.settings), work.settings)
            waiting = list(work.parts)
            while waiting and not work.is_finished:
                part = min(waiting, key=lambda part: self._used[part] / part.share)
                if part.is_exact or not self._take_turn(part):
                    waiting.remove(part)
            for part in work.parts:
                self._rescue(part)
        finally:
            work.elapsed += time.monotonic() - self._limits.started

    def _take_turn(self, part: Part) -> bool:
        """Return whether any solver had a use for one."""
        if not (claims := self._claims(part)):
            return False
        limits, clock, seconds = self._limits, self._clock, self._seconds_to_come(part)
        per_sample = limits.n_samples is not None and not clock.is_real
        solver = turns.next_solver(claims, clock, seconds, per_sample=per_sample)
        has_an_end = solver is turns.ending(claims, clock, seconds)  # and so gets every core
        beside = [] if has_an_end else turns.companions(solver, claims, clock, self._jobs)
        self._advance(part, solver, self._turn(part, solver, self._jobs - len(beside)), beside)
        return True

    def _claims(self, part: Part) -> turns.Claims:
        """Ask the solvers, and leave out those that the limits have no room for."""
        part.findings.outlook = outlook = self._outlook(part)
        claims = {s: claim for s in part.solvers if s not in self._late and (claim := s.claim())}
        if not (part.has_answer or part.samples):  # a call must give an answer, however short
            is_late = self._seconds_used() >= self._limits.seconds
            return {s: c for s, c in claims.items() if not is_late or s.is_sampler or c == URGENT}
        if self._limits.n_samples or self._limits.tol:
            attempts = {solver: claim for solver, claim in claims.items() if not solver.is_sampler}
            is_early = self._seconds_used() < _EXACT_FIRST * self._limits.seconds
            is_ending = outlook.is_ending and self._seconds_used() < self._limits.seconds
            if attempts and (is_early or is_ending):
                claims = {
                    s: claim for s, claim in claims.items() if s in attempts or claim == URGENT
                }
        if self._fraction_done() >= 1:
            return {}
        left = self._clock.deadline - time.monotonic()
        return {s: c for s, c in claims.items() if s.seconds_to_resume * self._clock.pace(s) < left}

    def _outlook(self, part: Part) -> Outlook:
        clock, solvers, seconds = self._clock, part.solvers, self._seconds_to_come(part)
        spent = part.share * self._earlier + self._used[part]
        sampled = sum(clock.spent(solver) for solver in solvers if solver.is_sampler)
        samples = self._limits.n_samples or math.inf
        part.findings.outlook = part.findings.outlook._replace(samples=samples)  # for `to_finish`
        held = sum(solver.resident_bytes for solver in solvers)
        return Outlook(
            seconds=seconds / clock.slowness,
            seconds_in_all=(seconds + spent) / clock.slowness,
            samples=samples,
            memory=max(0.0, self._share(part) * self._work.settings.memory - held),
            jobs=self._jobs,
            has_deadline=clock.is_real,
            has_answer=part.has_answer,
            has_had_a_trial=sampled >= _TRIAL * (seconds + spent)
            or part.samples >= 2 * _TRIAL * samples,
            is_sampled=part.is_sampled,
            is_sound=any(solver.is_sound for solver in solvers),
            seconds_to_end=min(map(clock.to_finish, solvers)) / clock.slowness,
            slowness=clock.slowness,
        )

    def _seconds_used(self) -> float:
        if self._clock.is_real:
            return time.monotonic() - self._limits.started
        return self._work.seconds - self._seconds_before

    def _seconds_to_come(self, part: Part) -> float:
        """Work goes on across calls, so ten short ones can finish what one long one would."""
        limits, used = self._limits, self._seconds_used()
        left = limits.seconds - used
        if not self._clock.is_real and (limits.n_samples or limits.tol):
            left = max(left, used / 2)  # it may go on for much longer
        return self._share(part) * max(0.0, left + _LATER_CALLS * self._earlier)

    def _fraction_done(self) -> float:
        work, limits, fractions = self._work, self._limits, [0.0]
        if limits.n_samples:
            fractions.append((work.samples - self._samples_before) / limits.n_samples)
        if limits.tol:
            fractions.append(min(1.0, limits.tol / max(work.margin, 1e-300)) ** 2)
        waits_for_tol = limits.tol and work.always_meets_tol and work.is_sampled
        if limits.time_limit or not (limits.n_samples or waits_for_tol):
            fractions.append(self._seconds_used() / limits.seconds)
        return min(1.0, max(fractions))

    def _share(self, part: Part) -> float:
        return part.share / sum(other.share for other in self._work.parts if not other.is_exact)

    def _turn(self, part: Part, solver: Solver, jobs: int) -> Budget:
        limits, clock, whole = self._limits, self._clock, self._share(part) * self._limits.seconds
        first = min(_FIRST_TURN * whole, _LONGEST_FIRST_TURN)
        longest = min(_LATER_TURNS * whole, _LONGEST_TURN)
        seconds = min(max(_GROWTH * clock.spent(solver), first), longest)
        if limits.tol and solver.is_sampler:
            seconds = min(seconds, max(_GROWTH * clock.spent(solver) / 2 / jobs, _SHORTEST_TURN))
        is_steady = seconds == longest and not (limits.tol or limits.n_samples)
        deadline = clock.deadline
        if solver.is_sampler and clock.is_real and not (part.has_answer or part.samples):
            # A call must give an answer, so a quick first round ignores the clock.
            in_time = limits.started + _BEFORE_A_LAST_RESORT * limits.seconds
            deadline = math.inf if solver.is_quick else in_time
        return Budget(
            memory=part.findings.outlook.memory + solver.resident_bytes,
            deadline=deadline,
            seconds=seconds / clock.pace(solver),
            samples=self._samples_for(part, solver, jobs),
            jobs=jobs,
            repeats=_REPEATS if is_steady else 1,
        )

    def _turn_beside(self, solver: Solver, budget: Budget) -> Budget:
        """A solver that takes one short step at a time must not wait for whole turns beside it."""
        if solver.is_apart:
            return budget.alone
        usual = 0.0 if self._clock.is_real else self._last_turn.get(solver, 0.0)
        return replace(budget.alone, seconds=min(budget.seconds, max(usual, _SHORTEST_TURN)))

    def _samples_for(self, part: Part, solver: Solver, jobs: int) -> float:
        """Make the rounds even. In a race they start small, so that each rival gets a trial."""
        if not (wanted := self._limits.n_samples):
            return math.inf
        left = max(1, wanted - (self._work.samples - self._samples_before))
        ideal = self._share(part) * max(wanted, self._work.samples) / _FEWEST_ROUNDS
        if wanted >= SAMPLES_FOR_A_RACE and solver.seconds_to_finish > self._limits.seconds:
            ideal = min(ideal, max(2 * _FIRST_TURN * wanted, _GROWTH * solver.samples))
        return math.ceil(left / math.ceil(left / max(math.ceil(ideal), jobs)))

    def _rescue(self, part: Part) -> None:
        """An error would waste the whole call, so solvers may overrun it a little."""
        overtime = max(_LEAST_OVERTIME, _OVERTIME_SHARE * self._limits.seconds)
        tried: list[Solver] = []
        while not (self._work.is_finished or part.is_exact or part.has_answer & part.is_possible):
            part.findings.outlook = outlook = self._outlook(part)._replace(is_overdue=True)
            urgent = (s for s in part.solvers if s not in tried and s.claim() == URGENT)
            if (solver := next(urgent, None)) is None:
                return
            tried.append(solver)
            budget = Budget(outlook.memory + solver.resident_bytes, seconds=overtime, samples=1)
            deadline = math.inf if solver.is_quick else time.monotonic() + overtime
            self._advance(part, solver, replace(budget, deadline=deadline))

    def _advance(
        self, part: Part, solver: Solver, budget: Budget, beside: Sequence[Solver] = ()
    ) -> None:
        work, limits, everyone = self._work, self._limits, [solver, *beside]
        before = [(s.seconds, s.elapsed, s.samples) for s in everyone]
        aside, is_over = self._turn_beside(solver, budget), threading.Event()

        def lead() -> None:
            try:
                self._run(solver, budget)
            finally:
                is_over.set()

        try:
            calls: list[Callable[[], None]] = [lead]
            calls += [partial(self._accompany, other, aside, is_over) for other in beside]
            side_by_side(calls)
        finally:
            with uninterrupted():
                self._account(part, everyone, before, budget.jobs)
        self._show(1.0 if work.is_finished else self._fraction_done())
        if limits.after_round:
            limits.after_round()

    def _accompany(self, solver: Solver, budget: Budget, is_over: threading.Event) -> None:
        """Under a time limit nothing has to repeat, so it goes on until the other's turn ends."""
        top_up = replace(budget, seconds=_TOP_UP)
        self._run(solver, budget)
        while self._clock.is_real and not is_over.is_set() and budget.seconds_left > 0:
            if solver.offers or not (solver.is_apart and solver.claim()):
                return
            self._run(solver, top_up)

    def _run(self, solver: Solver, budget: Budget) -> None:
        try:
            with self._clock.timing(solver):
                solver.advance(budget, self._work.rng)
        except OutOfTimeError:
            self._late.add(solver)

    def _account(
        self, part: Part, solvers: list[Solver], before: list[tuple[float, float, int]], jobs: int
    ) -> None:
        work, first, (seconds, elapsed, _) = self._work, solvers[0], before[0]
        forecast = (first.seconds - seconds) / (jobs if first.samples else 1)
        work.seconds, self._last_turn[first] = work.seconds + forecast, forecast
        self._used[part] += first.elapsed - elapsed if self._clock.is_real else forecast
        for solver, (_, elapsed, samples) in zip(solvers, before, strict=True):
            so_far = work.efforts.get(solver.kind, Effort())
            work.efforts[solver.kind] = Effort(
                so_far.seconds + solver.elapsed - elapsed, so_far.samples + solver.samples - samples
            )
            if not part.is_exact or solver.is_exact:
                part.take_in(solver)
        if part.is_exact or (first.seconds > seconds and (first.is_sampler or first.has_answer)):
            work.note_round(work.elapsed + time.monotonic() - self._limits.started)
