"""Spread a solver's work over joblib's workers: threads, processes or a Dask cluster."""

import math
import multiprocessing
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, lru_cache
from typing import Any, Generic, TypeVar, TypeVarTuple

import cloudpickle
from joblib import Parallel, delayed
from joblib.parallel import BACKENDS, get_active_backend

from ccinfer.errors import OutOfTimeError
from ccinfer.native.process import is_python
from ccinfer.support import clock, costs
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import cancelled_by

WorkerState = TypeVar("WorkerState")
Task = TypeVarTuple("Task")
Result = TypeVar("Result")

_RETRIES = 3  # in a row, with no task finishing in between
_GRACE_SECONDS = 0.5  # past the deadline, for a worker to notice it
_THREADS_SHARE = 0.2  # of the memory limit, for all threads but the first
_BYTES_PER_THREAD = 2**25  # for its batches, besides what its state asks for
_building = threading.Lock()


class WorkerPool(Generic[WorkerState]):
    """Workers that each hold the same state, such as a compiled circuit.

    Threads share the caller's. Any other worker is sent the factory, builds it the first time,
    and keeps it. So does the caller after loading, since it is neither saved nor pickled.
    """

    def __init__(
        self,
        factory: Callable[[Budget], WorkerState],
        worker_state: WorkerState | None = None,
        *,
        is_threadsafe: bool,
    ) -> None:
        self._factory = factory
        self._is_threadsafe = is_threadsafe
        self._handle: _Handle[WorkerState] | None = None
        if worker_state is not None:
            self._handle = _Handle(worker_state, factory, is_threadsafe)
        self._has_started = False

    def worker_state(self, budget: Budget) -> WorkerState:
        if self._handle is None:
            worker_state = self._factory(Budget(budget.memory))
            self._handle = _Handle(worker_state, self._factory, self._is_threadsafe)
        return self._handle.worker_state

    def dismiss(self) -> None:
        self._handle = None

    def room_for(self, budget: Budget, bytes_each: float) -> int:
        """Return how many jobs fit. Threads share a memory limit, and processes have one each."""
        jobs = min(budget.jobs, budget.samples)
        if jobs > 1 and self._uses_threads():
            jobs = min(jobs, 1 + _THREADS_SHARE * budget.memory / (_BYTES_PER_THREAD + bytes_each))
        return int(jobs)

    def map(
        self,
        jobs: int,
        function: Callable[[WorkerState, *Task, Budget], Result],
        tasks: Sequence[tuple[*Task]],
        budget: Budget,
    ) -> Iterator[Result]:
        """Yield `function(state, *task, budget)` in order. It is the same wherever it runs."""
        worker_state = self.worker_state(budget)
        seconds = budget.seconds_left
        if jobs > 1 and self._uses_threads():
            return self._dispatch(jobs, function, tasks, budget, patience=math.inf)
        is_worth_starting = jobs * (seconds - costs.SECONDS_TO_START_A_PROCESS) >= seconds
        if jobs > 1 and (self._has_started or is_worth_starting) and self._can_dispatch():
            return self._dispatch(jobs, function, tasks, budget, patience=_GRACE_SECONDS)
        return (function(worker_state, *task, budget) for task in tasks)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_handle": None, "_has_started": False}

    def _uses_threads(self) -> bool:
        backend, _ = get_active_backend(prefer=self._prefer)
        return bool(getattr(backend, "supports_sharedmem", False))

    def _can_dispatch(self) -> bool:
        """joblib's own processes need a Python to run, and a main thread that has not ended."""
        backend, _ = get_active_backend(prefer=self._prefer)
        if not isinstance(backend, BACKENDS["loky"]):
            return True
        return is_python(sys.executable) and threading.main_thread().is_alive()

    @property
    def _prefer(self) -> str | None:
        """joblib refuses a wish for processes where threads are required. They are its default."""
        return "threads" if self._is_threadsafe else None

    def _dispatch(
        self,
        jobs: int,
        function: Callable[[WorkerState, *Task, Budget], Result],
        tasks: Sequence[tuple[*Task]],
        budget: Budget,
        patience: float,
    ) -> Iterator[Result]:
        """Run a task again if its worker dies, which biases nothing."""
        done = 0
        failures = 0
        is_late = False
        cancel = threading.Event() if self._uses_threads() else None
        backend, _ = get_active_backend(prefer=self._prefer)
        while done < len(tasks):
            budget.check_time()
            timeout = budget.seconds_left + patience
            parallel = Parallel(
                jobs,
                prefer=self._prefer,
                return_as="generator" if backend.supports_return_generator else "list",
                max_nbytes=None,
                batch_size=1,
                timeout=timeout if timeout < math.inf and backend.supports_timeout else None,
            )
            # Monotonic clocks differ between machines, so the deadline travels as a date.
            limits = budget.memory, time.time(), budget.seconds_left, cancel
            calls = [delayed(_run)(function, self._handle, *limits, task) for task in tasks[done:]]
            try:
                for result in parallel(calls):
                    done += 1
                    failures = 0
                    is_late = is_late or result is None
                    if result is not None:
                        yield result
            except BrokenExecutor:
                failures += 1
                if failures > _RETRIES:
                    raise
            except multiprocessing.TimeoutError:  # joblib has stopped the workers
                self._has_started = False
                raise OutOfTimeError from None
            finally:
                if cancel:
                    cancel.set()
        self._has_started = True
        if is_late:
            raise OutOfTimeError


class _Handle(Generic[WorkerState]):
    """A worker's state that pickles as its factory."""

    def __init__(
        self,
        worker_state: WorkerState,
        factory: Callable[[Budget], WorkerState],
        is_threadsafe: bool,
    ) -> None:
        self.worker_state = worker_state
        self._factory = factory
        self._is_threadsafe = is_threadsafe
        self.lock: AbstractContextManager[object] = (
            nullcontext() if is_threadsafe else threading.Lock()
        )

    @cached_property
    def _packed(self) -> bytes:
        return bytes(cloudpickle.dumps((uuid.uuid4(), self._factory, self._is_threadsafe)))

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        return bytes, (self._packed,)


@lru_cache(maxsize=4)
def _unpack(packed: bytes, memory: float) -> _Handle[Any]:
    _, factory, is_threadsafe = cloudpickle.loads(packed)
    return _Handle(factory(Budget(memory)), factory, is_threadsafe)


def _run(
    function: Callable[[WorkerState, *Task, Budget], Result],
    handle: _Handle[WorkerState] | bytes,
    memory: float,
    sent: float,
    seconds: float,
    cancel: threading.Event | None,
    task: tuple[*Task],
) -> Result | None:
    if isinstance(handle, bytes):
        with _building:
            handle = _unpack(handle, memory)
    try:
        with handle.lock, cancelled_by(cancel):
            budget = Budget(memory, clock.deadline_after(seconds, since=sent))
            return function(handle.worker_state, *task, budget)
    except OutOfTimeError:
        return None
