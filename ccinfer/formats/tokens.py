"""A stream of numbers separated by white space, whose errors name the line."""

import itertools
import re
from pathlib import Path

import numpy as np

from ccinfer.arrays import Floats
from ccinfer.formats.text import decode, read_bytes

_COMMENT = re.compile(r"(?:#|//|%|^[ \t]*c(?=\s|$)).*", re.MULTILINE)


class Tokens:
    def __init__(self, path: Path) -> None:
        self.path = path
        # Only comments can hold letters outside ASCII, so their code page does not matter.
        self._text = _COMMENT.sub("", decode(read_bytes(path), path, encoding="latin-1"))
        self._words = self._text.split()
        self._next = 0

    def __len__(self) -> int:
        """Count the tokens not yet read."""
        return len(self._words) - self._next

    def line_lengths(self) -> list[int]:
        """Count the tokens on each line that has any."""
        return [len(words) for words in map(str.split, self._text.split("\n")) if words]

    def error(self, message: str, back: int = 1) -> ValueError:
        """Describe a fault in the token that was read `back` tokens ago."""
        words = re.finditer(r"\S+", self._text)
        word = next(itertools.islice(words, max(0, self._next - back), None), None)
        line = self._text.count("\n", 0, word.start() if word else len(self._text)) + 1
        return ValueError(f"{self.path}, line {line}: {message}")

    def words(self, count: int, what: str) -> list[str]:
        if count > len(self):
            self._next = len(self._words)
            raise self.error(f"the file ends before {what}. It looks truncated.")
        self._next += count
        return self._words[self._next - count : self._next]

    def integer(self, what: str, lowest: int, highest: int) -> int:
        (word,) = self.words(1, what)
        digits = re.fullmatch(r"\+?0*([0-9]{1,18})(?:\.0*)?", word)
        if digits is None or not lowest <= int(digits[1]) <= highest:
            in_range = f"a whole number from {lowest:,} to {highest:,}"
            allowed = in_range if lowest < highest else lowest
            raise self.error(f"{what} must be {allowed}, not {word[:40]!r}.")
        return int(digits[1])

    def weights(self, count: int, what: str) -> Floats:
        words = self.words(count, f"the end of {what}")
        values = np.array([_number(word) for word in words])
        if not 0 <= values.min() <= values.max() < np.inf:
            index = int((~(np.isfinite(values) & (values >= 0))).argmax())
            word = words[index][:40]
            message = f"{what} must hold finite numbers that are not negative, not {word!r}."
            raise self.error(message, back=count - index)
        for index in np.flatnonzero(values == 0).tolist():
            if re.match(r"[^eEdD]*[1-9]", words[index]):
                raise self.error(
                    f"{words[index][:40]} is too small for a float.", back=count - index
                )
        return values

    def expect_end(self, what: str) -> None:
        if len(self):
            raise self.error(f"unexpected {self.words(1, what)[0][:40]!r} after {what}.")


def _number(word: str) -> float:
    try:
        return float(word.replace("_", "?").replace("D", "e").replace("d", "e"))  # Fortran's 1D-3
    except ValueError:
        return np.nan
