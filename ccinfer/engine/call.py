"""One call's limits as the loop sees them: what is used, what is to come, and a turn's length."""

import math

from ccinfer.engine.combination import challenged
from ccinfer.engine.pace import Pace
from ccinfer.engine.part import Part
from ccinfer.engine.settings import Limits
from ccinfer.engine.shared_state import MANY_SAMPLES, Outlook
from ccinfer.engine.solver import Solver
from ccinfer.engine.work import Work
from ccinfer.support import clock
from ccinfer.support.budget import Budget

_FIRST_TURN_SHARE = 1 / 200  # of a call
_LONGEST_TURN_SHARE = 1 / 48
_GROWTH = 1 / 4  # a turn is this much of a solver's time so far, between those two
_LONGEST_TURN = 1.0  # seconds; what an interruption can lose
_LONGEST_FIRST_TURN = 0.1  # seconds; or else a generous limit would delay an exact answer
SHORTEST_TURN = 0.002  # seconds; with a tolerance, turns start here so as not to overshoot it
_TRIAL = 0.03  # of the time, after which the samplers can be judged
_BEFORE_A_LAST_RESORT = 0.85  # of a time limit, for a first round that may be long
_FEWEST_ROUNDS = 12  # of samples, to judge the error from their spread
_REPEATS = 4  # rounds for each job in a turn, so that a job seldom waits for a slower one
_LATER_CALLS = 2.0  # a caller who has come back is expected to spend this many times as much again


