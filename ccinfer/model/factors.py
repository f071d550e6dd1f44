"""Make pgmpy's factors by setting their fields, as its constructors take ten times as long."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from pgmpy import config
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

from ccinfer.support.arrays import Floats


class FactorMaker:
    """Makes factors over one network's variables.

    They share the maps between a variable's states and numbers, as pgmpy's copies do.
    """

    def __init__(self, names: Sequence[Hashable], states: Sequence[Sequence[Hashable]]) -> None:
        self._names = names
        self._states = states
        self._maps: dict[int, tuple[dict[Hashable, int], dict[int, Hashable]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_maps": {}}

    def __call__(
        self, variables: Sequence[int], values: Floats, *, is_cpd: bool = False
    ) -> DiscreteFactor:
        """Return a factor or a CPD that holds `values` without copying them."""
        state_names = {}
        name_to_no = {}
        no_to_name = {}
        for variable in variables:
            name = self._names[variable]
            states = self._states[variable]
            key = id(states)  # the slices of a dynamic network share their lists of states
            if key not in self._maps:
                numbers = {state: number for number, state in enumerate(states)}
                self._maps[key] = numbers, dict(enumerate(states))
            state_names[name] = list(states)
            name_to_no[name], no_to_name[name] = self._maps[key]
        if config.BACKEND != "numpy" or config.DTYPE not in ("float64", np.float64):
            return _constructed(state_names, values, is_cpd)
        factor = object.__new__(TabularCPD if is_cpd else DiscreteFactor)
        if is_cpd:
            factor.variable = self._names[variables[0]]
            factor.variable_card = len(values)
        factor.variables = list(state_names)
        factor.cardinality = np.array(values.shape)
        factor.values = values
        factor.state_names = state_names
        factor.name_to_no = name_to_no
        factor.no_to_name = no_to_name
        return factor


def _constructed(
    states: dict[Hashable, list[Hashable]], values: Floats, is_cpd: bool
) -> DiscreteFactor:
    """Go through pgmpy's constructors, which convert the values to its backend and dtype."""
    if not is_cpd:
        return DiscreteFactor(list(states), values.shape, values, states)
    child, *parents = states
    size, *sizes = values.shape
    return TabularCPD(child, size, values.reshape(size, -1), parents or None, sizes or None, states)
