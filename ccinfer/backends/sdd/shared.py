"""Compile one SDD bottom-up with PySDD, and copy it into a flat arithmetic circuit.

Samples and rows that differ only in their weights all share that circuit.
"""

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
    """A blueprint's factors as weighted Boolean variables. `encoding.py` explains the terms."""

    factors: list[Encoded]
    """All of them, those below included."""
    tracked: dict[Scope, Encoded]
    """For each variable, and each output."""
    inputs: list[Encoded]
    """For each table of weights that a row brings."""


def compile_flat(blueprint: Blueprint, budget: Budget) -> Steps[Flat]:
    """Compile to plain arrays: the manager that built the circuit is gone by then."""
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
    flat.prepare_for_batches(math.inf, order)  # which takes less memory than the manager did
    return flat


def encode_blueprint(blueprint: Blueprint) -> Encoding:
    """Encode every factor, and track each input, each free variable and each output."""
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
    factors = [*inputs, *trackers, *others]
    if not factors:
        factors = [encode(graph.ones(()))]
    return Encoding(factors, tracked, inputs)


def _leaves_of(blueprint: Blueprint, encoding: Encoding, numbering: Numbering) -> CircuitLeaves:
    """Say what each leaf of the flat circuit means. A parameter's number is its leaf."""

    def cells_of(factors: Iterable[Encoded]) -> Integers:
        leaves = [np.empty(0, dtype=np.int64)]
        for factor in factors:
            labels = factor.labels.ravel()
            start = numbering.parameters[factor].start
            leaves.append(np.where(labels >= 0, labels + start, -1))
        return np.concatenate(leaves)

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
    """Return the flat circuit, an order for its sums, and the size of the SDD."""
    node = yield from compile_sdd(blueprint, numbering, budget)
    yield 0.0
    circuit, order = flatten(node, numbering.parameter_count, numbering.vtree.left_to_right)
    return circuit, order, node.size()


def compile_sdd(blueprint: Blueprint, numbering: Numbering, budget: Budget) -> Steps[SddNode]:
    """Multiply bucket by bucket, so that each conjunction touches only the top of a circuit."""
    formulas = Formulas(numbering)
    factors = list(numbering.parameters)
    graph = blueprint.graph
    manager = formulas.manager
    nodes: dict[int, SddNode] = {}
    scopes = [frozenset(factor.scope) for factor in factors]
    # For each operand, an estimate of the edges at its top, which a conjunction can reach.
    top_edges = [factor.labels.size for factor in factors]

    def take_operand(index: int) -> SddNode:
        """Return an earlier product, or build a factor's formula."""
        if index >= len(factors):
            return nodes.pop(index)
        parameters = len(factors[index].log_weights)  # each takes a path through a balanced tree
        _check_room(manager, top_edges[index] + parameters * parameters.bit_length(), budget)
        return formulas.factor(factors[index])

    for left, right, scope in plan_products(graph, blueprint.tree, [f.scope for f in factors]):
        if right is None:
            node = take_operand(left)
            edges = top_edges[left]
        else:
            # A conjunction can be neither interrupted nor survived if it fails, so decide first.
            cells = graph.cells(scopes[left] | scopes[right])
            bound = min(cells, top_edges[left] * top_edges[right])
            _check_room(manager, bound, budget)
            yield bound * costs.LEAST_SECONDS_TO_CONJOIN_A_CELL
            left_node = take_operand(left)
            right_node = take_operand(right)
            formulas.collect_garbage_if_due()
            size_before = manager.size()
            node = left_node & right_node
            edges = max(manager.size() - size_before, min(bound, top_edges[left], top_edges[right]))
            del left_node, right_node  # so that the manager counts them as dead
        nodes[len(scopes)] = node
        scopes.append(scope)
        top_edges.append(edges)
    return take_operand(len(scopes) - 1)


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
        free_scope = tuple(v for v in factor.scope if v not in given)
        group = groups.setdefault(free_scope, [])
        if group and graph.cells({*group[-1].scope, *factor.scope}) <= _MERGED_CELLS:
            group[-1] = group[-1].multiply(factor)
        else:
            group.append(factor)
    return groups
