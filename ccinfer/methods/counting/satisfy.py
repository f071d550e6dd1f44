"""Ask a SAT solver for one possible state, or for a proof that the evidence is impossible."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ccinfer.engine.children import ChildSolver
from ccinfer.engine.estimate import Tally
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.methods.counting.logic import is_mostly_logic
from ccinfer.structure.formula import Formula, seconds_to_encode
from ccinfer.support.budget import Budget

_SHARE_OF_A_CALL = 0.25  # for its one turn, where there is no deadline
_USUAL_SECONDS = 0.1  # what a turn that finds a state is then counted as


class Satisfy(ChildSolver):
    """Shares the state that it finds with the other solvers, and then stops."""

    method = "counting"
    kind = "SAT"
    script = "sat"

    def role(self, outlook: Outlook) -> Role | None:
        if self.shared_state.states or self.has_given_up:
            return None
        if outlook.is_overdue:
            return Role.FIRST_ANSWER
        if outlook.is_nearly_exact:
            return None
        if self.settings.method != "auto" or (self.seconds and not outlook.has_deadline):
            return None
        sampling_has_failed = outlook.has_had_a_trial and not outlook.is_sampled
        is_awaited = (
            self.settings.presolve and outlook.allows_many_samples and self._is_for_counters
        )
        if is_awaited:  # so it takes the share of the counter that waits for its state
            return Role.LIKELY
        return Role.POSSIBLE if sampling_has_failed else None

    @property
    def next_step(self) -> float:
        if self.seconds:
            return 0.0
        return _USUAL_SECONDS + (0.0 if self.shared_state.formula else self._seconds_to_encode)

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        """With no deadline it takes one long turn, so that the others get its state on time."""
        outlook = self.shared_state.outlook
        before = self.seconds
        if outlook.has_deadline or outlook.is_overdue:
            super().advance(budget, rng)
        else:
            super().advance(replace(budget, seconds=_SHARE_OF_A_CALL * outlook.seconds), rng)
            if self.shared_state.states:
                self.seconds = before + _USUAL_SECONDS
        self.runs_apart = False  # the others wait for it

    def job(self) -> Mapping[str, Any]:
        formula = self.shared_state.formula or Formula(self.problem.graph, with_weights=False)
        self._literals = list(formula.literals.values())
        clauses = []
        for clause in formula.constraints:
            if clause:
                clauses.append(clause)
            else:  # an empty clause is written as a contradiction
                clauses += [[1], [-1]]
        return {"clauses": clauses}

    def read(self, reports: list[list[int] | None]) -> None:
        """The one report has the true literals of a model, or is None if there is none."""
        if not reports:
            return
        if reports[0] is None:
            self.succeed(Tally.zero(self.problem.outputs.count))
            return
        true = set(reports[0])
        row = [_state_of(literals, true) for literals in self._literals]
        self.shared_state.offer(self.problem.graph, np.array(row, dtype=np.int64))
        self.has_given_up = True

    @cached_property
    def _seconds_to_encode(self) -> float:
        return seconds_to_encode(self.problem.graph)

    @cached_property
    def _is_for_counters(self) -> bool:
        """Whether a model counter may run, which needs a state to scale its weights by."""
        return not self.problem.question.maximize and is_mostly_logic(self.problem.graph)


def _state_of(literals: Sequence[int], true: Container[int]) -> int:
    """Return the state whose literal is true, or the first if the model mentions none of them."""
    return next((state for state, literal in enumerate(literals) if literal in true), 0)
