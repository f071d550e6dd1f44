"""The one clock that limits and turns go by. A test can put another in its place."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Clock:
    compiling = 0.0
    """The seconds that numba has taken, which say nothing of how fast the machine is."""

    def now(self) -> float:
        return time.monotonic()

    def processor_time(self) -> float:
        return time.process_time()

    def seconds_since(self, date: float) -> float:
        return time.time() - date

    def note_compiling(self, seconds: float) -> None:
        self.compiling += seconds

    def charge(self, seconds: float) -> None:
        """Take note of work that was forecast to take this long. Only a simulated clock moves."""


_clock = Clock()


def now() -> float:
    return _clock.now()


def working_time() -> float:
    """Return the time on a clock that stands still while numba compiles."""
    return _clock.now() - _clock.compiling


def seconds_compiling() -> float:
    return _clock.compiling


def note_compiling(seconds: float) -> None:
    _clock.note_compiling(seconds)


def processor_time() -> float:
    return _clock.processor_time()


def deadline_after(seconds: float, since: float) -> float:
    """Return what `now` will read `seconds` after `since`.

    `since` is a Unix time, which unlike `now` means the same on another machine.
    """
    return _clock.now() + seconds - _clock.seconds_since(since)


def charge(seconds: float) -> None:
    _clock.charge(seconds)


@contextmanager
def injected(clock: Clock) -> Iterator[None]:
    """Use another clock within this block."""
    global _clock  # noqa: PLW0603 (for all threads at once)
    previous = _clock
    _clock = clock
    try:
        yield
    finally:
        _clock = previous
