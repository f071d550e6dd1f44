"""Find the one CPD of each variable among those that a pgmpy model holds."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork

from ccinfer.errors import UnsupportedModelError, warn
from ccinfer.model.implicit import ImplicitCPD
from ccinfer.model.spelling import listed, spelt


def cpds_of(model: DiscreteBayesianNetwork, names: Sequence[Hashable]) -> list[TabularCPD]:
    cpds = _by_variable(model)
    return [_checked(name, cpds.get(name), list(model.predecessors(name))) for name in names]


def cpds_of_two_slices(
    model: DynamicBayesianNetwork, names: Sequence[Any]
) -> tuple[list[TabularCPD], list[int]]:
    """Return the CPD for each (node, slice), and the variables that borrow theirs.

    A variable with no CPD borrows that of the same node in the other slice, if the parents match.
    """
    cpds = _by_variable(model)
    checked = []
    borrowers = []
    for variable, name in enumerate(names):
        node, time = name
        parents = list(model.predecessors(name)) if name in model else []
        cpd = cpds.get(name)
        counterpart = cpds.get((node, 1 - time))
        if isinstance(counterpart, TabularCPD) and _fits_slice(counterpart, parents, time):
            if cpd is None:
                cpd = _moved_to_slice(counterpart, time)
            elif _is_miscopied(cpd, counterpart):
                warn(
                    f"pgmpy's initialize_initial_state has copied a table to {spelt(name)} with "
                    "its parents swapped. The table of the other slice is used in its place.",
                    UserWarning,
                )
                cpd = _moved_to_slice(counterpart, time)
        if cpd is not cpds.get(name):
            borrowers.append(variable)
        checked.append(_checked(name, cpd, parents))
    return checked, borrowers


def _by_variable(
    model: DiscreteBayesianNetwork | DynamicBayesianNetwork,
) -> Mapping[Hashable, Any]:
    """Index the model's CPDs. Of several for one variable the first counts, as in `get_cpds`."""
    cpds: dict[Hashable, Any] = {}
    conflicting = []
    for cpd in model.cpds:
        first = cpds.setdefault(cpd.variable, cpd)
        if first is not cpd and not _is_same(cpd, first):
            conflicting.append(cpd.variable)
    if conflicting:
        warn(
            f"The model has more than one CPD for {listed(conflicting)}, and the first counts. "
            "A dynamic network's add_cpds and fit keep the old ones: empty model.cpds before "
            "calling them.",
            UserWarning,
        )
    return cpds


def _is_same(one: TabularCPD, other: TabularCPD) -> bool:
    if list(one.variables) != list(other.variables):
        return False
    if isinstance(one, ImplicitCPD) or isinstance(other, ImplicitCPD):
        return bool(one == other)
    # The defaults differ, so that a CPD with no table equals no other.
    return np.array_equal(getattr(one, "values", 0), getattr(other, "values", 1))


def _checked(name: Hashable, cpd: Any, parents: Sequence[Hashable]) -> TabularCPD:
    if cpd is None:
        raise ValueError(f"The variable {spelt(name)} has no CPD. Add one with model.add_cpds.")
    if not isinstance(cpd, TabularCPD):
        raise UnsupportedModelError(
            f"ccinfer needs discrete TabularCPDs, but {spelt(name)} has a {type(cpd).__name__}."
        )
    if set(cpd.variables[1:]) != set(parents):
        raise ValueError(
            f"The CPD of {spelt(name)} is conditioned on [{listed(cpd.variables[1:])}], "
            f"but its parents are [{listed(parents)}]."
        )
    return cpd


def _fits_slice(cpd: TabularCPD, parents: Sequence[Hashable], time: int) -> bool:
    """Tell whether a CPD of the other slice has these parents, once it is moved to `time`."""
    shift = 1 if time == 1 else -1
    moved = [(parent[0], parent[1] + shift) for parent in cpd.variables[1:]]
    return set(moved) == set(parents)


def _is_miscopied(cpd: TabularCPD, original: TabularCPD) -> bool:
    """Tell whether pgmpy's `initialize_initial_state` made `cpd`, and reordered its parents.

    Such a copy has the same numbers as the original, and lists the states of the whole model.
    """
    named_count = len(getattr(cpd, "state_names", ()))
    is_copy = named_count > max(len(original.state_names), len(cpd.variables))
    is_reordered = [node[0] for node in cpd.variables] != [node[0] for node in original.variables]
    return is_copy and is_reordered and np.array_equal(cpd.values, original.values)


def _moved_to_slice(cpd: TabularCPD, time: int) -> TabularCPD:
    """Copy a CPD into a slice. Unnamed states stay so, and are still matched by position."""
    family = [(node[0], time) for node in cpd.variables]
    if isinstance(cpd, ImplicitCPD):
        return cpd.renamed(family)
    child, *parents = family
    size, *sizes = cpd.values.shape
    # pgmpy shares one dict between these two only when it was given no names at all.
    is_named = cpd.name_to_no[cpd.variable] is not cpd.no_to_name[cpd.variable]
    states = {}
    if is_named:
        for new, old, count in zip(family, cpd.variables, cpd.values.shape, strict=True):
            states[new] = list(cpd.state_names.get(old, range(count)))
    return TabularCPD(child, size, cpd.get_values(), parents or None, sizes or None, states)
