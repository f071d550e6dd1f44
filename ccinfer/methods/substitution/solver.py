"""Measure the width without the functions, and use dense tables if that is within reach."""

import math
from collections.abc import Sequence
from functools import partial

from ccinfer.compiled.base import Compiled, Signature
from ccinfer.compiled.dense import Dense
from ccinfer.compiled.request import Lower, signature_for
from ccinfer.compiled.substituted import Substituted, outline_of
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.errors import TooLargeError
from ccinfer.methods.compiling.solver import Compiling
from ccinfer.model.question import Problem
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.structure.peeling import is_hopelessly_wide
from ccinfer.structure.portfolio import find_tree
from ccinfer.structure.substitution import Substitution
from ccinfer.support import costs
from ccinfer.support.budget import Budget

_LEAST_SHARE = 0.25  # of the bits of all variables, that must go for a second search to be worth it
_PLANS_IN_THE_TIME = 10  # so finding the functions may take at most a tenth of the time left
_SHARE_FOR_AN_ORDER = 0.02  # of the time
_LEAST_GAIN = 4.0  # times fewer cells, since plain tables can also be conditioned on a cutset
_BYTES_PER_CELL = 40  # of a rewritten table: its logs, its values, its gradient and its functions
_TOO_LARGE = "The substituted tables do not fit in memory_limit."


class Substituting(Compiling):
    """Its first turn makes a plan, and the next builds the tables."""

    method = "exact"
    kind = "substitution"
    unpicklable = (*Compiling.unpicklable, "_plan", "seconds_to_finish")

    is_steady = False
    """It fills memory, and then does arithmetic, at very different paces."""

    _plan: tuple[Substitution, EliminationTree] | None = None

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.graph.has_zeros and not signature_for(problem).given

    def role(self, outlook: Outlook) -> Role | None:
        if self.has_given_up or outlook.is_overdue:
            return None
        if self._plan is None:
            is_cheap = self.next_step < outlook.seconds / _PLANS_IN_THE_TIME
            is_needed = not outlook.will_be_exact and is_cheap
            return Role.LIKELY if is_needed else None
        if self._reading:
            return Role.LIKELY
        _, tree = self._plan
        plain = self.shared_state.tree
        if plain and plain.total_cells < _LEAST_GAIN * tree.total_cells:
            return None
        return Role.LIKELY if self.seconds_to_finish - self.seconds < outlook.seconds else None

    @property
    def next_step(self) -> float:
        if self._plan is None:
            return costs.SECONDS_TO_FIND_A_FUNCTION * len(self.problem.graph.factors)
        if self._reading:
            return 0.0
        substitution, _ = self._plan
        return costs.SECONDS_TO_SUBSTITUTE_A_CELL * _cells(substitution)

    def compile(self, budget: Budget) -> Lower | None:
        self.seconds += self.next_step
        if self._plan is None:
            self._make_plan(budget)
            return None
        substitution, tree = self._plan
        return partial(_lower, substitution, tree.order)

    def _make_plan(self, budget: Budget) -> None:
        graph = self.problem.graph
        signature = signature_for(self.problem)
        substitution = Substitution(self.problem.functions, graph)
        bits = {variable: math.log2(size) for variable, size in graph.cardinalities.items()}
        substituted_bits = sum(bits[variable] for variable in substitution.supports)
        if substituted_bits <= _LEAST_SHARE * sum(bits.values()):
            raise TooLargeError("Too little can be substituted.")
        structure = outline_of(signature, substitution).structure
        if _BYTES_PER_CELL * _cells(substitution) > budget.memory or is_hopelessly_wide(structure):
            raise TooLargeError(_TOO_LARGE)
        per_cell = self.settings.tables.costs_for(signature.purpose).seconds_per_cell
        seconds = _SHARE_FOR_AN_ORDER * self.shared_state.outlook.seconds
        tree = find_tree(structure, per_cell, seconds)
        self._plan = substitution, tree
        self.seconds += seconds
        self.seconds_to_finish = self.seconds + 3 * self.next_step + per_cell * tree.total_cells


def _cells(substitution: Substitution) -> int:
    return sum(factor.log_values.size for factor in substitution.outline.factors)


def _lower(
    substitution: Substitution, order: Sequence[int], signature: Signature, budget: Budget
) -> Compiled:
    def build(inner: Signature) -> Compiled:
        return Dense(inner.along(eliminate(inner.structure, order)))

    compiled = Substituted(signature, substitution, build)
    if compiled.bytes_per_row > budget.memory:
        raise TooLargeError(_TOO_LARGE)
    return compiled
