"""An event tree as gates. A sequence is true if all that is collected on some route to it holds.

A collected expression is a basic event. Where the paths of a fork have no formulas to tell them
apart, their events are made to exclude each other, so that the routes to a sequence add up.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter

import numpy as np

from ccinfer.formats.markup import Element
from ccinfer.formats.openpsa.expressions import Evaluation
from ccinfer.formats.openpsa.files import content_of, name_of, parts_of, unsupported
from ccinfer.formats.openpsa.formulas import BasicEvent, Literal, Nodes
from ccinfer.formats.openpsa.laws import Numbers
from ccinfer.formats.openpsa.names import Scope
from ccinfer.formats.source import shown

_DEFINITIONS = ("define-functional-event", "define-sequence", "define-branch")
_ENDS = ("fork", "sequence", "branch")
_SLACK = 1e-5  # by which rounded branch probabilities may sum to more than one

Conditions = list[Literal]
"""A conjunction. An empty one always holds."""


class EventTree:
    """Adds the gates and basic events of one <define-event-tree> to `nodes`."""

    def __init__(self, tree: Element, nodes: Nodes) -> None:
        self._tree = tree
        self._nodes = nodes
        self._name = nodes.new_name(Scope().full_name(tree))
        for part in parts_of(tree):
            if part.tag not in (*_DEFINITIONS, "initial-state"):
                raise unsupported(part)
        self._defined = {(part.tag, name_of(part)): part for part in tree.all(*_DEFINITIONS)}
        self._routes: dict[tuple[str, str], list[Conditions]] = defaultdict(list)
        """For each sequence and branch, by tag and name, the conditions of each route to it."""

    def add_sequences(self) -> list[str]:
        """Add a variable for each sequence, and return their names."""
        self._walk(self._tree.one("initial-state"), [])
        for name in self._branches_in_order():
            routes = self._routes["define-branch", name]
            if routes:
                self._walk(self._defined["define-branch", name], self._any_of(routes))
        names = [self._add_sequence(sequence) for sequence in self._tree.all("define-sequence")]
        del self._nodes.by_name[self._name]  # it was only reserved, as a stem for other names
        return names

    def _add_sequence(self, sequence: Element) -> str:
        nodes = self._nodes
        plain = Scope().full_name(sequence)
        name = nodes.new_name(f"{self._name}.{plain}" if plain in nodes.by_name else plain)
        routes = self._routes["define-sequence", plain]
        if not routes:
            return nodes.add_constant(name, False, sequence).name
        formulas, expressions = self._collected(parts_of(sequence))
        conditions = [*self._any_of(routes), *formulas, *self._events(expressions, plain)]
        if conditions:
            return nodes.add_gate(name, "and", conditions, sequence).name
        return nodes.add_constant(name, True, sequence).name

    def _walk(self, holder: Element, conditions: Conditions, *, is_counted: bool = False) -> None:
        """Follow `holder` to its ends, and record the conditions under which each is reached.

        With `is_counted`, an event among `conditions` stands for its expressions already.
        """
        *instructions, end = parts_of(holder) or [holder]
        if end.tag not in _ENDS:
            raise holder.error(f"<{holder.tag}> must end in a fork, a sequence or a branch.")
        formulas, expressions = self._collected(instructions)
        events = [] if is_counted else self._events(expressions, self._name)
        conditions = [*conditions, *formulas, *events]
        if end.tag == "fork":
            self._fork(end, self._all_of(conditions))
        else:
            self._routes[self._key(end, f"define-{end.tag}", "name")].append(conditions)

    def _fork(self, fork: Element, conditions: Conditions) -> None:
        _, event = self._key(fork, "define-functional-event", "functional-event")
        paths = parts_of(fork)
        if not paths or any(path.tag != "path" for path in paths):
            raise fork.error("<fork> must hold one or more <path>, and nothing else.")
        by_path = [list(_instructions(parts_of(path)[:-1])) for path in paths]
        tags = {instruction.tag for instructions in by_path for instruction in instructions}
        if tags != {"collect-expression"}:
            for path in paths:
                self._walk(path, conditions)
            return

        # Only probabilities tell the paths apart, so the first one whose event occurs is taken.
        expressions = []
        for instructions in by_path:
            expressions.append([content_of(instruction, "value") for instruction in instructions])
        none_before: Conditions = []
        for index, path in enumerate(paths):
            name = self._nodes.new_name(f"{event}={name_of(path, 'state')}")
            probability = partial(_given_none_before, expressions, index, fork)
            self._nodes.by_name[name] = BasicEvent(probability, path)
            self._walk(path, [*conditions, *none_before, Literal(name)], is_counted=True)
            none_before = self._all_of([*none_before, ~Literal(name)])

    def _collected(self, instructions: Sequence[Element]) -> tuple[Conditions, list[Element]]:
        """Return the formulas that the instructions collect, and the expressions."""
        formulas = []
        expressions = []
        for instruction in _instructions(instructions):
            if instruction.tag == "collect-formula":
                formula = content_of(instruction, "formula")
                formulas.append(self._nodes.literal(formula, Scope(), self._name))
            else:
                expressions.append(content_of(instruction, "value"))
        return formulas, expressions

    def _events(self, expressions: Sequence[Element], owner: str) -> Conditions:
        """Add one basic event for the product of the expressions, if there are any."""
        if not expressions:
            return []
        name = self._nodes.new_name(owner)
        self._nodes.by_name[name] = BasicEvent(partial(_product, expressions), expressions[0])
        return [Literal(name)]

    def _all_of(self, conditions: Conditions) -> Conditions:
        """Return the same conjunction as at most one literal."""
        if len(conditions) < 2:
            return conditions
        name = self._nodes.new_name(self._name)
        return [self._nodes.add_gate(name, "and", conditions, self._tree)]

    def _any_of(self, routes: Sequence[Conditions]) -> Conditions:
        """Return the disjunction of the routes. One with no conditions makes it always hold."""
        if len(routes) == 1 or not all(routes):
            return min(routes, key=len)
        inputs = [literal for route in routes for literal in self._all_of(route)]
        return [self._nodes.add_gate(self._nodes.new_name(self._name), "or", inputs, self._tree)]

    def _key(self, element: Element, tag: str, attribute: str) -> tuple[str, str]:
        """Return the tag and the name of the definition that `element` refers to."""
        key = (tag, name_of(element, attribute))
        if key not in self._defined:
            raise element.error(
                f"{shown(key[1])} is not defined in the event tree {shown(self._name)}."
            )
        return key

    def _branches_in_order(self) -> list[str]:
        """List the named branches, each after all those that lead to it."""
        order = TopologicalSorter[str]()
        for branch in self._tree.all("define-branch"):
            order.add(name_of(branch))
            for reference in _branches_in(branch):
                _, successor = self._key(reference, "define-branch", "name")
                order.add(successor, name_of(branch))
        try:
            return list(order.static_order())
        except CycleError as error:
            raise self._tree.error(
                f"the branch {shown(error.args[1][0])} leads to itself."
            ) from None


def _instructions(elements: Sequence[Element]) -> Iterator[Element]:
    """Yield the instructions that collect something, with blocks flattened."""
    for element in elements:
        if element.tag == "block":
            yield from _instructions(parts_of(element))
        elif element.tag in ("collect-formula", "collect-expression"):
            yield element
        else:
            raise unsupported(element)


def _branches_in(element: Element) -> Iterator[Element]:
    for part in parts_of(element):
        if part.tag == "branch":
            yield part
        else:
            yield from _branches_in(part)


def _product(expressions: Sequence[Element], evaluation: Evaluation) -> Numbers:
    product = np.float64(1.0)
    for expression in expressions:
        product = product * evaluation.value(expression, Scope())
    return product


def _given_none_before(
    by_path: Sequence[Sequence[Element]], index: int, fork: Element, evaluation: Evaluation
) -> Numbers:
    """The probability of a path, given that none of those before it was taken."""
    remaining = 1 - sum(_product(expressions, evaluation) for expressions in by_path[:index])
    probability = _product(by_path[index], evaluation)
    if not evaluation.draws and np.any(probability > remaining + _SLACK):
        raise fork.error("the paths of this <fork> have probabilities that sum to more than 1.")
    divisor = np.maximum(np.maximum(remaining, probability), 1e-300)  # no result above 1, no 0 / 0
    return np.where(probability > 0, probability / divisor, probability)
