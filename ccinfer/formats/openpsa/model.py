"""From the definitions in some files to a network of gates."""

from collections.abc import Iterator, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

import numpy as np

from ccinfer.formats.markup import Element
from ccinfer.formats.openpsa.common_cause import MAX_COMMON_CAUSES, Group, members_of
from ccinfer.formats.openpsa.event_trees import EventTree
from ccinfer.formats.openpsa.expressions import Evaluation
from ccinfer.formats.openpsa.files import WITHOUT_EFFECT, content_of, parts_of, unsupported
from ccinfer.formats.openpsa.formulas import EVENTS, Connective, Nodes, Root
from ccinfer.formats.openpsa.laws import Numbers
from ccinfer.formats.openpsa.names import PARAMETER, Definition, Names, Scope
from ccinfer.formats.source import shown
from ccinfer.model.implicit import BOOLEAN
from ccinfer.model.record import Entry, ModelRecord
from ccinfer.model.rules import Logical
from ccinfer.model.spelling import listed

MISSION_TIME = 8760  # hours, in a year

_ON = {False: np.array([False, True]), True: np.array([True, False])}
"""By whether an input is negated."""


class Plant:
    """The structure, which is the same whatever the time and the draws."""

    def __init__(self, roots: Sequence[Element]) -> None:
        self._roots = roots
        self._events = Names()
        self._parameters = Names()
        self._groups: list[Group] = []
        self._members: set[str] = set()
        self._trees: list[Element] = []
        for root in roots:
            self._declare(root, Scope())
        self._nodes = Nodes(self._events)
        for definition in self._events.definitions.values():
            self._define(definition)
        if sum(group.size for group in self._groups) > MAX_COMMON_CAUSES:
            raise roots[0].error(f"there are more than {MAX_COMMON_CAUSES:,} common causes.")
        for group in self._groups:
            group.add_to(self._nodes)
        trees = (EventTree(tree, self._nodes) for tree in self._trees)
        self._sequences = [name for tree in trees for name in tree.add_sequences()]
        self._check_structure()

    def probabilities(
        self, mission_time: Any, draws: int = 0, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[str, Numbers]]:
        """For each event that has no inputs."""
        evaluation = Evaluation(self._parameters, _as_hours(mission_time), draws, rng)
        for name, node in self._nodes.found.items():
            if isinstance(node, Root):
                with np.errstate(all="ignore"):
                    value = node.probability(evaluation)
                yield name, evaluation.probability(value, node.element, name)

    def model(self, mission_time: float) -> Any:
        if not isinstance(mission_time, Real):
            raise ValueError(
                f"mission_time must be a number of hours, not {mission_time!r}. "
                "reliability.read_parameters takes an array of them."
            )
        numbers = {name: number for number, name in enumerate(self._nodes.found)}
        probabilities = dict(self.probabilities(mission_time))
        tables: list[Entry] = []
        for name, node in self._nodes.found.items():
            if isinstance(node, Connective):
                family = [numbers[name], *(numbers[literal.name] for literal in node.inputs)]
                tables.append(
                    (family, Logical(node.word, [_ON[x.is_negated] for x in node.inputs]))
                )
            else:
                tables.append(
                    ([numbers[name]], np.array([1 - probabilities[name], probabilities[name]]))
                )
        states = [list(BOOLEAN)] * len(numbers)
        model = ModelRecord("DiscreteBayesianNetwork", list(numbers), states, tables).build()
        model.name = self._roots[0].attributes.get("name", "")
        model.graph["sequences"] = self._sequences
        return model

    def _declare(self, holder: Element, scope: Scope) -> None:
        for element in parts_of(holder):
            match element.tag, element.tag.removeprefix("define-"):
                case "model-data", _:
                    self._declare(element, scope)
                case "define-fault-tree" | "define-component", _:
                    self._declare(element, scope.inside(element))
                case "define-parameter", _:
                    self._parameters.define(element, PARAMETER, scope)
                case tag, kind if kind in EVENTS and tag != kind:
                    self._events.define(element, kind, scope)
                case "define-ccf-group", _:
                    self._declare_group(element, scope)
                case "define-event-tree", _:
                    self._trees.append(element)
                case "define-initiating-event", _:
                    for instruction in parts_of(element):
                        raise unsupported(instruction)
                case tag, _ if tag not in WITHOUT_EFFECT:
                    raise unsupported(element)

    def _declare_group(self, group: Element, scope: Scope) -> None:
        names = [
            self._events.define(m, "basic-event", scope, role=group) for m in members_of(group)
        ]
        twice = self._members.intersection(names)
        if twice:
            raise group.error(f"{shown(min(twice))} is in two common-cause groups.")
        self._members.update(names)
        self._groups.append(Group(group, scope, names))

    def _define(self, definition: Definition) -> None:
        name, kind, element, scope = definition
        if element.tag == "basic-event":  # a member, which its group defines
            return
        if name in self._members:
            raise element.error(f"{shown(name)} is in a common-cause group, and is defined again.")
        if kind == "gate":
            self._nodes.add_formula(name, content_of(element, "formula"), scope, name)
        elif kind == "house-event" and not parts_of(element):
            self._nodes.add_constant(name, False, element)  # the format's default
        else:
            value = partial(Evaluation.value, element=content_of(element, "value"), scope=scope)
            self._nodes.found[name] = Root(value, element)

    def _check_structure(self) -> None:
        if not self._nodes.found:
            raise self._roots[0].error("the file has no nodes. It is empty or truncated.")
        gates = {name: n for name, n in self._nodes.found.items() if isinstance(n, Connective)}
        try:
            TopologicalSorter(
                {name: [x.name for x in n.inputs] for name, n in gates.items()}
            ).prepare()
        except CycleError as error:
            cycle = error.args[1]
            raise gates[cycle[0]].element.error(
                f"the gates form a cycle: {listed(cycle)}."
            ) from None


def _as_hours(mission_time: Any) -> Numbers:
    hours = np.asarray(mission_time)
    if (
        hours.dtype.kind not in "iuf"
        or hours.ndim > 1
        or not (np.isfinite(hours) & (hours >= 0)).all()
    ):
        raise ValueError(
            f"mission_time must be hours, finite and not negative, not {mission_time!r}."
        )
    return hours.astype(float)
