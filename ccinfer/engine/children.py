"""A solver whose work is done by a process, which is paused between its turns."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccinfer.engine.solver import Attempt
from ccinfer.native.process import Child
from ccinfer.support.budget import Budget


class ChildSolver(Attempt):
    """Runs one of `native/scripts`. A turn is charged in full, however little the child needed.

    Without a time limit, a child that has failed still takes its turns, since the moment of its
    failure would otherwise change what a seed gives.
    """

    is_in_a_child = True
    unpicklable = ("_child", "runs_apart", "resident_bytes")
    script: str
    _child: Child | None = None

    @abstractmethod
    def job(self) -> Mapping[str, Any] | None:
        """Return the arguments of the script, or None if it turns out not to apply."""

    @abstractmethod
    def read(self, reports: list[Any]) -> None:
        """Look at all that the script has reported so far."""

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        if self._child is None:
            job = self.job()
            self._child = None if job is None else Child(self.script, job)
            if self._child is None or not self._child.has_started:
                self.has_given_up = True
                return
        child = self._child
        has_deadline = self.shared_state.outlook.has_deadline
        child.run(budget.seconds, budget.memory, budget.is_late)
        self.seconds += budget.seconds
        self.resident_bytes = child.resident_bytes if has_deadline else 0.0
        self.has_given_up = has_deadline and not child.is_running
        self.runs_apart = True
        self.read(child.reports)

    def start_again(self) -> None:
        self._child, self.has_given_up, self.runs_apart = None, False, False
