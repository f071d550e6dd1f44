"""Find the variables of a formula that are functions of others, as in a circuit or a fault tree."""

import itertools
from collections import defaultdict
from collections.abc import Container, Iterator, Set
from typing import NamedTuple

import networkx as nx

Clauses = list[list[int]]

_WIDEST_GATE = 10  # inputs


class Gates(NamedTuple):
    constraints: Clauses
    definitions: list[tuple[int, Clauses]]
    """Each gate with its clauses, before any gate that feeds it."""


def unconstrained_gates(clauses: Clauses, weighted: Container[int]) -> Gates:
    """Take out the gates that no constraint depends on. They change no count."""
    left = dict(enumerate(clauses))
    holders = defaultdict(set)
    definitions = []
    for index, clause in left.items():
        for literal in clause:
            holders[abs(literal)].add(index)
    waiting = list(holders)
    while waiting:
        own = sorted(holders[gate := waiting.pop()])
        inputs = {abs(x) for index in own for x in left[index]} - {gate}
        if gate not in weighted and _defines([left[index] for index in own], gate, inputs):
            definitions.append((gate, [left.pop(index) for index in own]))
            for variable in (gate, *inputs):
                holders[variable].difference_update(own)
            waiting += sorted(inputs)
    return Gates(list(left.values()), definitions)


def all_gates(outer: Gates, weighted: Container[int]) -> Gates:
    """Also take the ANDs and ORs out of the constraints, as long as they form no cycle."""
    found = dict(_conjunctions(outer.constraints, weighted))
    feeds = nx.DiGraph((g, abs(x)) for g, own in found.items() for x in own[0] if abs(x) != g)
    for tangled in (part for part in nx.strongly_connected_components(feeds) if len(part) > 1):
        found = {gate: own for gate, own in found.items() if gate not in tangled}
    used = {frozenset(clause) for own in found.values() for clause in own}
    inner = [(gate, found[gate]) for gate in nx.topological_sort(feeds.subgraph(found))]
    constraints = [clause for clause in outer.constraints if frozenset(clause) not in used]
    return Gates(constraints, outer.definitions + inner)


def _conjunctions(clauses: Clauses, weighted: Container[int]) -> Iterator[tuple[int, Clauses]]:
    pairs = {frozenset(clause) for clause in clauses if len(clause) == 2}
    for clause in (clause for clause in clauses if len(clause) > 2):
        for output in (x for x in clause if abs(x) not in weighted):
            if all({-output, -x} in pairs for x in clause if x != output):
                yield abs(output), [clause, *([-output, -x] for x in clause if x != output)]
                break


def _defines(clauses: Clauses, gate: int, inputs: Set[int]) -> bool:
    """Tell whether each state of the inputs leaves the gate exactly one value."""
    if len(inputs) > _WIDEST_GATE:
        return False
    for signs in itertools.product((1, -1), repeat=len(inputs)):
        true = {sign * variable for sign, variable in zip(signs, inputs, strict=True)}
        forced = {(gate in own, -gate in own) for own in clauses if true.isdisjoint(own)}
        if forced not in ({(True, False)}, {(False, True)}):
            return False
    return True
