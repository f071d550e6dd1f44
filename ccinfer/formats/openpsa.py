"""Fault trees in the Open-PSA Model Exchange Format: gates, and constant probabilities."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ccinfer.formats.declarations import Declarations
from ccinfer.formats.markup import Element
from ccinfer.formats.source import Source, shown, to_floats
from ccinfer.model.implicit import BOOLEAN
from ccinfer.model.rounding import ROUNDING, as_probability
from ccinfer.model.rules import Logical

_NOTES = ("label", "attributes")
_CONTAINERS = ("define-fault-tree", "define-component", "model-data")
_EVENTS = {f"define-{kind}": kind for kind in ("gate", "basic-event", "house-event")}
_TRUTH = {"true": True, "1": True, "false": False, "0": False}
_STATES = ("False", "True")
_ON, _OFF = np.array([False, True]), np.array([True, False])
# Each connective as one of our rules, and whether its arguments are negated for that.
_CONNECTIVES = {
    **{word: (word, False) for word in ("and", "or", "xor", "not")},
    "nand": ("or", True),
    "nor": ("and", True),
}

Path = tuple[str, ...]
Argument = tuple[str, bool]
"""A node, and whether it is negated."""


def read_openpsa(source: Source, root: Element) -> Any:
    return _Reader(source, root).model()


class _Reader:
    """A private event is named by its path, such as `tree.pump`, and a nested formula `gate/1`."""

    def __init__(self, source: Source, root: Element) -> None:
        self._source, self._found = source, Declarations(source)
        self._found.name = root.attributes.get("name", "")
        self._defined: dict[tuple[bool, str], tuple[str, Element, Path]] = {}
        """By whether it is a parameter, and each name that may refer to it."""
        self._events: dict[str, tuple[Element, Path]] = {}
        self._parts: dict[str, int] = {}
        for element, path, is_private in self._definitions(root, (), is_private=False):
            self._declare(element, path, is_private=is_private)

    def model(self) -> Any:
        for name, (element, _) in self._events.items():
            self._found.add_node(element.place, name, _STATES)
        for name, (element, path) in self._events.items():
            if element.tag == "define-gate":
                self._gate(name, self._content(element), path, name)
            elif element.tag == "define-house-event" and not self._parts_of(element):
                self._coin(name, element, 0.0)  # the format's default
            else:
                self._coin(name, element, self._chance(name, self._content(element), path))
        return self._found.model(BOOLEAN)

    def _definitions(
        self, holder: Element, path: Path, *, is_private: bool
    ) -> Iterator[tuple[Element, Path, bool]]:
        for element in self._parts_of(holder):
            role = element.attributes.get("role", "private" if is_private else "public")
            if element.tag in _CONTAINERS:
                inner = (*path, self._name(element)) if element.tag != "model-data" else path
                yield from self._definitions(element, inner, is_private=role == "private")
            elif element.tag in _EVENTS or element.tag == "define-parameter":
                yield element, path, role == "private"
            else:
                raise self._unsupported(element)

    def _declare(self, element: Element, path: Path, *, is_private: bool) -> None:
        own, is_parameter = self._name(element), element.tag == "define-parameter"
        full = ".".join((*path, own))
        name = full if is_private else own
        if (is_parameter, name) in self._defined:
            message = f"{shown(name)} is defined again. As the format says, the last one counts."
            self._source.warn(element.place, message)
        self._defined[is_parameter, name] = self._defined[is_parameter, full] = name, element, path
        if not is_parameter:
            self._events[name] = element, path

    def _gate(self, name: str, formula: Element, path: Path, owner: str) -> None:
        if formula.tag == "constant":
            self._coin(name, formula, self._chance(name, formula, path))
            return
        is_alias = formula.tag == "event" or formula.tag in _EVENTS.values()
        if not (is_alias or formula.tag in (*_CONNECTIVES, "atleast", "imply", "iff")):
            raise self._unsupported(formula)
        parts = [formula] if is_alias else self._parts_of(formula)
        arguments = [self._argument(part, path, owner) for part in parts]
        word, flips = self._rule(owner, formula, len(arguments))
        on: dict[str, bool] = {}
        for (node, is_negated), flip in zip(arguments, flips, strict=True):
            is_idle = word in ("and", "or") and on.get(node) == is_negated ^ flip
            if node in on and not is_idle:  # a node is a parent only once, so a copy stands in
                self._add(copy := self._new_part(owner, formula), formula, "or", {node: False})
                node = copy
            on[node] = is_negated ^ flip
        self._add(name, formula, word, on)

    def _rule(self, owner: str, formula: Element, count: int) -> tuple[str | int, Sequence[bool]]:
        wanted = {"not": 1, "imply": 2}.get(formula.tag, max(count, 1))
        if count != wanted:
            message = f"<{formula.tag}> in {shown(owner)} needs {wanted} arguments, not {count}."
            raise self._source.error(formula.place, message)
        if formula.tag == "imply":
            return "or", (True, False)
        if formula.tag == "iff":  # which is associative
            return "xor", [count % 2 == 0, *[False] * (count - 1)]
        if formula.tag != "atleast":
            word, is_negated = _CONNECTIVES.get(formula.tag, ("or", False))
            return word, [is_negated] * count
        least = formula.attributes.get("min", "")
        if not (re.fullmatch("[0-9]{1,9}", least) and 1 <= int(least) <= count):
            message = (
                f"<atleast> in {shown(owner)} needs a min from 1 to {count}, not {shown(least)}."
            )
            raise self._source.error(formula.place, message)
        return int(least), [False] * count

    def _argument(self, element: Element, path: Path, owner: str) -> Argument:
        if element.tag == "not" and len(inner := self._parts_of(element)) == 1:
            node, is_negated = self._argument(inner[0], path, owner)
            return node, not is_negated
        if element.tag != "event" and element.tag not in _EVENTS.values():
            self._gate(name := self._new_part(owner, element), element, path, owner)
            return name, False
        name, definition, _ = self._look_up(element, path, is_parameter=False)
        kind = element.attributes.get("type", "") if element.tag == "event" else element.tag
        if kind and kind != _EVENTS[definition.tag]:
            message = f"{shown(name)} is used as a {kind}, but is a {_EVENTS[definition.tag]}."
            raise self._source.error(element.place, message)
        return name, False

    def _chance(self, name: str, element: Element, path: Path) -> float:
        seen: set[str] = set()
        while element.tag == "parameter":
            parameter, definition, path = self._look_up(element, path, is_parameter=True)
            if parameter in seen:
                raise self._source.error(element.place, f"{shown(parameter)} refers to itself.")
            seen.add(parameter)
            element = self._content(definition)
        value = element.attributes.get("value", "")
        if element.tag in ("constant", "bool") and value in _TRUTH:
            return float(_TRUTH[value])
        if element.tag not in ("float", "int", "constant", "bool"):
            raise self._unsupported(element)
        (number,) = to_floats([value])
        if not -ROUNDING <= number < 0:
            (number,) = self._source.weights(element.place, [value], name)
        if (chance := as_probability(number)) is None:
            flaw = "above 1" if number > 1 else "no number"
            message = f"the probability of {shown(name)} is {shown(value)}, which is {flaw}."
            raise self._source.error(element.place, message)
        return chance

    def _look_up(
        self, element: Element, path: Path, *, is_parameter: bool
    ) -> tuple[str, Element, Path]:
        """The nearest container that has the name counts."""
        name = self._name(element)
        for depth in range(len(path), -1, -1):
            if found := self._defined.get((is_parameter, ".".join((*path[:depth], name)))):
                return found
        message = f"{shown(name)} is not defined. The whole model must be in this one file."
        raise self._source.error(element.place, message)

    def _new_part(self, owner: str, element: Element) -> str:
        self._parts[owner] = self._parts.get(owner, 0) + 1
        self._found.add_node(element.place, name := f"{owner}/{self._parts[owner]}", _STATES)
        return name

    def _add(self, name: str, element: Element, word: str | int, negated: dict[str, bool]) -> None:
        family = self._found.family(element.place, name, list(negated), is_gate=True)
        self._found.add_gate(family, Logical(word, [_OFF if x else _ON for x in negated.values()]))

    def _coin(self, name: str, element: Element, chance: float) -> None:
        family = self._found.family(element.place, name, [])
        self._found.add_table(family, np.array([1 - chance, chance]))

    def _name(self, element: Element) -> str:
        if not (name := element.attributes.get("name", "")):
            raise self._source.error(element.place, f"<{element.tag}> has no name.")
        return name

    def _content(self, element: Element) -> Element:
        if len(parts := self._parts_of(element)) != 1:
            what = "formula" if element.tag == "define-gate" else "value"
            message = f"{shown(self._name(element))} must have one {what}, but has {len(parts)}."
            raise self._source.error(element.place, message)
        return parts[0]

    @staticmethod
    def _parts_of(element: Element) -> list[Element]:
        return [child for child in element.children if child.tag not in _NOTES]

    def _unsupported(self, element: Element) -> ValueError:
        return self._source.error(
            element.place,
            f"<{element.tag[:40]}> is not supported. ccinfer reads the gates of a fault tree, and "
            "events with a constant probability.",
        )
