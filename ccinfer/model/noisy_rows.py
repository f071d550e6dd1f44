"""The parameters of a noisy gate as one table, for learning and for derivatives."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ccinfer.model.links import order_of
from ccinfer.model.network import Network
from ccinfer.model.rules import Noisy
from ccinfer.support.arrays import Floats

_SMOOTHING = 0.02  # spread over an initial row that has a zero, which EM could never leave
_LOG_FLOOR = -600  # keeps a divisor above zero


class NoisyRows:
    """Maps a noisy gate to a table whose rows are distributions over the child's states.

    There is a row for each state of each parent, and a last one for the leak. A state with no
    effect has no row, and the states in which a noisy-OR's cause is on share one.
    """

    def __init__(self, network: Network, gate: int) -> None:
        self._gate = gate
        rule = self._rule(network, gate)
        self._order = order_of(network.family(gate)[1:])
        self._row_of_state = {}
        """For each parent by its position, the row of each of its states, or -1 for none."""
        weakest = -1 if rule.is_descending else 0
        count = 0
        for k in self._order:
            if rule.on is None:
                is_active = rule.picks[k][:, weakest] < 1
                ranks = is_active.cumsum()  # from 1, among this parent's rows
            else:
                is_active = rule.on[k]
                ranks = is_active.astype(np.int64)
            self._row_of_state[k] = np.where(is_active, count + ranks - 1, -1)
            count += int(ranks.max())
        self._shape = count + 1, len(rule.leak)

    def of(self, network: Network) -> Floats:
        """Return the rows that the gate has in `network`."""
        rule = self._rule(network, self._gate)
        rows = np.empty(self._shape)
        for k, row_of_state in self._row_of_state.items():
            has_row = row_of_state >= 0
            rows[row_of_state[has_row]] = rule.picks[k][has_row]
        rows[-1] = rule.leak
        return rows

    def smoothed(self, network: Network) -> Floats:
        """Return the rows with no zeros left. They are not normalised again."""
        rows = self.of(network)
        has_zero = rows.min(axis=1, keepdims=True) == 0
        return np.asarray(rows + np.where(has_zero, _SMOOTHING / rows.shape[1], 0.0))

    def rule(self, network: Network, rows: Floats) -> Noisy:
        """Return the gate's rule, with its parameters replaced by `rows`."""
        old = self._rule(network, self._gate)
        picks = []
        for k, old_picks in enumerate(old.picks):
            row_of_state = self._row_of_state[k]
            picks.append(np.where(row_of_state[:, None] >= 0, rows[row_of_state], old_picks))
        return replace(old, picks=picks, leak=rows[-1])

    def derivatives(self, network: Network, tables: Mapping[int, Floats]) -> Floats:
        """Turn derivatives with respect to the chain's tables into ones for the rows."""
        rule = self._rule(network, self._gate)
        rows = np.zeros(self._shape)
        chain = [*network.links[self._gate], self._gate]
        parents = network.family(self._gate)[1:]
        rows[-1] = tables[chain[0]]
        for k, before, after in zip(self._order, chain, chain[1:], strict=False):
            axes = list(map(network.cpd(after).scope.index, (parents[k], before, after)))
            steps = tables[after].transpose(axes)
            # A pick that does not beat the link leaves it as it was.
            stayed = np.diagonal(steps, axis1=1, axis2=2)[..., None]
            picked = np.where(rule.beats, steps, stayed).sum(axis=1)
            row_of_state = self._row_of_state[k]
            has_row = row_of_state >= 0
            np.add.at(rows, row_of_state[has_row], picked[has_row])
        return rows

    def counts(self, network: Network, tables: Sequence[Floats]) -> Floats:
        """Turn expected counts for the chain's tables into expected counts for the rows.

        An entry's expected count is its value times the derivative of the log-likelihood.
        """
        chain = [*network.links[self._gate], self._gate]
        ratios = {v: tables[v] / np.exp(network.cpd(v).log_values.clip(_LOG_FLOOR)) for v in chain}
        return self.of(network) * self.derivatives(network, ratios)

    def labels(self, network: Network) -> Iterator[tuple[Hashable, ...]]:
        """For each row, the state of the one parent that it is about, and None for the others."""
        parents = network.family(self._gate)[1:]
        for k, row_of_state in self._row_of_state.items():
            for row in np.unique(row_of_state[row_of_state >= 0]):
                states = tuple(itertools.compress(network.states[parents[k]], row_of_state == row))
                label: list[Hashable] = [None] * len(parents)
                label[k] = states[0] if len(states) == 1 else states
                yield tuple(label)
        yield (None,) * len(parents)

    @staticmethod
    def _rule(network: Network, gate: int) -> Noisy:
        _, rule = network.record.gates[gate]
        assert isinstance(rule, Noisy)
        return rule
