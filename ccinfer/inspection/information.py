"""What to observe next."""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from ccinfer.errors import AllSamplesRejectedError
from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Observations
from ccinfer.inspection.case import Case, labels
from ccinfer.model.flat import starts_of
from ccinfer.model.question import read_variables
from ccinfer.model.spelling import spelt
from ccinfer.support.arrays import Floats, Integers, normalized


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
    target : hashable
    variables : list, optional
        The default is every variable but the target that is neither observed nor set.
    evidence, virtual_evidence, do : optional
        As in `query`. None means what was fitted.

    Returns
    -------
    Series
        `attrs["standard_error"]` is a dict of each one's, which is zero if it is exact.

    Examples
    --------
    >>> mutual_information(example_inference(), "rain").round(2).tolist()
    [0.25]
    """
    variables = list(variables) if isinstance(variables, Iterator) else variables
    case = Case(infer, [[target], variables], evidence, virtual_evidence, do)
    network = case.network
    given = case.evidence
    goal = case.target(target)
    fixed = dict(given.states + given.interventions).keys() - {goal}
    others = [v for v in network.visible if v != goal and v not in fixed]
    if variables is not None:
        given.check_unobserved(network, others := list(read_variables(network, variables)))
    related = network.cut(given.interventions).dependent_on(goal, fixed, given.variables)
    wanted = list(dict.fromkeys([goal, *filter(related.__contains__, others)]))
    starts = starts_of(np.array(network.graph.shape(wanted)))[:-1]
    arrays, is_exact = _ask(case, wanted)
    nats, spread = (
        dict.fromkeys(others, 0.0) | dict(zip(wanted, x.tolist(), strict=True))
        for x in _nats(starts, *arrays)
    )
    others.sort(key=lambda variable: -nats[variable])
    names = [network.names[variable] for variable in others]
    found = pd.Series(map(nats.get, others), labels(names, "variable"), float, "mutual_information")
    found.attrs["exact"] = is_exact
    found.attrs["standard_error"] = dict(zip(names, map(spread.get, others), strict=True))
    return found


def _ask(case: Case, wanted: Sequence[int]) -> tuple[Sequence[Floats], bool]:
    """Return the arrays for `_nats`, and whether they are exact. The target comes first."""
    size = len(case.network.states[goal := wanted[0]])
    found = case.given_each_state(goal, wanted) if len(wanted) > 1 else None
    if found is not None and found[:, -1].max() > -np.inf:
        probabilities = normalized(found[:, -1])
        probabilities, rows = probabilities[probabilities > 0], found[probabilities > 0, :-1]
        return (probabilities, 0 * probabilities, rows, 0 * rows), True
    values, errors, is_exact, _ = case.rows([{goal: own} for own in np.eye(size)], wanted)
    probabilities = values[0, :size]
    is_possible = np.isfinite(values[1:, -1]) & (values[0, :size] > 0)
    if probabilities[np.isnan(values[1:, -1])].any():
        name = spelt(case.network.names[goal])
        raise AllSamplesRejectedError(f"All samples were rejected for a state of {name}.")
    own = (x[0, :size][is_possible] for x in (values, errors))
    return (*own, *(x[1:, :-1][is_possible] for x in (values, errors))), bool(is_exact.all())


def _nats(starts: Integers, *arrays: Floats) -> tuple[Floats, Floats]:
    """From the target's probabilities and a row of marginals for each, with the errors of both.

    The errors follow to second order, since the first vanishes for an unrelated variable.
    """
    probabilities, probability_errors, rows, row_errors = arrays
    probabilities = probabilities / probabilities.sum()
    mean = probabilities @ rows
    sizes = np.diff([*starts, rows.shape[1]])

    def by_variable(cells: Floats) -> Floats:
        return np.add.reduceat(cells, starts, axis=-1)

    mean = np.maximum(mean, 5e-324)
    gains = by_variable(rel_entr(rows, mean) - rows + mean).clip(0)
    nats = probabilities @ gains
    floors = np.maximum(row_errors, 1e-300)
    slopes = np.log(np.maximum(rows, floors) / np.maximum(mean, probabilities @ floors))
    centres = by_variable(slopes * floors) / by_variable(floors)
    first = by_variable(abs(slopes - centres.repeat(sizes, axis=1)) * row_errors)
    second = probabilities @ by_variable(row_errors**2 / np.maximum(rows, floors))
    variances = (
        probabilities**2 @ first**2 + (probability_errors @ abs(gains - nats)) ** 2 + second**2
    )
    return nats, np.sqrt(variances)
