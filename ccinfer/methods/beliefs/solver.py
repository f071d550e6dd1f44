"""Pass messages until they settle, and share the beliefs."""

import math
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ccinfer.engine.estimate import MORE_WORK, Summary, Tally
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Beliefs, Outlook
from ccinfer.engine.solver import Solver
from ccinfer.errors import require
from ccinfer.model.flat import places_of
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers, exp_positive
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted
from ccinfer.tables import messages

UNVOUCHED = (
    "This estimate is from belief propagation, which has no error bar, and no sampler has borne "
    f"it out. {MORE_WORK}"
)

_STEP = 0.7  # of the way to each new message; the rest is damping
_UNDAMPED_SWEEPS = 6  # three each way, so that evidence arrives everywhere at full strength
_SETTLED_LOG = 1e-3  # the change of a log belief, so that a rare event is right for its size
_SETTLED = 1e-4  # the change of a belief, which is enough after many sweeps
_SWEEPS_FOR_RARE_EVENTS = 60
_USUAL_SWEEPS = 100  # after which beliefs improve little, if at all
_MOST_SWEEPS = 300
_SWEEPS_TO_AVERAGE = 8  # before the running mean begins
_FADING = 4.0  # so that mean is mostly of the last quarter of the sweeps
_FEWEST_SWEEPS = 8  # in a turn, since each turn ends with one more for log Z
_SHARE_AS_A_GUIDE = 0.05  # of the time, if some sampler has a better answer
_SHARE_TO_SETTLE = 0.1  # for which even slow beliefs go first, as settled ones count for more
_ROUGH = 0.1  # a sampler's error, which beliefs may well beat
_FIRST_SECONDS = 0.1  # for the first answer, however short a turn is


