"""A variable as a box with a bar for each state. Lengths are in inches, and y runs downward."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccinfer.plotting.labels import shortened
from ccinfer.support.arrays import Floats

WIDTH = 1.5
HEADER = 0.23
ROW = 0.16
MARGIN = 0.06
INK = "#26323f"

_MOST_ROWS = 8
_LONGEST_RANGE = 28
_NAME_POINTS = 8.5
_STATE_POINTS = 7.0
_BAR_START = 0.66
_BAR_LENGTH = 0.46
_NAME_ROOM = 0.9 * (WIDTH - MARGIN)
_STATE_ROOM = _BAR_START - 1.5 * MARGIN
_MOST_BORROWED = 0.26  # of the bars' length, for labels that may not be cut
_RANGE = re.compile(r"\d.*(,|to|-|_).*\d|[<>≤≥].*\d|\d.*inf")
_INCHES_PER_LETTER = 0.009  # for each point of its size
_SMALLEST_SHARE = 0.7  # of a size, before text is cut short


class Style(NamedTuple):
    header: str
    bar: str
    label: str


INFERRED = Style("#dce8f4", "#3b7dbd", "inferred")
OBSERVED = Style("#fde3bc", "#e58a17", "observed")
WEIGHED = Style("#fff4d1", "#d1a912", "partly observed")
SET = Style("#e6dcf2", "#8560b5", "set by do")


@dataclass(frozen=True)
class Card:
    name: str
    states: Sequence[str]
    values: Floats
    interval: tuple[Floats, Floats] | None
    style: Style
    is_focus: bool

    @property
    def height(self) -> float:
        return HEADER + ROW * min(len(self.states), _MOST_ROWS) + MARGIN

    def draw(self, ax: Any, centre: float, top: float, scale: float) -> None:
        from matplotlib.patches import FancyBboxPatch, Rectangle  # noqa: PLC0415 (optional)

        def write(x: float, y: float, text: str, room: float, points: float, **how: Any) -> None:
            size = scale * points * min(1, _letters(text, room, points) / max(len(text), 1))
            ax.text(
                x,
                y,
                text,
                size=size,
                va="center_baseline",
                color=INK,
                parse_math=False,
                usetex=False,
                **how,
            )

        left = centre - WIDTH / 2
        edge = INK if self.is_focus else "#9aa7b4"
        outline = (left, top), WIDTH, self.height, "round,pad=0,rounding_size=0.05"
        box = ax.add_patch(FancyBboxPatch(*outline, fc="white", lw=0))
        ax.add_patch(Rectangle((left, top), WIDTH, HEADER, fc=self.style.header)).set_clip_path(box)
        ax.add_patch(
            FancyBboxPatch(*outline, fill=False, ec=edge, lw=scale * (0.8 + self.is_focus))
        )
        write(
            centre,
            top + HEADER / 2,
            self.name,
            _NAME_ROOM,
            _NAME_POINTS,
            ha="center",
            weight="bold",
        )
        rows = self._rows()
        needed = _INCHES_PER_LETTER * _STATE_POINTS * _SMALLEST_SHARE * max(len(r[0]) for r in rows)
        borrowed = _MOST_BORROWED if needed > _STATE_ROOM else 0.0
        start = left + _BAR_START + borrowed
        full = _BAR_LENGTH - borrowed
        for row, (label, value, state) in enumerate(rows):
            y = top + HEADER + MARGIN / 2 + ROW * (row + 0.5)
            for length, colour in ((1.0, "#eef1f4"), (value, self.style.bar)):
                ax.add_patch(Rectangle((start, y - 0.05), full * length, 0.1, fc=colour))
            if self.interval and state is not None:
                ends = [start + full * end[state] for end in self.interval]
                ax.plot(
                    ends, [y, y], "|-", color=INK, lw=0.7 * scale, ms=4 * scale, mew=0.7 * scale
                )
            write(left + MARGIN, y, label, _STATE_ROOM + borrowed, _STATE_POINTS)
            write(left + WIDTH - MARGIN, y, _percent(value), WIDTH, _STATE_POINTS, ha="right")

    def _rows(self) -> list[tuple[str, float, int | None]]:
        """Of many states, the likeliest get a row each and the rest share one."""
        order = np.argsort(-self.values, kind="stable").tolist()
        count = len(order) if len(order) <= _MOST_ROWS else _MOST_ROWS - 1
        shown = sorted(order[:count])
        labels = _fitted([self.states[k] for k in shown], _STATE_ROOM, _STATE_POINTS)
        rows: list[tuple[str, float, int | None]]
        rows = [(label, float(self.values[k]), k) for label, k in zip(labels, shown, strict=True)]
        rest = order[count:]
        if rest:
            rows.append((f"{len(rest)} others", float(self.values[rest].sum()), None))
        return rows


def fitted_names(names: Sequence[str]) -> list[str]:
    return _fitted(names, _NAME_ROOM, _NAME_POINTS)


def _fitted(texts: Sequence[str], room: float, points: float) -> list[str]:
    return shortened(texts, [_most_letters(text, room, points) for text in texts])


def _most_letters(text: str, room: float, points: float) -> int:
    """A range of numbers with its middle cut out would read as another range."""
    most = int(_letters(text, room, points) / _SMALLEST_SHARE)
    return max(most, _LONGEST_RANGE) if _RANGE.search(text) else most


def _letters(text: str, room: float, points: float) -> float:
    """Return how many letters like these fit at full size."""
    return room / (_INCHES_PER_LETTER * points) / (1.15 if text.isupper() else 1)


def _percent(value: float) -> str:
    """Only what is certain shows as 0 or 100."""
    if 0 < value < 0.005 or 0.995 <= value < 1 - 1e-12:
        return "<1%" if value < 0.5 else ">99%"
    return f"{value:.0%}"
