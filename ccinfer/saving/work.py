"""The work on a question, to and from plain data."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ccinfer.engine.part import Part
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import SharedState
from ccinfer.engine.solver import Best, Solved, Solver
from ccinfer.engine.work import Effort, Work
from ccinfer.errors import require
from ccinfer.methods.choice import SOLVERS
from ccinfer.model.network import Network
from ccinfer.model.question import Problem
from ccinfer.questions.explanation import Explanation
from ccinfer.questions.marginals import Marginals
from ccinfer.saving.models import dump_problem, load_problem
from ccinfer.support.arrays import Floats

History = list[dict[str, Any]]


def dump_work(work: Work) -> dict[str, Any]:
    return {
        "problem": dump_problem(work.problem),
        "asked": None if work.asked is work.problem else dump_problem(work.asked),
        "best": list(work.best) if isinstance(work, Explanation) else None,
        "parts": list(map(_dump_part, work.parts)),
        "seconds": work.seconds,
        "elapsed": work.elapsed,
        "efforts": {kind: list(effort) for kind, effort in work.efforts.items()},
        "history": _convert_marginals(work.history, np.ndarray.tolist),
    }


def load_work(
    data: Mapping[str, Any], network: Network, settings: Settings, rng: np.random.Generator
) -> Work:
    problem = load_problem(data["problem"], network)
    work: Work
    if problem.question.maximize:
        asked = load_problem(data["asked"], network) if data["asked"] else problem
        work = Explanation(asked, problem, settings, rng)
        work.start = Best.load(data["best"], problem)
    else:
        work = Marginals(problem, settings, rng)
    covered = sorted(variable for part in data["parts"] for variable in part["variables"])
    require(data["parts"] and covered == sorted(problem.graph.cardinalities), "list of parts")
    problems = problem.split([part["variables"] for part in data["parts"]])
    pairs = zip(data["parts"], problems, strict=True)
    work.parts = [_load_part(part, subproblem, work.settings) for part, subproblem in pairs]
    work.seconds = float(data["seconds"])
    work.elapsed = float(data["elapsed"])
    work.efforts = {
        str(kind): Effort(float(seconds), int(samples))
        for kind, (seconds, samples) in data["efforts"].items()
    }
    work.history = _convert_marginals(data["history"], tuple)
    return work


def _dump_part(part: Part) -> dict[str, Any]:
    return {
        "variables": list(part.problem.graph.cardinalities),
        "share": part.share,
        "solvers": list(map(_dump_solver, part.solvers)),
        "dropped_samples": part.dropped_samples,
        "findings": part.shared_state.dump(),
    }


def _dump_solver(solver: Solver) -> dict[str, Any]:
    solver = Solved.replacing(solver) if solver.is_exact else solver
    if SOLVERS.get(getattr(solver, "kind", "")) is not type(solver):
        raise ValueError(f"The work of method={solver.method!r} cannot be saved. Use pickle.")
    return {"kind": solver.kind, **solver.dump()}


def _load_part(data: Mapping[str, Any], problem: Problem, settings: Settings) -> Part:
    require(0 < data["share"] <= 1, "list of parts")
    solvers = [SOLVERS[saved["kind"]].load(saved, problem, settings) for saved in data["solvers"]]
    shared_state = SharedState.load(data["findings"], problem)
    for solver in solvers:
        solver.shared_state = shared_state
    return Part(problem, float(data["share"]), solvers, shared_state, int(data["dropped_samples"]))


def _convert_marginals(history: History, convert: Callable[[Floats], Any]) -> History:
    """Copy a history, converting each marginal's rows: the estimate and its interval's ends."""
    converted = list(map(dict, history))
    for record in converted:
        if "marginals" in record:
            marginals = record["marginals"].items()
            record["marginals"] = {name: convert(np.array(rows)) for name, rows in marginals}
    return converted
