"""Find the one CPD of each variable among those that a pgmpy model holds."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from pgmpy.factors.discrete import TabularCPD

from ccinfer.errors import UnsupportedModelError, warn
from ccinfer.model.implicit import ImplicitCPD
from ccinfer.model.spelling import listed, spelt


def cpds_of(model: Any, names: Sequence[Hashable]) -> list[TabularCPD]:
    cpds = _by_variable(model)
    return [_checked(name, cpds.get(name), list(model.predecessors(name))) for name in names]


def cpds_of_two_slices(model: Any, names: Sequence[Any]) -> tuple[list[TabularCPD], list[int]]:
    """A CPD that reaches back no slice serves for the other slice too, if that one has none.

    Also return the variables that borrow theirs in this way.
    """
    cpds = _by_variable(model)
    found = list[TabularCPD]()
    borrowers = []
    for name in names:
        parents = list(model.predecessors(name)) if name in model else []
        own = cpds.get(name)
        twin = cpds.get((name[0], 1 - name[1]))
        if isinstance(twin, TabularCPD) and _fits(twin, parents, name[1]):
            if own is None:
                own = _moved(twin, name[1])
            elif _is_miscopied(own, twin):
                warn(
                    f"pgmpy's initialize_initial_state has copied a table to {spelt(name)} with "
                    "its parents swapped. The table of the other slice is used in its place.",
                    UserWarning,
                )
                own = _moved(twin, name[1])
        if own is not cpds.get(name):
            borrowers.append(len(found))
        found.append(_checked(name, own, parents))
    return found, borrowers


def _by_variable(model: Any) -> Mapping[Hashable, Any]:
    """The first counts, as in pgmpy's `get_cpds`."""
    cpds: dict[Hashable, Any] = {}
    ignored = [cpd for cpd in model.cpds if cpds.setdefault(cpd.variable, cpd) is not cpd]
    twice = [cpd.variable for cpd in ignored if not _is_same(cpd, cpds[cpd.variable])]
    if twice:
        warn(
            f"The model has more than one CPD for {listed(twice)}, and the first counts. A dynamic "
            "network's add_cpds and fit keep the old ones: empty model.cpds before calling them.",
            UserWarning,
        )
    return cpds


def _is_same(one: Any, other: Any) -> bool:
    return list(one.variables) == list(other.variables) and _values_match(one, other)


def _values_match(one: Any, other: Any) -> bool:
    if isinstance(one, ImplicitCPD) or isinstance(other, ImplicitCPD):
        return bool(one == other)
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


def _fits(twin: TabularCPD, parents: Sequence[Any], time: int) -> bool:
    moved = [(node[0], node[1] + 2 * time - 1) for node in twin.variables[1:]]
    return set(moved) == set(parents)


def _is_miscopied(own: Any, twin: TabularCPD) -> bool:
    """pgmpy's copy has the same numbers under other parents, and lists the whole model's states."""
    is_copy = len(getattr(own, "state_names", ())) > max(len(twin.state_names), len(own.variables))
    is_reordered = [node[0] for node in own.variables] != [node[0] for node in twin.variables]
    return is_copy and is_reordered and np.array_equal(own.values, twin.values)


def _moved(cpd: TabularCPD, time: int) -> TabularCPD:
    """Numbered states stay without names, so that they can still be matched by position."""
    child, *parents = pairs = [(node[0], time) for node in cpd.variables]
    if isinstance(cpd, ImplicitCPD):
        return cpd.renamed(pairs)
    size, *sizes = cpd.values.shape
    is_named = cpd.name_to_no[cpd.variable] is not cpd.no_to_name[cpd.variable]
    named = zip(pairs, cpd.variables, cpd.values.shape, strict=True)
    states = {new: list(cpd.state_names.get(old, range(count))) for new, old, count in named}
    return TabularCPD(
        child, size, cpd.get_values(), parents or None, sizes or None, states if is_named else {}
    )
