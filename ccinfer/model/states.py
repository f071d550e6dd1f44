"""Find the state that a user's value stands for."""

from collections.abc import Hashable, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from ccinfer.errors import UnknownStateError
from ccinfer.model.network import listed

_TRUTH = {"false": 0, "true": 1}


def find_state(variable: Hashable, states: Sequence[Hashable], value: object) -> int:
    """Try the value as a name, then as another spelling of a name, and last as a position."""
    is_missing = pd.isna(value) is True  # which is not a way to spell the state "None" or "nan"
    for reading in (_exactly,) if is_missing else (_exactly, _as_text, _loosely):
        key = reading(value)
        matches = [index for index, state in enumerate(states) if reading(state) == key]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise UnknownStateError(
                f"The value {value!r} for {variable!r} is ambiguous. "
                f"Its states are {listed(states)}."
            )
    position = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else -1
    if 0 <= position < len(states) and _has_positions(states):
        return position
    raise UnknownStateError(
        f"The variable {variable!r} has no state {value!r}. Its states are {listed(states)}."
    )


def _exactly(value: object) -> object:
    try:
        return {value}  # a set compares by hash first, which keeps arrays and pandas.NA harmless
    except TypeError:
        return object()


def _as_text(value: object) -> str:
    return str(value.item() if isinstance(value, np.generic) else value).strip()


def _loosely(value: object) -> object:
    text = _as_text(value).casefold()
    for number in (int, float):
        try:
            return number(text) if text != "nan" else text
        except ValueError:
            continue
    return text


def _has_positions(states: Sequence[Hashable]) -> bool:
    """Tell whether an integer could not be mistaken for a state with another position."""
    for position, state in enumerate(states):
        reading = _loosely(state)
        if not isinstance(reading, str) or _TRUTH.get(reading, position) != position:
            return False
    return True
