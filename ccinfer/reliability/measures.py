"""How much each basic event matters."""

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from ccinfer.errors import ImpossibleEvidenceError, warn
from ccinfer.estimator import CollapsedCompilationInference, Observations
from ccinfer.inspection.case import labels
from ccinfer.model.question import Question
from ccinfer.model.spelling import spelt
from ccinfer.reliability.tree import FaultTree
from ccinfer.support.arrays import Floats

_MOST_HOUSE_EVENTS = 32  # each of which takes a question of its own


def importance(
    infer: CollapsedCompilationInference, top: Hashable, *, do: Observations | None = None
) -> pd.DataFrame:
    """Return the usual measures of each basic event's importance, the most critical first.

    With P the probability of `top`, and P1 and P0 the same with the event present and absent,
    `birnbaum` is P1 - P0, `criticality` is (P - P0) / P, `diagnostic` is the event's probability
    given `top`, `raw` is P1 / P, and `rrw` is P / P0.

    Parameters
    ----------
    infer : CollapsedCompilationInference
        For a network of gates, or of tables that act as gates. Fitted evidence plays no part.
    top : hashable
        The event.
    do : dict, optional
        Events that are set, such as a part that is out of service. None means the fitted ones.

    Returns
    -------
    DataFrame
        Indexed by event, with its `probability` and the five measures. ``attrs["probability"]`` is
        P. If ``attrs["exact"]`` is false, `standard_error` is that of `diagnostic`. Where more than
        32 house events bear on `top`, what would take setting them is NaN.

    Examples
    --------
    >>> infer = CollapsedCompilationInference(read_model(EXAMPLES / "cooling.xml"))
    >>> list(importance(infer, "no-cooling"))
    ['probability', 'birnbaum', 'criticality', 'diagnostic', 'raw', 'rrw']
    """
    tree = FaultTree(infer, top, do)
    network = tree.network
    case = tree.case
    events = tree.events
    given = replace(case.evidence, states=((tree.top, tree.occurring[tree.top]),))
    relevant = tuple(event for event in events if event in tree.below)
    try:
        work = case.marginals(Question(given, relevant), case.context.limits)
        log_total = work.log_total
        is_exact = work.is_exact
    except ImpossibleEvidenceError:
        raise ImpossibleEvidenceError(
            f"{spelt(top)} cannot occur, so no event matters to it."
        ) from None

    def absent_first(event: int, table: Floats) -> Floats:
        return table if tree.occurring[event] else table[::-1]

    priors = np.array([absent_first(e, np.exp(network.cpd(e).log_values)) for e in events]).reshape(
        -1, 2
    )
    posteriors = priors.copy()
    errors = np.zeros(len(events))
    for row, event in enumerate(events):
        if event in tree.below:
            posteriors[row] = absent_first(event, work.table([event]))
            errors[row] = 0.0 if is_exact else work.errors(event).max()
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = posteriors / priors  # P0 / P and P1 / P
    ratios[[event not in tree.below for event in events]] = 1.0
    unknown = np.argwhere(np.isnan(ratios)).tolist()
    for row, occurs in unknown if len(unknown) <= _MOST_HOUSE_EVENTS else ():
        state = tree.occurring[events[row]] ^ (1 - occurs)
        forced = replace(
            given, interventions=tuple(sorted([*given.interventions, (events[row], state)]))
        )
        try:
            other = case.marginals(
                Question(forced, ()), case.context.limits.remaining.shared_by(len(unknown))
            )
            ratios[row, occurs], is_exact = (
                math.exp(other.log_total - log_total),
                is_exact and other.is_exact,
            )
        except ImpossibleEvidenceError:
            ratios[row, occurs] = 0.0
    if not is_exact:
        warn("These measures are estimates, since the tree does not compile. Raise time_limit.")
    without, present = ratios.T
    with np.errstate(divide="ignore"):
        columns = {
            "probability": priors[:, 1],
            "birnbaum": math.exp(log_total) * (present - without),
            "criticality": np.where(priors[:, 1] > 0, priors[:, 1] * (present - without), 0.0),
            "diagnostic": posteriors[:, 1],
            "raw": present,
            "rrw": 1 / without,
        }
    columns |= {} if is_exact else {"standard_error": errors}
    frame = pd.DataFrame(columns, labels([network.names[event] for event in events], "event"))
    frame = frame.sort_values("criticality", ascending=False, kind="stable")
    frame.attrs.update(exact=is_exact, probability=math.exp(log_total))
    return frame
