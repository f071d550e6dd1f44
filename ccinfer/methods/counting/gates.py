"""Gate extraction: find the variables of a formula that are functions of others.

Literals are signed numbers, as in DIMACS. A variable with a weight is never taken for a gate.
"""

import itertools
from collections import defaultdict
from collections.abc import Container, Iterator, Set
from typing import NamedTuple

import networkx as nx

Clauses = list[list[int]]

_WIDEST_GATE = 10  # inputs


class Gates(NamedTuple):
    """A formula, split into the definitions of gates and the clauses that are left."""

    constraints: Clauses
    definitions: list[tuple[int, Clauses]]
    """Each gate with its clauses, before any gate that feeds it."""


def unconstrained_gates(clauses: Clauses, weighted: Container[int]) -> Gates:
    """Take out the gates that no constraint depends on. They change no count."""
    remaining = dict(enumerate(clauses))
    occurrences = defaultdict(set)
    definitions = []
    for index, clause in remaining.items():
        for literal in clause:
            occurrences[abs(literal)].add(index)
    waiting = list(occurrences)
    while waiting:
        gate = waiting.pop()
        indices = sorted(occurrences[gate])
        definition = [remaining[index] for index in indices]
        inputs = {abs(literal) for clause in definition for literal in clause} - {gate}
        if gate not in weighted and _defines(definition, gate, inputs):
            definitions.append((gate, definition))
            for index in indices:
                del remaining[index]
            for variable in (gate, *inputs):
                occurrences[variable].difference_update(indices)
            waiting += sorted(inputs)  # which may have fed nothing else
    return Gates(list(remaining.values()), definitions)


def all_gates(outer: Gates, weighted: Container[int]) -> Gates:
    """Also take the ANDs and ORs out of the constraints, as long as they form no cycle."""
    definitions = dict(_conjunctions(outer.constraints, weighted))
    depends_on = nx.DiGraph(
        (gate, abs(literal))
        for gate, (long_clause, *_) in definitions.items()
        for literal in long_clause
        if abs(literal) != gate
    )
    for component in nx.strongly_connected_components(depends_on):
        if len(component) > 1:
            for gate in component:
                del definitions[gate]
    used = {frozenset(clause) for clauses in definitions.values() for clause in clauses}
    outputs_first = nx.topological_sort(depends_on.subgraph(definitions))
    inner = [(gate, definitions[gate]) for gate in outputs_first]
    constraints = [clause for clause in outer.constraints if frozenset(clause) not in used]
    return Gates(constraints, outer.definitions + inner)


def _conjunctions(clauses: Clauses, weighted: Container[int]) -> Iterator[tuple[int, Clauses]]:
    """Yield each AND or OR with its Tseitin clauses: a long one, and a pair for each input."""
    pairs = {frozenset(clause) for clause in clauses if len(clause) == 2}
    for clause in clauses:
        if len(clause) <= 2:
            continue
        for output in clause:
            if abs(output) in weighted:
                continue
            if all({-output, -other} in pairs for other in clause if other != output):
                binary = [[-output, -other] for other in clause if other != output]
                yield abs(output), [clause, *binary]
                break


def _defines(clauses: Clauses, gate: int, inputs: Set[int]) -> bool:
    """Tell whether each state of the inputs leaves the gate exactly one value."""
    if len(inputs) > _WIDEST_GATE:
        return False
    for signs in itertools.product((1, -1), repeat=len(inputs)):
        true = {sign * variable for sign, variable in zip(signs, inputs, strict=True)}
        # The clauses that the inputs leave unsatisfied must all have the gate, with one sign.
        forced = {
            (gate in clause, -gate in clause) for clause in clauses if true.isdisjoint(clause)
        }
        if forced not in ({(True, False)}, {(False, True)}):
            return False
    return True
