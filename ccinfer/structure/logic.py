"""A distribution as independent basic events, gates over them, and one constraint that must hold.

A basic event is a Bernoulli variable, as in a fault tree. Every gate is an AND, so the whole is an
and-inverter graph. A literal is twice a node's number, plus one if it is negated: `literal >> 1`
is its node, `literal & 1` its sign, and `literal ^ 1` its negation.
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
_ROUNDING = 1e-14  # rows whose log totals differ by less share one total
_NEARLY_NORMALISED = 1e-9  # rows whose log totals differ by less count as a CPD


class Logic:
    """The partition function is the probability of the constraint, times `exp(log_scale)`."""

    def __init__(self) -> None:
        self.inputs: list[tuple[int, ...]] = [()]
        """The literals that each node conjoins. Node 0 is true, and a basic event has none.

        A node comes after all of its inputs.
        """
        self.basic_events: dict[int, tuple[float, float]] = {}
        """The probability that each is true, and that it is false."""
        self.log_probabilities: dict[int, tuple[float, float]] = {}
        self.is_one_to_one = True
        """Whether states of the variables and of the events correspond, as a maximum needs."""
        self.constraint = TRUE
        self.log_scale = 0.0
        self.literals: dict[int, Sequence[int]] = {}
        """For each state of each variable."""
        self._gate_literals: dict[frozenset[int], int] = {}
        """By their inputs, so that no gate is made twice (structural hashing)."""

    @property
    def is_in_range(self) -> bool:
        """Whether every probability is large enough to be held as a plain float."""
        return min(map(min, self.basic_events.values()), default=1.0) > _LEAST_PROBABILITY

    def basic_event(self, log_true: float, log_false: float) -> int:
        """Return the literal of a new basic event, or a constant if one of the weights is zero.

        The two weights may have any scale.
        """
        if -math.inf in (log_true, log_false):
            return FALSE if log_true == -math.inf else TRUE
        top = max(log_true, log_false)
        true = math.exp(log_true - top)
        false = math.exp(log_false - top)
        node = len(self.inputs)
        self.basic_events[node] = true / (true + false), false / (true + false)
        log_total = top + math.log(true + false)
        self.log_probabilities[node] = log_true - log_total, log_false - log_total
        self.inputs.append(())
        return 2 * node

    def weighted(self, log_weight: float) -> int:
        """Return a basic event that has this weight if it is true, and else the weight one."""
        self.log_scale += float(np.logaddexp(log_weight, 0.0))
        return self.basic_event(log_weight, 0.0)

    def equal(self, one: int, other: int) -> int:
        return self.all_of((self.any_of((one ^ 1, other)), self.any_of((one, other ^ 1))))

    def as_basic_events(self, literals: Sequence[int]) -> list[int]:
        """Replace each gate among the literals by a new basic event, constrained to equal it."""
        gates = dict.fromkeys(literal >> 1 for literal in literals if self.inputs[literal >> 1])
        event_of = {gate: self.weighted(0.0) for gate in gates}
        equalities = [self.equal(event, 2 * gate) for gate, event in event_of.items()]
        self.constraint = self.all_of([self.constraint, *equalities])
        replaced = []
        for literal in literals:
            node, sign = divmod(literal, 2)
            replaced.append(event_of[node] ^ sign if node in event_of else literal)
        return replaced

    def states_given(self, event_truths: Booleans) -> dict[int, Integers]:
        """Work out every variable, from a row of truths for each basic event in order."""
        truths = np.ones((len(self.inputs), event_truths.shape[1]), dtype=bool)
        truths[list(self.basic_events)] = event_truths

        def holds(literals: Sequence[int]) -> Booleans:
            numbers = np.array(literals)
            is_negated = (numbers & 1) == 1
            return np.asarray(truths[numbers >> 1] ^ is_negated[:, None])

        for node, inputs in enumerate(self.inputs):
            if inputs:
                truths[node] = holds(inputs).all(axis=0)
        return {v: holds(states).argmax(axis=0) for v, states in self.literals.items()}

    def all_of(self, literals: Iterable[int]) -> int:
        conjuncts = dict.fromkeys(literals)
        conjuncts.pop(TRUE, None)
        if FALSE in conjuncts or any(literal ^ 1 in conjuncts for literal in conjuncts):
            return FALSE
        if len(conjuncts) < 2:
            return next(iter(conjuncts), TRUE)
        key = frozenset(conjuncts)
        if key not in self._gate_literals:
            self._gate_literals[key] = 2 * len(self.inputs)
            self.inputs.append(tuple(conjuncts))
        return self._gate_literals[key]

    def any_of(self, literals: Iterable[int]) -> int:
        return self.all_of(literal ^ 1 for literal in literals) ^ 1

    def cells(self, scope: Scope) -> list[int]:
        """Return a literal for each joint state, in the order of a table."""
        cells = [TRUE]
        for variable in scope:
            cells = [self.all_of((a, b)) for a in cells for b in self.literals[variable]]
        return cells


def logic_of(
    graph: FactorGraph, topological_order: Sequence[int], *, for_maxima: bool = False
) -> Logic:
    """Encode a graph: one table defines each variable, and all others become constraints.

    With `for_maxima`, the result is one to one.
    """
    writer = _OneToOneWriter() if for_maxima else _GateEncoder()
    position = {variable: k for k, variable in enumerate(topological_order)}
    # The factors whose last variable each one is.
    completed: dict[int | None, list[Factor]] = {v: [] for v in (*topological_order, None)}
    for factor in graph.factors:
        completed[max(factor.scope, key=position.__getitem__, default=None)].append(factor)
    for variable in topological_order:
        writer.define(variable, graph.cardinalities[variable], completed[variable])
    for factor in completed[None]:
        writer.require((), factor.log_values)
    writer.logic.constraint = writer.logic.all_of(writer.required)
    return writer.logic


class _GateEncoder:
    """Encodes a graph variable by variable, with as few constraints as it can."""

    def __init__(self) -> None:
        self.logic = Logic()
        self.required = list[int]()
        """The literals whose conjunction is the constraint."""

    def define(self, variable: int, size: int, factors: list[Factor]) -> None:
        """Give a variable its literals, and encode the factors whose last variable it is."""
        cpds = (f for f in factors if len(f.scope) > 1 and self._can_define(f, variable))
        cpd = next(cpds, None)
        if cpd is None:
            unary = [factor.log_values for factor in factors if len(factor.scope) == 1]
            literals, log_total = self._root_literals(sum(unary, np.zeros(size)))
            self.logic.literals[variable] = literals
            self.logic.log_scale += log_total
            factors = [factor for factor in factors if len(factor.scope) > 1]
        else:
            parents = tuple(other for other in cpd.scope if other != variable)
            logs = np.moveaxis(cpd.log_values, cpd.scope.index(variable), -1)
            self.logic.literals[variable] = self._child_literals(parents, logs)
        for factor in factors:
            if factor is not cpd:
                self.require(factor.scope, factor.log_values)

    def require(self, scope: Scope, logs: Floats) -> None:
        """Encode a table as constraints, one for each distinct value below its largest."""
        *lower, top = np.unique(logs).tolist()
        if top == -math.inf:
            self.required.append(FALSE)
        else:
            self.logic.log_scale += top
        for value in lower:
            has_value = self._where(scope, logs == value)
            self.required.append(self._weight_constraint(has_value, value - top))

    def _weight_constraint(self, literal: int, log_weight: float) -> int:
        """Require that `literal` implies a new basic event, whose probability is the weight."""
        passes = self.logic.basic_event(log_weight, math.log(-math.expm1(log_weight)))
        self.logic.is_one_to_one &= passes == FALSE
        return self.logic.any_of((literal ^ 1, passes))

    def _can_define(self, factor: Factor, variable: int) -> bool:
        logs = factor.log_values
        return _is_function_or_cpd(logs.tobytes(), logs.shape, factor.scope.index(variable))

    def _root_literals(self, logs: Floats) -> tuple[list[int], float]:
        """Return a literal for each state of a variable without parents, and its log total."""
        self.logic.is_one_to_one &= int((logs > -np.inf).sum()) <= 2
        return self._categorical(logs)

    def _child_literals(self, parents: Scope, logs: Floats) -> list[int]:
        """Return a literal for each state of the variable on the last axis of a CPD.

        Each distinct row is one categorical variable, and the parents select which one counts.
        """
        logic = self.logic
        rows, labels = _distinct_rows(logs.tobytes(), logs.shape)
        row_literals, log_totals = zip(*map(self._categorical, rows), strict=True)
        logic.is_one_to_one &= bool((rows > -np.inf).sum(axis=1).max() <= 1)
        if max(log_totals) - min(log_totals) > _ROUNDING:
            self.require(parents, np.array(log_totals)[labels])
        else:
            logic.log_scale += log_totals[0]

        def literal_for(state: int) -> int:
            by_row = [literals[state] for literals in row_literals]
            by_parents = np.array(by_row)[labels]
            distinct = dict.fromkeys(literal for literal in by_row if literal != FALSE)
            return logic.any_of(
                logic.all_of((self._where(parents, by_parents == literal), literal))
                for literal in distinct
            )

        size = logs.shape[-1]
        if size == 2:
            is_second = literal_for(1)
            return [is_second ^ 1, is_second]
        return [literal_for(state) for state in range(size)]

    def _categorical(self, logs: Floats) -> tuple[list[int], float]:
        """Return a literal for each state of a new categorical variable, and its log total.

        By stick breaking, each state but the last has a basic event that says to go on past it.
        """
        tails = np.logaddexp.accumulate(logs[::-1])[::-1].tolist()
        literals = []
        none_yet = TRUE
        for state, log_weight in enumerate(logs[:-1].tolist()):
            goes_on = self.logic.basic_event(tails[state + 1], log_weight)
            literals.append(self.logic.all_of((none_yet, goes_on ^ 1)))
            none_yet = self.logic.all_of((none_yet, goes_on))
        return [*literals, none_yet], tails[0]

    def _where(self, scope: Scope, mask: Booleans) -> int:
        """Return a literal that is true at just the states of `scope` that `mask` marks."""
        logic = self.logic
        is_negated, cubes = _shorter_cover(mask.tobytes(), mask.shape)
        states = [logic.literals[variable] for variable in scope]
        terms = (logic.all_of(states[axis][state] for axis, state in cube) for cube in cubes)
        covered = logic.any_of(terms)
        return covered ^ 1 if is_negated else covered


class _OneToOneWriter(_GateEncoder):
    """The variables determine every basic event. That takes constraints, so modules are fewer."""

    def _weight_constraint(self, literal: int, log_weight: float) -> int:
        return self.logic.equal(literal, self.logic.weighted(log_weight))

    def _can_define(self, factor: Factor, variable: int) -> bool:
        return factor.is_function(variable)

    def _root_literals(self, logs: Floats) -> tuple[list[int], float]:
        """Use the order encoding: each event says "a later state", and implies the one before."""
        logic = self.logic
        possible = np.flatnonzero(logs > -np.inf).tolist()
        if len(possible) <= 2:
            return self._categorical(logs)
        literals = [FALSE] * len(logs)
        is_reached = TRUE
        for state, following in itertools.pairwise(possible):
            is_later = logic.weighted(float(logs[following] - logs[state]))
            self.required.append(logic.any_of((is_later ^ 1, is_reached)))
            literals[state] = logic.all_of((is_reached, is_later ^ 1))
            is_reached = is_later
        literals[possible[-1]] = is_reached
        return literals, float(logs[possible[0]])


# These take tables as bytes, so that equal tables share one result.


@lru_cache(maxsize=1024)
def _is_function_or_cpd(cells: bytes, shape: tuple[int, ...], axis: int) -> bool:
    logs = np.frombuffer(cells).reshape(shape)
    totals = np.logaddexp.reduce(logs, axis)
    is_function = (logs > -np.inf).sum(axis).max() <= 1
    return bool(is_function or totals.max() - _NEARLY_NORMALISED < totals.min())


@lru_cache(maxsize=1024)
def _distinct_rows(cells: bytes, shape: tuple[int, ...]) -> tuple[Floats, Integers]:
    """Return the distinct rows along the last axis, and which of them each row is."""
    table = np.frombuffer(cells).reshape(-1, shape[-1])
    rows, labels = np.unique(table, return_inverse=True, axis=0)
    return rows, labels.reshape(shape[:-1])


@lru_cache(maxsize=1024)
def _shorter_cover(cells: bytes, shape: tuple[int, ...]) -> tuple[bool, list[Cube]]:
    """Cover the cells that are true, or else those that are not, whichever are fewer."""
    mask = np.frombuffer(cells, dtype=bool)
    is_negated = bool(2 * mask.sum() > len(mask))
    labels = (mask ^ is_negated).astype(np.int32)
    return is_negated, [cube for _, cube in cover(labels.tobytes(), shape, False)]
