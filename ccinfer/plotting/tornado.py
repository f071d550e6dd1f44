"""A tornado: the parameters that a posterior depends on most."""

import textwrap
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ccinfer.plotting.charts import axes, literal

_MOST_BARS = 15
# Of a label.
_LONGEST_LINE = 64
_MOST_LINES = 4
_RAISED = "#d1603d"
_LOWERED = "#3d7ea6"
_COLUMNS = ["variable", "state", "given", "value", "derivative"]


def plot_sensitivity(frame: pd.DataFrame, ax: Any = None) -> Any:
    """Draw the largest derivatives from `inspection.sensitivity`, and return the axes.

    At most fifteen are shown. Of two entries that only mirror each other, the first is.

    Parameters
    ----------
    frame : DataFrame
        What `sensitivity` has returned, or some rows of it.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes
        Those that were drawn on.

    Examples
    --------
    >>> from ccinfer.inspection import sensitivity
    >>> ax = plot_sensitivity(sensitivity(example_inference(), "wet", 1))  # doctest: +SKIP
    """
    if not isinstance(frame, pd.DataFrame) or not set(_COLUMNS) <= set(frame.columns):
        raise TypeError("plot_sensitivity needs the DataFrame that inspection.sensitivity returns.")
    rows = list[Any]()
    seen = dict[tuple[Any, ...], list[float]]()
    known = frame.dropna(subset="derivative")
    for row in known.iloc[
        np.argsort(-abs(known["derivative"].to_numpy()), kind="stable")
    ].itertuples():
        others = seen.setdefault((row.variable, row.given), [])
        if "factor" in frame or not any(np.isclose(row.value + value, 1) for value in others):
            rows.append(row)
        others.append(row.value)
        if len(rows) == _MOST_BARS:
            break
    if not rows:
        raise ValueError("The frame has no derivatives to draw.")

    parents = frame.attrs.get("parents", {})
    texts = [_label(row, parents.get(getattr(row, "factor", row.variable))) for row in rows]
    lines = max(1 + text.count("\n") for text in texts)
    ax = axes(ax, figsize=(7.5, 1.5 + (0.12 + 0.16 * lines) * len(rows)))
    places = np.arange(len(rows))
    slopes = np.array([row.derivative for row in rows])
    errors = [1.96 * row.standard_error for row in rows] if "standard_error" in frame else None
    ax.barh(places, slopes, xerr=errors, color=_RAISED, capsize=2, label="entry raised")
    ax.barh(places, -slopes, color=_LOWERED, label="entry lowered")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(places, list(map(literal, texts)))
    ax.yaxis.set_inverted(True)
    ax.margins(y=0.02)
    ax.set_xlabel("change in the posterior, for each unit of the entry")
    ax.set_title("Sensitivity" if errors is None else "Sensitivity, with 95% intervals")
    ax.legend(frameon=False, loc="lower right")
    return ax


def _label(row: Any, parents: Sequence[Hashable] | None) -> str:
    """A row of a noisy gate is about one parent, or about none if it is the leak's."""
    names = [""] * len(row.given) if parents is None else [f"{parent} = " for parent in parents]
    pairs = zip(names, row.given, strict=True)
    given = ", ".join(f"{name}{state}" for name, state in pairs if state is not None)
    condition = f" | {given or 'leak'}" if row.given else ""
    text = f"P({row.variable} = {row.state}{condition}) = {row.value:.3g}"
    if hasattr(row, "factor"):
        cell = ", ".join(filter(None, [f"{row.variable} = {row.state}", given]))
        text = f"factor {row.factor} ({cell}) = {row.value:.3g}"
    unbroken = text.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    lines = textwrap.wrap(unbroken, _LONGEST_LINE, max_lines=_MOST_LINES, placeholder=" …")
    return "\n".join(lines).replace("\N{NO-BREAK SPACE}", " ")
