"""From a data frame of evidence to one of answers."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from ccinfer.errors import AllSamplesRejectedError, ImpossibleEvidenceError, warn
from ccinfer.model.cells import read_rows
from ccinfer.model.question import Evidence
from ccinfer.model.spelling import listed
from ccinfer.questions.context import Context
from ccinfer.questions.rows.answers import Answers, answer
from ccinfer.support.arrays import Booleans, Floats

Labelled = TypeVar("Labelled", pd.DataFrame, pd.Series)

_POOR_ERROR = 0.025
_POOR_LOG_TOTAL = 0.5
_ADVICE = "return_std=True gives each row's error. Raise time_limit or n_samples."


def posteriors_of(
    context: Context, X: pd.DataFrame, wanted: Sequence[int], impossible: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return them, and their standard errors."""
    if impossible not in ("raise", "nan"):
        raise ValueError(f"impossible must be 'raise' or 'nan', not {impossible!r}.")
    try:
        found = checked_answers(context, X, wanted, may_be_impossible=impossible == "nan")
    except (ImpossibleEvidenceError, AllSamplesRejectedError) as error:
        if "result" in vars(error):
            vars(error)["result"] = _as_frames(context, X, wanted, vars(error)["result"])[0]
        raise
    return _as_frames(context, X, wanted, found)


def checked_answers(
    context: Context, X: pd.DataFrame, wanted: Sequence[int], *, may_be_impossible: bool = False
) -> Answers:
    network = context.network
    found = answer(context, read_rows(network, X, context.settings.numbers), wanted)
    log_totals = found.values[:, -1]
    if found.is_exact.any():
        context.settings.warn_if_bypassed()
    if not may_be_impossible:
        if not network.is_bayesian and len(X) and (log_totals == -np.inf).all():
            _log_partition(context)  # in case the model is to blame, and not the rows
        _check_possible(X, log_totals, found)
    is_poor = found.is_flagged | (found.errors[:, :-1] > _POOR_ERROR).any(axis=1)
    _warn_of(X, is_poor, np.isnan(log_totals))
    return found


def _as_frames(
    context: Context, X: pd.DataFrame, wanted: Sequence[int], found: Answers
) -> tuple[pd.DataFrame, pd.DataFrame]:
    network = context.network
    names = [f"{network.names[v]}_{state}" for v in wanted for state in network.states[v]]
    values, errors = (
        _marked(pd.DataFrame(cells[:, :-1], index=X.index, columns=names), found.is_exact.all())
        for cells in (found.values, found.errors)
    )
    return values, errors


def log_likelihoods_of(context: Context, X: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    network = context.network
    values, errors, are_exact, is_flagged = answer(
        context, read_rows(network, X, context.settings.numbers), ()
    )
    is_exact = are_exact.all()
    if not network.is_bayesian:
        whole = _log_partition(context)
        values = values - whole.values
        errors = np.hypot(errors, whole.errors)
        is_exact = is_exact and whole.is_exact[0]
        is_flagged = is_flagged | whole.is_flagged
    _warn_of(X, is_flagged | (errors[:, 0] > _POOR_LOG_TOTAL), np.isnan(values[:, 0]))
    series, spread = (
        _marked(pd.Series(own[:, 0], index=X.index, name="log_likelihood"), is_exact)
        for own in (values, errors)
    )
    return series, spread


def _log_partition(context: Context) -> Answers:
    whole = answer(context, read_rows(context.network, pd.DataFrame(index=[0])), ())
    if whole.values[0, 0] == -math.inf:
        raise Evidence().impossible(context.network)
    return whole


def _marked(found: Labelled, is_exact: object) -> Labelled:
    found.attrs["exact"] = bool(is_exact)
    return found


def _check_possible(X: pd.DataFrame, log_totals: Floats, found: Answers) -> None:
    """The other rows' answers go with the error, as its `result`."""
    for kind, flaw, is_flawed in (
        (ImpossibleEvidenceError, "The evidence is impossible", log_totals == -np.inf),
        (AllSamplesRejectedError, "All samples were rejected", np.isnan(log_totals)),
    ):
        if is_flawed.any():
            error = kind(
                f"{flaw} in the rows with index {listed(X.index[is_flawed].tolist())}. "
                "predict_proba(..., impossible='nan') answers the others."
            )
            vars(error)["result"] = found
            raise error


def _warn_of(X: pd.DataFrame, is_poor: Booleans, is_unknown: Booleans) -> None:
    if is_unknown.any():
        labels = listed(X.index[is_unknown].tolist())
        warn(f"All samples were rejected in the rows with index {labels}, so those are NaN.")
    if is_poor.any():
        labels = listed(X.index[is_poor].tolist())
        warn(f"The estimates are poor in the rows with index {labels}. {_ADVICE}")
