"""Ask a SAT solver for one possible state, or for a proof that the evidence is impossible."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ccinfer.engine.children import InAChild
from ccinfer.engine.estimate import Tally
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.methods.counting.logic import is_mostly_logic
from ccinfer.structure.formula import Formula
from ccinfer.support.budget import Budget

_WHOLE_TRY = 0.25  # of a call with no deadline
_USUAL_SECONDS = 0.1


class Satisfy(InAChild):
    method = "counting"
    kind = "SAT"
    script = "sat"

    def role(self, outlook: Outlook) -> Role | None:
        if (
            self.shared_state.states
            or self.has_given_up
            or outlook.is_nearly_over > outlook.is_overdue
        ):
            return None
        if outlook.is_overdue:
            return Role.FIRST_ANSWER
        if self.settings.method != "auto" or (self.seconds and not outlook.has_deadline):
            return None
        has_failed = outlook.has_had_a_trial and not outlook.is_sampled
        is_awaited = self.settings.presolve and outlook.is_race and self._is_for_counters
        return Role.POSSIBLE if has_failed or is_awaited else None

    @property
    def next_step(self) -> float:
        return 0.0 if self.seconds else _USUAL_SECONDS

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        """With no deadline it takes one long turn, so that the others get its state on time."""
        outlook = self.shared_state.outlook
        before = self.seconds
        if outlook.has_deadline or outlook.is_overdue:
            super().advance(budget, rng)
        else:
            super().advance(replace(budget, seconds=_WHOLE_TRY * outlook.seconds), rng)
            self.seconds = before + _USUAL_SECONDS if self.shared_state.states else self.seconds
        self.is_apart = False  # the others wait for it

    def job(self) -> Mapping[str, Any]:
        formula = self.shared_state.formula or Formula(self.problem.graph, with_weights=False)
        self._literals = list(formula.literals.values())
        return {
            "clauses": [
                clause for c in formula.constraints for clause in ([c] if c else [[1], [-1]])
            ]
        }

    def read(self, reports: list[Any]) -> None:
        if reports == [None]:
            self.succeed(Tally.zero(self.problem.outputs.count))
        elif reports:
            true = set(reports[0])
            row = [next((k for k, x in enumerate(own) if x in true), 0) for own in self._literals]
            self.shared_state.offer(self.problem.graph, np.array(row, dtype=np.int64))
            self.has_given_up = True

    @cached_property
    def _is_for_counters(self) -> bool:
        return not self.problem.question.maximize and is_mostly_logic(self.problem.graph)
