"""Make Ctrl-C arrive at a safe moment, and as a KeyboardInterrupt."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold it back for the few milliseconds in which stored state is inconsistent."""
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield  # no KeyboardInterrupt can arrive here
        return
    arrived = []
    signal.signal(signal.SIGINT, lambda *arguments: arrived.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if arrived:
        usual(*arrived[0])


@contextmanager
def unwrapping_interrupts() -> Iterator[None]:
    """Raise Ctrl-C as itself: numba and zipfile can bury it under an error of their own."""
    earlier = sys.exception()  # the caller may be handling an interrupt already
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__ or cause.__context__
        if cause is None or cause is earlier:
            raise
        raise KeyboardInterrupt from None
