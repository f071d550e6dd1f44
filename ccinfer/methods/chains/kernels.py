"""Gibbs sweeps of 64 chains, over the layout of `sites.py`.

`states` is flat, with a run of 64 for each variable, and so are `logits` and `weights` for each
state of one site. `keys` seed the chains' random numbers. A value typed `Any` is a SIMD vector.
"""

from typing import Any

import numpy as np

from ccinfer.jit import inlined_kernel, kernel
from ccinfer.jit.simd import maximum, store, where
from ccinfer.methods.chains.simd import (
    CHAINS,
    GROUPS,
    Floats32,
    by_group,
    exp2,
    load,
    load_groups,
    load_indices,
    look_up,
    splat,
    splat_index,
    to_index,
    uniform,
)
from ccinfer.methods.chains.sites import (
    DECODER,
    FIRST_MEMBER,
    FIRST_NEIGHBOUR,
    FIRST_TERM,
    SITE_SIZE,
    STRIDE,
    TABLE_START,
    VARIABLE,
    WIDTH,
    Sites,
)
from ccinfer.model.flat import FlatGraph, Ragged
from ccinfer.support.arrays import Floats, Integers


@kernel
def anneal(sites: Sites, count: int, states: Integers, keys: Integers, betas: Floats) -> Floats32:
    """Sweep the first `count` sites at each inverse temperature. Return each gain, in bits."""
    logits = _scratch(sites)
    weights = _scratch(sites)
    gains = np.empty(len(betas) * CHAINS, np.float32)
    for step, beta in enumerate(betas):
        gain = splat(0.0)
        for site in range(count):
            total = _weigh(sites, site, states, beta, logits, weights)
            old = splat_index(0)
            for member in range(sites.rows[site, FIRST_MEMBER], sites.rows[site + 1, FIRST_MEMBER]):
                its_state = load_indices(states, sites.members[member, VARIABLE] * CHAINS)
                old = old + its_state * sites.members[member, STRIDE]
            new = _draw(sites, site, states, weights, total * uniform(step * count + site, keys))
            before = load(logits, 0)
            after = before
            for state in range(1, sites.rows[site, SITE_SIZE]):
                before = where(old == state, load(logits, state * CHAINS), before)
                after = where(new == state, load(logits, state * CHAINS), after)
            gain = gain + (after - before)
        store(gains, step * CHAINS, gain)
    return gains.reshape(-1, CHAINS)


@kernel
def sweep(
    sites: Sites,
    states: Integers,
    keys: Integers,
    count: int,
    chain_weights: Floats32,
    offsets: Integers,
    sums: Floats32,
) -> None:
    """Sweep every site `count` times, and add up what happens to single variables.

    From `offsets[variable]` on, each state has two runs of `GROUPS` in `sums`: its conditional
    probabilities, and its residuals, which are the indicator of a draw less that probability.
    Chains count by `chain_weights`.
    """
    logits = _scratch(sites)
    weights = _scratch(sites)
    site_count = len(sites.rows) - 1
    chain_weight = load(chain_weights, 0)
    for step in range(count):
        for site in range(site_count):
            total = _weigh(sites, site, states, 1.0, logits, weights)
            level = total * uniform(step * site_count + site, keys)
            new = _draw(sites, site, states, weights, level)
            member = sites.rows[site, FIRST_MEMBER]
            if sites.rows[site + 1, FIRST_MEMBER] == member + 1:
                scale = chain_weight / total
                place = 2 * GROUPS * offsets[sites.members[member, VARIABLE]]
                for state in range(sites.rows[site, SITE_SIZE]):
                    probability = load(weights, state * CHAINS) * scale
                    residual = where(new == state, chain_weight, 0.0) - probability
                    store(sums, place, load_groups(sums, place) + by_group(probability))
                    place += GROUPS
                    store(sums, place, load_groups(sums, place) + by_group(residual))
                    place += GROUPS


