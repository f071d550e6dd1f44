"""Write the steps of a program, from tables and messages over a few variables each."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccinfer.methods.chains.simd import CHUNK
from ccinfer.methods.chains.zeros.kernels import (
    DECIDE,
    DRAW,
    EXCHANGE,
    INPUT_COLUMNS,
    NONE,
    STEP_COLUMNS,
    SUM,
    MoveProgram,
)
from ccinfer.methods.chains.zeros.ties import Swap
from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers

Numbers = tuple[int, ...]

# For the forecast: a look-up costs one more for each so many columns, up to a limit.
_COLUMNS_PER_LOOK_UP = 8
_MOST_LOOK_UPS = 10


class Message(NamedTuple):
    """A table in slots, in C order."""

    scope: Scope
    slot: int


class _FactorPlace(NamedTuple):
    """Where a factor is among the tables. The first four begin its row in the program's inputs."""

    start: int
    width: int
    first_neighbour: int
    last_neighbour: int
    strides: Numbers
    """For each variable of its scope."""


class MoveWriter:
    """Factors go by number. Their variables outside a sum's scope are read from the chains."""

    def __init__(self, graph: FactorGraph, places: Integers, penalty: float) -> None:
        """While annealing, a zero is only this much worse than the least of its table."""
        self._graph = graph
        self._places = places.tolist()
        self._penalty = penalty
        self.steps: list[Numbers] = []
        self.seconds = 0.0
        self.next_slot = 0
        """A caller sets this back, to use again the slots that it no longer needs."""
        self.slot_count = 0
        self._inputs: list[Numbers] = []
        self._neighbours: list[tuple[int, int]] = []
        self._lists: list[int] = []
        self._listed: dict[Numbers, int] = {}
        self._tables: list[Floats] = []
        self._table_length = 0
        self._floors = list[float]()
        self._layouts: dict[tuple[int, Scope], _FactorPlace] = {}

    def reserve(self, scope: Scope) -> Message:
        """Set aside slots for a table over `scope`."""
        message = Message(scope, self.next_slot)
        self.next_slot += self._graph.cells(scope)
        self.slot_count = max(self.slot_count, self.next_slot)
        return message

    def separator(
        self,
        factors: Sequence[int],
        messages: Sequence[Message],
        position: Mapping[int, int],
        bucket: int,
    ) -> Scope:
        """Return the variables of a bucket's inputs whose `position` in the order is later."""
        scopes = [self._graph.factors[factor].scope for factor in factors]
        scopes += [message.scope for message in messages]
        later = {v for scope in scopes for v in scope if position.get(v, -1) > bucket}
        return tuple(sorted(later))

    def sum(
        self,
        scope: Scope,
        factors: Sequence[int],
        messages: Sequence[Message],
        out: Message | None,
        *,
        tempered: tuple[bool, bool] = (False, False),
        cells: Numbers | None = None,
    ) -> Message:
        """Multiply over `scope`, and return that. Also sum it to `out`, whose scope comes first.

        `tempered` is for the factors and the messages, and `cells` lists those that can count.
        """
        graph = self._graph
        first = len(self._inputs)
        work = self.reserve(scope)
        shape = graph.shape(scope)
        tempers_factors, tempers_messages = tempered

        def offsets_in(table_scope: Scope, strides: Numbers) -> Numbers:
            stride_of = dict(zip(table_scope, strides, strict=True))
            return _offsets(shape, tuple(stride_of.get(v, 0) for v in scope), cells)

        for factor in factors:
            factor_scope = graph.factors[factor].scope
            inner = tuple(v for v in factor_scope if v in scope)
            start, width, first_neighbour, last_neighbour, strides = self._layout(factor, inner)
            offsets = offsets_in(factor_scope, strides)
            self._inputs.append(
                (
                    start,
                    width,
                    first_neighbour,
                    last_neighbour,
                    self._list(offsets),
                    tempers_factors,
                )
            )
            per_cell = costs.SECONDS_PER_LOOK_UP * min(
                width / _COLUMNS_PER_LOOK_UP + 1, _MOST_LOOK_UPS
            )
            for_the_column = costs.SECONDS_PER_LOOK_UP * (2 + last_neighbour - first_neighbour)
            self.seconds += len(offsets) * per_cell + for_the_column
        for message in messages:
            offsets = offsets_in(message.scope, _strides(graph.shape(message.scope)))
            self._inputs.append((NONE, message.slot, 0, 0, self._list(offsets), tempers_messages))
            self.seconds += len(offsets) * costs.SECONDS_PER_LOOK_UP
        count = len(cells) if cells else math.prod(shape)
        ends = _ends(math.prod(shape), graph.cells(out.scope), cells) if out else ()
        groups = len(ends), self._list(ends), out.slot if out else 0
        self.steps.append((SUM, first, len(self._inputs), count, work.slot, *groups))
        additions = count - len(ends) if out else 0
        self.seconds += costs.SECONDS_PER_SITE_STATE * (1 + additions)
        return work

    def draw(self, cluster: Message, record_at: int = NONE) -> None:
        """Draw the last variable of a cluster, given the others."""
        *given, variable = cluster.scope
        first, last = self._neighbour_rows(given, _strides(self._graph.shape(given)))
        size = self._graph.cardinalities[variable]
        columns = self._graph.cells(given)
        self.steps.append(
            (DRAW, first, last, size, cluster.slot, columns, self._places[variable], record_at)
        )
        self.seconds += size * (costs.SECONDS_PER_SITE_STATE + columns * costs.SECONDS_PER_LOOK_UP)

    def swap(self, swap: Swap, factors: Sequence[int]) -> None:
        """Propose a swap, and accept it by the change in `factors`."""
        pair = [self._places[variable] for variable in swap.pair]
        maps = list[int]()
        for counterparts in swap.counterparts:
            maps += [len(counterparts), self._store(counterparts.astype(float))]
        before = self.sum((), factors, (), None, tempered=(True, False))
        self.steps.append((EXCHANGE, *pair, *maps, 0))
        self.sum((), factors, (), None, tempered=(True, False))
        self.steps.append((DECIDE, *pair, *maps, before.slot))
        self.seconds += 4 * costs.SECONDS_PER_SITE_STATE

    def finish(self) -> tuple[MoveProgram, Floats, Floats]:
        """Return the program and its tables of logs to base two: as they are, and softened."""
        program = MoveProgram(
            steps=np.array(self.steps, dtype=np.int32).reshape(-1, STEP_COLUMNS),
            inputs=np.array(self._inputs, dtype=np.int32).reshape(-1, INPUT_COLUMNS),
            neighbours=np.array(self._neighbours, dtype=np.int32).reshape(-1, 2),
            lists=np.array(self._lists, dtype=np.int32),
        )
        self._store(np.zeros(CHUNK))  # a look-up may read this far beyond a table
        tables = np.concatenate(self._tables)
        floors = np.repeat(self._floors, list(map(len, self._tables)))
        return program, tables, np.maximum(tables, floors)

    def _layout(self, index: int, inner: Scope) -> _FactorPlace:
        """Store a factor with a row for each state of `inner`, and a column for each of the rest.

        A few columns side by side are picked from at once. Many are gathered anyway, so those
        share one copy of the table.
        """
        if (index, inner) in self._layouts:
            return self._layouts[index, inner]
        graph = self._graph
        factor = graph.factors[index]
        given = [variable for variable in factor.scope if variable not in inner]
        if inner and graph.cells(given) > CHUNK:
            shared = self._layout(index, ())
            start = shared.start
            strides = shared.strides
        else:
            axes = [factor.scope.index(variable) for variable in (*inner, *given)]
            table = factor.log_values.transpose(axes)
            logs = table.ravel() - max(table.max(), -1e300)  # finite, even if all are zeros
            floor = logs.min(where=logs > -np.inf, initial=0.0) - self._penalty
            start = self._store(logs / math.log(2), floor / math.log(2))
            by_axis = dict(zip(axes, _strides(table.shape), strict=True))
            strides = tuple(by_axis[axis] for axis in range(len(axes)))
        given_strides = [strides[factor.scope.index(variable)] for variable in given]
        given_axes = zip(given_strides, graph.shape(given), strict=True)
        width = 1 + sum(stride * (size - 1) for stride, size in given_axes)
        first, last = self._neighbour_rows(given, given_strides)
        self._layouts[index, inner] = _FactorPlace(start, width, first, last, strides)
        return self._layouts[index, inner]

    def _neighbour_rows(self, variables: Sequence[int], strides: Sequence[int]) -> tuple[int, int]:
        first = len(self._neighbours)
        self._neighbours += zip(map(self._places.__getitem__, variables), strides, strict=True)
        return first, len(self._neighbours)

    def _store(self, values: Floats, floor: float = -np.inf) -> int:
        """Add a table, and return where it starts. Its softened copy is at least `floor`."""
        self._tables.append(values)
        self._floors.append(floor)
        self._table_length += len(values)
        return self._table_length - len(values)

    def _list(self, numbers: Numbers) -> int:
        """Return where these numbers start in the program's lists, adding them if they are new."""
        if numbers not in self._listed:
            self._listed[numbers] = len(self._lists)
            self._lists += numbers
        return self._listed[numbers]


@lru_cache(maxsize=1024)
def _strides(shape: Numbers) -> Numbers:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@lru_cache(maxsize=4096)
def _offsets(shape: Numbers, strides: Numbers, cells: Numbers | None) -> Numbers:
    """Return where each cell of `shape`, or each of `cells`, is in a table with these strides."""
    every = [sum(s * k for s, k in zip(strides, cell, strict=True)) for cell in np.ndindex(shape)]
    return tuple(every if cells is None else (every[cell] for cell in cells))


@lru_cache(maxsize=1024)
def _ends(count: int, groups: int, cells: Numbers | None) -> Numbers:
    """Return where each group ends, among the cells that count."""
    ends = np.arange(1, groups + 1) * (count // groups)
    return tuple((ends if cells is None else np.searchsorted(cells, ends)).tolist())
