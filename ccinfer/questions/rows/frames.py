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

# Standard errors above these are warned of: of a posterior, and of a log total.
_POOR_ERROR = 0.025
_POOR_LOG_TOTAL = 0.5
_ADVICE = "return_std=True gives each row's error. Raise time_limit or n_samples."


def posteriors_of(
    context: Context, X: pd.DataFrame, wanted: Sequence[int], impossible: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a frame of the wanted posteriors for each row, and one of their standard errors."""
    if impossible not in ("raise", "nan"):
        raise ValueError(f"impossible must be 'raise' or 'nan', not {impossible!r}.")
    try:
        answers = checked_answers(context, X, wanted, may_be_impossible=impossible == "nan")
    except (ImpossibleEvidenceError, AllSamplesRejectedError) as error:
        if "result" in vars(error):
            vars(error)["result"] = _as_frames(context, X, wanted, vars(error)["result"])[0]
        raise
    return _as_frames(context, X, wanted, answers)


def checked_answers(
    context: Context, X: pd.DataFrame, wanted: Sequence[int], *, may_be_impossible: bool = False
) -> Answers:
    """Answer every row. Raise for impossible ones unless they may be, and warn of poor ones."""
    network = context.network
    answers = answer(context, read_rows(network, X, context.settings.numbers), wanted)
    log_totals = answers.values[:, -1]
    if answers.is_exact.any():
        context.settings.warn_if_bypassed()
    if not may_be_impossible:
        if not network.is_bayesian and len(X) and (log_totals == -np.inf).all():
            _log_partition(context)  # in case the model is to blame, and not the rows
        _check_possible(X, log_totals, answers)
    is_poor = answers.is_flagged | (answers.errors[:, :-1] > _POOR_ERROR).any(axis=1)
    _warn_of(X, is_poor, np.isnan(log_totals))
    return answers


def _as_frames(
    context: Context, X: pd.DataFrame, wanted: Sequence[int], answers: Answers
) -> tuple[pd.DataFrame, pd.DataFrame]:
    network = context.network
    names = [f"{network.names[v]}_{state}" for v in wanted for state in network.states[v]]
    is_exact = answers.is_exact.all()

    def as_frame(cells: Floats) -> pd.DataFrame:
        return _with_exact_flag(pd.DataFrame(cells[:, :-1], index=X.index, columns=names), is_exact)

    return as_frame(answers.values), as_frame(answers.errors)


def log_likelihoods_of(context: Context, X: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return the log probability of each row, and its standard error."""
    network = context.network
    rows = read_rows(network, X, context.settings.numbers)
    values, errors, are_exact, is_flagged = answer(context, rows, ())
    is_exact = are_exact.all()
    if not network.is_bayesian:
        whole = _log_partition(context)
        values = values - whole.values
        errors = np.hypot(errors, whole.errors)
        is_exact = is_exact and whole.is_exact[0]
        is_flagged = is_flagged | whole.is_flagged
    _warn_of(X, is_flagged | (errors[:, 0] > _POOR_LOG_TOTAL), np.isnan(values[:, 0]))

    def as_series(cells: Floats) -> pd.Series:
        series = pd.Series(cells[:, 0], index=X.index, name="log_likelihood")
        return _with_exact_flag(series, is_exact)

    return as_series(values), as_series(errors)


def _log_partition(context: Context) -> Answers:
    """Return log Z, as the answer to one row with no evidence."""
    whole = answer(context, read_rows(context.network, pd.DataFrame(index=[0])), ())
    if whole.values[0, 0] == -math.inf:
        raise Evidence().impossible(context.network)
    return whole


def _with_exact_flag(table: Labelled, is_exact: bool | np.bool_) -> Labelled:
    table.attrs["exact"] = bool(is_exact)
    return table


def _check_possible(X: pd.DataFrame, log_totals: Floats, answers: Answers) -> None:
    """Raise if a row has no answer. The other rows' answers go in the error's `result`."""
    for kind, flaw, is_flawed in (
        (ImpossibleEvidenceError, "The evidence is impossible", log_totals == -np.inf),
        (AllSamplesRejectedError, "All samples were rejected", np.isnan(log_totals)),
    ):
        if is_flawed.any():
            error = kind(
                f"{flaw} in the rows with index {listed(X.index[is_flawed].tolist())}. "
                "predict_proba(..., impossible='nan') answers the others."
            )
            vars(error)["result"] = answers
            raise error


def _warn_of(X: pd.DataFrame, is_poor: Booleans, is_unknown: Booleans) -> None:
    if is_unknown.any():
        labels = listed(X.index[is_unknown].tolist())
        warn(f"All samples were rejected in the rows with index {labels}, so those are NaN.")
    if is_poor.any():
        labels = listed(X.index[is_poor].tolist())
        warn(f"The estimates are poor in the rows with index {labels}. {_ADVICE}")