@kernel
def responses(sites: Sites, states: Integers, sizes: Integers, neighbours: Ragged) -> Floats32:
    """Return each single site's mean conditional, with each neighbour set to each of its states.

    `neighbours` has a row for each site. The result is by site, state, neighbour and its state.
    """
    logits = _scratch(sites)
    weights = _scratch(sites)
    folded = np.empty(GROUPS, np.float32)
    widths = np.zeros(len(neighbours.starts) - 1, np.int64)
    for site in range(len(widths)):
        for k in range(neighbours.starts[site], neighbours.starts[site + 1]):
            widths[site] += sizes[neighbours.items[k]]
    conditionals = np.empty((widths * sites.rows[: len(widths), SITE_SIZE]).sum(), np.float32)
    start = 0
    for site, width in enumerate(widths):
        size = sites.rows[site, SITE_SIZE]
        column = start
        for other in neighbours.items[neighbours.starts[site] : neighbours.starts[site + 1]]:
            original = load_indices(states, other * CHAINS)
            for its_state in range(sizes[other]):
                store(states, other * CHAINS, splat_index(its_state))
                scale = (1 / CHAINS) / _weigh(sites, site, states, 1.0, logits, weights)
                for state in range(size):
                    store(folded, 0, by_group(load(weights, state * CHAINS) * scale))
                    conditionals[column + state * width + its_state] = folded.sum()
            store(states, other * CHAINS, original)
            for row in range(column, column + size * width, width):  # only differences matter
                mean = conditionals[row : row + sizes[other]].sum() / sizes[other]
                for its_state in range(sizes[other]):
                    conditionals[row + its_state] -= mean
            column += sizes[other]
        start += size * width
    return conditionals


@kernel
def log_values(graph: FlatGraph, count: int, states: Integers) -> Floats:
    """Return each chain's log of the product of the first `count` factors, to full precision."""
    totals = np.zeros(CHAINS)
    cells = np.empty(CHAINS, np.uint32)
    for factor in range(count):
        cell = splat_index(0)
        start = np.uintp(graph.table_starts[factor])
        for k in range(graph.scopes.starts[factor], graph.scopes.starts[factor + 1]):
            cell = cell + load_indices(states, graph.scopes.items[k] * CHAINS) * graph.strides[k]
        store(cells, 0, cell)
        for chain in range(CHAINS):
            totals[chain] += graph.logs[start + cells[chain]]
    return totals


@kernel
def _scratch(sites: Sites) -> Floats32:
    """Return room for one site's states. It starts on a cache line, so no vector straddles two."""
    padded = np.empty((sites.rows[:, SITE_SIZE].max() + 1) * CHAINS, np.float32)
    return padded[(GROUPS - np.int64(padded.ctypes.data) // 4 % GROUPS) :]


@inlined_kernel
def _weigh(
    sites: Sites, site: int, states: Integers, beta: float, logits: Floats32, weights: Floats32
) -> Any:
    """Fill in the logits of the site's states and their tempered weights, and return the total."""
    rows, _, terms, neighbours, tables = sites
    size = rows[np.uintp(site), SITE_SIZE]
    first = rows[np.uintp(site), FIRST_TERM]
    last = rows[np.uintp(site + 1), FIRST_TERM]
    for term in range(np.uintp(first), np.uintp(last)):
        column = splat_index(0)
        start = terms[term, TABLE_START]
        width = terms[term, WIDTH]
        first_neighbour = np.uintp(terms[term, FIRST_NEIGHBOUR])
        last_neighbour = np.uintp(terms[term + np.uintp(1), FIRST_NEIGHBOUR])
        for k in range(first_neighbour, last_neighbour):
            its_state = load_indices(states, neighbours[k, VARIABLE] * CHAINS)
            column = column + its_state * neighbours[k, STRIDE]
        for state in range(size):
            logit = look_up(tables, start + state * width, width, column)
            if term > np.uintp(first):
                logit = logit + load(logits, state * CHAINS)
            store(logits, state * CHAINS, logit)
    top = load(logits, 0)
    total = splat(0.0)
    for state in range(1, size):
        top = maximum(top, load(logits, state * CHAINS))
    for state in range(size):
        weight = exp2((load(logits, state * CHAINS) - top) * beta)
        store(weights, state * CHAINS, weight)
        total = total + weight
    return total


@inlined_kernel
def _draw(sites: Sites, site: int, states: Integers, weights: Floats32, level: Any) -> Any:
    """Move each chain to the state at which the sum of the weights passes `level`."""
    rows, members, _, _, tables = sites
    size = rows[np.uintp(site), SITE_SIZE]
    first = rows[np.uintp(site), FIRST_MEMBER]
    last = rows[np.uintp(site + 1), FIRST_MEMBER]
    new = splat_index(0)
    below = splat(0.0)
    for state in range(size - 1):
        below = below + load(weights, state * CHAINS)
        new = where(below <= level, state + 1, new)
    for member in range(np.uintp(first), np.uintp(last)):
        if last == first + 1:
            decoded = new
        else:
            decoded = to_index(look_up(tables, members[member, DECODER], size, new))
        store(states, members[member, VARIABLE] * CHAINS, decoded)
    return new
