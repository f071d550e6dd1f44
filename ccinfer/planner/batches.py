"""Evaluate one compiled model for many rows: in batches that fit, and on several workers."""

from collections.abc import Callable, Iterator
from functools import partial

from ccinfer.compiled.base import Batch, Compiled, Counts
from ccinfer.engine.workers import WorkerPool
from ccinfer.support import costs
from ccinfer.support.budget import Budget

# A batch is held to these entries and seconds, unless that leaves it too few rows.
_BATCH_ENTRIES = 2**20
_BATCH_SECONDS = 0.2
_FEWEST_ROWS = 8
_BATCHES_PER_JOB = 4  # that are made ready at once


class Evaluator:
    """Runs a compiled model on a worker pool, a batch of rows at a time."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        factory = partial(_itself, compiled)
        self._pool = WorkerPool(factory, compiled, is_threadsafe=compiled.is_threadsafe)

    def evaluate(
        self, count: int, batch_of: Callable[[slice], Batch], budget: Budget
    ) -> Iterator[tuple[slice, Counts]]:
        """Yield each batch in order. Only a few exist at a time, however many rows there are."""
        compiled = self.compiled
        signature = compiled.signature
        if count > 1:
            compiled.prepare_for_batches(budget.memory)
        in_time = _BATCH_SECONDS / max(compiled.seconds_per_row, 1e-9)
        entries = 1 + signature.offsets[-1] + signature.input_offsets[-1]
        batch_size = max(_FEWEST_ROWS, int(min(_BATCH_ENTRIES / entries, in_time)))
        is_quick = count * compiled.seconds_per_row < costs.NEARLY_FREE
        jobs = 1 if is_quick else self._pool.room_for(budget, compiled.bytes_per_row)
        starts = range(0, count, batch_size)
        batches = [slice(start, min(start + batch_size, count)) for start in starts]
        at_once = _BATCHES_PER_JOB * jobs if jobs > 1 else 1
        for first in range(0, len(batches), at_once):
            group = batches[first : first + at_once]
            tasks = [(batch_of(rows),) for rows in group]
            per_job = Budget(budget.memory / jobs)
            counts = self._pool.map(jobs, type(compiled).evaluate, tasks, per_job)
            yield from zip(group, counts, strict=True)


def _itself(compiled: Compiled, _: Budget) -> Compiled:
    """The pool's factory: each worker's state is the compiled model."""
    return compiled
