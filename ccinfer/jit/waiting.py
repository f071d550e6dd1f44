"""Keep small questions from waiting for numba, and tell the user when a large one has to.

A small job runs as plain Python while a background process compiles its kernel into the cache.
"""

import logging
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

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


def is_loaded(kernel: object) -> bool:
    """Tell whether this process already has machine code for a kernel."""
    return bool(getattr(kernel, "overloads", ()))


def is_ready(kernel: object) -> bool:
    """Tell whether a kernel is loaded or cached. If not, start compiling in the background."""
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
    """Compile in this process, with no notice. This is for a process that is there to compile."""
    _background.is_disabled = True
    _stopwatch.has_told = True


def seconds_compiling() -> float:
    """Return the time that this process has spent compiling kernels."""
    return _stopwatch.seconds


class _Background:
    """Starts the compiling process on demand, and watches the cache for its results."""

    def __init__(self) -> None:
        self.is_disabled = bool(numba.config.DISABLE_JIT)
        self.interpreted_seconds = 0.0
        self._child: Child | None = None
        self._next_looks: dict[object, float] = {}
        self._on_disk: set[object] = set()

    @property
    def is_worth_interpreting(self) -> bool:
        return self.interpreted_seconds < _MOST_INTERPRETED_SECONDS

    def has_compiled(self, kernel: Any) -> bool:
        if self.is_disabled or kernel in self._on_disk:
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
            folder = numba.config.CACHE_DIR
            if folder:
                folder = str(Path(folder).absolute())
            self._child = Child("kernels", {"cache": folder})
        return False


class _Timing(NamedTuple):
    kernel: object
    started: float
    notice_timer: threading.Timer


class _Stopwatch(event.Listener):
    """Times the compilation of our kernels, and logs a notice once that has taken long.

    numba compiles a function's callees inside its own compilation, so only the outermost is timed.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self.has_told = False
        self._current: _Timing | None = None

    def on_start(self, compilation: event.Event) -> None:
        kernel = compilation.data["dispatcher"]
        if self._current is None and isinstance(getattr(kernel, "_cache", None), KernelCache):
            timer = threading.Timer(_SECONDS_BEFORE_A_NOTICE - self.seconds, self._tell)
            self._current = _Timing(kernel, time.monotonic(), timer)
            if not self.has_told:
                timer.start()

    def on_end(self, compilation: event.Event) -> None:
        timing = self._current
        if timing is not None and timing.kernel is compilation.data["dispatcher"]:
            self._current = None
            timing.notice_timer.cancel()
            seconds = time.monotonic() - timing.started
            self.seconds += seconds
            clock.note_compiling(seconds)

    def _tell(self) -> None:
        if not self.has_told:
            self.has_told = True
            logging.getLogger("ccinfer").warning(_NOTICE)


_background = _Background()
_stopwatch = _Stopwatch()
event.register("numba:compile", _stopwatch)
