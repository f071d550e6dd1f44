"""A factor graph as clauses and weights. Literals are signed numbers from 1, as in DIMACS."""

import itertools
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.support import costs
from ccinfer.support.arrays import Booleans, Integers

Cube = tuple[tuple[int, int], ...]
"""Some axes of a table, and a state for each."""

_MOST_PAIRS = 12  # states, up to which "at most one" is written pair by pair


class Formula:
    """Its models are the graph's possible states, one to one, and have their weights."""

    def __init__(
        self, graph: FactorGraph, joints: Iterable[Scope] = (), *, with_weights: bool = True
    ) -> None:
        """Each cell of each of `joints` gets a literal."""
        self.variable_count = 0
        self.log_scale = 0.0
        self.clauses: list[list[int]] = []
        self.log_weights: dict[int, float] = {}
        """Of the literals whose weight is not one."""
        self.literals = {v: self._add_variable(size) for v, size in graph.cardinalities.items()}
        for factor in graph.factors:
            self.clauses += (
                [-x for x in cube] for _, cube in self._cubes(factor, factor.log_values == -np.inf)
            )
        self.constraints = list(self.clauses)
        """The clauses that decide what is possible. The others only define weighted literals."""
        for factor, lowest, highest in zip(graph.factors, *graph.flat.extremes(), strict=True):
            if lowest < highest and with_weights:
                self._add_weights(factor)
            else:
                self.log_scale += float(highest)
        self._cells = {
            scope: [self._conjunction(list(cell)) for cell in self._cubes_of(scope)]
            for scope in dict.fromkeys(joints)
            if len(scope) != 1
        }

    def cells(self, scope: Scope) -> list[int]:
        return self.literals[scope[0]] if len(scope) == 1 else self._cells[scope]

    def _cubes_of(self, scope: Scope) -> Iterator[tuple[int, ...]]:
        return itertools.product(*(self.literals[variable] for variable in scope))

    @property
    def weighted(self) -> set[int]:
        return set(map(abs, self.log_weights))

    def _fresh(self) -> int:
        self.variable_count += 1
        return self.variable_count

    def _add_variable(self, size: int) -> list[int]:
        if size == 2:
            return [-(true := self._fresh()), true]
        own = [self._fresh() for _ in range(size)]
        self.clauses.append(own)
        if size <= _MOST_PAIRS:
            self.clauses += ([-a, -b] for a, b in itertools.combinations(own, 2))
            return own
        earlier = own[0]
        for literal in own[1:]:
            self.clauses.append([-earlier, -literal])
            earlier = -self._conjunction([-earlier, -literal])
        return own

    def _conjunction(self, literals: list[int]) -> int:
        if len(literals) == 1:
            return literals[0]
        gate = self._fresh()
        self.clauses += [[gate, *(-x for x in literals)], *([-gate, x] for x in literals)]
        return gate

    def _add_weights(self, factor: Factor) -> None:
        """The commonest value needs no literal."""
        logs = factor.log_values
        values, labels, counts = np.unique(logs, return_inverse=True, return_counts=True)
        usual = int(np.where(values > -np.inf, counts, 0).argmax())
        self.log_scale += float(values[usual])
        labels = labels.reshape(logs.shape)
        labels = np.where((labels == usual) | (logs == -np.inf), 0, labels + 1)
        for label, cube in self._cubes(factor, labels, are_disjoint=True):
            literal = self._conjunction(cube)
            weight = float(values[label - 1] - values[usual])
            self.log_weights[literal] = self.log_weights.get(literal, 0.0) + weight

    def _cubes(
        self, factor: Factor, labels: Integers | Booleans, are_disjoint: bool = False
    ) -> Iterator[tuple[int, list[int]]]:
        for label, cube in cover(labels.astype(np.int32).tobytes(), labels.shape, are_disjoint):
            yield label, [self.literals[factor.scope[axis]][state] for axis, state in cube]


def seconds_to_encode(graph: FactorGraph) -> float:
    """A table whose entries all differ takes a clause for each axis of each."""
    flat = graph.flat
    lowest, highest = flat.extremes()
    axes = np.where(highest > lowest, np.diff(flat.scopes.starts), 1)
    return costs.SECONDS_TO_ENCODE_AN_ENTRY * float(np.diff(flat.table_starts) @ axes)


@lru_cache(maxsize=512)
def cover(cells: bytes, shape: tuple[int, ...], are_disjoint: bool) -> list[tuple[int, Cube]]:
    """Cover the cells of each label but zero with cubes, each grown for as long as it can be."""
    labels = np.frombuffer(cells, dtype=np.int32).reshape(shape)
    left = labels.copy()
    counts = np.bincount(labels.ravel()).tolist()
    cubes = []
    for cell in map(tuple, np.argwhere(labels).tolist()):
        label = int(left[cell])
        if label:
            index: tuple[int | slice, ...] = cell
            for axis in range(len(shape) if counts[label] > 1 else 0):
                wider = (*index[:axis], slice(None), *index[axis + 1 :])
                index = (
                    wider if ((left if are_disjoint else labels)[wider] == label).all() else index
                )
            left[index] = 0
            cubes.append((label, tuple((a, s) for a, s in enumerate(index) if isinstance(s, int))))
    return sorted(cubes, key=lambda found: found[0])
