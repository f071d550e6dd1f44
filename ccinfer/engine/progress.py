"""What a user sees of a run: a progress bar, and an account of where the time went."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tqdm import tqdm

from ccinfer.engine.settings import Limits
from ccinfer.engine.work import Effort, Work

_DELAY_SECONDS = 1.0
_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class Entry(NamedTuple):
    solver: str
    seconds: float
    samples: int
    outcome: str


def account_of(work: Work) -> list[Entry]:
    """List the kinds of solver that have run, in the order in which they began."""
    leaders = [part.leader for part in work.parts if part.has_answer and part.solvers]
    exact = "exact answer" if work.is_exact else "exact for a part"
    outcomes = {leader.author: exact if leader.is_exact else "estimate" for leader in leaders}
    efforts = work.efforts | {kind: Effort() for kind in outcomes if kind not in work.efforts}
    return [Entry(kind, *effort, outcomes.get(kind, "")) for kind, effort in efforts.items()]


@contextmanager
def progress_bar(work: Work, limits: Limits) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the fraction done. Short calls show no bar."""
    if not limits.show_progress:
        yield lambda _: None
        return
    with tqdm(
        total=1.0, delay=_DELAY_SECONDS, leave=False, bar_format=_FORMAT, file=sys.stderr
    ) as bar:

        def report(fraction: float) -> None:
            bar.set_postfix_str(work.status, refresh=False)
            bar.update(max(0.0, fraction - bar.n))

        yield report


def print_account(work: Work) -> None:
    for solver, seconds, samples, outcome in account_of(work):
        drawn = f"{samples:>12,} samples" if samples else " " * 20
        print(f"ccinfer: {solver:<18}{seconds:7.2f} s{drawn}  {outcome}".rstrip(), file=sys.stderr)
