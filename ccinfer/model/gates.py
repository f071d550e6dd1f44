"""Logic gates, noisy-OR and noisy-MAX, as pgmpy CPDs with any number of parents."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, cast

import numpy as np

from ccinfer.model.implicit import BOOLEAN, ImplicitCPD, States
from ccinfer.model.rounding import as_probability, without_rounding
from ccinfer.model.rules import WORDS, Logical, Noisy, Rule
from ccinfer.model.spelling import listed, spelt
from ccinfer.model.states import StateFinder, true_state
from ccinfer.support.arrays import Booleans, Floats

OnStates = Mapping[Any, Hashable | Collection[Hashable]]
"""For some parents, the state or the states in which each is on."""
StateNames = Mapping[Any, Sequence[Hashable]]
GradeProbabilities = Sequence[float] | Mapping[Any, Sequence[float]]
"""A noisy-MAX cause: one distribution over the grades, or one for each state of the parent."""

_OnChoice = tuple[Any] | None
"""What `on` says of one parent, or None. It is wrapped in a tuple, as None may be a state."""

_TOLERANCE = 1e-6  # of a sum of probabilities
_ROUNDING = 1e-14  # a sum this close to one is not normalised again


class Gate(ImplicitCPD):
    """A variable that is True or False by a logical rule of its inputs.

    It is a pgmpy `TabularCPD` that stores no table, so it may have any number of inputs.

    Parameters
    ----------
    variable : hashable
        The name of the gate's output.
    rule : {"and", "or", "not", "xor"} or int
        "xor" means that an odd number of the inputs are on, and a number k that at least k are.
        "not" takes one input.
    inputs : list
        The names of the parents.
    on : dict, optional
        For a parent, the state or list of states in which it is on. That may be left out for
        states such as False and True, 0 and 1, or "no" and "yes".
    state_names : dict, optional
        The states of each variable, as in `TabularCPD`. pgmpy's own checks and engines need them
        for any parent whose states are not False and True. The two states of `variable` may be
        renamed, with the one for False first.

    Attributes
    ----------
    variable : hashable
        The name of the gate's output.
    rule : str or int
        The rule, as it was given.
    inputs : list
        The names of the parents.

    See Also
    --------
    NoisyOr : An OR whose causes may each fail.

    Examples
    --------
    >>> from ccinfer.gates import Gate
    >>> Gate("alarm", "or", ["smoke", "heat"]).get_values()
    array([[1., 0., 0., 0.],
           [0., 1., 1., 1.]])

    A system that is down when at least two of its three pumps have failed:

    >>> pumps = ["a", "b", "c"]
    >>> down = Gate(
    ...     "down",
    ...     2,
    ...     pumps,
    ...     on={pump: "failed" for pump in pumps},
    ...     state_names={pump: ["working", "failed"] for pump in pumps},
    ... )
    >>> down.get_values()[1]
    array([0., 0., 0., 1., 0., 1., 1., 1.])
    """

    def __init__(
        self,
        variable: Hashable,
        rule: str | int,
        inputs: Iterable[Hashable],
        *,
        on: OnStates | None = None,
        state_names: StateNames | None = None,
    ) -> None:
        if isinstance(inputs, str) or not isinstance(inputs, Iterable):
            raise TypeError(f"inputs must be a list of names, such as [{inputs!r}].")
        parents = list(inputs)
        name = spelt(variable)
        is_count = isinstance(rule, Integral) and not isinstance(rule, bool)
        if not parents:
            raise ValueError(f"The gate {name} has no inputs.")
        is_valid = 1 <= int(rule) <= len(parents) if is_count else rule in WORDS
        if not is_valid:
            raise ValueError(
                f"The rule of the gate {name} must be one of {listed(WORDS)}, or a number from 1 "
                f"to its {len(parents)} inputs, not {rule!r}."
            )
        if rule == "not" and len(parents) > 1:
            raise ValueError(f"The 'not' gate {name} must have one input, not {len(parents)}.")
        word = int(rule) if is_count else rule
        on_choices = _on_choices(variable, parents, on)
        named = _binary_state_names(variable, parents, state_names)
        super().__init__([variable, *parents], named, (word, on_choices))

    @property
    def rule(self) -> str | int:
        """The rule, as it was given."""
        word, _ = self._definition
        return cast(str | int, word)

    @property
    def inputs(self) -> list[Hashable]:
        """The names of the parents."""
        return list(self.variables[1:])

    def rule_for(self, states: States) -> Logical:
        word, on_choices = self._definition
        return Logical(word, _masks(self.variables, states, on_choices))

    def __repr__(self) -> str:
        return f"Gate({spelt(self.variable)}, {self.rule!r}, [{listed(self.inputs)}])"


class NoisyOr(ImplicitCPD):
    """A variable that each of its causes, if it is on, independently makes True.

    It is a pgmpy `TabularCPD` that stores no table, so it may have any number of causes.

    Parameters
    ----------
    variable : hashable
        The name of the effect.
    causes : dict
        For each parent, the probability that it alone is enough.
    leak : float, default=0
        The probability of True when no cause is on.
    on : dict, optional
        For a parent, the state or list of states in which it is on. That may be left out for
        states such as False and True, 0 and 1, or "no" and "yes".
    state_names : dict, optional
        The states of each variable, as in `TabularCPD`. pgmpy's own checks and engines need them
        for any parent whose states are not False and True. The two states of `variable` may be
        renamed, with the one for False first.

    Attributes
    ----------
    variable : hashable
        The name of the effect.
    causes : mapping
        The probability for each parent. It is read-only.
    leak : float
        The probability of True when no cause is on.

    See Also
    --------
    NoisyMax : The same for an effect with more than two grades.

    Examples
    --------
    >>> from ccinfer.gates import NoisyOr
    >>> fever = NoisyOr("fever", {"flu": 0.8, "cold": 0.5})
    >>> fever.get_values()[1].round(2)  # with neither, a cold, flu, and both
    array([0. , 0.5, 0.8, 0.9])
    """

    def __init__(
        self,
        variable: Hashable,
        causes: Mapping[Any, float],
        leak: float = 0.0,
        *,
        on: OnStates | None = None,
        state_names: StateNames | None = None,
    ) -> None:
        parents = list(_as_dict(causes, "causes", variable))
        strengths = tuple(_probability(value, variable, cause) for cause, value in causes.items())
        leak = _probability(leak, variable, "leak")
        on_choices = _on_choices(variable, parents, on)
        named = _binary_state_names(variable, parents, state_names)
        super().__init__([variable, *parents], named, (strengths, leak, on_choices))

    @property
    def causes(self) -> Mapping[Hashable, float]:
        """For each parent, the probability that it alone is enough."""
        strengths, _, _ = self._definition
        return MappingProxyType(dict(zip(self.variables[1:], strengths, strict=True)))

    @property
    def leak(self) -> float:
        """The probability of True when no cause is on."""
        _, leak, _ = self._definition
        return float(leak)

    def rule_for(self, states: States) -> Noisy:
        strengths, leak, on_choices = self._definition
        return _noisy_or_rule(strengths, leak, _masks(self.variables, states, on_choices))

    def __repr__(self) -> str:
        causes = listed(self.variables[1:])
        return f"NoisyOr({spelt(self.variable)}, causes=[{causes}], leak={self.leak:g})"


class NoisyMax(ImplicitCPD):
    """A graded variable. Each cause independently brings about a grade, and the strongest counts.

    It is a pgmpy `TabularCPD` that stores no table, so it may have any number of causes.

    Parameters
    ----------
    variable : hashable
        The name of the effect.
    states : list
        The grades, from the weakest to the strongest.
    causes : dict
        For each parent, the probability of each grade when that parent is on. A parent with
        grades of its own takes a dict, with such a list for every one of its states.
    leak : list, optional
        The probability of each grade with no cause. By default the weakest is certain.
    descending : bool, default=False
        Whether `states` starts with the strongest instead, as GeNIe has it.
    on : dict, optional
        For a parent, the state or list of states in which it is on. That may be left out for
        states such as False and True, 0 and 1, or "no" and "yes".
    state_names : dict, optional
        The states of each variable, as in `TabularCPD`. pgmpy's own checks and engines need them
        for any parent whose states are not False and True. A parent that has a dict in `causes`
        takes its states from that by default.

    Attributes
    ----------
    variable : hashable
        The name of the effect.
    causes : mapping
        For each parent, a tuple of probabilities, or a mapping from its states to such tuples.
        It is read-only.
    leak : tuple of float
        The probability of each grade with no cause.

    See Also
    --------
    NoisyOr : The special case of two grades.

    Examples
    --------
    >>> from ccinfer.gates import NoisyMax
    >>> pain = NoisyMax("pain", ["none", "mild", "severe"], {"flu": [0.2, 0.7, 0.1]})
    >>> pain.get_values().T  # without flu, and with it
    array([[1. , 0. , 0. ],
           [0.2, 0.7, 0.1]])
    """

    def __init__(
        self,
        variable: Hashable,
        states: Sequence[Hashable],
        causes: Mapping[Any, GradeProbabilities],
        leak: Sequence[float] | None = None,
        *,
        descending: bool = False,
        on: OnStates | None = None,
        state_names: StateNames | None = None,
    ) -> None:
        parents = list(_as_dict(causes, "causes", variable))
        if isinstance(states, str) or not isinstance(states, Iterable) or not len(states):
            raise ValueError(f"The states of {spelt(variable)} must be a list, not {states!r}.")
        named = _state_names(variable, parents, state_names) | {variable: list(states)}

        def checked(probabilities: Sequence[float], cause: Hashable) -> tuple[float, ...]:
            return _distribution(probabilities, len(states), variable, cause)

        effects: list[GradeProbabilities] = []
        for parent, effect in causes.items():
            if isinstance(effect, Mapping):
                named.setdefault(parent, list(effect))
                effects.append({state: checked(effect[state], parent) for state in effect})
            else:
                effects.append(checked(effect, parent))
        no_effect = tuple(_no_effect(len(states), descending).tolist())
        leak = no_effect if leak is None else checked(leak, "leak")
        definition = tuple(effects), leak, bool(descending), _on_choices(variable, parents, on)
        super().__init__([variable, *parents], named, definition)

    @property
    def causes(self) -> Mapping[Hashable, GradeProbabilities]:
        """For each parent, the probabilities of the grades that it brings about."""
        effects, _, _, _ = self._definition
        causes = {}
        for parent, effect in zip(self.variables[1:], effects, strict=True):
            causes[parent] = MappingProxyType(effect) if isinstance(effect, dict) else effect
        return MappingProxyType(causes)

    @property
    def leak(self) -> tuple[float, ...]:
        """The probability of each grade with no cause."""
        _, leak, _, _ = self._definition
        return tuple(leak)

    def rule_for(self, states: States) -> Noisy:
        effects, leak, is_descending, on_choices = self._definition
        no_effect = _no_effect(len(leak), is_descending)
        picks = []
        parents = zip(self.variables[1:], states[1:], effects, on_choices, strict=True)
        for parent, parent_states, effect, on in parents:
            if isinstance(effect, dict):
                picks.append(_rows_in_order(self.variable, parent, parent_states, effect))
            else:
                is_on = _mask(self.variable, parent, parent_states, on)
                picks.append(np.where(is_on[:, None], effect, no_effect))
        return Noisy(picks, np.array(leak), is_descending)

    def __repr__(self) -> str:
        states = listed(self._states[0])
        causes = listed(self.variables[1:])
        return f"NoisyMax({spelt(self.variable)}, [{states}], causes=[{causes}])"


def _noisy_or_rule(strengths: Sequence[float], leak: float, on: Sequence[Booleans]) -> Noisy:
    """Express a noisy-OR as a noisy-MAX with two grades. All parents' rows are made at once."""
    sizes = list(map(len, on))
    probabilities = np.repeat(strengths, sizes) * np.concatenate([np.empty(0), *on])
    rows = np.c_[1 - probabilities, probabilities]
    ends = np.cumsum(sizes, dtype=int).tolist()
    picks = [rows[end - size : end] for size, end in zip(sizes, ends, strict=True)]
    return Noisy(picks, np.array([1 - leak, leak]), on=on)


