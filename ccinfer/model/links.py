"""Put a network's gates into its factor graph, each as a chain of small tables (see `rules`).

The hidden variables of a chain, its links, are numbered after all the variables that have a name.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.record import ModelRecord
from ccinfer.model.rules import Logical, Rule
from ccinfer.support.arrays import Floats

Links = Mapping[int, range]
"""For each gate, the hidden variables of its chain."""


def chained(record: ModelRecord, tables: Sequence[Factor]) -> tuple[FactorGraph, Links]:
    """Replace each gate's placeholder in `tables` by its chain.

    The last table of a chain takes the gate's place, so factor k stays the CPD of variable k.
    """
    sizes = list(map(len, record.states))
    factors = list(tables)
    links = {}
    for child, (parents, rule) in record.gates.items():
        first_link = len(sizes)
        previous = list[int]()  # the link before this stage, if there is one
        *inner, (last_inputs, last_logs) = _stages(parents, rule)
        for inputs, logs in inner:
            link = len(sizes)
            factors.append(Factor.over([*inputs, *previous, link], logs))
            sizes.append(logs.shape[-1])
            previous = [link]
        factors[child] = Factor.over([*last_inputs, *previous, child], last_logs)
        links[child] = range(first_link, len(sizes))
    return FactorGraph(dict(enumerate(sizes)), factors), links


def order_of(parents: Sequence[int]) -> list[int]:
    """Return the positions of the parents, in the order in which a chain takes them in.

    Gates that share parents take them in the same order, which keeps the graph narrow.
    """
    return sorted(range(len(parents)), key=parents.__getitem__)


def _stages(parents: Sequence[int], rule: Rule) -> list[tuple[list[int], Floats]]:
    """Return, for each table of a chain, the parents that it takes in and its logs.

    Its axes are those parents, the link before it if there is one, and the link after it.
    """
    order = order_of(parents)
    stages = [([parents[k]], logs) for k, logs in zip(order, rule.log_steps(order), strict=True)]
    if not isinstance(rule, Logical):
        return [([], rule.log_start), *stages]
    first_inputs, first_logs = stages[0]
    first_logs = first_logs[:, 0]  # before any parent, the count has a single state
    if len(stages) == 1:
        return [(first_inputs, first_logs)]
    # The first link would only repeat its parent, so the first two stages are merged.
    second_inputs, second_logs = stages[1]
    first_link_states = first_logs.argmax(axis=1)
    merged = np.swapaxes(second_logs[:, first_link_states], 0, 1)
    return [([*first_inputs, *second_inputs], merged), *stages[2:]]
