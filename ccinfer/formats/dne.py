"""DNE, also called DNET, the text format of Netica."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccinfer.formats import braces
from ccinfer.formats.braces import C_COMMENT, Statement, Syntax
from ccinfer.formats.declarations import Declarations, Family, intervals
from ccinfer.formats.source import Source, shown, to_floats
from ccinfer.model.intervals import with_bounds
from ccinfer.support.arrays import Floats

_SYNTAX = Syntax("DNE", C_COMMENT)
_NODE = re.compile(r"(define\s++)?(?:node|param)\s++([^\s(]++)\s*+(\([^()]*+\))?", re.IGNORECASE)
_IMPOSSIBLE = "@imposs"
_UNDEFINED = ("@undef", "*")
_FIELDS = (
    *("kind", "discrete", "states", "statetitles", "numstates", "levels", "parents"),
    *("probs", "functable", "equation", "delays", "evidence", "likelihood", "value"),
)

Fields = Mapping[str, str]


def read_dne(source: Source) -> Any:
    found = Declarations(source)
    nodes = []
    loose_ends = set()
    for place, name, fields in _nodes(found):
        kind = fields.get("kind", "nature").lower()
        if kind == "utility":
            found.skip_utility(place, name)
        elif kind == "nature":
            found.add_node(place, name, _states(found, place, name, fields))
            nodes.append((place, name, fields))
        elif kind == "disconnected":  # it stands in for a parent, and only matters if it is one
            loose_ends.add(name)
        elif kind != "constant":  # a caption, or a number that is already in the tables
            raise source.unsupported(place, name, f"of the kind {shown(kind)}")
    for place, name, fields in nodes:
        if to_floats(braces.flattened(fields.get("delays", ""))).any():
            raise source.unsupported(place, name, "dynamic, with a time delay on an arc")
        if fields.keys() & {"evidence", "likelihood", "value"}:
            found.skip_finding(place, name)
        parents = _list(fields, "parents")
        cut = [parent for parent in parents if parent in loose_ends]
        if cut:
            raise source.error(
                place,
                f"the node {shown(name)} has a disconnected link, {shown(cut[0])}, and its table "
                "depends on it. Reconnect or delete that link in Netica.",
            )
        family = found.family(place, name, parents)
        found.add_table(family, _table(found, family, fields))
    return found.model()


def _nodes(found: Declarations) -> list[tuple[int, str, Fields]]:
    """List the nodes, each with the fields that it inherits from `define node`."""
    source = found.source
    nodes = []
    templates = dict[str, Fields]()
    parts: list[Statement] = []
    for block in _SYNTAX.parse(source):
        if block.keyword == "bnet" and block.body is not None and not found.name:
            found.name = block.rest or "bnet"
            parts += block.body
        elif block.keyword == "define":
            parts.append(block)
        else:
            raise _SYNTAX.unexpected(source, block)
    for part in parts:
        node = _NODE.fullmatch(part.text)
        if node:
            fields: dict[str, str] = {}
            for base in braces.flattened(node[3] or ""):
                if base not in templates:
                    raise source.error(part.place, f"there is no `define node` {shown(base)}.")
                fields |= templates[base]
            fields |= {own.keyword: own.value for own in part.body or () if own.keyword in _FIELDS}
            if node[1]:
                templates[node[2]] = fields
            else:
                nodes.append((part.place, node[2], fields))
        elif part.keyword in ("node", "bnet") or any(p.keyword == "kind" for p in part.body or ()):
            raise _SYNTAX.unexpected(source, part)
    return list(nodes)


def _list(fields: Fields, name: str) -> list[str]:
    return braces.items(braces.inside(fields.get(name, "")))


def _is_discrete(fields: Fields) -> bool:
    return fields.get("discrete", "true").lower() != "false"


def _states(found: Declarations, place: int, name: str, fields: Fields) -> list[str]:
    """Take the first that there is of names, titles, levels and numbers."""
    levels = _list(fields, "levels")
    titles = _list(fields, "statetitles")
    if not _is_discrete(fields) and not levels:
        raise found.source.unsupported(place, name, "continuous")
    unnamed = levels if _is_discrete(fields) else intervals(levels)
    if not unnamed:
        stated = re.fullmatch("[0-9]{1,18}", fields.get("numstates", ""))
        found.reserve(place, name, 32 * (count := int(stated[0]) if stated else len(titles)))
        unnamed = [f"s{index}" for index in range(count)]
    titles += [""] * (len(unnamed) - len(titles))
    named = [title or other for title, other in zip(titles, unnamed, strict=False)]
    names = _list(fields, "states") or (named if len(set(named)) == len(named) else unnamed)
    return names if _is_discrete(fields) else with_bounds(names, to_floats(levels).tolist())


def _table(found: Declarations, family: Family, fields: Fields) -> Floats:
    size = family.shape[-1]
    if "probs" in fields:
        words = braces.flattened(fields["probs"])
        if any(mark in fields["probs"] for mark in "#@*"):
            found.reserve(family.place, family.child, size * fields["probs"].count("#"))
            words = [number for word in words for number in _spelt_out(family, word)]
        table = family.child_fastest(words)
    elif "functable" in fields:
        words = braces.flattened(fields["functable"])
        is_blank = [word in (_IMPOSSIBLE, *_UNDEFINED) for word in words]
        outcomes = {word: _outcome(found, family, fields, word) for word in dict.fromkeys(words)}
        table = found.from_outcomes(family, [outcomes[word] for word in words])
        table.reshape(-1, size)[is_blank] = 0.0
    elif "equation" in fields:
        raise found.source.unsupported(family.place, family.child, "an equation with no table")
    else:
        raise family.error("is missing.")
    is_empty = ~table.any(axis=-1, keepdims=True)
    if is_empty.any():
        message = f"the table of {shown(family.child)} has blank rows. They were made uniform."
        found.source.warn(family.place, message)
    return np.where(is_empty, 1 / size, table)


def _spelt_out(family: Family, word: str) -> list[str]:
    """Among probabilities, `#2` is a whole row that is certain of state 2."""
    if word.startswith("#"):
        state = _numbered(family, word)
        return ["1" if index == state else "0" for index in range(family.shape[-1])]
    return ["0" if word in (_IMPOSSIBLE, *_UNDEFINED) else word]


def _numbered(family: Family, word: str) -> int:
    if not re.fullmatch("#?[0-9]{1,9}", word) or int(word.lstrip("#")) >= family.shape[-1]:
        raise family.error(f"has {shown(word)}, which is none of its {family.shape[-1]} states.")
    return int(word.lstrip("#"))


def _outcome(found: Declarations, family: Family, fields: Fields, word: str) -> int:
    """A function's value is a state's name, its number after `#`, or a level."""
    if word in (_IMPOSSIBLE, *_UNDEFINED):
        return 0
    if word in (states := found.states[family.child]) and not word[0].isdigit():
        return states[word]
    levels = to_floats(_list(fields, "levels"))
    (value,) = to_floats([word])
    if word.startswith("#") or not len(levels):
        return states[word] if word in states else _numbered(family, word)
    if _is_discrete(fields):
        matches = levels == value
    else:
        low = np.minimum(levels[:-1], levels[1:])
        high = np.maximum(levels[:-1], levels[1:])
        matches = (low <= value) & ((value < high) | (low == high) & (value == high))
        matches = matches if matches.any() else high == value  # the top level is included
    if not matches[: len(states)].any():
        raise family.error(f"has {shown(word)}, which is in none of its levels.")
    return int(matches.argmax())
