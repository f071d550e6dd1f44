"""The parameters of a noisy gate, as the rows of one table: those of its parents, then its leak."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ccinfer.model.graph import Factor
from ccinfer.model.links import order_of
from ccinfer.model.network import Network
from ccinfer.model.rules import Noisy
from ccinfer.support.arrays import Floats, Integers, log

_SMOOTHING = 0.02  # of a starting row with a zero, which EM could never leave


class NoisyRows:
    """A state with no effect has no row, and those in which a noisy-OR's cause is on share one."""

    def __init__(self, network: Network, gate: int) -> None:
        self._gate, rule = gate, self._rule(network, gate)
        self._order, self._owners, count = order_of(network.family(gate)[1:]), {}, 0
        for k in self._order:
            is_active = rule.picks[k][:, -rule.is_descending] < 1 if rule.on is None else rule.on[k]
            steps = is_active.cumsum() if rule.on is None else is_active
            self._owners[k] = np.where(is_active, count + steps - 1, -1)
            count += int(steps.max())
        self._shape = count + 1, len(rule.leak)

    def of(self, network: Network) -> Floats:
        rule, rows = self._rule(network, self._gate), np.empty(self._shape)
        for k, owners in self._owners.items():
            rows[owners[owners >= 0]] = rule.picks[k][owners >= 0]
        rows[-1] = rule.leak
        return rows

    def smoothed(self, network: Network) -> Floats:
        rows = self.of(network)
        return np.asarray(rows + _SMOOTHING * (rows.min(axis=1)[:, None] == 0) / self._shape[1])

    def rule(self, network: Network, rows: Floats) -> Noisy:
        old = self._rule(network, self._gate)
        picks = [
            np.where(self._owners[k][:, None] >= 0, rows[self._owners[k]], own)
            for k, own in enumerate(old.picks)
        ]
        return replace(old, picks=picks, leak=rows[-1])

    def counts(self, network: Network, tables: Sequence[Floats]) -> Floats:
        """Where a link stays as it was, the pick was any that does not beat it."""
        rule, rows = self._rule(network, self._gate), np.zeros(self._shape)
        chain, parents = [*network.links[self._gate], self._gate], network.family(self._gate)[1:]
        rows[-1] = tables[chain[0]]
        for k, before, after in zip(self._order, chain, chain[1:], strict=False):
            axes = list(map(network.cpd(after).scope.index, (parents[k], before, after)))
            steps, owners = tables[after].transpose(axes), self._owners[k]
            hidden = rule.picks[k][:, None, :] * ~rule.beats
            hidden /= np.maximum(hidden.sum(axis=2, keepdims=True), 1e-300)
            stayed = np.diagonal(steps, axis1=1, axis2=2)[..., None]
            picked = (steps * rule.beats + stayed * hidden).sum(axis=1)
            np.add.at(rows, owners[owners >= 0], picked[owners >= 0])
        return rows

    @staticmethod
    def _rule(network: Network, gate: int) -> Noisy:
        _, rule = network.record.gates[gate]
        assert isinstance(rule, Noisy)
        return rule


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
