"""A stage's plan, visited leaves and running estimate, to and from plain data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ccinfer.engine.plans import CutsetPlan, OnlinePlan, Plan
from ccinfer.engine.settings import Settings
from ccinfer.engine.stage import Stage
from ccinfer.model.question import Problem
from ccinfer.sampling.estimate import Batch, Tally
from ccinfer.sampling.visited import UNVISITED
from ccinfer.saving.models import require


def dump_plan(plan: Plan) -> dict[str, Any]:
    return {"kind": "online" if isinstance(plan, OnlinePlan) else "cutset", **vars(plan)}


def load_plan(data: Mapping[str, Any], problem: Problem, *, is_spent: bool = False) -> Plan:
    order = tuple(data["order"])
    plan: Plan
    if data["kind"] == "online":
        plan = OnlinePlan(order, float(data["size_limit"]), float(data["largest_product"]))
        variables = order
    else:
        plan = CutsetPlan(
            order,
            tuple(data["cutset"]),
            float(data["table_cells"]),
            int(data["sweeps"]),
            bool(data["is_mixed"]),
            bool(data["is_presolve"]),
        )
        variables = plan.lookahead_order
        require(0 < plan.sweeps < 1000 and plan.table_cells < 2**30, "lookahead")
    require(is_spent or sorted(variables) == sorted(problem.graph.cardinalities), "plan")
    return plan


def dump_stage(stage: Stage) -> dict[str, Any]:
    sampler, estimate = stage.sampler, stage.estimate
    children, remaining = sampler.visited.entries()
    return {
        "plan": dump_plan(stage.plan),
        "seconds": stage.seconds,
        "seconds_to_finish": stage.seconds_to_finish,
        "log_bounds": [sampler.log_lower_bound, stage.log_upper_bound],
        "samples": estimate.count,
        "rejected": estimate.rejected,
        "log_weight_sums": estimate.log_weight_sums.tolist(),
        "exact": _dump_tally(estimate.exact) if estimate.exact else None,
        "summed": _dump_tally(sampler.summed),
        "children": children,
        "remaining": remaining,
        "batches": [
            [batch.samples, _dump_tally(batch.total), *batch[2:]] for batch in estimate.batches
        ],
    }


def load_stage(data: Mapping[str, Any], problem: Problem, settings: Settings) -> Stage:
    plan = load_plan(data["plan"], problem, is_spent=data["exact"] is not None)
    stage = Stage(problem, settings, plan, None, float(data["seconds_to_finish"]))
    sampler, estimate = stage.sampler, stage.estimate
    stage.seconds = float(data["seconds"])
    sampler.log_lower_bound, stage.log_upper_bound = map(float, data["log_bounds"])
    estimate.count, estimate.rejected = int(data["samples"]), int(data["rejected"])
    estimate.log_weight_sums = np.array(data["log_weight_sums"], dtype=np.float64).reshape(2)
    if data["exact"] is not None:
        estimate.exact = _load_tally(data["exact"], problem)
        return stage

    sampler.summed = _load_tally(data["summed"], problem)
    for samples, total, *numbers in data["batches"]:
        estimate.batches.append(
            Batch(int(samples), _load_tally(total, problem), *map(float, numbers))
        )
    children, remaining = data["children"], data["remaining"]
    require(children.ndim == 1 and children.shape == remaining.shape, "tree of visited leaves")
    require(UNVISITED <= children.min() <= children.max() < len(children), "tree of visited leaves")
    require(0 <= remaining.min() <= remaining.max() < 2, "tree of visited leaves")
    sampler.visited.restore(
        children, remaining, max(problem.graph.cardinalities.values(), default=1)
    )
    return stage


def _dump_tally(tally: Tally) -> list[Any]:
    return [tally.log_mass, tally.posteriors]


def _load_tally(data: list[Any], problem: Problem) -> Tally:
    log_mass, posteriors = float(data[0]), data[1].astype(np.float64)
    require(posteriors.shape == (problem.outputs.count,), "estimate")
    require(((posteriors >= 0) & (posteriors < 2)).all() and log_mass < np.inf, "estimate")
    return Tally(log_mass, posteriors)
