"""Weighted model counting with Ganak: the total, and the count with each of some states."""

import math
import sys
import time
from collections.abc import Iterator
from typing import Any

Clauses = list[list[int]]

_STEP = 1000  # bits; a float has about twice this range
_SAFE_REMAINDER = 1e-4  # of the total; a difference this large keeps twelve digits
_MARGIN = 100  # bits, kept between a scaled count and the end of a float's range
_GROUPS_TO_FORECAST = 12  # timed before the time for all is extrapolated


def solve(groups: list[Clauses], seconds: float, **formula: Any) -> Iterator[float]:
    """Yield the log total, and then one for each case, which is a list of literals.

    The cases of a group divide the total between them. This gives up as soon as it is clear that
    `seconds` of the processor's time will not do.
    """
    sys.set_int_max_str_digits(0)  # pyganak builds its counts from decimal text
    counter = _GanakCounter(**formula)
    deadline = time.process_time() + seconds
    log_total = counter.log_count([])
    yield log_total
    started = time.process_time()
    for done, (*cases, last) in enumerate(groups, start=1):
        log_counts = list(map(counter.log_count, cases))
        yield from log_counts
        # The last case is what the others leave of the total, unless that loses too many digits.
        remainder = 0.0
        if log_total > -math.inf:
            remainder = 1 - sum(math.exp(log_count - log_total) for log_count in log_counts)
        if remainder > _SAFE_REMAINDER:
            yield log_total + math.log(remainder)
        else:
            yield counter.log_count(last)
        forecast = (time.process_time() - started) * len(groups) / done
        can_forecast = done >= min(_GROUPS_TO_FORECAST, len(groups) / 4)
        if can_forecast and started + forecast / 2 > deadline:
            return


class _GanakCounter:
    """Counts one formula under different assumptions.

    Ganak returns a float, so a weighted count is scaled by 2^shift to keep it in range.
    """

    def __init__(
        self,
        variable_count: int,
        constraints: Clauses,
        definitions: list[tuple[int, Clauses]],
        log_weights: list[tuple[int, float, float]],
        log_floor: float,
    ) -> None:
        """`log_floor` is the log weight of some model, and so a lower bound on the log total.

        `definitions` has each gate with its clauses, before the gates that are its inputs.
        `log_weights` has each weighted variable with its logs for false and for true.
        """
        self._variable_count = variable_count
        self._constraints = constraints
        self._definitions = definitions
        self._weights = [(v, math.exp(no), math.exp(yes)) for v, no, yes in log_weights]
        self._shift = int(-log_floor / math.log(2)) - _STEP + _MARGIN

    def log_count(self, literals: list[int]) -> float:
        """Return the log weight of the models in which all these literals hold."""
        import pyganak  # noqa: PLC0415 (an optional dependency)

        clauses = [*self._constraints, *([literal] for literal in literals)]
        needed = set(map(abs, literals))
        for gate, definition in self._definitions:
            if gate in needed:
                clauses += definition
                needed.update(abs(literal) for clause in definition for literal in clause)
            else:
                clauses.append([gate])  # fixing an unused gate counts the same as defining it
        if not self._weights:
            count = _loaded(pyganak.Counter(), self._variable_count, clauses).count()
            return math.log(count) if count else -math.inf
        shift = self._shift
        total = self._scaled_count(pyganak.WeightedCounter, clauses, shift)
        while total == math.inf:
            shift -= 2 * (_STEP - _MARGIN)
            total = self._scaled_count(pyganak.WeightedCounter, clauses, shift)
        if not literals and total:  # later cases are parts of this one, so give them the most room
            self._shift = shift + _STEP - int(math.log2(total))
        return math.log(total) - shift * math.log(2) if total else -math.inf

    def _scaled_count(self, counter_class: Any, clauses: Clauses, shift: int) -> float:
        """Return the count times 2^shift, by adding weighted variables that are always true."""
        whole_steps = [math.copysign(_STEP, shift)] * (abs(shift) // _STEP)
        powers = [*whole_steps, math.fmod(shift, _STEP)]
        first_spare = self._variable_count + 1
        spares = [(v, 1.0, 2.0**power) for v, power in enumerate(powers, start=first_spare)]
        always_true = [[variable] for variable, _, _ in spares]
        variable_count = self._variable_count + len(spares)
        counter = _loaded(counter_class(), variable_count, [*clauses, *always_true])
        for variable, no, yes in (*self._weights, *spares):
            counter.set_lit_weight(-variable, no)
            counter.set_lit_weight(variable, yes)
        return float(counter.count())


def _loaded(counter: Any, count: int, clauses: Clauses) -> Any:
    counter.new_vars(count)
    counter.add_clauses(clauses)
    return counter
