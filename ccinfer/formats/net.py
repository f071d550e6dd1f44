"""NET, the language of Hugin, which SamIam, bnlearn, pgmpy and pyAgrum also write."""

import re

import numpy as np
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer.formats import braces
from ccinfer.formats.bif import read_family
from ccinfer.formats.braces import Statement, Syntax
from ccinfer.formats.declarations import Declarations, Family, intervals
from ccinfer.formats.source import Source, shown, to_floats
from ccinfer.model.intervals import with_bounds
from ccinfer.support.arrays import Floats

_SYNTAX = Syntax("NET", r"%[^\n]*+")
_NODE = re.compile(
    r"(?:(discrete|continuous|temporal)\s++)?(node|decision|utility|function|instance)\s++(.+)",
    re.IGNORECASE | re.DOTALL,
)
_UNSUPPORTED = {
    "continuous": "continuous",
    "temporal": "a copy from an earlier time slice",
    "decision": "a decision",
    "function": "a function",
    "instance": "an instance of a class",
}
_ROUNDING = 1e-12  # a row whose sum is this close to 1 is left as it is


def read_net(source: Source) -> DiscreteBayesianNetwork:
    declared = Declarations(source)
    tables = []
    utilities = set()
    blocks = _SYNTAX.parse(source)
    if len(blocks) == 1 and blocks[0].keyword == "class":
        declared.name = blocks[0].rest
        blocks = [part for part in blocks[0].body or () if _is_not_an_attribute(part)]
    for block in blocks:
        node = _NODE.fullmatch(block.text)
        if node:
            modifier, node_type, quoted_name = node.groups(default="")
            kinds = [modifier.lower(), node_type.lower()]
            name = braces.unquote(quoted_name)
            for kind in kinds:
                if kind in _UNSUPPORTED:
                    raise source.unsupported(block.place, name, _UNSUPPORTED[kind])
            if "utility" in kinds:
                declared.skip_utility(block.place, name)
                utilities.add(name)
            else:
                declared.add_node(block.place, name, _states(_attributes(source, block)))
        elif block.keyword == "potential" and block.body is not None:
            tables.append(block)
        elif block.keyword == "net" and block.body is not None:
            names = (braces.unquote(part.value) for part in block.body if part.keyword == "name")
            declared.name = next(names, "")
        elif block.keyword == "class":
            message = f"{shown(block.text)} is one of several classes. Export the runtime domain."
            raise source.error(block.place, message)
        else:
            raise _SYNTAX.unexpected(source, block)
    for block in tables:
        child, _, _ = braces.inside(block.rest).partition("|")
        if child.strip() not in utilities:
            family = read_family(declared, block)
            table = _table(declared, family, _attributes(source, block))
            declared.add_table(family, _normalized(family, table))
    return declared.model()


def _is_not_an_attribute(part: Statement) -> bool:
    return part.body is not None or part.keyword == "instance"


def _attributes(source: Source, block: Statement) -> dict[str, str]:
    """Return the text of each `keyword = text;` in a block."""
    attributes: dict[str, str] = {}
    for part in block.body or ():
        is_repeated = part.keyword in ("data", "states") and part.keyword in attributes
        if part.body is not None or is_repeated or "=" not in part.text:
            raise _SYNTAX.unexpected(source, part)
        attributes[part.keyword] = part.value
    return attributes


def _states(attributes: dict[str, str]) -> list[str]:
    """Name a node's states. Hugin leaves the labels blank where they are numbers or ranges."""
    text = braces.inside(attributes.get("states", ""))
    labels = [word for word in braces.words(text) if word != ","]
    values = braces.flattened(attributes.get("state_values", ""))
    ends = []
    match attributes.get("subtype", "").lower():
        case "interval":
            ends = to_floats(values).tolist()
            values = intervals(values)
        case "boolean":
            values = ["false", "true"]
    if labels and len(values) != len(labels):
        values = list(map(str, range(len(labels))))
    names = [label or values[index] for index, label in enumerate(labels)] or values
    return with_bounds(names, ends)


def _table(declared: Declarations, family: Family, attributes: dict[str, str]) -> Floats:
    source = declared.source
    name = shown(family.child)
    has_expressions = bool(braces.inside(attributes.get("model_data", "")).strip())
    if "data" in attributes:
        if has_expressions:
            message = f"{name} has expressions. The table saved beside them was read instead."
            source.warn(family.place, message)
        return family.child_fastest(braces.flattened(attributes["data"]))
    if has_expressions:
        raise source.unsupported(family.place, family.child, "an equation with no table")
    return declared.blank(family)


def _normalized(family: Family, table: Floats) -> Floats:
    """Scale each row to sum to 1, as Hugin does. One that does already keeps its digits."""
    row_maxima = np.fmax.reduce(table, axis=-1, keepdims=True)
    if not row_maxima.all():
        message = f"the table of {shown(family.child)} has empty rows. They were made uniform."
        family.source.warn(family.place, message)
    table = np.where(row_maxima == 0, 1.0, table) / np.maximum(
        row_maxima, 1.0
    )  # so that no sum overflows
    sums = table.sum(axis=-1, keepdims=True)
    return np.asarray(table / np.where(abs(sums - 1) > _ROUNDING, sums, 1.0))
