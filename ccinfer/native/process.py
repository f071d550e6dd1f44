"""Run native code where it cannot ignore a limit or Ctrl-C, or take the interpreter down."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import weakref
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

_SCRIPTS = Path(__file__).with_name("scripts")
_POLL_SECONDS = 0.01


def can_start() -> bool:
    """In a frozen application, `sys.executable` is the application and not a Python."""
    return bool(sys.executable) and not getattr(sys, "frozen", False)


def is_installed(package: str) -> bool:
    return can_start() and importlib.util.find_spec(package) is not None


class Child:
    """A script in a process of its own, which ends with this object or with its parent.

    One that cannot start is like one that has ended with nothing to report.
    """

    def __init__(self, script: str, job: Mapping[str, Any]) -> None:
        self.reports: list[Any] = []
        self.resident_bytes = 0
        self._process: psutil.Popen | None = None
        self._started: list[psutil.Popen] = []
        self._read, self.has_started = 0, False
        if not can_start():
            return
        with suppress(OSError, psutil.Error):
            self._folder = Path(tempfile.mkdtemp(prefix="ccinfer-"))
            self._end = weakref.finalize(self, _clear, self._folder, self._started, os.getpid())
            self._process, self.has_started = self._start(script, job), True

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def run(self, seconds: float, memory: float) -> None:
        """Let it work until it ends, or for this long by the clock, and then pause it."""
        if (process := self._process) is None:
            return
        deadline = time.monotonic() + seconds
        try:
            self._signal("resume")
            with suppress(psutil.Error):
                while process.poll() is None and time.monotonic() < deadline:
                    self.resident_bytes = process.memory_info().rss
                    if self.resident_bytes > memory:
                        self._signal("kill")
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

    def _start(self, script: str, job: Mapping[str, Any]) -> psutil.Popen:
        def as_file(array: Any) -> str:
            """An array goes as the name of a file of 64-bit integers."""
            name = f"{id(array)}.array"
            np.asarray(array, dtype=np.int64).tofile(self._folder / name)
            return name

        path = [entry for entry in sys.path if isinstance(entry, str)]  # Python ignores others
        brief = {"script": script, "path": path, "job": job}
        (self._folder / "job.json").write_text(json.dumps(brief, default=as_file))
        (self._folder / "reports.jsonl").touch()
        command = [sys.executable, "-P", _SCRIPTS / "start.py", self._folder, os.getpid()]
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        # In a session of its own, a terminal's Ctrl-C pauses it and does not end it.
        self._started.append(psutil.Popen(list(map(str, command)), start_new_session=True, **quiet))
        return self._started[0]

    def _signal(self, action: str) -> None:
        if self.is_running:
            _apply(action, self._process)

    def _collect(self) -> None:
        with suppress(OSError), (self._folder / "reports.jsonl").open("rb") as file:
            file.seek(self._read)
            *whole_lines, unfinished = file.read().split(b"\n")
            self.reports += map(json.loads, whole_lines)
            self._read = file.tell() - len(unfinished)


def run_script(script: str, job: Mapping[str, Any], seconds: float, memory: float) -> list[Any]:
    """Return what the script has reported by the time that it ends, crashes or is stopped."""
    deadline = time.monotonic() + seconds
    child = Child(script, job)
    try:
        child.run(deadline - time.monotonic(), memory)
    finally:
        child.stop()
    return child.reports


def _apply(action: str, process: Any) -> None:
    """On Windows, a virtual environment's Python runs the real one as its own child."""
    with suppress(psutil.Error):
        for member in (process, *(process.children() if os.name == "nt" else ()))[::-1]:
            getattr(member, action)()


def _clear(folder: Path, started: list[psutil.Popen], owner: int) -> None:
    if os.getpid() != owner:  # a fork has copied this object, but not its process
        return
    for process in started:
        if process.poll() is None:
            _apply("kill", process)
            with suppress(psutil.Error):
                process.wait()
    shutil.rmtree(folder, ignore_errors=True)
