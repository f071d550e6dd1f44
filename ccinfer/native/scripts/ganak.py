"""Count the models of a weighted formula: all of them, and those with each of some states."""

import math
import sys
import time
from collections.abc import Iterator
from typing import Any

Clauses = list[list[int]]

_STEP = 1000  # bits; a float has about twice this range
_SAFE_REMAINDER = 1e-4  # of the total; a difference this large keeps twelve digits
_COUNTS_TO_JUDGE = 12


def solve(groups: list[Clauses], seconds: float, **formula: Any) -> Iterator[float]:
    """Yield the log total, and then one for each case, which is a list of literals.

    The cases of a group divide the total between them. This gives up as soon as it is clear that
    `seconds` of the processor's time will not do.
    """
    sys.set_int_max_str_digits(0)  # pyganak builds its counts from decimal text
    counter = _Counter(**formula)
    deadline = time.process_time() + seconds
    yield (log_total := counter.log_count([]))
    started = time.process_time()
    for done, (*cases, last) in enumerate(groups, start=1):
        yield from (logs := list(map(counter.log_count, cases)))
        rest = 1 - sum(math.exp(log - log_total) for log in logs) if log_total > -math.inf else 0
        yield log_total + math.log(rest) if rest > _SAFE_REMAINDER else counter.log_count(last)
        needed = (time.process_time() - started) * len(groups) / done
        if min(_COUNTS_TO_JUDGE, len(groups) / 4) <= done and started + needed / 2 > deadline:
            return


class _Counter:
    def __init__(
        self,
        variable_count: int,
        constraints: Clauses,
        definitions: list[tuple[int, Clauses]],
        log_weights: list[tuple[int, float, float]],
        log_floor: float,
    ) -> None:
        """`log_floor` is the log weight of some model."""
        self._count = variable_count
        self._core = constraints
        self._gates = definitions
        self._weights = [(v, math.exp(no), math.exp(yes)) for v, no, yes in log_weights]
        self._shift = int(-log_floor / math.log(2)) - _STEP + 100

    def log_count(self, literals: list[int]) -> float:
        import pyganak  # noqa: PLC0415 (an optional dependency)

        clauses = [*self._core, *([x] for x in literals)]
        needed = set(map(abs, literals))
        for gate, own in self._gates:
            clauses += own if gate in needed else [[gate]]
            needed.update(abs(x) for clause in own for x in clause if gate in needed)
        if not self._weights:
            count = _loaded(pyganak.Counter(), self._count, clauses).count()
            return math.log(count) if count else -math.inf
        shift = self._shift
        while (total := self._weighted(pyganak.WeightedCounter, clauses, shift)) == math.inf:
            shift -= 2 * _STEP - 200
        if not literals and total:  # later cases are parts of this one, so give them the most room
            self._shift = shift + _STEP - int(math.log2(total))
        return math.log(total) - shift * math.log(2) if total else -math.inf

    def _weighted(self, kind: Any, clauses: Clauses, shift: int) -> float:
        """The result is a float, so spare variables that are always true scale it by 2^shift."""
        powers = [math.copysign(_STEP, shift)] * (abs(shift) // _STEP) + [math.fmod(shift, _STEP)]
        spares = [(self._count + k, 1.0, 2.0**power) for k, power in enumerate(powers, start=1)]
        counter = _loaded(kind(), spares[-1][0], [*clauses, *([v] for v, _, _ in spares)])
        for variable, no, yes in (*self._weights, *spares):
            counter.set_lit_weight(-variable, no)
            counter.set_lit_weight(variable, yes)
        return float(counter.count())


def _loaded(counter: Any, count: int, clauses: Clauses) -> Any:
    counter.new_vars(count)
    counter.add_clauses(clauses)
    return counter
