"""The stored estimate of some posteriors and of log Z."""

import math
import time
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ccinfer.arrays import Floats
from ccinfer.engine import rivals
from ccinfer.engine.anytime import Anytime, Call
from ccinfer.engine.plans import CutsetPlan
from ccinfer.engine.settings import Settings
from ccinfer.engine.stage import Stage
from ccinfer.model.question import Problem
from ccinfer.sampling.estimate import Round, Summary, Tally

History = list[dict[str, Any]]

_LONGEST_HISTORY = 500
_FOLLOWED_VARIABLES = 8  # the history holds the marginals of a focus up to this size
_FEWEST_ROUNDS_TO_STOP = 8
_NEVER_DRAWN = np.random.default_rng(0)  # seeding a new one is a twentieth of a small query


class Run(Anytime):
    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        super().__init__(problem, settings, rng)
        self.history: History = []

    @classmethod
    def solved(cls, problem: Problem, settings: Settings, total: Tally) -> Self:
        """Make a run whose exact answer is already known."""
        run = cls(problem, settings, _NEVER_DRAWN)
        run.stages = [Stage(problem, settings, CutsetPlan((), is_presolve=True), None)]
        run.stages[0].estimate.exact = total
        if run.has_answer:
            run._record(0.0)
        return run

    @property
    def best(self) -> Stage:
        """The stage whose estimate is reported."""
        return rivals.most_accurate(self.stages)

    @property
    def margin(self) -> float:
        is_settled = self.has_answer and len(self.best.estimate.batches) >= _FEWEST_ROUNDS_TO_STOP
        return self.best.estimate.summary().margin if is_settled else math.inf

    @property
    def effective_sample_size(self) -> float:
        return self.best.estimate.effective_sample_size if self.has_answer else 0.0

    def summary(self) -> Summary:
        self.check_has_answer()
        summary = self.best.estimate.summary()
        return replace(summary, log_total=summary.log_total + self.problem.simplified.log_constant)

    def interval(self, variable: int, level: float) -> tuple[Floats, Floats]:
        simplified, summary = self.problem.simplified, self.summary()
        low = high = np.ones(1)
        if scope := simplified.scope_of([variable]):
            low, high = summary.interval(level, self.problem.outputs.slices[scope])
        return simplified.restore([variable], low), simplified.restore([variable], high)

    def log_bounds(self) -> tuple[float, float]:
        """Return certain bounds on log Z, widened if need be to hold the estimate."""
        estimate, constant = self.summary().log_total, self.problem.simplified.log_constant
        if self.is_exact:
            return estimate, estimate
        lower = constant + max(stage.sampler.log_lower_bound for stage in self.stages)
        upper = constant + min(stage.log_upper_bound for stage in self.stages)
        return min(lower, estimate), max(upper, estimate)

    def take(self, stage: Stage, finished: Round, call: Call) -> None:
        super().take(stage, finished, call)
        if self.has_answer and stage in self.stages:
            self._record(self.elapsed + time.monotonic() - call.started)

    def _record(self, seconds: float) -> None:
        problem, summary = self.problem, self.summary()
        followed = problem.question.variables or ()
        if len(self.history) == _LONGEST_HISTORY:
            del self.history[1::2]
        self.history.append(
            {
                "n_samples": self.sample_count,
                "seconds": seconds,
                "log_partition": summary.log_total,
                "log_partition_error": summary.log_total_error,
                "margin": summary.margin,
                "marginals": {
                    problem.network.names[v]: (
                        problem.table([v], summary.posteriors),
                        *self.interval(v, 0.95),
                    )
                    for v in (followed if len(followed) <= _FOLLOWED_VARIABLES else ())
                },
            }
        )
