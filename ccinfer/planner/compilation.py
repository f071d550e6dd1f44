"""The work on a request: compilers race, and it is no error if none of them ends."""

import math
from typing import Any

from ccinfer.compiled.base import Compiled
from ccinfer.compiled.request import Request
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.solver import Solved
from ccinfer.engine.work import NEVER_DRAWN, Work
from ccinfer.methods.choice import compilers


class Compilation(Work):
    """Work whose result is a compiled model. With no estimate, it has nothing to warn of."""

    def __init__(self, request: Request, settings: Settings) -> None:
        super().__init__(request, settings, NEVER_DRAWN, compilers)

    @property
    def compiled(self) -> Compiled | None:
        solvers = self.parts[0].solvers
        return next((solver.compiled for solver in solvers if isinstance(solver, Solved)), None)

    @property
    def margin(self) -> float:
        return math.inf

    @property
    def status(self) -> str:
        return "compiling"

    def progress(self) -> dict[str, Any]:
        return {}

    def warning(self, limits: Limits) -> str | None:
        return None

    def check_is_possible(self) -> None:
        pass
