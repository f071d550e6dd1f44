"""The one step from a file's nodes and tables to a checked pgmpy model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer.formats.source import Source, shown
from ccinfer.model.conversion import COLUMN_TOLERANCE
from ccinfer.model.graph import MAX_AXES
from ccinfer.model.record import Entry, ModelRecord
from ccinfer.model.rules import Rule
from ccinfer.model.spelling import listed
from ccinfer.support.arrays import Floats

MAX_IMPLIED_ENTRIES = 2**24  # in all tables that a file describes without writing them out


class Row(NamedTuple):
    """The child's distribution for some states of the parents, or with None for all others."""

    place: int
    states: Sequence[int] | None
    words: Sequence[str]


@dataclass(frozen=True)
class Family:
    """A node and its parents. Its table has an axis for each parent, and lastly the child's."""

    source: Source
    place: int
    child: str
    parents: Sequence[str]
    shape: tuple[int, ...]

    def error(self, message: str, place: int | None = None) -> ValueError:
        return self.source.error(place or self.place, f"the table of {shown(self.child)} {message}")

    def numbers(self, words: Sequence[str], count: int) -> Floats:
        """Parse exactly `count` weights."""
        values = self.source.weights(self.place, words, self.child)
        if len(values) != count:
            raise self.error(f"needs {count:,} numbers, but has {len(values):,}.")
        return values

    def checked(self, table: Floats) -> Floats:
        """Return `table` if each row sums to 1 or is wholly undefined, and otherwise raise."""
        is_nan = np.isnan(table)
        if is_nan.any():
            if (is_nan.any(axis=-1) != is_nan.all(axis=-1)).any():
                raise self.error("has a row that is only partly NaN.")
            self.source.warn(
                self.place,
                f"the table of {shown(self.child)} has undefined rows. A question that can reach "
                "one will be refused.",
            )
        sum_error = _worst_sum_error(table)
        if sum_error > COLUMN_TOLERANCE:
            raise self.error(f"has a row whose sum misses 1 by {sum_error:g}.")
        return table

    def child_fastest(self, words: Sequence[str]) -> Floats:
        """Parse a flat table in which the child's state changes fastest."""
        return self.numbers(words, math.prod(self.shape)).reshape(self.shape)