class Call:
    """Its seconds are the clock's under a time limit, and otherwise forecast ones."""

    def __init__(self, work: Work, limits: Limits, jobs: int) -> None:
        self._work = work
        self.limits = limits
        self.jobs = jobs
        self.pace = Pace(limits)
        self._samples_before = work.samples
        self._seconds_before = work.seconds
        self._earlier = work.elapsed if self.pace.uses_wall_clock else work.seconds
        """The seconds of earlier calls on the same work."""
        self.used = dict.fromkeys(work.parts, 0.0)
        """This call's seconds for each part."""

    @property
    def seconds_used(self) -> float:
        if self.pace.uses_wall_clock:
            return clock.now() - self.limits.started
        return self._work.seconds - self._seconds_before

    @property
    def fraction_done(self) -> float:
        """Of the limit that is nearest. The call ends at one."""
        work = self._work
        limits = self.limits
        fractions = [0.0]
        if limits.n_samples:
            fractions.append((work.samples - self._samples_before) / limits.n_samples)
        if limits.tol:
            fractions.append(min(1.0, limits.tol / max(work.margin, 1e-300)) ** 2)
        waits_for_tol = limits.tol and work.always_meets_tol and work.is_sampled
        if limits.time_limit or not (limits.n_samples or waits_for_tol):
            fractions.append(self.seconds_used / limits.seconds)
        return min(1.0, max(fractions))

    def seconds_to_come(self, part: Part) -> float:
        """Return the seconds left, and those of the later calls that are expected.

        So ten short calls can finish what one long one would.
        """
        limits = self.limits
        used = self.seconds_used
        left = limits.seconds - used
        if not self.pace.uses_wall_clock and (limits.n_samples or limits.tol):
            left = max(left, used / 2)  # it may go on for much longer
        return self._current_share(part) * max(0.0, left + _LATER_CALLS * self._earlier)

    def spent(self, solver: Solver) -> float:
        """Where samples are what is limited, a sampler is charged for those or for its time."""
        limits = self.limits
        if solver.is_sampler and limits.n_samples and not self.pace.uses_wall_clock:
            return max(limits.seconds * solver.samples / limits.n_samples, self.pace.spent(solver))
        return self.pace.spent(solver)

    def outlook(self, part: Part) -> Outlook:
        pace = self.pace
        solvers = part.solvers
        seconds = self.seconds_to_come(part)
        in_all = seconds + part.share * self._earlier + self.used[part]
        sampled = sum(pace.spent(solver) for solver in solvers if solver.is_sampler)
        samples = self.limits.n_samples or math.inf
        held = sum(solver.resident_bytes for solver in solvers)
        suspects = challenged(solvers)
        trusted = [solver for solver in solvers if not (solver.is_guided or solver in suspects)]
        variance = min((solver.variance for solver in trusted), default=math.inf)
        return Outlook(
            seconds=seconds / pace.slowness,
            seconds_in_all=in_all / pace.slowness,
            samples=samples,
            memory=max(0.0, self._current_share(part) * self._work.settings.memory - held),
            jobs=self.jobs,
            has_deadline=pace.uses_wall_clock,
            has_answer=part.has_answer,
            has_had_a_trial=sampled >= _TRIAL * in_all or part.samples >= 2 * _TRIAL * samples,
            is_sampled=part.is_sampled,
            is_sound=any(solver.is_sound for solver in trusted),
            least_error=math.sqrt(variance / max(1, len(part.problem.outputs.positions))),
            seconds_to_exact=min(map(pace.to_finish, solvers), default=math.inf) / pace.slowness,
            slowness=pace.slowness,
        )

    def turn_seconds(self, part: Part, solver: Solver) -> float:
        """Turns start short, and grow with the time that the solver has had."""
        first = min(
            _FIRST_TURN_SHARE * self._current_share(part) * self.limits.seconds, _LONGEST_FIRST_TURN
        )
        return min(max(_GROWTH * self.pace.spent(solver), first), self._longest_turn(part))

    def turn(self, part: Part, solver: Solver, jobs: int) -> Budget:
        """Return what the solver may use in its next turn."""
        limits = self.limits
        pace = self.pace
        seconds = self.turn_seconds(part, solver)
        if limits.tol and solver.is_sampler:
            seconds = min(seconds, max(_GROWTH * pace.spent(solver) / 2 / jobs, SHORTEST_TURN))
        is_full_length = seconds == self._longest_turn(part) and not (
            limits.tol or limits.n_samples
        )
        deadline = pace.deadline
        if solver.is_sampler and pace.uses_wall_clock and not (part.has_answer or part.samples):
            # A call must give an answer, so a quick first round ignores the clock.
            in_time = limits.started + _BEFORE_A_LAST_RESORT * limits.seconds
            deadline = math.inf if solver.is_quick else in_time
        return Budget(
            memory=part.shared_state.outlook.memory + solver.resident_bytes,
            deadline=deadline,
            seconds=seconds / pace.of(solver),
            samples=self._samples_for(part, solver, jobs),
            jobs=jobs,
            repeats=_REPEATS if is_full_length else 1,
        )

    def _longest_turn(self, part: Part) -> float:
        return min(
            _LONGEST_TURN_SHARE * self._current_share(part) * self.limits.seconds, _LONGEST_TURN
        )

    def _current_share(self, part: Part) -> float:
        """Return the part's share of the time and the memory, among those that are not exact."""
        return part.share / sum(other.share for other in self._work.parts if not other.is_exact)

    def _samples_for(self, part: Part, solver: Solver, jobs: int) -> float:
        """Make the rounds even. If samplers compete they start small, so that each gets a trial."""
        wanted = self.limits.n_samples
        if not wanted:
            return math.inf
        left = max(1, wanted - (self._work.samples - self._samples_before))
        ideal = self._current_share(part) * max(wanted, self._work.samples) / _FEWEST_ROUNDS
        will_be_exact = solver.seconds_to_finish <= self.limits.seconds
        if wanted >= MANY_SAMPLES and not will_be_exact:
            ideal = min(ideal, max(2 * _FIRST_TURN_SHARE * wanted, _GROWTH * solver.samples))
        rounds = math.ceil(left / max(math.ceil(ideal), jobs))
        return math.ceil(left / rounds)
