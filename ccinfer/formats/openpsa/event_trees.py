"""An event tree as gates. A sequence is true if all that is collected on some way to it holds.

A collected expression is a basic event. Where the paths of a fork have no formulas to tell them
apart, their events are made to exclude each other, so that the ways to a sequence add up.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter

import numpy as np

from ccinfer.formats.markup import Element
from ccinfer.formats.openpsa.expressions import Evaluation
from ccinfer.formats.openpsa.files import content_of, name_of, parts_of, unsupported
from ccinfer.formats.openpsa.formulas import Literal, Nodes, Root
from ccinfer.formats.openpsa.laws import Numbers
from ccinfer.formats.openpsa.names import Scope
from ccinfer.formats.source import shown

_DEFINITIONS = ("define-functional-event", "define-sequence", "define-branch", "initial-state")
_ENDS = ("fork", "sequence", "branch")
_SLACK = 1e-5  # by which rounded branch probabilities may sum to more than one

Conditions = list[Literal]


class EventTree:
    def __init__(self, tree: Element, nodes: Nodes) -> None:
        self._tree = tree
        self._nodes = nodes
        self._name = nodes.new_name(Scope().full_name(tree))
        for part in (part for part in parts_of(tree) if part.tag not in _DEFINITIONS):
            raise unsupported(part)
        self._defined = {(part.tag, name_of(part)): part for part in tree.all(*_DEFINITIONS[:3])}
        self._ways: dict[tuple[str, str], list[Conditions]] = defaultdict(list)

    def add_sequences(self) -> list[str]:
        """Return their variables."""
        self._walk(self._tree.one(self._tree.source, "initial-state"), [])
        for name in self._branches_in_order():
            ways = self._ways["define-branch", name]
            if ways:
                self._walk(self._defined["define-branch", name], self._any_of(ways))
        names = [self._add_sequence(sequence) for sequence in self._tree.all("define-sequence")]
        del self._nodes.found[self._name]
        return names

    def _add_sequence(self, sequence: Element) -> str:
        nodes = self._nodes
        plain = Scope().full_name(sequence)
        name = nodes.new_name(f"{self._name}.{plain}" if plain in nodes.found else plain)
        ways = self._ways["define-sequence", plain]
        if not ways:
            return nodes.add_constant(name, False, sequence).name
        formulas, expressions = self._collected(parts_of(sequence))
        conditions = [*self._any_of(ways), *formulas, *self._events(expressions, plain)]
        if conditions:
            return nodes.add_gate(name, "and", conditions, sequence).name
        return nodes.add_constant(name, True, sequence).name

    def _walk(
        self, holder: Element, conditions: Conditions, *, has_its_event: bool = False
    ) -> None:
        *instructions, end = parts_of(holder) or [holder]
        if end.tag not in _ENDS:
            raise holder.error(f"<{holder.tag}> must end in a fork, a sequence or a branch.")
        formulas, expressions = self._collected(instructions)
        events = [] if has_its_event else self._events(expressions, self._name)
        conditions = [*conditions, *formulas, *events]
        if end.tag == "fork":
            self._fork(end, self._all_of(conditions))
        else:
            self._ways[self._key(end, f"define-{end.tag}", "name")].append(conditions)

    def _fork(self, fork: Element, conditions: Conditions) -> None:
        _, event = self._key(fork, "define-functional-event", "functional-event")
        paths = parts_of(fork)
        if not paths or any(path.tag != "path" for path in paths):
            raise fork.error("<fork> must hold one or more <path>, and nothing else.")
        held = [list(_instructions(parts_of(path)[:-1])) for path in paths]
        tags = {instruction.tag for instructions in held for instruction in instructions}
        is_by_luck = tags == {"collect-expression"}
        shares = [[content_of(x, "value") for x in held_] for held_ in held] if is_by_luck else []
        passed: Conditions = []
        for index, path in enumerate(paths):
            if not is_by_luck:
                self._walk(path, conditions)
                continue
            name = self._nodes.new_name(f"{event}={name_of(path, 'state')}")
            self._nodes.found[name] = Root(partial(_given_none_before, shares, index, fork), path)
            self._walk(path, [*conditions, *passed, Literal(name)], has_its_event=True)
            passed = self._all_of([*passed, ~Literal(name)])

    def _collected(self, instructions: Sequence[Element]) -> tuple[Conditions, list[Element]]:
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
        if not expressions:
            return []
        name = self._nodes.new_name(owner)
        self._nodes.found[name] = Root(partial(_product, expressions), expressions[0])
        return [Literal(name)]

    def _all_of(self, conditions: Conditions) -> Conditions:
        if len(conditions) < 2:
            return conditions
        return [
            self._nodes.add_gate(self._nodes.new_name(self._name), "and", conditions, self._tree)
        ]

    def _any_of(self, ways: Sequence[Conditions]) -> Conditions:
        if len(ways) == 1 or not all(ways):
            return min(ways, key=len)
        inputs = [literal for way in ways for literal in self._all_of(way)]
        return [self._nodes.add_gate(self._nodes.new_name(self._name), "or", inputs, self._tree)]

    def _key(self, element: Element, tag: str, attribute: str) -> tuple[str, str]:
        key = (tag, name_of(element, attribute))
        if key not in self._defined:
            raise element.error(
                f"{shown(key[1])} is not defined in the event tree {shown(self._name)}."
            )
        return key

    def _branches_in_order(self) -> list[str]:
        """Each comes after all those that lead to it."""
        order = TopologicalSorter[str]()
        for branch in self._tree.all("define-branch"):
            order.add(name_of(branch))
            for reference in _branches_in(branch):
                order.add(self._key(reference, "define-branch", "name")[1], name_of(branch))
        try:
            return list(order.static_order())
        except CycleError as error:
            raise self._tree.error(
                f"the branch {shown(error.args[1][0])} leads to itself."
            ) from None


def _instructions(elements: Sequence[Element]) -> Iterator[Element]:
    for element in elements:
        if element.tag == "block":
            yield from _instructions(parts_of(element))
        elif element.tag in ("collect-formula", "collect-expression"):
            yield element
        else:
            raise unsupported(element)


def _branches_in(element: Element) -> Iterator[Element]:
    for part in parts_of(element):
        yield from [part] if part.tag == "branch" else _branches_in(part)


def _product(expressions: Sequence[Element], evaluation: Evaluation) -> Numbers:
    product = np.float64(1.0)
    for expression in expressions:
        product = product * evaluation.value(expression, Scope())
    return product


def _given_none_before(
    shares: Sequence[Sequence[Element]], index: int, fork: Element, evaluation: Evaluation
) -> Numbers:
    """The probability of a path, given that none of those before it was taken."""
    left = 1 - sum(_product(expressions, evaluation) for expressions in shares[:index])
    share = _product(shares[index], evaluation)
    if not evaluation.draws and np.any(share > left + _SLACK):
        raise fork.error("the paths of this <fork> have probabilities that sum to more than 1.")
    return np.where(share > 0, share / np.maximum(np.maximum(left, share), 1e-300), share)
