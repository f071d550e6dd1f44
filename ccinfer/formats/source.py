"""The text of a model file, and faults in it, reported with the file's name and the line."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ccinfer.errors import warn
from ccinfer.model.rounding import without_rounding
from ccinfer.support.arrays import Floats

_SHOWN = 40  # characters of the file that a message may quote
_UNDEFINED = ("nan", "na")  # as R writes them
_NOT_ZERO = re.compile(r"[^eEdD]*[1-9]")  # a digit other than 0, before any exponent


class Flaw(NamedTuple):
    """A word that is no valid weight."""

    position: int
    message: str


@dataclass(frozen=True)
class Source:
    """A file's path and text.

    A place is an offset into `text`, because counting lines for every token would be slow.
    """

    path: Path
    text: str

    def error(self, place: int, message: str) -> ValueError:
        return ValueError(self._located(place, message))

    def warn(self, place: int, message: str) -> None:
        warn(self._located(place, message), UserWarning)

    def unsupported(self, place: int, name: str, kind: str) -> ValueError:
        return self.error(
            place, f"the node {shown(name)} is {kind}. ccinfer reads only discrete chance nodes."
        )

    def weights(self, place: int, words: Sequence[str], name: str) -> Floats:
        """Parse entries of the table of `name`. A word for an undefined number becomes NaN."""
        values = to_floats(words)
        is_nan = np.isnan(values)
        if not is_nan.any():
            return self._checked(place, words, values, name)
        is_undefined = is_nan & np.array([word.lower() in _UNDEFINED for word in words])
        stand_ins = ["0" if word.lower() in _UNDEFINED else word for word in words]
        values = self._checked(place, stand_ins, np.where(is_undefined, 0.0, values), name)
        return np.where(is_undefined, np.nan, values)

    def _checked(self, place: int, words: Sequence[str], values: Floats, name: str) -> Floats:
        flaw = first_flaw(words, values, f"the table of {shown(name)}")
        if flaw:
            raise self.error(place, flaw.message)
        return without_rounding(values)

    def _located(self, place: int, message: str) -> str:
        line = self.text.count("\n", 0, place) + 1
        return f"{self.path}, line {line}: {message}"


def shown(text: str) -> str:
    """Quote text from a file for a message, on one line and cut short."""
    text = " ".join(text[: 10 * _SHOWN].split())
    return repr(text if len(text) <= _SHOWN else text[:_SHOWN] + "...")


def to_floats(words: Sequence[str]) -> Floats:
    """Parse numbers. A word that is no number becomes NaN."""
    try:
        if "_" not in "".join(words):  # which Python allows between digits
            return np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        pass
    return np.array([_to_float(word) for word in words])


def first_flaw(words: Sequence[str], values: Floats, what: str) -> Flaw | None:
    """Find a word whose value is negative or not finite, or else one that underflowed to zero."""
    if not len(values):
        return None
    weights = without_rounding(values)
    least = weights.min()
    if not 0 <= least <= weights.max() < np.inf:
        is_valid = np.isfinite(weights) & (weights >= 0)
        position = int(is_valid.argmin())
        word = shown(words[position])
        return Flaw(position, f"{what} must hold finite numbers that are not negative, not {word}.")
    if least == 0:
        zeros = np.flatnonzero(values == 0).tolist()
        for word in dict.fromkeys(words[position] for position in zeros):
            if _NOT_ZERO.match(word):
                return Flaw(words.index(word), f"{word[:_SHOWN]} is too small for a float.")
    return None


def _to_float(word: str) -> float:
    try:
        return float(word.replace("_", "?").replace("D", "e").replace("d", "e"))  # Fortran's 1D-3
    except ValueError:
        return np.nan
