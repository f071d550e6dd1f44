"""Cut gates into modules that share no basic event, and order the basic events of each.

As in fault tree analysis, a module is a gate whose descendants feed nothing outside it. Nodes and
literals are numbered as in `logic.py`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

from ccinfer.structure.logic import TRUE, Logic

Gates = dict[int, Sequence[int]]
"""The literals that each gate conjoins."""

ROOT = -1
"""Stands above the constraint and all that is wanted."""

_MOST_LEAVES = 1e300  # keeps a count of leaves finite


class Modules:
    """To the gates above it, a module is one more basic event."""

    def __init__(self, logic: Logic, wanted: Sequence[int], weighed: Sequence[int] = ()) -> None:
        """Some literals have their posteriors `wanted`, and some are to be `weighed` anew."""
        self.logic = logic
        self.wanted = wanted
        self.weighed = logic.as_basic_events(weighed)
        self.gates = _flattened(logic, [logic.constraint, *wanted])
        self._group_private_inputs(self._find_modules())
        modules = self._find_modules()
        self.roots = [node for node in walk(self.gates, ROOT) if node in modules or node == ROOT]
        """The top gate of each module, after those of the modules inside it."""
        self.leaf_counts: dict[int, float] = defaultdict(lambda: 1.0)
        """The leaves that each gate would have as a tree, within its module."""
        for node in walk(self.gates, ROOT):
            if node in self.gates and node not in modules:
                leaves = math.fsum(self.leaf_counts[literal >> 1] for literal in self.gates[node])
                self.leaf_counts[node] = min(leaves, _MOST_LEAVES)
        self._inner = {node: inputs for node, inputs in self.gates.items() if node not in modules}

    def ordered(self, root: int, order: "Order") -> tuple[list[int], list[int]]:
        """Return a module's basic events from the top level down, and its gates inputs first."""
        inner = self._inner

        def sorted_inputs(node: int) -> Sequence[int]:
            inputs = self.gates[node] if node == root else inner.get(node, ())
            return sorted(inputs, key=lambda literal: order(self, literal >> 1))

        *below, _ = _postorder(root, sorted_inputs)
        events = [node for node in below if node not in inner]
        gates = [node for node in below if node in inner]
        if root != ROOT:
            gates.append(root)
        return events, gates

    def _find_modules(self) -> set[int]:
        """Return the gates whose descendants a depth-first walk meets only while inside them.

        This is the linear-time algorithm of Dutuit and Rauzy.
        """
        entered = {ROOT: 0}
        exited = {}
        last_met = {}
        clock = 0
        path = [(ROOT, iter(self.gates[ROOT]))]
        while path:
            clock += 1
            node, inputs = path[-1]
            literal = next(inputs, None)
            if literal is None:
                exited[node] = last_met[node] = clock
                path.pop()
                continue
            child = literal >> 1
            if child in entered:
                last_met[child] = clock
            else:
                entered[child] = clock
                path.append((child, iter(self.gates.get(child, ()))))
        # The first and the last time at which any descendant of each node was met.
        earliest: dict[int, float] = {}
        latest: dict[int, float] = {}
        for node in exited:
            children = [literal >> 1 for literal in self.gates.get(node, ())]
            earliest[node] = min((min(entered[c], earliest[c]) for c in children), default=math.inf)
            latest[node] = max((max(last_met[c], latest[c]) for c in children), default=-math.inf)
        gates = self.gates.keys() - {ROOT}
        return {
            gate for gate in gates if entered[gate] < earliest[gate] and latest[gate] < exited[gate]
        }

    def _group_private_inputs(self, modules: set[int]) -> None:
        """Conjoin in a new module the independent inputs that occur in just the same gates."""
        uses: dict[int, list[tuple[int, int]]] = defaultdict(list)  # pairs of a gate and a literal
        for gate, inputs in self.gates.items():
            for literal in inputs[:1] if gate == ROOT else inputs:  # of ROOT, only the constraint
                uses[literal >> 1].append((gate, literal))

        groups: dict[tuple[int, ...], list[int]] = defaultdict(list)  # by the gates that use them
        for node, node_uses in uses.items():
            is_independent = node in modules or node in self.logic.basic_events
            literals = {literal for _, literal in node_uses}
            if is_independent and len(literals) == 1:  # it always has the same sign
                groups[tuple(gate for gate, _ in node_uses)].append(literals.pop())

        new_gates: Gates = {}
        replacements: dict[int, int] = {}
        for new_gate, (users, group) in enumerate(groups.items(), start=len(self.logic.inputs)):
            is_a_whole_gate = len(users) == 1 and len(self.gates[users[0]]) <= len(group)
            if len(group) > 1 and not is_a_whole_gate:
                new_gates[new_gate] = group
                replacements |= dict.fromkeys(group, 2 * new_gate)
        for gate, inputs in list(self.gates.items()):
            if gate != ROOT:
                replaced = (replacements.get(literal, literal) for literal in inputs)
                self.gates[gate] = list(dict.fromkeys(replaced))
        self.gates |= new_gates


Order = Callable[[Modules, int], tuple[float, ...]]
"""A sort key for the inputs of a gate, which says what a depth-first walk should take first."""


def _small_gates_then_events(modules: Modules, node: int) -> tuple[float, ...]:
    return modules.leaf_counts[node] == 1, modules.leaf_counts[node]


def _events_then_large_gates(modules: Modules, node: int) -> tuple[float, ...]:
    return modules.leaf_counts[node] > 1, -modules.leaf_counts[node]


def _gates_as_given_then_events(modules: Modules, node: int) -> tuple[float, ...]:
    return (modules.leaf_counts[node] == 1,)


ORDERS: Sequence[Order] = (
    _small_gates_then_events,
    _events_then_large_gates,
    _gates_as_given_then_events,
)
"""On the Aralia fault trees the first is the best overall, and each of the others wins on some."""


def walk(gates: Gates, root: int) -> Iterator[int]:
    """Yield `root` and the nodes below it, each after its inputs, and leave out the constant."""
    return _postorder(root, lambda node: gates.get(node, ()))


def _postorder(root: int, inputs: Callable[[int], Sequence[int]]) -> Iterator[int]:
    seen = {root, TRUE >> 1}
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
    gates: Gates = {node: inputs for node, inputs in enumerate(logic.inputs) if inputs}
    gates[ROOT] = outputs
    used = [node for node in walk(gates, ROOT) if node in gates]
    below_root = used[:-1]
    uses = Counter(literal >> 1 for node in used for literal in gates[node])
    merged = set()
    for gate in below_root:
        for literal in gates[gate]:
            node, is_negated = divmod(literal, 2)
            if node in gates and not is_negated and uses[node] == 1:
                merged.add(node)

    def merged_inputs(node: int) -> list[int]:
        inputs = dict[int, None]()
        waiting = list(gates[node][::-1])
        while waiting:
            literal = waiting.pop()
            if literal >> 1 in merged:
                waiting += gates[literal >> 1][::-1]
            else:
                inputs[literal] = None
        return list(inputs)

    flat: Gates = {node: merged_inputs(node) for node in below_root if node not in merged}
    # ROOT needs only the wanted literals that no gate reaches.
    reached = {literal >> 1 for inputs in flat.values() for literal in inputs}
    constraint, *wanted = outputs
    flat[ROOT] = [constraint, *(literal for literal in wanted if literal >> 1 not in reached)]
    return flat
