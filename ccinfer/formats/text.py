"""Read a text file as people save it: gzipped or not, and in any encoding that marks itself."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

MAX_UNPACKED_BYTES = 2**30

_CHUNK_BYTES = 2**24
_END_OF_FILE = "\x1a"  # Ctrl-Z, with which DOS ends a text file
_GZIP_MAGIC = b"\x1f\x8b"
_DECLARED_ENCODING = re.compile(rb"""\s*+<\?xml[^>]{0,200}?encoding\s*=\s*["']([\w.-]+)""", re.I)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unpacked if it is gzipped."""
    with path.open("rb") as file:
        opened = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP_MAGIC else file
        chunks = []
        size = 0
        try:
            while size <= MAX_UNPACKED_BYTES:
                chunk = opened.read(_CHUNK_BYTES)
                if not chunk:
                    break
                chunks.append(chunk)
                size += len(chunk)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path}: the gzip data is truncated or damaged ({error}).") from error
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(f"{path} holds more than the limit of {MAX_UNPACKED_BYTES:,} bytes.")
    return b"".join(chunks)


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Return the text with plain newlines. A byte-order mark wins over `encoding`."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:2] and len(data) % 2 == 0:
        # UTF-16 with no mark: one byte of an ASCII character is zero.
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
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip(_END_OF_FILE)


def decode_declared(data: bytes, path: Path) -> tuple[str, ValueError | None]:
    """Decode as Unicode, or else as an XML declaration says, or else as Latin-1.

    In the last case the error is returned too, to be raised if some name turns out not to be ASCII.
    """
    try:
        return decode(data, path), None
    except ValueError as error:
        encoding_error = error
    declared = _DECLARED_ENCODING.match(data)
    if declared:
        try:
            return decode(data, path, declared[1].decode()), None
        except ValueError as error:
            encoding_error = error
    return decode(data.removeprefix(codecs.BOM_UTF8), path, "latin-1"), encoding_error
