"""Substitute deterministic variables out of a graph, by writing them in terms of the free ones.

A running total of twenty bits has far more states than it has information. With the total gone,
one table over the bits may be the narrower.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TypeVar

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from ccinfer.model.functions import Functions
from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.support.arrays import Integers, laid_out, offset_halves

Scalar = TypeVar("Scalar", bound=np.generic)

_MOST_CELLS = 2**22  # in one rewritten table
_BLOCK_CELLS = 2**13  # so that temporary arrays stay in the cache, and need no fresh memory


class Substitution:
    def __init__(self, functions: Functions, graph: FactorGraph) -> None:
        """Decide which functions go. `graph` has their factors.

        Those that share a factor go or stay together, and stay if any table would grow too large.
        """
        self._functions = functions
        self._graph = graph
        self.supports: dict[int, Scope] = {}
        """For each variable that goes, the free ones that it depends on."""
        too_wide = set()
        for variable, function in functions.defined.items():
            support = self.support(function.inputs)
            if not graph.fits(support, _MOST_CELLS):
                too_wide.add(variable)
            self.supports[variable] = () if variable in too_wide else support
        groups = nx.utils.UnionFind(functions.defined)
        for factor in graph.factors:
            defined = [variable for variable in factor.scope if variable in functions.defined]
            groups.union(*defined)
            if defined and not graph.fits(self.support(factor.scope), _MOST_CELLS):
                too_wide.add(defined[0])
        staying = {groups[variable] for variable in too_wide}
        self.supports = {v: scope for v, scope in self.supports.items() if groups[v] not in staying}

    def support(self, scope: Iterable[int]) -> Scope:
        """Return the variables that `scope` depends on after the substitution."""
        return tuple(sorted({free for v in scope for free in self.supports.get(v, (v,))}))

    @cached_property
    def outline(self) -> FactorGraph:
        """The rewritten graph with ones in its tables, which is enough to find an order."""
        sizes = {v: size for v, size in self._graph.cardinalities.items() if v not in self.supports}
        ones = [self._graph.ones(self.support(factor.scope)) for factor in self._factors]
        return FactorGraph(sizes, ones)

    def rewritten(self) -> FactorGraph:
        """Return the graph over the variables that stay.

        A large table is multiplied into the next that has all its variables, since a chain of
        functions leaves one for each link, and fresh memory is slow.
        """
        small: list[Factor] = []
        large: list[Factor] = []
        for factor in self._factors:
            support = self.support(factor.scope)
            logs = self._looked_up(factor.log_values, factor.scope, self._tables)
            if logs.min() == logs.max():  # as where it only ruled out what a function cannot give
                small.append(Factor((), np.array(logs.flat[0])))
            elif logs.size < _BLOCK_CELLS:
                small.append(Factor(support, logs))
            else:
                large = _absorbing(Factor(support, logs), large)
        return FactorGraph(self.outline.cardinalities, small + large).mentioning_all()

    def cells(self, scope: Sequence[int]) -> Integers:
        """Return the cell of `scope` that each cell of its support stands for."""
        count = self._graph.cells(scope)
        cells = np.arange(count, dtype=np.min_scalar_type(-count))
        return self._looked_up(cells, scope, self._tables).ravel()

    def completed(self, states: dict[int, Integers]) -> dict[int, Integers]:
        """Add the states of the variables that went."""
        shape = np.shape(next(iter(states.values()), 0))
        completed = dict(states)
        for variable, support in self.supports.items():
            column = self._tables[variable][tuple(states[free] for free in support)]
            completed[variable] = np.broadcast_to(column, shape).astype(int)
        return completed

    @cached_property
    def _factors(self) -> list[Factor]:
        """The weights, and the definitions of the functions that stay."""
        staying = []
        for variable, function in self._functions.defined.items():
            if variable not in self.supports:
                is_result = function.states[..., None] == range(self._graph.cardinalities[variable])
                logs = np.where(is_result, 0.0, -np.inf)
                staying.append(Factor.over([*function.inputs, variable], logs))
        return [*self._functions.weights.factors, *staying]

    @cached_property
    def _tables(self) -> dict[int, Integers]:
        """For each variable that goes, its state at each cell of its support."""
        tables: dict[int, Integers] = {}
        for variable in self.supports:
            function = self._functions.defined[variable]
            tables[variable] = self._looked_up(function.states, function.inputs, tables)
        return tables

    def _looked_up(
        self, table: NDArray[Scalar], scope: Sequence[int], tables: dict[int, Integers]
    ) -> NDArray[Scalar]:
        """Rewrite a table over `scope` as one over the support of `scope`."""
        sizes = self._graph.cardinalities
        support = self.support(scope)
        shape = self._graph.shape(support)
        inputs = []
        for variable in scope:
            depends_on = self.supports.get(variable, (variable,))
            states = tables[variable] if variable in tables else np.arange(sizes[variable])
            axes = [depends_on.index(v) if v in depends_on else -1 for v in support]
            leading, trailing = offset_halves(states, axes, shape)
            inputs.append((sizes[variable], states.ravel(), leading, trailing))

        # A row for each cell of the first half of the support, filled a few rows at a time.
        rewritten = np.empty(shape, table.dtype)
        rows = rewritten.reshape(math.prod(shape[: len(shape) // 2]), -1)
        step = max(1, _BLOCK_CELLS // rows.shape[1])
        entries = np.ravel(table)
        for start in range(0, len(rows), step):
            block = rows[start : start + step]
            cells = np.zeros(block.shape, np.intp)
            for size, states, leading, trailing in inputs:
                cells *= size
                cells += states.take(np.add.outer(leading[start : start + step], trailing))
            block[...] = entries.take(cells)
        return rewritten


def _absorbing(factor: Factor, others: list[Factor]) -> list[Factor]:
    """Multiply into `factor`, in place, each table within its scope. Return what remains."""
    logs = factor.log_values
    remaining = [factor]
    for other in others:
        if set(other.scope) <= set(factor.scope):
            axes = [other.scope.index(v) if v in other.scope else -1 for v in factor.scope]
            logs += laid_out(other.log_values, axes, logs.shape)
        else:
            remaining.append(other)
    return remaining
