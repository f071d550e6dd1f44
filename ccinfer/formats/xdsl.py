"""XDSL, the format of GeNIe and SMILE."""

import re
from collections.abc import Sequence

import numpy as np
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork

from ccinfer.formats.declarations import Declarations, Family, child_first
from ccinfer.formats.markup import Element
from ccinfer.formats.source import Source, shown
from ccinfer.model.conversion import COLUMN_TOLERANCE, to_network
from ccinfer.model.record import DYNAMIC, Entry, ModelRecord
from ccinfer.model.rules import Noisy
from ccinfer.support.arrays import Floats

_CHANCE_NODES = ("cpt", "deterministic", "truthtable", "noisymax")
_UTILITIES = ("utility", "mau", "maux")
_PYAGRUM = re.compile(r'<!-- This network was created by (?:py|a)Agrum|app="aGrUM', re.IGNORECASE)


def read_xdsl(source: Source, root: Element) -> DiscreteBayesianNetwork | DynamicBayesianNetwork:
    declared = Declarations(source)
    nodes = root.one("nodes")
    declared.name = root.attributes.get("id", "")
    for node in nodes.children:
        if node.tag in _UTILITIES:
            declared.skip_utility(node.place, _name(node))
        elif node.tag not in _CHANCE_NODES:
            raise source.unsupported(node.place, _name(node), f"of the kind {shown(node.tag)}")
        elif _timing(node) not in ("contemporal", "plate"):
            raise source.unsupported(node.place, _name(node), "tied to the first or the last time")
        else:
            declared.add_node(node.place, _name(node), list(map(_name, node.all("state"))))

    is_reversed = bool(_PYAGRUM.search(source.text))
    if is_reversed and any(len(node.words("parents")) > 1 for node in nodes.children):
        source.warn(
            0,
            "pyAgrum wrote this file, with the first parent of each table changing fastest. "
            "It was read that way, and GeNIe would read it otherwise.",
        )
    for node in nodes.all(*_CHANCE_NODES):
        is_gate = node.tag == "noisymax"
        family = declared.family(node.place, _name(node), _parents(declared, node), is_gate=is_gate)
        if is_gate:
            declared.add_gate(family, _noisy_max(declared, family, node))
            continue
        table = _table(declared, family, node)
        if is_reversed:
            *shape, size = family.shape
            table = np.moveaxis(table.reshape(*shape[::-1], size).T, 0, -1)
        declared.add_table(family, table)
    is_dynamic = any(_timing(node) == "plate" for node in nodes.all(*_CHANCE_NODES))
    transitions = [node for dynamic in root.all("dynamic") for node in dynamic.children]
    return _dynamic(declared, root, transitions) if is_dynamic or transitions else declared.model()


