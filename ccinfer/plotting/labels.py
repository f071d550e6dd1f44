"""Shorten labels so that they can still be told apart."""

from collections import Counter
from collections.abc import Sequence

_TAIL = 3  # letters, where names are often numbered


def shortened(texts: Sequence[str], most: Sequence[int]) -> list[str]:
    """Cut out the middle, or where that makes twins, keep the place at which they part."""
    pairs = list(zip(texts, most, strict=True))
    labels = [t if len(t) <= n else f"{t[: n - _TAIL - 1]}…{t[-_TAIL:]}" for t, n in pairs]
    uses = Counter(labels)
    for index, (text, room) in enumerate(pairs):
        if len(text) > room and uses[labels[index]] > 1:
            start = max((_shared(text, t) for t in texts if t != text), default=0)
            word = max(text.rfind(mark, 0, start) for mark in "_ -") + 1
            start = word if start - word < room // 2 else start - 1
            end = start + room - 2
            labels[index] = "…" * (start > 0) + text[start:end] + "…" * (end < len(text))
    uses = Counter(labels)
    return [
        f"{label[:-3]}#{index}" if uses[label] > 1 and label != texts[index] else label
        for index, label in enumerate(labels)
    ]


def _shared(one: str, other: str) -> int:
    pairs = enumerate(zip(one, other, strict=False))
    return next((place for place, (a, b) in pairs if a != b), min(len(one), len(other)))
