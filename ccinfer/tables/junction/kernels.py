"""Hugin propagation, from a calibrated tree, along only the edges that a question needs.

Sums are of plain floats for as long as underflow can be ruled out, and are otherwise of logs.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import inner_kernel, kernel
from ccinfer.support.arrays import Booleans, Floats, Integers

PLAIN = 0
LOGS = 1
MAXIMA = 2

_SMALLEST = 1e-290


class Wiring(NamedTuple):
    """Nodes come before their parents, and the leaves that questions name come first of all."""

    parents: Integers
    starts: Integers
    """Of each node's entries."""
    separator_starts: Integers
    own_cells: Integers
    """For each entry, its cell in the separator above its node."""
    parent_starts: Integers
    parent_cells: Integers
    """For each node, the same for every entry of its parent."""


class CliqueBeliefs(NamedTuple):
    entries: Floats
    separators: Floats
    floors: Floats
    """No entry of a node lies between zero and this."""


class Workspace(NamedTuple):
    beliefs: CliqueBeliefs
    scratch: Floats
    evidence_below: Integers
    wanted_below: Integers


@inner_kernel
def _send(
    wiring: Wiring, work: Workspace, node: int, is_upward: bool | np.bool_, mode: int
) -> float:
    """Update one end of the edge above `node`. Return the log of a scale, or NaN on underflow."""
    starts = wiring.starts
    parent = wiring.parents[node]
    entries, separators, floors = work.beliefs
    source = entries[starts[node] : starts[node + 1]]
    target = entries[starts[parent] : starts[parent + 1]]
    source_cells = wiring.own_cells[starts[node] :]
    target_cells = wiring.parent_cells[wiring.parent_starts[node] :]
    if not is_upward:
        source, target, source_cells, target_cells = target, source, target_cells, source_cells
    old = separators[wiring.separator_starts[node] : wiring.separator_starts[node + 1]]
    new = work.scratch
    if mode != PLAIN:
        _reduce_logs(source, source_cells, new, len(old), mode)
        for cell in range(len(old)):
            old[cell], new[cell] = new[cell], new[cell] - max(old[cell], -1e300)
        for k in range(len(target)):
            target[k] += new[target_cells[k]]
        return 0.0

    for cell in range(len(old)):
        new[cell] = 0.0
    for k in range(len(source)):
        new[source_cells[k]] += source[k]
    top = 0.0
    least = np.inf
    for cell in range(len(old)):
        ratio = new[cell] / old[cell] if new[cell] > 0 else 0.0
        old[cell] = new[cell]
        new[cell] = ratio
        top = max(top, ratio)
        least = min(least, ratio if ratio > 0 else np.inf)
    if top == 0:
        return -np.inf
    receiver = parent if is_upward else node
    inverse = 1 / top
    floors[receiver] *= least * inverse
    for k in range(len(target)):
        target[k] *= new[target_cells[k]] * inverse
    return float(np.log(top)) if floors[receiver] > _SMALLEST else np.nan


@inner_kernel
def _reduce_logs(logs: Floats, cells: Integers, found: Floats, size: int, mode: int) -> None:
    sums = found[size:]
    for cell in range(size):
        found[cell] = -np.inf
        sums[cell] = 0.0
    for k in range(len(logs)):
        found[cells[k]] = max(found[cells[k]], logs[k])
    if mode == LOGS:
        for k in range(len(logs)):
            sums[cells[k]] += np.exp(logs[k] - max(found[cells[k]], -1e300))
        for cell in range(size):
            found[cell] += np.log(sums[cell])


@inner_kernel
def _mark(wiring: Wiring, work: Workspace, given: Integers, wanted: Booleans) -> tuple[int, int]:
    """Return the lowest node that is above all marked leaves, and how many entries are visited."""
    evidence = work.evidence_below
    asked = work.wanted_below
    marks = wanted_count = visits = 0
    for node in range(len(evidence)):
        evidence[node] = node < len(given) and given[node] >= 0
        asked[node] = node < len(given) and wanted[node]
        marks = marks + evidence[node] + asked[node]
        wanted_count = wanted_count + asked[node]
    for node in range(len(evidence)):
        if evidence[node] + asked[node] == marks:
            return node, visits
        parent = wiring.parents[node]
        starts = wiring.starts
        evidence[parent] += evidence[node]
        asked[parent] += asked[node]
        ends = starts[node + 1] - starts[node] + starts[parent + 1] - starts[parent]
        is_on_the_way = asked[node] == wanted_count > 0
        visits += ends * (1 if is_on_the_way else min(evidence[node], 1) + min(asked[node], 1))
    return len(evidence) - 1, visits


