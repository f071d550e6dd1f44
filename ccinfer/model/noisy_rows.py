"""The parameters of a noisy gate, as the rows of one table: those of its parents, then its leak."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ccinfer.model.links import order_of
from ccinfer.model.network import Network
from ccinfer.model.rules import Noisy
from ccinfer.support.arrays import Floats

_SMOOTHING = 0.02  # of a starting row with a zero, which EM could never leave


class NoisyRows:
    """A state with no effect has no row, and those in which a noisy-OR's cause is on share one."""

    def __init__(self, network: Network, gate: int) -> None:
        self._gate, rule = gate, self._rule(network, gate)
        self._order = order_of(network.family(gate)[1:])
        self._owners = {}
        count = 0
        for k in self._order:
            is_active = rule.picks[k][:, -rule.is_descending] < 1 if rule.on is None else rule.on[k]
            steps = is_active.cumsum() if rule.on is None else is_active
            self._owners[k] = np.where(is_active, count + steps - 1, -1)
            count += int(steps.max())
        self._shape = count + 1, len(rule.leak)

    def of(self, network: Network) -> Floats:
        rule = self._rule(network, self._gate)
        rows = np.empty(self._shape)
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

    def derivatives(self, network: Network, tables: Mapping[int, Floats]) -> Floats:
        """Turn those for the tables of the chain into those for the rows."""
        rule = self._rule(network, self._gate)
        rows = np.zeros(self._shape)
        chain = [*network.links[self._gate], self._gate]
        parents = network.family(self._gate)[1:]
        rows[-1] = tables[chain[0]]
        for k, before, after in zip(self._order, chain, chain[1:], strict=False):
            axes = list(map(network.cpd(after).scope.index, (parents[k], before, after)))
            steps = tables[after].transpose(axes)
            owners = self._owners[k]
            # A pick that does not beat the link leaves it as it was.
            stayed = np.diagonal(steps, axis1=1, axis2=2)[..., None]
            picked = np.where(rule.beats, steps, stayed).sum(axis=1)
            np.add.at(rows, owners[owners >= 0], picked[owners >= 0])
        return rows

    def counts(self, network: Network, tables: Sequence[Floats]) -> Floats:
        """An entry's expected count is its value times the derivative of the log-likelihood."""
        chain = [*network.links[self._gate], self._gate]
        ratios = {v: tables[v] / np.exp(network.cpd(v).log_values.clip(-600)) for v in chain}
        return self.of(network) * self.derivatives(network, ratios)

    def labels(self, network: Network) -> Iterator[tuple[Hashable, ...]]:
        """For each row, the state of the one parent that it is about, and None for the others."""
        parents = network.family(self._gate)[1:]
        for k, owners in self._owners.items():
            for owner in np.unique(owners[owners >= 0]):
                own = tuple(itertools.compress(network.states[parents[k]], owners == owner))
                yield (
                    (None,) * k
                    + (own if len(own) == 1 else (own,))
                    + (None,) * (len(parents) - k - 1)
                )
        yield (None,) * len(parents)

    @staticmethod
    def _rule(network: Network, gate: int) -> Noisy:
        _, rule = network.record.gates[gate]
        assert isinstance(rule, Noisy)
        return rule
