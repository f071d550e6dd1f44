"""States that stand for ranges of numbers, such as "(0, 5]", "0 to 5" or ">= 5"."""

import math
import re
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, Self

import pandas as pd

_NUMBER = r"[-+]?(?:inf(?:inity)?|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
_BRACKETED = re.compile(rf"([\[(\]])\s*({_NUMBER})\s*[,;]\s*({_NUMBER})\s*([\[)\]])", re.I)
_FROM_TO = re.compile(rf"({_NUMBER}) to ({_NUMBER})", re.I)
_COMPARED = re.compile(rf"([<>]=?)\s*({_NUMBER})", re.I)
_CLOSED = {
    (True, True): "both",
    (True, False): "left",
    (False, True): "right",
    (False, False): "neither",
}


class NamedRange(str):
    """A state's name, which also has the bounds that its file gives it."""

    interval: pd.Interval

    def __new__(cls, name: str, interval: pd.Interval) -> Self:
        state = super().__new__(cls, name)
        state.interval = interval
        return state

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.interval)


def with_bounds(names: Sequence[str], ends: Sequence[float]) -> list[str]:
    """Attach to each state the range between two consecutive `ends`.

    As in Hugin and Netica, a range holds its lower end, and the highest also its upper end.
    """
    if len(ends) != len(names) + 1 or any(map(math.isnan, ends)):
        return list(names)
    bounds = [sorted(pair) for pair in zip(ends, ends[1:], strict=False)]
    points = {low for low, high in bounds if low == high}
    highest = max(ends)
    states: list[str] = []
    for name, (low, high) in zip(names, bounds, strict=True):
        is_point = low == high
        has_low = is_point or low not in points  # a state that is a single point takes it
        has_high = is_point or high == highest
        states.append(NamedRange(name, _interval(low, high, has_low, has_high)))
    return states


def intervals_of(states: Sequence[Hashable]) -> dict[int, pd.Interval]:
    """Return the range of each state that has one, by its position."""
    intervals = {}
    for position, state in enumerate(states):
        interval = as_interval(state)
        if interval is not None:
            intervals[position] = interval
    # "a to b" leaves out b, except in the highest range.
    top = max((interval.right for interval in intervals.values()), default=None)
    for position, interval in intervals.items():
        if interval.right == top and _FROM_TO.fullmatch(str(states[position]).strip()):
            intervals[position] = _interval(interval.left, top, interval.closed_left, True)
    return intervals


def as_interval(state: object) -> pd.Interval | None:
    """Return the range that a state stands for, if any."""
    if isinstance(state, NamedRange):
        return state.interval
    if isinstance(state, pd.Interval):
        return state if isinstance(state.left, Real) else None
    if not isinstance(state, str):
        return None
    match = _BRACKETED.fullmatch(state.strip())
    if match:
        opening, low_text, high_text, closing = match.groups()
        low = float(low_text)
        high = float(high_text)
        return _interval(low, high, opening == "[", closing == "]") if low <= high else None
    match = _FROM_TO.fullmatch(state.strip())
    if match:
        low, high = sorted(map(float, match.groups()))
        return _interval(low, high, True, low == high)
    match = _COMPARED.fullmatch(state.strip())
    if match:
        sign, bound = match.groups()
        if sign.startswith("<"):
            return _interval(-math.inf, float(bound), False, "=" in sign)
        return _interval(float(bound), math.inf, "=" in sign, False)
    return None


def as_number(value: object) -> float | None:
    """Return the number that a value stands for, or None if there is none or it is NaN.

    Text counts too, since that is all that a command line or a CSV file has.
    """
    if isinstance(value, Real) and not isinstance(value, bool):
        return None if value != value else value  # type: ignore[return-value]
    if isinstance(value, str) and re.fullmatch(_NUMBER, value.strip(), re.I):
        return float(value)
    return None


def middle_of(interval: pd.Interval) -> float:
    """Return the midpoint, or the finite end of a range that is unbounded on one side."""
    ends = [end for end in (interval.left, interval.right) if math.isfinite(end)]
    return float(sum(ends) / len(ends)) if ends else 0.0


def _interval(low: float, high: float, has_low: bool, has_high: bool) -> pd.Interval:
    return pd.Interval(float(low), float(high), _CLOSED[bool(has_low), bool(has_high)])
