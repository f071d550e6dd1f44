"""Ask toulbar2 for something better than the best so far, or for a proof that there is nothing.

It needs whole costs. Each is rounded down, so its optimum is a certain bound on ours, and the two
are called equal only if they are.
"""

import math

import numpy as np

from ccinfer.engine.planning import Planning
from ccinfer.methods.search.kernels import cells_at
from ccinfer.methods.search.solver import Search
from ccinfer.native.process import is_installed, run_script

_TOP = 2**52  # the cost of anything that is ruled out
_MOST_ENTRIES = 5_000_000
_SECONDS_TO_START = 0.7


def can_prove(planning: Planning) -> bool:
    entries = len(planning.problem.graph.flat.logs)
    return is_installed("pytoulbar2") and entries <= _MOST_ENTRIES and not planning.problem.summed


def try_to_prove(planning: Planning, search: Search, share: float) -> None:
    """Spend at most this share of the time, and tell `search` what was found."""
    budget, graph = planning.budget, planning.problem.graph.flat
    seconds = int(min(share * budget.seconds, budget.seconds_left - _SECONDS_TO_START))
    if seconds < 1:
        return
    lowest, highest = graph.extremes()
    ceiling = math.fsum(highest.tolist())
    # Whatever is no better than the best so far costs the top, and is ruled out.
    span = ceiling - search.best.log_value if search.has_answer else (highest - lowest).sum() + 1
    scale = _TOP / max(span, 1e-9)
    losses = highest.repeat(np.diff(graph.table_starts)) - graph.logs
    whole = np.floor(np.minimum(losses * scale, _TOP)).astype(np.int64)
    items, starts = graph.scopes.items.tolist(), graph.scopes.starts.tolist()
    scopes = [items[start:end] for start, end in zip(starts, starts[1:], strict=False)]
    job = {"sizes": graph.sizes.tolist(), "scopes": scopes, "costs": whole, "top": _TOP}
    job["seconds"] = seconds
    reports = run_script("toulbar2", job, seconds + _SECONDS_TO_START, budget.memory)
    planning.spent += seconds
    for report in reports:
        states = None if report["states"] is None else np.array(report["states"], dtype=np.int64)
        if states is not None and not (
            states.shape == graph.sizes.shape and (states < graph.sizes).all()
        ):
            continue
        bound = math.inf
        if report["is_complete"] and states is not None:
            bound = ceiling - int(whole[cells_at(graph, states)].sum()) / scale
        elif report["is_complete"]:
            bound = search.best.log_value
        elif not planning.has_deadline:
            continue  # how far it got depends on the clock, and a seed should repeat
        search.offer(search.broods[0].elite if states is None else states, bound)
