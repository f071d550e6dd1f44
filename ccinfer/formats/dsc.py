"""DSC, the text format of Microsoft's MSBN, which bnlearn also writes."""

import re
from collections.abc import Sequence

from pgmpy.models import DiscreteBayesianNetwork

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


def read_dsc(source: Source) -> DiscreteBayesianNetwork:
    declared = Declarations(source)
    tables = []
    for block in _SYNTAX.parse(source):
        header = _HEADER.match(block.text)
        if header:
            declared.name = braces.unquote(header[1])
            block = Statement(block.text[header.end() :], block.place + header.end(), block.body)
            if not block.text:
                continue
        if block.body is None:
            raise _SYNTAX.unexpected(source, block)
        match block.keyword:
            case "node":
                add_typed_node(declared, block)
            case "probability":
                tables.append(block)
            case "properties" | "domain":
                pass
            case _:
                raise _SYNTAX.unexpected(source, block)
    for block in tables:
        family = read_family(declared, block)
        rows = [_row(declared, family, part) for part in block.body or ()]
        declared.add_table(family, declared.from_rows(family, rows))
    return declared.model()


def _row(declared: Declarations, family: Family, part: Statement) -> Row:
    """Read `(state, ...): numbers`, or `default: numbers`."""
    if part.keyword == "function":
        raise declared.source.unsupported(
            part.place, family.child, f"the function {shown(part.value)}"
        )
    if part.body is not None:
        raise _SYNTAX.unexpected(declared.source, part)
    if part.keyword == "default":
        return Row(part.place, None, braces.flattened(part.value))
    label, _, numbers = part.text.removeprefix("(").rpartition(")")
    states = _states(declared, family, braces.names(label), part.place)
    return Row(part.place, states, braces.flattened(numbers.lstrip().lstrip(":=")))


def _states(declared: Declarations, family: Family, label: Sequence[str], place: int) -> list[int]:
    """Return the parents' states. A number is a position, even if states are named by numbers."""
    if len(label) != len(family.parents):
        raise family.error(f"needs a state for each parent, not {len(label)}.", place)
    states = []
    for parent, size, word in zip(family.parents, family.shape, label, strict=False):
        if not re.fullmatch("[0-9]{1,9}", word):
            states.append(declared.state(place, parent, word))
        elif int(word) < size:
            states.append(int(word))
        else:
            raise family.error(f"numbers a state {word}, but {shown(parent)} has {size}.", place)
    return states
