"""Work with a fixed end, such as rows to answer or steps of EM, as a generator that takes turns.

The loop gives it budgets, its pace, a progress bar and Ctrl-C, and never cuts it short.
"""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ccinfer.engine.estimate import Tally
from ccinfer.engine.loop import refine
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Attempt
from ccinfer.engine.work import NEVER_DRAWN, Work
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Problem, Question, layout_for
from ccinfer.support.budget import Budget

Result = TypeVar("Result")


class Turn(NamedTuple):
    budget: Budget
    pace: float
    """Seconds by the clock for each second of forecast. It is one without a time limit."""


class Progress(NamedTuple):
    fraction: float = 0.0
    status: str = ""
    seconds: float = 0.0
    """The forecast of the turn that has ended, if its time says something of the next one's."""


Turns = Generator[Progress, Turn, Result]
"""It yields before its first turn, and after each."""


def run_errand(
    turns: Turns[Result], network: Network, settings: Settings, limits: Limits
) -> Result:
    """Of the limits, only the time is passed on, as the deadline of each turn."""
    problem = layout_for(network, Question(Evidence(), ()))
    work = _Errand(_Runner(problem, settings, turns))
    refine(work, replace(limits, n_samples=None, tol=None, verbose=False))
    return work.runner.result


class _Runner(Attempt, Generic[Result]):
    method = kind = "errand"
    result: Result

    def __init__(self, problem: Problem, settings: Settings, turns: Turns[Result]) -> None:
        super().__init__(problem, settings)
        self._turns = turns
        self.progress = next(turns)

    def role(self, outlook: Outlook) -> Role | None:
        return Role.FREE

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        outlook = self.shared_state.outlook
        try:
            self.progress = self._turns.send(
                Turn(budget, outlook.slowness * outlook.relative(self.pace))
            )
            self.seconds += self.progress.seconds
        except StopIteration as end:
            self.result = end.value
            self.succeed(Tally(0.0, np.empty(0)))


class _Errand(Work, Generic[Result]):
    def __init__(self, runner: _Runner[Result]) -> None:
        super().__init__(runner.problem, runner.settings, NEVER_DRAWN, lambda *_: ())
        self.runner = runner
        self.parts[0].admit(runner)

    @property
    def margin(self) -> float:
        return math.inf

    @property
    def status(self) -> str:
        return self.runner.progress.status

    def fraction_done(self, of_limits: float) -> float:
        return self.runner.progress.fraction

    def progress(self) -> dict[str, Any]:
        return {}

    def warning(self, limits: Limits) -> str | None:
        return None
