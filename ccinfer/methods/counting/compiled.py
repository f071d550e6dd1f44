"""Compile the formula top-down.

Until that ends, the models that it has counted so far are a floor on the total, and a rough answer.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from ccinfer.backends import topdown
from ccinfer.backends.topdown import Compiler
from ccinfer.compiled.base import Batch, Purpose
from ccinfer.compiled.joints import passes_for
from ccinfer.compiled.request import Lower, Request, purpose_of, signature_for
from ccinfer.engine.estimate import MORE_WORK, Summary, Tally
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.errors import TooLargeError
from ccinfer.methods.compiling.solver import Compiling
from ccinfer.methods.counting.logic import Counting
from ccinfer.model.question import Problem
from ccinfer.support import costs
from ccinfer.support.budget import Budget

UNFINISHED = (
    "This estimate rests on the states that an exact count has reached so far. Its log Z is only a "
    f"lower bound, and its probabilities have no error bar. {MORE_WORK}"
)

_MOST_PASSES = 4096
_MANY_CONFLICTS = 0.05  # for each node; a search that learns this much tends to end
_FIRST_TRY = 0.03  # of the time, which shows whether it does
_TRY_IF_TIGHT = 0.12  # so that a core four times slower gets as far as a first try would
_ROOM_FOR_CALLS = 4  # the circuit may grow for this many times the seconds in sight
_BETWEEN_LOOKS = 2  # times the work so far; the count grows far too slowly to need more of them
_SHARE_FOR_A_LOOK = 0.1  # of the work so far, at most; a joint can need many passes


class TopDown(Counting, Compiling):
    kind = "top-down compiler"
    perishables = (*Compiling.perishables, "_compiler", "_looked_at", "is_apart", "resident_bytes")

    _compiler: Compiler | None = None
    _lower_bound: Summary | None = None
    _looked_at = 0.0

    @staticmethod
    def suits(problem: Problem) -> bool:
        return passes_for(signature_for(problem)) <= _MOST_PASSES

    def promise(self, outlook: Outlook) -> Role | None:
        is_tight = self.shared_state.is_tight
        share = _TRY_IF_TIGHT if is_tight else _FIRST_TRY
        if self.suits_top_down or self.seconds < share * outlook.seconds_in_all:
            return Role.LIKELY
        return Role.POSSIBLE if is_tight else Role.UNLIKELY

    def compile(self, budget: Budget) -> Lower | None:
        if self._compiler is None:
            seconds = _ROOM_FOR_CALLS * self.shared_state.outlook.seconds
            self._compiler = Compiler(self.formula, Budget(budget.memory / 2, seconds=seconds))
        compiler = self._compiler
        before = self._compiler.seconds
        compiler.run(budget)
        self.seconds += compiler.seconds - before
        self.resident_bytes, self.is_apart = compiler.resident_bytes, compiler.is_running
        if before < _FIRST_TRY * self.shared_state.outlook.seconds_in_all:
            self.shared_state.is_tight = compiler.conflicts_per_node >= _MANY_CONFLICTS
        decisions = compiler.circuit
        if decisions:
            self._compiler = None
            return partial(topdown.lower, self.formula, decisions)
        if not compiler.is_running or compiler.seconds >= _BETWEEN_LOOKS * self._looked_at:
            self._look_at(compiler, budget)
        if not compiler.is_running:
            self.give_up()
        return None

    def summary(self) -> Summary | None:
        return self._lower_bound

    def dump(self) -> dict[str, Any]:
        lower_bound = self._lower_bound and Tally(
            self._lower_bound.log_total, self._lower_bound.posteriors
        )
        return super().dump() | {"portion": lower_bound and lower_bound.dump()}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        lower_bound = data.get("portion")
        if lower_bound:
            self._keep(Tally.load(lower_bound, self.problem.outputs.count))

    def _look_at(self, compiler: Compiler, budget: Budget) -> None:
        """Sum what has been compiled, unless the samplers do well or are yet to be tried."""
        shared_state = self.shared_state
        outlook = self.shared_state.outlook
        is_wanted = (shared_state.is_tight or outlook.has_had_a_trial) and not outlook.is_sound
        seconds = self._seconds_per_edge * compiler.edge_count
        if is_wanted and seconds <= _SHARE_FOR_A_LOOK * compiler.seconds:
            self.seconds, self._looked_at = self.seconds + seconds, compiler.seconds
            room = Budget(budget.memory - compiler.resident_bytes)
            with suppress(TooLargeError):
                so_far = topdown.lower(
                    self.formula, compiler.so_far(), signature_for(self.problem), room
                )
                log_totals, posteriors = so_far.gradient(Batch.single(), room)
                if log_totals[0] > self.log_lower_bound:
                    self._keep(Tally(float(log_totals[0]), posteriors[:, 0]))

    @cached_property
    def _seconds_per_edge(self) -> float:
        """For a look. It is of no use to any other question than one for posteriors."""
        problem = self.problem
        if isinstance(problem, Request) or purpose_of(problem) is not Purpose.POSTERIORS:
            return math.inf
        return passes_for(signature_for(problem)) * costs.SECONDS_PER_COUNTED_EDGE

    def _keep(self, total: Tally) -> None:
        self._lower_bound = Summary.without_errors(
            total, UNFINISHED, is_settled=False, is_lower_bound=True
        )
        self.log_lower_bound = total.log_mass
