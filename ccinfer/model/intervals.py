"""States that stand for ranges of numbers."""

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
    """As in Hugin and Netica, a range holds its lower end, and the highest also its upper end."""
    if len(ends) != len(names) + 1 or any(map(math.isnan, ends)):
        return list(names)
    bounds = [sorted(pair) for pair in zip(ends, ends[1:], strict=False)]
    points = {low for low, high in bounds if low == high}
    return [
        NamedRange(
            name, _interval(low, high, low == high or low not in points, high in (low, max(ends)))
        )
        for name, (low, high) in zip(names, bounds, strict=True)
    ]


def intervals_of(states: Sequence[Hashable]) -> dict[int, pd.Interval]:
    """Return the range of each state that has one, by its position."""
    found = {
        k: interval
        for k, state in enumerate(states)
        if (interval := as_interval(state)) is not None
    }
    top = max((interval.right for interval in found.values()), default=None)
    for position, interval in found.items():
        if interval.right == top and _FROM_TO.fullmatch(str(states[position]).strip()):
            found[position] = _interval(interval.left, top, interval.closed_left, True)
    return found


def as_interval(state: object) -> pd.Interval | None:
    if isinstance(state, NamedRange):
        return state.interval
    if isinstance(state, pd.Interval):
        return state if isinstance(state.left, Real) else None
    if not isinstance(state, str):
        return None
    match = _BRACKETED.fullmatch(state.strip())
    if match:
        low = float(match[2])
        high = float(match[3])
        closed = (match[1] == "[", match[4] == "]")
        return _interval(low, high, *closed) if low <= high else None
    match = _FROM_TO.fullmatch(state.strip())
    if match:
        low, high = sorted(map(float, match.groups()))
        return _interval(low, high, True, low == high)
    match = _COMPARED.fullmatch(state.strip())
    if match:
        if match[1][0] == "<":
            return _interval(-math.inf, float(match[2]), False, "=" in match[1])
        return _interval(float(match[2]), math.inf, "=" in match[1], False)
    return None


def as_number(value: object) -> float | None:
    """Text counts too, since that is all that a command line or a CSV file has."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return None if value != value else value  # type: ignore[return-value]
    return (
        float(value)
        if isinstance(value, str) and re.fullmatch(_NUMBER, value.strip(), re.I)
        else None
    )


def middle_of(interval: pd.Interval) -> float:
    """For a range that is open at one end, this is its other end."""
    ends = [end for end in (interval.left, interval.right) if math.isfinite(end)]
    return float(sum(ends) / len(ends)) if ends else 0.0


def _interval(low: float, high: float, has_low: bool, has_high: bool) -> pd.Interval:
    return pd.Interval(float(low), float(high), _CLOSED[bool(has_low), bool(has_high)])
