"""The derivatives of one posterior probability, by every entry of every factor on its own.

They come from differentiating a compiled model, or else from the posteriors of each factor's
variables. The probability is that of the *wanted* states of a target, as against the *rest*.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccinfer.engine.settings import Limits
from ccinfer.errors import ImpossibleEvidenceError
from ccinfer.inspection.case import Case
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.network import Network
from ccinfer.model.question import Question, graph_for
from ccinfer.model.rules import Logical
from ccinfer.questions.marginals import Marginals, marginals
from ccinfer.support.arrays import Booleans, Floats, log, log_sum


class Slopes(NamedTuple):
    """Derivatives and their errors, by the number of the factor. Any that is absent is zero."""

    values: dict[int, Floats]
    errors: dict[int, Floats]
    is_exact: bool


def slopes_of(case: Case, target: int, is_wanted: Booleans) -> Slopes:
    """Differentiate the posterior probability that `target` is in one of the wanted states."""
    return _by_derivatives(case, target, is_wanted) or _by_posteriors(case, target, is_wanted)


def _question(case: Case, target: int) -> Question:
    """A Markov network cannot be pruned, since its factors are free to stop summing to one."""
    return Question(case.evidence, (target,) if case.network.is_bayesian else None)


def _relevant_factors(case: Case, target: int) -> list[int]:
    """Return the numbers of the factors that hold parameters, and bear on the target."""
    network = case.network
    if not network.is_bayesian:
        return list(range(len(network.record.tables)))
    logical = [v for v, (_, rule) in network.record.gates.items() if isinstance(rule, Logical)]
    skipped = {*dict(case.evidence.interventions), *logical, *network.links_of(logical)}
    graph = graph_for(network, _question(case, target))
    return [variable for variable in graph.cardinalities if variable not in skipped]


def _by_derivatives(case: Case, target: int, is_wanted: Booleans) -> Slopes | None:
    """Differentiate a compiled model, or return None if there is none."""
    numbers = _relevant_factors(case, target)
    observed = dict(case.evidence.states)
    varied = [case.network.graph.factors[number] for number in numbers]
    whole = graph_for(case.network, _question(case, target))
    is_varied = set(varied)
    others = [factor for factor in whole.factors if factor not in is_varied]
    graph = FactorGraph(whole.cardinalities, [*varied, *others]).condition(observed)
    weights = np.array([is_wanted, ~is_wanted], dtype=float)
    result = case.derivatives(graph, len(numbers), target, weights)
    if result is None:
        return None
    log_totals, log_derivatives = result
    log_total = log_sum(log_totals)
    log_wanted, log_rest = log_totals - log_total
    logs = log_derivatives - log_total
    # The quotient rule: (W / (W + R))' = (W' R - R' W) / (W + R)^2.
    with np.errstate(over="ignore", invalid="ignore"):
        flat = np.exp(logs[:, 0] + log_rest) - np.exp(logs[:, 1] + log_wanted)

    # Cells that contradict the evidence were conditioned away, and their derivative is zero.
    values = {}
    start = 0
    for number, factor, conditioned in zip(numbers, varied, graph.factors, strict=False):
        end = start + conditioned.log_values.size
        index = tuple(observed.get(v, slice(None)) for v in factor.scope)
        values[number] = np.zeros(factor.log_values.shape)
        values[number][index] = flat[start:end].reshape(conditioned.log_values.shape)
        start = end
    return Slopes(values, {}, is_exact=True)


def _by_posteriors(case: Case, target: int, is_wanted: Booleans) -> Slopes:
    """An entry's derivative is its cell's covariance with the target, over its value."""
    numbers = _relevant_factors(case, target)
    limits = case.context.limits.remaining
    # Three questions share the time: the target's posterior, and one for each of its two sides.
    base = case.marginals(Question(case.evidence, (target,)), limits.shared_by(3))
    posterior = base.table([target])
    wanted = float(posterior[is_wanted].sum())
    rest = float(posterior[~is_wanted].sum())
    error = float(base.errors(target)[is_wanted].sum())
    if_wanted = _given_states(case, case.network, target, is_wanted, numbers, limits.shared_by(3))
    if_rest = _given_states(case, case.network, target, ~is_wanted, numbers, limits.shared_by(3))
    is_exact = all(work.is_exact for work in (base, if_wanted, if_rest) if work)

    slopes = Slopes({}, {}, is_exact)
    for number in numbers:
        factor = case.network.graph.factors[number]
        scope = factor.scope
        differences = difference_errors = np.zeros(factor.log_values.shape)
        if if_wanted and if_rest:
            differences = if_wanted.table(scope) - if_rest.table(scope)
            difference_errors = np.hypot(if_wanted.errors(*scope), if_rest.errors(*scope))
        entries = np.where(factor.log_values > -np.inf, np.exp(factor.log_values), np.nan)
        slopes.values[number] = wanted * rest * differences / entries
        from_differences = wanted * rest * difference_errors
        from_target = differences * error * (abs(rest - wanted) + error)
        slopes.errors[number] = np.hypot(from_differences, from_target) / entries
    if is_exact:
        _fill_in_zeros(case, target, is_wanted, base, slopes)
    return slopes


def _fill_in_zeros(
    case: Case, target: int, is_wanted: Booleans, base: Marginals, slopes: Slopes
) -> None:
    """Replace the NaN derivatives of entries that are zero, for as long as answers are exact.

    Such a cell has no posterior, so its derivative is read off a model with that table uniform.
    """
    network = case.network
    posterior = base.table([target])
    gates = {*network.record.gates, *network.links_of(network.record.gates)}
    with_zeros = [
        number
        for number, table in slopes.values.items()
        if number not in gates and np.isnan(table).any()
    ]
    for done, number in enumerate(with_zeros):
        limits = case.context.limits.remaining.shared_by(2 * (len(with_zeros) - done))
        factors = list(network.graph.factors)
        log_entry = -math.log(network.graph.cardinalities[number]) if network.is_bayesian else 0.0
        scope = factors[number].scope
        shape = factors[number].log_values.shape
        factors[number] = Factor(scope, np.full(shape, log_entry))
        graph = FactorGraph(network.graph.cardinalities, factors)
        with_uniform = replace(network, graph=graph, template=None)
        derivatives = np.zeros(shape)
        for side, sign in ((is_wanted, 1), (~is_wanted, -1)):
            work = _given_states(case, with_uniform, target, side, [number], limits.shared_by(1))
            if work is None:
                continue
            if not work.is_exact:
                return
            scale = np.exp(work.log_total - base.log_total - log_entry)
            derivatives += sign * posterior[~side].sum() * scale * work.table(scope)
        slopes.values[number] = derivatives


def _given_states(
    case: Case, network: Network, target: int, side: Booleans, numbers: list[int], limits: Limits
) -> Marginals | None:
    """Return the joints of some factors, given that the target is in one of the states of `side`.

    Return None if that is impossible.
    """
    subsets = *case.evidence.subsets, (target, tuple(log(side).tolist()))
    evidence = replace(case.evidence, subsets=subsets)
    question = replace(_question(case, target), evidence=evidence, families=tuple(numbers))
    try:
        return marginals(case.context.on(network).within(limits), question)
    except ImpossibleEvidenceError:
        return None
