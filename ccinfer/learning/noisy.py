"""Expected counts inside a noisy gate, by a pass along its chain and back."""

from collections.abc import Mapping, Sequence

import numpy as np

from ccinfer.model.graph import Factor
from ccinfer.model.network import Network
from ccinfer.support.arrays import Floats, Integers, log


def count_links(
    network: Network,
    gate: int,
    columns: Mapping[int, Integers],
    weights: Floats,
    tables: Sequence[Floats],
) -> float:
    """Add the counts of a chain in rows that show its whole family. Return their log-likelihood.

    It works in logs: the probability that none of a thousand causes fires can be below any float.
    """
    chain = [*network.links[gate], gate]
    parents = network.family(gate)[1:]
    steps = list(zip(sorted(parents), chain, chain[1:], strict=False))

    def log_transitions(step: tuple[int, int, int]) -> Floats:
        """For each row, from each state of the link before to each state of the link after."""
        factor = network.cpd(step[2])
        return np.asarray(_in_order(factor, factor.log_values, step)[columns[step[0]]])

    forward = [np.tile(network.cpd(chain[0]).log_values, (len(weights), 1))]
    for step in steps:
        forward.append(np.logaddexp.reduce(forward[-1][:, :, None] + log_transitions(step), axis=1))
    log_likelihoods = forward.pop()[np.arange(len(weights)), columns[gate]]

    is_possible = log_likelihoods > -np.inf
    backward = np.full((len(weights), network.graph.cardinalities[gate]), -np.inf)
    log_shares = log(weights[is_possible]) - log_likelihoods[is_possible]
    backward[is_possible, columns[gate][is_possible]] = log_shares
    for step in reversed(steps):
        ahead = log_transitions(step) + backward[:, None, :]
        counts = _in_order(network.cpd(step[2]), tables[step[2]], step)
        np.add.at(counts, columns[step[0]], np.exp(forward.pop()[:, :, None] + ahead))
        backward = np.logaddexp.reduce(ahead, axis=2)
    tables[chain[0]][...] += np.exp(network.cpd(chain[0]).log_values + backward).sum(axis=0)
    return float(weights @ log_likelihoods)


def _in_order(factor: Factor, table: Floats, variables: Sequence[int]) -> Floats:
    return table.transpose(list(map(factor.scope.index, variables)))
