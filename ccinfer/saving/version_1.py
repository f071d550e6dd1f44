"""Turn the content of a version 1 file into that of version 2."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccinfer.errors import require
from ccinfer.model.network import Network
from ccinfer.saving.models import dump_problem, load_problem
from ccinfer.tables import buckets

_SEARCH_POWER = 4.0  # a search for a joint maximum was saved as one on this power of the model
_NEW_IN_A_PROBLEM: dict[str, Any] = {
    "interventions": (),
    "subsets": (),
    "with_total": True,
    "auxiliaries": {},
}
_NO_BEST = [-math.inf, ()]  # a log value and its states


def upgrade(content: Mapping[str, Any], network: Network) -> dict[str, Any]:
    old = content["work"]
    parameters = content["parameters"] | {"method": "auto"}
    if old is None:
        return {**content, "parameters": parameters}
    work = {
        "settings": old["settings"] | {"method": "collapsed"},
        "rng": old["rng"],
        "seconds": old["work"],
        "elapsed": old["elapsed"],
        **(_run(old) if old["kind"] == "run" else _search(old, network)),
    }
    return {**content, "parameters": parameters, "work": work}


def _run(old: Mapping[str, Any]) -> dict[str, Any]:
    """Upgrade an estimate of marginals. Each of its stages becomes a solver."""
    solvers = []
    for stage in old["stages"]:
        stage = stage | {"kind": "collapsed", "best": _NO_BEST}
        total = stage["exact"]
        if total:
            is_presolve = stage["plan"].get("is_presolve")
            stage |= _solved(stage["plan"], 0 if is_presolve else stage["samples"])
            log_total = total[0]
            stage["total"] = total if log_total > -math.inf else None
        solvers.append(stage)
    problem = old["problem"] | _NEW_IN_A_PROBLEM
    return {"problem": problem, "history": old["history"], "parts": [_part(old, problem, solvers)]}


def _search(old: Mapping[str, Any], network: Network) -> dict[str, Any]:
    """Upgrade a search, keeping its best assignment and any proof. It starts again from there."""
    asked = old["asked"] | _NEW_IN_A_PROBLEM
    searched = old["problem"] | _NEW_IN_A_PROBLEM
    is_marginal = old["kind"] == "marginal search"
    power = 1.0 if is_marginal else _SEARCH_POWER
    problem = asked
    if not is_marginal:
        tables = searched["log_tables"]
        problem = searched | {
            "variables": tuple(sorted(image[0] for image in searched["images"])),
            "log_tables": tables | {"entries": tables["entries"] / power},
            "log_constant": searched["log_constant"] / power,
        }
    best = _NO_BEST
    loaded = load_problem(problem, network)
    if old["best"]:
        plan, path = old["best"]
        fixed = dict(zip(plan["cutset"], path, strict=True))
        require(all(0 <= s < loaded.graph.cardinalities[v] for v, s in fixed.items()), "search")
        states = {variable: np.array([state]) for variable, state in fixed.items()}
        log_value = old["log_best"] / power + (searched["log_constant"] if is_marginal else 0)
        if not is_marginal:
            tables = buckets.of_logs(loaded.graph.condition(fixed).factors)
            # Only the cutset's states were saved, so max-product elimination finds the others.
            eliminated = buckets.Buckets(tables, plan["order"], buckets.max_of_logs)
            eliminated.decode(states, 1, buckets.best)
        best = [log_value, [int(states[variable][0]) for variable in loaded.maximized]]
    proofs = [stage for stage in old["stages"] if stage["exact"]]
    solvers = [
        stage | _solved(stage["plan"], 0) | {"best": best, "total": None} for stage in proofs
    ]
    return {
        "problem": dump_problem(loaded),
        "asked": None if is_marginal else asked,
        "best": best,
        "history": [],
        "parts": [_part(old, problem, solvers)],
    }


def _solved(plan: Mapping[str, Any], samples: int) -> dict[str, Any]:
    """Return the fields that mark a stage as a solver with an exact answer."""
    method = "exact" if plan.get("is_presolve") else "collapsed"
    return {"kind": "solved", "method": method, "samples": samples}


def _part(old: Mapping[str, Any], problem: Mapping[str, Any], solvers: list[Any]) -> dict[str, Any]:
    """Version 1 did not split a problem into independent parts, so it has just this one."""
    return {
        "variables": list(problem["cardinalities"]),
        "share": 1.0,
        "solvers": solvers,
        "dropped_samples": old["samples"] - sum(solver["samples"] for solver in solvers),
        "planned_seconds": old["planned_seconds"],
        "planned_samples": old["planned_samples"],
    }
