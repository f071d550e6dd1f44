"""Count exactly, by compiling the formula top-down to a decision-DNNF.

Until that ends, the models counted so far give a lower bound on the total, and a rough answer.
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

_MOST_PASSES = 4096  # over the circuit, to read the joint posteriors
_MANY_CONFLICTS = 0.05  # for each node; a formula with more is *tight*, and tends to finish
_FIRST_TRY = 0.03  # of the time, which shows whether it is
_TRY_IF_TIGHT = 0.12  # so that a core four times slower gets as far as a first try would
_ROOM_FOR_CALLS = 4  # the circuit may grow for this many times the seconds in sight
_BETWEEN_BOUNDS = 2  # times the work so far; the count grows far too slowly to need more of them
_SHARE_FOR_A_BOUND = 0.1  # of the work so far, at most; a joint can need many passes


class TopDown(Counting, Compiling):
    """Runs the top-down compiler in turns, and now and then sums what it has so far."""

    kind = "top-down compiler"
    unpicklable = (
        *Compiling.unpicklable,
        "_compiler",
        "_looked_at",
        "runs_apart",
        "resident_bytes",
    )

    _compiler: Compiler | None = None
    _lower_bound: Summary | None = None
    _looked_at = 0.0
    """The compiler's seconds when the lower bound was last computed."""

    @staticmethod
    def suits(problem: Problem) -> bool:
        return passes_for(signature_for(problem)) <= _MOST_PASSES

    def prospect(self, outlook: Outlook) -> Role | None:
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
        before = compiler.seconds
        compiler.run(budget)
        self.seconds += compiler.seconds - before
        self.resident_bytes, self.runs_apart = compiler.resident_bytes, compiler.is_running
        if before < _FIRST_TRY * self.shared_state.outlook.seconds_in_all:
            self.shared_state.is_tight = compiler.conflicts_per_node >= _MANY_CONFLICTS
        decisions = compiler.circuit
        if decisions:
            self._compiler = None
            return partial(topdown.lower, self.formula, decisions)
        if not compiler.is_running or compiler.seconds >= _BETWEEN_BOUNDS * self._looked_at:
            self._update_lower_bound(compiler, budget)
        if not compiler.is_running:
            self.give_up()
        return None

    def summary(self) -> Summary | None:
        return self._lower_bound

    def dump(self) -> dict[str, Any]:
        bound = self._lower_bound
        saved = None if bound is None else Tally(bound.log_total, bound.posteriors).dump()
        return super().dump() | {"portion": saved}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        lower_bound = data.get("portion")
        if lower_bound:
            self._keep(Tally.load(lower_bound, self.problem.outputs.count))

    def _update_lower_bound(self, compiler: Compiler, budget: Budget) -> None:
        """Sum what has been compiled, unless the samplers do well or are yet to be tried."""
        outlook = self.shared_state.outlook
        is_wanted = (self.shared_state.is_tight or outlook.has_had_a_trial) and not outlook.is_sound
        seconds = self._seconds_per_edge * compiler.edge_count
        if is_wanted and seconds <= _SHARE_FOR_A_BOUND * compiler.seconds:
            self.seconds, self._looked_at = self.seconds + seconds, compiler.seconds
            room = Budget(budget.memory - compiler.resident_bytes)
            signature = signature_for(self.problem)
            with suppress(TooLargeError):
                so_far = topdown.lower(self.formula, compiler.so_far(), signature, room)
                log_totals, posteriors = so_far.gradient(Batch.single(), room)
                if log_totals[0] > self.log_lower_bound:
                    self._keep(Tally(float(log_totals[0]), posteriors[:, 0]))

    @cached_property
    def _seconds_per_edge(self) -> float:
        """The price of a lower bound. It is infinite unless posteriors are asked for."""
        problem = self.problem
        if isinstance(problem, Request) or purpose_of(problem) is not Purpose.POSTERIORS:
            return math.inf
        return passes_for(signature_for(problem)) * costs.SECONDS_PER_COUNTED_EDGE

    def _keep(self, total: Tally) -> None:
        self._lower_bound = Summary.without_errors(
            total, UNFINISHED, is_settled=False, is_lower_bound=True
        )
        self.log_lower_bound = total.log_mass
