"""Read the members of a zip, in no more memory than they claim to need."""

import bz2
import copy
import lzma
import zipfile
import zlib

_LARGEST_DICTIONARY = 2**27  # twice what LZMA's strongest preset uses


class Members:
    """The members of a zip. Each may be read once, or a small file could fill the memory."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._read: set[str] = set()

    def read(self, name: str) -> bytes:
        if name in self._read:
            raise ValueError(f"it names {name} twice")
        self._read.add(name)
        member = self._archive.getinfo(name)
        data = self._unpacked(member, max_bytes=member.file_size + 1)
        if len(data) != member.file_size or zlib.crc32(data) != member.CRC:
            raise ValueError(f"{name} does not match its size and checksum")
        return data

    def _unpacked(self, member: zipfile.ZipInfo, max_bytes: int) -> bytes:
        """Decompress at most `max_bytes`. zipfile would unpack everything before cutting it."""
        packed = self._packed(member)
        match member.compress_type:
            case zipfile.ZIP_STORED:
                return packed
            case zipfile.ZIP_DEFLATED:
                return zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, max_bytes)
            case zipfile.ZIP_BZIP2:
                return bz2.BZ2Decompressor().decompress(packed, max_bytes)
            case zipfile.ZIP_LZMA:
                decompressor = lzma.LZMADecompressor(lzma.FORMAT_ALONE, _LARGEST_DICTIONARY)
                return decompressor.decompress(_as_lzma_file(packed), max_bytes)
        raise ValueError(f"{member.filename} is compressed in an unknown way")

    def _packed(self, member: zipfile.ZipInfo) -> bytes:
        """Return a member's compressed bytes, by reading it as if it were not compressed."""
        stored = copy.copy(member)
        stored.compress_type = zipfile.ZIP_STORED
        stored.file_size = member.compress_size
        del stored.CRC  # which is that of the unpacked data
        return self._archive.read(stored)


def _as_lzma_file(packed: bytes) -> bytes:
    """In a zip, four bytes precede the five of properties. In a file, the size follows them."""
    unknown_size = b"\xff" * 8
    return packed[4:9] + unknown_size + packed[9:]
