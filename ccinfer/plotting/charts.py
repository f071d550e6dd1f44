"""Charts of marginals, and of how an estimate converges."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ccinfer.estimator import CollapsedCompilationInference

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Z_95 = 1.96  # standard errors on each side of a 95% interval

_MOST_VARIABLES = 12
# The width and the least height are those of matplotlib's usual figure.
_WIDTH_INCHES = 6.4
_LEAST_INCHES = 4.8
_INCHES_PER_BAR = 0.2
_MOST_INCHES = 100.0


def plot_convergence(
    infer: CollapsedCompilationInference, variable: Hashable | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the estimate against the number of samples, with its 95% band, and return the axes.

    Parameters
    ----------
    infer : CollapsedCompilationInference
        An estimator that has been fitted or queried. Its `history_` is drawn.
    variable : hashable, optional
        One of at most eight variables given to `fit` or `query`. The default plots log Z, or
        after a search its best log probability.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    A model this small is solved exactly, so each curve is a single point.

    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.plotting import plot_convergence
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(
    ...     TabularCPD("rain", 2, [[0.8], [0.2]]),
    ...     TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]),
    ... )
    >>> infer = CollapsedCompilationInference(model).fit(variables=["wet"])
    >>> ax = plot_convergence(infer, "wet")
    >>> [line.get_label() for line in ax.lines]
    ['wet = 0', 'wet = 1']
    """
    check_estimator(infer)
    history = infer.history_
    if "log_probability" in history[-1]:
        return _plot_search(history, variable, ax, is_exact=infer.is_exact_)
    if variable is None:
        estimate = np.array([record["log_partition"] for record in history])
        error = np.array([record["log_partition_error"] for record in history])
        curves = {"log Z": (estimate, estimate - Z_95 * error, estimate + Z_95 * error)}
    elif variable in history[-1]["marginals"]:
        states = infer.marginals_[variable].state_names[variable]
        by_state = np.array([record["marginals"][variable] for record in history]).T
        curves = {
            f"{variable} = {state}": tuple(rows)
            for state, rows in zip(states, by_state, strict=True)
        }
    else:
        raise ValueError(
            f"The history does not follow {variable!r}. Call fit(variables=[{variable!r}])."
        )

    ax = axes(ax)
    samples = [max(1, record["n_samples"]) for record in history]
    marker = "o" if len(samples) == 1 else None
    for label, (estimate, low, high) in curves.items():
        (line,) = ax.plot(samples, estimate, label=literal(label), marker=marker)
        ax.fill_between(
            samples, low, high, where=np.isfinite(low), color=line.get_color(), alpha=0.2, lw=0
        )
    ax.set(xscale="log", xlabel="samples", ylabel="log Z" if variable is None else "probability")
    ax.set_title("Exact" if infer.is_exact_ else "Estimate with its 95% interval")
    if variable is not None:
        ax.legend(frameon=False)
    return ax


def _plot_search(
    history: Sequence[Mapping[str, Any]],
    variable: Hashable | None,
    ax: "Axes | None",
    *,
    is_exact: bool,
) -> "Axes":
    """After `map_query` there is the best value found so far, and a bound above it."""
    if variable is not None:
        raise ValueError("The last question was a search, which follows no variable. Call fit.")
    ax = axes(ax)
    samples = [max(1, record["n_samples"]) for record in history]
    best, bound = np.array([record["log_probability_bounds"] for record in history]).T
    (line,) = ax.plot(samples, best, marker="o" if len(samples) == 1 else None)
    is_bounded = np.isfinite(bound)
    ax.fill_between(samples, best, bound, where=is_bounded, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xscale="log", xlabel="samples", ylabel="log probability")
    ax.set_title("Exact" if is_exact else "The best states found, and the most that any could have")
    return ax


def plot_marginals(
    infer: CollapsedCompilationInference,
    variables: Iterable[Hashable] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot marginals as bars with 95% error bars, and return the axes.

    Parameters
    ----------
    infer : CollapsedCompilationInference
        A fitted estimator. Its `marginals_` are drawn.
    variables : iterable of hashable, optional
        The default is every tracked variable, if there are at most twelve.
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
    >>> from ccinfer.plotting import plot_marginals
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(
    ...     TabularCPD("rain", 2, [[0.8], [0.2]]),
    ...     TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]),
    ... )
    >>> infer = CollapsedCompilationInference(model).fit(evidence={"wet": 1})
    >>> ax = plot_marginals(infer, ["rain"])
    >>> ax.get_title()
    'Exact marginals'
    """
    check_estimator(infer)
    marginals = infer.marginals_
    if variables is None and len(marginals) > _MOST_VARIABLES:
        raise ValueError(f"{len(marginals):,} variables are too many to plot. Pass `variables`.")
    names = list(marginals if variables is None else variables)
    unknown = [name for name in names if name not in marginals]
    if unknown:
        raise ValueError(f"The estimate does not track {unknown}.")

    bars = sum(len(marginals[name].values) + 0.5 for name in names)  # half a bar between variables
    height = min(max(_LEAST_INCHES, _INCHES_PER_BAR * bars + 1), _MOST_INCHES)
    ax = axes(ax, figsize=(_WIDTH_INCHES, height))
    places = list[float]()
    labels = list[str]()
    for index, name in enumerate(names):
        values = marginals[name].values
        low, high = infer.confidence_interval(name)
        rows = len(places) + index / 2 + np.arange(len(values))
        errors = None if infer.is_exact_ else np.maximum([values - low, high - values], 0)
        ax.barh(rows, values, xerr=errors, capsize=3)
        places += rows.tolist()
        labels += [literal(f"{name} = {state}") for state in marginals[name].state_names[name]]
    # Where the figure can grow no taller, only some of the bars have room for a label.
    step = math.ceil(_INCHES_PER_BAR * bars / (_MOST_INCHES - 1)) or 1
    ax.set_yticks(places[::step], labels[::step])
    ax.margins(y=min(0.05, 1 / max(bars, 1)))
    ax.yaxis.set_inverted(True)
    ax.set(xlim=(0, 1), xlabel="probability")
    ax.set_title("Exact marginals" if infer.is_exact_ else "Marginals with 95% intervals")
    return ax


def check_estimator(infer: object) -> None:
    if not isinstance(infer, CollapsedCompilationInference):
        raise TypeError(
            f"A plot needs a fitted estimator, not a {type(infer).__name__}. "
            "Pass CollapsedCompilationInference(model).fit()."
        )


def axes(ax: "Axes | None", **figure: Any) -> "Axes":
    """Return `ax`, or if it is None the axes of a new figure with these options."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot  # noqa: PLC0415 (an optional dependency)
    except ImportError as error:
        raise ImportError("Plotting needs: pip install 'ccinfer[plot]'") from error
    options = {"layout": "constrained"} | figure
    _, ax = pyplot.subplots(**options)
    return ax


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")
