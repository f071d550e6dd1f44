"""Take the named tables out of a model, simplify what is left, and map cells between the two."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ccinfer.compiled.base import Batch, Counts, Purpose, Signature
from ccinfer.model.dynamic import cpd_owner
from ccinfer.model.graph import FactorGraph, Scope
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Question, graph_for
from ccinfer.model.simplify import Simplified, simplify
from ccinfer.model.undefined import describe_column, undefined_columns
from ccinfer.questions.weights.reading import WeightedNames
from ccinfer.support.arrays import Floats, Integers


class Wanted(NamedTuple):
    """What to compute. With neither marginals nor a gradient, only the totals are wanted."""

    marginals: tuple[int, ...] = ()
    gradient: bool = False
    purpose: Purpose = Purpose.POSTERIORS


class _NamedTable(NamedTuple):
    variables: Sequence[int]
    cells: Integers
    """The place of each cell among all of the user's, with an axis for each variable."""


class CellMap:
    """A sparse 0/1 matrix, from the cells of the user's tables to those of the simplified graph.

    It has a column for each of the user's `count` cells, and a row for each cell of `scopes`, end
    to end. One more row gathers the tables that simplification has made constants.
    """

    def __init__(self, simplified: Simplified, tables: Sequence[_NamedTable], count: int) -> None:
        scopes = [simplified.scope_of(table.variables) for table in tables]
        self.scopes: list[Scope] = list(dict.fromkeys(filter(None, scopes)))
        sizes = list(map(simplified.graph.cells, self.scopes))
        # A table whose variables are all certain has one cell, and those come last.
        starts = dict(zip([*self.scopes, ()], np.cumsum([0, *sizes]), strict=True))
        rows = [np.empty(0, int)]
        columns = [np.empty(0, int)]
        for table, scope in zip(tables, scopes, strict=True):
            columns.append(np.ravel(table.cells[simplified.index(table.variables)]))
            rows.append(starts[scope] + np.arange(len(columns[-1])))
        places = np.concatenate(rows), np.concatenate(columns)
        self._matrix = sparse.csr_array((np.ones(len(places[0])), places), (sum(sizes) + 1, count))
        self._transposed = self._matrix.T.tocsr()

    def inward(self, logs: Floats) -> tuple[Floats, Floats]:
        """Return the log weights of the scopes, and the log of a constant.

        `logs` and the log weights have a row for each cell, and a column for each set of weights.
        """
        mapped = self._matrix @ logs
        return mapped[:-1], mapped[-1]

    def outward(self, counts: Counts) -> Floats:
        """Return the posterior of each of the user's cells, with a column for each row."""
        is_possible = counts.log_totals > -np.inf
        return np.asarray(self._transposed @ np.vstack([counts.posteriors, is_possible]))


class WeightLayout:
    """The signature to compile, with maps from the user's weights and back to their cells."""

    def __init__(
        self, network: Network, evidence: Evidence, names: WeightedNames, wanted: Wanted
    ) -> None:
        """Raise ImpossibleEvidenceError if no weights could make the evidence possible."""
        tables, replaced, count = _tables(network, evidence, names)
        _check_defined(network, replaced)
        touched = [variable for table in tables for variable in table.variables]
        asked = None if wanted.purpose is Purpose.MAXIMA else (*touched, *wanted.marginals)
        graph = _without(network, replaced, graph_for(network, Question(evidence, asked)))
        self.simplified = simplify(graph, dict(evidence.interventions + evidence.states))
        self.inputs = self.outputs = CellMap(self.simplified, tables, count)
        if not wanted.gradient:
            marginals, count = _likelihood_tables(network, wanted.marginals)
            self.outputs = CellMap(self.simplified, marginals, count)
        self.signature = Signature(
            self.simplified.graph.mentioning_all(),
            outputs=self.outputs.scopes,
            inputs=self.inputs.scopes,
            purpose=wanted.purpose,
        )

    def batch(self, logs: Floats) -> tuple[Batch, Floats]:
        """Return the batch for some weights, and what to add to the log total of each row."""
        log_weights, log_constants = self.inputs.inward(logs)
        batch = Batch(np.empty((len(log_constants), 0), np.int32), log_weights.T)
        return batch, log_constants + self.simplified.log_constant


def _likelihood_tables(network: Network, variables: Sequence[int]) -> tuple[list[_NamedTable], int]:
    """Return a table for each variable, end to end, and their number of cells."""
    tables = []
    count = 0
    for variable, size in zip(variables, network.graph.shape(variables), strict=True):
        tables.append(_NamedTable([variable], count + np.arange(size)))
        count += size
    return tables, count


def _tables(
    network: Network, evidence: Evidence, names: WeightedNames
) -> tuple[list[_NamedTable], set[int], int]:
    """Return the weighted tables, the positions that they replace, and the user's cell count."""
    tables, count = _likelihood_tables(network, names.likelihoods)
    replaced = set()
    starts = {}
    for named in names.parameters:
        starts[named] = count
        count += network.graph.cells(network.record.tables[named][0])
    for position, named in _uses(network, names.parameters):
        if position not in dict(evidence.interventions):
            variables = network.record.tables[position][0]
            order = (network.template or network).cell_orders.get(cpd_owner(network, position))
            cells = np.arange(network.graph.cells(variables)) if order is None else order
            places = starts[named] + cells.reshape(network.graph.shape(variables))
            tables.append(_NamedTable(variables, places))
            replaced.add(position)
    return tables, replaced, count


def _uses(network: Network, named: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Yield the position of each table that is replaced, with the named table that replaces it.

    A dynamic network's CPD is replaced in every slice that has it, unless that slice's is named.
    """
    chosen = set(named)
    for position in network.visible if network.template else named:
        if position in chosen:
            yield position, position
        elif cpd_owner(network, position) in chosen:
            yield position, cpd_owner(network, position)


def _without(network: Network, replaced: set[int], graph: FactorGraph) -> FactorGraph:
    """Drop the replaced tables from `graph`. A gate that is replaced takes its links with it."""
    links = set(network.links_of(replaced))
    dropped = {network.graph.factors[position] for position in (*replaced, *links)}
    sizes = {v: size for v, size in graph.cardinalities.items() if v not in links}
    return FactorGraph(sizes, [factor for factor in graph.factors if factor not in dropped])


def _check_defined(network: Network, replaced: set[int]) -> None:
    """Refuse a CPD with an undefined column, which new parameters might make reachable."""
    if not replaced:
        return
    for child, parents in undefined_columns(network):
        if child not in replaced:
            column = describe_column(network, child, parents)
            raise ValueError(f"{column}, and other parameters may reach it. Fill in the column.")