class Propagation(Solver):
    """Its beliefs are in the shared state, where samplers use them as a guide."""

    method = kind = "beliefs"
    is_sampler = False

    _sweeps = 0
    _log_total = 0.0
    _summary: Summary | None = None
    _tables: tuple[Floats, float] | None = None
    """Kept between turns, since making them takes as long as ten sweeps."""
    _recent: Floats | None = None
    """The mean of the later sweeps' beliefs, which is the better estimate while they oscillate."""

    def role(self, outlook: Outlook) -> Role | None:
        beliefs = self.shared_state.beliefs
        if outlook.needs_no_estimate or not self.problem.graph.cardinalities:
            return None
        if beliefs is None:
            return Role.FIRST_ANSWER
        if beliefs.is_converged or self._sweeps >= _MOST_SWEEPS or outlook.will_be_exact:
            return None
        is_the_answer = not outlook.is_sound and outlook.least_error > _ROUGH
        if not is_the_answer and self.has_had(_SHARE_AS_A_GUIDE, outlook):
            return None
        is_early = self._sweeps < _USUAL_SWEEPS or not self.has_had(_SHARE_TO_SETTLE, outlook)
        return Role.PREPARATION if is_early else Role.POSSIBLE

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        graph = self.problem.graph.flat
        known = self.shared_state.beliefs
        offsets = graph.offsets
        edges = graph.edges
        totals = np.zeros(offsets[-1])
        sent = np.zeros(edges[-1])
        if known:
            totals = known.of_variables.copy()
            sent = known.messages.copy()
        tables, log_scale = self._tables or self._scaled_tables()
        order = self._order
        arguments = graph, tables, offsets, edges, totals, sent

        seconds = max(budget.seconds, 0.0 if known else _FIRST_SECONDS)
        in_turn = max(math.ceil(seconds / self._seconds_per_sweep), _FEWEST_SWEEPS)
        last = min(self._sweeps + in_turn, _MOST_SWEEPS)
        sweeps = self._sweeps
        is_converged = False
        recent = self._recent
        while sweeps < last and not is_converged and (not sweeps or budget.seconds_left > 0):
            direction = order[::-1].copy() if sweeps % 2 else order
            step = 1.0 if sweeps < _UNDAMPED_SWEEPS else _STEP
            log_change, change, _ = messages.propagate(*arguments, direction, step)
            sweeps += 1
            if sweeps >= _SWEEPS_TO_AVERAGE:
                probabilities = graph.normalized(totals)[0]
                if recent is None:
                    recent = probabilities
                recent = recent + _FADING / sweeps * (probabilities - recent)
            has_stopped = change < _SETTLED and sweeps > _SWEEPS_FOR_RARE_EVENTS
            is_converged = log_change < _SETTLED_LOG or has_stopped
        # A sweep that changes nothing gives the factors' part of the Bethe estimate of log Z.
        _, _, log_total = messages.propagate(*arguments, order, 0.0)
        log_total += log_scale
        with uninterrupted():
            self.seconds += (1 + sweeps - self._sweeps) * self._seconds_per_sweep
            self._log_total = float(log_total + graph.normalized(totals)[1].sum())
            self._sweeps = sweeps
            self._summary = None
            self._tables = None if is_converged or sweeps == _MOST_SWEEPS else (tables, log_scale)
            self._recent = None if is_converged else recent
            self.shared_state.beliefs = Beliefs(totals, sent, is_converged)
        self.shared_state.offer(self.problem.graph, graph.likeliest(totals))

    def summary(self) -> Summary | None:
        beliefs = self.shared_state.beliefs
        if beliefs is None or self.problem.question.draws:
            return None
        if self._summary is None:
            total = Tally(self._log_total, self._posteriors(beliefs))
            # A product of marginals could give mass to a combination that is impossible.
            is_joint = any(len(scope) > 1 for scope in self.problem.outputs.positions)
            is_unsafe = is_joint and self.problem.graph.has_zeros
            is_settled = beliefs.is_converged and not is_unsafe
            self._summary = Summary.without_errors(total, UNVOUCHED, is_settled=is_settled)
        return self._summary

    def dump(self) -> dict[str, Any]:
        return super().dump() | {
            "sweeps": self._sweeps,
            "log_total": self._log_total,
            "recent": self._recent,
        }

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self._sweeps = int(data["sweeps"])
        self._log_total = float(data["log_total"])
        recent = data.get("recent")
        if recent is not None:
            require(recent.shape == (self.problem.graph.flat.offsets[-1],), "beliefs")
            require(((recent >= 0) & (recent <= 1 + 1e-9)).all(), "beliefs")
            self._recent = recent

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": None}

    def _scaled_tables(self) -> tuple[Floats, float]:
        """Return each table over its maximum, and the log of the product of those maxima."""
        graph = self.problem.graph.flat
        _, highest = graph.extremes()
        tables = exp_positive(graph.logs - highest.repeat(np.diff(graph.table_starts)))
        return tables, float(highest.sum())

    def _posteriors(self, beliefs: Beliefs) -> Floats:
        """A joint is only the product of its marginals."""
        graph = self.problem.graph
        latest = graph.flat.normalized(beliefs.of_variables)[0]
        probabilities = np.maximum(latest if self._recent is None else self._recent, 1e-300)
        offsets = graph.flat.offsets.tolist()
        places = places_of(graph.cardinalities).tolist()

        def of(variable: int) -> Floats:
            return probabilities[offsets[places[variable]] : offsets[places[variable] + 1]]

        joints = (reduce(np.multiply.outer, map(of, s)) for s in self.problem.outputs.positions)
        return np.concatenate([np.empty(0), *(joint.ravel() for joint in joints)])

    @cached_property
    def _order(self) -> Integers:
        """Along the arcs, if there are any: one sweep then carries the priors to every variable."""
        graph = self.problem.graph
        if not self.problem.network.is_directed:
            return np.arange(len(graph.factors))
        steps = places_of(graph.cardinalities)[self.problem.topological_order].argsort()
        last = np.full(len(graph.factors), -1)
        np.maximum.at(last, graph.flat.scopes.rows, steps[graph.flat.scopes.items])
        return last.argsort(kind="stable")

    @cached_property
    def _seconds_per_sweep(self) -> float:
        graph = self.problem.graph.flat
        for_states = costs.SECONDS_PER_MESSAGE_STATE * float(graph.edges[-1])
        for_entries = 2 * costs.SECONDS_PER_MESSAGE_TERM * len(graph.logs)
        return for_states + for_entries + costs.SECONDS_PER_CALL
