"""The base of CPDs that hold a rule, and only make a table if pgmpy asks for one."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from pgmpy import config
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

from ccinfer.model.rules import Rule, agree, can_be_written_out, written_out
from ccinfer.model.spelling import spelt
from ccinfer.support.arrays import Floats

States = Sequence[Sequence[Hashable]]
"""The states of the child, and then those of each parent."""

BOOLEAN = (False, True)

_CACHED_TABLE = ("_table", "_table_states")  # the attributes that `values` fills in


class ImplicitCPD(TabularCPD, ABC):
    """A CPD that is defined by a rule, and makes its table only when `values` is read.

    It cannot be edited: pgmpy's operations in place turn it into a plain `TabularCPD`.
    """

    def __init__(
        self,
        family: Sequence[Hashable],
        state_names: Mapping[Hashable, Sequence[Hashable]],
        definition: tuple[Any, ...],
    ) -> None:
        if len(set(family)) < len(family):
            raise ValueError(f"The gate {spelt(family[0])} names a variable twice.")
        self._definition = definition
        self._set_family(family, [state_names.get(name, BOOLEAN) for name in family])

    @abstractmethod
    def rule_for(self, states: States) -> Rule:
        """Return what it computes, in a model that gives its variables these states."""

    @property
    def definition(self) -> tuple[Any, ...]:
        """All that it was made from but the variables and their states, as plain values."""
        return type(self), self._definition

    @property
    def values(self) -> Any:
        """The table, read-only and in pgmpy's backend. Setting it makes this a `TabularCPD`."""
        states = self._states
        if vars(self).get("_table_states") != states:
            table = written_out(self.rule_for(states), spelt(self.variable))
            self._table = DiscreteFactor(range(table.ndim), table.shape, table).values
            self._table_states = states
            if config.BACKEND == "numpy":
                self._table.flags.writeable = False
        return self._table

    @values.setter
    def values(self, table: Any) -> None:
        for name in {"_definition", *_CACHED_TABLE} & vars(self).keys():
            delattr(self, name)
        self.__class__ = TabularCPD
        self.values = table.copy() if isinstance(table, np.ndarray) else table

    def renamed(self, family: Sequence[Hashable]) -> Self:
        """Return a copy over other variables, with the child first in `family`."""
        duplicate = object.__new__(type(self))
        duplicate._definition = self._definition
        duplicate._set_family(family, self._states)
        return duplicate

    def copy(self) -> Self:
        return self.renamed(self.variables)

    def is_valid_cpd(self) -> bool:
        return True

    def marginalize(
        self, variables: Collection[Hashable], inplace: bool = True
    ) -> TabularCPD | None:
        if self._is_too_wide and set(variables) <= set(self.variables[1:]):
            sizes = {parent: len(self.state_names[parent]) for parent in variables}
            uniform = {parent: np.full(size, 1 / size) for parent, size in sizes.items()}
            return self._sum_out(uniform, inplace)
        return self._as_table(inplace).marginalize(variables, inplace)

    def reduce(
        self,
        values: Sequence[tuple[Hashable, Any]],
        inplace: bool = True,
        show_warnings: bool = True,
    ) -> TabularCPD | None:
        if self._is_too_wide and dict(values).keys() <= set(self.variables[1:]):
            weights = {parent: np.zeros(len(self.state_names[parent])) for parent, _ in values}
            for parent, state in values:
                weights[parent][self.name_to_no[parent].get(state, state)] = 1.0
            return self._sum_out(weights, inplace)
        return self._as_table(inplace).reduce(values, inplace, show_warnings)

    def maximize(self, variables: Collection[Hashable], inplace: bool = True) -> TabularCPD | None:
        return self._as_table(inplace).maximize(variables, inplace)

    def divide(self, phi1: DiscreteFactor, inplace: bool = True) -> TabularCPD | None:
        return self._as_table(inplace).divide(phi1, inplace)

    def set_value(self, value: float, **kwargs: Any) -> None:
        self._as_table(inplace=True).set_value(value, **kwargs)

    def reorder_parents(self, new_order: list[Hashable], inplace: bool = True) -> Any:
        return self._as_table(inplace).reorder_parents(new_order, inplace)

    def normalize(self, inplace: bool = True) -> TabularCPD | None:
        return None if inplace else self.copy()

    def product(self, phi1: DiscreteFactor | float, inplace: bool = True) -> TabularCPD | None:
        return self._as_table(inplace).product(phi1, inplace)

    def sum(self, phi1: DiscreteFactor | float, inplace: bool = True) -> TabularCPD | None:
        return self._as_table(inplace).sum(phi1, inplace)

    def __eq__(self, other: object, atol: float = 1e-8) -> bool:
        """As in pgmpy, distributions are compared. Without a table, that is done by their rules."""
        if not isinstance(other, DiscreteFactor) or set(self.variables) != set(other.variables):
            return False
        if not self._is_too_wide:
            return bool(super().__eq__(other, atol))
        if not isinstance(other, ImplicitCPD) or self.variable != other.variable:
            return False
        if any(self.state_names[name] != other.state_names[name] for name in self.variables):
            return False
        position = {parent: k for k, parent in enumerate(other.variables[1:])}
        places = [position[parent] for parent in self.variables[1:]]
        return agree(self.rule_for(self._states), other.rule_for(other._states), places, atol)

    def __hash__(self) -> int:
        if self._is_too_wide:
            return hash(frozenset(self.variables))
        return hash(self._as_table(inplace=False))

    def __str__(self) -> str:
        return repr(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHED_TABLE}

    @property
    def _states(self) -> States:
        """Read afresh each time, because pgmpy lets a user edit `state_names`."""
        return tuple(tuple(self.state_names.get(name, BOOLEAN)) for name in self.variables)

    @property
    def _is_too_wide(self) -> bool:
        return not can_be_written_out(self.cardinality.tolist())

    def _set_family(self, family: Sequence[Hashable], states: States) -> None:
        self.variable, self.variables = family[0], list(family)
        self.cardinality = np.array(list(map(len, states)))
        self.variable_card = len(states[0])
        named = dict(zip(family, map(list, states), strict=True))
        self.store_state_names(self.variables, self.cardinality, named)

    def _sum_out(self, weights: Mapping[Hashable, Floats], inplace: bool) -> TabularCPD | None:
        """Sum out some parents by these weights, without writing out the table of them all."""
        parents = self.variables[1:]
        mixed = {k: weights[parent] for k, parent in enumerate(parents) if parent in weights}
        table = written_out(self.rule_for(self._states), spelt(self.variable), mixed)
        kept = [name for name in self.variables if name not in weights]
        result = self if inplace else self.copy()
        result._set_family(kept, [self.state_names[name] for name in kept])
        result.values = DiscreteFactor(kept, table.shape, table).values
        return None if inplace else result

    def _as_table(self, inplace: bool) -> TabularCPD:
        """Turn this CPD, or a copy, into a `TabularCPD` before pgmpy operates on it.

        Otherwise pgmpy would drop variables before it found that the table is too large.
        """
        cpd = self if inplace else self.copy()
        cpd.values = cpd.values  # the setter changes the class
        return cpd


def size_of(source: DiscreteFactor, axis: int) -> int:
    """Count the states of one variable, without making a gate write out its table."""
    shape = source.cardinality if isinstance(source, ImplicitCPD) else source.values.shape
    return int(shape[axis])
