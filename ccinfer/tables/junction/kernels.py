"""Hugin propagation, from a calibrated tree, along only the edges that a question needs.

Sums are of plain floats for as long as underflow can be ruled out, and are otherwise of logs.
"""

from typing import NamedTuple

import numpy as np

from ccinfer.jit import inner_kernel, kernel
from ccinfer.support.arrays import Booleans, Floats, Integers

# The modes of arithmetic. The first two also index a pair of priors.
PLAIN = 0  # sums of floats
LOGS = 1  # sums, held as logs
MAXIMA = 2  # maxima, held as logs

FINITE_LOG_ZERO = -1e300
"""Stands in for minus infinity where that is subtracted, so that 0 / 0 gives 0 and not NaN."""

_SMALLEST = 1e-290  # an entry below this is too near underflow


class Wiring(NamedTuple):
    """The shape of a tree. A node is a clique, and has an entry for each cell that is possible.

    Nodes come before their parents, and the leaves that questions name come first of all. An array
    of starts cuts another array into a stretch for each node, and ends with that array's length.
    """

    parents: Integers
    starts: Integers
    """Cuts up the entries, and `node_cells`."""
    separator_starts: Integers
    """Cuts up the cells of the separators. Each node has the one that lies above it."""
    node_cells: Integers
    """For each entry of a node, the cell that it falls into in the node's separator."""
    parent_starts: Integers
    """Cuts up `parent_cells`."""
    parent_cells: Integers
    """For each entry of a node's parent, the cell that it falls into in the node's separator."""


class CliqueBeliefs(NamedTuple):
    """The potentials of the cliques and the separators, laid out as the `Wiring` says."""

    entries: Floats
    separators: Floats
    floors: Floats
    """For each node, a lower bound on its positive entries, by which underflow is ruled out."""


class Workspace(NamedTuple):
    """All that one question writes to."""

    beliefs: CliqueBeliefs
    scratch: Floats
    """Twice as long as the widest separator."""
    evidence_below: Integers
    """For each node, how many leaves at or below it have evidence."""
    wanted_below: Integers
    """The same for the leaves whose posteriors are wanted."""


@inner_kernel
def _send(
    wiring: Wiring, work: Workspace, node: int, is_upward: bool | np.bool_, mode: int
) -> float:
    """Pass a message along the edge above `node`. Return a log scale, or NaN on underflow."""
    starts = wiring.starts
    parent = wiring.parents[node]
    entries, separators, floors = work.beliefs
    source = entries[starts[node] : starts[node + 1]]
    target = entries[starts[parent] : starts[parent + 1]]
    source_cells = wiring.node_cells[starts[node] :]
    target_cells = wiring.parent_cells[wiring.parent_starts[node] :]
    if not is_upward:
        source, target = target, source
        source_cells, target_cells = target_cells, source_cells
    old = separators[wiring.separator_starts[node] : wiring.separator_starts[node + 1]]
    new = work.scratch  # the separator's new potential, and then its ratio to the old one
    if mode != PLAIN:
        _reduce_logs(source, source_cells, new, len(old), mode)
        for cell in range(len(old)):
            log_ratio = new[cell] - max(old[cell], FINITE_LOG_ZERO)
            old[cell] = new[cell]
            new[cell] = log_ratio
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
def _reduce_logs(logs: Floats, cells: Integers, reduced: Floats, size: int, mode: int) -> None:
    """Sum or maximise `logs` into their `cells` of `reduced[:size]`. The rest of it is scratch."""
    sums = reduced[size:]
    for cell in range(size):
        reduced[cell] = -np.inf
        sums[cell] = 0.0
    for k in range(len(logs)):
        reduced[cells[k]] = max(reduced[cells[k]], logs[k])
    if mode == LOGS:
        for k in range(len(logs)):
            sums[cells[k]] += np.exp(logs[k] - max(reduced[cells[k]], FINITE_LOG_ZERO))
        for cell in range(size):
            reduced[cell] += np.log(sums[cell])


