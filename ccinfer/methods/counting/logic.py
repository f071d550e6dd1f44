"""What the solvers for hard constraints have in common: the formula, and when it is of use."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ccinfer.engine.solver import Attempt
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.formula import Formula, seconds_to_encode

_MOST_SOFT = 0.3  # of the factors of two or more variables
_MOST_ENTRIES = 2**22

LIKELY, POSSIBLE, UNLIKELY = 3.0, 1.0, 0.4
"""Weights. Together they leave the samplers a sixth of the time, so 2.5 times their error."""


def has_constraints(graph: FactorGraph) -> bool:
    return graph.has_zeros and len(graph.flat.logs) <= _MOST_ENTRIES


def is_mostly_logic(graph: FactorGraph) -> bool:
    if not has_constraints(graph):
        return False
    lowest, highest = graph.flat.extremes()
    is_joint = np.diff(graph.flat.scopes.starts) > 1
    return bool((highest > lowest)[is_joint].sum() <= _MOST_SOFT * is_joint.sum())


class Counting(Attempt):
    """An exact count of the formula. Nothing forecasts whether it will end."""

    method = "counting"
    has_given_up = False

    def claim(self) -> float:
        outlook = self.findings.outlook
        if self.has_given_up or not outlook.is_race or outlook.is_nearly_over or outlook.is_overdue:
            return 0.0
        is_encoded = self.findings.formula is not None
        self.seconds_to_resume = 0.0 if is_encoded else self._seconds_to_encode
        return self.promise() if self.seconds_to_resume < outlook.seconds / 4 else 0.0

    @abstractmethod
    def promise(self) -> float:
        """Return its weight, by how likely it looks to be the one that ends."""

    @property
    def formula(self) -> Formula:
        if self.findings.formula is None:
            self.findings.formula = Formula(self.problem.graph)
            self.seconds += self._seconds_to_encode
        return self.findings.formula

    @property
    def suits_top_down(self) -> bool:
        """Our compiler is the quicker on a tight formula, and Ganak on others."""
        return self.findings.is_tight and not self.problem.network.is_directed

    @cached_property
    def _seconds_to_encode(self) -> float:
        return seconds_to_encode(self.problem.graph)
