"""Undefined columns: a CPD may have NaN for states of its parents that no question can reach."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np

from ccinfer.errors import ImpossibleEvidenceError
from ccinfer.model.network import Network
from ccinfer.model.simplify import simplify
from ccinfer.model.spelling import spelt

Assignment = tuple[tuple[int, int], ...]


def check_defined(network: Network, observed: Assignment = (), set_by_do: Assignment = ()) -> None:
    """Refuse, unless the zeros of the model and these states rule out every undefined column."""
    if not network.is_partial:
        return
    for child, parents in _reachable_columns(network, set_by_do):
        if _may_occur(network.intervened(set_by_do), parents, dict(set_by_do + observed)):
            raise ValueError(
                f"{describe_column(network, child, parents)}, and nothing rules that out. "
                "Fill in the column, or learn the CPD with a prior."
            )


def undefined_columns(network: Network) -> Iterator[tuple[int, Assignment]]:
    """Yield the child of each undefined column, and the states of its parents."""
    if not network.is_partial:
        return
    for (child, *parents), table in network.record.tables:
        if isinstance(table, np.ndarray):
            for states in np.argwhere(np.isnan(table[0])).tolist():
                yield child, tuple(zip(parents, states, strict=True))


def describe_column(network: Network, child: int, parents: Assignment) -> str:
    given = ", ".join(f"{network.names[v]} = {spelt(network.states[v][s])}" for v, s in parents)
    return f"The CPD of {spelt(network.names[child])} is NaN for {given}"


@lru_cache(maxsize=1)
def _reachable_columns(network: Network, set_by_do: Assignment) -> Sequence[tuple[int, Assignment]]:
    """Return the undefined columns that may occur without evidence, which only rules out more."""
    cut = network.intervened(set_by_do)
    fixed = dict(set_by_do)
    return [
        (child, parents)
        for child, parents in undefined_columns(network)
        if child not in fixed and _may_occur(cut, parents, fixed)
    ]


def _may_occur(network: Network, states: Assignment, fixed: Mapping[int, int]) -> bool:
    """Tell whether `states` may occur with `fixed`, as far as propagating zeros can show."""
    if any(fixed.get(variable, state) != state for variable, state in states):
        return False
    together = {**fixed, **dict(states)}
    try:
        simplify(network.relevant_graph(together, ()), together)
    except ImpossibleEvidenceError:
        return False
    return True
