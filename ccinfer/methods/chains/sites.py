"""Lay a model out for the sweep kernel.

A *site* is one variable, or a small block, that is drawn given all the others. Its log weights
are a sum of *terms*: tables with a row for each of its states, and a column for each state of a
few neighbours. Small factors share a term, so that one look-up serves them all.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccinfer.jit import kernel
from ccinfer.methods.chains.lanes import CHUNK
from ccinfer.model.flat import FlatGraph, Ragged
from ccinfer.support.arrays import Integers

TO_BITS = 1 / math.log(2)


class Sites(NamedTuple):
    """Each of the first four ends with a row that only marks where the one before it ends."""

    rows: Integers
    """For each site: its number of states, its first term, and its first member."""
    members: Integers
    """A variable, how far one of its states moves the site's, and where it is decoded."""
    terms: Integers
    """Where its table starts, its number of columns, and its first neighbour."""
    neighbours: Integers
    """A variable, and how many columns one of its states moves."""
    tables: NDArray[np.float32]
    """Logs to base two, with a maximum of zero in each column."""


def lay_out(graph: FlatGraph, variables: Ragged, factors: Ragged) -> Sites:
    """Make a site of each row of `variables`, from that row of `factors`, which have no zeros."""
    rows, members, terms, neighbours, inputs, entries = _plan(graph, variables, factors)
    sites = Sites(rows, members, terms, neighbours, np.zeros(entries + CHUNK, np.float32))
    _fill(graph, sites, inputs, factors.items)
    return sites


@kernel
def _plan(
    graph: FlatGraph, variables: Ragged, factors: Ragged
) -> tuple[Integers, Integers, Integers, Integers, Integers, int]:
    """Pack consecutive factors into terms. Term t has the factors from `inputs[t]` on."""
    sizes = graph.sizes
    scopes = graph.scopes
    site_count = len(variables.starts) - 1
    rows = np.zeros((site_count + 1, 3), np.int64)
    members = np.zeros((len(variables.items), 3), np.int64)
    terms = np.zeros((len(factors.items) + site_count + 1, 3), np.int64)
    inputs = np.zeros(len(terms), np.int64)
    most = 0
    for factor in factors.items:
        most += scopes.starts[factor + 1] - scopes.starts[factor]
    neighbours = np.zeros((most, 2), np.int64)
    in_site = np.full(len(sizes), -1)
    in_term = np.full(len(sizes), -1)
    term = neighbour = entries = 0
    for site in range(site_count):
        first = variables.starts[site]
        last = variables.starts[site + 1]
        size = 1
        for member in range(last - 1, first - 1, -1):
            members[member, 0] = variables.items[member]
            members[member, 1] = size
            in_site[variables.items[member]] = site
            size *= sizes[variables.items[member]]
        for member in range(first, last if last > first + 1 else first):
            members[member, 2] = entries
            entries = entries + size
        rows[site, 0] = size
        rows[site, 1] = term
        rows[site, 2] = first
        columns = 1
        terms[term, 2] = neighbour
        inputs[term] = factors.starts[site]
        for index in range(factors.starts[site], factors.starts[site + 1]):
            factor = factors.items[index]
            growth = 1
            scope = scopes.items[scopes.starts[factor] : scopes.starts[factor + 1]]
            for v in scope:
                growth *= sizes[v] if in_site[v] != site and in_term[v] != term else 1
            if growth > 1 and columns > 1 and growth * columns > CHUNK:
                terms[term, 0] = entries
                terms[term, 1] = columns
                entries = entries + size * columns
                term = term + 1
                columns = 1
                terms[term, 2] = neighbour
                inputs[term] = index
            for v in scope:
                if in_site[v] != site and in_term[v] != term:
                    in_term[v] = term
                    neighbours[neighbour, 0] = v
                    neighbours[neighbour, 1] = columns
                    columns = columns * sizes[v]
                    neighbour = neighbour + 1
        terms[term, 0] = entries
        terms[term, 1] = columns
        entries = entries + size * columns
        term = term + 1
    rows[site_count, 1], rows[site_count, 2] = term, len(members)
    terms[term, 2], inputs[term] = neighbour, len(factors.items)
    return rows, members, terms[: term + 1].copy(), neighbours[:neighbour].copy(), inputs, entries


@kernel
def _fill(graph: FlatGraph, sites: Sites, inputs: Integers, factors: Integers) -> None:
    rows, members, terms, neighbours, tables = sites
    sizes = graph.sizes
    states = np.zeros(len(graph.sizes), np.int64)
    logs = np.empty(rows[:, 0].max())
    for site in range(len(rows) - 1):
        size = rows[site, 0]
        first = rows[site, 2]
        last = rows[site + 1, 2]
        for member in range(first, last if last > first + 1 else first):
            for state in range(size):
                own = state // members[member, 1] % sizes[members[member, 0]]
                tables[members[member, 2] + state] = own
        for term in range(rows[site, 1], rows[site + 1, 1]):
            for column in range(terms[term, 1]):
                for k in range(terms[term, 2], terms[term + 1, 2]):
                    states[neighbours[k, 0]] = column // neighbours[k, 1] % sizes[neighbours[k, 0]]
                top = -np.inf
                for state in range(size):
                    for k in range(first, last):
                        states[members[k, 0]] = state // members[k, 1] % sizes[members[k, 0]]
                    logs[state] = 0.0
                    for index in range(inputs[term], inputs[term + 1]):
                        factor = factors[index]
                        cell = graph.table_starts[factor]
                        for k in range(
                            graph.scopes.starts[factor], graph.scopes.starts[factor + 1]
                        ):
                            cell += graph.strides[k] * states[graph.scopes.items[k]]
                        logs[state] += graph.logs[cell]
                    top = max(top, logs[state])
                for state in range(size):
                    place = terms[term, 0] + state * terms[term, 1] + column
                    tables[place] = (logs[state] - top) * TO_BITS
