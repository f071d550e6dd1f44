"""Work that can be paused, written as a generator."""

from collections.abc import Generator
from typing import Generic, TypeVar

from ccinfer.errors import OutOfTimeError
from ccinfer.support.budget import Budget

Result = TypeVar("Result")

Steps = Generator[float, None, Result]
"""Before each step it yields the seconds that the step is forecast to take, or else zero."""


def finish(steps: Steps[Result], budget: Budget) -> Result:
    """Take every step now, unless one of them would miss the deadline."""
    job = Job(steps)
    while not job.is_done:
        if budget.seconds_left < job.next_seconds:
            raise OutOfTimeError
        job.step()
    return job.result


class Job(Generic[Result]):
    """Steps that are under way. An exception ends a generator, so it also ends its job."""

    result: Result

    def __init__(self, steps: Steps[Result]) -> None:
        self._steps = steps
        self.is_done = False
        self.seconds = 0.0
        """The sum of the forecasts of the steps taken."""
        self.next_seconds = 0.0

    def step(self) -> None:
        self.seconds += self.next_seconds
        try:
            self.next_seconds = next(self._steps)
        except StopIteration as end:
            self.result, self.is_done, self.next_seconds = end.value, True, 0.0
