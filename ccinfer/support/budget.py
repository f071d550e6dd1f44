"""Limits on time and memory."""

import math
import re
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real

from joblib import cpu_count

from ccinfer.errors import OutOfTimeError
from ccinfer.support import clock
from ccinfer.support.interrupts import is_cancelled
from ccinfer.support.machine import memory_allowed

_SHARE_OF_MEMORY = 0.5  # what memory_limit="auto" takes
_POWER_OF_PREFIX = {None: 0, "k": 1, "m": 2, "g": 3, "t": 4}

_installed_memory = cache(memory_allowed)


@dataclass(frozen=True)
class Budget:
    """What a step may use. Only the deadline is on the clock, and it only makes a step give up."""

    memory: float = math.inf
    """In bytes."""
    deadline: float = math.inf
    edges: float = math.inf
    """A compilation may give up once its circuit is sure to be larger than this."""
    seconds: float = math.inf
    """The work that each job may do, as forecast from sizes."""
    samples: float = math.inf
    jobs: int = 1
    repeats: int = 1
    """Jobs that work apart may do this many times as much before they wait for each other."""

    @property
    def without_deadline(self) -> "Budget":
        """The same budget with no deadline."""
        return replace(self, deadline=math.inf)

    @property
    def single_job(self) -> "Budget":
        """The same budget for a single job."""
        return replace(self, jobs=1)

    @property
    def threads(self) -> int:
        """The jobs that this machine has cores for. A cluster may have more."""
        return 1 if self.jobs == 1 else min(self.jobs, cpu_count())

    @property
    def seconds_left(self) -> float:
        return -math.inf if is_cancelled() else self.deadline - clock.now()

    def for_a_turn(self) -> "Budget":
        """If there is a deadline, bring it forward to `seconds` from now.

        This is for work that cannot be forecast until it has been done.
        """
        if self.deadline == math.inf:
            return self
        return replace(self, deadline=min(self.deadline, clock.now() + self.seconds))

    def is_late(self) -> bool:
        return self.seconds_left < 0

    def check_time(self) -> None:
        if self.is_late():
            raise OutOfTimeError


def parse_memory(limit: object) -> float:
    """Return the bytes meant by "auto", by a number, or by text such as "2G" or "512 MiB"."""
    if isinstance(limit, str):
        if limit == "auto":
            return _SHARE_OF_MEMORY * _installed_memory()
        match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*(?:([kmgt])i?)?b?\s*", limit.lower())
        if match and float(match[1]) > 0:
            number, prefix = match.groups()
            return float(number) * 1024.0 ** _POWER_OF_PREFIX[prefix]
    elif isinstance(limit, Real) and not isinstance(limit, bool) and float(limit) > 0:
        return float(limit)
    raise ValueError(
        f"memory_limit must be 'auto', a positive number of bytes or text such as '2G', "
        f"not {limit!r}."
    )
