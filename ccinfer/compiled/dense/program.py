"""A fixed sequence of table contractions, run forward for the total and back for posteriors.

The backward pass is reverse-mode differentiation: a table times its gradient is its posterior.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ccinfer.compiled.base import Batch, Blueprint, Counts, States
from ccinfer.compiled.dense.arithmetic import Arithmetic, Logarithmic, RangeError, Scaled, Table
from ccinfer.compiled.dense.drawing import draw_summed
from ccinfer.compiled.dense.floored import Floored
from ccinfer.compiled.dense.route import BATCH_BYTES, Route
from ccinfer.errors import TooLargeError
from ccinfer.model.graph import Factor, Scope
from ccinfer.structure.products import Product
from ccinfer.support.arrays import Floats, Integers, laid_out
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job, Steps, finish
from ccinfer.tables.arena import Arena
from ccinfer.tables.pieces import Resources

Result = TypeVar("Result")

TOO_LARGE = "The tables do not fit in memory_limit. Use a smaller size_limit."

_MANY_AXES = 12  # past which `laid_out` transposes a table faster than numpy
_WORTH_RELEASING = 1024  # entries
WORTH_COMPILING = 2**22  # cells; a smaller program never waits for numba


class Price(NamedTuple):
    """The forecasts for one row, as in `Compiled`."""

    seconds: float
    shared_seconds: float
    bytes: float


class Program:
    """Computes totals and posteriors.

    Its first factors stand in for the inputs, whose tables come with each batch. Each output is
    read from one factor, its source.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        given = set(blueprint.given)
        self._row_axis = len(blueprint.tree.position)
        stand_ins = map(blueprint.graph.ones, blueprint.inputs)
        self._factors = [*stand_ins, *blueprint.graph.mentioning_all().factors]
        scopes = [tuple(v for v in factor.scope if v not in given) for factor in self._factors]
        self._sources = self._find_sources(scopes)
        plain = Route(blueprint, scopes, self._sources)
        is_large = plain.cells > WORTH_COMPILING
        self._route = plain.regrouped() if is_large else plain
        self.size = plain.cells
        self.seconds_to_build = plain.seconds_to_regroup if is_large else 0.0
        self._spare_arenas: list[Arena] = []
        self._set_price(self._route)

    @property
    def resident_bytes(self) -> float:
        return sum(arena.size_in_bytes for arena in self._spare_arenas)

    def release(self) -> None:
        """Free the memory that is kept between calls."""
        self._spare_arenas.clear()

    def count(self, batch: Batch, budget: Budget) -> Steps[Counts]:
        """Evaluate any number of rows, as many at a time as fit in memory."""
        step = self._rows_at_once(budget)
        parts = []
        means = Resources(budget.threads, self._arena())
        for start in range(0, len(batch), step):
            rows = batch[start : start + step]
            run = partial(self.run, batch=rows)
            counts = yield from self._run_in_range(run, len(rows), means, budget)
            parts.append(counts)
        if self.blueprint.given:  # other rows are likely to follow
            self._spare_arenas.append(means.arena)
        return Counts.joined(parts)

    def run(
        self, arithmetic: Arithmetic, route: Route | None = None, *, batch: Batch
    ) -> Steps[Counts]:
        """Make the forward and the backward pass for all of `batch` at once."""
        route = route or self._route
        tables = yield from self._forward(arithmetic, route, batch)
        one = arithmetic.leaf((self._row_axis,), np.zeros(len(batch)))
        root = len(route.axes) - 1
        log_totals, gradient = self._total_and_gradient(arithmetic, tables[root])
        gradients = {root: gradient}
        for index, (left, right, _) in reversed(self._numbered(route)):
            del tables[index]
            if route.needs_gradient(index):
                passes = route.needs_gradient(left) + route.needs_gradient(right)
                yield len(batch) * passes * route.seconds_per_pass[index]
                above = gradients.pop(index)
                for operand, sibling in ((left, right), (right, left)):
                    if operand is not None and route.needs_gradient(operand):
                        other = one if sibling is None else tables[sibling]
                        gradients[operand] = arithmetic.gradient(
                            tables[operand], other, route.axes[index], above
                        )

        joints = {
            source: self._output(arithmetic, tables[source], gradients[source])
            for source in set(self._sources)
        }
        pairs = zip(self.blueprint.outputs, self._sources, strict=True)
        cells = [self._sum_to(scope, tables[source], joints[source]) for scope, source in pairs]
        posteriors = np.concatenate([np.empty((0, len(batch))), *cells])
        if isinstance(arithmetic, Scaled):
            arithmetic.check(posteriors)
        return Counts(log_totals, posteriors)

    def _forward(
        self, arithmetic: Arithmetic, route: Route, batch: Batch
    ) -> Steps[dict[int, Table]]:
        """Return every operand's table. Those that are not read again keep only their shapes."""
        leaves = enumerate(self._all_leaf_logs(batch))
        tables = {index: arithmetic.leaf(route.axes[index], logs) for index, logs in leaves}
        one = arithmetic.leaf((self._row_axis,), np.zeros(len(batch)))
        for index, (left, right, _) in self._numbered(route):
            yield len(batch) * route.seconds_per_pass[index]
            other = one if right is None else tables[right]
            tables[index] = arithmetic.product(tables[left], other, route.axes[index])
            for operand, sibling in ((left, right), (right, left)):
                if operand is not None and not self._is_read_again(route, operand, sibling):
                    tables[operand].values = _shape_only(tables[operand].values)
        return tables

    def _is_read_again(self, route: Route, operand: int, sibling: int | None) -> bool:
        return operand < len(self._factors) or route.needs_gradient(sibling)

    def _numbered(self, route: Route) -> list[tuple[int, Product]]:
        return list(enumerate(route.products, start=len(self._factors)))

    def _rows_at_once(self, budget: Budget) -> int:
        if self._route.bytes > max(budget.memory, BATCH_BYTES):
            raise TooLargeError(TOO_LARGE)
        return max(1, int(min(BATCH_BYTES, budget.memory) / self.price.bytes))

    def _arena(self) -> Arena:
        try:
            return self._spare_arenas.pop()
        except IndexError:  # other threads have them all
            return Arena(self.price.bytes if self.price.bytes > BATCH_BYTES else 0)

    def _set_price(self, route: Route) -> None:
        self.price = Price(route.seconds, route.shared_seconds, route.bytes)

    def _run_in_range(
        self,
        run: Callable[[Arithmetic, Route], Steps[Result]],
        rows: int,
        means: Resources,
        budget: Budget,
    ) -> Steps[Result]:
        """Run in scaled floats, and again in logs if those run out of range."""
        is_large = self.size > WORTH_COMPILING
        # Flooring is only checked by a backward pass for posteriors.
        may_floor = type(self) is Program and is_large and self._sources
        scaled = Floored if may_floor else Scaled
        compiled = self.size * rows > WORTH_COMPILING
        job = Job(run(scaled(compiled, means), self._route))
        with suppress(RangeError):
            while not job.is_done:
                yield job.next_seconds
                with np.errstate(over="ignore", invalid="ignore"):
                    job.step()
            return job.result
        del job
        means.arena = Arena()  # logs need that memory
        route = self._route
        if is_large:  # what is left will take far longer than was forecast
            route = route.in_logs(budget.memory / 2)
            self._set_price(route)
        return (yield from run(Logarithmic(), route))

    def _total_and_gradient(self, arithmetic: Arithmetic, root: Table) -> tuple[Floats, Floats]:
        return arithmetic.total(root)

    def _output(self, arithmetic: Arithmetic, leaf: Table, gradient: Floats) -> Floats:
        return arithmetic.posterior(leaf, gradient)

    def _find_sources(self, scopes: list[Scope]) -> list[int]:
        """Pick for each output a small factor that holds it, and add one if there is none."""
        smallest: dict[Scope, int] = {}
        for index in sorted(range(len(scopes)), key=lambda k: self._factors[k].log_values.size):
            for scope in (scopes[index], *((variable,) for variable in scopes[index])):
                smallest.setdefault(scope, index)
        for scope in self.blueprint.outputs:
            if scope not in smallest:
                smallest[scope] = len(scopes)
                self._factors.append(self.blueprint.graph.ones(scope))
                scopes.append(scope)
        return [smallest[scope] for scope in self.blueprint.outputs]

    def _all_leaf_logs(self, batch: Batch) -> Iterator[Floats]:
        """Yield the logs of each factor, with its axes in the order of elimination, then rows."""
        blueprint = self.blueprint
        for scope, table in zip(blueprint.inputs, batch.tables(blueprint), strict=True):
            yield table.transpose(*self._axes_of(scope), len(scope))
        columns = dict(zip(blueprint.given, batch.states.T, strict=True))
        for factor in self._factors[len(blueprint.inputs) :]:
            yield self._leaf_logs(factor, columns, len(batch))

    def _axes_of(self, scope: Scope) -> list[int]:
        """Sort a scope's axes into the order of elimination, with given variables last."""
        position = self.blueprint.tree.position
        return sorted(range(len(scope)), key=lambda k: position.get(scope[k], self._row_axis))

    def _leaf_logs(self, factor: Factor, columns: dict[int, Integers], row_count: int) -> Floats:
        scope = factor.scope
        axes = self._axes_of(scope)
        table = factor.log_values.transpose(axes)
        if len(axes) > _MANY_AXES and axes != sorted(axes):
            table = laid_out(factor.log_values, axes, table.shape)
        given = [columns[scope[axis]] for axis in axes if scope[axis] in columns]
        if given:
            index: tuple[Any, ...] = (..., *given)
            return np.asarray(table[index])
        return table[..., None] if row_count == 1 else table[..., None].repeat(row_count, axis=-1)

    def _sum_to(self, scope: Scope, table: Table, joint: Floats) -> Floats:
        """Sum `joint`, which has the axes of `table`, down to a row for each cell of `scope`."""
        kept = [table.axes.index(self.blueprint.tree.position[variable]) for variable in scope]
        last = joint.ndim - 1
        operands: tuple[Any, ...] = joint, range(joint.ndim), [*kept, last]
        summed: Floats = np.einsum(*operands)
        return summed.reshape(-1, joint.shape[-1])


