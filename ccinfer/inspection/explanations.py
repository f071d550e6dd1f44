"""The most probable explanations, in order."""

from collections.abc import Hashable, Iterable, Iterator
from numbers import Integral

import pandas as pd

from ccinfer.engine.settings import is_positive
from ccinfer.errors import warn
from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Observations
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
    k : int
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
    >>> top_explanations(example_inference(), 2)["rain"].tolist()
    [0, 1]
    """
    if not is_positive(k, Integral):
        raise ValueError(f"k must be a positive integer, not {k!r}.")
    variables = list(variables) if isinstance(variables, Iterator) else variables
    case = Case(infer, [variables], evidence, virtual_evidence, do)
    network = case.network
    wanted, question = explanation.question_for(network, variables, case.evidence, None)
    found, diagnostic = rank(case.context, question, wanted, int(k))
    if not found:
        raise case.evidence.impossible(network)
    columns = [
        as_column(network.states[variable]).iloc[list(own)].reset_index(drop=True)
        for variable, own in zip(wanted, zip(*(x.states for x in found), strict=True), strict=True)
    ]
    numbers = {"log_probability": [own.log_probability for own in found]}
    if diagnostic:
        numbers["standard_error"] = [own.error for own in found]
        warn(diagnostic)
    frame = pd.DataFrame(dict(enumerate([*columns, *numbers.values()])))
    frame.columns = labels([*(network.names[variable] for variable in wanted), *numbers])
    frame.attrs["exact"] = diagnostic is None
    return frame
