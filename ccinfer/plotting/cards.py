"""A variable as a box with a bar for each state. Lengths are in inches, and y runs downward."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccinfer.plotting.labels import shortened
from ccinfer.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH = 1.5
HEADER = 0.23
ROW = 0.16
MARGIN = 0.06
INK = "#26323f"

_MOST_ROWS = 8
_LONGEST_RANGE = 28  # letters of a range of numbers that are never cut
_NAME_POINTS = 8.5
_STATE_POINTS = 7.0
_BAR_START = 0.66
_BAR_LENGTH = 0.46
_BAR_HEIGHT = 0.1
_BAR_BACKGROUND = "#eef1f4"
_OUTLINE = "#9aa7b4"
_NAME_ROOM = 0.9 * (WIDTH - MARGIN)
_STATE_ROOM = _BAR_START - 1.5 * MARGIN
_MOST_BORROWED = 0.26  # of the bars' length, for labels that may not be cut
_RANGE = re.compile(r"\d.*(,|to|-|_).*\d|[<>≤≥].*\d|\d.*inf")
_INCHES_PER_LETTER = 0.009  # for each point of its size
_CAPITALS_WIDTH = 1.15  # relative to other text
_SMALLEST_SHARE = 0.7  # of a size, before text is cut short


class Style(NamedTuple):
    """The colours of a card's header and bars, and its label in the legend."""

    header: str
    bar: str
    label: str


INFERRED = Style("#dce8f4", "#3b7dbd", "inferred")
OBSERVED = Style("#fde3bc", "#e58a17", "observed")
PARTLY_OBSERVED = Style("#fff4d1", "#d1a912", "partly observed")
INTERVENED = Style("#e6dcf2", "#8560b5", "set by do")


class _StateBar(NamedTuple):
    label: str
    probability: float
    state: int | None
    """None for the row that the least likely states share."""


@dataclass(frozen=True)
class Card:
    name: str
    states: Sequence[str]
    values: Floats
    interval: tuple[Floats, Floats] | None
    style: Style
    is_focus: bool
    """Whether the user asked for this variable, which gives it a heavier outline."""

    @property
    def height(self) -> float:
        return HEADER + ROW * min(len(self.states), _MOST_ROWS) + MARGIN

    def draw(self, ax: "Axes", centre: float, top: float, scale: float) -> None:
        """`scale` is the size on the page of one inch of the drawing, for text and lines."""
        self._draw_box(ax, centre, top, scale)
        self._draw_bars(ax, centre - WIDTH / 2, top, scale)

    def _draw_box(self, ax: "Axes", centre: float, top: float, scale: float) -> None:
        from matplotlib.patches import FancyBboxPatch, Rectangle  # noqa: PLC0415 (optional)

        corner = (centre - WIDTH / 2, top)
        outline = corner, WIDTH, self.height, "round,pad=0,rounding_size=0.05"
        box = ax.add_patch(FancyBboxPatch(*outline, fc="white", lw=0))
        header = ax.add_patch(Rectangle(corner, WIDTH, HEADER, fc=self.style.header))
        header.set_clip_path(box)
        colour = INK if self.is_focus else _OUTLINE
        line_width = 1.8 if self.is_focus else 0.8
        ax.add_patch(FancyBboxPatch(*outline, fill=False, ec=colour, lw=scale * line_width))
        position = (centre, top + HEADER / 2)
        _write(ax, position, self.name, _NAME_ROOM, _NAME_POINTS, scale, ha="center", weight="bold")

    def _draw_bars(self, ax: "Axes", left: float, top: float, scale: float) -> None:
        from matplotlib.patches import Rectangle  # noqa: PLC0415 (optional)

        rows = self._rows()
        longest_label = max(len(row.label) for row in rows)
        needed = _INCHES_PER_LETTER * _STATE_POINTS * _SMALLEST_SHARE * longest_label
        borrowed = _MOST_BORROWED if needed > _STATE_ROOM else 0.0
        start = left + _BAR_START + borrowed
        full_length = _BAR_LENGTH - borrowed
        right = left + WIDTH - MARGIN
        for index, (label, probability, state) in enumerate(rows):
            y = top + HEADER + MARGIN / 2 + ROW * (index + 0.5)
            corner = (start, y - _BAR_HEIGHT / 2)
            for share, colour in ((1.0, _BAR_BACKGROUND), (probability, self.style.bar)):
                ax.add_patch(Rectangle(corner, full_length * share, _BAR_HEIGHT, fc=colour))
            if self.interval and state is not None:
                ends = [start + full_length * end[state] for end in self.interval]
                line_width = 0.7 * scale
                ax.plot(ends, [y, y], "|-", color=INK, lw=line_width, ms=4 * scale, mew=line_width)
            _write(ax, (left + MARGIN, y), label, _STATE_ROOM + borrowed, _STATE_POINTS, scale)
            _write(ax, (right, y), _percent(probability), WIDTH, _STATE_POINTS, scale, ha="right")

    def _rows(self) -> list[_StateBar]:
        """Of many states, the likeliest get a row each and the rest share one."""
        order = np.argsort(-self.values, kind="stable").tolist()
        count = len(order) if len(order) <= _MOST_ROWS else _MOST_ROWS - 1
        shown = sorted(order[:count])
        labels = _fitted([self.states[state] for state in shown], _STATE_ROOM, _STATE_POINTS)
        rows = [
            _StateBar(label, float(self.values[state]), state)
            for label, state in zip(labels, shown, strict=True)
        ]
        rest = order[count:]
        if rest:
            rows.append(_StateBar(f"{len(rest)} others", float(self.values[rest].sum()), None))
        return rows


def _write(
    ax: "Axes",
    position: tuple[float, float],
    text: str,
    room: float,
    points: float,
    scale: float,
    **options: Any,
) -> None:
    """Write `text` in a size of `points`, or smaller if it would be wider than `room`."""
    shrink = min(1, _letters(text, room, points) / max(len(text), 1))
    ax.text(
        *position,
        text,
        size=scale * points * shrink,
        va="center_baseline",
        color=INK,
        parse_math=False,
        usetex=False,
        **options,
    )


def fitted_names(names: Sequence[str]) -> list[str]:
    """Shorten variables' names to fit the headers of their cards."""
    return _fitted(names, _NAME_ROOM, _NAME_POINTS)


def _fitted(texts: Sequence[str], room: float, points: float) -> list[str]:
    return shortened(texts, [_most_letters(text, room, points) for text in texts])


def _most_letters(text: str, room: float, points: float) -> int:
    """Return the length to cut `text` to. A range of numbers gets more, or it would misread."""
    most = int(_letters(text, room, points) / _SMALLEST_SHARE)
    return max(most, _LONGEST_RANGE) if _RANGE.search(text) else most


def _letters(text: str, room: float, points: float) -> float:
    """Return how many letters like these fit at full size."""
    return room / (_INCHES_PER_LETTER * points) / (_CAPITALS_WIDTH if text.isupper() else 1)


def _percent(value: float) -> str:
    """Only what is certain shows as 0 or 100."""
    if 0 < value < 0.005 or 0.995 <= value < 1 - 1e-12:
        return "<1%" if value < 0.5 else ">99%"
    return f"{value:.0%}"
