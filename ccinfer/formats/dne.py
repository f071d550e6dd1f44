"""DNE, also called DNET, the text format of Netica."""

import re
from collections.abc import Mapping

import numpy as np
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer.formats import braces
from ccinfer.formats.braces import C_COMMENT, Statement, Syntax
from ccinfer.formats.declarations import Declarations, Family, intervals
from ccinfer.formats.source import Source, shown, to_floats
from ccinfer.model.intervals import with_bounds
from ccinfer.support.arrays import Floats

_SYNTAX = Syntax("DNE", C_COMMENT)
_NODE = re.compile(
    r"(?P<define>define\s++)?(?:node|param)\s++(?P<name>[^\s(]++)\s*+(?P<bases>\([^()]*+\))?",
    re.IGNORECASE,
)
_BLANKS = ("@imposs", "@undef", "*")  # entries that are impossible or undefined
_ENTRIES_PER_STATE = 32  # what a made-up name of a state counts for, against the limit on entries
_FIELDS = (
    *("kind", "discrete", "states", "statetitles", "numstates", "levels", "parents"),
    *("probs", "functable", "equation", "delays", "evidence", "likelihood", "value"),
)

Fields = Mapping[str, str]
"""The text of each `keyword = text;` in a node's block."""


def read_dne(source: Source) -> DiscreteBayesianNetwork:
    declared = Declarations(source)
    nodes = []
    disconnected = set()
    for place, name, fields in _nodes(declared):
        kind = fields.get("kind", "nature").lower()
        if kind == "utility":
            declared.skip_utility(place, name)
        elif kind == "nature":
            declared.add_node(place, name, _states(declared, place, name, fields))
            nodes.append((place, name, fields))
        elif kind == "disconnected":  # it stands in for a parent, and only matters if it is one
            disconnected.add(name)
        elif kind != "constant":  # a caption, or a number that is already in the tables
            raise source.unsupported(place, name, f"of the kind {shown(kind)}")
    for place, name, fields in nodes:
        if to_floats(braces.flattened(fields.get("delays", ""))).any():
            raise source.unsupported(place, name, "dynamic, with a time delay on an arc")
        if fields.keys() & {"evidence", "likelihood", "value"}:
            declared.skip_finding(place, name)
        parents = _list(fields, "parents")
        lost_parents = [parent for parent in parents if parent in disconnected]
        if lost_parents:
            raise source.error(
                place,
                f"the node {shown(name)} has a disconnected link, {shown(lost_parents[0])}, and "
                "its table depends on it. Reconnect or delete that link in Netica.",
            )
        family = declared.family(place, name, parents)
        declared.add_table(family, _table(declared, family, fields))
    return declared.model()


def _nodes(declared: Declarations) -> list[tuple[int, str, Fields]]:
    """List the nodes, each with the fields that it inherits from `define node`."""
    source = declared.source
    nodes: list[tuple[int, str, Fields]] = []
    templates = dict[str, Fields]()
    parts: list[Statement] = []
    for block in _SYNTAX.parse(source):
        if block.keyword == "bnet" and block.body is not None and not declared.name:
            declared.name = block.rest or "bnet"
            parts += block.body
        elif block.keyword == "define":
            parts.append(block)
        else:
            raise _SYNTAX.unexpected(source, block)
    for part in parts:
        node = _NODE.fullmatch(part.text)
        if node:
            fields: dict[str, str] = {}
            for base in braces.flattened(node["bases"] or ""):
                if base not in templates:
                    raise source.error(part.place, f"there is no `define node` {shown(base)}.")
                fields |= templates[base]
            for field in part.body or ():
                if field.keyword in _FIELDS:
                    fields[field.keyword] = field.value
            if node["define"]:
                templates[node["name"]] = fields
            else:
                nodes.append((part.place, node["name"], fields))
        elif part.keyword in ("node", "bnet") or any(p.keyword == "kind" for p in part.body or ()):
            raise _SYNTAX.unexpected(source, part)
    return nodes


