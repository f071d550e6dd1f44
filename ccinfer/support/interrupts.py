"""Deliver Ctrl-C at a safe moment, and as a KeyboardInterrupt and not some other error."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_cancellation: ContextVar[threading.Event | None] = ContextVar("cancellation", default=None)


@contextmanager
def cancelled_by(event: threading.Event | None) -> Iterator[None]:
    """Make the work in this block run out of time once `event` is set.

    That is how work on another thread is stopped, since Ctrl-C only reaches the main one.
    """
    token = _cancellation.set(event)
    try:
        yield
    finally:
        _cancellation.reset(token)


def is_cancelled() -> bool:
    event = _cancellation.get()
    return event is not None and event.is_set()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back for the few milliseconds in which a finished round is being stored."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield  # no KeyboardInterrupt can arrive here
        return
    held_back = []
    try:
        signal.signal(signal.SIGINT, lambda *arguments: held_back.append(arguments))
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held_back:
        handler(*held_back[0])


@contextmanager
def unwrapping_interrupts() -> Iterator[None]:
    """Raise Ctrl-C or a timer's exception as itself, where numba or zipfile has wrapped it."""
    earlier = sys.exception()  # the caller may be handling an interrupt already
    try:
        yield
    except Exception as error:
        chain: list[BaseException] = []
        cause: BaseException | None = error
        while cause is not None and cause is not earlier and cause not in chain:
            chain.append(cause)
            cause = cause.__cause__ or cause.__context__
        interrupts: list[BaseException] = [e for e in chain if isinstance(e, KeyboardInterrupt)]
        originals = interrupts or [e for e in chain if not isinstance(e, SystemError)]
        if not originals or originals[0] is error:
            raise
        raise originals[0] from None
