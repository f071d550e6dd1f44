"""XDSL, the format of GeNIe and SMILE."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ccinfer.formats.declarations import Declarations, Family, child_first
from ccinfer.formats.markup import Element
from ccinfer.formats.source import Source, shown
from ccinfer.model.conversion import COLUMN_TOLERANCE, to_network
from ccinfer.model.record import DYNAMIC, Entry, ModelRecord
from ccinfer.model.rules import Noisy
from ccinfer.support.arrays import Floats

_CHANCE = ("cpt", "deterministic", "truthtable", "noisymax")
_UTILITIES = ("utility", "mau", "maux")
_PYAGRUM = re.compile(r'<!-- This network was created by (?:py|a)Agrum|app="aGrUM', re.IGNORECASE)


def read_xdsl(source: Source, root: Element) -> Any:
    found = Declarations(source)
    nodes = root.one(source, "nodes")
    found.name = root.attributes.get("id", "")
    for node in nodes.children:
        if node.tag in _UTILITIES:
            found.skip_utility(node.place, _name(node))
        elif node.tag not in _CHANCE:
            raise source.unsupported(node.place, _name(node), f"of the kind {shown(node.tag)}")
        elif _timing(node) not in ("contemporal", "plate"):
            raise source.unsupported(node.place, _name(node), "tied to the first or the last time")
        else:
            found.add_node(node.place, _name(node), list(map(_name, node.all("state"))))

    is_reversed = bool(_PYAGRUM.search(source.text))
    if is_reversed and any(len(node.words("parents")) > 1 for node in nodes.children):
        source.warn(
            0,
            "pyAgrum wrote this file, with the first parent of each table changing fastest. "
            "It was read that way, and GeNIe would read it otherwise.",
        )
    for node in nodes.all(*_CHANCE):
        is_gate = node.tag == "noisymax"
        family = found.family(node.place, _name(node), _parents(found, node), is_gate=is_gate)
        if is_gate:
            found.add_gate(family, _noisy_max(found, family, node))
            continue
        table = _table(found, family, node)
        if is_reversed:
            *shape, size = family.shape
            table = np.moveaxis(table.reshape(*shape[::-1], size).T, 0, -1)
        found.add_table(family, table)
    is_dynamic = any(_timing(node) == "plate" for node in nodes.all(*_CHANCE))
    later = [node for dynamic in root.all("dynamic") for node in dynamic.children]
    return _dynamic(found, root, later) if is_dynamic or later else found.model()


def _dynamic(found: Declarations, root: Element, later: Sequence[Element]) -> Any:
    """A table for later slices has the node's usual parents, and then those one slice back.

    A node outside the plate has one state for all time, so each slice copies it from the last.
    """
    source = found.source
    record = to_network(found.model()).record
    nodes = {_name(node): node for node in root.one(source, "nodes").all(*_CHANCE)}
    numbers = {name: number for number, name in enumerate(nodes)}
    width = len(nodes)
    tables: list[Entry] = [([v + width for v in scope], table) for scope, table in record.tables]
    for name, node in nodes.items():
        if _timing(node) != "plate":
            if any(_timing(nodes[parent]) == "plate" for parent in _parents(found, node)):
                raise source.unsupported(node.place, name, "outside of time, with a parent inside")
            found.reserve(node.place, name, (size := len(found.states[name])) ** 2)
            tables[numbers[name]] = [numbers[name] + width, numbers[name]], np.eye(size)
    for index, node in enumerate(later):
        name = _name(node)
        past = _parents(found, node)
        if node.attributes.get("order") != "1" or node.tag not in _CHANCE:
            raise source.unsupported(node.place, name, "dynamic, with more than one step of time")
        if any(v not in nodes or _timing(nodes[v]) != "plate" for v in (name, *past)):
            raise source.error(node.place, f"the time arcs of {shown(name)} leave the plate.")
        if name in map(_name, later[:index]) or len(set(past)) < len(past):
            raise source.error(node.place, f"the time arcs of {shown(name)} are given twice.")
        parents = [*_parents(found, nodes[name]), *past]
        shape = tuple(len(found.states[v]) for v in (*parents, name))
        family = Family(source, node.place, name, parents, shape)
        is_gate = node.tag == "noisymax"
        table = (_noisy_max if is_gate else _checked_table)(found, family, node)
        scope = [*tables[numbers[name]][0], *map(numbers.__getitem__, past)]
        tables[numbers[name]] = scope, child_first(table)
    names = [(name, time) for time in (0, 1) for name in nodes]
    model = ModelRecord(DYNAMIC, names, [*record.states] * 2, [*record.tables, *tables]).build()
    counts = (dynamic.attributes.get("numslices", "") for dynamic in root.all("dynamic"))
    model.graph["slices"] = next((int(n) for n in counts if re.fullmatch("[0-9]{1,9}", n)), 2)
    model.name = found.name
    return model


def _timing(node: Element) -> str:
    return node.attributes.get("dynamic", "contemporal")


def _name(element: Element) -> str:
    return element.attributes.get("id", "")


def _parents(found: Declarations, node: Element) -> list[str]:
    words = node.words("parents")
    whole = " ".join(words)
    return [whole] if whole in found.states else words


def _table(found: Declarations, family: Family, node: Element) -> Floats:
    if node.tag == "cpt":
        return family.child_fastest(node.words("probabilities"))
    states = [found.state(node.place, family.child, s) for s in node.words("resultingstates")]
    return found.from_outcomes(family, states)


def _checked_table(found: Declarations, family: Family, node: Element) -> Floats:
    return family.checked(_table(found, family, node))


def _noisy_max(found: Declarations, family: Family, node: Element) -> Noisy:
    """Each parent and the leak pick a state on their own, and the earliest of those wins.

    A parent's rows are in the order of its `strengths`, and the leak's row comes last.
    """
    *sizes, size = family.shape
    rows = family.numbers(node.words("parameters"), (sum(sizes) + 1) * size).reshape(-1, size)
    if not rows.max() <= 2 or abs(rows.sum(axis=1) - 1).max() > COLUMN_TOLERANCE:
        raise family.error("has noisy-MAX parameters that do not sum to 1.")
    rows /= rows.sum(axis=1, keepdims=True)
    strengths = node.words("strengths") or [str(s) for count in sizes for s in range(count)]
    found.reserve(family.place, family.child, rows.size * size)
    picks = []
    start = 0
    for count in sizes:
        order = strengths[start : start + count]
        if len(strengths) != sum(sizes) or set(order) != set(map(str, range(count))):
            raise family.error("needs strengths that list each state of each parent once.")
        picks.append(rows[start : start + count][np.argsort(list(map(int, order)))])
        start += count
    return Noisy(picks, rows[-1], is_descending=True)
