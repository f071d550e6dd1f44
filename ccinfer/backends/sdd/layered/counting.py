"""The weighted count of a layered SDD, and its marginals, in one pass up and one down."""

import math
from collections.abc import Mapping

import numpy as np

from ccinfer.backends.sdd.layered.layers import Layer
from ccinfer.jit import inlined_kernel, inner_kernel, kernel
from ccinfer.support.arrays import Floats, Integers

_LEAST = 1e-300  # a possible state must not underflow to an impossible one
_LEAST_PRODUCT = 1e-290  # any smaller one may have lost digits, or come from a floor


class LayerCounter:
    """A circuit's layers laid end to end, parents first, because a call for each would be slow.

    The way up turns each edge's weight into its share of its node's sum. That is done in plain
    floats, and in logs, at three times the cost, if their range is too short.
    """

    def __init__(self, root: Layer) -> None:
        self._layers = layers = [root]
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
        """A row for each layer: its shape, its first child and its first state."""
        self._links = np.concatenate([layer.links for layer in layers], axis=None)
        self._weights = np.concatenate([layer.weights for layer in layers], axis=None)

    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, dict[int, Floats]]:
        table = self._table
        links = self._links
        extra = np.zeros(self._state_count)
        for variable, weights in log_weights.items():
            extra[self._states[variable]] = weights
        shares = self._weights.copy()
        if math.isnan(log_total := _up(table, shares, links, extra)):
            shares = np.concatenate([layer.log_weights for layer in self._layers], axis=None)
            log_total = _up_in_logs(table, shares, links, extra)
        marginals = _down(table, shares, links, len(extra))
        return log_total, {variable: marginals[at] for variable, at in self._states.items()}


@kernel
def _up(table: Integers, shares: Floats, links: Integers, extra: Floats) -> float:
    """Return the log total, or NaN if a product came near to underflow."""
    nodes, edges, starts = _offsets(table)
    sums = np.ones(nodes[-1])
    log_scale = 0.0
    for layer in range(len(table) - 1, -1, -1):
        _, width, branches, child, state = table[layer]
        if not width:
            continue
        own = shares[edges[layer] : edges[layer + 1]]
        own_links = links[starts[layer] :]
        top = extra[state : state + width].max()
        is_lost = _weigh_states(own, extra[state : state + width], top)
        for branch in range(branches):
            below = sums[nodes[child + branch] :]
            for edge in range(len(own)):
                link = np.uint32(own_links[np.uintp(edge * branches + branch)])
                is_lost |= _scale(own, edge, below[link])
        if is_lost:
            return np.nan
        largest = _divide_by_sums(own.reshape(-1, width), sums[nodes[layer] : nodes[layer + 1]])
        if largest == 0:
            return -np.inf
        log_scale += top + np.log(largest)
    return log_scale


@kernel
def _up_in_logs(table: Integers, shares: Floats, links: Integers, extra: Floats) -> float:
    nodes, edges, starts = _offsets(table)
    log_sums = np.zeros(nodes[-1])
    for layer in range(len(table) - 1, -1, -1):
        _, width, branches, child, state = table[layer]
        own = shares[edges[layer] : edges[layer + 1]]
        own_links = links[starts[layer] :]
        for branch in range(branches):
            below = log_sums[nodes[child + branch] :]
            for edge in range(len(own)):
                own[edge] += below[np.uint32(own_links[np.uintp(edge * branches + branch)])]
        if width:
            _normalize(own.reshape(-1, width), extra[state:], log_sums[nodes[layer] :])
    return float(log_sums[0])


@kernel
def _down(table: Integers, shares: Floats, links: Integers, state_count: int) -> Floats:
    nodes, edges, starts = _offsets(table)
    flows = np.zeros(nodes[-1])
    marginals = np.zeros(state_count)
    flows[0] = 1.0
    for layer in range(len(table)):
        _, width, branches, child, state = table[layer]
        own = shares[edges[layer] : edges[layer + 1]]
        own_links = links[starts[layer] :]
        if width:
            _share_out(own.reshape(-1, width), flows[nodes[layer] :], marginals[state:])
        for branch in range(branches):
            below = flows[nodes[child + branch] :]
            for edge in range(len(own)):
                below[np.uint32(own_links[np.uintp(edge * branches + branch)])] += own[edge]
    return marginals


@inner_kernel
def _offsets(table: Integers) -> Integers:
    """Return where each layer starts among the nodes, the edges and the links, and their ends."""
    offsets = np.zeros((3, len(table) + 1), np.int64)
    for layer in range(len(table)):
        count = 1
        for kind in range(3):
            count *= table[layer, kind]
            offsets[kind, layer + 1] = offsets[kind, layer] + count
    return offsets


@inlined_kernel
def _weigh_states(edges: Floats, extra: Floats, top: float) -> bool:
    is_lost = False
    for state in range(len(extra)):
        if extra[state] < top:
            factor = max(np.exp(extra[state] - top), _LEAST) if extra[state] > -np.inf else 0.0
            for edge in range(state, len(edges), len(extra)):
                is_lost |= _scale(edges, edge, factor)
    return is_lost


@inlined_kernel
def _scale(values: Floats, index: int, factor: float) -> bool:
    """Tell whether the product is lost, which it is not if it should be zero."""
    value = values[np.uintp(index)]
    values[np.uintp(index)] = value * factor
    return bool((value * factor < _LEAST_PRODUCT) & (min(value, factor) > 0))


@inlined_kernel
def _divide_by_sums(edges: Floats, sums: Floats) -> float:
    """Turn each node's edges into shares, and return the largest sum, which is the others' unit."""
    largest = 0.0
    for node in range(len(edges)):
        total = 0.0
        for state in range(edges.shape[1]):
            total += edges[node, state]
        inverse = 1 / max(total, _LEAST)
        for state in range(edges.shape[1]):
            edges[node, state] *= inverse
        sums[node], largest = total, max(largest, total)
    inverse = 1 / max(largest, _LEAST)
    for node in range(len(edges)):
        sums[node] *= inverse
    return largest


@inlined_kernel
def _normalize(edges: Floats, extra: Floats, log_sums: Floats) -> None:
    """Turn the log values of each node's edges into their shares of its sum."""
    for node in range(len(edges)):
        top = -np.inf
        total = 0.0
        for state in range(edges.shape[1]):
            top = max(top, edges[node, state] + extra[state])
        for state in range(edges.shape[1]):
            gap = edges[node, state] + extra[state] - top
            share = 1.0 if gap == 0 else max(np.exp(gap), _LEAST) if gap > -np.inf else 0.0
            edges[node, state] = share
            total = total + share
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
            flow = flows[node]
            share = edges[node, state]
            edges[node, state] = max(flow * share, _LEAST) if min(flow, share) > 0 else 0.0
            total += edges[node, state]
        marginal[state] = total
