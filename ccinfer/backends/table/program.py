"""A fixed sequence of table contractions, run forward for the total and back for posteriors."""

from contextlib import suppress
from typing import Any

import numpy as np

from ccinfer.backends.base import Blueprint, Counts, SharedCircuit
from ccinfer.backends.table.arithmetic import Arithmetic, Logarithmic, RangeError, Scaled, Table
from ccinfer.backends.table.route import BATCH_BYTES, Route
from ccinfer.errors import TooLargeError
from ccinfer.model.graph import Factor, Scope
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job, Steps, finish
from ccinfer.tables.arena import Arena
from ccinfer.tables.pieces import Means

TOO_LARGE = "The tables do not fit in memory_limit. Use a smaller size_limit."

WORTH_COMPILING = 2**22  # cells; a smaller program never waits for numba


class TableProgram(SharedCircuit):
    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        given, self._row_axis = set(blueprint.given), len(blueprint.tree.position)
        self._factors = list(blueprint.graph.mentioning_all().factors)
        scopes = [tuple(v for v in factor.scope if v not in given) for factor in self._factors]
        self._sources = self._find_sources(scopes)
        plain = Route(blueprint, scopes, self._sources)
        is_large = plain.cells > WORTH_COMPILING
        self._route, self.size = plain.regrouped() if is_large else plain, plain.cells
        self.seconds_to_build = plain.seconds_to_regroup * is_large
        self._spare_arenas: list[Arena] = []
        self._expect(self._route)

    @property
    def resident_bytes(self) -> float:
        return sum(arena.size_in_bytes for arena in self._spare_arenas)

    def count(self, rows: Integers, budget: Budget) -> Counts:
        return finish(self.count_in_steps(rows, budget), budget)

    def count_in_steps(self, rows: Integers, budget: Budget) -> Steps[Counts]:
        if self._route.bytes > max(budget.memory, BATCH_BYTES):
            raise TooLargeError(TOO_LARGE)
        batch, parts = max(1, int(min(BATCH_BYTES, budget.memory) / self.bytes_per_row)), []
        means = Means(budget.threads, self._arena())
        for start in range(0, len(rows), batch):
            parts.append((yield from self._count(rows[start : start + batch], means, budget)))
        if self.blueprint.given:  # other rows are likely to follow
            self._spare_arenas.append(means.arena)
        return Counts(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def _arena(self) -> Arena:
        try:
            return self._spare_arenas.pop()
        except IndexError:  # other threads have them all
            return Arena(self.bytes_per_row if self.bytes_per_row > BATCH_BYTES else 0)

    def _expect(self, route: Route) -> None:
        self.seconds_per_row, self.shared_seconds_per_row = route.seconds, route.shared_seconds
        self.bytes_per_row = route.bytes

    def _count(self, rows: Integers, means: Means, budget: Budget) -> Steps[Counts]:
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
        route = self._route
        if self.size > WORTH_COMPILING:  # what is left will take far longer than was forecast
            self._expect(route := route.in_logs(budget.memory / 2))
        return (yield from self.run(Logarithmic(), rows, route))

    def run(
        self, arithmetic: Arithmetic, rows: Integers, route: Route | None = None
    ) -> Steps[Counts]:
        route = route or self._route
        columns = dict(zip(self.blueprint.given, rows.T, strict=True))
        tables = {
            index: arithmetic.leaf(route.axes[index], self._leaf(factor, columns, len(rows)))
            for index, factor in enumerate(self._factors)
        }
        one = arithmetic.leaf((self._row_axis,), np.zeros(len(rows)))
        steps = list(enumerate(route.products, start=len(self._factors)))
        for index, (left, right, _) in steps:
            yield len(rows) * route.seconds_per_pass[index]
            other = one if right is None else tables[right]
            tables[index] = arithmetic.product(tables[left], other, route.axes[index])
            for operand, sibling in ((left, right), (right, left)):
                if operand is None or operand < len(self._factors) or route.wants(sibling):
                    continue
                tables[operand].values = _shape_only(tables[operand].values)

        root = len(route.axes) - 1
        log_totals, gradient = self._ending(arithmetic, tables[root])
        gradients = {root: gradient}
        for index, (left, right, _) in reversed(steps):
            del tables[index]
            if route.wants(index):
                passes = route.wants(left) + route.wants(right)
                yield len(rows) * passes * route.seconds_per_pass[index]
                above = gradients.pop(index)
                for operand, sibling in ((left, right), (right, left)):
                    if operand is not None and route.wants(operand):
                        other = one if sibling is None else tables[sibling]
                        gradients[operand] = arithmetic.gradient(
                            tables[operand], other, route.axes[index], above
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