class Derivatives(Program):
    """In place of posteriors, it gives the logs of the total's derivatives (Darwiche, 2003)."""

    def _total_and_gradient(self, arithmetic: Arithmetic, root: Table) -> tuple[Floats, Floats]:
        log_totals, _ = arithmetic.total(root)
        return log_totals, arithmetic.unit(root)

    def _output(self, arithmetic: Arithmetic, leaf: Table, gradient: Floats) -> Floats:
        return arithmetic.log_derivative(leaf, gradient)

    def _find_sources(self, scopes: list[Scope]) -> list[int]:
        return list(range(len(self.blueprint.inputs)))


class Draws(Program):
    """Keeps every table of the forward pass, and samples on the way back.

    It is priced as if every factor's gradient were wanted, which also covers a pass for the total.
    """

    def sample(
        self, batch: Batch, picks: Integers, rng: np.random.Generator, budget: Budget
    ) -> States:
        order = self.blueprint.tree.order
        step = self._rows_at_once(budget)
        states: States = {variable: np.empty(len(picks), np.int64) for variable in order}
        means = Resources(budget.threads, self._arena())
        rows, places = np.unique(picks, return_inverse=True)
        for start in range(0, len(rows), step):
            members = np.flatnonzero((places >= start) & (places < start + step))
            some = batch[rows[start : start + step]]
            run = partial(self._draw, batch=some, picks=places[members] - start, rng=rng)
            drawn = finish(self._run_in_range(run, len(some), means, budget), budget)
            for axis, variable in enumerate(order):
                states[variable][members] = drawn[axis]
        return states

    def _draw(
        self,
        arithmetic: Arithmetic,
        route: Route,
        batch: Batch,
        picks: Integers,
        rng: np.random.Generator,
    ) -> Steps[dict[int, Integers]]:
        tables = yield from self._forward(arithmetic, route, batch)
        drawn = {self._row_axis: picks}
        for product in reversed(route.products):
            yield 0.0
            draw_summed([tables[k] for k in product.operands], drawn, arithmetic, rng)
        return drawn

    def _is_read_again(self, route: Route, operand: int, sibling: int | None) -> bool:
        return True

    def _find_sources(self, scopes: list[Scope]) -> list[int]:
        return list(range(len(scopes)))


def _shape_only(values: Floats) -> Floats:
    """Release a table that the backward pass will not read."""
    return np.broadcast_to(0.0, values.shape) if values.size > _WORTH_RELEASING else values
