"""A tornado: the parameters that a posterior depends on most."""

from typing import Any

import numpy as np
import pandas as pd

from ccinfer.plotting.charts import axes, literal
from ccinfer.plotting.labels import shortened

_MOST_BARS, _LONGEST_LABEL = 15, 60
_RAISED, _LOWERED = "#d1603d", "#3d7ea6"
_COLUMNS = ["variable", "state", "given", "value", "derivative"]


def plot_sensitivity(frame: pd.DataFrame, ax: Any = None) -> Any:
    """Draw the largest derivatives from `inspection.sensitivity`, and return the axes.

    At most fifteen are shown. Of two entries that only mirror each other, the first is.

    Parameters
    ----------
    frame : DataFrame
        What `sensitivity` has returned, or some rows of it.
    ax : matplotlib axes, optional
    """
    if not isinstance(frame, pd.DataFrame) or not set(_COLUMNS) <= set(frame.columns):
        raise TypeError("plot_sensitivity needs the DataFrame that inspection.sensitivity returns.")
    rows, seen = list[Any](), dict[tuple[Any, ...], list[float]]()
    known = frame.dropna(subset="derivative")
    for row in known.iloc[
        np.argsort(-abs(known["derivative"].to_numpy()), kind="stable")
    ].itertuples():
        others = seen.setdefault((row.variable, row.given), [])
        if not any(np.isclose(row.value + value, 1) for value in others):
            rows.append(row)
        others.append(row.value)
        if len(rows) == _MOST_BARS:
            break
    if not rows:
        raise ValueError("The frame has no derivatives to draw.")

    ax, places = axes(ax, figsize=(7.5, 1.5 + 0.28 * len(rows))), np.arange(len(rows))
    slopes = np.array([row.derivative for row in rows])
    errors = [1.96 * row.standard_error for row in rows] if "standard_error" in frame else None
    ax.barh(places, slopes, xerr=errors, color=_RAISED, capsize=2, label="entry raised")
    ax.barh(places, -slopes, color=_LOWERED, label="entry lowered")
    ax.axvline(0, color="black", linewidth=0.8)
    texts = shortened(list(map(_label, rows)), [_LONGEST_LABEL] * len(rows))
    ax.set_yticks(places, list(map(literal, texts)))
    ax.yaxis.set_inverted(True)
    ax.margins(y=0.02)
    ax.set_xlabel("change in the posterior, for each unit of the entry")
    ax.set_title("Sensitivity" if errors is None else "Sensitivity, with 95% intervals")
    ax.legend(frameon=False, loc="lower right")
    return ax


def _label(row: Any) -> str:
    given = ", ".join("·" if state is None else str(state) for state in row.given)
    is_leak = bool(row.given) and all(state is None for state in row.given)
    condition = " | leak" if is_leak else f" | {given}" if given else ""
    return f"P({row.variable} = {row.state}{condition}) = {row.value:.3g}"