def as_cpd(rule: Rule, family: Sequence[Hashable], states: States) -> ImplicitCPD:
    """Return the gate that has this rule, which is the inverse of `rule_for`."""
    child, *parents = family
    named = dict(zip(family, map(list, states), strict=True))
    on = {}
    for parent, mask in zip(parents, rule.on or (), strict=False):
        is_default = tuple(named[parent]) == BOOLEAN and tuple(mask) == BOOLEAN
        if not is_default:
            on[parent] = [state for state, is_on in zip(named[parent], mask, strict=True) if is_on]
    if isinstance(rule, Logical):
        return Gate(child, rule.word, parents, on=on, state_names=named)
    pairs = zip(parents, rule.picks, strict=True)
    if rule.on is not None:
        strengths = {parent: float(rows[:, 1].max()) for parent, rows in pairs}
        return NoisyOr(child, strengths, float(rule.leak[1]), on=on, state_names=named)
    causes = {parent: dict(zip(named[parent], rows, strict=True)) for parent, rows in pairs}
    return NoisyMax(child, states[0], causes, rule.leak.tolist(), descending=rule.is_descending)


def _as_dict(given: object, argument: str, variable: Hashable) -> Mapping[Hashable, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} of the gate {spelt(variable)} must be a dict, not {given!r}.")
    return given


