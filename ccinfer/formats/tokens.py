"""A stream of numbers separated by white space, whose errors name the line."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from ccinfer.formats.source import Source, first_flaw, to_floats
from ccinfer.model.rounding import without_rounding
from ccinfer.support.arrays import Floats

_COMMENT = re.compile(r"(?:#|//|%|^[ \t]*+c(?=\s|$)).*", re.MULTILINE)
_MOST_DIGITS = 999  # converted unchecked, since `int` refuses a very long word


class Tokens:
    """The words of a UAI file, read in order. Each `what` describes the next ones, for errors."""

    def __init__(self, source: Source) -> None:
        has_comments = any(mark in source.text for mark in "#/%c")
        self.path = source.path
        self._text = _COMMENT.sub("", source.text) if has_comments else source.text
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
        place = word.start() if word else len(self._text)
        return Source(self.path, self._text).error(place, message)

    def words(self, count: int, what: str) -> list[str]:
        if count > len(self):
            self._next = len(self._words)
            raise self.error(f"the file ends before {what}. It looks truncated.")
        self._next += count
        return self._words[self._next - count : self._next]

    def integer(self, what: str, lowest: int, highest: int) -> int:
        """Read a whole number in a range. It may be written like `+3` or `3.0`."""
        (word,) = self.words(1, what)
        if word.isdecimal() and len(word) < 10 and lowest <= int(word) <= highest:
            return int(word)
        digits = re.fullmatch(r"\+?0*([0-9]{1,18})(?:\.0*)?", word)
        if digits is None or not lowest <= int(digits[1]) <= highest:
            in_range = f"a whole number from {lowest:,} to {highest:,}"
            allowed = in_range if lowest < highest else lowest
            raise self.error(f"{what} must be {allowed}, not {word[:40]!r}.")
        return int(digits[1])

    def integers(self, count: int, what: str, highest: int) -> list[int]:
        """Read whole numbers: at once if they are plain digits, or else one by one."""
        words = self._words[self._next : self._next + count]
        digits = "".join(words)
        if len(words) == count and digits.isdecimal() and len(digits) < _MOST_DIGITS:
            numbers = list(map(int, words))
            if max(numbers) <= highest:
                self._next += count
                return numbers
        return [self.integer(what, 0, highest) for _ in range(count)]

    def tables(self, shapes: Sequence[Sequence[int]]) -> list[Floats]:
        """Read tables that start with their sizes: at once, or else singly to find the fault."""
        sizes = list(map(math.prod, shapes))
        word_count = sum(sizes) + len(sizes)
        if word_count <= len(self):
            ends = np.cumsum(sizes, dtype=np.int64) + np.arange(1, len(sizes) + 1)
            words = self._words[self._next : self._next + word_count]
            values = to_floats(words)
            stated_sizes = values[ends - sizes - 1]
            is_aligned = np.array_equal(stated_sizes, sizes)
            if is_aligned and not (values < 0).any() and not first_flaw(words, values, ""):
                self._next += word_count
                parts = zip(ends.tolist(), sizes, shapes, strict=True)
                return [values[end - size : end].reshape(shape) for end, size, shape in parts]
        tables = []
        for index, (size, shape) in enumerate(zip(sizes, shapes, strict=True)):
            self.integer(f"the size of table {index}", size, size)
            tables.append(self._weights(size, f"table {index}").reshape(shape))
        return tables

    def _weights(self, count: int, what: str) -> Floats:
        words = self.words(count, f"the end of {what}")
        values = to_floats(words)
        flaw = first_flaw(words, values, what)
        if flaw:
            raise self.error(flaw.message, back=count - flaw.position)
        return without_rounding(values)

    def expect_end(self, what: str) -> None:
        if len(self):
            (word,) = self.words(1, what)
            raise self.error(f"unexpected {word[:40]!r} after {what}.")
