"""Native code cannot outstay its limits, or take the interpreter with it."""

import math
import shutil
import threading
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import psutil
import pytest

from ccinfer.native import process
from tests.waiting import comes_true

FOR_EVER = "while True: time.sleep(1)"


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Write one that reports, and then runs a line."""
    shutil.copy(process._SCRIPTS / "start.py", tmp_path)
    monkeypatch.setattr(process, "_SCRIPTS", tmp_path)

    def write(line):
        text = f"import os, time\ndef solve(x):\n    yield x, os.getpid()\n    {line}\n    yield 0"
        (tmp_path / "mock.py").write_text(text)
        return "mock", {"x": 7}

    return write


def has_reported(child):
    """A child that sleeps uses no processor time, so the turn is ended by a count of looks."""
    looks = iter(range(3))
    child.run(0.01, math.inf, lambda: next(looks, None) is None)
    return bool(child.reports)


@pytest.mark.parametrize("line", ["os.abort()", f"big = b'x' * 2**28\n    {FOR_EVER}"])
def test_a_crash_or_too_much_memory_keeps_what_was_reported(script, line):
    ((x, pid),) = process.run_script(*script(line), math.inf, 2**27)
    assert x == 7
    assert not psutil.pid_exists(pid)


def test_a_child_is_paused_when_its_time_is_up(script):
    child = process.Child(*script(FOR_EVER))
    assert comes_true(lambda: has_reported(child))
    ((_, pid),) = child.reports
    assert comes_true(lambda: psutil.Process(pid).status() == psutil.STATUS_STOPPED)
    child.stop()
    assert not psutil.pid_exists(pid)


def test_a_child_outlives_the_thread_that_started_it(script, tmp_path):
    """Linux sends the parent-death signal when the starting thread ends, not its process."""
    job = script(f"while not os.path.exists({str(tmp_path / 'go')!r}): time.sleep(0.01)")
    children = []

    def start():
        children.append(process.Child(*job))
        comes_true(lambda: has_reported(children[0]))

    thread = threading.Thread(target=start)
    thread.start()
    thread.join()
    assert comes_true(lambda: not Path(f"/proc/self/task/{thread.native_id}").exists())
    (tmp_path / "go").touch()
    children[0].run(math.inf, math.inf)
    assert children[0].reports[1:] == [0]


def test_ctrl_c_stops_the_process(script, monkeypatch):
    before = set(psutil.Process().children())
    clock = SimpleNamespace(monotonic=float, sleep=Mock(side_effect=KeyboardInterrupt))
    monkeypatch.setattr(process, "time", clock)
    with pytest.raises(KeyboardInterrupt):
        process.run_script(*script(FOR_EVER), math.inf, math.inf)
    assert set(psutil.Process().children()) <= before


def test_on_windows_a_child_gets_a_process_group_of_its_own(monkeypatch):
    """Windows ignores start_new_session, and sends Ctrl-C to every process of a group."""
    monkeypatch.setattr(process, "_is_windows", lambda: True)
    monkeypatch.setattr(psutil, "Popen", start := Mock(side_effect=OSError))
    assert not process.Child("sat", {}).has_started
    assert start.call_args.kwargs["creationflags"] & 0x200


def test_on_windows_the_real_python_is_paused_and_the_guard_is_not(monkeypatch):
    monkeypatch.setattr(process, "_is_windows", lambda: True)
    python, guard = (Mock(cmdline=Mock(return_value=[name])) for name in ("start.py", "guard.py"))
    launcher = Mock(children=Mock(return_value=[python, guard]))
    process._apply("suspend", launcher)
    assert [member.suspend.called for member in (launcher, python, guard)] == [True, True, False]
