"""A fixed sequence of table contractions, run forward for the total and back for posteriors."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ccinfer.backends.base import Blueprint, Counts, SharedCircuit
from ccinfer.backends.table.arithmetic import Arithmetic, Logarithmic, RangeError, Scaled, Table
from ccinfer.errors import TooLargeError
from ccinfer.model.graph import Factor, Scope
from ccinfer.structure.products import ending_near, plan_products
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job, Steps, finish
from ccinfer.tables.arena import Arena
from ccinfer.tables.pieces import WORTH_SHARING, Means

TOO_LARGE = "The tables do not fit in memory_limit. Use a smaller size_limit."

WORTH_COMPILING = 2**22  # cells; a smaller program never waits for numba
_BATCH_BYTES = 2**25


class TableProgram(SharedCircuit):
    """Operands are numbered: first the factors, then the result of each product in turn."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        given, position = set(blueprint.given), blueprint.tree.position
        self._factors = list(blueprint.graph.mentioning_all().factors)
        scopes = [tuple(v for v in factor.scope if v not in given) for factor in self._factors]
        self._sources = self._find_sources(scopes)
        products = plan_products(blueprint.graph, blueprint.tree, scopes)
        self._products = ending_near(set(self._sources), products, scopes)

        # An axis is named by its variable's place in the order, and the rows come last of all.
        self._row_axis = len(position)
        self._axes = [
            (*sorted(map(position.__getitem__, scope)), self._row_axis)
            for scope in (*scopes, *(product.scope for product in self._products))
        ]
        self._needs_gradient = [False] * len(scopes)
        for source in self._sources:
            self._needs_gradient[source] = True
        for left, right, _ in self._products:
            self._needs_gradient.append(self._wanted(left) or self._wanted(right))
        self._spare_arenas: list[Arena] = []
        self._forecast()

    @property
    def resident_bytes(self) -> float:
        return sum(arena.size_in_bytes for arena in self._spare_arenas)

    def count(self, rows: Integers, budget: Budget) -> Counts:
        return finish(self.count_in_steps(rows, budget), budget)

    def count_in_steps(self, rows: Integers, budget: Budget) -> Steps[Counts]:
        if self.bytes_per_row > max(budget.memory, _BATCH_BYTES):
            raise TooLargeError(TOO_LARGE)
        batch, parts = max(1, int(min(_BATCH_BYTES, budget.memory) / self.bytes_per_row)), []
        means = Means(budget.threads, self._arena())
        for start in range(0, len(rows), batch):
            parts.append((yield from self._count(rows[start : start + batch], means)))
        if self.blueprint.given:  # other rows are likely to follow
            self._spare_arenas.append(means.arena)
        return Counts(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def _arena(self) -> Arena:
        try:
            return self._spare_arenas.pop()
        except IndexError:  # other threads have them all
            return Arena(self.bytes_per_row if self.bytes_per_row > _BATCH_BYTES else 0)

    def _count(self, rows: Integers, means: Means) -> Steps[Counts]:
        job = Job(self.run(Scaled(self.size * len(rows) > WORTH_COMPILING, means), rows))
        with suppress(RangeError):
            while not job.is_done:
                yield job.next_seconds
                with np.errstate(over="ignore", invalid="ignore"):
                    job.step()
            if (job.result.posteriors < np.inf).all():  # a gradient can overflow at a zero
                return job.result
        del job
        means.arena = Arena()  # logs need that memory
        return (yield from self.run(Logarithmic(), rows))

    def run(self, arithmetic: Arithmetic, rows: Integers) -> Steps[Counts]:
        columns = dict(zip(self.blueprint.given, rows.T, strict=True))
        tables = {
            index: arithmetic.leaf(self._axes[index], self._leaf(factor, columns, len(rows)))
            for index, factor in enumerate(self._factors)
        }
        one = arithmetic.leaf((self._row_axis,), np.zeros(len(rows)))
        steps = list(enumerate(self._products, start=len(self._factors)))
        for index, (left, right, _) in steps:
            yield len(rows) * self._seconds_per_pass[index]
            other = one if right is None else tables[right]
            tables[index] = arithmetic.product(tables[left], other, self._axes[index])
            for operand, sibling in ((left, right), (right, left)):
                if operand is None or operand < len(self._factors) or self._wanted(sibling):
                    continue
                tables[operand].values = _shape_only(tables[operand].values)

        root = len(self._axes) - 1
        log_totals, gradient = self._ending(arithmetic, tables[root])
        gradients = {root: gradient}
        for index, (left, right, _) in reversed(steps):
            del tables[index]
            if self._needs_gradient[index]:
                passes = self._wanted(left) + self._wanted(right)
                yield len(rows) * passes * self._seconds_per_pass[index]
                above = gradients.pop(index)
                for operand, sibling in ((left, right), (right, left)):
                    if operand is not None and self._needs_gradient[operand]:
                        other = one if sibling is None else tables[sibling]
                        gradients[operand] = arithmetic.gradient(
                            tables[operand], other, self._axes[index], above
                        )

        joints = {k: self._reading(arithmetic, tables[k], gradients[k]) for k in set(self._sources)}
        posteriors = [np.empty((0, len(rows)))] + [
            self._sum_to(scope, tables[source], joints[source])
            for scope, source in zip(self.blueprint.scopes, self._sources, strict=True)
        ]
        return Counts(log_totals, np.concatenate(posteriors))

    def _ending(self, arithmetic: Arithmetic, root: Table) -> tuple[Floats, Floats]:
        return arithmetic.total(root)

    def _reading(self, arithmetic: Arithmetic, leaf: Table, gradient: Floats) -> Floats:
        return arithmetic.posterior(leaf, gradient)

    def _wanted(self, operand: int | None) -> bool:
        return operand is not None and self._needs_gradient[operand]

    def _find_sources(self, scopes: list[Scope]) -> list[int]:
        """Pick for each wanted scope a small factor that holds it, and add one if there is none."""
        smallest: dict[Scope, int] = {}
        for index in sorted(range(len(scopes)), key=lambda k: self._factors[k].log_values.size):
            for scope in (scopes[index], *((variable,) for variable in scopes[index])):
                smallest.setdefault(scope, index)
        for scope in self.blueprint.scopes:
            if smallest.setdefault(scope, len(scopes)) == len(scopes):
                self._factors.append(self.blueprint.graph.ones(scope))
                scopes.append(scope)
        return [smallest[scope] for scope in self.blueprint.scopes]

    def _leaf(self, factor: Factor, columns: dict[int, Integers], row_count: int) -> Floats:
        """Return the logs of `factor` for each row, with its axes in the order of elimination."""
        position, scope = self.blueprint.tree.position, factor.scope
        axes = sorted(range(len(scope)), key=lambda k: position.get(scope[k], self._row_axis))
        table = factor.log_values.transpose(axes)
        if given := [columns[scope[axis]] for axis in axes if scope[axis] in columns]:
            index: tuple[Any, ...] = (..., *given)
            return np.asarray(table[index])
        return table[..., None] if row_count == 1 else table[..., None].repeat(row_count, axis=-1)

    def _sum_to(self, scope: Scope, table: Table, joint: Floats) -> Floats:
        kept = [table.axes.index(self.blueprint.tree.position[variable]) for variable in scope]
        last = joint.ndim - 1
        operands: tuple[Any, ...] = joint, range(joint.ndim), [*kept, last]
        summed: Floats = np.einsum(*operands)
        return summed.reshape(-1, joint.shape[-1])

    def _forecast(self) -> None:
        shape = (*self.blueprint.graph.shape(self.blueprint.tree.order), 1)
        entries = [float(math.prod(shape[axis] for axis in axes)) for axes in self._axes]
        self.size, self.seconds_per_row, calls = 0, 0.0, len(self._factors)
        self._seconds_per_pass: dict[int, float] = {}
        kept = 3 * sum(entries[: len(self._factors)])
        for index, product in enumerate(self._products, start=len(self._factors)):
            left, right, operands = product.left, product.right, product.operands
            cells = math.prod(shape[a] for a in {a for k in operands for a in self._axes[k]})
            moved = entries[index] + sum(entries[k] for k in operands)
            arithmetic = min(
                cells * costs.SECONDS_PER_TABLE_CELL, 4 * moved * costs.SECONDS_PER_TABLE_ENTRY
            )
            arithmetic += cells * costs.SECONDS_PER_MATRIX_CELL
            passes = 1 + self._wanted(left) + self._wanted(right)
            self.size += cells
            self._seconds_per_pass[index] = moved * costs.SECONDS_PER_TABLE_ENTRY + arithmetic
            self.seconds_per_row += passes * self._seconds_per_pass[index]
            if cells >= WORTH_SHARING:
                self.shared_seconds_per_row += passes * self._seconds_per_pass[index]
            calls += passes
            kept += entries[left] * self._wanted(right)
            kept += entries[right] * self._wanted(left) if right is not None else 0
        self.bytes_per_row = 8 * (kept + 4 * max(entries))
        share_of_batch = min(1, self.bytes_per_row / _BATCH_BYTES)
        self.seconds_per_row += calls * costs.SECONDS_PER_CONTRACTION * share_of_batch


class Derivatives(TableProgram):
    """In place of posteriors, it gives the logs of the total's derivatives (Darwiche, 2003).

    They are for each entry of the first factors, whose scopes are those of the blueprint.
    """

    def _ending(self, arithmetic: Arithmetic, root: Table) -> tuple[Floats, Floats]:
        return arithmetic.total(root)[0], arithmetic.unit(root)

    def _reading(self, arithmetic: Arithmetic, leaf: Table, gradient: Floats) -> Floats:
        return arithmetic.log_derivative(leaf, gradient)

    def _find_sources(self, scopes: list[Scope]) -> list[int]:
        return list(range(len(self.blueprint.scopes)))


def _shape_only(values: Floats) -> Floats:
    """Release a table that the backward pass will not read."""
    return np.broadcast_to(0.0, values.shape) if values.size > 1024 else values
