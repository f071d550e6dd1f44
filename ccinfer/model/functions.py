"""A variable that is a function of others is not free. Find those, in tables of any shape."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.support.arrays import Integers


class Function(NamedTuple):
    inputs: Scope
    states: Integers
    """The variable's state, with an axis for each input."""


@dataclass(frozen=True, eq=False)
class Functions:
    """A graph, taken apart into free variables, functions of those, and weights on either."""

    defined: Mapping[int, Function]
    """Each comes after its inputs."""
    weights: FactorGraph
    """All variables, with the factors that are left. Their zeros are constraints."""

    @property
    def free(self) -> list[int]:
        return [variable for variable in self.weights.cardinalities if variable not in self.defined]


def find_functions(
    graph: FactorGraph, parents_first: Sequence[int] | None, given: Collection[int] = ()
) -> Functions:
    """Follow the arcs, if there are any. The `given` variables stay free."""
    definitions = _by_peeling(graph) if parents_first is None else _along(parents_first, graph)
    defined = {}
    leftovers = list[Factor]()
    for variable, factor in definitions.items():
        if variable not in given:
            axis = factor.scope.index(variable)
            inputs = factor.scope[:axis] + factor.scope[axis + 1 :]
            state_type = np.min_scalar_type(graph.cardinalities[variable] - 1)
            states = np.asarray(factor.log_values.argmax(axis=axis), state_type)
            defined[variable] = Function(inputs, states)
            logs = np.asarray(factor.log_values.max(axis=axis))
            if logs.any():
                leftovers.append(Factor(inputs, logs))
    used = {definitions[variable] for variable in defined}
    others = [factor for factor in graph.factors if factor not in used]
    return Functions(defined, FactorGraph(graph.cardinalities, others + leftovers))


def _along(order: Sequence[int], graph: FactorGraph) -> dict[int, Factor]:
    """A factor can only define its last variable, so there is no cycle."""
    position = {variable: index for index, variable in enumerate(order)}
    found = {}
    for factor in graph.factors:
        if factor.scope and factor.has_zeros:
            last = max(factor.scope, key=position.__getitem__)
            if last not in found and factor.is_function(last):
                found[last] = factor
    return {variable: found[variable] for variable in order if variable in found}


def _by_peeling(graph: FactorGraph) -> dict[int, Factor]:
    """Take off a result that feeds no other function, for as long as there is one.

    When there is none, a factor is left as a constraint, which may break a cycle.
    """
    results = {factor: found for factor in graph.factors if (found := _results_of(factor))}
    holders = defaultdict[int, dict[Factor, None]](dict)
    for factor in results:
        for variable in factor.scope:
            holders[variable][factor] = None
    peeled = {}
    waiting = sorted(holders)
    while results:
        if waiting:
            variable = waiting.pop()
            if len(holders[variable]) != 1:
                continue
            (factor,) = holders[variable]
            if variable not in results[factor]:
                continue
            peeled[variable] = factor
        else:
            factor = next(reversed(results))
        del results[factor]
        for variable in factor.scope:
            del holders[variable][factor]
            waiting.append(variable)
    return dict(reversed(peeled.items()))


def _results_of(factor: Factor) -> list[int]:
    """Return the variables that have exactly one state for every state of the others."""
    if not factor.has_zeros:
        return []
    is_possible = factor.log_values > -np.inf
    count = int(is_possible.sum())
    return [
        variable
        for variable, size in zip(factor.scope, is_possible.shape, strict=True)
        if count * size == is_possible.size and factor.is_function(variable)
    ]
