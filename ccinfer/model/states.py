"""Find the state that a user's value stands for."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pgmpy.factors.discrete import DiscreteFactor

from ccinfer.errors import UnknownStateError, warn
from ccinfer.model.intervals import as_interval, as_number, intervals_of
from ccinfer.model.spelling import listed, spelt
from ccinfer.support.arrays import Booleans

Reading = Callable[[object], Hashable]
"""A normalisation. A value matches a state if it gives both the same key."""

_TRUTH = {"false": 0, "true": 1}
_LIKE_TRUTH = {
    **dict.fromkeys(("no", "n", "f", "off", "absent", "negative", "neg"), 0),
    **dict.fromkeys(("yes", "y", "t", "on", "present", "positive", "pos"), 1),
}
_MEANINGS: dict[Hashable, int] = {0: 0, 1: 1, **dict(_TRUTH.items() | _LIKE_TRUTH.items())}
_COLLECTIONS = (list, set, tuple, frozenset)
_ADVICE_ON_WEIGHTS = "To give a weight for each state, use virtual_evidence."


class StateFinder:
    """Matches values to the states of one variable.

    It indexes the states, so a value after the first costs the same however many there are.
    """

    def __init__(
        self,
        variable: Hashable,
        states: Sequence[Hashable],
        *,
        may_be_encoded: bool = False,
        numbers: str = "auto",
    ) -> None:
        """Data `may_be_encoded` by scikit-learn, which numbers values in their sorted order."""
        self._variable = variable
        self._states = states
        self._may_be_encoded = may_be_encoded
        self.reads_values = numbers == "values"
        """Whether a whole number that could be a position falls in an interval all the same."""
        self._indices: dict[Reading, dict[Hashable, list[int]]] = {}
        self._has_warned = False
        self._has_warned_of_weights = False

    @cached_property
    def intervals(self) -> dict[int, pd.Interval]:
        return intervals_of(self._states)

    def read_alike(self, cells: Iterable[object]) -> None:
        """Make all numbers in `cells` be read alike: if one cannot be a position, none is."""
        members: list[object] = []
        for cell in cells:
            if isinstance(cell, _COLLECTIONS):
                members.extend(cell)
            else:
                members.append(cell)
        numbers = [member for member in members if as_number(member) is not None]
        if numbers and self.intervals and not self.reads_values:
            unnamed = (number for number in numbers if self.named(number) is None)
            self.reads_values = None in map(self.as_code, unnamed)

    def find(self, value: object) -> int:
        """Try the value as a name, another spelling, a number in an interval, and a position."""
        index = self.named(value)
        if index is not None:
            return index
        position = self.as_code(value) if self._has_positions else None
        is_value = self.reads_values or position is None
        number = as_number(value) if is_value else None
        if number is not None and self.intervals:
            return self._interval_containing(number)
        if position is None:
            advice = f" {_ADVICE_ON_WEIGHTS}" if _looks_like_weights(value) else ""
            raise UnknownStateError(
                f"The variable {spelt(self._variable)} has no state {spelt(value)}. "
                f"Its states are {listed(self._states)}.{advice}"
            )
        other_reading = None if self._has_warned else self._other_reading(position)
        if other_reading:
            self._has_warned = True
            warn(
                f"{position} was taken as a position among the states of {spelt(self._variable)}, "
                f"so it means {spelt(self._states[position])}. {other_reading}"
                f"Use the names {listed(self._states)} to be sure.",
                UserWarning,
            )
        return position

    def named(self, value: object) -> int | None:
        """Return the state that the value spells, if there is one."""
        is_missing = pd.isna(value) is True  # which is not a way to spell the state "None" or "nan"
        readings = (_exactly,) if is_missing else (_exactly, _as_text, _loosely, _as_range)
        for reading in readings:
            matches = self._matches(reading, value)
            if len(matches) > 1:
                raise UnknownStateError(
                    f"The value {spelt(value)} for {spelt(self._variable)} is ambiguous. "
                    f"Its states are {listed(self._states)}."
                )
            if matches:
                return matches[0]
        return None

    def as_code(self, value: Any) -> int | None:
        """Return the value as a position among the states, if it can be one.

        Whole floats count, as a column of integers turns into floats once a value is missing.
        """
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        is_code = is_number and 0 <= value < len(self._states) and value == int(value)
        return int(value) if is_code else None

    def is_several(self, value: object) -> bool:
        """Tell whether a value means "one of these". A tuple or a frozenset might be one state."""
        if isinstance(value, tuple | frozenset):
            return not self._matches(_exactly, value)
        return isinstance(value, list | set)

    def find_all(self, values: Any) -> Booleans:
        """Return a mask of the states that a collection of values stands for."""
        if not len(values):
            raise UnknownStateError(
                f"The set of states for {spelt(self._variable)} is empty, which nothing can match."
            )
        allowed = np.zeros(len(self._states), dtype=bool)
        self.read_alike(values)
        try:
            allowed[list(map(self.find, values))] = True
        except UnknownStateError as error:
            if _looks_like_weights(values):
                raise UnknownStateError(f"{error} {_ADVICE_ON_WEIGHTS}") from None
            raise
        if not self._has_warned_of_weights and self._may_be_weights(values):
            self._has_warned_of_weights = True
            meant = [state for state, is_in in zip(self._states, allowed, strict=True) if is_in]
            warn(
                f"{values!r} for {spelt(self._variable)} was taken as a set of states, so it means "
                f"any of {listed(meant)}. {_ADVICE_ON_WEIGHTS} "
                "A Python set of states does not warn.",
                UserWarning,
            )
        return allowed

    def _interval_containing(self, number: float) -> int:
        matches = [position for position, interval in self.intervals.items() if number in interval]
        if len(matches) != 1:
            raise UnknownStateError(
                f"The number {spelt(number)} lies in {'several' if matches else 'none'} of the "
                f"intervals of {spelt(self._variable)}, which are {listed(self._states)}."
            )
        return matches[0]

    def _may_be_weights(self, values: Any) -> bool:
        """Tell whether this is pyAgrum's form of a likelihood: a number for each state."""
        if not (_looks_like_weights(values) and len(values) == len(self._states) > 1):
            return False
        return bool(max(values) <= 1) or len(set(values)) < len(values)

    def _matches(self, reading: Reading, value: object) -> Sequence[int]:
        if reading not in self._indices:
            index = self._indices[reading] = defaultdict(list)
            for position, state in enumerate(self._states):
                index[reading(state)].append(position)
        return self._indices[reading].get(reading(value), ())

    @cached_property
    def _has_positions(self) -> bool:
        """Whether an integer could not be mistaken for a state with another position."""
        return all(
            isinstance(reading, str) and _TRUTH.get(reading, position) == position
            for position, reading in enumerate(map(_loosely, self._states))
        )

    def _other_reading(self, position: int) -> str | None:
        """Say what else the user may have meant by this number."""
        state = self._states[position]
        if len(self._states) == 2 and _LIKE_TRUTH.get(str(_loosely(state))) == 1 - position:
            return "That may be the opposite of what was meant. "
        if self.intervals:
            return 'It was not taken as a value in an interval, which numbers="values" asks for. '
        if self._names_have_numbers:
            return "It was not taken as a value that a state describes. "
        if self._may_be_encoded and self._sorted[position] != position:
            decoded = self._states[self._sorted[position]]
            return (
                f"As a code from scikit-learn's encoders, meta-estimators or cross_val_predict it "
                f"would mean {spelt(decoded)}, so sort the states for those. "
            )
        return None

    @cached_property
    def _names_have_numbers(self) -> bool:
        """Whether a state's name has a number other than its position, as "stage 2" or a bin may.

        The number in "s0" or "State1" is usually only its position.
        """
        for position, state in enumerate(self._states):
            numbers = re.findall(r"\d+", str(state))
            if numbers and numbers != [str(position)]:
                return True
        return False

    @cached_property
    def _sorted(self) -> list[int]:
        return in_order(self._states)


