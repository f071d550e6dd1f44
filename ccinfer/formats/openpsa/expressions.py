"""Evaluate expressions: at their means, or for many draws. A parameter is evaluated only once."""

from collections.abc import Iterator

import numpy as np

from ccinfer.formats.markup import Element
from ccinfer.formats.openpsa.files import content_of, parts_of, unsupported
from ccinfer.formats.openpsa.laws import DEVIATES, OPERATIONS, Numbers
from ccinfer.formats.openpsa.names import Definition, Names, Scope
from ccinfer.formats.source import first_flaw, shown, to_floats
from ccinfer.model.rounding import ROUNDING

TRUTH = {"true": 1.0, "1": 1.0, "false": 0.0, "0": 0.0}


class Evaluation:
    def __init__(
        self,
        parameters: Names,
        mission_time: Numbers,
        draws: int = 0,
        rng: np.random.Generator | None = None,
    ) -> None:
        self._parameters = parameters
        self._mission_time = mission_time
        self.draws = draws
        self._rng = rng
        self._values: dict[str, Numbers] = {}
        self._shared: dict[int, Numbers] = {}

    def value(self, element: Element, scope: Scope) -> Numbers:
        """An element that several events share has the same draws for all of them."""
        if id(element) not in self._shared:
            with np.errstate(all="ignore"):
                self._settle_parameters(element, scope)
                self._shared[id(element)] = self._of(element, scope)
        return self._shared[id(element)]

    def probability(self, value: Numbers, element: Element, name: str) -> Numbers:
        """A draw from the tail of a deviate is cut off at zero or one, as SCRAM does."""
        what = f"the probability of {shown(name)}"
        if np.isnan(value).any():
            raise element.error(f"{what} is no number. An argument may be out of its range.")
        if np.ndim(value) == 0 or not self.draws:
            if np.max(value, initial=0) > 1 + ROUNDING:
                raise element.error(f"{what} is {np.max(value):g}, which is above 1.")
            if np.min(value, initial=0) < -ROUNDING:
                raise element.error(
                    f"{what} is {np.min(value):g}, and must be finite and not negative."
                )
        return np.clip(value, 0.0, 1.0)

    def _settle_parameters(self, element: Element, scope: Scope) -> None:
        """Chains of them may be far longer than Python's stack is deep."""
        path: list[tuple[Definition | None, Iterator[Definition]]] = [
            (None, self._used(element, scope))
        ]
        is_open = set()
        while path:
            parameter, used = path[-1]
            needed = next((p for p in used if p.name not in self._values), None)
            if needed is None:
                if parameter:
                    expression = content_of(parameter.element, "value")
                    self._values[parameter.name] = self._of(expression, parameter.scope)
                path.pop()
            elif needed.name in is_open:
                raise needed.element.error(f"{shown(needed.name)} refers to itself.")
            else:
                is_open.add(needed.name)
                path.append((needed, self._used(needed.element, needed.scope)))

    def _used(self, element: Element, scope: Scope) -> Iterator[Definition]:
        if element.tag == "parameter":
            yield self._parameters.look_up(element, scope)
        for part in parts_of(element):
            yield from self._used(part, scope)

    def _of(self, element: Element, scope: Scope) -> Numbers:
        match element.tag:
            case "float" | "int" | "bool" | "constant":
                return _constant(element)
            case "parameter":
                return self._values[self._parameters.look_up(element, scope).name]
            case "system-mission-time" | "mission-time":
                return _in_hours(element, self._mission_time)
            case "switch":
                default, cases = self._pairs(element, scope, "case", place=-1)
                for condition, value in reversed(cases):
                    default = np.where(condition, value, default)
                return default
            case "histogram":
                return self._histogram(element, scope)
        operation = OPERATIONS.get(element.tag) or DEVIATES.get(element.tag)
        if operation is None:
            raise unsupported(element)
        arguments = [self._of(part, scope) for part in parts_of(element)]
        if len(arguments) not in operation.arguments:
            raise element.error(f"<{element.tag}> cannot take {len(arguments)} arguments.")
        if element.tag in OPERATIONS:
            return np.asarray(OPERATIONS[element.tag].compute(*arguments), dtype=float)
        deviate = DEVIATES[element.tag]
        try:
            return (
                deviate.draw(self._rng, self.draws, *arguments)
                if self.draws
                else deviate.mean(*arguments)
            )
        except (ValueError, OverflowError) as error:
            raise element.error(
                f"<{element.tag}> has an argument out of its range: {error}."
            ) from None

    def _pairs(
        self, element: Element, scope: Scope, tag: str, place: int
    ) -> tuple[Numbers, list[list[Numbers]]]:
        """Return the one expression that stands alone at `place`, and the pairs."""
        parts = parts_of(element)
        alone = parts.pop(place) if parts else None
        if alone is None or any(part.tag != tag or len(parts_of(part)) != 2 for part in parts):
            raise element.error(
                f"<{element.tag}> needs one expression, and a pair in each <{tag}>."
            )
        return self._of(alone, scope), [[self._of(x, scope) for x in parts_of(p)] for p in parts]

    def _histogram(self, element: Element, scope: Scope) -> Numbers:
        """In the specification a bin has a value, and in SCRAM a weight. Take what fits."""
        start, bins = self._pairs(element, scope, "bin", place=0)
        numbers = np.array(np.broadcast_arrays(start, *(x for pair in bins for x in pair)))
        ends = np.concatenate([numbers[:1], numbers[1::2]])
        entries = numbers[2::2]
        widths = np.diff(ends, axis=0)
        if not bins or not (widths > 0).all():
            raise element.error("the bounds of a <histogram> must increase.")
        are_weights = (
            ends.min() >= 0 and ends.max() <= 1 and (entries.sum(axis=0) >= 1 - 1e-6).all()
        )
        if ends.max() <= 1:
            reading = "a weight, as in SCRAM" if are_weights else "a value, as in the specification"
            element.source.warn(element.place, f"each bin's second number was taken as {reading}.")
        shares = entries / entries.sum(axis=0) if are_weights else widths / widths.sum(axis=0)
        if not (self.draws and self._rng):
            return (shares * (ends[:-1] + widths / 2 if are_weights else entries)).sum(axis=0)
        levels, within = self._rng.random((2, self.draws))
        shares, lows, widths, entries = (
            x.reshape(len(bins), -1) for x in (shares, ends[:-1], widths, entries)
        )
        values = lows + within * widths if are_weights else entries + 0 * within
        picks = np.minimum((shares.cumsum(axis=0) < levels).sum(axis=0), len(bins) - 1)
        return values[picks, np.arange(self.draws)]


def _constant(element: Element) -> Numbers:
    text = element.attributes.get("value", "")
    if element.tag in ("bool", "constant") and text.lower() in TRUTH:
        return np.float64(TRUTH[text.lower()])
    (number,) = to_floats([text])
    flaw = first_flaw([text], np.array([abs(number)]), f"<{element.tag}>")
    if flaw:
        raise element.error(flaw[1].replace(" that are not negative", ""))
    return number


def _in_hours(element: Element, mission_time: Numbers) -> Numbers:
    unit = element.attributes.get("unit", "hours").lower()
    if unit != "hours":
        raise element.error(f"the mission time is in hours, and cannot be in {shown(unit)}.")
    return mission_time
