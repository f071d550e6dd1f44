"""Counters in other processes. Each takes one count for the total, and one for each probability."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccinfer.engine.children import InAChild
from ccinfer.engine.estimate import Tally
from ccinfer.methods.counting.gates import all_gates, unconstrained_gates
from ccinfer.methods.counting.logic import LIKELY, POSSIBLE, UNLIKELY, Counting
from ccinfer.model.question import Problem
from ccinfer.support.arrays import normalized

_MOST_CASES = 4096
_CASES_PER_TOTAL = 20  # at best, in the time of one count with nothing fixed
_MOST_INPUTS, _MOST_INPUTS_SHARE = 3000, 0.67
_WIDEST_LOG = 600.0  # of a weight that a float can carry
_FIRST_TRY = 0.04  # of the time; the diagram of a circuit stays small or explodes
_CALLS_WAITED_FOR = 3  # times the seconds in sight, beyond which a count is given up


class _CaseByCase(Counting, InAChild):
    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.outputs.count <= _MOST_CASES and not problem.question.draws

    def read(self, reports: list[Any]) -> None:
        outputs, logs = self.problem.outputs, np.array(reports)
        if len(logs) == 1 + outputs.count:
            posteriors = [
                np.empty(0),
                *(normalized(logs[1:][at]) for at in outputs.slices.values()),
            ]
            self.succeed(Tally(float(logs[0]) + self.formula.log_scale, np.concatenate(posteriors)))

    def _cases(self) -> dict[str, Any]:
        formula, weights = self.formula, self.formula.log_weights
        states = ([formula.literals[v] for v in scope] for scope in self.problem.outputs.slices)
        return {
            "groups": [list(map(list, itertools.product(*own))) for own in states],
            "log_weights": [
                (v, weights.get(-v, 0.0), weights.get(v, 0.0)) for v in sorted(formula.weighted)
            ],
        }


class GateDiagrams(_CaseByCase):
    """For a formula that is mostly a circuit: an SDD for each gate, over the inputs alone."""

    kind, script = "gate diagrams", "circuit"

    def promise(self) -> float:
        is_new = self.seconds < _FIRST_TRY * self.findings.outlook.seconds_in_all
        return POSSIBLE if is_new else UNLIKELY

    def job(self) -> Mapping[str, Any] | None:
        formula = self.formula
        gates = all_gates(unconstrained_gates(formula.clauses, formula.weighted), formula.weighted)
        inputs = gates.inputs_in_order(formula.variable_count)
        if not 0 < len(inputs) <= min(_MOST_INPUTS, _MOST_INPUTS_SHARE * formula.variable_count):
            return None
        return {**gates._asdict(), **self._cases(), "inputs": inputs}


class Ganak(_CaseByCase):
    """The model counter of Sharma, Roy, Soos and Meel (2019)."""

    kind, script = "Ganak", "ganak"
    _has_total = False

    def promise(self) -> float:
        outlook, groups = self.findings.outlook, len(self.problem.outputs.slices)
        if not self.findings.states:  # which the weights are scaled by
            return 0.0
        is_hopeless = self.seconds * groups / _CASES_PER_TOTAL > _CALLS_WAITED_FOR * outlook.seconds
        if is_hopeless and outlook.has_deadline and not self._has_total:
            return 0.0
        return POSSIBLE if self.suits_top_down else LIKELY

    def job(self) -> Mapping[str, Any] | None:
        formula = self.formula
        if max(map(abs, formula.log_weights.values()), default=0) > _WIDEST_LOG:
            return None
        return {
            **unconstrained_gates(formula.clauses, formula.weighted)._asdict(),
            **self._cases(),
            "variable_count": formula.variable_count,
            "log_floor": self.findings.states[0].log_value - formula.log_scale,
            "seconds": self.findings.outlook.seconds,
        }

    def read(self, reports: list[Any]) -> None:
        self._has_total = bool(reports)
        super().read(reports)
