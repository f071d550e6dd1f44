"""One flattened SDD for all samples that differ only in their weights."""

import math
from collections.abc import Collection, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from pysdd.sdd import SddManager, SddNode

from ccinfer.backends.sdd.encoding import Encoded, encode
from ccinfer.backends.sdd.flatten import flatten
from ccinfer.backends.sdd.formulas import Formulas, Numbering
from ccinfer.backends.sdd.stack import DeepStack
from ccinfer.compiled.base import Blueprint
from ccinfer.compiled.flat import Flat, FlatCircuit
from ccinfer.compiled.flat.leaves import CircuitLeaves, Decoder, LeafWeights, by_indicators
from ccinfer.errors import TooLargeError
from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.structure.products import plan_products
from ccinfer.support import clock, costs
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job, Steps

_MERGED_CELLS = 2**9  # larger tables of weights would fall out of the processor's cache
_BYTES_PER_EDGE = 110  # in PySDD's manager
_FORMULA_EDGES = 30_000  # live in the manager, but not part of the final circuit
_SECONDS_ON_THE_STACK = 0.05  # between two pauses, each of which changes threads


class Encoding(NamedTuple):
    factors: list[Encoded]
    tracked: dict[Scope, Encoded]
    """For each variable, and each output."""
    inputs: list[Encoded]


def compile_flat(blueprint: Blueprint, budget: Budget) -> Steps[Flat]:
    """The result is plain arrays: the manager that built the circuit is gone by then."""
    encoding = encode_blueprint(blueprint)
    numbering = Numbering(blueprint.graph, blueprint.tree, encoding.factors)
    job = Job(_flattened(blueprint, numbering, budget))
    stack = DeepStack(numbering.vtree.depth)

    def work_a_while() -> None:
        until = clock.now() + _SECONDS_ON_THE_STACK
        job.step()
        while not job.is_done and clock.now() + job.next_seconds < until:
            job.step()

    while not job.is_done:
        yield job.next_seconds
        stack.run(work_a_while)
    circuit, order, size = job.result
    flat = Flat(blueprint, circuit, _leaves_of(blueprint, encoding, numbering), size)
    flat.expect_batches(math.inf, order)  # which takes less than the manager did
    return flat


def encode_blueprint(blueprint: Blueprint) -> Encoding:
    graph = blueprint.graph
    given = set(blueprint.given)
    merged = _merge_by_free_scope(graph, given)
    inputs = [encode(graph.ones(scope), tracked=True) for scope in blueprint.inputs]
    tracked = dict(zip(blueprint.inputs, inputs, strict=True))
    trackers = []
    for scope in [*((v,) for v in blueprint.tree.order), *blueprint.outputs]:
        if scope not in tracked:
            factor = merged[scope].pop() if scope in merged else graph.ones(scope)
            tracked[scope] = encode(factor, given, tracked=True)
            trackers.append(tracked[scope])
    others = [encode(factor, given) for group in merged.values() for factor in group]
    return Encoding([*inputs, *trackers, *others] or [encode(graph.ones(()))], tracked, inputs)


def _leaves_of(blueprint: Blueprint, encoding: Encoding, numbering: Numbering) -> CircuitLeaves:
    """A parameter's number is its leaf."""

    def cells_of(factors: Iterable[Encoded]) -> Integers:
        found = [np.empty(0, dtype=np.int64)]
        for factor in factors:
            labels = factor.labels.ravel()
            start = numbering.parameters[factor].start
            found.append(np.where(labels >= 0, labels + start, -1))
        return np.concatenate(found)

    order = list(blueprint.tree.order)
    states = cells_of(encoding.tracked[variable,] for variable in order)
    return CircuitLeaves(
        LeafWeights.of(blueprint, [(f.given, f.log_weights) for f in encoding.factors]),
        log_scale=sum(factor.log_scale for factor in encoding.factors),
        inputs=cells_of(encoding.inputs),
        outputs=cells_of(encoding.tracked[scope] for scope in blueprint.outputs),
        decoder=Decoder(states, partial(by_indicators, order, blueprint.graph.shape(order))),
    )


def _flattened(
    blueprint: Blueprint, numbering: Numbering, budget: Budget
) -> Steps[tuple[FlatCircuit, Integers, int]]:
    node = yield from compile_sdd(blueprint, numbering, budget)
    yield 0.0
    return *flatten(node, numbering.parameter_count, numbering.vtree.left_to_right), node.size()


def compile_sdd(blueprint: Blueprint, numbering: Numbering, budget: Budget) -> Steps[SddNode]:
    """Multiply bucket by bucket, so that each conjunction touches only the top of a circuit."""
    formulas = Formulas(numbering)
    factors = list(numbering.parameters)
    graph = blueprint.graph
    manager = formulas.manager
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
            node = operand(left)
            top = tops[left]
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
