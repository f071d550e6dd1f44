"""The anytime loop: plan, draw rounds until a limit is reached, and plan again when it pays."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from joblib import effective_n_jobs

from ccinfer.budget import Budget
from ccinfer.engine import rivals
from ccinfer.engine.allowance import SAMPLES_FOR_A_RACE, SECONDS_PER_FACTOR, Allowance
from ccinfer.engine.planner import Planner
from ccinfer.engine.plans import CutsetPlan
from ccinfer.engine.settings import DEFAULT_SECONDS, Limits, Settings
from ccinfer.engine.stage import Effort, Stage
from ccinfer.errors import AllSamplesRejectedError, ImpossibleEvidenceError, OutOfTimeError
from ccinfer.model.question import Problem
from ccinfer.sampling.estimate import Round

_ROUNDS_PER_CALL, _FEWEST_ROUNDS = 48, 12
_LONGEST_ROUND = 1.0  # seconds; what an interruption can lose
_REPEATS = 4  # so that a job seldom waits for a slower one
_PILOT_SHARE, _PILOT_ROUNDS = 0.04, 8
_PLANNING_SHARE = 0.85  # of a time limit; the rest is kept for some answer
_MORE_SECONDS = 3  # times what was planned for, to be worth a new plan


@dataclass
class Call:
    """One call's limits, and the state of the loop when it began."""

    limits: Limits
    budget: Budget
    started: float
    samples_before: int
    work_before: float
    report: Callable[[float], None]

    @cached_property
    def jobs(self) -> int:
        return int(effective_n_jobs(self.limits.n_jobs))


