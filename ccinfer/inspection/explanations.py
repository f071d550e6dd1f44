"""The k most probable explanations, as a frame. The search is in `questions/ranking.py`."""

from collections.abc import Hashable, Iterable
from numbers import Integral

import pandas as pd

from ccinfer.engine.settings import is_positive
from ccinfer.errors import warn
from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Observations
from ccinfer.estimator.arguments import reusable
from ccinfer.inspection.case import Case, labels
from ccinfer.model.states import as_column
from ccinfer.questions import explanation
from ccinfer.questions.ranking import rank


def top_explanations(
    infer: CollapsedCompilationInference,
    k: int,
    variables: Iterable[Hashable] | None = None,
    evidence: Observations | None = None,
    *,
    virtual_evidence: Likelihoods | None = None,
    do: Observations | None = None,
) -> pd.DataFrame:
    """Return the `k` most probable joint states, the best first, or all if fewer are possible.

    Parameters
    ----------
    infer : CollapsedCompilationInference
        Its model and its limits are used, and its stored estimate is left alone.
    k : int
        How many joint states to return.
    variables : list, optional
        As in `map_query`: the others are summed out, and the default is all that are unobserved.
    evidence, virtual_evidence, do : optional
        As in `query`. None means what was fitted.

    Returns
    -------
    DataFrame
        A column for each variable, and `log_probability`, on the scale of `log_probability_`.
        If the order is not proven there is a warning, and the `standard_error` of each log.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.inspection import top_explanations
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
    >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    >>> infer = CollapsedCompilationInference(model)
    >>> top_explanations(infer, 2).round(2)
       rain  wet  log_probability
    0     0    0            -0.33
    1     1    1            -1.71
    """
    if not is_positive(k, Integral):
        raise ValueError(f"k must be a positive integer, not {k!r}.")
    variables = reusable(variables)
    case = Case(infer, [variables], evidence, virtual_evidence, do)
    network = case.network
    wanted, question = explanation.question_for(network, variables, case.evidence, None)
    ranked, diagnostic = rank(case.context, question, wanted, int(k))
    if not ranked:
        raise case.evidence.impossible(network)
    columns = []
    for position, variable in enumerate(wanted):
        states = [row.states[position] for row in ranked]
        columns.append(as_column(network.states[variable]).iloc[states].reset_index(drop=True))
    numbers = {"log_probability": [row.log_probability for row in ranked]}
    if diagnostic:
        numbers["standard_error"] = [row.error for row in ranked]
        warn(diagnostic)
    frame = pd.DataFrame(dict(enumerate([*columns, *numbers.values()])))
    frame.columns = labels([*(network.names[variable] for variable in wanted), *numbers])
    frame.attrs["exact"] = diagnostic is None
    return frame
