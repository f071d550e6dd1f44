"""Kill a solver when its parent ends, on a system that cannot be asked to."""

import sys
import time
from contextlib import suppress

import psutil

_POLL_SECONDS = 0.2


def guard(parent_id: int, solver_id: int) -> None:
    with suppress(psutil.Error):
        solver = psutil.Process(solver_id)
        with suppress(psutil.NoSuchProcess):
            watched = [psutil.Process(parent_id), solver]
            while all(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in watched):
                time.sleep(_POLL_SECONDS)
        solver.kill()


if __name__ == "__main__":
    guard(int(sys.argv[1]), int(sys.argv[2]))