class Anytime:
    """Subclasses extend `take`, to keep what they need from each round."""

    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        self.problem, self.settings, self.rng = problem, settings, rng
        self.asked = problem
        """What the user asked, which `problem` may be derived from."""
        self.stages: list[Stage] = []
        self.sample_count = 0
        self.work = 0.0
        """In forecast seconds, which unlike real ones are the same on every run."""
        self.planned_seconds = self.planned_samples = self.elapsed = 0.0

    def take(self, stage: Stage, finished: Round, call: Call) -> None:
        stage.add(finished)
        samples = 0 if stage.plan.is_presolve else finished.samples  # slices are not samples
        self.sample_count += samples
        self.work += finished.seconds / (call.jobs if samples else 1)
        if finished.is_exact:
            self.stages = [stage]

    @property
    def margin(self) -> float:
        """What `tol` is compared with."""
        return math.inf

    def planner(self, allowance: Allowance) -> Planner:
        return Planner(self.problem, self.settings, allowance)

    @property
    def has_answer(self) -> bool:
        return any(stage.estimate.has_answer for stage in self.stages)

    @property
    def is_exact(self) -> bool:
        return any(stage.estimate.exact for stage in self.stages)

    @property
    def is_proven(self) -> bool:
        """Whether the answer to what was asked is exact."""
        return self.is_exact

    @property
    def is_worth_keeping(self) -> bool:
        """Whether any work is done, and the evidence is not proven to be impossible."""
        return self.has_answer or (self.sample_count > 0 and not self.is_exact)

    def check_has_answer(self) -> None:
        if self.has_answer:
            return
        if self.is_exact:
            raise ImpossibleEvidenceError
        raise AllSamplesRejectedError(
            f"All {self.sample_count:,} samples were rejected, so the evidence is very unlikely "
            "or impossible. Allow more time or samples, or a larger size_limit."
        )

    def refine(
        self, limits: Limits, started: float, report: Callable[[float], None] = lambda _: None
    ) -> None:
        """Work until a limit is reached. `report` is told which fraction of the call is done."""
        budget = Budget(self.settings.memory, started + (limits.time_limit or math.inf))
        call = Call(limits, budget, started, self.sample_count, self.work, report)
        try:
            with suppress(OutOfTimeError):
                while not self._is_over(call):
                    if seconds := self._seconds_to_plan_for(call):
                        self._plan(seconds, call)
                    else:
                        stage = self._next_stage(call)
                        self._advance(stage, self._effort(call), call, self._budget(call))
        finally:
            self.elapsed += time.monotonic() - started

    def _fraction_done(self, call: Call) -> float:
        limits, fractions = call.limits, [0.0]
        if limits.n_samples:
            fractions.append((self.sample_count - call.samples_before) / limits.n_samples)
        if limits.time_limit:
            fractions.append((time.monotonic() - call.started) / limits.time_limit)
        if limits.tol:
            fractions.append(min(1.0, limits.tol / max(self.margin, 1e-300)) ** 2)
        if not (limits.n_samples or limits.time_limit or (limits.tol and self.has_answer)):
            fractions.append((self.work - call.work_before) / DEFAULT_SECONDS)
        return min(1.0, max(fractions))

    def _is_over(self, call: Call) -> bool:
        return self.is_exact or (self.sample_count > 0 and self._fraction_done(call) >= 1)

    def _samples_left(self, call: Call) -> float:
        return (call.limits.n_samples or math.inf) - (self.sample_count - call.samples_before)

    def _seconds_to_plan_for(self, call: Call) -> float | None:
        """Plan at the start, and again when far more is on offer than was planned for."""
        if not self.stages:
            return call.limits.seconds
        seconds = call.limits.time_limit or max(DEFAULT_SECONDS, self.work)
        samples = self._samples_left(call)
        if any(stage.seconds_to_finish - stage.seconds < seconds / 2 for stage in self.stages):
            return None
        if self.settings.shares_circuits and samples >= SAMPLES_FOR_A_RACE > self.planned_samples:
            return seconds
        return seconds if seconds >= _MORE_SECONDS * self.planned_seconds else None

    def _plan(self, seconds: float, call: Call) -> None:
        limit = call.limits.time_limit or math.inf
        reserve = 0 if self.has_answer else SECONDS_PER_FACTOR * len(self.problem.graph.factors)
        budget = replace(call.budget, deadline=call.started + _PLANNING_SHARE * limit - reserve)
        allowance = Allowance(
            seconds,
            self._samples_left(call),
            budget,
            has_deadline=limit < math.inf,
            needs_answer=not self.has_answer,
            jobs=call.jobs,
        )
        planner = self.planner(allowance)
        self.stages = [rivals.most_accurate(self.stages)] if self.has_answer else []
        try:
            for stage in planner.stages():
                if stage.plan.is_presolve:
                    unhurried = Budget(budget.memory)
                    self._presolve(stage, unhurried if planner.is_narrow else budget, call)
                elif all(stage.plan != other.plan for other in self.stages):
                    self.stages.append(stage)
                    self._pilot(stage, call, allowance)
                if self._is_over(call):
                    break
        except OutOfTimeError:
            self.stages = [stage for stage in self.stages if stage.estimate.count]
        if not self.stages:
            self.stages.append(planner.last_resort())
        # Only now, so that a run that was stopped while planning plans again.
        self.planned_seconds, self.planned_samples = seconds, allowance.most_samples
        self.work += allowance.spent

    def _presolve(self, stage: Stage, budget: Budget, call: Call) -> None:
        take = partial(self.take, stage, call=call)
        with suppress(OutOfTimeError):
            while not stage.estimate.exact:
                stage.advance(Effort(math.inf), self.rng, budget, take)
        call.report(1.0 if self.is_exact else self._fraction_done(call))

    def _pilot(self, stage: Stage, call: Call, allowance: Allowance) -> None:
        """Draw a few short rounds, enough to compare this stage with a rival."""
        # One online sample can outlast the whole call, so it has to leave time for a last resort.
        budget = self._budget(call) if isinstance(stage.plan, CutsetPlan) else allowance.budget
        share, most = _PILOT_SHARE / _PILOT_ROUNDS, allowance.most_samples
        for _ in range(_PILOT_ROUNDS):
            if not self._is_over(call):
                seconds, samples, jobs, _ = self._effort(call)
                if SAMPLES_FOR_A_RACE <= most < math.inf:
                    samples = math.ceil(2 * share * most)
                effort = Effort(min(seconds, share * allowance.seconds), samples, jobs)
                self._advance(stage, effort, call, budget)
                budget = call.budget

    def _next_stage(self, call: Call) -> Stage:
        per_sample = call.limits.n_samples is not None and call.limits.time_limit is None
        return rivals.most_promising(self.stages, self.planned_seconds / 2, per_sample=per_sample)

    def _effort(self, call: Call) -> Effort:
        seconds = min(call.limits.seconds / _ROUNDS_PER_CALL, _LONGEST_ROUND)
        samples = self._samples_left(call)
        if call.limits.tol:  # short rounds at first, so as not to overshoot
            so_far = sum(stage.seconds for stage in self.stages) / call.jobs
            seconds = min(seconds, max(so_far / _PILOT_ROUNDS, 0.002))
        if call.limits.n_samples:  # even rounds, and enough to judge the error from their spread
            ideal = math.ceil(max(call.limits.n_samples, self.sample_count) / _FEWEST_ROUNDS)
            samples = math.ceil(samples / math.ceil(samples / max(ideal, call.jobs)))
        could_overshoot = call.limits.tol or call.limits.n_samples
        return Effort(seconds, samples, call.jobs, 1 if could_overshoot else _REPEATS)

    def _budget(self, call: Call) -> Budget:
        """The very first round ignores the clock, because a call must give an answer."""
        return call.budget if self.sample_count else Budget(call.budget.memory)

    def _advance(self, stage: Stage, effort: Effort, call: Call, budget: Budget) -> None:
        stage.advance(effort, self.rng, budget, partial(self.take, stage, call=call))
        call.report(1.0 if self.is_exact else self._fraction_done(call))