def find_state(
    variable: Hashable, states: Sequence[Hashable], value: object, numbers: str = "auto"
) -> int:
    """Return the position of the state that a single value stands for."""
    with suppress(TypeError, ValueError):  # some states refuse to be compared
        if type(value) in (str, int) and states.count(value) == 1:
            return states.index(value)  # the usual case, at a tenth of the cost
    return StateFinder(variable, states, numbers=numbers).find(value)


def is_missing_value(states: Sequence[Hashable], value: object) -> bool:
    """Tell whether a value means unobserved, as NaN or None does unless it is a state."""
    is_missing = type(value) not in (str, int) and pd.isna(value) is True
    return is_missing and StateFinder(None, states).named(value) is None


def true_state(states: Sequence[Hashable]) -> int | None:
    """Return the position of the one that means true, if these are two such as "no" and "yes"."""
    if len(states) != 2:
        return None
    if type(states[0]) in (bool, int) and tuple(states) == (0, 1):
        return 1  # the usual case, at a tenth of the cost
    meanings = [_MEANINGS.get(_loosely(state)) for state in states]
    return meanings.index(1) if set(meanings) == {0, 1} else None


def split_states(states: Sequence[Hashable], text: str) -> str | list[str]:
    """Read `low,mid` or `low|mid` as a list, unless that is how one state is spelt."""
    if _loosely(text) in map(_loosely, states) or as_interval(text) is not None:
        return text
    for separator in "|,":
        if separator in text:
            return text.split(separator)
    return text


def in_order(labels: Sequence[Any]) -> list[int]:
    """Return the indices that sort the labels, or leave them as they are if they have no order."""
    try:
        return sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:
        return list(range(len(labels)))


def as_column(states: Sequence[Hashable]) -> pd.Series:
    """Give states of one type their natural dtype, and leave None and mixtures as they are."""
    return pd.Series(list(states), dtype=object if len(set(map(type, states))) > 1 else None)


def _looks_like_weights(value: object) -> bool:
    if isinstance(value, Mapping | pd.Series | np.ndarray | DiscreteFactor):
        return True
    return isinstance(value, list | tuple) and all(
        isinstance(item, Real) and not isinstance(item, bool) for item in value
    )


def _exactly(value: object) -> Hashable:
    try:
        return frozenset([value])  # it compares by hash first, which keeps pandas.NA harmless
    except TypeError:
        return object()  # which matches nothing


def _as_range(value: object) -> Hashable:
    interval = as_interval(value)
    return object() if interval is None else interval


def _as_text(value: object) -> str:
    return str(value.item() if isinstance(value, np.generic) else value).strip()


def _loosely(value: object) -> Hashable:
    """Read a value as a number if it spells one, and otherwise as text in lower case."""
    text = _as_text(value).casefold()
    for number_type in (int, float):
        try:
            return number_type(text) if text != "nan" else text
        except ValueError:
            continue
    return text
