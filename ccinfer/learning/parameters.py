"""What is learned of a network: a table for each variable, whose rows or columns sum to one."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ccinfer.model.dynamic import cpd_owner, is_a_copy, is_template
from ccinfer.model.graph import Factor
from ccinfer.model.links import chained
from ccinfer.model.network import Network
from ccinfer.model.noisy_rows import NoisyRows
from ccinfer.model.rules import Logical
from ccinfer.support.arrays import Floats, log

Tables = Mapping[int, Floats]
"""For each variable that is learned, with the axes of its factor, or as `NoisyRows`."""


class Parameters:
    """A node of a dynamic network whose two slices start alike keeps one table for all."""

    def __init__(self, network: Network, fixed: Collection[int]) -> None:
        gates = network.record.gates
        self.twins = _twins(network)
        held = {
            *fixed,
            *_timeless(network),
            *(v for v, (_, rule) in gates.items() if isinstance(rule, Logical)),
        }
        held |= {self.twins[variable] for variable in held if variable in self.twins}
        self.variables = [variable for variable in network.visible if variable not in held]
        self.noisy = {v: NoisyRows(network, v) for v in self.variables if v in gates}

    def of(self, network: Network) -> Tables:
        return {
            v: self.noisy[v].of(network) if v in self.noisy else np.exp(network.cpd(v).log_values)
            for v in self.variables
        }

    def factors_in(self, network: Network) -> list[int]:
        """List the factors that are learned, in a network that may be unrolled."""
        learned = set(self.variables)
        variables = [v for v in network.visible if cpd_owner(network, v) in learned]
        return sorted([*variables, *network.links_of(variables)])

    def smoothed(self, network: Network) -> Network:
        rows = {variable: own.smoothed(network) for variable, own in self.noisy.items()}
        return self.maximized(network, rows) if rows else network

    def counts(self, network: Network, tables: Sequence[Floats]) -> Tables:
        """Turn the counts of a graph's factors into those of the parameters."""
        own = {
            v: self.noisy[v].counts(network, tables) if v in self.noisy else tables[v]
            for v in self.variables
        }
        return {v: own[v] + own[self.twins[v]] if v in self.twins else own[v] for v in own}

    def maximized(self, network: Network, counts: Tables) -> Network:
        """A column that nothing counts towards is uniform, as in pgmpy."""
        entries = list(network.record.tables)
        factors = list(network.graph.factors[: len(entries)])
        for variable, table in counts.items():
            family = entries[variable][0]
            scope = factors[variable].scope
            axis = 1 if variable in self.noisy else scope.index(variable)
            table = table + (table.sum(axis, keepdims=True) == 0)
            table /= table.sum(axis, keepdims=True)
            if variable in self.noisy:
                entries[variable] = family, self.noisy[variable].rule(network, table)
            else:
                entries[variable] = family, table.transpose(list(map(scope.index, family)))
                factors[variable] = Factor(scope, log(table))
        record = replace(network.record, tables=entries)
        return replace(network, record=record, graph=chained(record, factors)[0])

    def log_prior(self, network: Network, prior: Tables) -> float:
        own = self.of(network)
        once = (v for v in self.variables if self.twins.get(v, v) >= v)
        return math.fsum(prior[v][prior[v] > 0] @ log(own[v][prior[v] > 0]) for v in once)


def _twins(network: Network) -> dict[int, int]:
    width = len(network.names) // 2
    found = dict[int, int]()
    for first in range(width if is_template(network) else 0):
        later = first + width
        chains = ([*network.links_of([v]), v] for v in (first, later))
        tables = [[network.cpd(link).log_values for link in chain] for chain in chains]
        is_alike = {v + width for v in network.family(first)} == set(network.family(later))
        is_alike = is_alike and len(tables[0]) == len(tables[1])
        if is_alike and all(map(np.array_equal, *tables)):
            found |= {first: later, later: first}
    return found


def _timeless(network: Network) -> list[int]:
    width = len(network.names) // 2
    later = range(width, 2 * width) if is_template(network) else ()
    return [variable for variable in later if is_a_copy(network, variable)]
