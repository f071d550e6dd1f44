"""BIF, the Bayesian Interchange Format, as JavaBayes, bnlearn, pgmpy and pyAgrum write it."""

import re
from collections.abc import Sequence
from typing import Any

from ccinfer.formats import braces
from ccinfer.formats.braces import C_COMMENT, STRING, Statement, Syntax
from ccinfer.formats.declarations import Declarations, Family, Row
from ccinfer.formats.source import Source, shown

_SYNTAX = Syntax("BIF", C_COMMENT, free_text=rf'(?i:property)\s(?:{STRING}|[^;"\n]++)*+(?=;)')
_BAR = re.compile(rf'((?:{STRING}|[^|"]++)*+)\|(.*)', re.DOTALL)
_COUNT = re.compile(r"\[\s*+(\d{1,9})\s*+\]")


def read_bif(source: Source) -> Any:
    found = Declarations(source)
    tables = []
    for block in _SYNTAX.parse(source):
        match block.keyword if block.body is not None else None:
            case "network" if not found.name:
                found.name = braces.unquote(block.rest)
            case "variable":
                add_typed_node(found, block)
            case "probability":
                tables.append(block)
            case _:
                raise _SYNTAX.unexpected(source, block)
    for block in tables:
        _add_table(found, read_family(found, block), block.body or ())
    return found.model()


def add_typed_node(found: Declarations, block: Statement) -> None:
    """Read `NAME { type discrete [2] { a, b }; }`, which DSC has too."""
    name = braces.unquote(block.rest)
    source = found.source
    types = [part for part in block.body or () if part.keyword == "type"]
    if len(types) != 1:
        raise source.error(block.place, f"the node {shown(name)} must have one `type`.")
    kind = types[0].value
    if not kind.lower().startswith("discrete"):
        raise source.unsupported(block.place, name, f"of the type {shown(kind)}")
    text = ";".join(part.text for part in types[0].body or ())
    count = _COUNT.search(kind)
    states = braces.items(text) if count and int(count[1]) == 1 else braces.names(text)
    if count and int(count[1]) < len(states):
        states = braces.items_around_brackets(text)
    if count and int(count[1]) != len(states):
        message = f"the node {shown(name)} declares {count[1]} states, but lists {len(states)}."
        raise source.error(types[0].place, message)
    found.add_node(block.place, name, states)
    for part in block.body or ():
        if part.keyword == "property" and braces.unquote(part.rest).startswith("observed "):
            found.skip_finding(part.place, name)


def read_family(found: Declarations, block: Statement) -> Family:
    """Read `(child | parent, ...)`, where the oldest files leave out the bar and the commas."""

    def members(text: str) -> list[str]:
        whole = braces.unquote(text)
        return [whole] if whole in found.states else braces.names(text)

    header = braces.inside(block.rest)
    halves = _BAR.fullmatch(header)
    if halves:
        children = members(halves[1])
        parents = members(halves[2])
    else:
        children = members(header)[:1]
        parents = members(header)[1:]
    if len(children) != 1:
        raise found.source.error(block.place, f"{shown(block.text)} must be for one node.")
    return found.family(block.place, children[0], parents)


def _add_table(found: Declarations, family: Family, body: Sequence[Statement]) -> None:
    rows = []
    whole = []
    lookups = [found.states[parent] for parent in family.parents]
    for part in body:
        if part.body is not None:
            raise _SYNTAX.unexpected(found.source, part)
        if part.text[0] == "(":
            label, _, numbers = part.text[1:].rpartition(")")
            try:  # the usual spelling, which is most of a large file
                pairs = zip(lookups, label.split(","), strict=True)
                states = [lookup[state.strip()] for lookup, state in pairs]
            except (KeyError, ValueError):
                states = _row_states(found, family, label, part.place)
            rows.append(Row(part.place, states, numbers.replace(",", " ").split()))
        elif part.keyword == "default":
            rows.append(Row(part.place, None, braces.flattened(part.rest)))
        elif part.keyword == "table":
            whole.append(braces.flattened(part.rest))
        elif part.keyword != "property":
            raise _SYNTAX.unexpected(found.source, part)
    if not whole:
        found.add_table(family, found.from_rows(family, rows))
    elif len(whole) > 1 or any(row.states is not None for row in rows):
        raise family.error("is given both as a whole and again.")
    else:
        found.add_table(family, found.child_slowest(family, whole[0]))


def _row_states(found: Declarations, family: Family, label: str, place: int) -> list[int]:
    states = [braces.unquote(label)] if len(family.parents) == 1 else braces.names(label)
    if len(states) > len(family.parents):
        states = braces.items_around_brackets(label)
    if len(states) != len(family.parents):
        raise family.error(f"needs a state for each parent, not {shown(label)}.", place)
    return [found.state(place, *pair) for pair in zip(family.parents, states, strict=True)]
