"""Lay a model out for the sweep kernel.

A *site* is one variable, or a small block, that is drawn given all the others. Its log weights
are a sum of *terms*: tables with a row for each of its states, and a column for each state of a
few neighbours. Small factors share a term, so that one look-up serves them all.
"""

import math
from typing import NamedTuple

import numpy as np

from ccinfer.jit import kernel
from ccinfer.methods.chains.simd import CHUNK, Floats32
from ccinfer.model.flat import FlatGraph, Ragged
from ccinfer.support.arrays import Integers

TO_BITS = 1 / math.log(2)

# The columns of `Sites.rows`, of `Sites.members` and `Sites.neighbours`, and of `Sites.terms`.
SITE_SIZE, FIRST_TERM, FIRST_MEMBER = range(3)
VARIABLE, STRIDE, DECODER = range(3)
TABLE_START, WIDTH, FIRST_NEIGHBOUR = range(3)


class Sites(NamedTuple):
    """A site's terms and members, and a term's neighbours, end where the next one's begin.

    So `rows` and `terms` each have one more row, which only marks the end of the last.
    """

    rows: Integers
    """For each site: its number of states, its first term, and its first member."""
    members: Integers
    """For each variable of a site: the variable, its stride in the site's state, and its decoder.

    The decoder is where `tables` lists its state for each of the site's. Only blocks have one.
    """
    terms: Integers
    """For each term: where its table starts, its number of columns, and its first neighbour."""
    neighbours: Integers
    """For each neighbour of a term: the variable, and its stride among the term's columns."""
    tables: Floats32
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
    most_neighbours = 0
    for factor in factors.items:
        most_neighbours += scopes.starts[factor + 1] - scopes.starts[factor]
    neighbours = np.zeros((most_neighbours, 2), np.int64)
    # The latest site and term that each variable has joined.
    in_site = np.full(len(sizes), -1)
    in_term = np.full(len(sizes), -1)
    term = 0
    neighbour = 0
    entries = 0
    for site in range(site_count):
        first = variables.starts[site]
        last = variables.starts[site + 1]
        size = 1
        for member in range(last - 1, first - 1, -1):
            members[member, VARIABLE] = variables.items[member]
            members[member, STRIDE] = size
            in_site[variables.items[member]] = site
            size *= sizes[variables.items[member]]
        if last > first + 1:
            for member in range(first, last):
                members[member, DECODER] = entries
                entries = entries + size
        rows[site, SITE_SIZE] = size
        rows[site, FIRST_TERM] = term
        rows[site, FIRST_MEMBER] = first
        columns = 1
        terms[term, FIRST_NEIGHBOUR] = neighbour
        inputs[term] = factors.starts[site]
        for index in range(factors.starts[site], factors.starts[site + 1]):
            factor = factors.items[index]
            growth = 1
            scope = scopes.items[scopes.starts[factor] : scopes.starts[factor + 1]]
            for v in scope:
                if in_site[v] != site and in_term[v] != term:
                    growth *= sizes[v]
            if growth > 1 and columns > 1 and growth * columns > CHUNK:  # start another term
                terms[term, TABLE_START] = entries
                terms[term, WIDTH] = columns
                entries = entries + size * columns
                term = term + 1
                columns = 1
                terms[term, FIRST_NEIGHBOUR] = neighbour
                inputs[term] = index
            for v in scope:
                if in_site[v] != site and in_term[v] != term:
                    in_term[v] = term
                    neighbours[neighbour, VARIABLE] = v
                    neighbours[neighbour, STRIDE] = columns
                    columns = columns * sizes[v]
                    neighbour = neighbour + 1
        terms[term, TABLE_START] = entries
        terms[term, WIDTH] = columns
        entries = entries + size * columns
        term = term + 1
    rows[site_count, FIRST_TERM] = term
    rows[site_count, FIRST_MEMBER] = len(members)
    terms[term, FIRST_NEIGHBOUR] = neighbour
    inputs[term] = len(factors.items)
    return rows, members, terms[: term + 1].copy(), neighbours[:neighbour].copy(), inputs, entries


@kernel
def _fill(graph: FlatGraph, sites: Sites, inputs: Integers, factors: Integers) -> None:
    """Write the decoders and the terms into `sites.tables`."""
    rows, members, terms, neighbours, tables = sites
    sizes = graph.sizes
    scopes = graph.scopes
    states = np.zeros(len(graph.sizes), np.int64)
    logs = np.empty(rows[:, SITE_SIZE].max())
    for site in range(len(rows) - 1):
        size = rows[site, SITE_SIZE]
        first = rows[site, FIRST_MEMBER]
        last = rows[site + 1, FIRST_MEMBER]
        if last > first + 1:
            for member in range(first, last):
                for state in range(size):
                    decoded = state // members[member, STRIDE] % sizes[members[member, VARIABLE]]
                    tables[members[member, DECODER] + state] = decoded
        for term in range(rows[site, FIRST_TERM], rows[site + 1, FIRST_TERM]):
            for column in range(terms[term, WIDTH]):
                for k in range(terms[term, FIRST_NEIGHBOUR], terms[term + 1, FIRST_NEIGHBOUR]):
                    variable = neighbours[k, VARIABLE]
                    states[variable] = column // neighbours[k, STRIDE] % sizes[variable]
                top = -np.inf
                for state in range(size):
                    for k in range(first, last):
                        variable = members[k, VARIABLE]
                        states[variable] = state // members[k, STRIDE] % sizes[variable]
                    logs[state] = 0.0
                    for index in range(inputs[term], inputs[term + 1]):
                        factor = factors[index]
                        cell = graph.table_starts[factor]
                        for k in range(scopes.starts[factor], scopes.starts[factor + 1]):
                            cell += graph.strides[k] * states[scopes.items[k]]
                        logs[state] += graph.logs[cell]
                    top = max(top, logs[state])
                for state in range(size):
                    place = terms[term, TABLE_START] + state * terms[term, WIDTH] + column
                    tables[place] = (logs[state] - top) * TO_BITS
