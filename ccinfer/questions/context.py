"""What every question is asked with."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ccinfer.compiled.base import Compiled
from ccinfer.compiled.request import Request
from ccinfer.engine.errand import Result, Turns, run_errand
from ccinfer.engine.loop import AnyWork, refine
from ccinfer.engine.part import Part
from ccinfer.engine.settings import Limits, Settings
from ccinfer.model.network import Network
from ccinfer.planner import Planner


@dataclass(frozen=True)
class Context:
    """The planner of a network, with the settings, limits and seed of the user's call."""

    planner: Planner
    settings: Settings
    limits: Limits
    make_rng: Callable[[], np.random.Generator]

    @property
    def network(self) -> Network:
        return self.planner.network

    def within(self, limits: Limits) -> "Context":
        """Return the same context with other limits."""
        return replace(self, limits=limits)

    def on(self, network: Network) -> "Context":
        """Return the same context for `network`, with a new planner if it is another one."""
        return self if network is self.network else replace(self, planner=Planner(network))

    def refine(self, work: AnyWork) -> AnyWork:
        """Improve `work` until it is exact or a limit ends it. The planner keeps what compiles."""
        was_finished = work.is_finished
        refine(work, self.limits)
        if not was_finished:
            self.planner.keep(work)
        return work

    def compile(
        self, request: Request, seconds: float, like: Part | None = None
    ) -> Compiled | None:
        """Return a compiled model, or None if no compiler finishes within `seconds`."""
        return self.planner.compile(request, self.settings, self.limits.only_time(seconds), like)

    def run(self, turns: Turns[Result]) -> Result:
        """Run a generator of turns to its end, with the call's limits and progress bar."""
        return run_errand(turns, self.network, self.settings, self.limits)
