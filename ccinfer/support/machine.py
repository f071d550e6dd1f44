"""How much memory this process may have: by the machine, a container, systemd, Slurm or ulimit."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_MEBIBYTE = 2**20


def memory_allowed() -> int:
    """Return the least of all limits, which unlike free memory is the same on every run."""
    limits = [*_of_control_groups(), *_of_slurm(), *_of_ulimit()]
    return int(min([psutil.virtual_memory().total, *(limit for limit in limits if limit > 0)]))


def _of_control_groups() -> Iterator[int]:
    for path in _limit_files():
        with suppress(OSError, ValueError):  # no such group, or the word "max"
            yield int(path.read_text())


def _limit_files() -> Iterator[Path]:
    """Yield the files that may hold a limit, for this process's cgroups and their ancestors.

    A group's limit also binds those below it. In a container the root may be our own group.
    """
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += Path("/proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    for line in lines:
        _, _, rest = line.partition(":")  # a line is "hierarchy:controllers:path"
        controllers, _, name = rest.partition(":")
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2
                yield _GROUPS / folder / "memory.max"
                yield _GROUPS / folder / "memory.high"
            elif "memory" in controllers.split(","):
                yield _GROUPS / controllers / folder / "memory.limit_in_bytes"


def _of_slurm() -> Iterator[int]:
    """Yield Slurm's limits. Some clusters have no cgroups, and kill a job that uses more."""
    with suppress(KeyError, ValueError):
        yield _MEBIBYTE * int(os.environ["SLURM_MEM_PER_NODE"])
    with suppress(KeyError, ValueError):
        cores = int(os.environ["SLURM_CPUS_ON_NODE"])
        yield _MEBIBYTE * cores * int(os.environ["SLURM_MEM_PER_CPU"])


def _of_ulimit() -> Iterator[int]:
    for name in ("RLIMIT_AS", "RLIMIT_DATA"):
        with suppress(AttributeError, psutil.Error):  # on a system that has none
            soft_limit, _ = psutil.Process().rlimit(getattr(psutil, name))
            yield soft_limit
