"""How to sample the variable that a policy chose. Only an impossible state may get zero."""

from collections.abc import Callable, Mapping

import numpy as np

from ccinfer.methods.collapsed.online.situation import Situation
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.support.arrays import Floats, log, log_sum, normalized
from ccinfer.support.budget import Budget

Proposal = Callable[[Situation, int], Floats]
"""It returns a weight for each state, or a row of probabilities for each of several experts."""

# Fixed marginals may be wrong, and a state of probability zero would bias the estimate.
_LEAST_PROBABILITY = 1e-6
_FIXED_SHARE = 0.04  # of the weight is spread evenly at each choice, so that an expert can recover
# Of loopy belief propagation.
_LEAST_MESSAGE = 1e-12  # so that every log is finite, and can be subtracted again
_SWEEPS = 12
_DAMPING = 0.5


def blend(advice: Floats, expert_weights: Floats | float) -> tuple[Floats, Floats]:
    """Return the experts' mixture, and for each state the weights that they have once it is drawn.

    This is the fixed share of Herbster and Warmuth (1998). A whole path is then nearly as likely
    as under its best expert, where a constant mixture would lose a little at every choice.
    """
    joint = np.atleast_2d(advice).T * expert_weights
    mixture = joint.sum(axis=1)
    posterior = joint / np.where(mixture > 0, mixture, 1.0)[:, None]
    return mixture, (1 - _FIXED_SHARE) * posterior + _FIXED_SHARE / joint.shape[1]


def circuit_marginal(situation: Situation, variable: int) -> Floats:
    """The paper's proposal: the marginal in what has been compiled so far."""
    return situation.marginals[variable]


def fixed(graph: FactorGraph, marginals: Mapping[int, Floats]) -> Proposal:
    """Ignore the sample so far. Variables with no marginal are uniform."""
    return lambda _, v: marginals.get(v, np.ones(graph.cardinalities[v])) + _LEAST_PROBABILITY


def lookahead(graph: FactorGraph, budget: Budget) -> Proposal:
    """Weight the frontier by belief propagation messages from the factors not yet compiled.

    Beliefs can be sure of the wrong mode, so the paper's proposal is a second expert.
    """
    beliefs = _propagate_beliefs(graph, budget)

    def propose(situation: Situation, variable: int) -> Floats:
        log_weights: dict[int, Floats] = {}
        for factor in situation.uncompiled():
            for target in situation.frontier & set(factor.scope):
                message = _message(factor.condition(situation.assignment), target, beliefs[factor])
                log_weights[target] = log_weights.get(target, 0.0) + message
        log_total, informed = situation.count(log_weights)
        plain = situation.marginals[variable]
        return np.array([plain, plain if log_total == -np.inf else informed[variable]])

    return propose


def _propagate_beliefs(graph: FactorGraph, budget: Budget) -> dict[Factor, dict[int, Floats]]:
    """Return what each variable tells each of its factors, after loopy belief propagation."""
    totals = {variable: np.zeros(size) for variable, size in graph.cardinalities.items()}
    sent = {factor: {v: np.zeros_like(totals[v]) for v in factor.scope} for factor in graph.factors}

    def incoming(factor: Factor) -> dict[int, Floats]:
        return {variable: totals[variable] - old for variable, old in sent[factor].items()}

    for _ in range(_SWEEPS):
        budget.check_time()
        for factor in graph.factors:
            from_variables = incoming(factor)
            for variable, old in sent[factor].items():
                change = _DAMPING * (_message(factor, variable, from_variables) - old)
                totals[variable] += change
                old += change
    return {factor: incoming(factor) for factor in graph.factors}


def _message(factor: Factor, target: int, incoming: Mapping[int, Floats]) -> Floats:
    """Return the log of the sum-product message from `factor` to `target`."""
    table = factor.log_values
    others = [axis for axis, variable in enumerate(factor.scope) if variable != target]
    for variable in (factor.scope[axis] for axis in others):
        table = table + Factor((variable,), incoming[variable]).spread(factor.scope)
    return log(normalized(log_sum(table, tuple(others))) + _LEAST_MESSAGE)
