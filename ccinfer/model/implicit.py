"""The base of CPDs that hold a rule, and only make a table if pgmpy asks for one."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from pgmpy import config
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

from ccinfer.model.rules import Rule, written_out
from ccinfer.model.spelling import spelt

States = Sequence[Sequence[Hashable]]
"""Of the child, and then of each parent."""

BOOLEAN = (False, True)


class ImplicitCPD(TabularCPD, ABC):
    """It cannot be edited. pgmpy's operations in place turn it into a plain `TabularCPD`."""

    def __init__(
        self,
        family: Sequence[Hashable],
        state_names: Mapping[Hashable, Sequence[Hashable]],
        definition: tuple[Any, ...],
    ) -> None:
        if len(set(family)) < len(family):
            raise ValueError(f"The gate {spelt(family[0])} names a variable twice.")
        states = tuple(tuple(state_names.get(name, BOOLEAN)) for name in family)
        self._states, self._definition = states, definition
        self._name(family)

    @abstractmethod
    def rule_for(self, states: States) -> Rule:
        """Return what it computes, in a model that gives its variables these states."""

    @property
    def definition(self) -> tuple[Any, ...]:
        """All that it was made from but the variables' names, as plain values."""
        return type(self), self._states, self._definition

    @property
    def values(self) -> Any:
        if "_table" not in vars(self):
            table = written_out(self.rule_for(self._states), spelt(self.variable))
            self._table = DiscreteFactor(range(table.ndim), table.shape, table).values
            if config.BACKEND == "numpy":
                self._table.flags.writeable = False
        return self._table

    @values.setter
    def values(self, table: Any) -> None:
        for name in {"_states", "_definition", "_table"} & vars(self).keys():
            delattr(self, name)
        self.__class__ = TabularCPD
        self.values = table.copy() if isinstance(table, np.ndarray) else table

    def renamed(self, family: Sequence[Hashable]) -> Self:
        twin = object.__new__(type(self))
        twin._states, twin._definition = self._states, self._definition
        twin._name(family)
        return twin

    def copy(self) -> Self:
        return self.renamed(self.variables)

    def is_valid_cpd(self) -> bool:
        return True

    def marginalize(self, variables: Any, inplace: bool = True) -> Any:
        return self._as_table(inplace).marginalize(variables, inplace)

    def reduce(self, values: Any, inplace: bool = True, show_warnings: bool = True) -> Any:
        return self._as_table(inplace).reduce(values, inplace, show_warnings)

    def product(self, phi1: Any, inplace: bool = True) -> Any:
        return self._as_table(inplace).product(phi1, inplace)

    def sum(self, phi1: Any, inplace: bool = True) -> Any:
        return self._as_table(inplace).sum(phi1, inplace)

    def __eq__(self, other: object, atol: float = 1e-8) -> bool:
        if not isinstance(other, ImplicitCPD):
            return bool(super().__eq__(other, atol))
        return self.variables == other.variables and self.definition == other.definition

    def __hash__(self) -> int:
        return hash(frozenset(self.variables))

    def __str__(self) -> str:
        return repr(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_table"}

    def _name(self, family: Sequence[Hashable]) -> None:
        self.variable, self.variables = family[0], list(family)
        self.cardinality = np.array(list(map(len, self._states)))
        self.variable_card = len(self._states[0])
        named = dict(zip(family, map(list, self._states), strict=True))
        self.store_state_names(self.variables, self.cardinality, named)

    def _as_table(self, inplace: bool) -> TabularCPD:
        """The table comes first, because pgmpy would drop variables before it finds none."""
        own = self if inplace else self.copy()
        own.values = own.values
        return own


def size_of(source: DiscreteFactor, axis: int) -> int:
    """Count the states of one variable, without making a gate write out its table."""
    is_implicit = isinstance(source, ImplicitCPD)
    return int((source.cardinality if is_implicit else source.values.shape)[axis])