def _dynamic(
    declared: Declarations, root: Element, transitions: Sequence[Element]
) -> DynamicBayesianNetwork:
    """Build a two-slice network from the nodes of the first slice and their `transitions`.

    GeNIe's "plate" holds the nodes that are repeated in every slice. A table for later slices has
    the node's usual parents, and then those one slice back. A node outside the plate has one state
    for all time, so each slice copies it from the last.
    """
    source = declared.source
    record = to_network(declared.model()).record
    nodes = {_name(node): node for node in root.one("nodes").all(*_CHANCE_NODES)}
    numbers = {name: number for number, name in enumerate(nodes)}
    per_slice = len(nodes)
    # The second slice starts as a copy of the first.
    tables: list[Entry] = []
    for scope, cpd in record.tables:
        tables.append(([variable + per_slice for variable in scope], cpd))
    for name, node in nodes.items():
        if _timing(node) != "plate":
            if any(_timing(nodes[parent]) == "plate" for parent in _parents(declared, node)):
                raise source.unsupported(node.place, name, "outside of time, with a parent inside")
            size = len(declared.states[name])
            declared.reserve(node.place, name, size**2)
            tables[numbers[name]] = [numbers[name] + per_slice, numbers[name]], np.eye(size)
    for index, node in enumerate(transitions):
        name = _name(node)
        past = _parents(declared, node)
        if node.attributes.get("order") != "1" or node.tag not in _CHANCE_NODES:
            raise source.unsupported(node.place, name, "dynamic, with more than one step of time")
        if any(v not in nodes or _timing(nodes[v]) != "plate" for v in (name, *past)):
            raise source.error(node.place, f"the time arcs of {shown(name)} leave the plate.")
        if name in map(_name, transitions[:index]) or len(set(past)) < len(past):
            raise source.error(node.place, f"the time arcs of {shown(name)} are given twice.")
        parents = [*_parents(declared, nodes[name]), *past]
        shape = tuple(len(declared.states[v]) for v in (*parents, name))
        family = Family(source, node.place, name, parents, shape)
        table: Floats | Noisy
        if node.tag == "noisymax":
            table = _noisy_max(declared, family, node)
        else:
            table = family.checked(_table(declared, family, node))
        usual_scope, _ = tables[numbers[name]]
        scope = [*usual_scope, *(numbers[parent] for parent in past)]
        tables[numbers[name]] = scope, child_first(table)
    names = [(name, time) for time in (0, 1) for name in nodes]
    model = ModelRecord(DYNAMIC, names, [*record.states] * 2, [*record.tables, *tables]).build()
    model.graph["slices"] = _slice_count(root)
    model.name = declared.name
    return model


def _slice_count(root: Element) -> int:
    """Return the number of slices that the file states, or else two."""
    for dynamic in root.all("dynamic"):
        count = dynamic.attributes.get("numslices", "")
        if re.fullmatch("[0-9]{1,9}", count):
            return int(count)
    return 2


def _timing(node: Element) -> str:
    """Return "plate" for a node in every slice, and "contemporal" for one outside of time."""
    return node.attributes.get("dynamic", "contemporal")


def _name(element: Element) -> str:
    return element.attributes.get("id", "")


def _parents(declared: Declarations, node: Element) -> list[str]:
    """List a node's parents. The whole list may be a single name with spaces in it."""
    words = node.words("parents")
    whole = " ".join(words)
    return [whole] if whole in declared.states else words


def _table(declared: Declarations, family: Family, node: Element) -> Floats:
    if node.tag == "cpt":
        return family.child_fastest(node.words("probabilities"))
    states = [declared.state(node.place, family.child, s) for s in node.words("resultingstates")]
    return declared.from_outcomes(family, states)


def _noisy_max(declared: Declarations, family: Family, node: Element) -> Noisy:
    """Read a noisy-MAX gate: each parent and the leak pick a state, and the earliest wins.

    A parent's rows are in the order of its `strengths`, and the leak's row comes last.
    """
    *parent_sizes, size = family.shape
    rows = family.numbers(node.words("parameters"), (sum(parent_sizes) + 1) * size).reshape(
        -1, size
    )
    # The first test also catches NaN, and entries whose sum would overflow.
    if not rows.max() <= 2 or abs(rows.sum(axis=1) - 1).max() > COLUMN_TOLERANCE:
        raise family.error("has noisy-MAX parameters that do not sum to 1.")
    rows /= rows.sum(axis=1, keepdims=True)
    strengths = node.words("strengths")
    if not strengths:
        strengths = [str(state) for count in parent_sizes for state in range(count)]
    declared.reserve(family.place, family.child, rows.size * size)
    picks = []
    start = 0
    for count in parent_sizes:
        order = strengths[start : start + count]
        if len(strengths) != sum(parent_sizes) or set(order) != set(map(str, range(count))):
            raise family.error("needs strengths that list each state of each parent once.")
        picks.append(rows[start : start + count][np.argsort(list(map(int, order)))])
        start += count
    return Noisy(picks, rows[-1], is_descending=True)
