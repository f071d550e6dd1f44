"""A thread with room for PySDD's recursion, which would overflow an ordinary stack."""

import os
import threading
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ccinfer.errors import TooLargeError
from ccinfer.support.threads import Threads

Result = TypeVar("Result")

_MIB = 2**20
_BYTES_PER_APPLY = 56_000  # one level of the vtree in a conjunction: 48 KiB of arrays, and frames
_BYTES_PER_WALK = 512  # one level in any other recursion
_MAX_APPLY_DEPTH = 18_000  # a stack of about 1 GiB, of which only the pages touched take memory
_SPARE_MIB = 8  # for everything but that recursion
_MOST_MIB_ON_WINDOWS = 255

_stack_size_lock = threading.Lock()  # the size of new stacks is a setting of the whole process


class DeepStack:
    """Runs calls, one at a time, on a stack that fits a vtree of the given depth."""

    def __init__(self, depth: int) -> None:
        size = min(depth, _MAX_APPLY_DEPTH) * _BYTES_PER_APPLY + depth * _BYTES_PER_WALK
        self._mebibytes = size // _MIB + _SPARE_MIB
        self._start()

    def run(self, function: Callable[..., Result], *arguments: object) -> Result:
        if self._process != os.getpid():  # a forked child has none of its parent's threads
            self._start()
        return self._thread.submit(partial(function, *arguments)).result()

    def _start(self) -> None:
        self._process = os.getpid()
        with _stack_size_lock:
            try:
                previous_size = threading.stack_size(self._mebibytes * _MIB)
            except ValueError:
                # This still serves, as a conjunction recurses only through its own cluster.
                allowed = min(self._mebibytes, _MOST_MIB_ON_WINDOWS)
                previous_size = threading.stack_size(allowed * _MIB)
            try:
                self._thread = Threads(1)
            except RuntimeError as error:
                raise TooLargeError(
                    f"The SDD needs a stack of {self._mebibytes} MiB, which the system refused. "
                    "Use backend='table'."
                ) from error
            finally:
                threading.stack_size(previous_size)
