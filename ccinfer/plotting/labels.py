"""Shorten labels so that they can still be told apart."""

from collections import Counter
from collections.abc import Sequence

_TAIL = 3  # letters kept at the end, where names are often numbered


def shortened(texts: Sequence[str], limits: Sequence[int]) -> list[str]:
    """Cut each text to its limit by taking out its middle.

    Where that makes two alike, show the part in which they differ, and failing that number them.
    """
    pairs = list(zip(texts, limits, strict=True))
    labels = [_without_middle(text, limit) for text, limit in pairs]
    uses = Counter(labels)
    for index, (text, limit) in enumerate(pairs):
        if len(text) > limit and uses[labels[index]] > 1:
            labels[index] = _distinctive_part(text, limit, texts)
    uses = Counter(labels)
    for index, label in enumerate(labels):
        if uses[label] > 1 and label != texts[index]:
            labels[index] = f"{label[:-_TAIL]}#{index}"
    return labels


def _without_middle(text: str, limit: int) -> str:
    if len(text) <= limit:
        return text
    return f"{text[: limit - _TAIL - 1]}…{text[-_TAIL:]}"


def _distinctive_part(text: str, limit: int, texts: Sequence[str]) -> str:
    """Start just before `text` differs from all the others: at that word, if it is near enough."""
    shared = max(
        (_common_prefix_length(text, other) for other in texts if other != text), default=0
    )
    word_start = max(text.rfind(mark, 0, shared) for mark in "_ -") + 1
    start = word_start if shared - word_start < limit // 2 else shared - 1
    end = start + limit - 2  # which leaves room for an ellipsis on each side
    before = "…" if start > 0 else ""
    after = "…" if end < len(text) else ""
    return before + text[start:end] + after


def _common_prefix_length(first: str, second: str) -> int:
    for position, (letter, other) in enumerate(zip(first, second, strict=False)):
        if letter != other:
            return position
    return min(len(first), len(second))
