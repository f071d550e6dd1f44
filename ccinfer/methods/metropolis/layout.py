"""A problem's free variables, functions and leaves, as arrays.

A *leaf* is a variable whose neighbours all have far more neighbours than it has, such as the label
of a point in a mixture. No two leaves share a factor, so each is summed out on its own.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ccinfer.model.flat import FlatGraph, Ragged, places_of, starts_of
from ccinfer.model.functions import Functions
from ccinfer.model.graph import Factor, Scope
from ccinfer.support.arrays import Booleans, Floats, Integers

PLAIN = -1  # a table or a variable that belongs to no node

_HUB = 4  # times as many neighbours as a leaf has


class Layout(NamedTuple):
    """A *node* is what has to be recomputed when an input changes: a function, or else a leaf."""

    tables: FlatGraph
    """First the functions, whose entries are states, then the leaves' factors, and then others."""
    offsets: Integers
    """Where each variable's states start among those of all."""
    free: Integers
    """The variables that chains move."""
    holders: Ragged
    """For each variable, the tables that it is an input of."""
    strides: Integers
    """For each item of `holders`, how far one state of the variable moves in that table."""
    nodes: Integers
    """For each table, the node that it belongs to, or `PLAIN`."""
    results: Integers
    """For each node, its variable."""
    definitions: Integers
    """For each variable, its node, or `PLAIN` if it is free."""
    node_starts: Integers
    """For each node, its first table."""
    leaf_strides: Integers
    """For each table of a leaf, how far one state of the leaf moves in it."""
    leaf_start: int
    """Where the leaves' tables begin among the entries of all."""
    leaf_values: Floats
    """Those tables, not as logs, and each divided by its maximum."""
    leaf_log_scales: Floats
    """For each node, the log of what its tables were divided by."""
    function_count: int
    joints: FlatGraph
    """Wanted outputs of several variables. Only their scopes are read."""
    keys: Integers
    """A random number for each state, whose sum stands for a state of all (Zobrist, 1970)."""

    @classmethod
    def of(cls, functions: Functions, joints: Sequence[Scope]) -> Self:
        graph = functions.weights
        defined = functions.defined
        leaves = _leaves(functions, joints)
        groups = [[Factor(rule.inputs, rule.states.astype(float))] for rule in defined.values()]
        groups += leaves.values()
        summed = {factor for group in leaves.values() for factor in group}
        plain = [factor for factor in graph.factors if factor not in summed]
        grouped = [factor for group in groups for factor in group]
        tables = FlatGraph.of(graph.cardinalities, grouped + plain)

        places = places_of(graph.cardinalities)
        lengths = np.array(list(map(len, groups)), dtype=np.int64)
        nodes = np.append(np.arange(len(groups)).repeat(lengths), np.full(len(plain), PLAIN))
        results = places[[*defined, *leaves]]
        definitions = np.full(len(tables.sizes), PLAIN)
        definitions[results] = np.arange(len(results))
        variables = tables.scopes.items
        rows = tables.scopes.rows
        is_leaf = np.isin(variables, places[list(leaves)])
        leaf_strides = np.zeros(len(nodes), np.int64)
        leaf_strides[rows[is_leaf]] = tables.strides[is_leaf]
        inputs = Ragged.grouping(variables[~is_leaf], np.flatnonzero(~is_leaf), len(tables.sizes))
        leaf_tables = slice(len(defined), len(grouped))
        leaf_values, log_maxima = _scaled(tables, leaf_tables)
        leaf_log_scales = np.bincount(nodes[leaf_tables], log_maxima, len(groups)).astype(float)
        return cls(
            tables,
            tables.offsets,
            places[[variable for variable in functions.free if variable not in leaves]],
            Ragged(inputs.starts, rows[inputs.items]),
            tables.strides[inputs.items],
            nodes,
            results,
            definitions,
            starts_of(lengths),
            leaf_strides,
            int(tables.table_starts[len(defined)]),
            leaf_values,
            leaf_log_scales,
            len(defined),
            FlatGraph.of(graph.cardinalities, list(map(graph.ones, joints))),
            np.random.default_rng(0).integers(-(2**63), 2**63, tables.offsets[-1]),
        )

    @property
    def output_count(self) -> int:
        """All states of all variables, and then the cells of the joints."""
        return int(self.offsets[-1] + self.joints.table_starts[-1])

    @property
    def is_free(self) -> Booleans:
        """For each state of each variable, whether that variable is free."""
        return np.asarray(self.definitions == PLAIN).repeat(self.tables.sizes)


def _scaled(tables: FlatGraph, which: slice) -> tuple[Floats, Floats]:
    """Return the entries of some consecutive tables over their maxima, and the logs of those."""
    starts = tables.table_starts[which.start : which.stop + 1]
    _, highest = tables.extremes()
    log_maxima = np.nan_to_num(highest[which], neginf=0.0)
    logs = tables.logs[starts[0] : starts[-1]] - log_maxima.repeat(np.diff(starts))
    with np.errstate(under="ignore"):
        return np.exp(logs), log_maxima


def _leaves(functions: Functions, joints: Sequence[Scope]) -> dict[int, list[Factor]]:
    """Return the variables whose neighbours are all hubs, each with its factors."""
    graph = functions.weights
    neighbours = functions.weights.neighbours
    needed = {variable for scope in joints for variable in scope}
    needed.update(v for function in functions.defined.values() for v in function.inputs)
    leaves: dict[int, list[Factor]] = {
        variable: []
        for variable in functions.free
        if variable not in needed
        and all(
            len(neighbours[v]) >= _HUB * len(neighbours[variable]) for v in neighbours[variable]
        )
    }
    for factor in graph.factors:
        for variable in leaves.keys() & factor.scope:
            leaves[variable].append(factor)
    return leaves
