"""Run the script that a folder's job names, and write down each thing that it yields."""

import ctypes
import json
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

_PR_SET_PDEATHSIG = 1  # from linux/prctl.h


def main(folder: Path, parent: int) -> None:
    description = json.loads((folder / "job.json").read_text())
    sys.path[:] = [os.path.abspath(entry) for entry in description["path"]]  # noqa: PTH100
    _end_with(parent)
    os.chdir(folder)
    script = Path(__file__).with_name(f"{description['script']}.py")
    solve = runpy.run_path(str(script))["solve"]
    with (folder / "reports.jsonl").open("a") as file:
        for report in solve(**description["job"]):
            print(json.dumps(report), file=file, flush=True)
    os._exit(0)  # freeing a large solver can take seconds


def _end_with(parent: int) -> None:
    """Have this process killed when its parent ends, by Linux or else by a guard process.

    A thread could not do it: solvers hold the interpreter's lock, and get paused.
    """
    if sys.platform == "linux" and ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL) == 0:
        if os.getppid() != parent:  # it has gone already
            os._exit(1)
    else:
        guard = Path(__file__).with_name("guard.py")
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        subprocess.Popen(
            [sys.executable, "-P", guard, str(parent), str(os.getpid())], env=environment
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), int(sys.argv[2]))
