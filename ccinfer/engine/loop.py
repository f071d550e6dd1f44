"""The anytime loop: give out turns until a limit is reached. It knows no method."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self, TypeVar

from joblib import effective_n_jobs

from ccinfer.engine import combination, schedule
from ccinfer.engine.call import SHORTEST_TURN, Call
from ccinfer.engine.part import Part
from ccinfer.engine.progress import print_account, progress_bar
from ccinfer.engine.schedule import AT_ONCE, Role, Status
from ccinfer.engine.settings import Limits
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Solver
from ccinfer.engine.work import Effort, Work
from ccinfer.errors import OutOfTimeError, warn
from ccinfer.support import clock
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import is_cancelled, uninterrupted, unwrapping_interrupts
from ccinfer.support.threads import side_by_side

AnyWork = TypeVar("AnyWork", bound=Work)

_TOP_UP = 0.05  # seconds beside another solver, between two looks at whether that has ended
_EXACT_FIRST = 0.7  # of a call, for which samples or a tolerance cannot cut an exact attempt short
_OVERTIME_SHARE = 0.08  # of a call, for a solver that may still give it an answer
_LEAST_OVERTIME = 1.0  # seconds


def refine(work: AnyWork, limits: Limits) -> AnyWork:
    """Do one call's worth of work. Raise if there is no answer, and warn if it is poor."""
    try:
        if not work.is_finished:
            work.take_ownership()
            with unwrapping_interrupts(), progress_bar(work, limits) as show:
                _Loop(work, limits, show).run()
    except KeyboardInterrupt:
        warning = work.warning(limits) if work.has_answer else None
        if warning:
            with suppress(Warning):  # a filter must not turn Ctrl-C into another exception
                warn(warning)
        raise
    if limits.verbose:
        print_account(work)
    work.check_is_possible()
    warning = None if limits.is_quiet else work.warning(limits)
    if warning:
        warn(warning)
    return work


class _Usage(NamedTuple):
    """A solver's forecast seconds, its seconds by the clock, and its samples."""

    seconds: float
    elapsed: float
    samples: int

    @classmethod
    def of(cls, solver: Solver) -> Self:
        return cls(solver.seconds, solver.elapsed, solver.samples)

    def since(self, start: "_Usage") -> "_Usage":
        return _Usage(
            self.seconds - start.seconds, self.elapsed - start.elapsed, self.samples - start.samples
        )


