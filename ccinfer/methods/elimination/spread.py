"""Forecast how long the assignments of a cutset take, and choose how several jobs share them."""

import math
from typing import NamedTuple

from ccinfer.compiled.base import Compiled
from ccinfer.support import costs
from ccinfer.support.budget import Budget

_RISK_OF_MEMORY = 2.0  # times its usual cost, which a virtual machine often adds to it
_CONTENTION = 0.4  # how much each thread slows the others: they wait for memory, or for Python
_FORWARD_SHARE = 1 / 3  # of the work for an assignment; the backward pass fills no more memory


class Spread(NamedTuple):
    """A way to use several jobs, with its forecast in seconds.

    Either several workers each take whole assignments, or one has threads for each contraction.
    """

    workers: int
    per_assignment: float
    to_fill_memory: float
    """For the first one alone. Fresh memory can cost several times the arithmetic done in it."""

    @classmethod
    def quickest(cls, program: Compiled, done: int, budget: Budget) -> "Spread":
        """Choose for the assignments after the first `done`."""
        remaining = max(1, assignment_count(program) - done)
        threads = budget.threads
        parallel = program.shared_seconds_per_row  # the contractions that threads can share
        serial = program.seconds_per_row - parallel
        filling = 0.0 if done else costs.SECONDS_PER_FRESH_BYTE * program.bytes_per_row

        slowdown = 1 + _CONTENTION * (threads - 1)
        by_threads = cls(1, serial + parallel * slowdown / threads, filling)

        room = budget.memory / max(1.0, program.bytes_per_row)
        workers = max(1, int(min(budget.jobs, remaining, room)))
        local_workers = min(workers, threads)
        slowdown = 1 + _CONTENTION * (local_workers - 1)
        by_workers = cls(workers, (serial + parallel) * slowdown, filling * local_workers)

        held_bytes = max(program.bytes_per_row, program.resident_bytes)
        more_bytes = max(0.0, local_workers * program.bytes_per_row - held_bytes)
        risk = (1 + _RISK_OF_MEMORY) * costs.SECONDS_PER_FRESH_BYTE * more_bytes
        seconds_by_workers = by_workers.seconds_for(math.ceil(remaining / workers)) + risk
        return by_workers if seconds_by_workers < by_threads.seconds_for(remaining) else by_threads

    def seconds_for(self, assignments: float) -> float:
        """Forecast the time for one worker to count this many, or to get this far into one."""
        arithmetic = assignments * self.per_assignment
        return arithmetic + self.to_fill_memory - self.filling_left(assignments)

    def filling_left(self, assignments: float) -> float:
        """Return what is left of `to_fill_memory` once this many are counted."""
        return self.to_fill_memory * max(0.0, 1 - assignments / _FORWARD_SHARE)


def seconds_left(program: Compiled, done: int, budget: Budget) -> float:
    """Forecast the time for the assignments after the first `done`."""
    spread = Spread.quickest(program, done, budget)
    return spread.seconds_for(math.ceil((assignment_count(program) - done) / spread.workers))


def risk_of(program: Compiled, budget: Budget) -> float:
    """Return the seconds by which the forecast of `seconds_left` may well fall short.

    Small contractions can take twice theirs. The risk of fresh memory shrinks with the threads as
    the arithmetic does, or a second job would buy less memory with twice the work.
    """
    serial = assignment_count(program) * (program.seconds_per_row - program.shared_seconds_per_row)
    filling = costs.SECONDS_PER_FRESH_BYTE * program.bytes_per_row
    return serial + _RISK_OF_MEMORY * filling / budget.threads


def assignment_count(program: Compiled) -> int:
    """Return the number of joint states of a program's cutset."""
    return program.signature.graph.cells(program.signature.given)
