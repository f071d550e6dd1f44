"""The one step from a file's nodes and tables to a checked pgmpy model."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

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
        values = self.source.weights(self.place, words, self.child)
        if len(values) != count:
            raise self.error(f"needs {count:,} numbers, but has {len(values):,}.")
        return values

    def checked(self, table: Floats) -> Floats:
        is_nan = np.isnan(table)
        if is_nan.any():
            if (is_nan.any(axis=-1) != is_nan.all(axis=-1)).any():
                raise self.error("has a row that is only partly NaN.")
            self.source.warn(
                self.place,
                f"the table of {shown(self.child)} has undefined rows. A question that can reach "
                "one will be refused.",
            )
        miss = _worst_miss(table)
        if miss > COLUMN_TOLERANCE:
            raise self.error(f"has a row whose sum misses 1 by {miss:g}.")
        return table

    def child_fastest(self, words: Sequence[str]) -> Floats:
        return self.numbers(words, math.prod(self.shape)).reshape(self.shape)


class Declarations:
    """Readers declare every node, and then give each a table."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.name = ""
        self.states: dict[str, dict[str, int]] = {}
        self.properties: dict[str, dict[str, str]] = {}
        self._places: dict[str, int] = {}
        self._tables: dict[str, tuple[Family, Floats | Rule]] = {}
        self._implied_entries = 0
        self._transposed: list[Family] = []
        self._either_way: list[tuple[Family, Floats]] = []

    def add_node(self, place: int, name: str, states: Sequence[str]) -> None:
        if not name:
            raise self.source.error(place, "a node has no name.")
        for is_flawed, flaw in (
            (name in self.states, "is declared twice"),
            (not states, "has no states"),
            ("" in states, "has a state with no name"),
        ):
            if is_flawed:
                raise self.source.error(place, f"the node {shown(name)} {flaw}.")
        numbered: dict[str, int] = {}
        for index, state in enumerate(states):
            while state in numbered:  # pgmpy's XMLBIF spells both <7 and >=7 as _7
                state += f" ({index})"
            numbered[state] = index
        if list(numbered) != list(states):
            message = f"the node {shown(name)} repeats a state, and now has {listed([*numbered])}."
            self.source.warn(place, message)
        self.states[name], self._places[name] = numbered, place

    def skip_utility(self, place: int, name: str) -> None:
        message = f"the utility node {shown(name)} is left out. It changes no probability."
        self.source.warn(place, message)

    def skip_finding(self, place: int, name: str) -> None:
        message = f"the finding on {shown(name)} is not part of the model. Pass it as evidence."
        self.source.warn(place, message)

    def family(
        self, place: int, child: str, parents: Sequence[str], *, is_gate: bool = False
    ) -> Family:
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
        if state not in (states := self.states[name]):
            message = (
                f"the node {shown(name)} has no state {shown(state)}, only {listed([*states])}."
            )
            raise self.source.error(place, message)
        return states[state]

    def reserve(self, place: int, name: str, entries: int) -> None:
        """Call this before building anything that is larger than its description."""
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
        if len(states) != (count := math.prod(family.shape[:-1])):
            raise family.error(f"needs {count:,} states, but has {len(states):,}.")
        table = self.blank(family)
        table.reshape(count, -1)[np.arange(count), states] = 1.0
        return table

    def from_rows(self, family: Family, rows: Sequence[Row]) -> Floats:
        *shape, size = family.shape
        for row in rows:
            if len(row.words) != size:
                raise family.error(f"needs {size} numbers a row, not {len(row.words)}.", row.place)
        values = family.numbers([word for row in rows for word in row.words], size * len(rows))
        values = values.reshape(-1, size)
        chosen = dict[tuple[int, ...] | None, int]()
        for index, row in enumerate(rows):
            first = chosen.setdefault(None if row.states is None else tuple(row.states), index)
            if first != index and (values[first] != values[index]).any():
                raise family.error("has two different rows for the same states.", row.place)
        default = chosen.pop(None, None)
        if default is not None:
            table: Floats = self.blank(family) + values[default]
        elif len(chosen) == math.prod(shape):
            table = np.empty(family.shape)
        else:
            raise family.error(f"has {len(chosen):,} of its {math.prod(shape):,} rows.")
        if chosen:
            table[tuple(np.array(list(chosen), dtype=np.intp).T)] = values[list(chosen.values())]
        return table

    def child_slowest(self, family: Family, words: Sequence[str]) -> Floats:
        """Follow the specification, unless only the other order gives distributions."""
        other = family.child_fastest(words)
        table = np.moveaxis(other.reshape(family.shape[-1], *family.shape[:-1]), 0, -1)
        if _worst_miss(other) > COLUMN_TOLERANCE or np.array_equal(table, other):
            return table
        if _worst_miss(table) <= COLUMN_TOLERANCE:
            self._either_way.append((family, other))
            return table
        self._transposed.append(family)
        self.source.warn(
            family.place,
            f"the table of {shown(family.child)} sums to 1 only with that node's states changing "
            "fastest, which is not this format's order. It was read that way.",
        )
        return other

    def add_table(self, family: Family, table: Floats) -> None:
        self._tables[family.child] = family, family.checked(table)

    def add_gate(self, family: Family, rule: Rule) -> None:
        self._tables[family.child] = family, rule

    def model(self, shared_states: Sequence[Hashable] = ()) -> Any:
        """If there are `shared_states`, they replace the names of every node's own."""
        if not self.states:
            raise self.source.error(0, "the file has no nodes. It is empty or truncated.")
        for name in (name for name in self.states if name not in self._tables):
            message = f"the node {shown(name)} has no table. The file may be truncated."
            raise self.source.error(self._places[name], message)
        for family, other in self._either_way if self._transposed else ():
            self._tables[family.child] = family, other
            self.source.warn(
                family.place,
                f"the table of {shown(family.child)} sums to 1 in either order. It was read like "
                f"that of {shown(self._transposed[0].child)}, with its states changing fastest.",
            )
        try:
            TopologicalSorter({v: own.parents for v, (own, _) in self._tables.items()}).prepare()
        except CycleError as error:
            cycle = error.args[1]
            message = f"the arcs form a cycle: {listed(cycle)}."
            raise self.source.error(self._tables[cycle[0]][0].place, message) from None
        numbers = {name: number for number, name in enumerate(self.states)}
        tables: list[Entry] = [
            ([numbers[v] for v in (own.child, *own.parents)], child_first(table))
            for own, table in map(self._tables.__getitem__, self.states)
        ]
        states = [list(shared_states or own) for own in self.states.values()]
        model = ModelRecord("DiscreteBayesianNetwork", list(numbers), states, tables).build()
        model.name = self.name
        for name, properties in self.properties.items():
            model.nodes[name].update(properties)
        return model


def intervals(ends: Sequence[str]) -> list[str]:
    """Name the states of a node that is cut into ranges."""
    return [f"{low} to {high}" for low, high in zip(ends, ends[1:], strict=False)]


def child_first(table: Floats | Rule) -> Floats | Rule:
    return table if isinstance(table, Rule) else np.moveaxis(table, -1, 0)


def _worst_miss(table: Floats) -> float:
    with np.errstate(over="ignore"):
        misses = abs(table.sum(axis=-1) - 1)
    return float(np.where(np.isnan(table).all(axis=-1), 0.0, np.nan_to_num(misses, nan=1.0)).max())
