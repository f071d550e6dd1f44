"""Which tables of a network are learned, and the M-step, which normalises their counts."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ccinfer.model.dynamic import cpd_owner, is_static, is_template
from ccinfer.model.graph import Factor
from ccinfer.model.links import chained
from ccinfer.model.network import Network
from ccinfer.model.noisy_rows import NoisyRows
from ccinfer.model.rules import Logical
from ccinfer.support.arrays import Floats, log

Tables = Mapping[int, Floats]
"""For each variable that is learned, with the axes of its factor, or as `NoisyRows`."""


class Parameters:
    """The free parameters of a network: all but fixed CPDs, logical gates and static nodes.

    In a dynamic network, a node whose two slices start with the same CPD keeps one table for both.
    `twins` maps each of the two tied variables to the other.
    """

    def __init__(self, network: Network, fixed: Collection[int]) -> None:
        gates = network.record.gates
        self.twins = _tied_variables(network)
        logical = [gate for gate, (_, rule) in gates.items() if isinstance(rule, Logical)]
        constant = {*fixed, *_static_copies(network), *logical}
        constant |= {self.twins[variable] for variable in constant if variable in self.twins}
        self.variables = [variable for variable in network.visible if variable not in constant]
        self.noisy = {v: NoisyRows(network, v) for v in self.variables if v in gates}

    def tables(self, network: Network) -> Tables:
        """Return the present values of the parameters, as probabilities."""
        tables = {}
        for variable in self.variables:
            if variable in self.noisy:
                tables[variable] = self.noisy[variable].of(network)
            else:
                tables[variable] = np.exp(network.cpd(variable).log_values)
        return tables

    def factors_in(self, network: Network) -> list[int]:
        """List the factors that are learned, in a network that may be unrolled."""
        learned = set(self.variables)
        variables = [v for v in network.visible if cpd_owner(network, v) in learned]
        return sorted([*variables, *network.links_of(variables)])

    def smoothed(self, network: Network) -> Network:
        """Move the parameters of noisy gates away from zero, which EM could never leave."""
        tables = {gate: rows.smoothed(network) for gate, rows in self.noisy.items()}
        return self.maximized(network, tables) if tables else network

    def counts(self, network: Network, factor_counts: Sequence[Floats]) -> Tables:
        """Turn the counts of a graph's factors into those of the parameters."""
        untied = {}
        for variable in self.variables:
            if variable in self.noisy:
                untied[variable] = self.noisy[variable].counts(network, factor_counts)
            else:
                untied[variable] = factor_counts[variable]
        counts = dict(untied)
        for variable, twin in self.twins.items():
            if variable in untied:
                counts[variable] = untied[variable] + untied[twin]
        return counts

    def maximized(self, network: Network, counts: Tables) -> Network:
        """Return the network whose parameters are the normalised counts.

        A column that nothing counts towards is uniform, as in pgmpy.
        """
        entries = list(network.record.tables)
        factors = list(network.graph.factors[: len(entries)])
        for variable, table in counts.items():
            family, _ = entries[variable]
            scope = factors[variable].scope
            axis = 1 if variable in self.noisy else scope.index(variable)
            is_empty = table.sum(axis, keepdims=True) == 0
            table = table + is_empty  # a count of one in each cell of an empty column
            table /= table.sum(axis, keepdims=True)
            if variable in self.noisy:
                entries[variable] = family, self.noisy[variable].rule(network, table)
            else:
                entries[variable] = family, table.transpose([scope.index(v) for v in family])
                factors[variable] = Factor(scope, log(table))
        record = replace(network.record, tables=entries)
        return replace(network, record=record, graph=chained(record, factors)[0])

    def log_prior(self, network: Network, prior: Tables) -> float:
        """Return the log density, up to a constant, of the Dirichlet prior with these counts."""
        tables = self.tables(network)
        terms = []
        for variable in self.variables:
            if self.twins.get(variable, variable) < variable:
                continue  # a tied table counts once
            has_count = prior[variable] > 0
            terms.append(prior[variable][has_count] @ log(tables[variable][has_count]))
        return math.fsum(terms)


def _tied_variables(network: Network) -> dict[int, int]:
    """Pair the two slices of each node that has the same parents and tables in both."""
    if not is_template(network):
        return {}

    def tables_of(variable: int) -> list[Floats]:
        chain = [*network.links_of([variable]), variable]
        return [network.cpd(link).log_values for link in chain]

    width = len(network.names) // 2
    twins = {}
    for first in range(width):
        later = first + width
        if {v + width for v in network.family(first)} != set(network.family(later)):
            continue
        first_tables = tables_of(first)
        later_tables = tables_of(later)
        if len(first_tables) != len(later_tables):
            continue
        if all(map(np.array_equal, first_tables, later_tables)):
            twins[first] = later
            twins[later] = first
    return twins


def _static_copies(network: Network) -> list[int]:
    """List the variables of the second slice that only copy a node which never changes."""
    if not is_template(network):
        return []
    width = len(network.names) // 2
    return [variable for variable in range(width, 2 * width) if is_static(network, variable)]
