"""Turn the content of a version 2 file into that of version 3."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccinfer.methods.collapsed.visited import UNVISITED

_NEW_IN_A_PLAN = {"log_beliefs": (), "vtree_order": ()}  # so that it builds the same tree as ever
_PLANNED_IN_FULL = 3  # the stage at which the collapsed sampler's planner has nothing left to do
_MANY_SAMPLES = 5_000  # fewer cannot tell which of two solvers is the better
_LOG_EXTREME = 50.0  # a dozen such entries add up to more than a layered SDD holds unrounded


def upgrade(content: Mapping[str, Any]) -> dict[str, Any]:
    work = content["work"]
    if work is None:
        return dict(content)
    logs = work["problem"]["log_tables"]["entries"]
    is_extreme = bool((np.abs(logs[np.isfinite(logs)]) > _LOG_EXTREME).any())
    parts = [_part(part, is_extreme) for part in work["parts"]]
    return {**content, "work": work | {"efforts": {}, "parts": parts}}


def _part(old: Mapping[str, Any], is_extreme: bool) -> dict[str, Any]:
    solvers = [_solver(solver, is_extreme) for solver in old["solvers"]]
    bounds = [[-math.inf, math.inf], *(solver["log_bounds"] for solver in solvers)]
    shared_state = {
        "order": None,
        "beliefs": None,
        "states": [],
        "log_bounds": [max(low for low, _ in bounds), min(high for _, high in bounds)],
        "is_tight": False,
    }
    if any(solver["kind"] == "collapsed" for solver in solvers):
        solvers.insert(0, _planner(old))
    return {**old, "solvers": solvers, "findings": shared_state}


def _solver(old: Mapping[str, Any], is_extreme: bool) -> dict[str, Any]:
    solver = {**old, "elapsed": old["seconds"]}
    if old["kind"] == "solved":
        solver["found_by"] = "tables" if old["method"] == "exact" else old["method"]
    elif old["kind"] == "collapsed":
        solver |= {"plan": old["plan"] | _NEW_IN_A_PLAN, "is_stopgap": False}
        if is_extreme and old["plan"]["kind"] == "online":
            solver |= _with_nothing_visited(old)
    return solver


def _with_nothing_visited(old: Mapping[str, Any]) -> dict[str, Any]:
    """Forget the visited leaves of a sampler on a model with extreme entries.

    Rounding decided which nodes merged, so its circuits' sizes and its choices may not repeat.
    """
    return {
        "summed": [-math.inf, np.zeros_like(old["summed"][1])],
        "children": np.full(1, UNVISITED),
        "remaining": np.ones(1),
    }


def _planner(old: Mapping[str, Any]) -> dict[str, Any]:
    """Make up the finished planner that a collapsed sampler of version 3 has beside it."""
    had_many_samples = old["planned_samples"] >= _MANY_SAMPLES
    return {
        "kind": "planning",
        "seconds": 0.0,
        "elapsed": 0.0,
        "samples": 0,
        "seconds_to_finish": math.inf,
        "log_bounds": [-math.inf, math.inf],
        "best": [-math.inf, ()],
        "planned": [_PLANNED_IN_FULL, old["planned_seconds"], had_many_samples],
    }
