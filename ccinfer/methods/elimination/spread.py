"""How long the slices of a program of tables take, and how several jobs should share them."""

import math
from typing import NamedTuple

from ccinfer.compiled.base import Compiled
from ccinfer.support import costs
from ccinfer.support.budget import Budget

_RISK_OF_MEMORY = 2.0  # times its usual cost, which a virtual machine often adds to it
_CONTENTION = 0.4  # how much each thread slows the others: they wait for memory, or for Python
_FORWARD_SHARE = 1 / 3  # of a slice's work; the way back fills no more memory


class Spread(NamedTuple):
    """Either each worker takes slices of its own, or one has threads for each contraction."""

    workers: int
    per_slice: float
    to_fill_memory: float
    """For the first slice alone. Fresh memory can cost several times the arithmetic done in it."""

    @classmethod
    def quickest(cls, program: Compiled, done: int, budget: Budget) -> "Spread":
        """Choose for the slices after the first `done`."""
        left = max(1, slices_of(program) - done)
        threads = budget.threads
        large = program.shared_seconds_per_row
        small = program.seconds_per_row - large
        slowdown = _CONTENTION * (threads - 1)
        filling = 0.0 if done else costs.SECONDS_PER_FRESH_BYTE * program.bytes_per_row
        together = cls(1, small + large * (1 + slowdown) / threads, filling)
        room = budget.memory / max(1.0, program.bytes_per_row)
        workers = max(1, int(min(budget.jobs, left, room)))
        here = min(workers, threads)
        apart = cls(workers, (small + large) * (1 + _CONTENTION * (here - 1)), filling * here)
        held = max(program.bytes_per_row, program.resident_bytes)
        more_bytes = max(0.0, here * program.bytes_per_row - held)
        risk = (1 + _RISK_OF_MEMORY) * costs.SECONDS_PER_FRESH_BYTE * more_bytes
        seconds_apart = apart.seconds_for(math.ceil(left / workers)) + risk
        return apart if seconds_apart < together.seconds_for(left) else together

    def seconds_for(self, slices: float) -> float:
        """Forecast the time for one worker to count this many, or to get this far into one."""
        return slices * self.per_slice + self.to_fill_memory - self.filling_left(slices)

    def filling_left(self, slices: float) -> float:
        return self.to_fill_memory * max(0.0, 1 - slices / _FORWARD_SHARE)


def seconds_left(program: Compiled, done: int, budget: Budget) -> float:
    spread = Spread.quickest(program, done, budget)
    return spread.seconds_for(math.ceil((slices_of(program) - done) / spread.workers))


def risk_of(program: Compiled, budget: Budget) -> float:
    """Return the seconds by which that forecast may well fall short.

    Small contractions can take twice theirs. The risk of fresh memory shrinks with the threads as
    the arithmetic does, or a second job would buy less memory with twice the work.
    """
    small = slices_of(program) * (program.seconds_per_row - program.shared_seconds_per_row)
    filling = costs.SECONDS_PER_FRESH_BYTE * program.bytes_per_row
    return small + _RISK_OF_MEMORY * filling / budget.threads


def slices_of(program: Compiled) -> int:
    return program.signature.graph.cells(program.signature.given)
