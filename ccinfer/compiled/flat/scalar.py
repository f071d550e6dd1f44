"""Evaluate a flat circuit for one row, in logs. It takes two floats for each node."""

import numpy as np

from ccinfer.compiled.flat.circuit import FlatCircuit
from ccinfer.jit import inlined_kernel, kernel, signed
from ccinfer.support.arrays import Booleans, Floats, Integers

_LEAST_FLOW = 1e-300  # zero would mean impossible


@kernel
def upward(circuit: FlatCircuit, leaves: Floats, is_maximum: bool) -> Floats:
    """Return the log of every node: its sum, or its largest term."""
    starts = circuit.starts
    first_sum = circuit.leaf_count
    values = np.empty(first_sum + len(starts) - 1)
    values[:first_sum] = leaves
    for index in range(len(starts) - 1):
        total = _term(circuit, values, starts[index])
        for pair in range(starts[index] + 1, starts[index + 1]):
            term = _term(circuit, values, pair)
            low = min(total, term)
            total = max(total, term)
            if not is_maximum and low > -np.inf:
                total += np.log1p(np.exp(low - total))
        values[first_sum + index] = total
    return values


@kernel
def downward(circuit: FlatCircuit, values: Floats) -> Floats:
    """Return each leaf's flow: the probability that a world takes it. `values` is from `upward`."""
    starts = circuit.starts
    pairs = circuit.pairs
    first_sum = circuit.leaf_count
    flows = np.zeros(len(values))
    flows[circuit.root] = 1.0
    for index in range(len(starts) - 2, -1, -1):
        flow = flows[first_sum + index]
        start = starts[index]
        end = starts[index + 1]
        if not flow > 0:
            continue
        for pair in range(start, end):
            part = flow
            if end > start + 1:
                gap = _term(circuit, values, pair) - values[first_sum + index]
                part = max(flow * np.exp(gap), _LEAST_FLOW) if gap > -np.inf else 0.0
            flows[pairs[pair, 0]] += part
            flows[pairs[pair, 1]] += part
    return flows[:first_sum].copy()


@kernel
def draw(circuit: FlatCircuit, values: Floats, rng: np.random.Generator, taken: Booleans) -> None:
    """Mark in each row of `taken` the leaves of a world, drawn by its weight."""
    starts = circuit.starts
    first_sum = circuit.leaf_count
    waiting = np.empty(len(values) + 1, np.int32)
    for world in taken:
        waiting[0] = circuit.root
        height = 1
        while height:
            height -= 1
            node = waiting[height]
            if node < first_sum:
                world[node] = True
                continue
            chosen = starts[node - first_sum]
            end = starts[node - first_sum + 1]
            if end > chosen + 1:
                level = rng.random()
                for pair in range(chosen, end):
                    gap = _term(circuit, values, pair) - values[node]
                    if level >= 0 and gap > -np.inf:
                        chosen = pair
                        level -= np.exp(gap)
            waiting[height] = circuit.pairs[chosen, 0]
            waiting[height + 1] = circuit.pairs[chosen, 1]
            height += 2


@kernel
def follow(
    circuit: FlatCircuit, maxima: Floats, prefix: Integers, taken: Booleans
) -> tuple[Integers, Integers, Integers, Floats]:
    """Return a `ranking.Path` whose choices are terms of sums, and mark the leaves it takes."""
    starts = circuit.starts
    first_sum = circuit.leaf_count
    waiting = [signed(circuit.root)]
    # Empty slices, because numba cannot tell the type of an empty list.
    choices = waiting[:0]
    steps = waiting[:0]
    options = waiting[:0]
    regrets = [0.0][:0]
    while waiting:
        node = waiting.pop()
        if node < first_sum:
            taken[node] = True
            continue
        chosen = signed(starts[node - first_sum])
        end = starts[node - first_sum + 1]
        if end > chosen + 1:
            if len(choices) < len(prefix):
                chosen = prefix[len(choices)]
            else:
                start = chosen
                while _term(circuit, maxima, chosen) < maxima[node]:
                    chosen += 1
                for pair in range(start, end):
                    if pair != chosen and _term(circuit, maxima, pair) > -np.inf:
                        steps.append(len(choices))
                        options.append(pair)
                        regrets.append(maxima[node] - _term(circuit, maxima, pair))
            choices.append(chosen)
        waiting.append(signed(circuit.pairs[chosen, 0]))
        waiting.append(signed(circuit.pairs[chosen, 1]))
    return np.array(choices), np.array(steps), np.array(options), np.array(regrets)


@inlined_kernel
def _term(circuit: FlatCircuit, values: Floats, pair: int) -> float:
    """Return the log of one product."""
    left = circuit.pairs[np.uintp(pair), 0]
    right = circuit.pairs[np.uintp(pair), 1]
    return values[np.uintp(left)] + values[np.uintp(right)]  # type: ignore[no-any-return]