class Declarations:
    """The nodes and tables of a file. A reader declares every node, and then gives each a table."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.name = ""
        self.states: dict[str, dict[str, int]] = {}
        """For each node, the position of each of its states."""
        self.properties: dict[str, dict[str, str]] = {}
        self._places: dict[str, int] = {}
        self._tables: dict[str, tuple[Family, Floats | Rule]] = {}
        self._implied_entries = 0
        self._transposed: list[Family] = []
        """The tables that sum to 1 only in the opposite order to their format's."""
        self._either_way: list[tuple[Family, Floats]] = []
        """The tables that sum to 1 in both orders, each as it reads in the opposite one."""

    def add_node(self, place: int, name: str, states: Sequence[str]) -> None:
        if not name:
            raise self.source.error(place, "a node has no name.")
        if name in self.states:
            raise self.source.error(place, f"the node {shown(name)} is declared twice.")
        if not states:
            raise self.source.error(place, f"the node {shown(name)} has no states.")
        if "" in states:
            raise self.source.error(place, f"the node {shown(name)} has a state with no name.")
        numbered: dict[str, int] = {}
        for index, state in enumerate(states):
            while state in numbered:  # pgmpy's XMLBIF spells both <7 and >=7 as _7
                state += f" ({index})"
            numbered[state] = index
        if list(numbered) != list(states):
            message = f"the node {shown(name)} repeats a state, and now has {listed([*numbered])}."
            self.source.warn(place, message)
        self.states[name] = numbered
        self._places[name] = place

    def skip_utility(self, place: int, name: str) -> None:
        message = f"the utility node {shown(name)} is left out. It changes no probability."
        self.source.warn(place, message)

    def skip_finding(self, place: int, name: str) -> None:
        message = f"the finding on {shown(name)} is not part of the model. Pass it as evidence."
        self.source.warn(place, message)

    def family(
        self, place: int, child: str, parents: Sequence[str], *, is_gate: bool = False
    ) -> Family:
        """Check the heading of a table. A gate has no table, so it may have many more parents."""
        members = [*parents, child]
        unknown = [name for name in members if name not in self.states]
        if unknown:
            message = f"the table of {shown(child)} names {shown(unknown[0])}, which is no node."
            raise self.source.error(place, message)
        shape = tuple(len(self.states[name]) for name in members)
        family = Family(self.source, place, child, parents, shape)
        if child in self._tables:
            raise family.error("is given twice.")
        if len(set(members)) < len(members):
            raise family.error("names a node twice.")
        if len(members) > MAX_AXES and not is_gate:
            raise family.error(f"has more than the limit of {MAX_AXES} nodes.")
        return family

    def state(self, place: int, name: str, state: str) -> int:
        """Return the position of a state of the node `name`."""
        states = self.states[name]
        if state not in states:
            message = (
                f"the node {shown(name)} has no state {shown(state)}, only {listed([*states])}."
            )
            raise self.source.error(place, message)
        return states[state]

    def reserve(self, place: int, name: str, entries: int) -> None:
        """Count entries that the file implies but does not write out, and raise past the limit.

        Call this before building anything that is larger than its description.
        """
        self._implied_entries += entries
        if self._implied_entries > MAX_IMPLIED_ENTRIES:
            raise self.source.error(
                place,
                f"the node {shown(name)} expands to about 10^{math.log10(entries):.0f} entries. "
                f"The limit is {MAX_IMPLIED_ENTRIES:,} for all that a file does not write out.",
            )

    def blank(self, family: Family) -> Floats:
        self.reserve(family.place, family.child, math.prod(family.shape))
        return np.zeros(family.shape)

    def from_outcomes(self, family: Family, states: Sequence[int]) -> Floats:
        """Make a deterministic table, given the child's state for each state of the parents."""
        count = math.prod(family.shape[:-1])
        if len(states) != count:
            raise family.error(f"needs {count:,} states, but has {len(states):,}.")
        table = self.blank(family)
        table.reshape(count, -1)[np.arange(count), states] = 1.0
        return table

    def from_rows(self, family: Family, rows: Sequence[Row]) -> Floats:
        """Make a table from rows in any order. A default row fills those that are missing."""
        *shape, size = family.shape
        for row in rows:
            if len(row.words) != size:
                raise family.error(f"needs {size} numbers a row, not {len(row.words)}.", row.place)
        values = family.numbers([word for row in rows for word in row.words], size * len(rows))
        values = values.reshape(-1, size)
        row_by_states = dict[tuple[int, ...] | None, int]()
        for index, row in enumerate(rows):
            states = None if row.states is None else tuple(row.states)
            first = row_by_states.setdefault(states, index)
            if first != index and (values[first] != values[index]).any():
                raise family.error("has two different rows for the same states.", row.place)
        default = row_by_states.pop(None, None)
        if default is not None:
            table: Floats = self.blank(family) + values[default]
        elif len(row_by_states) == math.prod(shape):
            table = np.empty(family.shape)
        else:
            raise family.error(f"has {len(row_by_states):,} of its {math.prod(shape):,} rows.")
        if row_by_states:
            states_by_parent = tuple(np.array(list(row_by_states), dtype=np.intp).T)
            table[states_by_parent] = values[list(row_by_states.values())]
        return table

    def child_slowest(self, family: Family, words: Sequence[str]) -> Floats:
        """Parse a flat table in which, by the specification, the child's state changes slowest.

        If only the opposite order gives distributions, it is read in that order, with a warning.
        """
        transposed = family.child_fastest(words)
        table = np.moveaxis(transposed.reshape(family.shape[-1], *family.shape[:-1]), 0, -1)
        if _worst_sum_error(transposed) > COLUMN_TOLERANCE or np.array_equal(table, transposed):
            return table
        if _worst_sum_error(table) <= COLUMN_TOLERANCE:
            self._either_way.append((family, transposed))
            return table
        self._transposed.append(family)
        self.source.warn(
            family.place,
            f"the table of {shown(family.child)} sums to 1 only with that node's states changing "
            "fastest, which is not this format's order. It was read that way.",
        )
        return transposed

    def add_table(self, family: Family, table: Floats) -> None:
        self._tables[family.child] = family, family.checked(table)

    def add_gate(self, family: Family, rule: Rule) -> None:
        self._tables[family.child] = family, rule

    def model(self) -> DiscreteBayesianNetwork:
        """Check that every node has a table and that there is no cycle, and build the model."""
        if not self.states:
            raise self.source.error(0, "the file has no nodes. It is empty or truncated.")
        for name in self.states:
            if name not in self._tables:
                message = f"the node {shown(name)} has no table. The file may be truncated."
                raise self.source.error(self._places[name], message)
        if self._transposed:
            self._transpose_ambiguous_tables()
        self._check_acyclic()

        numbers = {name: number for number, name in enumerate(self.states)}
        tables: list[Entry] = []
        for name in self.states:
            family, table = self._tables[name]
            scope = [numbers[member] for member in (family.child, *family.parents)]
            tables.append((scope, child_first(table)))
        states = [list(labels) for labels in self.states.values()]
        model = ModelRecord("DiscreteBayesianNetwork", list(numbers), states, tables).build()
        model.name = self.name
        for name, properties in self.properties.items():
            model.nodes[name].update(properties)
        return model

    def _transpose_ambiguous_tables(self) -> None:
        """One table in the opposite order shows that the file's writer uses that order."""
        for family, transposed in self._either_way:
            self._tables[family.child] = family, transposed
            self.source.warn(
                family.place,
                f"the table of {shown(family.child)} sums to 1 in either order. It was read like "
                f"that of {shown(self._transposed[0].child)}, with its states changing fastest.",
            )

    def _check_acyclic(self) -> None:
        parents = {child: family.parents for child, (family, _) in self._tables.items()}
        try:
            TopologicalSorter(parents).prepare()
        except CycleError as error:
            cycle = error.args[1]
            family, _ = self._tables[cycle[0]]
            message = f"the arcs form a cycle: {listed(cycle)}."
            raise self.source.error(family.place, message) from None


def intervals(ends: Sequence[str]) -> list[str]:
    """Name the states of a node that is cut into ranges."""
    return [f"{low} to {high}" for low, high in zip(ends, ends[1:], strict=False)]


def child_first(table: Floats | Rule) -> Floats | Rule:
    """Move the child's axis from last, where files have it, to first, where pgmpy has it."""
    return table if isinstance(table, Rule) else np.moveaxis(table, -1, 0)


def _worst_sum_error(table: Floats) -> float:
    """Return how far from 1 the sum of any row is. A row that is wholly undefined is exempt."""
    with np.errstate(over="ignore"):
        errors = abs(table.sum(axis=-1) - 1)
    is_undefined = np.isnan(table).all(axis=-1)
    return float(np.where(is_undefined, 0.0, np.nan_to_num(errors, nan=1.0)).max())
