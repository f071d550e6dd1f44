"""An anytime run: the stored estimate for one question, and the loop that refines it."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ccinfer.arrays import Floats
from ccinfer.budget import Budget
from ccinfer.engine.allowance import Allowance
from ccinfer.engine.planner import Planner
from ccinfer.engine.plans import CutsetPlan
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.stage import Stage
from ccinfer.errors import AllSamplesRejectedError, ImpossibleEvidenceError, OutOfTimeError
from ccinfer.model.question import Problem
from ccinfer.sampling.estimate import Summary

DEFAULT_SECONDS = 10.0
_ROUNDS_PER_CALL, _FEWEST_ROUNDS = 48, 12
_PILOT_SHARE, _PILOT_ROUNDS = 0.04, 8
_RIVALS_SHARE = 0.08  # keeps the losing stage going, as a check on the winner
_PLANNING_SHARE = 0.85  # of a time limit; the rest is kept for some answer
_REPLAN_FACTOR = 3
_LONGEST_HISTORY = 1000


@dataclass
class _Call:
    """One call's limits, and the state of the run when it began."""

    limits: Limits
    budget: Budget
    started: float
    samples_before: int
    work_before: float
    report: Callable[[float], None]

    @property
    def seconds(self) -> float:
        return self.limits.time_limit or DEFAULT_SECONDS


