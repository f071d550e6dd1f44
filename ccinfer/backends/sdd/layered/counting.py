"""The weighted count of a layered SDD, and its marginals, in one pass up and one down."""

from collections.abc import Mapping

import numpy as np

from ccinfer.backends.sdd.layered.layers import Layer
from ccinfer.jit import inlined_kernel, kernel
from ccinfer.support.arrays import Floats, Integers

_LEAST = 1e-300  # a possible state must not underflow to an impossible one


class Counter:
    """A circuit's layers laid end to end, parents first, because a call for each would be slow."""

    def __init__(self, root: Layer) -> None:
        layers = [root]
        rows: list[int] = []
        self._states: dict[int, slice] = {}
        first_state = 0
        for layer in layers:
            shape = layer.links.shape
            rows += (*shape, len(layers), first_state)
            layers += layer.below
            if layer.place.variable is not None:
                self._states[layer.place.variable] = slice(first_state, first_state + shape[1])
            first_state += shape[1]
        self._state_count = first_state
        self._table = np.array(rows).reshape(-1, 5)
        self._log_weights = np.concatenate([layer.log_weights for layer in layers], axis=None)
        self._links = np.concatenate([layer.links for layer in layers], axis=None)

    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, dict[int, Floats]]:
        extra = np.zeros(self._state_count)
        for variable, weights in log_weights.items():
            extra[self._states[variable]] = weights
        log_total, marginals = _count(self._table, self._log_weights, self._links, extra)
        return log_total, {variable: marginals[at] for variable, at in self._states.items()}


@kernel
def _count(
    table: Integers, log_weights: Floats, links: Integers, extra: Floats
) -> tuple[float, Floats]:
    """`table` has a row for each layer: its shape, its first child and its first state."""
    nodes = np.append(0, np.cumsum(table[:, 0]))
    edges = np.append(0, np.cumsum(table[:, 0] * table[:, 1]))
    starts = np.append(0, np.cumsum(table[:, 0] * table[:, 1] * table[:, 2]))
    log_sums, shares = np.zeros(nodes[-1]), log_weights.copy()
    for layer in range(len(table) - 1, -1, -1):
        _, width, branches, child, state = table[layer]
        own, own_links = shares[edges[layer] : edges[layer + 1]], links[starts[layer] :]
        for branch in range(branches):
            below = log_sums[nodes[child + branch] :]
            for edge in range(len(own)):
                own[edge] += below[np.uint32(own_links[np.uintp(edge * branches + branch)])]
        if width:
            _normalize(own.reshape(-1, width), extra[state:], log_sums[nodes[layer] :])

    flows, marginals = np.zeros(nodes[-1]), np.zeros(len(extra))
    flows[0] = 1.0
    for layer in range(len(table)):
        _, width, branches, child, state = table[layer]
        own, own_links = shares[edges[layer] : edges[layer + 1]], links[starts[layer] :]
        if width:
            _share_out(own.reshape(-1, width), flows[nodes[layer] :], marginals[state:])
        for branch in range(branches):
            below = flows[nodes[child + branch] :]
            for edge in range(len(own)):
                below[np.uint32(own_links[np.uintp(edge * branches + branch)])] += own[edge]
    return log_sums[0], marginals


@inlined_kernel
def _normalize(edges: Floats, extra: Floats, log_sums: Floats) -> None:
    """Turn the log values of each node's edges into their shares of its sum."""
    for node in range(len(edges)):
        top, total = -np.inf, 0.0
        for state in range(edges.shape[1]):
            top = max(top, edges[node, state] + extra[state])
        for state in range(edges.shape[1]):
            gap = edges[node, state] + extra[state] - top
            share = 1.0 if gap == 0 else max(np.exp(gap), _LEAST) if gap > -np.inf else 0.0
            edges[node, state], total = share, total + share
        log_sums[node] = top
        if total > 1:
            log_sums[node] += np.log(total)
            for state in range(edges.shape[1]):
                edges[node, state] *= 1 / total


@inlined_kernel
def _share_out(edges: Floats, flows: Floats, marginal: Floats) -> None:
    """Turn each edge's share into the probability that flows along it."""
    for state in range(edges.shape[1]):
        total = 0.0
        for node in range(len(edges)):
            flow, share = flows[node], edges[node, state]
            edges[node, state] = max(flow * share, _LEAST) if min(flow, share) > 0 else 0.0
            total += edges[node, state]
        marginal[state] = total
