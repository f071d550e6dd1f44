"""The search for an elimination order, which tables and circuits both wait for."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ccinfer.compiled.request import Request, purpose_of
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Attempt
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.heuristics import requested_order
from ccinfer.structure.peeling import is_hopelessly_wide
from ccinfer.structure.portfolio import MOST_THREADS, TreeSearch
from ccinfer.support import costs
from ccinfer.support.budget import Budget

# The most of the time that the search may take.
_SHARE_FOR_CIRCUITS = 0.15
_SHARE_FOR_TABLES = 0.3
_WITHIN_SIGHT = 1e5  # times the cells that there is time for; a search often gains this much


class Ordering(Attempt):
    """Runs a `TreeSearch` in turns, and shares the best elimination tree so far."""

    method = kind = "order search"
    _search: TreeSearch | None = None
    _tries: tuple[int, ...] = ()
    """The search's counters as loaded from a file, until it is set up again."""

    def role(self, outlook: Outlook) -> Role | None:
        tree = self.shared_state.tree
        if self.problem.question.order is not None:
            return Role.FREE if tree is None else None
        if self._is_hopeless or outlook.is_overdue:
            return None
        search = self._search or self._new_search(outlook)
        if not search.is_worthwhile(self._seconds_allowed(outlook)):
            return None
        is_cheap = search.is_quick and search.spent + self.next_step < costs.NEARLY_FREE / 2
        if tree is None or is_cheap:
            return Role.FREE
        is_promising = self._seconds_per_cell * tree.total_cells < _WITHIN_SIGHT * outlook.seconds
        return Role.PREPARATION if is_promising else Role.POSSIBLE

    @property
    def next_step(self) -> float:
        return costs.SECONDS_TO_ORDER_A_VARIABLE * len(self.problem.structure.cardinalities)

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        problem = self.problem
        outlook = self.shared_state.outlook
        order = problem.question.order
        if order is not None:
            order = tuple(requested_order(problem.structure, order, problem.focus))
            self.shared_state.tree = eliminate(problem.structure, order)
        else:
            if self._search is None:
                self._search = self._new_search(outlook)
            search = self._search
            search.step(self._seconds_allowed(outlook), budget.jobs)
            self.shared_state.tree, self.seconds = search.best, search.spent

    def dump(self) -> dict[str, Any]:
        search = self._search or self._new_search(self.shared_state.outlook)
        return super().dump() | {"tries": [search.quick_tries, search.restarts, search.failures]}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self._tries = tuple(max(0, int(count)) for count in data["tries"])

    def _new_search(self, outlook: Outlook) -> TreeSearch:
        shared_state = self.shared_state
        per_cell = self._seconds_per_cell / min(outlook.jobs, MOST_THREADS)
        search = TreeSearch(self.problem.structure, per_cell, shared_state.known_order)
        if shared_state.tree and self._tries:
            search.best, search.spent = shared_state.tree, self.seconds
            search.quick_tries, search.restarts, search.failures = self._tries
        return search

    @cached_property
    def _is_hopeless(self) -> bool:
        """Whether a large model is so wide that even its elimination tree is not worth making."""
        return is_hopelessly_wide(self.problem.structure)

    @property
    def _seconds_per_cell(self) -> float:
        """What each cell of the tree will cost to solve, and so what a smaller tree saves."""
        problem = self.problem
        settings = self.settings
        backend = settings.tables if settings.presolve else settings.backend
        prices = backend.costs_for(purpose_of(problem))
        more_rows = problem.rows - 1 if isinstance(problem, Request) else 0
        return prices.seconds_per_cell + more_rows * prices.count_seconds_per_edge

    def _seconds_allowed(self, outlook: Outlook) -> float:
        share = _SHARE_FOR_TABLES if self.settings.presolve else _SHARE_FOR_CIRCUITS
        return share * outlook.seconds_in_all / outlook.relative(self.pace)
