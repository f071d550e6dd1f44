"""Shrink a factor graph without changing its distribution.

Evidence and forced states are propagated, impossible states removed, variables that determine
each other merged, axes that multiply the rest of a factor split off, and factors of one scope
multiplied.
"""

import math
from collections import deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ccinfer.errors import ImpossibleEvidenceError
from ccinfer.model.graph import MANY_FACTORS, Factor, FactorGraph, Scope
from ccinfer.support.arrays import Floats, Integers

_ROUNDING = 1e-10  # of a log


class Image(NamedTuple):
    """What became of a variable: it is in `states[s]` whenever `variable` is in state s."""

    variable: int | None
    """None when the state is certain, and then `states` has one entry."""
    states: Integers


@dataclass(frozen=True)
class Simplified:
    """A smaller graph, and the way back to the variables of the original."""

    graph: FactorGraph
    log_constant: float
    images: Mapping[int, Image]
    original_cardinalities: Mapping[int, int]

    def scope_of(self, originals: Iterable[int]) -> Scope:
        """Return the variables of the smaller graph that determine `originals`."""
        variables = {self.images[original].variable for original in originals}
        return tuple(sorted(variable for variable in variables if variable is not None))

    def restore(self, originals: Sequence[int], table: Floats) -> Floats:
        """Turn a table over `scope_of(originals)` into one over `originals`, in that order."""
        if len(originals) == 1:  # the common case, at a third of the cost
            size = self.original_cardinalities[originals[0]]
            states = self.images[originals[0]].states
            if states is _all_states(size) and table.ndim == 1:
                return table.copy()
            restored = np.zeros(size)
            restored[states] = table
            return restored
        restored = np.zeros([self.original_cardinalities[original] for original in originals])
        restored[self.index(originals)] = table.reshape(self.graph.shape(self.scope_of(originals)))
        return restored

    def index(self, originals: Sequence[int]) -> tuple[Integers, ...]:
        """Return the states of each original, with an axis for each of `scope_of(originals)`."""
        scope = self.scope_of(originals)
        return tuple(
            states.reshape([-1 if axis == variable else 1 for axis in scope])
            for variable, states in map(self.images.__getitem__, originals)
        )

    def restore_states(self, states: Mapping[int, Integers], count: int) -> dict[int, Integers]:
        """Turn `count` assignments into assignments to the originals that they determine."""
        return {
            original: image.states.repeat(count)
            if image.variable is None
            else image.states[states[image.variable]]
            for original, image in self.images.items()
            if image.variable is None or image.variable in states
        }


def unchanged(graph: FactorGraph) -> Simplified:
    """Wrap a graph as it is, with each variable as its own image."""
    images = {v: Image(v, _all_states(size)) for v, size in graph.cardinalities.items()}
    return Simplified(graph, 0.0, images, graph.cardinalities)


def condition(graph: FactorGraph, evidence: Mapping[int, int]) -> Simplified:
    """Only drop the variables that are observed or have one state."""
    certain = {v: 0 for v, size in graph.cardinalities.items() if size == 1} | dict(evidence)
    images = {
        v: Image(None, np.array([certain[v]])) if v in certain else Image(v, _all_states(size))
        for v, size in graph.cardinalities.items()
    }
    return Simplified(graph.condition(certain), 0.0, images, graph.cardinalities)


def simplify(graph: FactorGraph, evidence: Mapping[int, int]) -> Simplified:
    """Condition `graph` on `evidence` and shrink it. Raise if that proves Z to be zero."""
    start = condition(graph, evidence)
    factors = start.graph.factors
    candidates = set(factors if len(factors) < MANY_FACTORS else _candidates(factors))
    if not candidates and len({factor.scope for factor in factors}) == len(factors):
        return start
    simplifier = _Simplifier(start, candidates)
    simplifier.run()
    smaller = FactorGraph(simplifier.cardinalities, list(simplifier.factors.values()))
    log_constant = math.fsum(simplifier.log_constants)
    return Simplified(smaller, log_constant, simplifier.images, graph.cardinalities)


@lru_cache(maxsize=128)
def _all_states(count: int) -> Integers:
    return np.arange(count)


