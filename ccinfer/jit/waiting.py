"""Who waits for the compiler. A small question never does, and a large one is told why."""

import logging
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from ccinfer.jit.cache import KernelCache
from ccinfer.native.process import Child
from ccinfer.support import clock

Result = TypeVar("Result")

_SECONDS_BEFORE_A_NOTICE = 1.5
_SECONDS_BETWEEN_LOOKS = 0.5  # at the cache, for what the background has added
_MOST_INTERPRETED_STEPS = 1_000_000  # in one call, which Python does in under a second
_MOST_INTERPRETED_SECONDS = 30.0  # in all; by then the background has plainly failed
_NOTICE = (
    "compiling kernels, which is only needed once after installing. "
    "`ccinfer warm-up` compiles them all beforehand."
)


def is_loaded(kernel: Any) -> bool:
    return bool(getattr(kernel, "overloads", ()))


def is_ready(kernel: Any) -> bool:
    """Tell whether a kernel for small questions is compiled. If not, another process sees to it."""
    return is_loaded(kernel) or _background.has_compiled(kernel)


def call_without_waiting(kernel: Callable[..., Result], steps: float, *arguments: Any) -> Result:
    """Run a small job as plain Python, for as long as its kernel is not ready."""
    is_small = steps <= _MOST_INTERPRETED_STEPS and _background.is_worth_interpreting
    if not is_small or is_ready(kernel):
        return kernel(*arguments)
    started = time.monotonic()
    with np.errstate(all="ignore"):
        result = cast(Any, kernel).py_func(*arguments)
    _background.interpreted_seconds += time.monotonic() - started
    return cast(Result, result)


def allow_waiting() -> None:
    """For a process that is there to compile."""
    _background.is_needless = _stopwatch.has_told = True


def seconds_compiling() -> float:
    """So far in this process."""
    return _stopwatch.seconds


class _Background:
    def __init__(self) -> None:
        self.is_needless = bool(numba.config.DISABLE_JIT)
        self.interpreted_seconds = 0.0
        self._child: Child | None = None
        self._next_looks: dict[object, float] = {}
        self._on_disk: set[object] = set()

    @property
    def is_worth_interpreting(self) -> bool:
        return self.interpreted_seconds < _MOST_INTERPRETED_SECONDS

    def has_compiled(self, kernel: Any) -> bool:
        if self.is_needless or kernel in self._on_disk:
            return True
        now = time.monotonic()
        if now < self._next_looks.get(kernel, 0.0):
            return False
        if self._child and not self._child.is_running:
            self._child.stop()
        if kernel._cache.has_entry:
            self._on_disk.add(kernel)
            return True
        self._next_looks[kernel] = now + _SECONDS_BETWEEN_LOOKS
        if self._child is None:
            folder = numba.config.CACHE_DIR and str(Path(numba.config.CACHE_DIR).absolute())
            self._child = Child("kernels", {"cache": folder})
        return False


class _Stopwatch(event.Listener):
    """numba compiles one function at a time, and those that it calls inside that."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.has_told = False
        self._open: list[tuple[Any, float, threading.Timer]] = []

    def on_start(self, happening: Any) -> None:
        kernel = happening.data["dispatcher"]
        if not self._open and isinstance(getattr(kernel, "_cache", None), KernelCache):
            timer = threading.Timer(_SECONDS_BEFORE_A_NOTICE - self.seconds, self._tell)
            self._open.append((kernel, time.monotonic(), timer))
            if not self.has_told:
                timer.start()

    def on_end(self, happening: Any) -> None:
        if self._open and self._open[0][0] is happening.data["dispatcher"]:
            _, started, timer = self._open.pop()
            timer.cancel()
            self.seconds += (seconds := time.monotonic() - started)
            clock.note_compiling(seconds)

    def _tell(self) -> None:
        if not self.has_told:
            self.has_told = True
            logging.getLogger("ccinfer").warning(_NOTICE)


_background = _Background()
_stopwatch = _Stopwatch()
event.register("numba:compile", _stopwatch)
