"""Find functional dependencies: variables whose state some table determines from the others."""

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
    """In topological order: each comes after its inputs."""
    weights: FactorGraph
    """All variables, with the factors that are left. Their zeros are constraints."""

    @property
    def free(self) -> list[int]:
        return [variable for variable in self.weights.cardinalities if variable not in self.defined]


def find_functions(
    graph: FactorGraph, topological_order: Sequence[int] | None, given: Collection[int] = ()
) -> Functions:
    """Take a graph apart. The `given` variables stay free.

    `topological_order` is a topological order of a directed model, or None for an undirected one.
    """
    if topological_order is None:
        definitions = _definitions_by_peeling(graph)
    else:
        definitions = _definitions_along(topological_order, graph)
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
            if logs.any():  # the factor also weights its inputs
                leftovers.append(Factor(inputs, logs))
    used = {definitions[variable] for variable in defined}
    others = [factor for factor in graph.factors if factor not in used]
    return Functions(defined, FactorGraph(graph.cardinalities, others + leftovers))


def _definitions_along(order: Sequence[int], graph: FactorGraph) -> dict[int, Factor]:
    """Let a factor define only the last of its variables in `order`, so that there is no cycle."""
    position = {variable: index for index, variable in enumerate(order)}
    definitions = {}
    for factor in graph.factors:
        if factor.scope and factor.has_zeros:
            last = max(factor.scope, key=position.__getitem__)
            if last not in definitions and factor.is_function(last):
                definitions[last] = factor
    return {variable: definitions[variable] for variable in order if variable in definitions}


def _definitions_by_peeling(graph: FactorGraph) -> dict[int, Factor]:
    """Find acyclic definitions, by peeling off variables that are in one candidate factor only.

    When there is no such variable, a candidate is left as a constraint, which may break a cycle.
    """
    candidates = {}
    for factor in graph.factors:
        determined = _determined_by(factor)
        if determined:
            candidates[factor] = determined
    factors_of = defaultdict[int, dict[Factor, None]](dict)  # each is an ordered set
    for factor in candidates:
        for variable in factor.scope:
            factors_of[variable][factor] = None
    peeled = {}
    waiting = sorted(factors_of)
    while candidates:
        if waiting:
            variable = waiting.pop()
            if len(factors_of[variable]) != 1:
                continue
            (factor,) = factors_of[variable]
            if variable not in candidates[factor]:
                continue
            peeled[variable] = factor
        else:
            factor = next(reversed(candidates))
        del candidates[factor]
        for variable in factor.scope:
            del factors_of[variable][factor]
            waiting.append(variable)
    return dict(reversed(peeled.items()))


def _determined_by(factor: Factor) -> list[int]:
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
