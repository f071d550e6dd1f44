"""Find the gates in a problem, whether they were given as gates, as tables or as clauses."""

import math
from collections.abc import Iterable

import numpy as np

from ccinfer.compiled.base import Purpose
from ccinfer.compiled.request import signature_for
from ccinfer.engine.shared_state import SharedState
from ccinfer.methods.counting.gates import all_gates, unconstrained_gates
from ccinfer.methods.counting.logic import formula_of
from ccinfer.model.question import Problem
from ccinfer.structure.formula import Formula, seconds_to_encode
from ccinfer.structure.logic import Logic, logic_of
from ccinfer.structure.modules import Modules
from ccinfer.support import costs
from ccinfer.support.garbage import collector_paused

# What costs as much as finding one gate.
_ENTRIES_PER_GATE = 8
_OUTPUTS_PER_GATE = 8

_MOST_OBSERVED_OUTPUTS = 16


def is_a_circuit(problem: Problem) -> bool:
    """Tell whether it is directed, with few observed non-roots. Many call for a search instead."""
    network = problem.network
    if not network.is_directed:
        return False
    observed_outputs = sum(len(network.cpd(v).scope) > 1 for v in problem.observed)
    return observed_outputs <= _MOST_OBSERVED_OUTPUTS


def seconds_to_find(problem: Problem) -> float:
    """Forecast the time that `gates_of` takes."""
    graph = problem.graph
    tables = np.maximum(np.diff(graph.flat.table_starts) / _ENTRIES_PER_GATE, 1.0).sum()
    outputs = problem.outputs.count / _OUTPUTS_PER_GATE
    encoding = 0.0 if problem.network.is_directed else seconds_to_encode(graph)
    return float(costs.SECONDS_TO_FIND_A_GATE * (tables + outputs) + encoding)


@collector_paused()
def gates_of(problem: Problem, shared_state: SharedState) -> Modules:
    """Return the problem as modules of gates, which are found once and then shared."""
    if shared_state.gates is None:
        signature = signature_for(problem)
        if problem.network.is_directed:
            for_maxima = signature.purpose is Purpose.MAXIMA
            logic = logic_of(problem.graph, problem.topological_order, for_maxima=for_maxima)
        else:
            logic = _from_clauses(formula_of(problem, shared_state))
        weighed = [*((variable,) for variable in signature.given), *signature.inputs]
        shared_state.gates = Modules(
            logic,
            wanted=[cell for scope in signature.outputs for cell in logic.cells(scope)],
            weighed=[cell for scope in weighed for cell in logic.cells(scope)],
        )
    return shared_state.gates


def _from_clauses(formula: Formula) -> Logic:
    """Recover gates with no arcs to go by: a gate is a variable that its clauses determine."""
    logic = Logic()
    weights = formula.log_weights
    gates = all_gates(unconstrained_gates(formula.clauses, formula.weighted), formula.weighted)
    defined = dict(gates.definitions)
    literal_of: dict[int, int] = {}  # in `logic`, for each variable of the formula
    log_totals = [formula.log_scale]
    for variable in range(1, formula.variable_count + 1):
        if variable not in defined:
            log_true = weights.get(variable, 0.0)
            log_false = weights.get(-variable, 0.0)
            literal_of[variable] = logic.basic_event(log_true, log_false)
            log_totals.append(float(np.logaddexp(log_true, log_false)))

    def convert(literals: Iterable[int]) -> list[int]:
        return [literal_of[abs(literal)] ^ (literal < 0) for literal in literals]

    def conjunction(clauses: Iterable[list[int]]) -> int:
        return logic.all_of(logic.any_of(convert(clause)) for clause in clauses)

    # A gate is true exactly if the clauses that negate it are satisfied without it.
    for gate, clauses in reversed(gates.definitions):
        negating = [clause for clause in clauses if -gate in clause]
        literal_of[gate] = conjunction(
            [literal for literal in clause if literal != -gate] for clause in negating
        )
    logic.constraint = conjunction(gates.constraints)
    logic.literals = {variable: convert(states) for variable, states in formula.literals.items()}
    logic.log_scale = math.fsum(log_totals)
    return logic
