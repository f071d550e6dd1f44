"""Rows of evidence in CSV files as spreadsheets save them, and CSV that is safe to open in one."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import pandas as pd

from ccinfer.formats.source import Source
from ccinfer.formats.text import decode, read_bytes
from ccinfer.model.spelling import listed

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 20  # how far down the header may be
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_BEYOND_ASCII = re.compile("[^\0-\x7f]")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Sheet(NamedTuple):
    """Both frames are indexed by the line of the file."""

    evidence: pd.DataFrame
    """The columns that are variables. Every cell is text, or None where it was blank."""
    others: pd.DataFrame


def read_sheet(path: Path, variables: Sequence[Hashable], encoding: str | None) -> Sheet:
    """Find the delimiter and the header by where the model's variables are named."""
    text = _decode(read_bytes(path), path, encoding)
    text = re.sub(r"(?m)^```\w*$", "", text)  # pasted from Markdown
    find = _Finder(variables)
    top = "\n".join(text.split("\n", _TITLE_ROWS)[:_TITLE_ROWS])
    headers = {option: _header(_rows(top, option, path), find) for option in _DELIMITERS}
    delimiter = max(headers, key=lambda option: headers[option][0])
    matches, header_line = headers[delimiter]
    if not matches:
        raise ValueError(f"{path}: no header row names any of the variables {listed(variables)}.")

    (_, header), *rows = (
        row for row in _rows(text, delimiter, path, strict=True) if row[0] >= header_line
    )
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise ValueError(f"{path}, line {line}: the row has more cells than the header.")
    padded = ((cells + [""] * len(header))[: len(header)] for _, cells in rows)
    table = pd.DataFrame(
        [[cell or None for cell in cells] for cells in padded],
        index=[line for line, _ in rows],
        columns=range(len(header)),
        dtype=object,
    )
    found = {index: name for index, cell in enumerate(header) if (name := find(cell)) is not None}
    others = {
        k: cell
        for k, cell in enumerate(header)
        if k not in found and (cell or table[k].notna().any())
    }
    return Sheet(
        *(table[list(part)].set_axis(list(part.values()), axis=1) for part in (found, others))
    )


def write_sheet(frame: pd.DataFrame, file: TextIO) -> None:
    """Write numbers in full, and put an apostrophe before text that would run as a formula."""
    writer = csv.writer(file, lineterminator="\n")
    for row in (frame.columns, *frame.itertuples(index=False, name=None)):
        writer.writerow(map(_safe, row))


def _decode(data: bytes, path: Path, encoding: str | None) -> str:
    """A wrong guess changes no probability, as names then match nothing, but it garbles copies."""
    try:
        return decode(data, path, encoding)
    except ValueError:
        if encoding or b"\0" in data:
            raise
    text = data.decode("utf-8-sig", errors="surrogateescape")
    strays = list(_STRAY_BYTE.finditer(text))
    if data.startswith(codecs.BOM_UTF8) or len(_BEYOND_ASCII.findall(text)) >= 2 * len(strays):
        assumed = "UTF-8 was assumed, and each such byte became U+FFFD."
        text = _STRAY_BYTE.sub("\ufffd", text)
    else:
        assumed = "Windows-1252 was assumed. If copied text looks wrong, pass --encoding."
    Source(path, text).warn(strays[0].start(), f"this line has a byte that is not UTF-8. {assumed}")
    text = data.decode("cp1252", errors="replace") if _STRAY_BYTE.search(text) else text
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _header(rows: Iterable[tuple[int, list[str]]], find: "_Finder") -> tuple[int, int]:
    """Return how many variables the header names, and its line.

    It is the first row that names any, since data can look like names too. A title has one cell.
    """
    naming = [
        (sum(map(bool, cells)) == 1, line, matches)
        for line, cells in rows
        if (matches := sum(find(cell) is not None for cell in cells))
    ]
    _, line, matches = min(naming, default=(True, 0, 0))
    return matches, line


def _safe(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _rows(
    text: str, delimiter: str, path: Path, *, strict: bool = False
) -> Iterable[tuple[int, list[str]]]:
    """Yield each row that is not empty, with the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [unicodedata.normalize("NFC", cell).strip() for cell in cells]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise ValueError(f"{path}, line {reader.line_num}: {error}.") from error


class _Finder:
    """Matches a header cell to a variable: exactly, or else in any letter case if that is clear."""

    def __init__(self, variables: Sequence[Hashable]) -> None:
        self._exact = {str(name).strip(): name for name in variables}
        self._folded: dict[str, Hashable | None] = {}
        for text, name in self._exact.items():
            self._folded[text.casefold()] = None if text.casefold() in self._folded else name

    def __call__(self, cell: str) -> Hashable | None:
        return self._exact.get(cell, self._folded.get(cell.casefold()))
