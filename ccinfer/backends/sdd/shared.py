"""One flattened SDD for all samples that differ only in their weights."""

import time
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from pysdd.sdd import SddManager, SddNode

from ccinfer.backends.base import Blueprint, Counts, SharedCircuit
from ccinfer.backends.sdd.encoding import Encoded, encode
from ccinfer.backends.sdd.flatten import FlatCircuit, flatten
from ccinfer.backends.sdd.formulas import Formulas, Numbering
from ccinfer.backends.sdd.kernels import SLOT, Weights, evaluate, split_exponents
from ccinfer.backends.sdd.simd import LANES
from ccinfer.backends.sdd.stack import DeepStack
from ccinfer.errors import TooLargeError
from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.structure.products import plan_products
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job, Steps

_MERGED_CELLS = 2**9  # larger tables of weights would fall out of the processor's cache
_BYTES_PER_EDGE = 110  # in PySDD's manager
_FORMULA_EDGES = 30_000  # live in the manager, but not part of the final circuit
_SECONDS_ON_THE_STACK = 0.05  # between two pauses, each of which changes threads


class FlatSdd(SharedCircuit):
    """Plain arrays only: the manager that built the circuit is gone when this is ready."""

    @classmethod
    def build(cls, blueprint: Blueprint, budget: Budget) -> Steps["FlatSdd"]:
        tracked, factors = encode_blueprint(blueprint)
        numbering = Numbering(blueprint.graph, blueprint.tree, factors)
        job, stack = Job(_flattened(blueprint, numbering, budget)), DeepStack(numbering.vtree.depth)

        def work_a_while() -> None:
            until = time.monotonic() + _SECONDS_ON_THE_STACK
            job.step()
            while not job.is_done and time.monotonic() + job.next_seconds < until:
                job.step()

        while not job.is_done:
            yield job.next_seconds
            stack.run(work_a_while)
        return cls(blueprint, numbering, tracked, *job.result)

    def __init__(
        self,
        blueprint: Blueprint,
        numbering: Numbering,
        tracked: dict[Scope, Encoded],
        circuit: FlatCircuit,
        size: int,
    ) -> None:
        self.blueprint, self._circuit, self.size = blueprint, circuit, size
        factors = list(numbering.parameters)
        self._weights = _tabulate(blueprint, factors)
        self._log_scale = sum(factor.log_scale for factor in factors)

        def slots_of(scopes: Iterable[Scope]) -> Integers:
            found = [np.empty(0, dtype=np.int64)]
            for factor in map(tracked.__getitem__, scopes):
                labels, start = factor.labels.ravel(), numbering.parameters[factor].start
                found.append(np.where(labels >= 0, labels + start, -1))
            return np.concatenate(found)

        self._outputs = slots_of(blueprint.scopes)
        self._states = slots_of((variable,) for variable in blueprint.tree.order)
        slots, pairs = self._circuit.slot_count, len(self._circuit.pairs)
        self._scratch_sizes = slots * SLOT, pairs * LANES, slots * LANES
        self._spare_scratch: list[list[Floats]] = []
        self.bytes_per_row = 8 * sum(self._scratch_sizes)

        loads = len(self._weights.given) + sum(len(f.log_weights) for f in factors if f.given)
        self.seconds_per_row = costs.SECONDS_PER_SDD_PAIR * costs.cache_slowdown(self.size) * pairs
        self.seconds_per_row += costs.SECONDS_PER_SDD_WEIGHT * (loads + len(self._outputs) + 20)

    def count(self, rows: Integers, budget: Budget) -> Counts:
        budget.check_time()
        return self._evaluate(rows, self._outputs, seed=-1)

    def complete(
        self, rows: Integers, rng: np.random.Generator, budget: Budget
    ) -> dict[int, Integers]:
        graph, order = self.blueprint.graph, self.blueprint.tree.order
        taken = self._evaluate(rows, self._states, int(rng.integers(2**32))).posteriors
        sizes = np.array(graph.shape(order), dtype=np.int64)
        firsts = sizes.cumsum() - sizes
        numbers = np.arange(len(taken)) - firsts.repeat(sizes)
        drawn = np.add.reduceat(taken * numbers[:, None], firsts) if order else taken
        columns = *drawn.astype(np.int64), *rows.T
        return dict(zip((*order, *self.blueprint.given), columns, strict=True))

    def _evaluate(self, rows: Integers, outputs: Integers, seed: int) -> Counts:
        if self._circuit.root < 0:
            return Counts(np.full(len(rows), -np.inf), np.zeros((len(outputs), len(rows))))
        try:
            scratch = self._spare_scratch.pop()
        except IndexError:  # other threads have them all
            scratch = [_aligned_zeros(size) for size in self._scratch_sizes]
        columns = np.zeros((rows.shape[1], -(-len(rows) // LANES) * LANES), dtype=np.int32)
        columns[:, : len(rows)] = rows.T
        values, shares, flows = scratch
        log_totals, posteriors = evaluate(
            self._circuit, self._weights, columns, outputs, values, shares, flows, seed
        )
        self._spare_scratch.append(scratch)
        return Counts(log_totals[: len(rows)] + self._log_scale, posteriors[:, : len(rows)])


def encode_blueprint(blueprint: Blueprint) -> tuple[dict[Scope, Encoded], list[Encoded]]:
    """Return the tracked factors by scope, and all factors."""
    graph, given = blueprint.graph, set(blueprint.given)
    merged = _merge_by_free_scope(graph, given)
    tracked = {
        scope: encode(
            merged[scope].pop() if scope in merged else graph.ones(scope), given, tracked=True
        )
        for scope in dict.fromkeys([*((v,) for v in blueprint.tree.order), *blueprint.scopes])
    }
    others = [encode(factor, given) for group in merged.values() for factor in group]
    return tracked, [*tracked.values(), *others] or [encode(graph.ones(()))]


def _flattened(
    blueprint: Blueprint, numbering: Numbering, budget: Budget
) -> Steps[tuple[FlatCircuit, int]]:
    node = yield from compile_sdd(blueprint, numbering, budget)
    yield 0.0
    return flatten(node, numbering.parameter_count, numbering.vtree.left_to_right), node.size()


def compile_sdd(blueprint: Blueprint, numbering: Numbering, budget: Budget) -> Steps[SddNode]:
    """Multiply bucket by bucket, so that each conjunction touches only the top of a circuit."""
    formulas, factors = Formulas(numbering), list(numbering.parameters)
    graph, manager = blueprint.graph, formulas.manager
    nodes: dict[int, SddNode] = {}
    scopes = [frozenset(factor.scope) for factor in factors]
    tops = [factor.labels.size for factor in factors]  # the edges that a conjunction can reach

    def operand(index: int) -> SddNode:
        if index >= len(factors):
            return nodes.pop(index)
        parameters = len(factors[index].log_weights)  # each takes a path through a balanced tree
        _check_room(manager, tops[index] + parameters * parameters.bit_length(), budget)
        return formulas.factor(factors[index])

    for left, right, scope in plan_products(graph, blueprint.tree, [f.scope for f in factors]):
        if right is None:
            node, top = operand(left), tops[left]
        else:
            # A conjunction can be neither interrupted nor survived if it fails, so decide first.
            most = min(graph.cells(scopes[left] | scopes[right]), tops[left] * tops[right])
            _check_room(manager, most, budget)
            yield most * costs.LEAST_SECONDS_TO_CONJOIN_A_CELL
            pair = operand(left), operand(right)
            formulas.tidy()
            before = manager.size()
            node = pair[0] & pair[1]
            top = max(manager.size() - before, min(most, tops[left], tops[right]))
            del pair
        nodes[len(scopes)] = node
        scopes.append(scope)
        tops.append(top)
    return operand(len(scopes) - 1)


def _check_room(manager: SddManager, cells: int, budget: Budget) -> None:
    """Raise unless a conjunction over this many cells fits the budget."""
    if (manager.size() + 2 * cells) * _BYTES_PER_EDGE > budget.memory:
        raise TooLargeError("The SDD does not fit in memory_limit. Use a smaller size_limit.")
    if max(manager.live_size(), cells / 4) > budget.edges + _FORMULA_EDGES:
        raise TooLargeError("The SDD does not fit in size_limit.")


def _merge_by_free_scope(graph: FactorGraph, given: Collection[int]) -> dict[Scope, list[Factor]]:
    """Multiply factors that differ only in their given variables, so they share parameters."""
    groups: dict[Scope, list[Factor]] = {}
    for factor in sorted(graph.factors, key=lambda factor: factor.scope):
        group = groups.setdefault(tuple(v for v in factor.scope if v not in given), [])
        if group and graph.cells({*group[-1].scope, *factor.scope}) <= _MERGED_CELLS:
            group[-1] = group[-1].multiply(factor)
        else:
            group.append(factor)
    return groups


def _tabulate(blueprint: Blueprint, factors: Sequence[Encoded]) -> Weights:
    column = {variable: index for index, variable in enumerate(blueprint.given)}
    given = [
        (column[variable], 2 * blueprint.graph.cells(factor.given[axis + 1 :]))
        for factor in factors
        for axis, variable in enumerate(factor.given)
    ]
    parameters, contexts = np.array([factor.log_weights.shape for factor in factors]).T
    return Weights(
        first_slots=np.cumsum([1, *parameters]),
        given_starts=np.cumsum([0, *(len(factor.given) for factor in factors)]),
        given=np.array(given, dtype=np.int64).reshape(-1, 2),
        offsets=2 * np.cumsum(np.append([0, 0], np.repeat(contexts, parameters))),
        table=split_exponents(np.concatenate([f.log_weights.ravel() for f in factors])).ravel(),
    )


def _aligned_zeros(count: int) -> Floats:
    """Start on a cache line, so that no vector straddles two."""
    padded = np.zeros(count + LANES)
    skip = -padded.ctypes.data // padded.itemsize % LANES
    return padded[skip : skip + count]
