"""What to observe next: the mutual information between a target and each other variable."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from ccinfer.errors import AllSamplesRejectedError
from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Observations
from ccinfer.estimator.arguments import reusable
from ccinfer.inspection.case import Case, labels
from ccinfer.model.flat import starts_of
from ccinfer.model.question import read_variables
from ccinfer.model.spelling import spelt
from ccinfer.support.arrays import Floats, Integers, normalized

# Floors, which keep logs and quotients finite.
_SMALLEST_FLOAT = 5e-324
_SMALLEST_ERROR = 1e-300


def mutual_information(
    infer: CollapsedCompilationInference,
    target: Hashable,
    variables: Iterable[Hashable] | None = None,
    evidence: Observations | None = None,
    *,
    virtual_evidence: Likelihoods | None = None,
    do: Observations | None = None,
) -> pd.Series:
    """Return how much each variable would tell about `target`, in nats, the largest first.

    Parameters
    ----------
    infer : CollapsedCompilationInference
        Its model and its limits are used, and its stored estimate is left alone.
    target : hashable
        The variable of interest, which must not be observed.
    variables : list, optional
        The default is every variable but the target that is neither observed nor set.
    evidence, virtual_evidence, do : optional
        As in `query`. None means what was fitted.

    Returns
    -------
    Series
        The mutual information of each variable. `attrs["standard_error"]` is a dict of their
        standard errors, which are zero where they are exact.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.inspection import mutual_information
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
    >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    >>> infer = CollapsedCompilationInference(model)
    >>> mutual_information(infer, "rain").round(2).to_dict()
    {'wet': 0.25}
    """
    variables = reusable(variables)
    case = Case(infer, [[target], variables], evidence, virtual_evidence, do)
    network = case.network
    given = case.evidence
    target_number = case.target(target)
    fixed = dict(given.states + given.interventions).keys() - {target_number}
    if variables is None:
        candidates = [v for v in network.visible if v != target_number and v not in fixed]
    else:
        candidates = list(read_variables(network, variables))
        given.check_unobserved(network, candidates)

    # A variable that is d-separated from the target tells nothing, and is not asked about.
    related = network.intervened(given.interventions).dependent_on(
        target_number, fixed, given.variables
    )
    wanted = [target_number, *(v for v in candidates if v in related and v != target_number)]
    starts = starts_of(np.array(network.graph.shape(wanted)))[:-1]
    conditionals = _conditionals(case, wanted)
    wanted_nats, wanted_errors = _information(conditionals, starts)
    zeros = dict.fromkeys(candidates, 0.0)
    nats = zeros | dict(zip(wanted, wanted_nats.tolist(), strict=True))
    errors = zeros | dict(zip(wanted, wanted_errors.tolist(), strict=True))

    candidates.sort(key=lambda variable: -nats[variable])
    names = [network.names[variable] for variable in candidates]
    values = [nats[variable] for variable in candidates]
    series = pd.Series(values, labels(names, "variable"), dtype=float, name="mutual_information")
    series.attrs["exact"] = conditionals.is_exact
    series.attrs["standard_error"] = {network.names[v]: errors[v] for v in candidates}
    return series


class _Conditionals(NamedTuple):
    """The possible states of the target, and what follows from each."""

    probabilities: Floats
    probability_errors: Floats
    rows: Floats
    """For each of those states, the marginals of the wanted variables, end to end."""
    row_errors: Floats
    is_exact: bool


def _conditionals(case: Case, wanted: Sequence[int]) -> _Conditionals:
    """Condition on each state of the target, which is the first of `wanted`."""
    target = wanted[0]
    size = len(case.network.states[target])
    exact = case.given_each_state(target, wanted) if len(wanted) > 1 else None
    if exact is not None and exact[:, -1].max() > -np.inf:
        probabilities = normalized(exact[:, -1])
        is_possible = probabilities > 0
        probabilities = probabilities[is_possible]
        rows = exact[is_possible, :-1]
        return _Conditionals(
            probabilities, np.zeros_like(probabilities), rows, np.zeros_like(rows), is_exact=True
        )

    changes = [{target: indicator} for indicator in np.eye(size)]
    values, errors, are_exact, _ = case.rows(changes, wanted)
    probabilities = values[0, :size]
    log_totals = values[1:, -1]
    if probabilities[np.isnan(log_totals)].any():
        name = spelt(case.network.names[target])
        raise AllSamplesRejectedError(f"All samples were rejected for a state of {name}.")
    is_possible = np.isfinite(log_totals) & (probabilities > 0)
    return _Conditionals(
        probabilities=probabilities[is_possible],
        probability_errors=errors[0, :size][is_possible],
        rows=values[1:, :-1][is_possible],
        row_errors=errors[1:, :-1][is_possible],
        is_exact=bool(are_exact.all()),
    )


def _information(conditionals: _Conditionals, starts: Integers) -> tuple[Floats, Floats]:
    """Return each variable's mutual information with the target, and its standard error.

    It is the mean KL divergence of the variable's conditional from its marginal. `starts` has the
    first column of each variable. The errors follow by the delta method, to second order, since
    the first vanishes for an unrelated variable.
    """
    probabilities, probability_errors, rows, row_errors, _ = conditionals
    probabilities = probabilities / probabilities.sum()
    sizes = np.diff([*starts, rows.shape[1]])

    def sum_by_variable(cells: Floats) -> Floats:
        return np.add.reduceat(cells, starts, axis=-1)

    marginals = np.maximum(probabilities @ rows, _SMALLEST_FLOAT)
    divergences = sum_by_variable(rel_entr(rows, marginals) - rows + marginals).clip(0)
    nats = probabilities @ divergences

    # No probability is taken to be smaller than its error.
    floors = np.maximum(row_errors, _SMALLEST_ERROR)
    floored_rows = np.maximum(rows, floors)
    slopes = np.log(floored_rows / np.maximum(marginals, probabilities @ floors))
    # A marginal sums to one, so only the differences between its slopes matter.
    centres = sum_by_variable(slopes * floors) / sum_by_variable(floors)
    first_order = sum_by_variable(abs(slopes - centres.repeat(sizes, axis=1)) * row_errors)
    second_order = probabilities @ sum_by_variable(row_errors**2 / floored_rows)
    from_target = probability_errors @ abs(divergences - nats)
    variances = probabilities**2 @ first_order**2 + from_target**2 + second_order**2
    return nats, np.sqrt(variances)
