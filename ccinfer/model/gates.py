"""Logic gates, noisy-OR and noisy-MAX, as pgmpy CPDs with any number of parents."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any

import numpy as np

from ccinfer.model.implicit import BOOLEAN, ImplicitCPD, States
from ccinfer.model.rounding import as_probability, without_rounding
from ccinfer.model.rules import WORDS, Logical, Noisy, Rule
from ccinfer.model.spelling import listed, spelt
from ccinfer.model.states import StateFinder, obviously_on
from ccinfer.support.arrays import Booleans, Floats

Named = Mapping[Hashable, Any] | None
Chosen = tuple[Any] | None
"""What the user said is on for one parent, if anything. None itself may be a state."""

_TOLERANCE = 1e-6  # of a sum of probabilities


class Gate(ImplicitCPD):
    """A variable that is True or False by a rule of its inputs.

    Parameters
    ----------
    variable : hashable
    rule : {"and", "or", "not", "xor"} or int
        "xor" means an odd number of the inputs, and a number k means at least k.
    inputs : list
    on : dict, optional
        For an input, the state or list of states in which it is on. That may be left out for
        states such as False and True, 0 and 1, or "no" and "yes".
    state_names : dict, optional
        As in `TabularCPD`. pgmpy's own checks and engines need them for any states but those of
        a gate. The variable's own may be renamed, with the one for False first.

    Examples
    --------
    >>> Gate("alarm", "or", ["smoke", "heat"]).get_values()
    array([[1., 0., 0., 0.],
           [0., 1., 1., 1.]])
    """

    def __init__(
        self,
        variable: Hashable,
        rule: str | int,
        inputs: Iterable[Hashable],
        *,
        on: Named = None,
        state_names: Named = None,
    ) -> None:
        if isinstance(inputs, str) or not isinstance(inputs, Iterable):
            raise TypeError(f"inputs must be a list of names, such as [{inputs!r}].")
        parents = list(inputs)
        name = spelt(variable)
        is_count = isinstance(rule, Integral) and not isinstance(rule, bool)
        if not parents:
            raise ValueError(f"The gate {name} has no inputs.")
        if not (1 <= int(rule) <= len(parents) if is_count else rule in WORDS):
            raise ValueError(
                f"The rule of the gate {name} must be one of {listed(WORDS)}, or a number from 1 "
                f"to its {len(parents)} inputs, not {rule!r}."
            )
        if rule == "not" and len(parents) > 1:
            raise ValueError(f"The 'not' gate {name} must have one input, not {len(parents)}.")
        definition = int(rule) if is_count else rule, _chosen(variable, parents, on)
        super().__init__([variable, *parents], _for_two(variable, parents, state_names), definition)

    @property
    def rule(self) -> str | int:
        word: str | int = self._definition[0]
        return word

    @property
    def inputs(self) -> list[Hashable]:
        return list(self.variables[1:])

    def rule_for(self, states: States) -> Logical:
        return Logical(self.rule, _masks(self.variables, states, self._definition[1]))

    def __repr__(self) -> str:
        return f"Gate({spelt(self.variable)}, {self.rule!r}, [{listed(self.inputs)}])"


class NoisyOr(ImplicitCPD):
    """A variable that each of its causes, if it is on, makes True with a probability of its own.

    Parameters
    ----------
    variable : hashable
    causes : dict
        For each parent, the probability that it alone is enough.
    leak : float, default=0
        The probability of True when no cause is on.
    on, state_names : dict, optional
        As in `Gate`.

    Examples
    --------
    >>> NoisyOr("fever", {"flu": 0.8, "cold": 0.5}).get_values()[1].round(2)
    array([0. , 0.5, 0.8, 0.9])
    """

    def __init__(
        self,
        variable: Hashable,
        causes: Mapping[Hashable, float],
        leak: float = 0.0,
        *,
        on: Named = None,
        state_names: Named = None,
    ) -> None:
        parents = list(_as_dict(causes, "causes", variable))
        probabilities = tuple(
            _probability(probability, variable, cause) for cause, probability in causes.items()
        )
        definition = (
            probabilities,
            _probability(leak, variable, "leak"),
            _chosen(variable, parents, on),
        )
        super().__init__([variable, *parents], _for_two(variable, parents, state_names), definition)

    @property
    def causes(self) -> Mapping[Hashable, float]:
        return MappingProxyType(dict(zip(self.variables[1:], self._definition[0], strict=True)))

    @property
    def leak(self) -> float:
        return float(self._definition[1])

    def rule_for(self, states: States) -> Noisy:
        strengths, leak, chosen = self._definition
        return noisy_or(strengths, leak, _masks(self.variables, states, chosen))

    def __repr__(self) -> str:
        causes = listed(self.variables[1:])
        return f"NoisyOr({spelt(self.variable)}, causes=[{causes}], leak={self.leak:g})"


class NoisyMax(ImplicitCPD):
    """A graded variable. Each cause brings about a grade on its own, and the strongest counts.

    Parameters
    ----------
    variable : hashable
    states : list
        The grades, from the weakest to the strongest.
    causes : dict
        For each parent, the probability of each grade when that parent is on. A parent with grades of
        its own takes a dict, with such a list for every one of its states.
    leak : list, optional
        The probability of each grade with no cause. By default the weakest is certain.
    descending : bool, default=False
        Whether `states` starts with the strongest instead, as GeNIe has it.
    on, state_names : dict, optional
        As in `Gate`.

    Examples
    --------
    >>> pain = NoisyMax("pain", ["none", "mild", "severe"], {"flu": [0.2, 0.7, 0.1]})
    >>> pain.get_values().T
    array([[1. , 0. , 0. ],
           [0.2, 0.7, 0.1]])
    """

    def __init__(
        self,
        variable: Hashable,
        states: Sequence[Hashable],
        causes: Mapping[Hashable, Any],
        leak: Sequence[float] | None = None,
        *,
        descending: bool = False,
        on: Named = None,
        state_names: Named = None,
    ) -> None:
        parents = list(_as_dict(causes, "causes", variable))
        if isinstance(states, str) or not isinstance(states, Iterable) or not len(states):
            raise ValueError(f"The states of {spelt(variable)} must be a list, not {states!r}.")
        named = _state_names(variable, parents, state_names) | {variable: list(states)}

        def row(probabilities: Any, what: Hashable) -> tuple[float, ...]:
            return _distribution(probabilities, len(states), variable, what)

        rows: list[Any] = []
        for parent, own in causes.items():
            is_graded = isinstance(own, Mapping)
            if is_graded:
                named.setdefault(parent, list(own))
            rows.append({s: row(own[s], parent) for s in own} if is_graded else row(own, parent))
        idle = tuple(_certain_of_the_weakest(len(states), descending).tolist())
        leaked = idle if leak is None else row(leak, "leak")
        definition = tuple(rows), leaked, bool(descending), _chosen(variable, parents, on)
        super().__init__([variable, *parents], named, definition)

    @property
    def causes(self) -> Mapping[Hashable, Any]:
        rows = (MappingProxyType(x) if isinstance(x, dict) else x for x in self._definition[0])
        return MappingProxyType(dict(zip(self.variables[1:], rows, strict=True)))

    @property
    def leak(self) -> tuple[float, ...]:
        return tuple(self._definition[1])

    def rule_for(self, states: States) -> Noisy:
        rows, leak, is_descending, chosen = self._definition
        idle = _certain_of_the_weakest(len(leak), is_descending)
        picks = []
        for parent, own, given, on in zip(
            self.variables[1:], states[1:], rows, chosen, strict=True
        ):
            if isinstance(given, dict):
                picks.append(_row_for_each(self.variable, parent, own, given))
            else:
                picks.append(np.where(_mask(self.variable, parent, own, on)[:, None], given, idle))
        return Noisy(picks, np.array(leak), is_descending)

    def __repr__(self) -> str:
        states = listed(self._states[0])
        causes = listed(self.variables[1:])
        return f"NoisyMax({spelt(self.variable)}, [{states}], causes=[{causes}])"


def noisy_or(strengths: Sequence[float], leak: float, on: Sequence[Booleans]) -> Noisy:
    sizes = list(map(len, on))
    probabilities = np.repeat(strengths, sizes) * np.concatenate([np.empty(0), *on])
    rows = np.c_[1 - probabilities, probabilities]
    ends = np.cumsum(sizes, dtype=int).tolist()
    picks = [rows[end - size : end] for size, end in zip(sizes, ends, strict=True)]
    return Noisy(picks, np.array([1 - leak, leak]), on=on)


def as_cpd(rule: Rule, family: Sequence[Hashable], states: States) -> ImplicitCPD:
    """The inverse of `rule_for`."""
    (child, *parents), named = family, dict(zip(family, map(list, states), strict=True))
    masks = zip(parents, rule.on or (), strict=False)
    on = {
        parent: [state for state, is_on in zip(named[parent], mask, strict=True) if is_on]
        for parent, mask in masks
        if not (tuple(named[parent]) == BOOLEAN == tuple(mask))
    }
    if isinstance(rule, Logical):
        return Gate(child, rule.word, parents, on=on, state_names=named)
    pairs = zip(parents, rule.picks, strict=True)
    if rule.on is not None:
        strengths = {parent: float(rows[:, 1].max()) for parent, rows in pairs}
        return NoisyOr(child, strengths, float(rule.leak[1]), on=on, state_names=named)
    causes = {parent: dict(zip(named[parent], rows, strict=True)) for parent, rows in pairs}
    return NoisyMax(child, states[0], causes, rule.leak.tolist(), descending=rule.is_descending)


def _as_dict(given: Any, argument: str, variable: Hashable) -> Mapping[Hashable, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} of the gate {spelt(variable)} must be a dict, not {given!r}.")
    return given


def _chosen(variable: Hashable, parents: Sequence[Hashable], on: Named) -> tuple[Chosen, ...]:
    given = _as_dict({} if on is None else on, "on", variable)
    strangers = list(given.keys() - set(parents))
    if strangers:
        raise ValueError(f"on names {listed(strangers)}, which is no input of {spelt(variable)}.")
    frozen = {p: frozenset(x) if isinstance(x, list | set) else x for p, x in given.items()}
    return tuple((frozen[parent],) if parent in frozen else None for parent in parents)


def _state_names(variable: Hashable, parents: Sequence[Hashable], given: Named) -> dict[Any, Any]:
    """Those of other variables are ignored, so that one dict can serve a whole model."""
    named = _as_dict({} if given is None else given, "state_names", variable)
    own = {name: named[name] for name in (variable, *parents) if name in named}
    for name, states in own.items():
        if not isinstance(states, list | tuple) or not states:
            raise ValueError(f"The states of {spelt(name)} must be a list, not {states!r}.")
    return own


def _for_two(variable: Hashable, parents: Sequence[Hashable], given: Named) -> dict[Any, Any]:
    named = _state_names(variable, parents, given)
    if variable in named and (len(own := named[variable]) != 2 or obviously_on(own) == 0):
        raise ValueError(
            f"The gate {spelt(variable)} has two states, and the first means False. "
            f"They cannot be named {listed(own)}."
        )
    return named


def _masks(family: Sequence[Hashable], states: States, chosen: Sequence[Chosen]) -> list[Booleans]:
    triples = zip(family[1:], states[1:], chosen, strict=True)
    return [_mask(family[0], *triple) for triple in triples]


def _mask(gate: Hashable, parent: Hashable, states: Sequence[Hashable], on: Chosen) -> Booleans:
    if on is None:
        index = obviously_on(states)
        if index is None:
            raise ValueError(
                f"The gate {spelt(gate)} cannot tell in which of the states {listed(states)} its "
                f"input {spelt(parent)} is on. Say so with on={{{spelt(parent)}: ...}}."
            )
        return _one_of_two(index)
    finder = StateFinder(parent, states)
    mask = np.zeros(len(states), dtype=bool)
    for state in on[0] if finder.is_several(on[0]) else on:
        mask[_position(gate, parent, states, finder, state)] = True
    return mask


@lru_cache
def _one_of_two(index: int) -> Booleans:
    return np.asarray(np.arange(2) == index)


def _row_for_each(
    gate: Hashable, parent: Hashable, states: Sequence[Hashable], rows: Mapping[Hashable, Any]
) -> Floats:
    finder = StateFinder(parent, states)
    found = {_position(gate, parent, states, finder, state): row for state, row in rows.items()}
    missing = [state for index, state in enumerate(states) if index not in found]
    if missing:
        raise ValueError(
            f"The gate {spelt(gate)} has no probabilities for {spelt(parent)} in {listed(missing)}."
        )
    return np.array([found[index] for index in range(len(states))])


def _position(
    gate: Hashable, parent: Hashable, states: Sequence[Hashable], finder: StateFinder, state: Any
) -> int:
    index = finder.named(state)
    if index is None:
        raise ValueError(
            f"The gate {spelt(gate)} speaks of {spelt(parent)} in the state {spelt(state)}, but "
            f"its states are {listed(states)}. pgmpy needs them as the gate's state_names."
        )
    return index


def _probability(value: Any, gate: Hashable, what: Hashable) -> float:
    is_number = type(value) is float or isinstance(value, Real)
    probability = as_probability(value) if is_number else None
    if probability is None:
        raise ValueError(
            f"In the noisy-OR {spelt(gate)}, the probability for {spelt(what)} must lie "
            f"between 0 and 1, not {value!r}."
        )
    return probability


def _certain_of_the_weakest(size: int, is_descending: bool) -> Floats:
    row = np.zeros(size)
    row[-1 if is_descending else 0] = 1.0
    return row


def _distribution(
    probabilities: Any, size: int, gate: Hashable, what: Hashable
) -> tuple[float, ...]:
    try:
        row = without_rounding(np.array(probabilities, dtype=float))
    except (TypeError, ValueError):
        row = np.empty(0)
    if row.shape != (size,) or not (row.min() >= 0 and abs(row.sum() - 1) <= _TOLERANCE):
        raise ValueError(
            f"In the noisy-MAX {spelt(gate)}, {spelt(what)} needs {size} probabilities that sum to 1, "
            f"not {probabilities!r}."
        )
    is_rounded = abs(row.sum() - 1) < 1e-14  # so that a copy has the very same numbers
    return tuple((row if is_rounded else row / row.sum()).tolist())
