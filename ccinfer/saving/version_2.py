"""Turn the content of a version 2 file into that of version 3."""

import math
from collections.abc import Mapping
from typing import Any

_NEW_IN_A_PLAN = {"log_beliefs": (), "vtree_order": ()}  # so that it builds the same tree as ever
_PLANNED_IN_FULL, _SAMPLES_FOR_A_RACE = 3, 5_000


def upgrade(content: Mapping[str, Any]) -> dict[str, Any]:
    if (work := content["work"]) is None:
        return dict(content)
    return {**content, "work": work | {"efforts": {}, "parts": list(map(_part, work["parts"]))}}


def _part(old: Mapping[str, Any]) -> dict[str, Any]:
    solvers = list(map(_solver, old["solvers"]))
    bounds = [[-math.inf, math.inf], *(solver["log_bounds"] for solver in solvers)]
    findings = {
        "order": None,
        "beliefs": None,
        "states": [],
        "log_bounds": [max(low for low, _ in bounds), min(high for _, high in bounds)],
        "is_tight": False,
    }
    if any(solver["kind"] == "collapsed" for solver in solvers):
        solvers.insert(0, _planner(old))
    return {**old, "solvers": solvers, "findings": findings}


def _solver(old: Mapping[str, Any]) -> dict[str, Any]:
    solver = {**old, "elapsed": old["seconds"]}
    if old["kind"] == "solved":
        solver["found_by"] = "tables" if old["method"] == "exact" else old["method"]
    elif old["kind"] == "collapsed":
        solver |= {"plan": old["plan"] | _NEW_IN_A_PLAN, "is_stopgap": False}
    return solver


def _planner(old: Mapping[str, Any]) -> dict[str, Any]:
    was_a_race = old["planned_samples"] >= _SAMPLES_FOR_A_RACE
    return {
        "kind": "planning",
        "seconds": 0.0,
        "elapsed": 0.0,
        "samples": 0,
        "seconds_to_finish": math.inf,
        "log_bounds": [-math.inf, math.inf],
        "best": [-math.inf, ()],
        "planned": [_PLANNED_IN_FULL, old["planned_seconds"], was_a_race],
    }
