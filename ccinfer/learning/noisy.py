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
    """Add the counts of a chain in rows that show its whole family. Return their log-likelihood."""
    chain, parents = [*network.links[gate], gate], network.family(gate)[1:]
    pieces = list(zip(sorted(parents), chain, chain[1:], strict=False))

    def moved(factor: Factor, table: Floats, axes: Sequence[int]) -> Floats:
        return table.transpose(list(map(factor.scope.index, axes)))

    steps = [np.exp(moved(network.cpd(p[2]), network.cpd(p[2]).log_values, p)) for p in pieces]
    forward = [np.tile(np.exp(network.cpd(chain[0]).log_values), (len(weights), 1))]
    for (parent, *_), step in zip(pieces, steps, strict=True):
        forward.append(np.einsum("rb,rba->ra", forward[-1], step[columns[parent]]))
    seen = np.eye(forward[-1].shape[1])[columns[gate]]
    chances = (forward.pop() * seen).sum(axis=1)
    backward = (
        seen * np.divide(weights, chances, np.zeros(len(weights)), where=chances > 1e-300)[:, None]
    )
    for piece, step in zip(pieces[::-1], steps[::-1], strict=True):
        ahead = step[columns[piece[0]]] * backward[:, None, :]
        table = moved(network.cpd(piece[2]), tables[piece[2]], piece)
        np.add.at(table, columns[piece[0]], forward.pop()[:, :, None] * ahead)
        backward = ahead.sum(axis=2)
    tables[chain[0]][...] += np.exp(network.cpd(chain[0]).log_values) * backward.sum(axis=0)
    return float(weights @ log(chances))
