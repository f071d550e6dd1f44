"""Close a paused search, to get a circuit of the models that it has counted so far."""

import numpy as np

from ccinfer.backends.topdown.circuit import Decisions
from ccinfer.backends.topdown.components import CHOICE, START, STOP, Components
from ccinfer.backends.topdown.search import (
    BRANCH,
    DEPTH,
    FIRST,
    NEXT,
    NOT_STARTED,
    PENDING,
    SECOND,
    TOP,
    SearchState,
)
from ccinfer.support.arrays import Integers

_NO_EDGES = np.empty(0, np.int32)


def closed(finished: Decisions, search: SearchState, components: Components) -> Decisions:
    """Add a node for each open decision, from the innermost out. The search is left as it is.

    A branch counts for nothing while one of its components has not been looked at.
    """
    depth = search.counters[DEPTH]
    end = search.counters[PENDING]
    branches: list[Integers] = []
    for frame in search.frames[depth::-1]:
        if frame[BRANCH] == NOT_STARTED:
            continue
        start = frame[FIRST + frame[BRANCH]]
        later = components.rows[frame[NEXT] + 1 : frame[TOP]]
        completed = search.pending[frame[FIRST] : frame[SECOND]] if frame[BRANCH] else _NO_EDGES
        under_way = _NO_EDGES
        are_all_free = (later[:, STOP] == later[:, START] + 1).all()
        if branches and are_all_free:
            inner = len(finished.ends) - 1 + len(branches) // 2  # the node added last
            free = len(finished.log_weights) + later[:, CHOICE]
            under_way = np.concatenate([search.pending[start:end], free, [-inner]])
        branches += completed, under_way
        end = frame[FIRST]
    ends = len(finished.edges) + np.cumsum(list(map(len, branches)), dtype=np.int64)
    return Decisions(
        np.vstack([finished.ends, ends.reshape(-1, 2)]),
        np.concatenate([finished.edges, *branches], dtype=np.int32),
        finished.log_weights,
    )