def _on_choices(
    variable: Hashable, parents: Sequence[Hashable], on: OnStates | None
) -> tuple[_OnChoice, ...]:
    """Check `on`, and return an immutable entry for each parent."""
    given = _as_dict({} if on is None else on, "on", variable)
    unknown = list(given.keys() - set(parents))
    if unknown:
        raise ValueError(f"on names {listed(unknown)}, which is no input of {spelt(variable)}.")
    frozen = {
        parent: frozenset(choice) if isinstance(choice, list | set) else choice
        for parent, choice in given.items()
    }
    return tuple((frozen[parent],) if parent in frozen else None for parent in parents)


def _state_names(
    variable: Hashable, parents: Sequence[Hashable], given: StateNames | None
) -> dict[Hashable, Sequence[Hashable]]:
    """Check the family's states. Others are ignored, so that one dict can serve a whole model."""
    named = _as_dict({} if given is None else given, "state_names", variable)
    in_family = {name: named[name] for name in (variable, *parents) if name in named}
    for name, states in in_family.items():
        if not isinstance(states, list | tuple) or not states:
            raise ValueError(f"The states of {spelt(name)} must be a list, not {states!r}.")
    return in_family


def _binary_state_names(
    variable: Hashable, parents: Sequence[Hashable], given: StateNames | None
) -> dict[Hashable, Sequence[Hashable]]:
    """Like `_state_names`, for a gate that has two states with the one for False first."""
    named = _state_names(variable, parents, given)
    states = named.get(variable)
    if states is not None and (len(states) != 2 or true_state(states) == 0):
        raise ValueError(
            f"The gate {spelt(variable)} has two states, and the first means False. "
            f"They cannot be named {listed(states)}."
        )
    return named


