"""A common-cause group: an event for each set of members that can fail together, as `[a b]`.

The formulas are those of Mosleh, Rasmuson and Marshall (1998), for tests that are not staggered.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial

from ccinfer.formats.markup import Element
from ccinfer.formats.openpsa.expressions import Evaluation
from ccinfer.formats.openpsa.files import content_of, name_of, parts_of
from ccinfer.formats.openpsa.formulas import BasicEvent, Literal, Nodes
from ccinfer.formats.openpsa.laws import Numbers
from ccinfer.formats.openpsa.names import Scope
from ccinfer.formats.source import shown

MAX_COMMON_CAUSES = 2**16  # in all groups of a model together

# The level of each model's first factor. The beta factor's is the size of the whole group.
_FIRST_LEVELS = {"beta-factor": None, "mgl": 2, "alpha-factor": 1, "phi-factor": 1}


def members_of(group: Element) -> list[Element]:
    members = parts_of(group.one("members"))
    names = {name_of(member) for member in members}
    if len(names) < max(2, len(members)) or any(member.tag != "basic-event" for member in members):
        raise group.error(
            f"the group {shown(name_of(group))} needs two or more distinct basic events."
        )
    return members


class Group:
    """A <define-CCF-group>. The level of a cause is the number of members that it fails."""

    def __init__(self, element: Element, scope: Scope, members: Sequence[str]) -> None:
        self._element = element
        self._scope = scope
        self._members = members
        self._name = name_of(element)
        self._model = name_of(element, "model").lower()
        if self._model not in _FIRST_LEVELS:
            raise element.error(f"the common-cause model {shown(self._model)} is not supported.")
        self._total = content_of(element.one("distribution"), "value")
        self._factors = self._read_factors()
        is_beta = self._model == "beta-factor"
        self._levels = [1, len(members)] if is_beta else range(1, max(self._factors) + 1)

    @property
    def size(self) -> int:
        """The number of its causes. Counting stops once they are over the limit."""
        total = 0
        for level in self._levels:
            total += math.comb(len(self._members), level)
            if total > MAX_COMMON_CAUSES:
                break
        return total

    def add_to(self, nodes: Nodes) -> None:
        """Add a basic event for each cause, and each member as the OR of its causes."""
        causes: dict[str, list[Literal]] = {member: [] for member in self._members}
        for level in self._levels:
            for together in itertools.combinations(self._members, level):
                name = nodes.new_name(f"[{' '.join(together)}]")
                nodes.by_name[name] = BasicEvent(partial(self._probability, level), self._element)
                for member in together:
                    causes[member].append(Literal(name))
        for member, inputs in causes.items():
            nodes.add_gate(member, "or", inputs, self._element)

    def _read_factors(self) -> Mapping[int, Element]:
        """Return the expression of each level's factor."""
        element = self._element
        count = len(self._members)
        factors = element.all("factor")
        for holder in element.all("factors"):
            factors += parts_of(holder)
        first = _FIRST_LEVELS[self._model] or count
        levels = range(first, first + len(factors))
        stated = [
            factor.attributes.get("level", str(level))
            for factor, level in zip(factors, levels, strict=True)
        ]
        if not factors or levels[-1] > count or sorted(stated) != sorted(map(str, levels)):
            raise element.error(
                f"the group {shown(self._name)} needs a factor for each level from {first}, "
                f"up to at most {count}."
            )
        pairs = zip(stated, factors, strict=True)
        return {int(level): content_of(factor, "value") for level, factor in pairs}

    def _probability(self, level: int, evaluation: Evaluation) -> Numbers:
        """Return the probability of one cause that fails `level` members."""
        total, *values = (
            evaluation.probability(evaluation.value(element, self._scope), element, self._name)
            for element in (self._total, *self._factors.values())
        )
        factors = dict(zip(self._factors, values, strict=True))
        ways = math.comb(len(self._members) - 1, level - 1)  # such causes of any one member
        match self._model:
            case "beta-factor":
                return total * (values[0] if level > 1 else 1 - values[0])
            case "mgl":  # multiple Greek letters
                reached = math.prod(factors[k] for k in range(2, level + 1))
                return total * reached * (1 - factors.get(level + 1, 0.0)) / ways
            case "alpha-factor":
                mean_size = sum(k * factor for k, factor in factors.items())
                return total * level * factors[level] / mean_size / ways
        return total * factors[level]  # the phi-factor model
