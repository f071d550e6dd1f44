"""Boolean formulas as gates. One that is nested in the gate `top` is named `top/1`, and so on."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ccinfer.formats.markup import Element
from ccinfer.formats.openpsa.expressions import TRUTH, Evaluation
from ccinfer.formats.openpsa.files import parts_of, unsupported
from ccinfer.formats.openpsa.laws import Numbers
from ccinfer.formats.openpsa.names import Names, Scope
from ccinfer.formats.source import shown

EVENTS = ("gate", "basic-event", "house-event")

# Each connective as one of our rules, and whether its arguments are negated for that.
_CONNECTIVES = {
    **{word: (word, False) for word in ("and", "or", "xor", "not")},
    "null": ("or", False),
    "nand": ("or", True),
    "nor": ("and", True),
}


class Literal(NamedTuple):
    name: str
    is_negated: bool = False

    def __invert__(self) -> "Literal":
        return Literal(self.name, not self.is_negated)


class Connective(NamedTuple):
    """A gate. Its `word` is "and", "or", "xor" or "not", or a number k for "at least k"."""

    word: str | int
    inputs: Sequence[Literal]
    element: Element


class BasicEvent(NamedTuple):
    """A variable with no inputs. A constant is one whose probability is 0 or 1."""

    probability: Callable[[Evaluation], Numbers]
    element: Element


class Nodes:
    """The variables of the network being built, in the order of their definitions.

    A name whose node is None is reserved. An `owner` is the gate or event tree that a nested
    formula is named after.
    """

    def __init__(self, events: Names) -> None:
        self._events = events
        self._last_suffix = Counter[str]()
        self.by_name: dict[str, Connective | BasicEvent | None] = dict.fromkeys(events.definitions)

    def new_name(self, wanted: str) -> str:
        """Return the first of `wanted`, `wanted/1`, `wanted/2`, ... that is not taken."""
        name = wanted
        while name in self.by_name:
            self._last_suffix[wanted] += 1
            name = f"{wanted}/{self._last_suffix[wanted]}"
        self.by_name[name] = None
        return name

    def add_constant(self, name: str, is_true: bool, element: Element) -> Literal:
        self.by_name[name] = BasicEvent(lambda _: float(is_true), element)
        return Literal(name)

    def add_gate(
        self, name: str, word: str | int, inputs: Sequence[Literal], element: Element
    ) -> Literal:
        """Add a gate. A repeated input is dropped if it is redundant, and otherwise copied."""
        distinct: dict[str, Literal] = {}
        for literal in inputs:
            is_redundant = word in ("and", "or") and distinct.get(literal.name) == literal
            if literal.name in distinct and not is_redundant:  # a node is a parent only once
                copy = self.add_gate(self.new_name(name), "or", [Literal(literal.name)], element)
                literal = Literal(copy.name, literal.is_negated)
            distinct[literal.name] = literal
        if name in distinct:
            raise element.error(f"the gate {shown(name)} is its own input, which is a cycle.")
        self.by_name[name] = Connective(word, list(distinct.values()), element)
        return Literal(name)

    def add_formula(self, name: str, formula: Element, scope: Scope, owner: str) -> Literal:
        """Add the variable `name`, which is true where `formula` holds."""
        if formula.tag == "constant":
            value = formula.attributes.get("value", "").lower()
            if value not in TRUTH:
                raise formula.error(f"a constant is true or false, not {shown(value)}.")
            return self.add_constant(name, bool(TRUTH[value]), formula)
        if formula.tag in ("event", *EVENTS):
            return self.add_gate(name, "or", [self.literal(formula, scope, owner)], formula)
        if formula.tag not in (*_CONNECTIVES, "imply", "iff", "atleast", "cardinality"):
            raise unsupported(formula)
        inputs = [self.literal(part, scope, owner) for part in parts_of(formula)]
        wanted = {"not": 1, "null": 1, "imply": 2}.get(formula.tag, max(len(inputs), 1))
        if len(inputs) != wanted:
            raise formula.error(
                f"<{formula.tag}> in {shown(owner)} needs {wanted} arguments, not {len(inputs)}."
            )
        word, inputs = self._rule(formula, inputs, owner)
        return self.add_gate(name, word, inputs, formula)

    def literal(self, formula: Element, scope: Scope, owner: str) -> Literal:
        """Return a literal for `formula`, adding a gate unless it is an event or its negation."""
        if formula.tag == "not":
            operands = parts_of(formula)
            if len(operands) == 1:
                return ~self.literal(operands[0], scope, owner)
        if formula.tag not in ("event", *EVENTS):
            return self.add_formula(self.new_name(owner), formula, scope, owner)
        kind = formula.attributes.get("type", "").lower() if formula.tag == "event" else formula.tag
        return Literal(self._events.look_up(formula, scope, kind).name)

    def _rule(
        self, formula: Element, inputs: list[Literal], owner: str
    ) -> tuple[str | int, list[Literal]]:
        """Express a connective of the format as the `word` and the inputs of a `Connective`."""
        count = len(inputs)
        match formula.tag:
            case "imply":
                return "or", [~inputs[0], inputs[1]]
            case "iff":  # which is associative
                return "xor", inputs if count % 2 else [~inputs[0], *inputs[1:]]
            case "atleast":
                return _bound(formula, "min", range(1, count + 1), owner), inputs
            case "cardinality":
                least = _bound(formula, "min", range(count + 1), owner)
                most = _bound(formula, "max", range(least, count + 1), owner)
                # At most `most` are true when at least the rest are false.
                negated = [~literal for literal in inputs]
                bounds = []
                for threshold, literals in ((least, inputs), (count - most, negated)):
                    if threshold:
                        name = self.new_name(owner)
                        bounds.append(self.add_gate(name, threshold, literals, formula))
                return "and", bounds or [self.add_constant(self.new_name(owner), True, formula)]
        word, is_negated = _CONNECTIVES[formula.tag]
        return word, [~literal if is_negated else literal for literal in inputs]


def _bound(formula: Element, attribute: str, allowed: range, owner: str) -> int:
    text = formula.attributes.get(attribute, "")
    if not (re.fullmatch("[0-9]{1,9}", text) and int(text) in allowed):
        raise formula.error(
            f"<{formula.tag}> in {shown(owner)} needs a {attribute} from {allowed.start} to "
            f"{allowed.stop - 1}, not {shown(text)}."
        )
    return int(text)
