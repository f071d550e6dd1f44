"""Exact answers where zeros do the work: by SDDs of gates, or by the model counter Ganak."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ccinfer.arrays import normalized
from ccinfer.engine.estimate import Tally
from ccinfer.engine.planning import Planning
from ccinfer.engine.solver import Solved, Solver
from ccinfer.methods.counting.formula import Formula
from ccinfer.methods.counting.gates import Gates, all_gates, unconstrained_gates
from ccinfer.model.graph import FactorGraph
from ccinfer.native.process import is_installed, run_script

NAME = "counting"

_MOST_SOFT = 0.3  # of the factors of two or more variables
_MOST_ENTRIES = 2**22
_MOST_CASES = 4096  # counts of one formula
_CASES_PER_TOTAL = 20  # at best, in the time of one count with nothing fixed
_MOST_INPUTS, _MOST_INPUTS_SHARE = 3000, 0.67
_WIDEST_LOG = 600.0  # of a weight that a float can carry


def has_constraints(graph: FactorGraph) -> bool:
    return graph.has_zeros and len(graph.flat.logs) <= _MOST_ENTRIES


def is_mostly_logic(graph: FactorGraph) -> bool:
    if not has_constraints(graph):
        return False
    lowest, highest = graph.flat.extremes()
    is_joint = np.diff(graph.flat.scopes.starts) > 1
    return bool((highest > lowest)[is_joint].sum() <= _MOST_SOFT * is_joint.sum())


def formula_of(planning: Planning) -> Formula:
    if Formula not in planning.notes:
        planning.notes[Formula] = Formula(planning.problem.graph)
    formula: Formula = planning.notes[Formula]
    return formula


def disproof(planning: Planning, share: float) -> Iterator[Solver]:
    """Yield an answer if a SAT solver shows that the evidence is impossible."""
    if _satisfy(planning, share) == [None]:
        yield _solved(planning, Tally.zero(planning.problem.outputs.count))


def has_solution(planning: Planning, share: float) -> bool:
    return _satisfy(planning, share) not in ([], [None])


def by_gates(planning: Planning, share: float) -> Iterator[Solver]:
    """Yield the answer for a formula that is mostly a circuit, if its functions stay small."""
    if not _is_few(planning):
        return
    formula = formula_of(planning)
    gates = all_gates(_outer_gates(planning), formula.weighted)
    inputs = gates.inputs_in_order(formula.variable_count)
    if 0 < len(inputs) <= min(_MOST_INPUTS, _MOST_INPUTS_SHARE * formula.variable_count):
        job = {**gates._asdict(), "inputs": inputs, "log_weights": _log_weights(formula)}
        yield from _count_cases(planning, "circuit", job, share)


def can_count(planning: Planning) -> bool:
    return _is_few(planning) and is_installed("pyganak")


def counted(planning: Planning, share: float) -> Iterator[Solver]:
    formula = formula_of(planning)
    weights = formula.log_weights.values()
    models = _satisfy(planning, share) if weights else [[]]
    if models and models != [None] and max(map(abs, weights), default=0) <= _WIDEST_LOG:
        job: dict[str, Any] = {
            **_outer_gates(planning)._asdict(),
            "variable_count": formula.variable_count,
            "log_weights": _log_weights(formula),
            "log_floor": formula.log_weight(set(models[0])),
            "seconds": _seconds(planning, share),
        }
        share_for_one = share * _CASES_PER_TOTAL / max(1, len(planning.problem.outputs.slices))
        total_alone = {**job, "groups": []}
        if share_for_one > share / 2 or _run(planning, "ganak", total_alone, share_for_one):
            yield from _count_cases(planning, "ganak", job, share)


def _is_few(planning: Planning) -> bool:
    """Each wanted probability takes a count of its own."""
    return planning.problem.outputs.count <= _MOST_CASES and not planning.problem.question.draws


def _outer_gates(planning: Planning) -> Gates:
    if Gates not in planning.notes:
        formula = formula_of(planning)
        planning.notes[Gates] = unconstrained_gates(formula.clauses, formula.weighted)
    gates: Gates = planning.notes[Gates]
    return gates


def _count_cases(
    planning: Planning, script: str, job: dict[str, Any], share: float
) -> Iterator[Solver]:
    formula, outputs = formula_of(planning), planning.problem.outputs
    literals = formula.literals.__getitem__
    groups = [list(map(list, itertools.product(*map(literals, s)))) for s in outputs.slices]
    logs = np.array(_run(planning, script, job | {"groups": groups}, share))
    if len(logs) == 1 + outputs.count:
        posteriors = [np.empty(0), *(normalized(logs[1:][at]) for at in outputs.slices.values())]
        yield _solved(
            planning, Tally(float(logs[0]) + formula.log_scale, np.concatenate(posteriors))
        )


def _log_weights(formula: Formula) -> list[tuple[int, float, float]]:
    weights = formula.log_weights
    return [(v, weights.get(-v, 0.0), weights.get(v, 0.0)) for v in sorted(formula.weighted)]


def _satisfy(planning: Planning, share: float) -> list[Any]:
    """Return a list of a model or of None, which is empty if the solver could not tell."""
    formula = formula_of(planning)
    if [] in formula.clauses:
        return [None]
    if _satisfy not in planning.notes:
        job = {"clauses": formula.clauses}
        planning.notes[_satisfy] = (
            _run(planning, "sat", job, share) if is_installed("pysat") else []
        )
    return list(planning.notes[_satisfy])


def _run(planning: Planning, script: str, job: dict[str, Any], share: float) -> list[Any]:
    budget = planning.budget
    seconds = _seconds(planning, share)
    reports = run_script(script, job, seconds, budget.memory) if seconds > 0 else []
    planning.spent += 0.0 if reports else max(0.0, share * budget.seconds)
    return reports


def _seconds(planning: Planning, share: float) -> float:
    return min(max(share * planning.budget.seconds, 1.0), planning.budget.seconds_left)


def _solved(planning: Planning, total: Tally) -> Solved:
    return Solved.of(planning.problem, planning.settings, NAME, total)
