"""Write the steps of a program, from tables and messages over a few variables each."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccinfer.methods.chains.lanes import CHUNK
from ccinfer.methods.chains.zeros.kernels import DECIDE, DRAW, EXCHANGE, NONE, SUM, MoveProgram
from ccinfer.methods.chains.zeros.ties import Swap
from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers

Numbers = tuple[int, ...]


class Message(NamedTuple):
    """A table in slots, in C order."""

    scope: Scope
    slot: int


class MoveWriter:
    """Factors go by number. Their variables outside a sum's scope are read from the chains."""

    def __init__(self, graph: FactorGraph, places: Integers, penalty: float) -> None:
        """While annealing, a zero is only this much worse than the least of its table."""
        self._graph = graph
        self._places = places.tolist()
        self._penalty = penalty
        self.steps: list[Numbers] = []
        self.seconds = 0.0
        self.next_slot = self.slot_count = 0
        self._inputs: list[Numbers] = []
        self._neighbours: list[tuple[int, int]] = []
        self._lists: list[int] = []
        self._listed: dict[Numbers, int] = {}
        self._tables: list[Floats] = []
        self._table_length = 0
        self._floors = list[float]()
        self._layouts: dict[tuple[int, Scope], tuple[Numbers, Numbers]] = {}

    def reserve(self, scope: Scope) -> Message:
        message = Message(scope, self.next_slot)
        self.next_slot += self._graph.cells(scope)
        self.slot_count = max(self.slot_count, self.next_slot)
        return message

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
        for factor in factors:
            head, strides = self._layout(
                factor, tuple(v for v in graph.factors[factor].scope if v in scope)
            )
            own = dict(zip(graph.factors[factor].scope, strides, strict=True))
            offsets = _offsets(shape, tuple(own.get(v, 0) for v in scope), cells)
            self._inputs.append((*head, self._list(offsets), tempered[0]))
            look_up = costs.SECONDS_PER_LOOK_UP * min(head[1] / 8 + 1, 10)
            self.seconds += len(offsets) * look_up + costs.SECONDS_PER_LOOK_UP * (
                2 + head[3] - head[2]
            )
        for message in messages:
            own = dict(zip(message.scope, _strides(graph.shape(message.scope)), strict=True))
            offsets = _offsets(shape, tuple(own.get(v, 0) for v in scope), cells)
            self._inputs.append((NONE, message.slot, 0, 0, self._list(offsets), tempered[1]))
            self.seconds += len(offsets) * costs.SECONDS_PER_LOOK_UP
        count = len(cells) if cells else math.prod(shape)
        ends = _ends(math.prod(shape), graph.cells(out.scope), cells) if out else ()
        result = len(ends), self._list(ends), out.slot if out else 0
        self.steps.append((SUM, first, len(self._inputs), count, work.slot, *result))
        self.seconds += costs.SECONDS_PER_SITE_STATE * (1 + bool(out) * (count - len(ends)))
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
        pair = [self._places[variable] for variable in swap.pair]
        maps = [x for own in swap.counterparts for x in (len(own), self._store(own.astype(float)))]
        before = self.sum((), factors, (), None, tempered=(True, False))
        self.steps.append((EXCHANGE, *pair, *maps, 0))
        self.sum((), factors, (), None, tempered=(True, False))
        self.steps.append((DECIDE, *pair, *maps, before.slot))
        self.seconds += 4 * costs.SECONDS_PER_SITE_STATE

    def finish(self) -> tuple[MoveProgram, Floats, Floats]:
        """Return the program and its tables of logs to base two: as they are, and softened."""
        lists = (self.steps, 8), (self._inputs, 6), (self._neighbours, 2)
        arrays = (np.array(rows, dtype=np.int32).reshape(-1, width) for rows, width in lists)
        steps, inputs, neighbours = arrays
        program = MoveProgram(steps, inputs, neighbours, np.array(self._lists, dtype=np.int32))
        self._store(np.zeros(CHUNK))
        tables = np.concatenate(self._tables)
        floors = np.repeat(self._floors, list(map(len, self._tables)))
        return program, tables, np.maximum(tables, floors)

    def _layout(self, index: int, inner: Scope) -> tuple[Numbers, Numbers]:
        """Put a few columns side by side, to be picked from at once. Many are gathered anyway."""
        if (index, inner) not in self._layouts:
            graph = self._graph
            factor = self._graph.factors[index]
            given = [variable for variable in factor.scope if variable not in inner]
            if inner and graph.cells(given) > CHUNK:
                (start, *_), strides = self._layout(index, ())
            else:
                axes = [factor.scope.index(variable) for variable in (*inner, *given)]
                table = factor.log_values.transpose(axes)
                logs = table.ravel() - max(table.max(), -1e300)
                floor = logs.min(where=logs > -np.inf, initial=0.0) - self._penalty
                start = self._store(logs / math.log(2), floor / math.log(2))
                by_axis = dict(zip(axes, _strides(table.shape), strict=True))
                strides = tuple(by_axis[axis] for axis in range(len(axes)))
            moves = [strides[factor.scope.index(variable)] for variable in given]
            width = 1 + sum(
                move * (n - 1) for move, n in zip(moves, graph.shape(given), strict=True)
            )
            self._layouts[index, inner] = (
                (start, width, *self._neighbour_rows(given, moves)),
                strides,
            )
        return self._layouts[index, inner]

    def _neighbour_rows(self, variables: Sequence[int], strides: Sequence[int]) -> tuple[int, int]:
        first = len(self._neighbours)
        self._neighbours += zip(map(self._places.__getitem__, variables), strides, strict=True)
        return first, len(self._neighbours)

    def _store(self, values: Floats, floor: float = -np.inf) -> int:
        self._tables.append(values)
        self._floors.append(floor)
        self._table_length += len(values)
        return self._table_length - len(values)

    def _list(self, numbers: Numbers) -> int:
        if numbers not in self._listed:
            self._listed[numbers] = len(self._lists)
            self._lists += numbers
        return self._listed[numbers]


@lru_cache(maxsize=1024)
def _strides(shape: Numbers) -> Numbers:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@lru_cache(maxsize=4096)
def _offsets(shape: Numbers, strides: Numbers, cells: Numbers | None) -> Numbers:
    every = [sum(s * k for s, k in zip(strides, cell, strict=True)) for cell in np.ndindex(shape)]
    return tuple(every if cells is None else (every[cell] for cell in cells))


@lru_cache(maxsize=1024)
def _ends(count: int, groups: int, cells: Numbers | None) -> Numbers:
    """Return where each group ends, among the cells that count."""
    ends = np.arange(1, groups + 1) * (count // groups)
    return tuple((ends if cells is None else np.searchsorted(cells, ends)).tolist())