def _masks(
    family: Sequence[Hashable], states: States, on_choices: Sequence[_OnChoice]
) -> list[Booleans]:
    gate, *parents = family
    return [
        _mask(gate, parent, parent_states, on)
        for parent, parent_states, on in zip(parents, states[1:], on_choices, strict=True)
    ]


def _mask(gate: Hashable, parent: Hashable, states: Sequence[Hashable], on: _OnChoice) -> Booleans:
    """Return which of a parent's states count as on."""
    if on is None:
        index = true_state(states)
        if index is None:
            raise ValueError(
                f"The gate {spelt(gate)} cannot tell in which of the states {listed(states)} its "
                f"input {spelt(parent)} is on. Say so with on={{{spelt(parent)}: ...}}."
            )
        return _one_of_two(index)
    finder = StateFinder(parent, states)
    mask = np.zeros(len(states), dtype=bool)
    (choice,) = on
    on_states = choice if finder.is_several(choice) else [choice]
    for state in on_states:
        mask[_position(gate, parent, states, finder, state)] = True
    return mask


@lru_cache
def _one_of_two(index: int) -> Booleans:
    return np.asarray(np.arange(2) == index)


def _rows_in_order(
    gate: Hashable, parent: Hashable, states: Sequence[Hashable], rows: Mapping[Hashable, Any]
) -> Floats:
    """Stack a graded parent's distributions, in the order of its states."""
    finder = StateFinder(parent, states)
    by_position = {
        _position(gate, parent, states, finder, state): row for state, row in rows.items()
    }
    missing = [state for index, state in enumerate(states) if index not in by_position]
    if missing:
        raise ValueError(
            f"The gate {spelt(gate)} has no probabilities for {spelt(parent)} in {listed(missing)}."
        )
    return np.array([by_position[index] for index in range(len(states))])


def _position(
    gate: Hashable, parent: Hashable, states: Sequence[Hashable], finder: StateFinder, state: object
) -> int:
    index = finder.named(state)
    if index is None:
        raise ValueError(
            f"The gate {spelt(gate)} speaks of {spelt(parent)} in the state {spelt(state)}, but "
            f"its states are {listed(states)}. pgmpy needs them as the gate's state_names."
        )
    return index


def _probability(value: Any, gate: Hashable, cause: Hashable) -> float:
    is_number = type(value) is float or isinstance(value, Real)
    probability = as_probability(value) if is_number else None
    if probability is None:
        raise ValueError(
            f"In the noisy-OR {spelt(gate)}, the probability for {spelt(cause)} must lie "
            f"between 0 and 1, not {value!r}."
        )
    return probability


def _no_effect(size: int, is_descending: bool) -> Floats:
    """Return the distribution in which the weakest grade is certain."""
    row = np.zeros(size)
    row[-1 if is_descending else 0] = 1.0
    return row


def _distribution(
    probabilities: Sequence[float], size: int, gate: Hashable, cause: Hashable
) -> tuple[float, ...]:
    """Check a distribution over the grades, and normalise it."""
    try:
        row = without_rounding(np.array(probabilities, dtype=float))
    except (TypeError, ValueError):
        row = np.empty(0)
    if row.shape != (size,) or not (row.min() >= 0 and abs(row.sum() - 1) <= _TOLERANCE):
        raise ValueError(
            f"In the noisy-MAX {spelt(gate)}, {spelt(cause)} needs {size} probabilities "
            f"that sum to 1, not {probabilities!r}."
        )
    is_normalized = abs(row.sum() - 1) < _ROUNDING  # so that a copy has the very same numbers
    return tuple((row if is_normalized else row / row.sum()).tolist())