@inner_kernel
def _attempt(
    wiring: Wiring,
    prior: CliqueBeliefs,
    work: Workspace,
    top: int,
    given: Integers,
    likelihoods: Floats,
    mode: int,
) -> float:
    (entries, separators, floors), _, evidence, asked = work
    # Numba would compile `send` again for a literal.
    log_total = 0.0
    upward = np.bool_(True)
    for node in range(top + 1):
        if evidence[node] or asked[node] or node == top:
            _copy(prior.entries, entries, wiring.starts, node)
            _copy(prior.separators, separators, wiring.separator_starts, node)
            floors[node] = prior.floors[node]
            if node < len(given) and given[node] >= 0:
                own = entries[wiring.starts[node] : wiring.starts[node + 1]]
                floors[node] *= _observe(own, likelihoods[given[node] :], mode)
            if mode == PLAIN and not floors[node] > _SMALLEST:
                return np.nan
    # Evidence is collected at the lowest node above all that is wanted, and spread from there.
    root = top
    for node in range(top - 1, -1, -1):
        root = node if asked[node] == asked[top] > 0 else root
    for node in range(top):
        if evidence[node] and not asked[node] == asked[top] > 0 and log_total > -np.inf:
            log_total += _send(wiring, work, node, upward, mode)
    for node in range(top - 1, -1, -1):
        if asked[node] and evidence[node] < evidence[top] and log_total > -np.inf:
            log_scale = _send(wiring, work, node, not upward, mode)
            log_total += log_scale if node >= root or not log_scale > -np.inf else 0.0
    if log_total > -np.inf:
        log_total += _log_sum(entries[wiring.starts[root] : wiring.starts[root + 1]], mode)
    return log_total


@inner_kernel
def _copy(source: Floats, target: Floats, starts: Integers, node: int) -> None:
    source = source[starts[node] : starts[node + 1]]
    target = target[starts[node] :]
    for k in range(len(source)):
        target[k] = source[k]


@inner_kernel
def _observe(entries: Floats, log_likelihoods: Floats, mode: int) -> float:
    """Return the least of the likelihoods that are not zero."""
    least = 1.0
    for k in range(len(entries)):
        if mode == LOGS:
            entries[k] += log_likelihoods[k]
        elif log_likelihoods[k] == -np.inf:
            entries[k] = 0.0
        elif log_likelihoods[k]:
            entries[k] *= np.exp(log_likelihoods[k])
            least = min(least, np.exp(log_likelihoods[k]))
    return least


@inner_kernel
def _log_sum(entries: Floats, mode: int) -> float:
    top = -1e300 if mode == LOGS else 0.0
    total = 0.0
    for entry in entries:
        top = max(top, entry) if mode == LOGS else top
    for entry in entries:
        total += np.exp(entry - top) if mode == LOGS else entry
    return float(top + np.log(total))


@inner_kernel
def _propagate(
    wiring: Wiring,
    priors: tuple[CliqueBeliefs, CliqueBeliefs],
    work: Workspace,
    given: Integers,
    likelihoods: Floats,
    wanted: Booleans,
    as_logs: bool,
) -> float:
    """Return the log probability of the evidence. The wanted leaves then hold their posteriors."""
    top, _ = _mark(wiring, work, given, wanted)
    for mode in range(PLAIN, LOGS + 1):
        log_total = _attempt(wiring, priors[mode], work, top, given, likelihoods, mode)
        if not np.isnan(log_total):
            break
    for leaf in range(len(wanted)):
        if wanted[leaf] and log_total > -np.inf:
            own = work.beliefs.entries[wiring.starts[leaf] : wiring.starts[leaf + 1]]
            total = 0.0
            if mode == LOGS:
                total = _log_sum(own, mode)
                for k in range(len(own)):
                    own[k] = own[k] - total if as_logs else np.exp(own[k] - total)
            else:
                for entry in own:
                    total += entry
                for k in range(len(own)):
                    own[k] = np.log(own[k] / total) if as_logs else own[k] / total
    return log_total


@inner_kernel
def _accumulate(
    wiring: Wiring,
    priors: tuple[CliqueBeliefs, CliqueBeliefs],
    work: Workspace,
    rows: Integers,
    likelihoods: Floats,
    wanted: Booleans,
    weights: Floats,
    sums: Floats,
    as_logs: bool,
) -> Floats:
    """Propagate each row, and add its weighted posteriors to `sums`."""
    log_totals = np.empty(len(rows))
    for row in range(len(rows)):
        log_totals[row] = _propagate(wiring, priors, work, rows[row], likelihoods, wanted, as_logs)
        for leaf in range(len(wanted)):
            if wanted[leaf] and log_totals[row] > -np.inf:
                for k in range(wiring.starts[leaf], wiring.starts[leaf + 1]):
                    sums[k] += weights[row] * work.beliefs.entries[k]
    return log_totals


# Only these are compiled on their own, so that the functions above also run as plain Python.
send = kernel(_send)
mark = kernel(_mark)
propagate = kernel(_propagate)
accumulate = kernel(_accumulate)