class _Simplifier:
    """Applies the rules to each changed factor, until none applies."""

    def __init__(self, start: Simplified, candidates: Container[Factor]) -> None:
        self.cardinalities = dict(start.graph.cardinalities)
        self.images = dict(start.images)
        self.factors: dict[Scope, Factor] = {}
        self.log_constants: list[float] = []
        self._originals = {variable: [variable] for variable in self.cardinalities}
        self._scopes: dict[int, set[Scope]] = {variable: set() for variable in self.cardinalities}
        self._changed: deque[Factor] = deque()
        for factor in start.graph.factors:
            self._add(factor, is_settled=factor not in candidates)

    def run(self) -> None:
        while self._changed:
            factor = self._changed.popleft()
            if self.factors.get(factor.scope) is not factor:
                continue
            if factor.has_zeros and (self._prune_states(factor) or self._merge_equivalent(factor)):
                continue
            ignored = _ignored_variables(factor)
            if ignored:
                self._add(self._remove(factor.scope).condition(dict.fromkeys(ignored, 0)))
            elif not factor.has_zeros:
                self._split_off(factor)

    def _add(self, factor: Factor, *, is_settled: bool = False) -> None:
        if not factor.scope:
            if factor.has_zeros:
                raise ImpossibleEvidenceError
            self.log_constants.append(float(factor.log_values))
            return
        existing = self.factors.get(factor.scope)
        if existing:
            factor = Factor(factor.scope, factor.log_values + existing.log_values)
        self.factors[factor.scope] = factor
        if existing or not is_settled:
            self._changed.append(factor)
        for variable in factor.scope:
            self._scopes[variable].add(factor.scope)

    def _remove(self, scope: Scope) -> Factor:
        for variable in scope:
            self._scopes[variable].discard(scope)
        return self.factors.pop(scope)

    def _prune_states(self, factor: Factor) -> bool:
        """Remove from one variable the states for which `factor` is always zero."""
        possible = factor.log_values > -np.inf
        for axis, variable in enumerate(factor.scope):
            supported = possible.any(axis=tuple(a for a in range(possible.ndim) if a != axis))
            if not supported.all():
                states = np.flatnonzero(supported)
                if len(states) == 0:
                    raise ImpossibleEvidenceError
                self._replace(variable, Image(variable if len(states) > 1 else None, states))
                return True
        return False

    def _split_off(self, factor: Factor) -> None:
        """Take out one variable whose effect is the same whatever the others are."""
        logs = factor.log_values
        might_split = _might_split(logs.shape, logs.item) if logs.ndim > 1 else ()
        for axis in compress(range(logs.ndim), might_split):
            log_ratios = logs - logs.take([0], axis)
            effects = np.moveaxis(log_ratios, axis, 0).reshape(logs.shape[axis], -1)
            if abs(effects - effects[:, :1]).max() <= _ROUNDING:
                variable = factor.scope[axis]
                self._add(self._remove(factor.scope).condition({variable: 0}))
                self._add(Factor((variable,), effects[:, 0]))
                return

    def _merge_equivalent(self, factor: Factor) -> bool:
        """Replace one variable by the other, if `factor` pairs their states one to one."""
        if len(factor.scope) != 2:
            return False
        possible = factor.log_values > -np.inf
        if not possible.sum() == possible.shape[0] == possible.shape[1]:
            return False
        # Rewriting the side that has less attached to it keeps long chains of merges cheap.
        loads = [len(self._originals[v]) + len(self._scopes[v]) for v in factor.scope]
        axis = loads.index(min(loads))
        self._replace(factor.scope[axis], Image(factor.scope[1 - axis], possible.argmax(axis=axis)))
        return True

    def _replace(self, variable: int, image: Image) -> None:
        """Rewrite everything that mentions `variable` in terms of its image."""
        factors = [self._remove(scope) for scope in sorted(self._scopes[variable])]
        originals = self._originals.pop(variable)
        for original in originals:
            states = self.images[original].states[image.states]
            self.images[original] = Image(image.variable, states)
        if image.variable is not None:
            self._originals.setdefault(image.variable, []).extend(originals)
            self.cardinalities[image.variable] = len(image.states)
        if image.variable != variable:
            del self.cardinalities[variable]
        for factor in factors:
            self._add(_substitute(factor, variable, image))


def _substitute(factor: Factor, variable: int, image: Image) -> Factor:
    if image.variable is None:
        return factor.condition({variable: int(image.states[0])})
    axis = factor.scope.index(variable)
    log_values = factor.log_values.take(image.states, axis=axis)
    if image.variable != variable and image.variable in factor.scope:
        others = [v for v in factor.scope if v not in (variable, image.variable)]
        diagonal = log_values.diagonal(axis1=axis, axis2=factor.scope.index(image.variable))
        return Factor.over([*others, image.variable], diagonal)
    return Factor.over([image.variable if v == variable else v for v in factor.scope], log_values)


def _ignored_variables(factor: Factor) -> list[int]:
    """Return the variables on which the factor's value does not depend."""
    values = factor.log_values
    first = values.item(0)
    stride = values.size
    ignored = []
    for axis, size in enumerate(values.shape):
        stride //= size
        # Comparing two entries first settles most axes without a pass over the table.
        if values.item(stride) == first and (values == values.take([0], axis=axis)).all():
            ignored.append(factor.scope[axis])
    return ignored


def _candidates(factors: Sequence[Factor]) -> Iterator[Factor]:
    """Yield every factor that some rule might apply to."""
    by_shape: dict[tuple[int, ...], list[Factor]] = {}
    for factor in factors:
        by_shape.setdefault(factor.log_values.shape, []).append(factor)
    for shape, group in by_shape.items():
        rows = np.array([factor.log_values for factor in group]).reshape(len(group), -1)
        is_candidate = rows.min(axis=1) == -np.inf
        if len(shape) > 1:
            by_entry = np.maximum(rows, -1e300).T  # finite, so that no difference is NaN
            is_candidate |= np.any([*_might_split(shape, by_entry.__getitem__)], 0)
        else:
            is_candidate |= rows[:, 0] == rows[:, -1]
        yield from (group[index] for index in np.flatnonzero(is_candidate))


def _might_split(shape: Sequence[int], entry: Callable[[int], Any]) -> Iterator[Any]:
    """Compare each axis's effect at the first corner and at the last, in one table or in many."""
    first = entry(0)
    last = entry(-1)
    stride = math.prod(shape)
    for size in shape:
        stride //= size
        move = (size - 1) * stride
        yield abs(entry(move) - first - (last - entry(-1 - move))) <= _ROUNDING
