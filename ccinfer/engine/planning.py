"""What a method is shown when it is asked for solvers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

from ccinfer.budget import Budget
from ccinfer.engine.settings import Settings
from ccinfer.engine.solver import Solver
from ccinfer.model.question import Problem
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.structure.heuristics import requested_order
from ccinfer.structure.peeling import is_hopelessly_wide
from ccinfer.structure.portfolio import find_tree

EXACT_SHARE = 0.7  # of the time left, so that a forecast may be a little off
SAMPLES_FOR_A_RACE = 5_000  # fewer cannot tell which of two solvers is the better

_ORDER_SHARE, _PRESOLVE_ORDER_SHARE = 0.2, 0.35

AnySolver = TypeVar("AnySolver", bound=Solver)


@dataclass
class Planning:
    problem: Problem
    settings: Settings
    budget: Budget
    """With the seconds and samples of the whole call. No seconds asks for any answer at all."""
    has_deadline: bool = False
    running: Sequence[Solver] = ()
    """The solvers so far. Each one that a method yields has had a trial when the method goes on."""
    has_failed: bool = False
    """Whether the call is ending with no answer from any of them."""
    spent: float = 0.0
    spent_before: float = 0.0
    order_effort: float = 1.0
    """Of the usual, in the search for `tree`."""
    known_order: Sequence[int] = ()
    """For the whole network, if one has been searched for."""
    notes: dict[object, Any] = field(default_factory=dict)
    """What a method has worked out, in case it is asked again."""

    @property
    def is_last_resort(self) -> bool:
        return not self.budget.seconds

    @property
    def needs_answer(self) -> bool:
        return not any(solver.has_answer for solver in self.running)

    def narrow_to(self, share: float) -> None:
        """Leave later methods this share of the seconds that are not yet spent."""
        left = max(self.budget.seconds - self.spent, self.budget.seconds / 10)
        self.budget = replace(self.budget, seconds=share * left)
        self.spent_before, self.spent = self.spent_before + self.spent, 0.0

    @property
    def seconds_for_exact(self) -> float:
        return EXACT_SHARE * (self.budget.seconds - self.spent)

    def solver(self, kind: type[AnySolver]) -> AnySolver:
        """Return the running solver of a kind that needs no plan, or a new one."""
        found = (solver for solver in self.running if isinstance(solver, kind))
        return next(found, None) or kind(self.problem, self.settings)

    @cached_property
    def is_hopeless(self) -> bool:
        """Whether a large model is so wide that even its elimination tree is not worth making."""
        return self.problem.question.order is None and is_hopelessly_wide(self.problem.structure)

    @cached_property
    def tree(self) -> EliminationTree:
        """The user's elimination order, or the best that is worth searching for."""
        problem, settings, budget = self.problem, self.settings, self.budget
        if (order := problem.question.order) is not None:
            graph = problem.structure
            return eliminate(graph, requested_order(graph, order, problem.focus))
        costs = (settings.tables if settings.presolve else settings.backend).costs
        per_edge = costs.compile_seconds_per_edge + costs.count_seconds_per_edge
        seconds = budget.seconds * (_PRESOLVE_ORDER_SHARE if settings.presolve else _ORDER_SHARE)
        per_cell, seconds = costs.edges_per_cell * per_edge, self.order_effort * seconds
        tree, spent = find_tree(problem.structure, per_cell, seconds, budget, self.known_order)
        self.spent += spent
        return tree


Method = Callable[[Planning], Iterator[Solver]]
"""Yields the solvers worth running. The loop stops asking once one of them is exact."""
