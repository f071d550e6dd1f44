"""Rows of evidence in CSV files as spreadsheets save them, and CSV that is safe to open in one."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

import pandas as pd

from ccinfer.formats.source import Source
from ccinfer.formats.text import decode, read_bytes
from ccinfer.model.spelling import listed

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 20  # how far down the header may be
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_BEYOND_ASCII = re.compile("[^\0-\x7f]")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class _SheetRow(NamedTuple):
    line: int
    cells: list[str]


class _Header(NamedTuple):
    variable_count: int
    line: int


class Sheet(NamedTuple):
    """Both frames are indexed by the line of the file."""

    evidence: pd.DataFrame
    """The columns that are variables. Every cell is text, or None where it was blank."""
    others: pd.DataFrame
    """The remaining columns, apart from those that are blank from top to bottom."""


def read_sheet(path: Path, variables: Sequence[Hashable], encoding: str | None) -> Sheet:
    """Find the delimiter and the header by where the model's variables are named."""
    text = _decode(read_bytes(path), path, encoding)
    text = re.sub(r"(?m)^```\w*$", "", text)  # pasted from Markdown
    find = _Finder(variables)
    top = "\n".join(text.split("\n", _TITLE_ROWS)[:_TITLE_ROWS])
    headers = {option: _header(_rows(top, option, path), find) for option in _DELIMITERS}
    delimiter = max(headers, key=lambda option: headers[option].variable_count)
    variable_count, header_line = headers[delimiter]
    if not variable_count:
        raise ValueError(f"{path}: no header row names any of the variables {listed(variables)}.")

    all_rows = _rows(text, delimiter, path, strict=True)
    (_, header), *rows = (row for row in all_rows if row.line >= header_line)
    table = _as_frame(rows, len(header), path)
    evidence_columns: dict[int, Hashable] = {}
    other_columns: dict[int, Hashable] = {}
    for column, heading in enumerate(header):
        variable = find(heading)
        if variable is not None:
            evidence_columns[column] = variable
        elif heading or table[column].notna().any():
            other_columns[column] = heading
    return Sheet(_select(table, evidence_columns), _select(table, other_columns))


def write_sheet(frame: pd.DataFrame, file: TextIO) -> None:
    """Write numbers in full, and put an apostrophe before text that would run as a formula."""
    writer = csv.writer(file, lineterminator="\n")
    for row in (frame.columns, *frame.itertuples(index=False, name=None)):
        writer.writerow(map(_safe, row))


def _as_frame(rows: Sequence[_SheetRow], width: int, path: Path) -> pd.DataFrame:
    """Return the rows by line, in `width` numbered columns, with None for each blank cell."""
    records = []
    for line, cells in rows:
        if any(cells[width:]):
            raise ValueError(f"{path}, line {line}: the row has more cells than the header.")
        padded = cells + [""] * width
        records.append([cell or None for cell in padded[:width]])
    lines = [row.line for row in rows]
    return pd.DataFrame(records, index=lines, columns=range(width), dtype=object)


def _select(table: pd.DataFrame, names: Mapping[int, Hashable]) -> pd.DataFrame:
    """Take the columns with these numbers, under these names."""
    return table[list(names)].set_axis(list(names.values()), axis=1)


def _decode(data: bytes, path: Path, encoding: str | None) -> str:
    """Decode the file. If it is invalid, assume damaged UTF-8 or else Windows-1252, and warn.

    A wrong assumption changes no probability, as names then match nothing, but it garbles the
    columns that are copied.
    """
    try:
        return decode(data, path, encoding)
    except ValueError:
        if encoding or b"\0" in data:
            raise
    text = data.decode("utf-8-sig", errors="surrogateescape")
    strays = list(_STRAY_BYTE.finditer(text))
    is_mostly_utf8 = len(_BEYOND_ASCII.findall(text)) >= 2 * len(strays)
    if data.startswith(codecs.BOM_UTF8) or is_mostly_utf8:
        assumed = "UTF-8 was assumed, and each such byte became U+FFFD."
        text = _STRAY_BYTE.sub("\ufffd", text)
    else:
        assumed = "Windows-1252 was assumed. If copied text looks wrong, pass --encoding."
    Source(path, text).warn(strays[0].start(), f"this line has a byte that is not UTF-8. {assumed}")
    if _STRAY_BYTE.search(text):
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _header(rows: Iterable[_SheetRow], find: "_Finder") -> _Header:
    """Return how many variables the header names, and its line.

    It is the first row that names any, since data can look like names too. A row with one cell may
    be a title, so it counts only if there is no other.
    """
    candidates = []
    for line, cells in rows:
        variable_count = sum(find(cell) is not None for cell in cells)
        if variable_count:
            may_be_title = sum(map(bool, cells)) == 1
            candidates.append((may_be_title, line, variable_count))
    _, line, variable_count = min(candidates, default=(True, 0, 0))
    return _Header(variable_count, line)


def _safe(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _rows(text: str, delimiter: str, path: Path, *, strict: bool = False) -> Iterable[_SheetRow]:
    """Yield each row that is not empty, with the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [unicodedata.normalize("NFC", cell).strip() for cell in cells]
            if any(cells):
                yield _SheetRow(reader.line_num, cells)
    except csv.Error as error:
        if strict:
            raise ValueError(f"{path}, line {reader.line_num}: {error}.") from error


class _Finder:
    """Matches a header cell to a variable: exactly, or else in any letter case if that is clear."""

    def __init__(self, variables: Sequence[Hashable]) -> None:
        self._exact = {str(name).strip(): name for name in variables}
        self._folded: dict[str, Hashable | None] = {}
        for text, name in self._exact.items():
            folded = text.casefold()
            is_ambiguous = folded in self._folded
            self._folded[folded] = None if is_ambiguous else name

    def __call__(self, cell: str) -> Hashable | None:
        return self._exact.get(cell, self._folded.get(cell.casefold()))
