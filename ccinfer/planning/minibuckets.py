"""Split the buckets of an elimination order so that no table exceeds a size."""

from collections.abc import Sequence
from typing import NamedTuple

from ccinfer.model.graph import FactorGraph, Scope


class MiniBucket(NamedTuple):
    variables: Scope
    """In the order of elimination, so the first is the one summed out."""
    inputs: list[int]
    """Indices into the graph's factors followed by the messages of all mini-buckets."""


def split_buckets(graph: FactorGraph, order: Sequence[int], max_cells: float) -> list[MiniBucket]:
    """Return the mini-buckets in order. Every variable must be in a factor."""
    position = {variable: index for index, variable in enumerate(order)}
    waiting: dict[int, list[tuple[int, set[int]]]] = {variable: [] for variable in order}
    for index, factor in enumerate(graph.factors):
        if factor.scope:
            waiting[min(factor.scope, key=position.__getitem__)].append((index, set(factor.scope)))

    minibuckets: list[MiniBucket] = []
    for variable in order:
        groups: list[tuple[list[int], set[int]]] = []
        for index, scope in sorted(waiting.pop(variable), key=lambda item: -graph.cells(item[1])):
            fitting = [
                (inputs, union)
                for inputs, union in groups
                if scope <= union or graph.cells(scope | union) <= max_cells
            ]
            if fitting:
                inputs, union = min(fitting, key=lambda group: graph.cells(scope - group[1]))
                inputs.append(index)
                union |= scope
            else:
                groups.append(([index], scope))
        for inputs, union in groups:
            variables = tuple(sorted(union, key=position.__getitem__))
            if len(variables) > 1:
                message = len(graph.factors) + len(minibuckets)
                waiting[variables[1]].append((message, union - {variable}))
            minibuckets.append(MiniBucket(variables, inputs))
    return minibuckets
