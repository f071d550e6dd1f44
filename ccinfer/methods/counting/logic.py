"""What the solvers for hard constraints have in common: the formula, and when it is of use."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ccinfer.compiled.request import signature_for
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook, SharedState
from ccinfer.engine.solver import Attempt
from ccinfer.model.graph import FactorGraph
from ccinfer.model.question import Problem
from ccinfer.structure.formula import Formula, seconds_to_encode

_MOST_SOFT = 0.3  # of the factors of two or more variables
_MOST_ENTRIES = 2**22


def has_constraints(graph: FactorGraph) -> bool:
    """Tell whether a graph has zeros, and is small enough to be written as clauses."""
    return graph.has_zeros and len(graph.flat.logs) <= _MOST_ENTRIES


def is_mostly_logic(graph: FactorGraph) -> bool:
    """Tell whether most factors of several variables only allow or forbid, with no weights."""
    if not has_constraints(graph):
        return False
    lowest, highest = graph.flat.extremes()
    is_joint = np.diff(graph.flat.scopes.starts) > 1
    is_soft = highest > lowest
    return bool(is_soft[is_joint].sum() <= _MOST_SOFT * is_joint.sum())


def formula_of(problem: Problem, shared_state: SharedState) -> Formula:
    """Return the problem as weighted clauses, which are written once and then shared."""
    if shared_state.formula is None:
        shared_state.formula = Formula(problem.graph, signature_for(problem).inputs)
    return shared_state.formula


class Counting(Attempt):
    """An exact count of the formula. Nothing forecasts whether it will end."""

    method = "counting"

    def role(self, outlook: Outlook) -> Role | None:
        if self.should_stand_down(outlook) or not outlook.allows_many_samples:
            return None
        return self.prospect(outlook) if self.next_step < outlook.seconds / 4 else None

    @abstractmethod
    def prospect(self, outlook: Outlook) -> Role | None:
        """Return the role that says how likely it looks to be the first to finish."""

    @property
    def next_step(self) -> float:
        return self.seconds_to_resume if self.shared_state.formula else self._seconds_to_encode

    @property
    def formula(self) -> Formula:
        """The shared formula. The first solver to ask for it is charged for writing it."""
        if self.shared_state.formula is None:
            self.seconds += self._seconds_to_encode
        return formula_of(self.problem, self.shared_state)

    @property
    def suits_top_down(self) -> bool:
        """Our compiler is the quicker on a formula with many conflicts, and Ganak on others."""
        return self.shared_state.is_tight and not self.problem.network.is_directed

    @cached_property
    def _seconds_to_encode(self) -> float:
        return seconds_to_encode(self.problem.graph)
