"""Find the gates in a problem, whether they were given as gates, as tables or as clauses."""

import math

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

_SMALL_TABLE = 8  # entries
_FEW = 16


def is_a_circuit(problem: Problem) -> bool:
    """Whether a few observed outputs are all that constrains it. Many call for a search instead."""
    network = problem.network
    observed = problem.observed
    return network.is_directed and sum(len(network.cpd(v).scope) > 1 for v in observed) <= _FEW


def seconds_to_find(problem: Problem) -> float:
    graph = problem.graph
    tables = np.maximum(np.diff(graph.flat.table_starts) / _SMALL_TABLE, 1.0).sum()
    encoding = 0.0 if problem.network.is_directed else seconds_to_encode(graph)
    return float(costs.SECONDS_TO_FIND_A_GATE * (tables + problem.outputs.count / 8) + encoding)


@collector_paused()
def gates_of(problem: Problem, shared_state: SharedState) -> Modules:
    if shared_state.gates is None:
        signature = signature_for(problem)
        if problem.network.is_directed:
            for_maxima = signature.purpose is Purpose.MAXIMA
            logic = logic_of(problem.graph, problem.parents_first, for_maxima=for_maxima)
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
    """With no arcs to go by, a gate is a variable whose clauses leave it no choice."""
    logic = Logic()
    weights = formula.log_weights
    found = dict[int, int]()
    gates = all_gates(unconstrained_gates(formula.clauses, formula.weighted), formula.weighted)
    defined = dict(gates.definitions)
    totals = [formula.log_scale]
    for v in (v for v in range(1, formula.variable_count + 1) if v not in defined):
        found[v] = logic.basic_event(*(logs := (weights.get(v, 0.0), weights.get(-v, 0.0))))
        totals.append(float(np.logaddexp(*logs)))

    def literal(x: int) -> int:
        return found[abs(x)] ^ (x < 0)

    for gate, clauses in reversed(gates.definitions):
        needs = ([x for x in clause if x != -gate] for clause in clauses if -gate in clause)
        found[gate] = logic.all_of(logic.any_of(map(literal, own)) for own in needs)
    logic.constraint = logic.all_of(logic.any_of(map(literal, c)) for c in gates.constraints)
    logic.literals = {v: list(map(literal, own)) for v, own in formula.literals.items()}
    logic.log_scale = math.fsum(totals)
    return logic
