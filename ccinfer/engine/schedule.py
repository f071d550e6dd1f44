"""Whose turn it is: a pure function of the solvers' statuses, and of the time that is left.

As in OR-Tools' CP-SAT, every solver that is ready keeps a share of the time. So to misjudge
which will succeed costs a constant factor at most.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple


class Role(Enum):
    """A solver names its own. The scheduler gives the last three to its favourite."""

    FREE = auto()  # a step towards an exact answer that costs next to nothing
    FIRST_ANSWER = auto()
    PREPARATION = auto()  # an order, a plan or beliefs, by which others will do better
    LIKELY = auto()  # an exact attempt with no forecast, by how it looks to be going
    POSSIBLE = auto()
    UNLIKELY = auto()
    WARM_UP = auto()  # a sampler that cannot be judged yet
    SAMPLER = auto()
    IN_TIME = auto()
    LEADER = auto()
    FLAGGED_LEADER = auto()


AT_ONCE = (Role.FREE, Role.FIRST_ANSWER)
WEIGHTS = {
    Role.IN_TIME: 100.0,  # the others are only insurance
    Role.PREPARATION: 18.0,
    Role.LEADER: 12.0,
    Role.LIKELY: 6.0,  # a third of the time beside a sound estimate, and else most of it
    Role.WARM_UP: 6.0,
    Role.FLAGGED_LEADER: 3.0,
    Role.POSSIBLE: 2.0,
    Role.UNLIKELY: 0.6,
    Role.SAMPLER: 0.5,  # a check on the leader, which costs that 2% of its accuracy
}


class Status(NamedTuple):
    """Of a solver that is ready to work. Times are in seconds."""

    kind: str
    role: Role
    spent: float = 0.0
    next_step: float = 0.0
    """The least that a turn will take."""
    to_finish: float = math.inf
    """Until an exact answer."""
    variance: float = math.inf
    """Of its estimate."""
    is_unflagged: bool = False
    """Whether no diagnostic calls that variance into question."""
    waits_for: str | None = None
    """A kind of solver that has to be idle first."""


def queue(statuses: Sequence[Status], seconds_left: float) -> list[int]:
    """Return the positions of the solvers that may work, with the one whose turn it is first."""
    kinds = {status.kind for status in statuses}
    ready = {k: status for k, status in enumerate(statuses) if status.waits_for not in kinds}
    weights = weights_of(ready, seconds_left)

    def rank(k: int) -> tuple[int, float, str]:
        status = ready[k]
        if status.role in AT_ONCE:
            return AT_ONCE.index(status.role), status.next_step, status.kind
        return len(AT_ONCE), (status.spent + status.next_step) / weights[k], status.kind

    return sorted(ready, key=rank)


def weights_of(ready: dict[int, Status], seconds_left: float) -> dict[int, float]:
    weights = {k: WEIGHTS.get(status.role, math.inf) for k, status in ready.items()}
    chosen = favourite(ready, seconds_left)
    if chosen:
        k, role = chosen
        weights[k] = max(weights[k], WEIGHTS[role])
    return weights


def favourite(ready: dict[int, Status], seconds_left: float) -> tuple[int, Role] | None:
    """The soonest to be exact, if that is in time. Else the least variance times time."""
    in_time = [k for k, status in ready.items() if status.to_finish <= seconds_left]
    if in_time:
        return min(in_time, key=lambda k: (ready[k].to_finish, ready[k].kind)), Role.IN_TIME
    judged = [k for k, status in ready.items() if status.variance < math.inf]
    if judged:
        leader = min(judged, key=lambda k: (ready[k].variance * ready[k].spent, ready[k].kind))
        return leader, Role.LEADER if ready[leader].is_unflagged else Role.FLAGGED_LEADER
    return None
