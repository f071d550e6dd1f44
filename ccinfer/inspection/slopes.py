"""The derivatives of one posterior probability, by every entry of every factor on its own."""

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
    """By the number of each factor that bears on the target. The rest are zero."""

    values: dict[int, Floats]
    errors: dict[int, Floats]
    is_exact: bool


def slopes_of(case: Case, target: int, is_wanted: Booleans) -> Slopes:
    """The probability is that of the wanted states of the target."""
    return _by_derivatives(case, target, is_wanted) or _by_posteriors(case, target, is_wanted)


def _question(case: Case, target: int) -> Question:
    """A Markov network cannot be pruned, since its factors are free to stop summing to one."""
    return Question(case.evidence, (target,) if case.network.is_bayesian else None)


def _relevant(case: Case, target: int) -> list[int]:
    """Return the numbers of the factors that hold parameters, and bear on the target."""
    network = case.network
    if not network.is_bayesian:
        return list(range(len(network.record.tables)))
    logical = [v for v, (_, rule) in network.record.gates.items() if isinstance(rule, Logical)]
    skipped = {*dict(case.evidence.interventions), *logical, *network.links_of(logical)}
    graph = graph_for(network, _question(case, target))
    return [variable for variable in graph.cardinalities if variable not in skipped]


def _by_derivatives(case: Case, target: int, is_wanted: Booleans) -> Slopes | None:
    numbers = _relevant(case, target)
    observed = dict(case.evidence.states)
    varied = [case.network.graph.factors[number] for number in numbers]
    whole = graph_for(case.network, _question(case, target))
    is_varied = set(varied)
    others = [factor for factor in whole.factors if factor not in is_varied]
    graph = FactorGraph(whole.cardinalities, [*varied, *others]).condition(observed)
    weights = np.array([is_wanted, ~is_wanted], dtype=float)
    found = case.derivatives(graph, len(numbers), target, weights)
    if found is None:
        return None
    log_total = log_sum(found.log_totals)
    log_wanted, log_rest = found.log_totals - log_total
    logs = found.posteriors - log_total
    with np.errstate(over="ignore", invalid="ignore"):
        flat = np.exp(logs[:, 0] + log_rest) - np.exp(logs[:, 1] + log_wanted)
    values = {}
    start = 0
    for number, factor, conditioned in zip(numbers, varied, graph.factors, strict=False):
        end = start + conditioned.log_values.size
        index = tuple(observed.get(v, slice(None)) for v in factor.scope)
        values[number] = np.zeros(factor.log_values.shape)
        values[number][index] = flat[start:end].reshape(conditioned.log_values.shape)
        start = end
    return Slopes(values, {}, True)


def _by_posteriors(case: Case, target: int, is_wanted: Booleans) -> Slopes:
    """An entry's derivative is its cell's covariance with the target, over its value."""
    numbers = _relevant(case, target)
    limits = case.context.limits.remaining
    plain = case.marginals(Question(case.evidence, (target,)), limits.shared_by(3))
    wanted, rest = (float(plain.table([target])[side].sum()) for side in (is_wanted, ~is_wanted))
    error = float(plain.errors(target)[is_wanted].sum())
    first, second = (
        _given_side(case, case.network, target, side, numbers, limits.shared_by(3))
        for side in (is_wanted, ~is_wanted)
    )
    slopes = Slopes({}, {}, all(work.is_exact for work in filter(None, [plain, first, second])))
    for number in numbers:
        factor = case.network.graph.factors[number]
        gaps = spreads = np.zeros(factor.log_values.shape)
        if first and second:
            gaps = first.table(factor.scope) - second.table(factor.scope)
            spreads = np.hypot(first.errors(*factor.scope), second.errors(*factor.scope))
        entries = np.where(factor.log_values > -np.inf, np.exp(factor.log_values), np.nan)
        slopes.values[number] = wanted * rest * gaps / entries
        noise = np.hypot(wanted * rest * spreads, gaps * error * (abs(rest - wanted) + error))
        slopes.errors[number] = noise / entries
    if slopes.is_exact:
        _fill_in_zeros(case, target, is_wanted, plain, slopes)
    return slopes


def _fill_in_zeros(
    case: Case, target: int, is_wanted: Booleans, plain: Marginals, slopes: Slopes
) -> None:
    """A cell of zero has no posterior. Its derivative is read off a model with that table flat."""
    network = case.network
    posterior = plain.table([target])
    gates = {*network.record.gates, *network.links_of(network.record.gates)}
    with_zeros = [
        k for k, found in slopes.values.items() if k not in gates and np.isnan(found).any()
    ]
    for done, number in enumerate(with_zeros):
        limits = case.context.limits.remaining.shared_by(2 * (len(with_zeros) - done))
        factors = list(network.graph.factors)
        log_entry = -math.log(network.graph.cardinalities[number]) if network.is_bayesian else 0.0
        scope = factors[number].scope
        shape = factors[number].log_values.shape
        factors[number] = Factor(scope, np.full(shape, log_entry))
        graph = FactorGraph(network.graph.cardinalities, factors)
        flat = replace(network, graph=graph, template=None)
        derivatives = np.zeros(shape)
        for side, sign in ((is_wanted, 1), (~is_wanted, -1)):
            work = _given_side(case, flat, target, side, [number], limits.shared_by(1))
            if work and not work.is_exact:
                return
            if work:
                scale = np.exp(work.log_total - plain.log_total - log_entry)
                derivatives += sign * posterior[~side].sum() * scale * work.table(scope)
        slopes.values[number] = derivatives


def _given_side(
    case: Case, network: Network, target: int, side: Booleans, numbers: list[int], limits: Limits
) -> Marginals | None:
    """Return the joints of some factors, given that the target is in one of these states."""
    subsets = *case.evidence.subsets, (target, tuple(log(side).tolist()))
    evidence = replace(case.evidence, subsets=subsets)
    question = replace(_question(case, target), evidence=evidence, families=tuple(numbers))
    try:
        return marginals(case.context.on(network).within(limits), question)
    except ImpossibleEvidenceError:
        return None
