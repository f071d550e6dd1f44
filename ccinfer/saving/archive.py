"""The container: a zip of one JSON document and raw arrays, written atomically."""

import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ccinfer.formats.writing import replacing
from ccinfer.model.intervals import NamedRange
from ccinfer.saving.members import Members
from ccinfer.support.interrupts import unwrapping_interrupts
from ccinfer.version import __version__

FORMAT = "ccinfer estimate"
VERSION = 4
MAX_UNPACKED_BYTES = 2**34

_MANIFEST = "manifest.json"
_TYPES = {"f": "<f8", "i": "<i4"}
_MOST_COMPRESSION = 200  # we store members as they are, but a user may have zipped them again


@unwrapping_interrupts()
def write_archive(path: Path, content: dict[str, Any]) -> None:
    arrays: list[NDArray[Any]] = []
    header = {"format": FORMAT, "version": VERSION, "ccinfer": __version__}
    document = json.dumps(header | {"content": _pack(content, arrays)})
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, document)
        for index, array in enumerate(arrays):
            archive.writestr(f"arrays/{index}", array.tobytes())


class NewerFormatError(ValueError):
    """The file is sound, but a later version of ccinfer wrote it."""


def read_archive(file: BinaryIO) -> tuple[int, Any]:
    """Return the version and the content. The zip's checksums cover every byte."""
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > min(MAX_UNPACKED_BYTES, _MOST_COMPRESSION * size):
            raise ValueError(f"it claims to unpack to {unpacked:,} bytes")
        members = Members(archive)
        document = json.loads(members.read(_MANIFEST))
        if document["format"] != FORMAT or document["version"] < 1:
            raise ValueError("it is some other kind of file")
        if document["version"] > VERSION:
            writer = str(document.get("ccinfer", ""))[:32]
            target = f" to {writer} or later" if writer else ""
            raise NewerFormatError(
                f"has format version {document['version']}, and this ccinfer reads up to version "
                f"{VERSION}. Upgrade ccinfer{target} to open it."
            )
        return document["version"], _unpack(document["content"], members)


def _pack(value: Any, arrays: list[NDArray[Any]]) -> Any:
    """Turn `value` into JSON data, and move its arrays to the end of `arrays`.

    What JSON would lose becomes `{tag: content}`. Every JSON object in the result is such a tag.
    """
    if isinstance(value, np.generic):
        value = value.item()
    match value:
        case float() if not math.isfinite(value):
            return {"float": repr(value)}
        case None | bool() | int() | float() | str() if type(value).__module__ == "builtins":
            return value
        case NamedRange():
            return {"range": [str(value), _pack(value.interval, arrays)]}
        case pd.Interval():
            return {"interval": _pack([value.left, value.right, value.closed], arrays)}
        case list():
            return [_pack(item, arrays) for item in value]
        case tuple() | frozenset():
            tag = "tuple" if isinstance(value, tuple) else "frozenset"
            return {tag: [_pack(item, arrays) for item in value]}
        case dict():
            pairs = [[_pack(key, arrays), _pack(item, arrays)] for key, item in value.items()]
            return {"dict": pairs}
        case np.ndarray():
            kind = "f" if value.dtype.kind == "f" else "i"
            stored = value.astype(_TYPES[kind], copy=False)
            if kind == "i" and not np.array_equal(stored, value):
                raise ValueError("An array of integers does not fit the 32 bits of a saved file.")
            arrays.append(stored)
            return {"array": [len(arrays) - 1, kind, list(value.shape)]}
    raise ValueError(
        f"{value!r} cannot be saved, because loading it would take code. Names and parameters "
        "must be strings, numbers, booleans, None, intervals, or tuples or frozensets of those."
    )


def _unpack(value: Any, archive: Members) -> Any:
    """Undo `_pack`."""
    match value:
        case list():
            return [_unpack(item, archive) for item in value]
        case {"float": text}:
            return float(text)
        case {"range": [str(name), interval]}:
            return NamedRange(name, _unpack(interval, archive))
        case {"interval": parts}:
            return pd.Interval(*_unpack(parts, archive))
        case {"tuple": items}:
            return tuple(_unpack(items, archive))
        case {"frozenset": items}:
            return frozenset(_unpack(items, archive))
        case {"dict": pairs}:
            return dict(_unpack(pairs, archive))
        case {"array": [index, kind, shape]}:
            raw = np.frombuffer(archive.read(f"arrays/{index}"), dtype=_TYPES[kind])
            return raw.astype(raw.dtype.newbyteorder("=")).reshape(shape)
        case dict():
            raise ValueError(f"it has an unknown tag {list(value)}")
    return value
