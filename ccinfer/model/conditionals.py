"""Find the Bayesian network in a Markov network: the factors that sum to one, leaves first."""

from collections import Counter
from itertools import chain

import numpy as np

from ccinfer.model.graph import FactorGraph

_ROUNDING = 1e-12


def find_conditionals(graph: FactorGraph) -> dict[int, int]:
    """Return the number of the factor for each variable that can be summed out to nothing."""
    uses = Counter(chain.from_iterable(factor.scope for factor in graph.factors))
    leaves = [variable for variable, count in uses.items() if count == 1]
    found = {}
    holders = dict.fromkeys(uses, 0)  # the sum of the numbers, which names the last one left
    for number, factor in enumerate(graph.factors if leaves else ()):
        for variable in factor.scope:
            holders[variable] += number
    for variable in leaves:
        if uses[variable] != 1:
            continue
        factor = graph.factors[number := holders[variable]]
        sums = np.exp(np.minimum(factor.log_values, 1.0)).sum(axis=factor.scope.index(variable))
        if abs(sums - 1).max() <= _ROUNDING:
            found[variable] = number
            for other in factor.scope:
                uses[other], holders[other] = uses[other] - 1, holders[other] - number
                leaves += [other] * (uses[other] == 1)
    return found
