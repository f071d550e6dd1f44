"""Run native code where it cannot ignore a limit or Ctrl-C, or take the interpreter down.

Parent and child talk through a temporary folder. The parent writes `job.json`, and
`scripts/start.py` appends each value that the script yields to `reports.jsonl`.
"""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing import spawn
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import ArrayLike

_SCRIPTS = Path(__file__).with_name("scripts")
_POLL_SECONDS = 0.01
_MOST_CROWDING = 100  # a process that gets less of a core than one part in this many has stalled
# Windows's flags for creating a process.
_NEW_PROCESS_GROUP = 0x200
_NO_WINDOW = 0x8000000


def is_python(executable: str | None) -> bool:
    """Tell whether this is an interpreter, and not a frozen or an embedding application."""
    name = Path(executable or "").name.lower()
    return ("python" in name or "pypy" in name) and not getattr(sys, "frozen", False)


def interpreter() -> str | None:
    """Return a Python to start. An embedding application names its own to `multiprocessing`."""
    candidates = sys.executable, os.fsdecode(spawn.get_executable() or "")
    return next(filter(is_python, candidates), None)


def is_installed(package: str) -> bool:
    """Tell whether a child process could be started and import this package."""
    return bool(interpreter()) and importlib.util.find_spec(package) is not None


class Child:
    """A script in a process of its own, which ends with this object or with its parent.

    One that cannot start is like one that has ended with nothing to report.
    """

    def __init__(self, script: str, job: Mapping[str, Any]) -> None:
        self.reports: list[Any] = []
        self.resident_bytes = 0
        self._process: psutil.Popen | None = None
        self._started: list[psutil.Popen] = []
        self._has_ended = threading.Event()
        self._bytes_read = 0
        self.has_started = False
        python = interpreter()
        if python is None:
            return
        with suppress(OSError, RuntimeError, psutil.Error):
            self._folder = Path(tempfile.mkdtemp(prefix="ccinfer-"))
            self._end = weakref.finalize(
                self, _clean_up, self._folder, self._started, self._has_ended, os.getpid()
            )
            self._process = self._start(python, script, job)
            self.has_started = True

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def run(self, seconds: float, memory: float, is_late: Callable[[], bool] = bool) -> None:
        """Let it work until it ends, has had these seconds of a core, or is late. Then pause it.

        It is killed if it uses more than `memory` bytes. By default it is never late.
        """
        process = self._process
        if process is None:
            return
        stalled_at = time.monotonic() + _MOST_CROWDING * (seconds + 1)
        try:
            self._signal("resume")
            with suppress(psutil.Error):
                until = _processor_time(process) + seconds
                while process.poll() is None and _processor_time(process) < until:
                    self.resident_bytes = _resident_bytes(process)
                    if self.resident_bytes > memory:
                        self._signal("kill")
                    if is_late() or time.monotonic() > stalled_at:
                        break
                    time.sleep(_POLL_SECONDS)
        finally:
            self._signal("suspend")
        has_ended = not self.is_running
        self._collect()
        if has_ended:
            self.stop()

    def stop(self) -> None:
        if self._process is not None:
            self._process, self.resident_bytes = None, 0
            self._end()

    def _start(self, python: str, script: str, job: Mapping[str, Any]) -> psutil.Popen:
        def as_file(array: ArrayLike) -> str:
            """Write an array as 64-bit integers, and return the file's name to go in its place."""
            name = f"{id(array)}.array"
            np.asarray(array, dtype=np.int64).tofile(self._folder / name)
            return name

        path = [entry for entry in sys.path if isinstance(entry, str)]  # Python ignores others
        description = {"script": script, "path": path, "job": job}
        (self._folder / "job.json").write_text(json.dumps(description, default=as_file))
        (self._folder / "reports.jsonl").touch()
        command = [python, "-P", _SCRIPTS / "start.py", self._folder, os.getpid()]
        process: Future[psutil.Popen] = Future()
        arguments = list(map(str, command)), self._started, process, self._has_ended
        thread = threading.Thread(target=_start_and_outlive, args=arguments, name="ccinfer")
        thread.daemon = True
        thread.start()
        return process.result()

    def _signal(self, action: str) -> None:
        if self.is_running:
            _apply(action, self._process)

    def _collect(self) -> None:
        """Read the reports that have been written in full since the last call."""
        with suppress(OSError), (self._folder / "reports.jsonl").open("rb") as file:
            file.seek(self._bytes_read)
            *whole_lines, unfinished = file.read().split(b"\n")
            self.reports += map(json.loads, whole_lines)
            self._bytes_read = file.tell() - len(unfinished)


def run_script(
    script: str,
    job: Mapping[str, Any],
    seconds: float,
    memory: float,
    is_late: Callable[[], bool] = bool,
) -> list[Any]:
    """Return what the script has reported by the time that it ends, crashes or is stopped."""
    child = Child(script, job)
    try:
        child.run(seconds, memory, is_late)
    finally:
        child.stop()
    return child.reports


def _start_and_outlive(
    command: list[str],
    started: list[psutil.Popen],
    result: Future[psutil.Popen],
    has_ended: threading.Event,
) -> None:
    """Start a process and wait for its end, as Linux kills it when the starting thread ends."""
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        started.append(psutil.Popen(command, **quiet, **_out_of_reach_of_ctrl_c()))
    except Exception as error:
        result.set_exception(error)
        return
    result.set_result(started[0])
    has_ended.wait()
    _kill(started[0])  # in case Ctrl-C ended the caller's wait before it had started


def _out_of_reach_of_ctrl_c() -> dict[str, Any]:
    """Return options for `Popen`, since a terminal's Ctrl-C should pause a solver, not end it."""
    if _is_windows():
        return {"creationflags": _NEW_PROCESS_GROUP | _NO_WINDOW}
    return {"start_new_session": True}


def _is_windows() -> bool:
    return os.name == "nt"


def _solver_processes(process: psutil.Process) -> list[psutil.Process]:
    """Return the process and, on Windows, the real Python that a venv's launcher starts."""
    children = process.children() if _is_windows() else []
    return [*filter(_is_solver, children), process]


def _resident_bytes(process: psutil.Process) -> int:
    return int(sum(member.memory_info().rss for member in _solver_processes(process)))


def _processor_time(process: psutil.Process) -> float:
    times = [member.cpu_times() for member in _solver_processes(process)]
    return float(sum(each.user + each.system for each in times))


def _apply(action: str, process: psutil.Process) -> None:
    """Call "suspend", "resume" or "kill" on a solver's processes."""
    with suppress(psutil.Error):
        for member in _solver_processes(process):
            getattr(member, action)()


def _is_solver(process: psutil.Process) -> bool:
    """Tell a solver from its guard, which must stay awake to kill it if the parent goes."""
    with suppress(psutil.Error):
        return any(word.endswith("start.py") for word in process.cmdline())
    return False


def _kill(process: psutil.Popen) -> None:
    if process.poll() is None:
        _apply("kill", process)
        with suppress(psutil.Error):
            process.wait()


def _clean_up(
    folder: Path, started: list[psutil.Popen], has_ended: threading.Event, owner: int
) -> None:
    if os.getpid() != owner:  # a fork has copied this object, but not its process
        return
    for process in started:
        _kill(process)
    has_ended.set()
    shutil.rmtree(folder, ignore_errors=True)
