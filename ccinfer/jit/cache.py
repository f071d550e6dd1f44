"""Machine code on disk, in place of numba's own cache.

That cache checks an entry against the kernel's file alone, trusts what it reads, raises when it
cannot write, and does not read a folder that it could not write to. Here an entry is one file,
named for all the source that went into it, and it starts with its own checksum.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_COMPILER_VERSIONS = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag

_source_hashes: dict[str, bytes | None] = {}
"""For each module with kernels, taken at import, since an upgrade may replace the files."""


def note_kernel_in(module: str) -> None:
    """Record the hash of a module that defines a kernel."""
    _source_hashes[module] = _source_hash(module)


class KernelCache(NullCache):
    """The cache of one kernel. numba calls `load_overload` and `save_overload`.

    An entry's name has a variant, which stands for the machine and the argument types, and a
    version, which stands for the source and the compiler.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], context: Any) -> None:
        self._context = context
        self._module = function.__module__
        self._source = Path(function.__code__.co_filename)
        self._stem = f"{self._source.stem}.{function.__qualname__}"
        self._options = [(name, sorted(flags)) for name, flags in options.items()]

    @property
    def cache_path(self) -> str:
        return str(self._folders[0])

    @property
    def has_entry(self) -> bool:
        """Whether there is a current entry that this machine can load."""
        pattern = self._name(f"{self._machine}*", self._version)
        return any(_read(path) for folder in self._folders for path in folder.glob(pattern))

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        context.refresh()
        name = self._name(self._variant(signature), self._version)
        for folder in self._folders:
            packed = _read(folder / name)
            if packed:
                return CompileResult._rebuild(context, *pickle.loads(packed))
        return None

    def save_overload(self, signature: Any, compiled: CompileResult) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        variant = self._variant(signature)
        packed = dumps(compiled._reduce())
        for folder in self._folders:
            temporary = folder / f"{uuid.uuid4().hex}.tmp"
            with suppress(OSError):
                try:
                    folder.mkdir(parents=True, exist_ok=True)
                    for outdated in folder.glob(self._name(variant, "*")):
                        outdated.unlink(missing_ok=True)
                    temporary.write_bytes(hashlib.sha256(packed).digest() + packed)
                    temporary.replace(folder / self._name(variant, self._version))
                    return
                finally:
                    temporary.unlink(missing_ok=True)

    def _name(self, variant: str, version: str) -> str:
        return f"{self._stem}-{variant}-{version}.nbc"

    def _variant(self, signature: Any) -> str:
        return self._machine + _digest(str(signature))

    @cached_property
    def _machine(self) -> str:
        """A digest of the processor and the Python, as machines that share a folder may differ."""
        return _digest(self._context.codegen().magic_tuple(), sys.implementation.cache_tag)[:8]

    @cached_property
    def _version(self) -> str:
        dependencies = sorted(_dependencies(self._module, set()))
        return _digest(_COMPILER_VERSIONS, self._options, dependencies)

    @cached_property
    def _folders(self) -> list[Path]:
        """Where numba would look. Each is read, and the first that can be is written to."""
        beside = self._source.absolute().parent
        subfolder = f"{beside.name}_{_digest(os.fsdecode(beside))}"
        if numba.config.CACHE_DIR:
            return [Path(numba.config.CACHE_DIR, subfolder)]
        user_cache = AppDirs("numba", appauthor=False).user_cache_dir
        return [beside / "__pycache__", Path(user_cache, subfolder)]


def _read(path: Path) -> bytes | None:
    """Return an entry, unless it is missing or damaged."""
    with suppress(OSError):
        data = path.read_bytes()
        checksum = data[:_CHECKSUM_BYTES]
        packed = data[_CHECKSUM_BYTES:]
        if hashlib.sha256(packed).digest() == checksum:
            return packed
    return None


def _dependencies(name: str, seen: set[str]) -> Iterator[str]:
    """Describe a module, its constants, and in turn the modules that its kernels could draw on."""
    seen.add(name)
    source = _source_hashes.get(name) or _source_hash(name)
    yield _digest(name, source or uuid.uuid4())  # with no source, nothing cached can be trusted
    module = sys.modules.get(name)
    if not module or name not in _source_hashes:
        return
    for key, value in list(vars(module).items()):
        if isinstance(value, int | float):
            yield f"{name}.{key}={value!r}"
        owner = value.__name__ if isinstance(value, ModuleType) else _module_of(value)
        if owner not in seen and (owner in _source_hashes or owner.startswith("ccinfer.")):
            yield from _dependencies(owner, seen)


def _module_of(value: object) -> str:
    return str(getattr(value, "__module__", ""))


def _source_hash(module: str) -> bytes | None:
    """Return what identifies a module's source, or None if it cannot be read.

    A frozen application has no source files, but is itself a file that an upgrade changes.
    """
    with suppress(OSError, KeyError, AttributeError, TypeError):
        if getattr(sys, "frozen", False):
            status = Path(sys.executable).stat()
            return f"{status.st_size} {status.st_mtime_ns}".encode()
        return hashlib.sha256(Path(sys.modules[module].__file__ or "").read_bytes()).digest()
    return None


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]
