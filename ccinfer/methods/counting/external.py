"""Weighted model counting by Ganak, in another process.

It takes one count for the total, and one for each *case*, which is a cell of a wanted posterior.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccinfer.engine.children import ChildSolver
from ccinfer.engine.estimate import Tally
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.methods.counting.gates import unconstrained_gates
from ccinfer.methods.counting.logic import Counting
from ccinfer.model.question import Problem
from ccinfer.support.arrays import normalized

_MOST_CASES = 4096
_CASES_PER_TOTAL = 20  # at best, in the time of one count with nothing fixed
_WIDEST_LOG = 600.0  # of a weight that a float can carry
_CALLS_WAITED_FOR = 3  # times the seconds in sight, beyond which a count is given up


class Ganak(Counting, ChildSolver):
    """The model counter of Sharma, Roy, Soos and Meel (2019)."""

    kind = "Ganak"
    script = "ganak"
    _has_total = False

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.outputs.count <= _MOST_CASES and not problem.question.draws

    def prospect(self, outlook: Outlook) -> Role | None:
        cases = self.problem.outputs.count - len(self.problem.outputs.positions)
        if not self.shared_state.states:  # which the weights are scaled by
            return None
        is_hopeless = self.seconds * cases / _CASES_PER_TOTAL > _CALLS_WAITED_FOR * outlook.seconds
        if is_hopeless and outlook.has_deadline and not self._has_total:
            return None
        return Role.POSSIBLE if self.suits_top_down else Role.LIKELY

    def job(self) -> Mapping[str, Any] | None:
        formula = self.formula
        weights = formula.log_weights
        if max(map(abs, weights.values()), default=0) > _WIDEST_LOG:
            return None
        groups = []  # for each output, the literals of each of its cases
        for scope in self.problem.outputs.positions:
            cases = itertools.product(*(formula.literals[variable] for variable in scope))
            groups.append([list(case) for case in cases])
        return {
            **unconstrained_gates(formula.clauses, formula.weighted)._asdict(),
            "groups": groups,
            "log_weights": [
                (v, weights.get(-v, 0.0), weights.get(v, 0.0)) for v in sorted(formula.weighted)
            ],
            "variable_count": formula.variable_count,
            "log_floor": self.shared_state.states[0].log_value - formula.log_scale,
            "seconds": self.shared_state.outlook.seconds,
        }

    def read(self, reports: list[float]) -> None:
        """The reports are the log total, and then the log count of each case."""
        self._has_total = bool(reports)
        outputs = self.problem.outputs
        if len(reports) == 1 + outputs.count:
            log_total = float(reports[0]) + self.formula.log_scale
            log_cases = np.array(reports[1:])
            posteriors = [normalized(log_cases[cells]) for cells in outputs.positions.values()]
            self.succeed(Tally(log_total, np.concatenate([np.empty(0), *posteriors])))
