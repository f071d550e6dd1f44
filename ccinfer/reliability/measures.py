"""Importance measures: Birnbaum, criticality, diagnostic, risk achievement and risk reduction.

One query gives them all, since by Bayes' rule P(top | x) / P(top) = P(x | top) / P(x).
"""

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
_ABSENT, _PRESENT = range(2)  # the columns of each array that has a row for each event


def importance(
    infer: CollapsedCompilationInference, top: Hashable, *, do: Observations | None = None
) -> pd.DataFrame:
    """Return the usual measures of each basic event's importance, the most critical first.

    With P the probability of `top`, and P1 and P0 the same with the event present and absent,
    `birnbaum` is P1 - P0, `criticality` is (P - P0) / P, `diagnostic` is the event's probability
    given `top`, the risk achievement worth `raw` is P1 / P, and the risk reduction worth `rrw` is
    P / P0.

    Parameters
    ----------
    infer : CollapsedCompilationInference
        For a network of gates, or of tables that act as gates. Fitted evidence plays no part.
    top : hashable
        The name of the event whose probability is P.
    do : dict, optional
        Events that are set, such as a part that is out of service. None means the fitted ones.

    Returns
    -------
    DataFrame
        Indexed by event, with its `probability` and the five measures. ``attrs["probability"]`` is
        P. If ``attrs["exact"]`` is false, `standard_error` is that of `diagnostic`. Where more than
        32 house events bear on `top`, the measures that need their other state are NaN.

    Raises
    ------
    ImpossibleEvidenceError
        If `top` cannot occur.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.gates import Gate
    >>> from ccinfer.reliability import importance
    >>> model = DiscreteBayesianNetwork([("pump", "lost"), ("power", "lost")])
    >>> for name, p in {"pump": 0.1, "power": 0.01}.items():
    ...     model.add_cpds(TabularCPD(name, 2, [[1 - p], [p]], state_names={name: [False, True]}))
    >>> model.add_cpds(Gate("lost", "or", ["pump", "power"]))
    >>> measures = importance(CollapsedCompilationInference(model), "lost")
    >>> measures["birnbaum"].round(2).to_dict()
    {'pump': 0.99, 'power': 0.9}
    """
    tree = FaultTree(infer, top, do)
    network = tree.network
    case = tree.case
    events = tree.events
    given = replace(case.evidence, states=((tree.top, tree.occurring[tree.top]),))
    relevant = tuple(event for event in events if event in tree.relevant)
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

    tables = [absent_first(event, np.exp(network.cpd(event).log_values)) for event in events]
    priors = np.array(tables).reshape(-1, 2)
    posteriors = priors.copy()
    errors = np.zeros(len(events))
    for row, event in enumerate(events):
        if event in tree.relevant:
            posteriors[row] = absent_first(event, work.table([event]))
            errors[row] = 0.0 if is_exact else work.errors(event).max()
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = posteriors / priors  # P0 / P and P1 / P
    ratios[[event not in tree.relevant for event in events]] = 1.0

    # A house event has a state with no probability, whose ratio is 0 / 0. Intervening gives it.
    unknown = np.argwhere(np.isnan(ratios)).tolist()
    if len(unknown) <= _MOST_HOUSE_EVENTS:
        for row, column in unknown:
            event = events[row]
            occurring = tree.occurring[event]
            state = occurring if column == _PRESENT else 1 - occurring
            interventions = tuple(sorted([*given.interventions, (event, state)]))
            question = Question(replace(given, interventions=interventions), ())
            try:
                limits = case.context.limits.remaining.shared_by(len(unknown))
                forced = case.marginals(question, limits)
                ratios[row, column] = math.exp(forced.log_total - log_total)
                is_exact = is_exact and forced.is_exact
            except ImpossibleEvidenceError:
                ratios[row, column] = 0.0
    if not is_exact:
        warn("These measures are estimates, since the tree does not compile. Raise time_limit.")

    probability = priors[:, _PRESENT]
    if_absent = ratios[:, _ABSENT]
    if_present = ratios[:, _PRESENT]
    with np.errstate(divide="ignore"):
        columns = {
            "probability": probability,
            "birnbaum": math.exp(log_total) * (if_present - if_absent),
            "criticality": np.where(probability > 0, probability * (if_present - if_absent), 0.0),
            "diagnostic": posteriors[:, _PRESENT],
            "raw": if_present,
            "rrw": 1 / if_absent,
        }
    if not is_exact:
        columns["standard_error"] = errors
    frame = pd.DataFrame(columns, labels([network.names[event] for event in events], "event"))
    frame = frame.sort_values("criticality", ascending=False, kind="stable")
    frame.attrs.update(exact=is_exact, probability=math.exp(log_total))
    return frame
