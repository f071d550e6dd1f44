"""Write BIF that ccinfer, pgmpy and pyAgrum all read in the same way."""

import itertools
import re
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np

from ccinfer.formats.writing import replacing
from ccinfer.model.record import ModelRecord
from ccinfer.model.spelling import spelt

# BIF has no quoting that all three know. pyAgrum takes 1e for a number, and 1a for a word.
_WORD = re.compile(r"(?!\d+[eE])\d*[A-Za-z_][\w.%?-]*", re.ASCII)
_INTEGER = re.compile(r"-?\d{1,9}", re.ASCII)
# pgmpy's reader looks for these anywhere: in the heading of a table, and in the network's name.
_LIKE_A_ROW = re.compile(r"(?:table|default)[-.\deE]")
_LIKE_A_BLOCK = re.compile("variable|probability")
_KEYWORDS = {
    "default",
    "discrete",
    "network",
    "probability",
    "property",
    "table",
    "type",
    "variable",
}


def check_names(record: ModelRecord) -> None:
    """Raise if ccinfer, pgmpy or pyAgrum would misread a variable or a state in BIF."""
    advice = "Rename it with ASCII letters, digits and underscores, starting with a letter."
    by_lower_case: dict[str, Hashable] = {}
    for name, states in zip(record.names, record.states, strict=True):
        first_spelling = by_lower_case.setdefault(str(name).lower(), name)
        if first_spelling != name:
            raise ValueError(
                f"pgmpy would read {spelt(first_spelling)} and {spelt(name)} as one. Rename one."
            )
        row = _LIKE_A_ROW.search(str(name))
        if row:
            raise ValueError(
                f"pgmpy would take the {row[0]!r} in {spelt(name)} for a row of numbers. Rename it."
            )
        if len(set(map(str, states))) < len(states):
            raise ValueError(f"Two states of {spelt(name)} are spelt alike. Rename one.")
        if not _is_word(name):
            raise ValueError(f"BIF cannot hold the variable name {spelt(name)}. {advice}")
        if len(states) < 2:
            raise ValueError(f"pyAgrum could not read {spelt(name)}, which has a single state.")
        for state in states:
            if not (_is_word(state) or _INTEGER.fullmatch(str(state))):
                raise ValueError(
                    f"BIF cannot hold the state {spelt(state)} of {spelt(name)}. {advice}"
                )


def write_bif(record: ModelRecord, path: Path, name: str = "") -> None:
    check_names(record)
    with replacing(path) as file:
        file.writelines(f"{line}\n".encode() for line in _lines(record, name))


def _is_word(name: Hashable) -> bool:
    return bool(_WORD.fullmatch(str(name))) and name not in _KEYWORDS


def _lines(record: ModelRecord, name: str) -> Iterator[str]:
    names = list(map(str, record.names))
    states = [list(map(str, labels)) for labels in record.states]
    is_safe = _is_word(name) and not _LIKE_A_BLOCK.search(name)
    yield f"network {name if is_safe else 'unknown'} {{"
    yield "}"
    for variable, labels in zip(names, states, strict=True):
        yield f"variable {variable} {{"
        yield f"  type discrete [ {len(labels)} ] {{ {', '.join(labels)} }};"
        yield "}"
    for (child, *parents), table in record.written_out():
        given = f" | {', '.join(names[parent] for parent in parents)}" if parents else ""
        yield f"probability ( {names[child]}{given} ) {{"
        rows = np.moveaxis(table, 0, -1).reshape(-1, len(table)).tolist()
        parent_states = itertools.product(*(states[parent] for parent in parents))
        for label, row in zip(parent_states, rows, strict=True):
            start = f"({', '.join(label)})" if parents else "table"
            yield f"  {start} {', '.join(map(repr, row))};"
        yield "}"
