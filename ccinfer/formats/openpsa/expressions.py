"""Evaluate expressions: at their means, or for many draws. A parameter is evaluated only once."""

import itertools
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
    """The values of expressions for one mission time, or an array of them.

    With `draws`, each random deviate is an array of that many samples. Otherwise it is its mean.
    """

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
        self._parameter_values: dict[str, Numbers] = {}
        self._by_element: dict[int, Numbers] = {}

    def value(self, element: Element, scope: Scope) -> Numbers:
        """Evaluate an expression. One that several events share has the same draws for all."""
        if id(element) not in self._by_element:
            with np.errstate(all="ignore"):
                self._evaluate_parameters(element, scope)
                self._by_element[id(element)] = self._evaluate(element, scope)
        return self._by_element[id(element)]

    def probability(self, value: Numbers, element: Element, name: str) -> Numbers:
        """Check that `value` lies in [0, 1]. A random draw is clipped instead, as in SCRAM."""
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

    def _evaluate_parameters(self, element: Element, scope: Scope) -> None:
        """Evaluate the parameters that `element` depends on, depth first.

        The stack is explicit, since a chain of them may be far longer than the recursion limit.
        """
        stack: list[tuple[Definition | None, Iterator[Definition]]] = [
            (None, self._parameters_in(element, scope))
        ]
        started = set()
        while stack:
            parameter, used = stack[-1]
            needed = next((p for p in used if p.name not in self._parameter_values), None)
            if needed is None:
                if parameter:
                    expression = content_of(parameter.element, "value")
                    value = self._evaluate(expression, parameter.scope)
                    self._parameter_values[parameter.name] = value
                stack.pop()
            elif needed.name in started:
                raise needed.element.error(f"{shown(needed.name)} refers to itself.")
            else:
                started.add(needed.name)
                stack.append((needed, self._parameters_in(needed.element, needed.scope)))

    def _parameters_in(self, element: Element, scope: Scope) -> Iterator[Definition]:
        if element.tag == "parameter":
            yield self._parameters.look_up(element, scope)
        for part in parts_of(element):
            yield from self._parameters_in(part, scope)

    def _evaluate(self, element: Element, scope: Scope) -> Numbers:
        match element.tag:
            case "float" | "int" | "bool" | "constant":
                return _constant(element)
            case "parameter":
                return self._parameter_values[self._parameters.look_up(element, scope).name]
            case "system-mission-time" | "mission-time":
                return _in_hours(element, self._mission_time)
            case "switch":
                default, cases = self._pairs(element, scope, "case", position=-1)
                for condition, value in reversed(cases):
                    default = np.where(condition, value, default)
                return default
            case "histogram":
                return self._histogram(element, scope)
        operation = OPERATIONS.get(element.tag) or DEVIATES.get(element.tag)
        if operation is None:
            raise unsupported(element)
        arguments = [self._evaluate(part, scope) for part in parts_of(element)]
        if len(arguments) not in operation.arities:
            raise element.error(f"<{element.tag}> cannot take {len(arguments)} arguments.")
        if element.tag in OPERATIONS:
            return np.asarray(OPERATIONS[element.tag].compute(*arguments), dtype=float)
        deviate = DEVIATES[element.tag]
        try:
            if self.draws:
                return deviate.draw(self._rng, self.draws, *arguments)
            return deviate.mean(*arguments)
        except (ValueError, OverflowError) as error:
            raise element.error(
                f"<{element.tag}> has an argument out of its range: {error}."
            ) from None

    def _pairs(
        self, element: Element, scope: Scope, tag: str, position: int
    ) -> tuple[Numbers, list[list[Numbers]]]:
        """Evaluate the one expression that stands alone at `position`, and each pair in a `tag`."""
        parts = parts_of(element)
        alone = parts.pop(position) if parts else None
        if alone is None or any(part.tag != tag or len(parts_of(part)) != 2 for part in parts):
            raise element.error(
                f"<{element.tag}> needs one expression, and a pair in each <{tag}>."
            )
        value = self._evaluate(alone, scope)
        pairs = []
        for part in parts:
            pairs.append([self._evaluate(member, scope) for member in parts_of(part)])
        return value, pairs

    def _histogram(self, element: Element, scope: Scope) -> Numbers:
        """Return the mean of a histogram, or draws from it.

        A bin has an upper bound and a second number: a value in the specification, and a weight in
        SCRAM. They are taken as weights if the bounds lie in [0, 1] and they sum to at least 1.
        """
        start, bins = self._pairs(element, scope, "bin", position=0)
        in_order = [start, *itertools.chain.from_iterable(bins)]
        numbers = np.array(np.broadcast_arrays(*in_order))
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
        lows = ends[:-1]
        if not (self.draws and self._rng):
            means = lows + widths / 2 if are_weights else entries
            return (shares * means).sum(axis=0)

        # Pick a bin by inverting the cumulative distribution, and then a point within it.
        quantiles, within = self._rng.random((2, self.draws))
        shares, lows, widths, entries = (
            array.reshape(len(bins), -1) for array in (shares, lows, widths, entries)
        )
        values = lows + within * widths if are_weights else entries + np.zeros_like(within)
        picks = np.minimum((shares.cumsum(axis=0) < quantiles).sum(axis=0), len(bins) - 1)
        return values[picks, np.arange(self.draws)]


def _constant(element: Element) -> Numbers:
    text = element.attributes.get("value", "")
    if element.tag in ("bool", "constant") and text.lower() in TRUTH:
        return np.float64(TRUTH[text.lower()])
    (number,) = to_floats([text])
    flaw = first_flaw([text], np.array([abs(number)]), f"<{element.tag}>")
    if flaw:
        raise element.error(flaw.message.replace(" that are not negative", ""))
    return number


def _in_hours(element: Element, mission_time: Numbers) -> Numbers:
    unit = element.attributes.get("unit", "hours").lower()
    if unit != "hours":
        raise element.error(f"the mission time is in hours, and cannot be in {shown(unit)}.")
    return mission_time
