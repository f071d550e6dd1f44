"""The search for an elimination order, which tables and circuits both wait for."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ccinfer.engine.solver import URGENT, Attempt
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.heuristics import requested_order
from ccinfer.structure.peeling import is_hopelessly_wide
from ccinfer.structure.portfolio import MOST_THREADS, TreeSearch
from ccinfer.support import costs
from ccinfer.support.budget import Budget

_SHARE_FOR_CIRCUITS, _SHARE_FOR_TABLES = 0.15, 0.3  # of the time, at most
_WITHIN_SIGHT = 1e5  # times the cells that there is time for; a search often gains this much
_PROMISING, _UNPROMISING = 6.0, 0.7


class Ordering(Attempt):
    method = kind = "order search"
    _tries: tuple[int, ...] = ()
    """From a file, until the search is set up again."""

    def claim(self) -> float:
        """It also tells the others whether to wait for it."""
        claim = self._claim()
        self.findings.is_tree_settled = not claim
        return claim

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        problem, search = self.problem, self._search
        if (order := problem.question.order) is not None:
            order = tuple(requested_order(problem.structure, order, problem.focus))
            self.findings.tree = eliminate(problem.structure, order)
        else:
            search.step(self._seconds_allowed, budget.jobs)
            self.findings.tree, self.seconds = search.best, search.spent

    def dump(self) -> dict[str, Any]:
        search = self._search
        return super().dump() | {"tries": [search.quick_tries, search.restarts, search.failures]}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self._tries = tuple(max(0, int(count)) for count in data["tries"])

    def _claim(self) -> float:
        tree, outlook = self.findings.tree, self.findings.outlook
        if self.problem.question.order is not None:
            return URGENT if tree is None else 0.0
        if self._is_hopeless or outlook.is_overdue:
            return 0.0
        search = self._search
        if not search.is_worthwhile(self._seconds_allowed):
            return 0.0
        self.seconds_to_resume = search.seconds_to_order
        is_cheap = (
            search.is_quick and search.spent + search.seconds_to_order < costs.NEARLY_FREE / 2
        )
        if tree is None or is_cheap:
            return URGENT
        is_promising = self._seconds_per_cell * tree.total_cells < _WITHIN_SIGHT * outlook.seconds
        return _PROMISING if is_promising else _UNPROMISING

    @cached_property
    def _search(self) -> TreeSearch:
        findings = self.findings
        per_cell = self._seconds_per_cell / min(findings.outlook.jobs, MOST_THREADS)
        search = TreeSearch(self.problem.structure, per_cell, findings.known_order)
        if findings.tree and self._tries:
            search.best, search.spent = findings.tree, self.seconds
            search.quick_tries, search.restarts, search.failures = self._tries
        return search

    @cached_property
    def _is_hopeless(self) -> bool:
        """Whether a large model is so wide that even its elimination tree is not worth making."""
        return is_hopelessly_wide(self.problem.structure)

    @property
    def _seconds_per_cell(self) -> float:
        backend = self.settings.tables if self.settings.presolve else self.settings.backend
        return backend.costs.seconds_per_cell

    @property
    def _seconds_allowed(self) -> float:
        share = _SHARE_FOR_TABLES if self.settings.presolve else _SHARE_FOR_CIRCUITS
        outlook = self.findings.outlook
        return share * outlook.seconds_in_all / outlook.relative(self.pace)