def _list(fields: Fields, name: str) -> list[str]:
    return braces.items(braces.inside(fields.get(name, "")))


def _is_discrete(fields: Fields) -> bool:
    return fields.get("discrete", "true").lower() != "false"


def _states(declared: Declarations, place: int, name: str, fields: Fields) -> list[str]:
    """Name a node's states by the first that it has of names, titles, levels and positions."""
    is_discrete = _is_discrete(fields)
    levels = _list(fields, "levels")
    titles = _list(fields, "statetitles")
    if not is_discrete and not levels:
        raise declared.source.unsupported(place, name, "continuous")
    fallbacks = levels if is_discrete else intervals(levels)
    if not fallbacks:
        stated_count = re.fullmatch("[0-9]{1,18}", fields.get("numstates", ""))
        count = int(stated_count[0]) if stated_count else len(titles)
        declared.reserve(place, name, _ENTRIES_PER_STATE * count)
        fallbacks = [f"s{index}" for index in range(count)]
    titles += [""] * (len(fallbacks) - len(titles))
    titled = [title or fallback for title, fallback in zip(titles, fallbacks, strict=False)]
    names = _list(fields, "states")
    if not names:
        names = titled if len(set(titled)) == len(titled) else fallbacks
    return names if is_discrete else with_bounds(names, to_floats(levels).tolist())


def _table(declared: Declarations, family: Family, fields: Fields) -> Floats:
    """Read a node's probabilities, or the table of its function. A blank row becomes uniform."""
    size = family.shape[-1]
    if "probs" in fields:
        words = braces.flattened(fields["probs"])
        if any(mark in fields["probs"] for mark in "#@*"):
            declared.reserve(family.place, family.child, size * fields["probs"].count("#"))
            words = [number for word in words for number in _spelt_out(family, word)]
        table = family.child_fastest(words)
    elif "functable" in fields:
        words = braces.flattened(fields["functable"])
        is_blank = [word in _BLANKS for word in words]
        outcomes = {word: _outcome(declared, family, fields, word) for word in dict.fromkeys(words)}
        table = declared.from_outcomes(family, [outcomes[word] for word in words])
        table.reshape(-1, size)[is_blank] = 0.0
    elif "equation" in fields:
        raise declared.source.unsupported(family.place, family.child, "an equation with no table")
    else:
        raise family.error("is missing.")
    is_empty = ~table.any(axis=-1, keepdims=True)
    if is_empty.any():
        message = f"the table of {shown(family.child)} has blank rows. They were made uniform."
        declared.source.warn(family.place, message)
    return np.where(is_empty, 1 / size, table)


def _spelt_out(family: Family, word: str) -> list[str]:
    """Return the numbers that a word of `probs` stands for. `#2` is a row certain of state 2."""
    if word.startswith("#"):
        state = _numbered(family, word)
        return ["1" if index == state else "0" for index in range(family.shape[-1])]
    return ["0" if word in _BLANKS else word]


def _numbered(family: Family, word: str) -> int:
    """Return the state that a word such as `#2` or `2` gives by its position."""
    if not re.fullmatch("#?[0-9]{1,9}", word) or int(word.lstrip("#")) >= family.shape[-1]:
        raise family.error(f"has {shown(word)}, which is none of its {family.shape[-1]} states.")
    return int(word.lstrip("#"))


def _outcome(declared: Declarations, family: Family, fields: Fields, word: str) -> int:
    """Return the state for a function's value: a name, a position after `#`, or a level."""
    if word in _BLANKS:
        return 0
    states = declared.states[family.child]
    if word in states and not word[0].isdigit():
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
        is_single_point = (low == high) & (value == high)
        matches = (low <= value) & ((value < high) | is_single_point)
        if not matches.any():
            matches = high == value  # the top level is included
    if not matches[: len(states)].any():
        raise family.error(f"has {shown(word)}, which is in none of its levels.")
    return int(matches.argmax())
