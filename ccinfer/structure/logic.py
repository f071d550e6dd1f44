"""A distribution as independent basic events, gates over them, and one constraint that must hold.

A literal is twice a node's number, plus one if it is negated. Every gate is an AND.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.structure.formula import Cube, cover
from ccinfer.support.arrays import Booleans, Floats, Integers

TRUE = 0
FALSE = 1

_LEAST_PROBABILITY = 1e-200  # anything rarer would soon underflow


class Logic:
    """The total is the probability of the constraint, times `exp(log_scale)`."""

    def __init__(self) -> None:
        self.inputs: list[tuple[int, ...]] = [()]
        """Of each node, which all come before it. Node 0 is true, and a basic event has none."""
        self.basic_events: dict[int, tuple[float, float]] = {}
        """The probability that each is true, and that it is false."""
        self.log_probabilities: dict[int, tuple[float, float]] = {}
        self.is_one_to_one = True
        """Whether each state of the variables is one state of the basic events, as a maximum needs."""
        self.constraint = TRUE
        self.log_scale = 0.0
        self.literals: dict[int, Sequence[int]] = {}
        """For each state of each variable."""
        self._known: dict[frozenset[int], int] = {}

    @property
    def is_in_range(self) -> bool:
        return min(map(min, self.basic_events.values()), default=1.0) > _LEAST_PROBABILITY

    def basic_event(self, log_true: float, log_false: float) -> int:
        """The two weights may have any scale."""
        if -math.inf in (log_true, log_false):
            return FALSE if log_true == -math.inf else TRUE
        top = max(log_true, log_false)
        true = math.exp(log_true - top)
        false = math.exp(log_false - top)
        self.basic_events[len(self.inputs)] = true / (true + false), false / (true + false)
        log_total = top + math.log(true + false)
        self.log_probabilities[len(self.inputs)] = log_true - log_total, log_false - log_total
        self.inputs.append(())
        return 2 * len(self.inputs) - 2

    def weighted(self, log_weight: float) -> int:
        """Return a basic event that has this weight if it is true, and else the weight one."""
        self.log_scale += float(np.logaddexp(log_weight, 0.0))
        return self.basic_event(log_weight, 0.0)

    def equal(self, one: int, other: int) -> int:
        return self.all_of((self.any_of((one ^ 1, other)), self.any_of((one, other ^ 1))))

    def as_basic_events(self, literals: Sequence[int]) -> list[int]:
        """Return the same literals, but for a gate a new basic event that is bound to equal it."""
        gates = dict.fromkeys(literal >> 1 for literal in literals if self.inputs[literal >> 1])
        basic_events = {gate: self.weighted(0.0) for gate in gates}
        bonds = [self.equal(basic_event, 2 * gate) for gate, basic_event in basic_events.items()]
        self.constraint = self.all_of([self.constraint, *bonds])
        return [basic_events[x >> 1] ^ (x & 1) if x >> 1 in basic_events else x for x in literals]

    def states_given(self, basic_events: Booleans) -> dict[int, Integers]:
        """Work out every variable, from a row of truths for each basic event in order."""
        truths = np.ones((len(self.inputs), basic_events.shape[1]), dtype=bool)
        truths[list(self.basic_events)] = basic_events

        def holds(literals: Sequence[int]) -> Booleans:
            numbers = np.array(literals)
            return np.asarray(truths[numbers >> 1] ^ (numbers & 1 == 1)[:, None])

        for node, inputs in enumerate(self.inputs):
            if inputs:
                truths[node] = holds(inputs).all(axis=0)
        return {v: holds(states).argmax(axis=0) for v, states in self.literals.items()}

    def all_of(self, literals: Iterable[int]) -> int:
        own = dict.fromkeys(literals)
        own.pop(TRUE, None)
        if FALSE in own or any(literal ^ 1 in own for literal in own):
            return FALSE
        if len(own) < 2:
            return next(iter(own), TRUE)
        key = frozenset(own)
        if key not in self._known:
            self._known[key] = 2 * len(self.inputs)
            self.inputs.append(tuple(own))
        return self._known[key]

    def any_of(self, literals: Iterable[int]) -> int:
        return self.all_of(literal ^ 1 for literal in literals) ^ 1

    def cells(self, scope: Scope) -> list[int]:
        """Return a literal for each joint state, in the order of a table."""
        found = [TRUE]
        for variable in scope:
            found = [self.all_of((a, b)) for a in found for b in self.literals[variable]]
        return found


def logic_of(
    graph: FactorGraph, parents_first: Sequence[int], *, for_maxima: bool = False
) -> Logic:
    """Define each variable by the last table that it completes. All others are constraints."""
    writer = _OneToOneWriter() if for_maxima else _Writer()
    position = {variable: k for k, variable in enumerate(parents_first)}
    completed: dict[int | None, list[Factor]] = {v: [] for v in (*parents_first, None)}
    for factor in graph.factors:
        completed[max(factor.scope, key=position.__getitem__, default=None)].append(factor)
    for variable in parents_first:
        writer.define(variable, graph.cardinalities[variable], completed[variable])
    for factor in completed[None]:
        writer.require((), factor.log_values)
    writer.logic.constraint = writer.logic.all_of(writer.required)
    return writer.logic


class _Writer:
    def __init__(self) -> None:
        self.logic = Logic()
        self.required = list[int]()

    def define(self, variable: int, size: int, factors: list[Factor]) -> None:
        own = next((f for f in factors if len(f.scope) > 1 and self._suits(f, variable)), None)
        if own is None:
            alone = [factor.log_values for factor in factors if len(factor.scope) == 1]
            self.logic.literals[variable], log_total = self._free(sum(alone, np.zeros(size)))
            self.logic.log_scale += log_total
            factors = [factor for factor in factors if len(factor.scope) > 1]
        else:
            parents = tuple(other for other in own.scope if other != variable)
            logs = np.moveaxis(own.log_values, own.scope.index(variable), -1)
            self.logic.literals[variable] = self._following(parents, logs)
        for factor in factors:
            if factor is not own:
                self.require(factor.scope, factor.log_values)

    def require(self, scope: Scope, logs: Floats) -> None:
        """A weight below the largest is the probability that a basic event of its own lets it pass."""
        logic = self.logic
        values = np.unique(logs).tolist()
        logic.log_scale += (top := values[-1]) if values[-1] > -math.inf else 0.0
        self.required += [FALSE] * (values[-1] == -math.inf)
        for value in values[:-1]:
            self.required.append(self._weighing(self._where(scope, logs == value), value - top))

    def _weighing(self, literal: int, log_weight: float) -> int:
        passes = self.logic.basic_event(log_weight, math.log(-math.expm1(log_weight)))
        self.logic.is_one_to_one &= passes == FALSE
        return self.logic.any_of((literal ^ 1, passes))

    def _suits(self, factor: Factor, variable: int) -> bool:
        """A function or a distribution, or else it is no more than a constraint."""
        logs = factor.log_values
        return _defines(logs.tobytes(), logs.shape, factor.scope.index(variable))

    def _free(self, logs: Floats) -> tuple[list[int], float]:
        self.logic.is_one_to_one &= int((logs > -np.inf).sum()) <= 2
        return self._drawn(logs)

    def _following(self, parents: Scope, logs: Floats) -> list[int]:
        """Each distinct row of a table is drawn once, and the parents say which one counts."""
        logic = self.logic
        size = logs.shape[-1]
        rows, labels = _distinct_rows(logs.tobytes(), logs.shape)
        drawn, log_totals = zip(*map(self._drawn, rows), strict=True)
        logic.is_one_to_one &= bool((rows > -np.inf).sum(axis=1).max() <= 1)
        if max(log_totals) - min(log_totals) > 1e-14:
            self.require(parents, np.array(log_totals)[labels])
        else:
            logic.log_scale += log_totals[0]
        found = []
        for state in range(size == 2, size):
            sources = np.array([own[state] for own in drawn])[labels]
            wanted = dict.fromkeys(own[state] for own in drawn if own[state] != FALSE)
            ways = (logic.all_of((self._where(parents, sources == x), x)) for x in wanted)
            found.append(logic.any_of(ways))
        return [found[0] ^ 1, found[0]] if size == 2 else found

    def _drawn(self, logs: Floats) -> tuple[list[int], float]:
        """Toss a basic event for one state after another. Also return the log of the total."""
        own = logs.tolist()
        tails = np.logaddexp.accumulate(logs[::-1])[::-1].tolist()
        found = []
        none_yet = TRUE
        for state in range(len(own) - 1):
            goes_on = self.logic.basic_event(tails[state + 1], own[state])
            found.append(self.logic.all_of((none_yet, goes_on ^ 1)))
            none_yet = self.logic.all_of((none_yet, goes_on))
        return [*found, none_yet], tails[0]

    def _where(self, scope: Scope, mask: Booleans) -> int:
        logic = self.logic
        is_negated, cubes = _shorter_cover(mask.tobytes(), mask.shape)
        states = [logic.literals[variable] for variable in scope]
        terms = (logic.all_of(states[axis][state] for axis, state in cube) for cube in cubes)
        return logic.any_of(terms) ^ is_negated


class _OneToOneWriter(_Writer):
    """No basic event is ever tossed in vain. That takes constraints, and so makes fewer modules."""

    def _weighing(self, literal: int, log_weight: float) -> int:
        return self.logic.equal(literal, self.logic.weighted(log_weight))

    def _suits(self, factor: Factor, variable: int) -> bool:
        return factor.is_function(variable)

    def _free(self, logs: Floats) -> tuple[list[int], float]:
        """Each basic event says that the state is a later one, and may only if the one before says so."""
        logic = self.logic
        possible = np.flatnonzero(logs > -np.inf).tolist()
        if len(possible) <= 2:
            return self._drawn(logs)
        found = [FALSE] * len(logs)
        is_reached = TRUE
        for state, following in itertools.pairwise(possible):
            is_later = logic.weighted(float(logs[following] - logs[state]))
            self.required.append(logic.any_of((is_later ^ 1, is_reached)))
            found[state], is_reached = logic.all_of((is_reached, is_later ^ 1)), is_later
        found[possible[-1]] = is_reached
        return found, float(logs[possible[0]])


@lru_cache(maxsize=1024)
def _defines(cells: bytes, shape: tuple[int, ...], axis: int) -> bool:
    logs = np.frombuffer(cells).reshape(shape)
    totals = np.logaddexp.reduce(logs, axis)
    is_function = (logs > -np.inf).sum(axis).max() <= 1
    return bool(is_function or totals.max() - 1e-9 < totals.min())


@lru_cache(maxsize=1024)
def _distinct_rows(cells: bytes, shape: tuple[int, ...]) -> tuple[Floats, Integers]:
    rows, labels = np.unique(np.frombuffer(cells).reshape(-1, shape[-1]), False, True, axis=0)
    return rows, labels.reshape(shape[:-1])


@lru_cache(maxsize=1024)
def _shorter_cover(cells: bytes, shape: tuple[int, ...]) -> tuple[bool, list[Cube]]:
    """Cover the cells that are true, or else those that are not, whichever are fewer."""
    mask = np.frombuffer(cells, dtype=bool)
    is_negated = bool(2 * mask.sum() > len(mask))
    labels = (mask ^ is_negated).astype(np.int32)
    return is_negated, [cube for _, cube in cover(labels.tobytes(), shape, False)]
