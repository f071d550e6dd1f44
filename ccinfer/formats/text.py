"""Read a text file as people save it: gzipped or not, and in any encoding that marks itself."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

MAX_UNPACKED_BYTES = 2**30

_GZIP_MAGIC = b"\x1f\x8b"
_DECLARED_ENCODING = re.compile(rb"""\s*+<\?xml[^>]{0,200}?encoding\s*=\s*["']([\w.-]+)""", re.I)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        opened = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP_MAGIC else file
        chunks = []
        size = 0
        try:
            while size <= MAX_UNPACKED_BYTES and (chunk := opened.read(2**24)):
                chunks.append(chunk)
                size += len(chunk)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path}: the gzip data is truncated or damaged ({error}).") from error
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(f"{path} holds more than the limit of {MAX_UNPACKED_BYTES:,} bytes.")
    return b"".join(chunks)


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Return the text with plain newlines. A byte-order mark wins over `encoding`."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:2] and len(data) % 2 == 0:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if data.startswith(codecs.BOM_UTF8):
        marked = "utf-8-sig"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError as error:  # no such encoding, or one that is not for text
        raise ValueError(f"{path}: {error}.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: this is not {error.encoding} text. Save the file as UTF-8."
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def decode_declared(data: bytes, path: Path) -> tuple[str, ValueError | None]:
    """Return the text, and an error to raise if an unknown code page turns out to be in a name."""
    try:
        return decode(data, path), None
    except ValueError as error:
        diagnostic = error
    declared = _DECLARED_ENCODING.match(data)
    if declared:
        try:
            return decode(data, path, declared[1].decode()), None
        except ValueError as error:
            diagnostic = error
    return decode(data.removeprefix(b"\xef\xbb\xbf"), path, "latin-1"), diagnostic