class Run:
    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        self.problem, self.settings, self.rng = problem, settings, rng
        self.stages: list[Stage] = []
        self.sample_count = 0
        self.history: list[dict[str, float]] = []
        self._work = 0.0  # in forecast seconds, which unlike real ones are the same on every run
        self._planned_seconds = 0.0
        self._elapsed = 0.0

    @property
    def best(self) -> Stage:
        """The stage whose estimate is reported."""
        return min(self._credible(), key=lambda stage: stage.estimate.summary().squared_error)

    @property
    def has_answer(self) -> bool:
        return any(stage.estimate.has_answer for stage in self.stages)

    @property
    def is_exact(self) -> bool:
        return any(stage.estimate.exact for stage in self.stages)

    @property
    def is_worth_resuming(self) -> bool:
        """Whether there is work to keep, and the evidence is not proven to be impossible."""
        return self.has_answer or (self.sample_count > 0 and not self.is_exact)

    @property
    def effective_sample_size(self) -> float:
        return self.best.estimate.effective_sample_size if self.has_answer else 0.0

    def summary(self) -> Summary:
        if self.has_answer:
            summary = self.best.estimate.summary()
            return replace(
                summary, log_total=summary.log_total + self.problem.simplified.log_constant
            )
        if self.is_exact:
            raise ImpossibleEvidenceError
        raise AllSamplesRejectedError(
            f"All {self.sample_count:,} samples were rejected, so the evidence is very unlikely "
            "or impossible. Allow more time or samples, or a larger size_limit."
        )

    def interval(self, variable: int, level: float) -> tuple[Floats, Floats]:
        simplified, summary = self.problem.simplified, self.summary()
        scope = simplified.scope_of([variable])
        low, high = (
            summary.interval(level, self.problem.outputs.slices[scope])
            if scope
            else np.ones((2, 1))
        )
        return simplified.restore([variable], low), simplified.restore([variable], high)

    def log_bounds(self) -> tuple[float, float]:
        """Return certain bounds on log Z, widened if need be to hold the estimate."""
        estimate, constant = self.summary().log_total, self.problem.simplified.log_constant
        if self.is_exact:
            return estimate, estimate
        lower = constant + max(stage.sampler.log_lower_bound for stage in self.stages)
        upper = constant + min(stage.log_upper_bound for stage in self.stages)
        return min(lower, estimate), max(upper, estimate)

    def refine(self, limits: Limits, started: float, report: Callable[[float], None]) -> None:
        """Work until a limit is reached. `report` is told which fraction of the call is done."""
        budget = Budget(self.settings.memory, started + (limits.time_limit or math.inf))
        call = _Call(limits, budget, started, self.sample_count, self._work, report)
        try:
            with suppress(OutOfTimeError):
                while not self._is_over(call):
                    if seconds := self._seconds_to_plan_for(call):
                        self._plan(seconds, call)
                    else:
                        self._advance(self._next_stage(), call.seconds / _ROUNDS_PER_CALL, call)
        finally:
            self._elapsed += time.monotonic() - started

    def _fraction_done(self, call: _Call) -> float:
        limits, fractions = call.limits, [0.0]
        if limits.n_samples:
            fractions.append((self.sample_count - call.samples_before) / limits.n_samples)
        if limits.time_limit:
            fractions.append((time.monotonic() - call.started) / limits.time_limit)
        if limits.tol and self.has_answer and len(self.best.estimate.batches) >= _PILOT_ROUNDS:
            fractions.append((limits.tol / max(self.summary().margin, 1e-300)) ** 2)
        if not (limits.n_samples or limits.time_limit or (limits.tol and self.has_answer)):
            fractions.append((self._work - call.work_before) / DEFAULT_SECONDS)
        return max(fractions)

    def _is_over(self, call: _Call) -> bool:
        return self.is_exact or (self.sample_count > 0 and self._fraction_done(call) >= 1)

    def _seconds_to_plan_for(self, call: _Call) -> float | None:
        """Plan at the start, and again when far more time is on offer than the plan was made for."""
        if not self.stages:
            return call.seconds
        if self.settings.size_limit is not None and not self.settings.presolve:
            return None
        seconds = call.limits.time_limit or max(DEFAULT_SECONDS, self._work)
        is_near_the_end = any(s.seconds_to_finish - s.seconds < seconds / 2 for s in self.stages)
        return (
            seconds
            if seconds >= _REPLAN_FACTOR * self._planned_seconds and not is_near_the_end
            else None
        )

    def _plan(self, seconds: float, call: _Call) -> None:
        deadline = call.started + _PLANNING_SHARE * (call.limits.time_limit or math.inf)
        budget = replace(call.budget, deadline=deadline)
        allowance = Allowance(seconds, self._samples_left(call), budget)
        planner = Planner(self.problem, self.settings, allowance)
        self.stages = [self.best] if self.has_answer else []
        self._planned_seconds = seconds
        for stage in planner.stages():
            if isinstance(stage.plan, CutsetPlan) and stage.plan.is_presolve:
                self._presolve(stage, Budget(budget.memory) if planner.is_narrow else budget, call)
            elif all(stage.plan != other.plan for other in self.stages):
                self.stages.append(stage)
                self._pilot(stage, seconds, call)
            if self._is_over(call):
                break
        if not self.stages:
            self.stages.append(planner.last_resort())
        self._work += allowance.spent

    def _presolve(self, stage: Stage, budget: Budget, call: _Call) -> None:
        with suppress(OutOfTimeError):
            while not stage.estimate.exact:
                tree = stage.tree(self.problem, self.settings, budget)
                stage.advance(tree, math.inf, math.inf, self.rng, budget)
            self.stages = [stage]
            self._record(call)

    def _pilot(self, stage: Stage, seconds: float, call: _Call) -> None:
        for _ in range(_PILOT_ROUNDS):
            if not self._is_over(call):
                self._advance(stage, _PILOT_SHARE * seconds / _PILOT_ROUNDS, call)

    def _samples_left(self, call: _Call) -> float:
        return (call.limits.n_samples or math.inf) - (self.sample_count - call.samples_before)

    def _advance(self, stage: Stage, seconds: float, call: _Call) -> None:
        """Draw one round. The very first ignores the clock, because a call must give an answer."""
        budget = call.budget if self.sample_count else Budget(call.budget.memory)
        if call.limits.tol:  # short rounds at first, so as not to overshoot
            seconds = min(seconds, max(stage.seconds / _PILOT_ROUNDS, 0.002))
        most = self._samples_left(call)
        if call.limits.n_samples:  # the errors are judged from the spread between rounds
            even = max(call.limits.n_samples, stage.estimate.count) / _FEWEST_ROUNDS
            most = math.ceil(most / math.ceil(most / math.ceil(even)))
        samples, work = stage.estimate.count, stage.seconds
        stage.advance(
            stage.tree(self.problem, self.settings, budget), seconds, most, self.rng, budget
        )
        self.sample_count += stage.estimate.count - samples
        self._work += stage.seconds - work
        self._record(call)

    def _record(self, call: _Call) -> None:
        if self.is_exact:
            self.stages = [next(stage for stage in self.stages if stage.estimate.exact)]
            self.stages[0].release()
        if self.has_answer:
            summary = self.summary()
            if len(self.history) == _LONGEST_HISTORY:
                del self.history[1::2]
            self.history.append(
                {
                    "n_samples": self.sample_count,
                    "seconds": self._elapsed + time.monotonic() - call.started,
                    "log_partition": summary.log_total,
                    "log_partition_error": summary.log_total_error,
                    "margin": summary.margin,
                }
            )
        call.report(1.0 if self.is_exact else min(1.0, self._fraction_done(call)))

    def _credible(self) -> list[Stage]:
        """Leave out a stage that has missed mass: an unbiased estimate of Z rarely overshoots."""
        summaries = {s: s.estimate.summary() for s in self.stages if s.estimate.has_answer}
        if len(summaries) == 1:
            return list(summaries)
        floor = max(
            summary.log_total - min(4 * summary.log_total_error, 3)
            for summary in summaries.values()
        )
        return [
            s
            for s, summary in summaries.items()
            if summary.log_total + min(4 * summary.log_total_error, 1) >= floor - 1e-3
        ]

    def _next_stage(self) -> Stage:
        """Pick the stage that buys accuracy most cheaply, unless a rival is owed its share."""
        laggard = min(self.stages, key=lambda stage: stage.seconds)
        if len(self.stages) == 1 or not self.has_answer:
            return laggard
        for stage in self.stages:
            if stage.seconds_to_finish - stage.seconds < self._planned_seconds / 2:
                return stage
        if laggard.seconds < _RIVALS_SHARE * sum(stage.seconds for stage in self.stages):
            return laggard
        return min(self._credible(), key=lambda s: s.estimate.summary().squared_error * s.seconds)
