"""The least sets of basic events that cause the top event."""

import itertools
import math
from collections.abc import Hashable, Iterator
from numbers import Integral

import numpy as np
import pandas as pd

from ccinfer.engine.errand import Progress, Turns
from ccinfer.engine.settings import is_positive
from ccinfer.errors import warn
from ccinfer.estimator import CollapsedCompilationInference, Observations
from ccinfer.planner.cut_sets import CutSets
from ccinfer.reliability.tree import FaultTree

_AT_ONCE = 1000
_SECONDS_PER_SET = 2e-4
_BYTES_PER_SET = 4000  # with the partial sets that wait for their turn


def minimal_cut_sets(
    infer: CollapsedCompilationInference,
    top: Hashable,
    k: int = 1000,
    *,
    max_order: int | None = None,
    do: Observations | None = None,
) -> pd.DataFrame:
    """Return the likeliest minimal cut sets of an event, and count all of them.

    With negations, a cut set is a least set of basic events that causes `top` while all others are
    absent. An event with the probability 0 or 1 is a house event, and is in no cut set.

    Parameters
    ----------
    infer : CollapsedCompilationInference
        For a network of gates, or of tables that act as gates. Fitted evidence plays no part.
    top : hashable
        The event.
    k : int, default=1000
        How many to list.
    max_order : int, optional
        Leave out the sets with more events than this, from the counts too.
    do : dict, optional
        Events that are set, such as a part that is out of service. None means the fitted ones.

    Returns
    -------
    DataFrame
        A row for each, with its `events` as a tuple, its `order` and its `probability`.
        ``attrs["count_by_order"]`` counts all of them, however many. ``attrs["exact"]`` is false
        if the limits ended the list before `k`.

    Examples
    --------
    >>> infer = CollapsedCompilationInference(read_model(EXAMPLES / "cooling.xml"))
    >>> found = minimal_cut_sets(infer, "no-cooling", 3)
    >>> len(found), found.attrs["count_by_order"][1]
    (3, 1)
    """
    if not isinstance(k, Integral) or isinstance(k, bool) or k < 0:
        raise ValueError(f"k must be an integer that is not negative, not {k!r}.")
    if max_order is not None and not is_positive(max_order, Integral):
        raise ValueError(f"max_order must be None or a positive integer, not {max_order!r}.")
    tree = FaultTree(infer, top, do)
    network = tree.network
    context = tree.case.context
    plan = CutSets(network, tree.top, tree.occurring)
    largest = min(max_order or len(plan.events), len(plan.events))
    sets = context.run(plan.compile(int(largest), context.limits.seconds))
    counts = sets.count_by_order()
    wanted = min(int(k), sum(counts.values()))
    in_time = context.limits.seconds / _SECONDS_PER_SET
    in_memory = context.settings.memory / _BYTES_PER_SET
    found = context.run(
        _listed(sets.likeliest(), min(wanted, max(_AT_ONCE, int(min(in_time, in_memory)))))
    )
    if len(found) < wanted:
        warn(f"Only the {len(found):,} likeliest cut sets fit time_limit and memory_limit.")
    names = [network.names[variable] for variable in plan.events]
    probabilities = [
        float(np.exp(network.cpd(v).log_values[tree.occurring[v]])) for v in plan.events
    ]
    frame = pd.DataFrame(
        {
            "events": pd.Series(
                [tuple(names[e] for e in events) for events in found], dtype=object
            ),
            "order": pd.Series(list(map(len, found)), dtype=int),
            "probability": pd.Series(
                [math.prod(probabilities[e] for e in x) for x in found], dtype=float
            ),
        }
    )
    frame = frame.sort_values(["probability", "order"], ascending=[False, True], ignore_index=True)
    frame.attrs.update(count_by_order=counts, exact=len(found) == wanted)
    return frame


def _listed(ranking: Iterator[list[int]], count: int) -> Turns[list[list[int]]]:
    found: list[list[int]] = []
    turn = yield Progress()
    while len(found) < count and not (found and turn.budget.is_late()):
        found += itertools.islice(ranking, min(_AT_ONCE, count - len(found)))
        status = f"{len(found):,} cut sets"
        turn = yield Progress(len(found) / count, status, _AT_ONCE * _SECONDS_PER_SET)
    return found
