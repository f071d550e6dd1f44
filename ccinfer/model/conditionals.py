"""Find the Bayesian network in a Markov network: the factors that sum to one, leaves first."""

from collections import Counter
from itertools import chain

import numpy as np

from ccinfer.model.graph import FactorGraph

_ROUNDING = 1e-12


def find_conditionals(graph: FactorGraph) -> dict[int, int]:
    """Map each variable that has a conditional distribution to the index of that factor.

    A variable has one if it is in a single factor, which sums to one over it. Setting that
    factor aside may leave its other variables in a single factor in turn.
    """
    uses = Counter(chain.from_iterable(factor.scope for factor in graph.factors))
    leaves = [variable for variable, count in uses.items() if count == 1]
    if not leaves:
        return {}
    # Once a variable is in one factor only, the sum of its factors' indices is that one's index.
    index_sums = dict.fromkeys(uses, 0)
    for index, factor in enumerate(graph.factors):
        for variable in factor.scope:
            index_sums[variable] += index
    conditionals = {}
    for variable in leaves:  # which grows on the way
        if uses[variable] != 1:
            continue
        index = index_sums[variable]
        factor = graph.factors[index]
        values = np.exp(np.minimum(factor.log_values, 1.0))  # capped against overflow
        sums = values.sum(axis=factor.scope.index(variable))
        if abs(sums - 1).max() <= _ROUNDING:
            conditionals[variable] = index
            for other in factor.scope:
                uses[other] -= 1
                index_sums[other] -= index
                if uses[other] == 1:
                    leaves.append(other)
    return conditionals
