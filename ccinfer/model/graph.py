"""Factors and factor graphs over integer variables, which all inference works on."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccinfer.model.flat import FlatGraph
from ccinfer.support.arrays import Floats, exp_of_table

Scope = tuple[int, ...]

MAX_AXES = 60  # numpy allows 64, and a variable of one state adds an axis but no cells
MANY_FACTORS = 200  # from this many on, one pass over all tables beats a pass over each


@dataclass(frozen=True, eq=False)
class Factor:
    """A non-negative function of some variables, as a table of logs.

    `scope` is in increasing order and names the axes of `log_values`.
    """

    scope: Scope
    log_values: Floats

    @classmethod
    def over(cls, variables: Sequence[int], log_values: Floats) -> "Factor":
        """Make a factor from a table whose axes are in any order."""
        if sorted(variables) == list(variables):
            return cls(tuple(variables), log_values)
        axes = sorted(range(len(variables)), key=variables.__getitem__)
        return cls(tuple(variables[axis] for axis in axes), log_values.transpose(axes))

    @cached_property
    def has_zeros(self) -> bool:
        return bool(self.log_values.min() == -np.inf)

    @cached_property
    def scaled(self) -> tuple[Floats, float]:
        """The values divided by their maximum, which may underflow, and the log of that maximum."""
        log_scale = max(float(self.log_values.max()), -1e300)
        return exp_of_table(np.subtract(self.log_values, log_scale, order="C")), log_scale

    def is_function(self, variable: int) -> bool:
        """Tell whether each state of the other variables leaves this one at most one state."""
        is_possible = self.log_values > -np.inf
        return bool(is_possible.sum(axis=self.scope.index(variable)).max() <= 1)

    def condition(self, assignment: Mapping[int, int]) -> "Factor":
        """Fix the variables in `assignment`, and drop their axes."""
        if assignment.keys().isdisjoint(self.scope):
            return self
        scope = tuple(variable for variable in self.scope if variable not in assignment)
        index = tuple(assignment.get(variable, slice(None)) for variable in self.scope)
        return Factor(scope, np.asarray(self.log_values[index]))

    def multiply(self, other: "Factor") -> "Factor":
        scope = tuple(sorted({*self.scope, *other.scope}))
        return Factor(scope, np.asarray(self.spread(scope) + other.spread(scope)))

    def split(self, given: Collection[int]) -> tuple[Scope, Scope, Floats]:
        """Return the free variables, the given ones, and a table with the given as last axis."""
        free = tuple(variable for variable in self.scope if variable not in given)
        fixed = tuple(variable for variable in self.scope if variable in given)
        table = self.log_values.transpose([self.scope.index(v) for v in free + fixed])
        return free, fixed, table.reshape(*table.shape[: len(free)], -1)

    def spread(self, scope: Scope) -> Floats:
        """Return the logs, shaped to broadcast over a larger scope in increasing order."""
        sizes = dict(zip(self.scope, self.log_values.shape, strict=True))
        return self.log_values.reshape([sizes.get(variable, 1) for variable in scope])


@dataclass(frozen=True, eq=False)
class FactorGraph:
    """A product of factors. The variables are the keys of `cardinalities`."""

    cardinalities: Mapping[int, int]
    factors: Sequence[Factor]

    @cached_property
    def neighbours(self) -> Mapping[int, set[int]]:
        """For each variable, the others that share a factor with it."""
        neighbours: dict[int, set[int]] = {variable: set() for variable in self.cardinalities}
        for factor in self.factors:
            for variable in factor.scope:
                neighbours[variable].update(factor.scope)
        for variable, others in neighbours.items():
            others.discard(variable)
        return neighbours

    @cached_property
    def flat(self) -> FlatGraph:
        return FlatGraph.of(self.cardinalities, self.factors)

    @cached_property
    def has_zeros(self) -> bool:
        if len(self.factors) < MANY_FACTORS:
            return any(factor.has_zeros for factor in self.factors)
        return bool((self.flat.logs == -np.inf).any())

    def shape(self, variables: Iterable[int]) -> tuple[int, ...]:
        return tuple(map(self.cardinalities.__getitem__, variables))

    def cells(self, variables: Iterable[int]) -> int:
        """Count the joint states of `variables`."""
        return math.prod(map(self.cardinalities.__getitem__, variables))

    def fits(self, variables: Collection[int], cells: float) -> bool:
        """Tell whether a table of that many cells can hold their joint."""
        return len(variables) <= MAX_AXES and self.cells(variables) <= cells

    def condition(self, assignment: Mapping[int, int]) -> "FactorGraph":
        """Fix the variables in `assignment`, and drop them."""
        if not assignment:
            return self
        kept = {v: size for v, size in self.cardinalities.items() if v not in assignment}
        return FactorGraph(kept, [factor.condition(assignment) for factor in self.factors])

    def log_value(self, states: Mapping[int, int]) -> float:
        """Return the log of the product at one state of every variable."""
        return math.fsum(f.log_values[tuple(states[v] for v in f.scope)] for f in self.factors)

    def split(self, groups: Sequence[Sequence[int]]) -> list["FactorGraph"]:
        """Return a graph for each group of variables. Constant factors go with the first."""
        group_of = {variable: index for index, group in enumerate(groups) for variable in group}
        factors: list[list[Factor]] = [[] for _ in groups]
        for factor in self.factors:
            (index,) = {group_of[variable] for variable in factor.scope} or {0}
            factors[index].append(factor)
        sizes = [{variable: self.cardinalities[variable] for variable in group} for group in groups]
        return list(map(FactorGraph, sizes, factors))

    def without(self, variables: Collection[int]) -> "FactorGraph":
        """Return a graph with the structure that is left once `variables` are fixed."""
        return self.condition(dict.fromkeys(variables, 0)) if variables else self

    def joining(self, scopes: Iterable[Scope]) -> "FactorGraph":
        """Add a factor of ones over each scope, so that some cluster will hold all of it."""
        ones = [self.ones(scope) for scope in scopes if len(scope) > 1]
        return FactorGraph(self.cardinalities, [*self.factors, *ones]) if ones else self

    def mentioning_all(self) -> "FactorGraph":
        """Add factors of ones, so that there is a factor and every variable is in one."""
        mentioned = {variable for factor in self.factors for variable in factor.scope}
        ones = [self.ones((v,)) for v in self.cardinalities if v not in mentioned]
        return FactorGraph(self.cardinalities, [*self.factors, *ones] or [self.ones(())])

    def ones(self, scope: Scope) -> Factor:
        return Factor(scope, np.broadcast_to(0.0, self.shape(scope)))

    def determined_by(self, variables: Iterable[int]) -> set[int]:
        """Return `variables`, with all that they determine through deterministic factors."""
        settled = set(variables)
        factors_of = dict[int, list[Factor]]()
        waiting = [factor for factor in self.factors if factor.has_zeros]
        for factor in waiting:
            for variable in factor.scope:
                factors_of.setdefault(variable, []).append(factor)
        while waiting:
            factor = waiting.pop()
            unsettled = [variable for variable in factor.scope if variable not in settled]
            if len(unsettled) == 1 and factor.is_function(unsettled[0]):
                settled.add(unsettled[0])
                waiting += factors_of[unsettled[0]]
        return settled

    def distances(self, sources: Iterable[int]) -> dict[int, int]:
        """Count the steps to each reachable variable, listed in breadth-first order."""
        distances = dict.fromkeys(sources, 0)
        queue = list(distances)
        for variable in queue:
            for neighbour in sorted(self.neighbours[variable]):
                if neighbour not in distances:
                    distances[neighbour] = distances[variable] + 1
                    queue.append(neighbour)
        return distances
