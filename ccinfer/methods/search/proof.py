"""Ask toulbar2 for something better than the best so far, or for a proof that there is nothing.

It needs integer costs. Each is rounded down, so its optimum is a certain bound on ours. The two
are called equal only if they are.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccinfer.engine.children import ChildSolver
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Best
from ccinfer.methods.search.kernels import cells_at
from ccinfer.methods.search.solver import is_proven
from ccinfer.model.question import Problem
from ccinfer.native.process import is_installed
from ccinfer.support.arrays import Integers

_TOP = 2**52  # the cost of anything that is ruled out
_MOST_ENTRIES = 5_000_000  # of all tables
# Under a time limit it is restarted from the best states so far, with ever longer runs.
_FIRST_SECONDS = 2
_GROWTH = 3
_WIDEST_GAP = 500.0  # nats; a long proof would only take time from the search
_USUAL_SHARE = 1 / 3  # of the time, beside the search


class Toulbar2Proof(ChildSolver):
    method = "search"
    kind = "toulbar2"
    script = "toulbar2"
    _runs = 0

    @staticmethod
    def suits(problem: Problem) -> bool:
        entries = len(problem.graph.flat.logs)
        return is_installed("pytoulbar2") and entries <= _MOST_ENTRIES and not problem.summed

    def role(self, outlook: Outlook) -> Role | None:
        shared_state = self.shared_state
        if self.has_given_up or not (outlook.allows_many_samples and outlook.has_had_a_trial):
            return None
        gap = shared_state.log_upper_bound - self._log_best if shared_state.states else 0.0
        return Role.LIKELY if self._runs == 0 or gap < _WIDEST_GAP else Role.UNLIKELY

    def job(self) -> Mapping[str, Any]:
        """Whatever is no better than the best so far costs the top, and is ruled out."""
        graph = self.problem.graph.flat
        self._log_to_beat = self._log_best
        lowest, highest = graph.extremes()
        self._ceiling = math.fsum(highest.tolist())
        span = min(self._ceiling - self._log_to_beat, float((highest - lowest).sum()) + 1)
        self._scale = _TOP / max(span, 1e-9)
        items = graph.scopes.items.tolist()
        starts = graph.scopes.starts.tolist()
        return {
            "sizes": graph.sizes.tolist(),
            "scopes": [items[start:end] for start, end in zip(starts, starts[1:], strict=False)],
            "costs": self._costs(),
            "top": _TOP,
            "seconds": self._seconds_for_a_run(),
        }

    def read(self, reports: list[Any]) -> None:
        if not reports:
            return
        (report,) = reports
        graph = self.problem.graph
        shared_state = self.shared_state
        states = None if report["states"] is None else np.array(report["states"], dtype=np.int64)
        sizes = graph.flat.sizes
        if states is not None and not (
            states.shape == sizes.shape and ((states >= 0) & (states < sizes)).all()
        ):
            self.has_given_up = True
        elif report["is_complete"]:
            self._conclude(states)
        # With no time limit an unfinished run is ignored, so that a seed repeats.
        elif shared_state.outlook.has_deadline:
            if states is not None:
                shared_state.offer(graph, states)
            self._runs += 1
            self.start_again()

    def _seconds_for_a_run(self) -> int:
        """Zero means no limit."""
        outlook = self.shared_state.outlook
        if not outlook.has_deadline:
            return 0
        available = _USUAL_SHARE * outlook.seconds
        return max(1, int(min(_FIRST_SECONDS * _GROWTH**self._runs, available)))

    def _conclude(self, states: Integers | None) -> None:
        """Take the bound of a complete search. `states` is None if it found nothing better."""
        graph = self.problem.graph
        shared_state = self.shared_state
        bound = self._log_to_beat
        if states is not None:
            shared_state.offer(graph, states)
            cost = int(self._costs()[cells_at(graph.flat, states)].sum())
            bound = self._ceiling - cost / self._scale
        self.log_upper_bound, self.has_given_up = bound, True
        if shared_state.states:
            row = shared_state.states[0].row
            columns = dict(zip(graph.cardinalities, row[:, None], strict=True))
            self.best = Best.among(self.problem, columns)
        if is_proven(self.best.log_value, bound):
            self.succeed(self.best)

    def _costs(self) -> Integers:
        """Return how far each cell lies below its table's maximum, scaled and rounded down."""
        graph = self.problem.graph.flat
        losses = graph.extremes()[1].repeat(np.diff(graph.table_starts)) - graph.logs
        return np.asarray(np.floor(np.minimum(losses * self._scale, _TOP)), dtype=np.int64)

    @property
    def _log_best(self) -> float:
        return self.shared_state.states[0].log_value if self.shared_state.states else -math.inf