class _Loop:
    """One call. Each turn goes to the part that is furthest behind its share of the time."""

    def __init__(self, work: Work, limits: Limits, show: Callable[[float], None]) -> None:
        self._work = work
        self._limits = limits
        self._show = show
        self._call = Call(work, limits, int(effective_n_jobs(limits.n_jobs)))
        self._pace = self._call.pace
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
                part = min(waiting, key=lambda part: self._call.used[part] / part.share)
                if part.is_exact or not self._take_turn(part):
                    waiting.remove(part)
            for part in work.parts:
                self._rescue(part)
        finally:
            work.elapsed += clock.now() - self._limits.started

    def _take_turn(self, part: Part) -> bool:
        """Return whether any solver had a use for one."""
        if is_cancelled():
            raise OutOfTimeError
        outlook = self._call.outlook(part)
        ready = self._within_limits(part, self._statuses(part, outlook), outlook)
        solvers = list(ready)
        statuses = list(ready.values())
        seconds_left = self._call.seconds_to_come(part)
        queue = [solvers[k] for k in schedule.queue(statuses, seconds_left)]
        if not queue:
            return False
        solver = queue[0]
        jobs = self._call.jobs
        will_finish_in_time = ready[solver].to_finish <= seconds_left
        spare_jobs = 0 if will_finish_in_time else jobs - 1
        beside = [other for other in queue[1:] if other.runs_apart][:spare_jobs]
        part.shared_state.outlook = outlook
        self._advance(part, solver, self._call.turn(part, solver, jobs - len(beside)), beside)
        return True

    def _statuses(self, part: Part, outlook: Outlook) -> dict[Solver, Status]:
        """Ask the solvers, and put their forecasts into this call's kind of time."""
        pace = self._pace
        credible = combination.credible(part.solvers)
        challenged = combination.challenged(part.solvers)
        statuses = {}
        for solver in part.solvers:
            role = solver.role(outlook)
            if role is not None:
                is_refuted = solver.summary() is not None and solver not in credible
                turn = self._call.turn_seconds(part, solver)
                statuses[solver] = Status(
                    solver.kind,
                    role,
                    spent=self._call.spent(solver),
                    next_step=turn + solver.next_step * pace.of(solver),
                    to_finish=pace.to_finish(solver),
                    variance=math.inf if is_refuted else solver.variance,
                    is_unflagged=not (solver.is_flagged or solver in challenged),
                    waits_for=solver.waits_for,
                )
        return statuses

    def _within_limits(
        self, part: Part, statuses: dict[Solver, Status], outlook: Outlook
    ) -> dict[Solver, Status]:
        """Leave out the solvers that the limits have no room for."""
        limits = self._limits
        used = self._call.seconds_used
        ready = {solver: status for solver, status in statuses.items() if solver not in self._late}
        at_once = {solver for solver, status in ready.items() if status.role in AT_ONCE}
        samplers = {solver for solver in ready if solver.is_sampler}
        if not (part.has_answer or part.samples):  # a call must give an answer, however short
            kept = set(ready) if used < limits.seconds else at_once | samplers
        elif self._call.fraction_done < 1:
            left = self._pace.deadline - clock.now()
            kept = {solver for solver in ready if solver.next_step * self._pace.of(solver) < left}
            # Hold samplers back, or `n_samples` or `tol` would end the call before exact work.
            share = 1.0 if outlook.will_be_exact else _EXACT_FIRST
            could_end_early = (limits.n_samples or limits.tol) and used < share * limits.seconds
            if could_end_early and kept - samplers:
                kept -= samplers - at_once
        else:
            kept = set()
        return {solver: status for solver, status in ready.items() if solver in kept}

    def _rescue(self, part: Part) -> None:
        """An error would waste the whole call, so solvers may overrun it a little, once each."""
        overtime = max(_LEAST_OVERTIME, _OVERTIME_SHARE * self._limits.seconds)
        tried: set[Solver] = set()
        while not (self._work.is_finished or part.is_exact):
            if part.has_answer and part.is_possible:
                return
            outlook = self._call.outlook(part)._replace(is_overdue=True)
            able = [
                solver
                for solver, status in self._statuses(part, outlook).items()
                if status.role is Role.FIRST_ANSWER and solver not in tried
            ]
            if not able:
                return
            solver = min(able, key=lambda solver: (solver.next_step, solver.kind))
            tried.add(solver)
            deadline = math.inf if solver.is_quick else clock.now() + overtime
            memory = outlook.memory + solver.resident_bytes
            part.shared_state.outlook = outlook
            self._advance(part, solver, Budget(memory, deadline, seconds=overtime, samples=1))

    def _advance(
        self, part: Part, solver: Solver, budget: Budget, beside: Sequence[Solver] = ()
    ) -> None:
        """Give `solver` its turn, while those `beside` it work on other cores."""
        work = self._work
        everyone = [solver, *beside]
        before = {member: _Usage.of(member) for member in everyone}
        aside = self._turn_beside(solver, budget)
        is_over = threading.Event()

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
                self._account(part, solver, before, budget.jobs)
        self._show(1.0 if work.is_finished else work.fraction_done(self._call.fraction_done))
        if self._limits.after_round:
            self._limits.after_round()

    def _turn_beside(self, solver: Solver, budget: Budget) -> Budget:
        """A solver that takes one short step at a time must not wait for whole turns beside it."""
        if solver.runs_apart:
            return budget.single_job
        usual = 0.0 if self._pace.uses_wall_clock else self._last_turn.get(solver, 0.0)
        return replace(budget.single_job, seconds=min(budget.seconds, max(usual, SHORTEST_TURN)))

    def _accompany(self, solver: Solver, budget: Budget, is_over: threading.Event) -> None:
        """A timed call need not be reproducible, so there it goes on until the lead's turn ends."""
        top_up = replace(budget, seconds=_TOP_UP)
        self._run(solver, budget)
        while self._pace.uses_wall_clock and not (is_over.is_set() or budget.is_late()):
            if solver.new_solvers or not (
                solver.runs_apart and solver.role(solver.shared_state.outlook)
            ):
                return
            self._run(solver, top_up)

    def _run(self, solver: Solver, budget: Budget) -> None:
        try:
            with self._pace.timing(solver):
                solver.advance(budget, self._work.rng)
        except OutOfTimeError:
            self._late.add(solver)

    def _account(self, part: Part, lead: Solver, before: dict[Solver, _Usage], jobs: int) -> None:
        """Charge a turn to the call and to its solvers, and collect what those have found."""
        work = self._work
        used = {solver: _Usage.of(solver).since(start) for solver, start in before.items()}
        forecast = used[lead].seconds / (jobs if lead.samples else 1)
        work.seconds += forecast
        self._last_turn[lead] = forecast
        self._call.used[part] += used[lead].elapsed if self._pace.uses_wall_clock else forecast
        for solver, usage in used.items():
            so_far = work.efforts.get(solver.kind, Effort())
            effort = Effort(so_far.seconds + usage.elapsed, so_far.samples + usage.samples)
            work.efforts[solver.kind] = effort
            if not part.is_exact or solver.is_exact:
                part.collect(solver)
        has_news = used[lead].seconds > 0 and (lead.is_sampler or lead.has_answer)
        if part.is_exact or has_news:
            work.note_round(work.elapsed + clock.now() - self._limits.started)
