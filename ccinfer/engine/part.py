"""A piece of a problem that shares no variable with the rest, and its solvers."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ccinfer.engine import combination
from ccinfer.engine.estimate import Summary
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import SharedState
from ccinfer.engine.solver import Solver
from ccinfer.model.question import Problem

_MOST_PLANS = 3  # the leader of an old plan, and the two samplers of a new one


@dataclass(eq=False)
class Part:
    """The solvers of one problem, which take turns until one of them is exact."""

    problem: Problem
    share: float = 1.0
    """Of the time."""
    solvers: list[Solver] = field(default_factory=list)
    shared_state: SharedState = field(default_factory=SharedState)
    dropped_samples: int = 0
    _cached: tuple[list[Summary | None], combination.Estimate] | None = None

    @property
    def samples(self) -> int:
        return self.dropped_samples + sum(solver.samples for solver in self.solvers)

    @property
    def has_answer(self) -> bool:
        return any(solver.has_answer for solver in self.solvers)

    @property
    def is_sampled(self) -> bool:
        return any(solver.is_sampler and solver.has_answer for solver in self.solvers)

    @property
    def is_possible(self) -> bool:
        """Whether the evidence is known to be. Message passing can answer without knowing."""
        has_mass = bool(self.shared_state.states) or self.shared_state.log_lower_bound > -math.inf
        is_certain = self.problem.network.is_directed and not self.problem.observed
        return self.is_sampled or has_mass or is_certain or not self.problem.graph.has_zeros

    @property
    def is_exact(self) -> bool:
        return any(solver.is_exact for solver in self.solvers)

    @property
    def leader(self) -> Solver:
        """The solver whose answer is reported."""
        if len(self.solvers) == 1 or self.problem.question.maximize:
            return combination.leading(self.solvers)
        return self._combined.solver

    @property
    def summary(self) -> Summary:
        only = self.solvers[0].summary() if len(self.solvers) == 1 else None
        return only or self._combined.summary

    @property
    def log_bounds(self) -> tuple[float, float]:
        return self.shared_state.log_lower_bound, self.shared_state.log_upper_bound

    def enlist(self, kinds: Iterable[type[Solver]], settings: Settings) -> None:
        """Add those that are missing: all of them at first, and the unsaved ones after loading."""
        present = set(map(type, self.solvers))
        for kind in kinds:
            if kind not in present:
                self.admit(kind(self.problem, settings))

    def admit(self, solver: Solver) -> None:
        """Add a solver. One with a plan makes way for it if there are too many of those."""
        planned = [other for other in self.solvers if other.plan is not None]
        if solver.plan is not None:
            twins = [other for other in planned if other.plan == solver.plan]
            if twins:
                if twins[0].samples:
                    return
                self._drop(twins)
            elif len(planned) >= _MOST_PLANS:
                best = combination.leading(planned)
                self._drop([next(other for other in planned if other is not best)])
        solver.shared_state = self.shared_state
        self.solvers.append(solver)
        self.collect(solver)

    def collect(self, solver: Solver) -> None:
        """Collect what a solver has found in its turn."""
        shared_state = self.shared_state
        shared_state.log_lower_bound = max(shared_state.log_lower_bound, solver.log_lower_bound)
        shared_state.log_upper_bound = min(shared_state.log_upper_bound, solver.log_upper_bound)
        if solver.is_exact:
            self._drop([other for other in self.solvers if other is not solver])
            # Keep the order for later questions, and free the rest.
            self.shared_state = solver.shared_state = SharedState(tree=shared_state.tree)
        while solver.new_solvers:
            self.admit(solver.new_solvers.pop(0))

    def _drop(self, solvers: Sequence[Solver]) -> None:
        dropped = self.dropped_samples + sum(solver.samples for solver in solvers)
        self.solvers, self.dropped_samples = [s for s in self.solvers if s not in solvers], dropped

    @property
    def _combined(self) -> combination.Estimate:
        """It is worked out again only when some solver has a new summary."""
        summaries = [solver.summary() for solver in self.solvers]
        if self._cached is None or list(map(id, summaries)) != list(map(id, self._cached[0])):
            self._cached = summaries, combination.combine(self.solvers)
        return self._cached[1]
