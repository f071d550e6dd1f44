"""Make pgmpy's factors quickly. Its constructors take ten times as long as storing their fields."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from pgmpy import config
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

from ccinfer.support.arrays import Floats


class FactorMaker:
    """Factors share the maps between a variable's states and numbers, as pgmpy's copies do."""

    def __init__(self, names: Sequence[Hashable], states: Sequence[Sequence[Hashable]]) -> None:
        self._names = names
        self._states = states
        self._maps: dict[int, tuple[dict[Hashable, int], dict[int, Hashable]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_maps": {}}

    def __call__(self, variables: Sequence[int], values: Floats, *, is_cpd: bool = False) -> Any:
        """The factor takes `values` as they are, with no copy."""
        states = {}
        numbers = {}
        named = {}
        for variable in variables:
            name = self._names[variable]
            own = self._states[variable]
            key = id(own)
            if key not in self._maps:  # the slices of a dynamic network share states
                self._maps[key] = {s: k for k, s in enumerate(own)}, dict(enumerate(own))
            states[name], (numbers[name], named[name]) = list(own), self._maps[key]
        if config.BACKEND != "numpy" or config.DTYPE not in ("float64", np.float64):
            return _constructed(states, values, is_cpd)
        factor = object.__new__(TabularCPD if is_cpd else DiscreteFactor)
        if is_cpd:
            factor.variable, factor.variable_card = self._names[variables[0]], len(values)
        factor.variables, factor.cardinality = list(states), np.array(values.shape)
        factor.values, factor.state_names = values, states
        factor.name_to_no, factor.no_to_name = numbers, named
        return factor


def _constructed(states: dict[Hashable, list[Hashable]], values: Floats, is_cpd: bool) -> Any:
    if not is_cpd:
        return DiscreteFactor(list(states), values.shape, values, states)
    (child, *parents), (size, *sizes) = states, values.shape
    return TabularCPD(child, size, values.reshape(size, -1), parents or None, sizes or None, states)
