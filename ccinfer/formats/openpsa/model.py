"""From the definitions in some files to a network of gates."""

from collections.abc import Iterator, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer.formats.markup import Element
from ccinfer.formats.openpsa.common_cause import MAX_COMMON_CAUSES, Group, members_of
from ccinfer.formats.openpsa.event_trees import EventTree
from ccinfer.formats.openpsa.expressions import Evaluation
from ccinfer.formats.openpsa.files import WITHOUT_EFFECT, content_of, parts_of, unsupported
from ccinfer.formats.openpsa.formulas import BasicEvent, Connective, Nodes
from ccinfer.formats.openpsa.laws import Numbers
from ccinfer.formats.openpsa.names import PARAMETER, Definition, Names, Scope
from ccinfer.formats.source import shown
from ccinfer.model.implicit import BOOLEAN
from ccinfer.model.record import Entry, ModelRecord
from ccinfer.model.rules import Logical
from ccinfer.model.spelling import listed

MISSION_TIME = 8760  # hours, in a year

_ON = {False: np.array([False, True]), True: np.array([True, False])}
"""The states in which an input counts as on, by whether it is negated."""


class OpenPsaModel:
    """The gates and events that some files define, whatever the mission time and the draws."""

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
        self, mission_time: ArrayLike, draws: int = 0, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[str, Numbers]]:
        """Yield the name and the probability of each event that has no inputs."""
        evaluation = Evaluation(self._parameters, _as_hours(mission_time), draws, rng)
        for name, node in self._nodes.by_name.items():
            if isinstance(node, BasicEvent):
                with np.errstate(all="ignore"):
                    value = node.probability(evaluation)
                yield name, evaluation.probability(value, node.element, name)

    def model(self, mission_time: float) -> DiscreteBayesianNetwork:
        """Build the network for one mission time, with each random deviate at its mean."""
        if not isinstance(mission_time, Real):
            raise ValueError(
                f"mission_time must be a number of hours, not {mission_time!r}. "
                "reliability.read_parameters takes an array of them."
            )
        numbers = {name: number for number, name in enumerate(self._nodes.by_name)}
        probabilities = dict(self.probabilities(mission_time))
        tables: list[Entry] = []
        for name, node in self._nodes.by_name.items():
            if isinstance(node, Connective):
                family = [numbers[name], *(numbers[literal.name] for literal in node.inputs)]
                on = [_ON[literal.is_negated] for literal in node.inputs]
                tables.append((family, Logical(node.word, on)))
            else:
                probability = probabilities[name]
                tables.append(([numbers[name]], np.array([1 - probability, probability])))
        states = [list(BOOLEAN)] * len(numbers)
        model = ModelRecord("DiscreteBayesianNetwork", list(numbers), states, tables).build()
        model.name = self._roots[0].attributes.get("name", "")
        model.graph["sequences"] = self._sequences
        return model

    def _declare(self, holder: Element, scope: Scope) -> None:
        """Register every name below `holder`, so that a formula may refer to a later one."""
        for element in parts_of(holder):
            match element.tag:
                case "model-data":
                    self._declare(element, scope)
                case "define-fault-tree" | "define-component":
                    self._declare(element, scope.inside(element))
                case "define-parameter":
                    self._parameters.define(element, PARAMETER, scope)
                case "define-gate" | "define-basic-event" | "define-house-event":
                    self._events.define(element, element.tag.removeprefix("define-"), scope)
                case "define-ccf-group":
                    self._declare_group(element, scope)
                case "define-event-tree":
                    self._trees.append(element)
                case "define-initiating-event":
                    instructions = parts_of(element)
                    if instructions:
                        raise unsupported(instructions[0])
                case tag if tag not in WITHOUT_EFFECT:
                    raise unsupported(element)

    def _declare_group(self, group: Element, scope: Scope) -> None:
        names = [
            self._events.define(member, "basic-event", scope, role=group)
            for member in members_of(group)
        ]
        twice = self._members.intersection(names)
        if twice:
            raise group.error(f"{shown(min(twice))} is in two common-cause groups.")
        self._members.update(names)
        self._groups.append(Group(group, scope, names))

    def _define(self, definition: Definition) -> None:
        """Add the node of one declared event."""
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
            self._nodes.by_name[name] = BasicEvent(value, element)

    def _check_structure(self) -> None:
        if not self._nodes.by_name:
            raise self._roots[0].error("the file has no nodes. It is empty or truncated.")
        nodes = self._nodes.by_name
        gates = {name: node for name, node in nodes.items() if isinstance(node, Connective)}
        inputs = {name: [literal.name for literal in gate.inputs] for name, gate in gates.items()}
        try:
            TopologicalSorter(inputs).prepare()
        except CycleError as error:
            cycle = error.args[1]
            message = f"the gates form a cycle: {listed(cycle)}."
            raise gates[cycle[0]].element.error(message) from None


def _as_hours(mission_time: ArrayLike) -> Numbers:
    hours = np.asarray(mission_time)
    is_number_or_vector = hours.dtype.kind in "iuf" and hours.ndim <= 1
    if not is_number_or_vector or not (np.isfinite(hours) & (hours >= 0)).all():
        raise ValueError(
            f"mission_time must be hours, finite and not negative, not {mission_time!r}."
        )
    return hours.astype(float)
