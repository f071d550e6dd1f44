"""DSC, the text format of Microsoft's MSBN, which bnlearn also writes."""

import re
from collections.abc import Sequence
from typing import Any

from ccinfer.formats import braces
from ccinfer.formats.bif import add_typed_node, read_family
from ccinfer.formats.braces import C_COMMENT, STRING, Statement, Syntax
from ccinfer.formats.declarations import Declarations, Family, Row
from ccinfer.formats.source import Source, shown

_SYNTAX = Syntax("DSC", C_COMMENT)
# No semicolon ends it, so the first node can be part of the same statement.
_HEADER = re.compile(
    rf"(?:belief\s++)?network\s*+({STRING}|(?!node\s)\w*+)\s*+", re.IGNORECASE | re.DOTALL
)


def read_dsc(source: Source) -> Any:
    found = Declarations(source)
    tables = []
    for block in _SYNTAX.parse(source):
        header = _HEADER.match(block.text)
        if header:
            found.name = braces.unquote(header[1])
            block = Statement(block.text[header.end() :], block.place + header.end(), block.body)
            if not block.text:
                continue
        match block.keyword if block.body is not None else None:
            case "node":
                add_typed_node(found, block)
            case "probability":
                tables.append(block)
            case "properties" | "domain":
                pass
            case _:
                raise _SYNTAX.unexpected(source, block)
    for block in tables:
        family = read_family(found, block)
        rows = [_row(found, family, part) for part in block.body or ()]
        found.add_table(family, found.from_rows(family, rows))
    return found.model()


def _row(found: Declarations, family: Family, part: Statement) -> Row:
    if part.keyword == "function":
        raise found.source.unsupported(
            part.place, family.child, f"the function {shown(part.value)}"
        )
    if part.body is not None:
        raise _SYNTAX.unexpected(found.source, part)
    if part.keyword == "default":
        return Row(part.place, None, braces.flattened(part.value))
    label, _, numbers = part.text.removeprefix("(").rpartition(")")
    states = _states(found, family, braces.names(label), part.place)
    return Row(part.place, states, braces.flattened(numbers.lstrip().lstrip(":=")))


def _states(found: Declarations, family: Family, label: Sequence[str], place: int) -> list[int]:
    """A number is a state's position, even where the states are named by numbers."""
    if len(label) != len(family.parents):
        raise family.error(f"needs a state for each parent, not {len(label)}.", place)
    states = []
    for parent, size, word in zip(family.parents, family.shape, label, strict=False):
        if not re.fullmatch("[0-9]{1,9}", word):
            states.append(found.state(place, parent, word))
        elif int(word) < size:
            states.append(int(word))
        else:
            raise family.error(f"numbers a state {word}, but {shown(parent)} has {size}.", place)
    return states
