"""Put a network's gates into its graph, as chains. Links are numbered after all that has a name."""

from collections.abc import Mapping, Sequence

import numpy as np

from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.record import ModelRecord
from ccinfer.model.rules import Logical, Rule
from ccinfer.support.arrays import Floats

Links = Mapping[int, range]
"""For each gate, the hidden variables of its chain."""


def chained(record: ModelRecord, tables: Sequence[Factor]) -> tuple[FactorGraph, Links]:
    """Replace what `tables` has in the place of each gate. Factor k stays the CPD of variable k."""
    sizes = list(map(len, record.states))
    factors = list(tables)
    links = {}
    for child, (parents, rule) in record.gates.items():
        first = len(sizes)
        before = list[int]()
        *inner, (last_inputs, last_logs) = _stages(parents, rule)
        for inputs, logs in inner:
            factors.append(Factor.over([*inputs, *before, len(sizes)], logs))
            before = [len(sizes)]
            sizes.append(logs.shape[-1])
        factors[child] = Factor.over([*last_inputs, *before, child], last_logs)
        links[child] = range(first, len(sizes))
    return FactorGraph(dict(enumerate(sizes)), factors), links


def order_of(parents: Sequence[int]) -> list[int]:
    """Gates that share parents take them in the same order, which keeps the graph narrow."""
    return sorted(range(len(parents)), key=parents.__getitem__)


def _stages(parents: Sequence[int], rule: Rule) -> list[tuple[list[int], Floats]]:
    """Each table has axes for some parents, for the link before it if any, and for its own."""
    order = order_of(parents)
    stages = [([parents[k]], logs) for k, logs in zip(order, rule.log_steps(order), strict=True)]
    if not isinstance(rule, Logical):
        return [([], rule.log_start), *stages]
    inputs = stages[0][0]
    logs = stages[0][1][:, 0]
    if len(stages) == 1:
        return [(inputs, logs)]
    # The first link would only repeat its parent.
    both = np.swapaxes(stages[1][1][:, logs.argmax(axis=1)], 0, 1)
    return [([*inputs, *stages[1][0]], both), *stages[2:]]
