"""Minimal cut sets: the least sets of basic events that cause the top event."""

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

_SETS_PER_TURN = 1000
_SECONDS_PER_SET = 2e-4
_BYTES_PER_SET = 4000  # with the partial sets that are still queued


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
        The name of the event whose causes are wanted.
    k : int, default=1000
        How many cut sets to list.
    max_order : int, optional
        Leave out the sets with more events than this, from the counts too.
    do : dict, optional
        Events that are set, such as a part that is out of service. None means the fitted ones.

    Returns
    -------
    DataFrame
        A row for each set, with its `events` as a tuple, their number `order`, and `probability`.
        ``attrs["count_by_order"]`` counts all of them, however many. ``attrs["exact"]`` is false
        if the limits ended the list before `k`.

    Examples
    --------
    Cooling is lost if the power fails, or both pumps do.

    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.gates import Gate
    >>> from ccinfer.reliability import minimal_cut_sets
    >>> model = DiscreteBayesianNetwork(
    ...     [("a", "pumps"), ("b", "pumps"), ("pumps", "lost"), ("power", "lost")]
    ... )
    >>> for name, p in {"a": 0.1, "b": 0.2, "power": 0.01}.items():
    ...     model.add_cpds(TabularCPD(name, 2, [[1 - p], [p]], state_names={name: [False, True]}))
    >>> model.add_cpds(Gate("pumps", "and", ["a", "b"]), Gate("lost", "or", ["pumps", "power"]))
    >>> minimal_cut_sets(CollapsedCompilationInference(model), "lost")
         events  order  probability
    0    (a, b)      2         0.02
    1  (power,)      1         0.01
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
    fit_in_time = context.limits.seconds / _SECONDS_PER_SET
    fit_in_memory = context.settings.memory / _BYTES_PER_SET
    affordable = max(_SETS_PER_TURN, int(min(fit_in_time, fit_in_memory)))
    cut_sets = context.run(_take(sets.likeliest(), min(wanted, affordable)))
    if len(cut_sets) < wanted:
        warn(f"Only the {len(cut_sets):,} likeliest cut sets fit time_limit and memory_limit.")

    # A cut set lists positions in `plan.events`.
    names = [network.names[event] for event in plan.events]
    probabilities = [
        float(np.exp(network.cpd(event).log_values[tree.occurring[event]])) for event in plan.events
    ]
    named_sets = [tuple(names[event] for event in events) for events in cut_sets]
    products = [math.prod(probabilities[event] for event in events) for events in cut_sets]
    frame = pd.DataFrame(
        {
            "events": pd.Series(named_sets, dtype=object),
            "order": pd.Series(list(map(len, cut_sets)), dtype=int),
            "probability": pd.Series(products, dtype=float),
        }
    )
    frame = frame.sort_values(["probability", "order"], ascending=[False, True], ignore_index=True)
    frame.attrs.update(count_by_order=counts, exact=len(cut_sets) == wanted)
    return frame


def _take(ranking: Iterator[list[int]], count: int) -> Turns[list[list[int]]]:
    """Take `count` cut sets in turns. Stop early if time is up, but not before there are some."""
    cut_sets: list[list[int]] = []
    turn = yield Progress()
    while len(cut_sets) < count and not (cut_sets and turn.budget.is_late()):
        cut_sets += itertools.islice(ranking, min(_SETS_PER_TURN, count - len(cut_sets)))
        status = f"{len(cut_sets):,} cut sets"
        turn = yield Progress(len(cut_sets) / count, status, _SETS_PER_TURN * _SECONDS_PER_SET)
    return cut_sets
