"""Cut gates into modules that share no basic event, and order the basic events of each."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ccinfer.structure.logic import Logic

Gates = dict[int, Sequence[int]]
"""The literals that each gate conjoins."""

ROOT = -1
"""Stands above the constraint and all that is wanted."""


class Modules:
    """To the gates above it, a module is one more basic event."""

    def __init__(self, logic: Logic, wanted: Sequence[int], weighed: Sequence[int] = ()) -> None:
        """Some literals have their posteriors `wanted`, and some are to be `weighed` anew."""
        self.logic = logic
        self.wanted = wanted
        self.weighed = logic.as_basic_events(weighed)
        self.gates = _flattened(logic, [logic.constraint, *wanted])
        self._group_private_inputs(self._independent())
        apart = self._independent()
        self.roots = [node for node in walk(self.gates, ROOT) if node in apart or node == ROOT]
        """Each after those inside it."""
        self.weights: dict[int, float] = defaultdict(lambda: 1.0)
        """The leaves that each gate would have as a tree, within its module."""
        for node in walk(self.gates, ROOT):
            if node in self.gates and node not in apart:
                self.weights[node] = math.fsum(self.weights[x >> 1] for x in self.gates[node])
                self.weights[node] = min(self.weights[node], 1e300)
        self._inner = {node: own for node, own in self.gates.items() if node not in apart}

    def ordered(self, root: int, order: "Order") -> tuple[list[int], list[int]]:
        """Return a module's basic events from the top level down, and its gates from the inputs up."""
        inner = self._inner

        def inputs(node: int) -> Sequence[int]:
            own = self.gates[node] if node == root else inner.get(node, ())
            return sorted(own, key=lambda literal: order(self, literal >> 1))

        nodes = list(_postorder(root, inputs))
        basic_events = [node for node in nodes[:-1] if node not in inner]
        return basic_events, [node for node in nodes[:-1] if node in inner] + [root] * (
            root != ROOT
        )

    def _independent(self) -> set[int]:
        """A gate is, if all below it is only ever met while a depth-first walk is inside it."""
        entered = {ROOT: 0}
        left = {}
        last_met = {}
        clock = 0
        path = [(ROOT, iter(self.gates[ROOT]))]
        while path:
            clock += 1
            node, inputs = path[-1]
            literal = next(inputs, None)
            if literal is None:
                left[node] = last_met[node] = clock
                path.pop()
            elif (child := literal >> 1) not in entered:
                entered[child] = clock
                path.append((child, iter(self.gates.get(child, ()))))
            else:
                last_met[child] = clock
        spans: dict[int, tuple[float, float]] = {}
        for node in left:
            own = [literal >> 1 for literal in self.gates.get(node, ())]
            spans[node] = (
                min((min(entered[x], spans[x][0]) for x in own), default=math.inf),
                max((max(last_met[x], spans[x][1]) for x in own), default=-math.inf),
            )
        gates = self.gates.keys() - {ROOT}
        return {g for g in gates if entered[g] < spans[g][0] and spans[g][1] < left[g]}

    def _group_private_inputs(self, apart: set[int]) -> None:
        """Inputs that always occur together in the same gates can be conjoined beforehand."""
        holders: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for node, own in self.gates.items():
            for literal in own if node != ROOT else own[:1]:
                holders[literal >> 1].append((node, literal & 1))
        alike: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for node, held in holders.items():
            if (node in apart or node in self.logic.basic_events) and len(
                {x for _, x in held}
            ) == 1:
                alike[tuple(gate for gate, _ in held)].append(2 * node + held[0][1])
        new: dict[int, int] = {}
        for number, (gates, own) in enumerate(alike.items(), len(self.logic.inputs)):
            if len(own) > 1 and (len(gates) > 1 or len(self.gates[gates[0]]) > len(own)):
                new |= dict.fromkeys(own, 2 * number)
        for node, inputs in list(self.gates.items()):
            if node != ROOT:
                self.gates[node] = list(dict.fromkeys(new.get(x, x) for x in inputs))
        self.gates |= {new[own[0]] >> 1: own for own in alike.values() if own[0] in new}


Order = Callable[[Modules, int], Any]
"""Says which input of a gate a depth-first walk should take first."""

ORDERS: Sequence[Order] = (
    lambda modules, node: (modules.weights[node] == 1, modules.weights[node]),
    lambda modules, node: (modules.weights[node] > 1, -modules.weights[node]),
    lambda modules, node: modules.weights[node] == 1,
)
"""Small gates and then basic events; basic events and then large gates; gates as given and then basic events.

On the Aralia fault trees the first is the best overall, and each of the others wins on some.
"""


def walk(gates: Gates, root: int) -> Iterator[int]:
    return _postorder(root, lambda node: gates.get(node, ()))


def _postorder(root: int, inputs: Callable[[int], Sequence[int]]) -> Iterator[int]:
    seen = {root, 0}
    path = [(root, iter(inputs(root)))]
    while path:
        for literal in path[-1][1]:
            node = literal >> 1
            if node not in seen:
                seen.add(node)
                path.append((node, iter(inputs(node))))
                break
        else:
            yield path.pop()[0]


def _flattened(logic: Logic, outputs: Sequence[int]) -> Gates:
    """Merge each gate into the only one that uses it, which undoes any folding into pairs."""
    gates: Gates = {node: own for node, own in enumerate(logic.inputs) if own}
    gates[ROOT] = outputs
    used = [node for node in walk(gates, ROOT) if node in gates]
    uses = Counter(literal >> 1 for node in used for literal in gates[node])
    merged = {x >> 1 for node in used[:-1] for x in gates[node] if not x & 1 and uses[x >> 1] == 1}
    merged &= gates.keys()

    def inputs(node: int) -> list[int]:
        found = dict[int, None]()
        waiting = list(gates[node][::-1])
        while waiting:
            literal = waiting.pop()
            if literal >> 1 in merged:
                waiting += gates[literal >> 1][::-1]
            else:
                found[literal] = None
        return list(found)

    found: Gates = {node: inputs(node) for node in used[:-1] if node not in merged}
    inner = {literal >> 1 for own in found.values() for literal in own}
    return found | {ROOT: [outputs[0], *(x for x in outputs[1:] if x >> 1 not in inner)]}
