"""A factor graph as a weighted CNF formula. Literals are signed numbers, as in DIMACS."""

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
    """A CNF whose models are the graph's possible states, one to one, and have their weights."""

    def __init__(
        self, graph: FactorGraph, joints: Iterable[Scope] = (), *, with_weights: bool = True
    ) -> None:
        """Encode the graph. Each joint state of each scope in `joints` gets a literal too."""
        self.variable_count = 0
        self.log_scale = 0.0
        self.clauses: list[list[int]] = []
        self.log_weights: dict[int, float] = {}
        """Of the literals whose weight is not one."""
        self.literals = {v: self._add_variable(size) for v, size in graph.cardinalities.items()}
        """For each state of each variable."""
        for factor in graph.factors:
            for _, cube in self._cubes(factor, factor.log_values == -np.inf):
                self.clauses.append([-literal for literal in cube])
        self.constraints = list(self.clauses)
        """The clauses that decide what is possible. The others only define weighted literals."""
        for factor, lowest, highest in zip(graph.factors, *graph.flat.extremes(), strict=True):
            if lowest < highest and with_weights:
                self._add_weights(factor)
            else:
                self.log_scale += float(highest)
        self._cells = {
            scope: [self._conjunction(list(cell)) for cell in self._joint_states(scope)]
            for scope in dict.fromkeys(joints)
            if len(scope) != 1
        }

    def cells(self, scope: Scope) -> list[int]:
        """Return a literal for each joint state of one variable, or of one of the `joints`."""
        return self.literals[scope[0]] if len(scope) == 1 else self._cells[scope]

    def _joint_states(self, scope: Scope) -> Iterator[tuple[int, ...]]:
        return itertools.product(*(self.literals[variable] for variable in scope))

    @property
    def weighted(self) -> set[int]:
        """The Boolean variables that have a weighted literal."""
        return set(map(abs, self.log_weights))

    def _new_literal(self) -> int:
        self.variable_count += 1
        return self.variable_count

    def _add_variable(self, size: int) -> list[int]:
        """Return a literal for each state, with clauses that make exactly one of them true."""
        if size == 2:
            literal = self._new_literal()
            return [-literal, literal]
        indicators = [self._new_literal() for _ in range(size)]
        self.clauses.append(indicators)
        if size <= _MOST_PAIRS:
            self.clauses += ([-a, -b] for a, b in itertools.combinations(indicators, 2))
            return indicators
        # The sequential encoding of "at most one", whose size is linear.
        any_earlier = indicators[0]
        for literal in indicators[1:]:
            self.clauses.append([-any_earlier, -literal])
            any_earlier = -self._conjunction([-any_earlier, -literal])
        return indicators

    def _conjunction(self, literals: list[int]) -> int:
        """Return a literal that is equivalent to the conjunction, by the Tseitin encoding."""
        if len(literals) == 1:
            return literals[0]
        gate = self._new_literal()
        self.clauses.append([gate, *(-literal for literal in literals)])
        self.clauses += ([-gate, literal] for literal in literals)
        return gate

    def _add_weights(self, factor: Factor) -> None:
        """Add weighted literals for a factor. Its commonest value goes into `log_scale` instead."""
        logs = factor.log_values
        values, labels, counts = np.unique(logs, return_inverse=True, return_counts=True)
        usual = int(np.where(values > -np.inf, counts, 0).argmax())
        self.log_scale += float(values[usual])
        labels = labels.reshape(logs.shape)
        # The label 0 is for cells that need no literal.
        labels = np.where((labels == usual) | (logs == -np.inf), 0, labels + 1)
        for label, cube in self._cubes(factor, labels, are_disjoint=True):
            literal = self._conjunction(cube)
            weight = float(values[label - 1] - values[usual])
            self.log_weights[literal] = self.log_weights.get(literal, 0.0) + weight

    def _cubes(
        self, factor: Factor, labels: Integers | Booleans, are_disjoint: bool = False
    ) -> Iterator[tuple[int, list[int]]]:
        """Yield each cube of a `cover` of a factor's cells, as its label and its literals."""
        for label, cube in cover(labels.astype(np.int32).tobytes(), labels.shape, are_disjoint):
            yield label, [self.literals[factor.scope[axis]][state] for axis, state in cube]


def seconds_to_encode(graph: FactorGraph) -> float:
    """Forecast the worst case, in which each entry of a table takes a clause for each axis."""
    flat = graph.flat
    lowest, highest = flat.extremes()
    axes = np.where(highest > lowest, np.diff(flat.scopes.starts), 1)
    return costs.SECONDS_TO_ENCODE_AN_ENTRY * float(np.diff(flat.table_starts) @ axes)


@lru_cache(maxsize=512)
def cover(cells: bytes, shape: tuple[int, ...], are_disjoint: bool) -> list[tuple[int, Cube]]:
    """Cover the cells of each label but zero with cubes, each grown greedily, axis by axis.

    `cells` is a table of int32 labels, as bytes so that it can be a key of the cache. Return pairs
    of a label and a cube, in order of their labels.
    """
    labels = np.frombuffer(cells, dtype=np.int32).reshape(shape)
    uncovered = labels.copy()
    available = uncovered if are_disjoint else labels
    counts = np.bincount(labels.ravel()).tolist()
    cubes = []
    for cell in map(tuple, np.argwhere(labels).tolist()):
        label = int(uncovered[cell])
        if not label:
            continue
        index: tuple[int | slice, ...] = cell
        if counts[label] > 1:
            for axis in range(len(shape)):
                wider = (*index[:axis], slice(None), *index[axis + 1 :])
                if (available[wider] == label).all():
                    index = wider
        uncovered[index] = 0
        cube = tuple((axis, state) for axis, state in enumerate(index) if isinstance(state, int))
        cubes.append((label, cube))
    return sorted(cubes, key=lambda labelled: labelled[0])
