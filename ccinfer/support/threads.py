"""Threads that also work after the main one has ended, when Python's own pools refuse tasks."""

import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")

_Task = tuple[Future[Any], Callable[[], Any]]


class Threads:
    """A thread pool. Its threads start at once, and end with this object."""

    def __init__(self, count: int) -> None:
        self._tasks: SimpleQueue[_Task | None] = SimpleQueue()
        weakref.finalize(self, _stop_threads, self._tasks, count)
        for _ in range(count):
            threading.Thread(target=_serve, args=[self._tasks], name="ccinfer", daemon=True).start()

    def submit(self, call: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        self._tasks.put((future, call))
        return future

    def run(self, calls: Sequence[Callable[[], Result]]) -> list[Result]:
        """Make the first call on this thread and the others in the pool, and wait for them all."""
        others = [self.submit(call) for call in calls[1:]]
        try:
            first = calls[0]()
        finally:
            wait(others)
        return [first, *(other.result() for other in others)]


def side_by_side(calls: Sequence[Callable[[], Result]]) -> list[Result]:
    """Make each call on a thread of its own."""
    return Threads(len(calls) - 1).run(calls)


def _serve(tasks: SimpleQueue[_Task | None]) -> None:
    while _serve_one(tasks.get()):
        pass


def _serve_one(task: _Task | None) -> bool:
    """Run a task, or return False if told to stop.

    It is a separate function so that an idle thread holds on to nothing of its last task.
    """
    if task is None:
        return False
    future, call = task
    try:
        future.set_result(call())
    except BaseException as error:
        future.set_exception(error)
    return True


def _stop_threads(tasks: SimpleQueue[_Task | None], count: int) -> None:
    for _ in range(count):
        tasks.put(None)
