"""The weighted count of a layered SDD, and its marginals, in one pass up and one down."""

import math
from collections.abc import Mapping

import numpy as np

from ccinfer.backends.sdd.layered.layers import Layer
from ccinfer.jit import inlined_kernel, inner_kernel, kernel
from ccinfer.support.arrays import Floats, Integers

_LEAST = 1e-300  # a possible state must not underflow to an impossible one
_LEAST_PRODUCT = 1e-290  # any smaller one may have lost digits, or come from a floor
_COLUMNS = 5  # of the table of layers


class LayerCounter:
    """A circuit's layers laid end to end, parents first, because a call for each would be slow.

    The way up turns each edge's weight into its share of its node's sum. That is done in plain
    floats, and in logs, at three times the cost, if their range is too short. The way down turns
    each share into the probability of that edge, whose sums are the marginals.

    The kernels take these flat arrays:

    - `table` has a row for each layer: its numbers of nodes, of states and of branches, the row of
      its first child, and where its states start in `extra` and in the marginals.
    - `shares` has a number for each edge, and `links` a node for each edge and branch.
    - `extra` has the caller's log weight for each state of each layer.
    """

    def __init__(self, root: Layer) -> None:
        self._layers = layers = [root]
        rows: list[int] = []
        self._states: dict[int, slice] = {}
        first_state = 0
        for layer in layers:
            node_count, width, branches = layer.links.shape
            rows += (node_count, width, branches, len(layers), first_state)
            layers += layer.below  # the loop goes on to these, breadth first
            if layer.place.variable is not None:
                self._states[layer.place.variable] = slice(first_state, first_state + width)
            first_state += width
        self._state_count = first_state
        self._table = np.array(rows).reshape(-1, _COLUMNS)
        self._links = np.concatenate([layer.links for layer in layers], axis=None)
        self._weights = np.concatenate([layer.weights for layer in layers], axis=None)

    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, dict[int, Floats]]:
        table = self._table
        links = self._links
        extra = np.zeros(self._state_count)
        for variable, weights in log_weights.items():
            extra[self._states[variable]] = weights
        shares = self._weights.copy()
        log_total = _up(table, shares, links, extra)
        if math.isnan(log_total):
            shares = np.concatenate([layer.log_weights for layer in self._layers], axis=None)
            log_total = _up_in_logs(table, shares, links, extra)
        marginals = _down(table, shares, links, len(extra))
        return log_total, {variable: marginals[at] for variable, at in self._states.items()}


@kernel
def _up(table: Integers, shares: Floats, links: Integers, extra: Floats) -> float:
    """Turn weights into shares. Return the log total, or NaN if a product came near underflow."""
    node_starts, edge_starts, link_starts = _offsets(table)
    sums = np.ones(node_starts[-1])
    log_scale = 0.0
    for layer in range(len(table) - 1, -1, -1):
        _, width, branches, first_child, first_state = table[layer]
        if not width:
            continue
        edges = shares[edge_starts[layer] : edge_starts[layer + 1]]
        layer_links = links[link_starts[layer] :]
        state_weights = extra[first_state : first_state + width]
        top = state_weights.max()
        has_underflowed = _weigh_states(edges, state_weights, top)
        for branch in range(branches):
            below = sums[node_starts[first_child + branch] :]
            for edge in range(len(edges)):
                link = np.uint32(layer_links[np.uintp(edge * branches + branch)])
                has_underflowed |= _scale(edges, edge, below[link])
        if has_underflowed:
            return np.nan
        layer_sums = sums[node_starts[layer] : node_starts[layer + 1]]
        largest = _divide_by_sums(edges.reshape(-1, width), layer_sums)
        if largest == 0:
            return -np.inf
        log_scale += top + np.log(largest)
    return log_scale


@kernel
def _up_in_logs(table: Integers, shares: Floats, links: Integers, extra: Floats) -> float:
    """Turn log weights into shares, which are plain floats. Return the log total."""
    node_starts, edge_starts, link_starts = _offsets(table)
    log_sums = np.zeros(node_starts[-1])
    for layer in range(len(table) - 1, -1, -1):
        _, width, branches, first_child, first_state = table[layer]
        edges = shares[edge_starts[layer] : edge_starts[layer + 1]]
        layer_links = links[link_starts[layer] :]
        for branch in range(branches):
            below = log_sums[node_starts[first_child + branch] :]
            for edge in range(len(edges)):
                link = np.uint32(layer_links[np.uintp(edge * branches + branch)])
                edges[edge] += below[link]
        if width:
            layer_sums = log_sums[node_starts[layer] :]
            _normalize(edges.reshape(-1, width), extra[first_state:], layer_sums)
    return float(log_sums[0])


@kernel
def _down(table: Integers, shares: Floats, links: Integers, state_count: int) -> Floats:
    """Let a probability of one flow down from the root, and return what passes each state."""
    node_starts, edge_starts, link_starts = _offsets(table)
    flows = np.zeros(node_starts[-1])
    marginals = np.zeros(state_count)
    flows[0] = 1.0
    for layer in range(len(table)):
        _, width, branches, first_child, first_state = table[layer]
        edges = shares[edge_starts[layer] : edge_starts[layer + 1]]
        layer_links = links[link_starts[layer] :]
        if width:
            layer_flows = flows[node_starts[layer] :]
            _share_out(edges.reshape(-1, width), layer_flows, marginals[first_state:])
        for branch in range(branches):
            below = flows[node_starts[first_child + branch] :]
            for edge in range(len(edges)):
                link = np.uint32(layer_links[np.uintp(edge * branches + branch)])
                below[link] += edges[edge]
    return marginals


@inner_kernel
def _offsets(table: Integers) -> Integers:
    """Return where each layer starts among the nodes, the edges and the links, and their ends."""
    offsets = np.zeros((3, len(table) + 1), np.int64)
    for layer in range(len(table)):
        count = 1
        for axis in range(3):  # nodes, times states, times branches
            count *= table[layer, axis]
            offsets[axis, layer + 1] = offsets[axis, layer] + count
    return offsets


@inlined_kernel
def _weigh_states(edges: Floats, extra: Floats, top: float) -> bool:
    """Multiply each edge by its state's weight over the largest. Tell whether any underflows."""
    has_underflowed = False
    for state in range(len(extra)):
        if extra[state] < top:
            factor = max(np.exp(extra[state] - top), _LEAST) if extra[state] > -np.inf else 0.0
            for edge in range(state, len(edges), len(extra)):
                has_underflowed |= _scale(edges, edge, factor)
    return has_underflowed


@inlined_kernel
def _scale(values: Floats, index: int, factor: float) -> bool:
    """Multiply one value in place. Tell whether that underflows, which a true zero does not."""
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
        sums[node] = total
        largest = max(largest, total)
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
            if gap == 0:
                share = 1.0
            elif gap > -np.inf:
                share = max(np.exp(gap), _LEAST)
            else:  # which includes the NaN of a node with no possible edge
                share = 0.0
            edges[node, state] = share
            total += share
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
