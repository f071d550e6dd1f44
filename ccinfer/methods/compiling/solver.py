"""The base class of solvers that compile a model, and then read their answer from it."""

from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, Purpose
from ccinfer.compiled.request import Lower, Request, signature_for
from ccinfer.engine.estimate import Tally
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Attempt, Best
from ccinfer.errors import TooLargeError
from ccinfer.model.question import Problem
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job, Steps


def read(problem: Problem, compiled: Compiled, budget: Budget) -> Steps[Tally | Best]:
    """Answer a problem from its compiled model. A `Request` wants only the model itself."""
    if isinstance(problem, Request):
        return Tally(0.0, np.empty(0))
    if compiled.signature.purpose is Purpose.MAXIMA:
        yield compiled.seconds_per_row
        return best_of(problem, compiled, Batch.single(), budget)
    log_totals, posteriors = yield from compiled.evaluate_in_steps(Batch.single(), budget)
    return Tally(float(log_totals[0]), posteriors[:, 0])


def best_of(problem: Problem, compiled: Compiled, row: Batch, budget: Budget) -> Best:
    """Return the most probable state for one row, or an empty `Best` if none is possible."""
    for _, states in compiled.best(row, 1, budget):
        return Best(problem.graph.log_value(states), tuple(states[v] for v in problem.maximized))
    return Best()


def is_wanted_later(problem: Problem) -> bool:
    """Tell whether the compiled model should be kept: for a request, or to draw from."""
    return isinstance(problem, Request) or bool(problem.question.draws)


class Compiling(Attempt):
    """Compiles, and then evaluates. A subclass only has to write `compile`.

    It gives up if the model turns out too large for either.
    """

    unpicklable: ClassVar[tuple[str, ...]] = ("_reading",)
    _reading: tuple[Job[Tally | Best], Compiled, Lower] | None = None
    """A paused evaluation, with what it evaluates."""

    @abstractmethod
    def compile(self, budget: Budget) -> Lower | None:
        """Work for a turn. Once done, return the function that lowers the result to a model."""

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        try:
            if self._reading is None:
                lower = self.compile(budget)
                if lower is not None:
                    self._start_reading(lower, budget.without_deadline)
            if self._reading:
                self._read(budget)
        except TooLargeError:
            self.give_up()

    def give_up(self) -> None:
        for name in self.unpicklable:
            vars(self).pop(name, None)
        self.has_given_up = True

    def _start_reading(self, lower: Lower, budget: Budget) -> None:
        compiled = lower(signature_for(self.problem), budget)
        self._reading = Job(read(self.problem, compiled, budget)), compiled, lower
        self.seconds_to_finish = self.seconds + compiled.seconds_per_row

    def _read(self, budget: Budget) -> None:
        assert self._reading is not None
        job, compiled, lower = self._reading
        self._reading = None  # an exception would end the job, which must then not be resumed
        before = job.seconds
        while not job.is_done and job.seconds - before <= budget.seconds:
            job.step()
        self.seconds += job.seconds - before
        if job.is_done:
            self.succeed(job.result, compiled if is_wanted_later(self.problem) else None, lower)
        else:
            self._reading = job, compiled, lower


class Recalled(Compiling):
    """Reuses what an earlier question has compiled."""

    method = "counting"
    kind = "compiled earlier"
    unpicklable = (*Compiling.unpicklable, "lower")
    lower: Lower | None = None

    @classmethod
    def of(cls, problem: Problem, settings: Settings, lower: Lower) -> Self:
        solver = cls(problem, settings)
        solver.lower = lower
        return solver

    def role(self, outlook: Outlook) -> Role | None:
        return Role.FREE if self.lower else None

    def compile(self, budget: Budget) -> Lower | None:
        return self.lower
