"""BIF, the Bayesian Interchange Format, as JavaBayes, bnlearn, pgmpy and pyAgrum write it."""

import re
from collections.abc import Sequence

from pgmpy.models import DiscreteBayesianNetwork

from ccinfer.formats import braces
from ccinfer.formats.braces import C_COMMENT, STRING, Statement, Syntax
from ccinfer.formats.declarations import Declarations, Family, Row
from ccinfer.formats.source import Source, shown

_SYNTAX = Syntax("BIF", C_COMMENT, free_text=rf'(?i:property)\s(?:{STRING}|[^;"\n]++)*+(?=;)')
_BAR = re.compile(rf'((?:{STRING}|[^|"]++)*+)\|(.*)', re.DOTALL)
_COUNT = re.compile(r"\[\s*+(\d{1,9})\s*+\]")


def read_bif(source: Source) -> DiscreteBayesianNetwork:
    declared = Declarations(source)
    tables = []
    for block in _SYNTAX.parse(source):
        if block.body is None:
            raise _SYNTAX.unexpected(source, block)
        match block.keyword:
            case "network" if not declared.name:
                declared.name = braces.unquote(block.rest)
            case "variable":
                add_typed_node(declared, block)
            case "probability":
                tables.append(block)
            case _:
                raise _SYNTAX.unexpected(source, block)
    for block in tables:
        _add_table(declared, read_family(declared, block), block.body or ())
    return declared.model()


def add_typed_node(declared: Declarations, block: Statement) -> None:
    """Read `NAME { type discrete [2] { a, b }; }`, which DSC has too."""
    name = braces.unquote(block.rest)
    source = declared.source
    types = [part for part in block.body or () if part.keyword == "type"]
    if len(types) != 1:
        raise source.error(block.place, f"the node {shown(name)} must have one `type`.")
    kind = types[0].value
    if not kind.lower().startswith("discrete"):
        raise source.unsupported(block.place, name, f"of the type {shown(kind)}")
    text = ";".join(part.text for part in types[0].body or ())
    states = braces.names(text)
    stated_count = _COUNT.search(kind)
    if stated_count:
        # The count settles how to split states that hold spaces or commas.
        count = int(stated_count[1])
        if count == 1:
            states = braces.items(text)
        if count < len(states):
            states = braces.items_around_brackets(text)
        if count != len(states):
            raise source.error(
                types[0].place,
                f"the node {shown(name)} declares {stated_count[1]} states, "
                f"but lists {len(states)}.",
            )
    declared.add_node(block.place, name, states)
    for part in block.body or ():
        if part.keyword == "property" and braces.unquote(part.rest).startswith("observed "):
            declared.skip_finding(part.place, name)


def read_family(declared: Declarations, block: Statement) -> Family:
    """Read `(child | parent, ...)`, where the oldest files leave out the bar and the commas."""

    def members(text: str) -> list[str]:
        whole = braces.unquote(text)
        return [whole] if whole in declared.states else braces.names(text)

    header = braces.inside(block.rest)
    halves = _BAR.fullmatch(header)
    if halves:
        children = members(halves[1])
        parents = members(halves[2])
    else:
        names = members(header)
        children = names[:1]
        parents = names[1:]
    if len(children) != 1:
        raise declared.source.error(block.place, f"{shown(block.text)} must be for one node.")
    return declared.family(block.place, children[0], parents)


def _add_table(declared: Declarations, family: Family, body: Sequence[Statement]) -> None:
    """Read the body of a `probability` block: labelled rows, or one flat `table`."""
    rows = []
    whole_tables = []
    lookups = [declared.states[parent] for parent in family.parents]
    for part in body:
        if part.body is not None:
            raise _SYNTAX.unexpected(declared.source, part)
        if part.text[0] == "(":
            label, _, numbers = part.text[1:].rpartition(")")
            try:  # the usual spelling, which is most of a large file
                pairs = zip(lookups, label.split(","), strict=True)
                states = [lookup[state.strip()] for lookup, state in pairs]
            except (KeyError, ValueError):
                states = _row_states(declared, family, label, part.place)
            rows.append(Row(part.place, states, numbers.replace(",", " ").split()))
        elif part.keyword == "default":
            rows.append(Row(part.place, None, braces.flattened(part.rest)))
        elif part.keyword == "table":
            whole_tables.append(braces.flattened(part.rest))
        elif part.keyword != "property":
            raise _SYNTAX.unexpected(declared.source, part)
    if not whole_tables:
        declared.add_table(family, declared.from_rows(family, rows))
    elif len(whole_tables) > 1 or any(row.states is not None for row in rows):
        raise family.error("is given both as a whole and again.")
    else:
        declared.add_table(family, declared.child_slowest(family, whole_tables[0]))


def _row_states(declared: Declarations, family: Family, label: str, place: int) -> list[int]:
    """Return the parents' states in a row's label, which may be quoted or hold commas."""
    states = [braces.unquote(label)] if len(family.parents) == 1 else braces.names(label)
    if len(states) > len(family.parents):
        states = braces.items_around_brackets(label)
    if len(states) != len(family.parents):
        raise family.error(f"needs a state for each parent, not {shown(label)}.", place)
    return [declared.state(place, *pair) for pair in zip(family.parents, states, strict=True)]
