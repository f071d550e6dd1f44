"""Two kinds of time. A call with a time limit goes by the clock, and any other by forecasts.

Forecasts come from sizes, so a seed repeats on any machine. A timed call need not be
reproducible, so the clock corrects each solver's forecasts by the pace at which it is seen to work.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ccinfer.engine.settings import Limits
from ccinfer.engine.solver import Solver
from ccinfer.support import clock

_MEMORY_SECONDS = 0.6  # a turn this long counts as much as all that was measured before it
_SLOWEST = 50.0  # times its forecast, so that one stall does not rule a solver out


class Pace:
    """Converts forecast seconds into the seconds that a call is limited by."""

    def __init__(self, limits: Limits) -> None:
        self.uses_wall_clock = limits.time_limit is not None
        self.deadline = limits.started + (limits.time_limit or math.inf)
        self._samples = limits.n_samples or math.inf
        # Two ratios, each from a prior of one: wall to processor time, and wall to forecast time.
        self._waited = self._worked = _MEMORY_SECONDS / 4
        self._took = self._forecast = _MEMORY_SECONDS

    @property
    def slowness(self) -> float:
        """How many times as long things take: on a slower core, or on one that is shared."""
        crowding = self._waited / self._worked
        return max(1.0, crowding, self._took / self._forecast) if self.uses_wall_clock else 1.0

    def of(self, solver: Solver) -> float:
        """Return the seconds that one second of the solver's forecast takes."""
        return (solver.pace or self.slowness) if self.uses_wall_clock else 1.0

    def spent(self, solver: Solver) -> float:
        return solver.elapsed if self.uses_wall_clock else solver.seconds

    def to_finish(self, solver: Solver) -> float:
        if solver.samples_to_finish - solver.samples > self._samples:
            return math.inf
        return max(0.0, solver.seconds_to_finish - solver.seconds) * self.of(solver)

    @contextmanager
    def timing(self, solver: Solver) -> Iterator[None]:
        """Measure one turn, and update the solver's pace and the machine's."""
        started = clock.working_time()
        worked = clock.processor_time()
        forecast = solver.seconds
        compiled = clock.seconds_compiling()
        try:
            yield
        finally:
            clock.charge(solver.seconds - forecast)
            took = clock.working_time() - started
            forecast = solver.seconds - forecast
            if compiled == clock.seconds_compiling() and not solver.is_in_a_child:
                self._waited += took
                self._worked += clock.processor_time() - worked
            if solver.elapsed and forecast > 0 and solver.is_steady:  # a first turn loads kernels
                if solver.is_typical and not solver.is_in_a_child:
                    self._took, self._forecast = self._took + took, self._forecast + forecast
                known = _MEMORY_SECONDS / self.of(solver)
                solver.pace = min((_MEMORY_SECONDS + took) / (known + forecast), _SLOWEST)
            solver.elapsed += took
