"""A tornado chart of the parameters that a posterior depends on most."""

import textwrap
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ccinfer.plotting.charts import Z_95, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 15
_LONGEST_LINE = 64  # of a label
_MOST_LINES = 4  # of a label
_RAISED = "#d1603d"
_LOWERED = "#3d7ea6"
_COLUMNS = ["variable", "state", "given", "value", "derivative"]


def plot_sensitivity(frame: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw the largest derivatives from `inspection.sensitivity`, and return the axes.

    At most fifteen are shown. Where two entries of a distribution sum to 1, and so only mirror
    each other, just the first is shown.

    Parameters
    ----------
    frame : DataFrame
        What `sensitivity` has returned, or some rows of it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.inspection import sensitivity
    >>> from ccinfer.plotting import plot_sensitivity
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(
    ...     TabularCPD("rain", 2, [[0.8], [0.2]]),
    ...     TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]),
    ... )
    >>> frame = sensitivity(CollapsedCompilationInference(model), "wet", 1)
    >>> ax = plot_sensitivity(frame)
    >>> ax.get_title()
    'Sensitivity'
    """
    if not isinstance(frame, pd.DataFrame) or not set(_COLUMNS) <= set(frame.columns):
        raise TypeError("plot_sensitivity needs the DataFrame that inspection.sensitivity returns.")
    rows = _largest_rows(frame)
    if not rows:
        raise ValueError("The frame has no derivatives to draw.")

    parents = frame.attrs.get("parents", {})
    texts = [_label(row, parents.get(getattr(row, "factor", row.variable))) for row in rows]
    lines = max(1 + text.count("\n") for text in texts)
    ax = axes(ax, figsize=(7.5, 1.5 + (0.12 + 0.16 * lines) * len(rows)))
    places = np.arange(len(rows))
    derivatives = np.array([row.derivative for row in rows])
    errors = [Z_95 * row.standard_error for row in rows] if "standard_error" in frame else None
    ax.barh(places, derivatives, xerr=errors, color=_RAISED, capsize=2, label="entry raised")
    ax.barh(places, -derivatives, color=_LOWERED, label="entry lowered")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(places, list(map(literal, texts)))
    ax.yaxis.set_inverted(True)
    ax.margins(y=0.02)
    ax.set_xlabel("change in the posterior, for each unit of the entry")
    ax.set_title("Sensitivity" if errors is None else "Sensitivity, with 95% intervals")
    ax.legend(frameon=False, loc="lower right")
    return ax


def _largest_rows(frame: pd.DataFrame) -> list[Any]:
    """Return the rows to draw as named tuples, with the largest derivative first."""
    known = frame.dropna(subset="derivative")
    order = np.argsort(-abs(known["derivative"].to_numpy()), kind="stable")
    has_cpds = "factor" not in frame  # the entries of a factor need not sum to 1
    rows = []
    seen: dict[tuple[Hashable, Hashable], list[float]] = {}
    for row in known.iloc[order].itertuples():
        earlier = seen.setdefault((row.variable, row.given), [])
        is_mirror = has_cpds and any(np.isclose(row.value + value, 1) for value in earlier)
        if not is_mirror:
            rows.append(row)
        earlier.append(row.value)
        if len(rows) == _MOST_BARS:
            break
    return rows


def _label(row: Any, parents: Sequence[Hashable] | None) -> str:
    """Name an entry. One of a noisy gate is about one parent, or about none if it is the leak's."""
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
