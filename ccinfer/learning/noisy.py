"""Expected counts inside a noisy gate, by the forward-backward algorithm.

A gate is held as a chain of hidden links. The first is the leak, each step takes in one parent,
and the last link is the gate's own variable.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ccinfer.model.graph import Factor
from ccinfer.model.network import Network
from ccinfer.support.arrays import Floats, Integers, log


class _ChainTable(NamedTuple):
    """The variables of one table of the chain: a parent, and the links before and after it."""

    parent: int
    before: int
    after: int


def count_links(
    network: Network,
    gate: int,
    columns: Mapping[int, Integers],
    weights: Floats,
    tables: Sequence[Floats],
) -> float:
    """Add a chain's counts to `tables`, and return the log-likelihood of the gate's states.

    `columns` has the observed state in each row, for the gate and for all its parents.
    It works in logs: the probability that none of a thousand causes fires can be below any float.
    """
    chain = [*network.links[gate], gate]
    parents = network.family(gate)[1:]
    steps = list(map(_ChainTable, sorted(parents), chain, chain[1:]))
    log_leak = network.cpd(chain[0]).log_values

    def log_transitions(step: _ChainTable) -> Floats:
        """For each row, from each state of the link before to each state of the link after."""
        factor = network.cpd(step.after)
        return np.asarray(_with_axes(factor, factor.log_values, step)[columns[step.parent]])

    forward = [np.tile(log_leak, (len(weights), 1))]
    for step in steps:
        log_pairs = forward[-1][:, :, None] + log_transitions(step)
        forward.append(np.logaddexp.reduce(log_pairs, axis=1))
    log_likelihoods = forward.pop()[np.arange(len(weights)), columns[gate]]

    # Starting from weight / likelihood makes forward times backward a weighted posterior.
    is_possible = log_likelihoods > -np.inf
    backward = np.full((len(weights), network.graph.cardinalities[gate]), -np.inf)
    log_scales = log(weights[is_possible]) - log_likelihoods[is_possible]
    backward[is_possible, columns[gate][is_possible]] = log_scales
    for step in reversed(steps):
        ahead = log_transitions(step) + backward[:, None, :]
        posteriors = np.exp(forward.pop()[:, :, None] + ahead)
        counts = _with_axes(network.cpd(step.after), tables[step.after], step)
        np.add.at(counts, columns[step.parent], posteriors)
        backward = np.logaddexp.reduce(ahead, axis=2)
    tables[chain[0]][...] += np.exp(log_leak + backward).sum(axis=0)
    return float(weights @ log_likelihoods)


def _with_axes(factor: Factor, table: Floats, variables: Sequence[int]) -> Floats:
    """Return a view of `table`, which has the axes of `factor`, in the order of `variables`."""
    return table.transpose([factor.scope.index(variable) for variable in variables])
