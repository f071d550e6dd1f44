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
    planner: Planner
    settings: Settings
    limits: Limits
    make_rng: Callable[[], np.random.Generator]

    @property
    def network(self) -> Network:
        return self.planner.network

    def within(self, limits: Limits) -> "Context":
        return replace(self, limits=limits)

    def on(self, network: Network) -> "Context":
        return self if network is self.network else replace(self, planner=Planner(network))

    def refine(self, work: AnyWork) -> AnyWork:
        """Enter the loop, and let the planner keep whatever is compiled in it."""
        was_finished = work.is_finished
        refine(work, self.limits)
        if not was_finished:
            self.planner.keep(work)
        return work

    def compile(
        self, request: Request, seconds: float, like: Part | None = None
    ) -> Compiled | None:
        return self.planner.compile(request, self.settings, self.limits.only_time(seconds), like)

    def run(self, turns: Turns[Result]) -> Result:
        return run_errand(turns, self.network, self.settings, self.limits)
