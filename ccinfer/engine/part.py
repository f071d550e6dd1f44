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
    problem: Problem
    share: float = 1.0
    """Of the time."""
    solvers: list[Solver] = field(default_factory=list)
    shared_state: SharedState = field(default_factory=SharedState)
    dropped_samples: int = 0
    _judged: tuple[list[Summary | None], combination.Estimate] | None = None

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
        return self._verdict.solver

    @property
    def summary(self) -> Summary:
        alone = len(self.solvers) == 1 and self.solvers[0].summary()
        return alone or self._verdict.summary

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
        self.take_in(solver)

    def take_in(self, solver: Solver) -> None:
        """Collect what a solver has found in its turn."""
        shared_state = self.shared_state
        shared_state.log_lower_bound = max(shared_state.log_lower_bound, solver.log_lower_bound)
        shared_state.log_upper_bound = min(shared_state.log_upper_bound, solver.log_upper_bound)
        if solver.is_exact:
            self._drop([other for other in self.solvers if other is not solver])
            self.shared_state = solver.shared_state = SharedState(
                tree=shared_state.tree
            )  # which frees the rest
        while solver.offers:
            self.admit(solver.offers.pop(0))

    def _drop(self, solvers: Sequence[Solver]) -> None:
        dropped = self.dropped_samples + sum(solver.samples for solver in solvers)
        self.solvers, self.dropped_samples = [s for s in self.solvers if s not in solvers], dropped

    @property
    def _verdict(self) -> combination.Estimate:
        found = [solver.summary() for solver in self.solvers]
        if self._judged is None or list(map(id, found)) != list(map(id, self._judged[0])):
            self._judged = found, combination.combine(self.solvers)
        return self._judged[1]