@inner_kernel
def _mark(wiring: Wiring, work: Workspace, given: Integers, wanted: Booleans) -> tuple[int, int]:
    """Count the marked leaves, those with evidence or a wanted posterior, below each node.

    Return the lowest node that is above all of them, and how many entries a propagation visits.
    """
    evidence_below = work.evidence_below
    wanted_below = work.wanted_below
    marks = wanted_count = visits = 0
    for node in range(len(evidence_below)):
        evidence_below[node] = node < len(given) and given[node] >= 0
        wanted_below[node] = node < len(given) and wanted[node]
        marks += evidence_below[node] + wanted_below[node]
        wanted_count += wanted_below[node]
    for node in range(len(evidence_below)):
        if evidence_below[node] + wanted_below[node] == marks:
            return node, visits
        parent = wiring.parents[node]
        starts = wiring.starts
        evidence_below[parent] += evidence_below[node]
        wanted_below[parent] += wanted_below[node]
        node_entries = starts[node + 1] - starts[node]
        parent_entries = starts[parent + 1] - starts[parent]
        if wanted_below[node] == wanted_count > 0:
            messages = 1  # above all that is wanted, evidence only flows down
        else:
            messages = min(evidence_below[node], 1) + min(wanted_below[node], 1)
        visits += (node_entries + parent_entries) * messages
    return len(evidence_below) - 1, visits


@inner_kernel
def _propagate_in_mode(
    wiring: Wiring,
    prior: CliqueBeliefs,
    work: Workspace,
    top: int,
    given: Integers,
    likelihoods: Floats,
    mode: int,
) -> float:
    """Propagate within the subtree at `top`. Return the log total, or NaN on underflow."""
    beliefs, _, evidence_below, wanted_below = work
    entries, separators, floors = beliefs
    log_total = 0.0
    upward = np.bool_(True)  # numba would compile `_send` again for a literal
    for node in range(top + 1):
        if evidence_below[node] or wanted_below[node] or node == top:
            _copy(prior.entries, entries, wiring.starts, node)
            _copy(prior.separators, separators, wiring.separator_starts, node)
            floors[node] = prior.floors[node]
            if node < len(given) and given[node] >= 0:
                leaf_entries = entries[wiring.starts[node] : wiring.starts[node + 1]]
                floors[node] *= _observe(leaf_entries, likelihoods[given[node] :], mode)
            if mode == PLAIN and not floors[node] > _SMALLEST:
                return np.nan
    # Evidence is collected at the lowest node above all that is wanted, and spread from there.
    root = top
    for node in range(top - 1, -1, -1):
        if wanted_below[node] == wanted_below[top] > 0:
            root = node
    for node in range(top):
        is_above_all_wanted = wanted_below[node] == wanted_below[top] > 0
        if evidence_below[node] and not is_above_all_wanted and log_total > -np.inf:
            log_total += _send(wiring, work, node, upward, mode)
    for node in range(top - 1, -1, -1):
        has_evidence_outside = evidence_below[node] < evidence_below[top]
        if wanted_below[node] and has_evidence_outside and log_total > -np.inf:
            log_scale = _send(wiring, work, node, not upward, mode)
            # Past the root a scale is no part of the total, but zero and NaN must be passed on.
            if node >= root or not log_scale > -np.inf:
                log_total += log_scale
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
    """Multiply a leaf by its likelihoods. For plain floats, return the least positive one."""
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
    """Return the log of the sum of the entries, however `mode` holds them."""
    top = FINITE_LOG_ZERO if mode == LOGS else 0.0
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
        log_total = _propagate_in_mode(wiring, priors[mode], work, top, given, likelihoods, mode)
        if not np.isnan(log_total):
            break
    for leaf in range(len(wanted)):
        if wanted[leaf] and log_total > -np.inf:
            leaf_entries = work.beliefs.entries[wiring.starts[leaf] : wiring.starts[leaf + 1]]
            total = 0.0
            if mode == LOGS:
                total = _log_sum(leaf_entries, mode)
                for k in range(len(leaf_entries)):
                    log_posterior = leaf_entries[k] - total
                    leaf_entries[k] = log_posterior if as_logs else np.exp(log_posterior)
            else:
                for entry in leaf_entries:
                    total += entry
                for k in range(len(leaf_entries)):
                    posterior = leaf_entries[k] / total
                    leaf_entries[k] = np.log(posterior) if as_logs else posterior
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
