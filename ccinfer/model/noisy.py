"""Split noisy-OR and noisy-MAX tables into chains of small ones, however they were given.

In such a table each parent, and a leak, picks a state for the child on its own, and the highest
wins. A chain of new variables can keep the highest so far, one parent at a time.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.support.arrays import Floats, log

_FEWEST_PARENTS = 4
_FEW_ENTRIES = 2**12  # a chain this small may be tried even if it is larger than its table
_TOLERANCE = 1e-8  # of each entry, so that the split table is the same up to rounding


def may_have_noisy_tables(graph: FactorGraph) -> bool:
    """A glance, which takes far less than to split them."""
    return any(True for factor in graph.factors for _ in _possible_children(factor))


def split_noisy_tables(graph: FactorGraph, first_new: int) -> FactorGraph:
    """Return `graph` itself if it has no such table. New variables start at `first_new`."""
    sizes = dict(graph.cardinalities)
    factors = []
    numbers = itertools.count(first_new)
    for factor in graph.factors:
        found = next(_readings(factor), None)
        if found is None:
            factors.append(factor)
            continue
        child, steps = found
        parents = [variable for variable in factor.scope if variable != child]
        chain = [*itertools.islice(numbers, len(parents) - 1), child]
        sizes |= dict.fromkeys(chain, sizes[child])
        factors.append(Factor.over([parents[0], chain[0]], log(steps[0])))
        for k in range(1, len(parents)):
            factors.append(Factor.over([chain[k - 1], parents[k], chain[k]], log(steps[k])))
    return FactorGraph(sizes, factors) if len(sizes) > len(graph.cardinalities) else graph


def _readings(factor: Factor) -> Iterator[tuple[int, list[Floats]]]:
    """Yield a child, and tables indexed by the highest so far, a parent, and the next highest."""
    for child, logs in _possible_children(factor):
        if logs.max() > _TOLERANCE or _entries_as_chain(logs.shape) > max(logs.size, _FEW_ENTRIES):
            continue
        table = np.exp(logs)
        if table.shape[-1] > 1 and abs(table.sum(axis=-1) - 1).max() <= _TOLERANCE:
            steps = _as_chain(table)
            if steps:
                yield child, steps
            steps = _as_chain(table[..., ::-1])
            if steps:
                yield child, [steps[0][:, ::-1], *(step[::-1, :, ::-1] for step in steps[1:])]


def _entries_as_chain(shape: Sequence[int]) -> int:
    *parents, child = shape
    return sum(parents) * child**2


def _possible_children(factor: Factor) -> Iterator[tuple[int, Floats]]:
    """Yield each with the logs, in which its axis is the last."""
    for axis, child in enumerate(factor.scope if len(factor.scope) > _FEWEST_PARENTS else ()):
        logs = np.moveaxis(factor.log_values, axis, -1)
        if _may_be_noisy(logs):
            yield child, logs


def _may_be_noisy(logs: Floats) -> bool:
    """Glance at four rows. The probability of the lowest state is a product over the parents."""
    index: tuple[Any, ...] = (slice(None), slice(None), *[0] * (logs.ndim - 3))
    plane = logs[index]
    sums = (plane[0, 0] + plane[-1, -1]).tolist(), (plane[0, -1] + plane[-1, 0]).tolist()
    return any(math.isclose(sums[0][k], sums[1][k], abs_tol=10 * _TOLERANCE) for k in (0, -1))


def _as_chain(table: Floats) -> list[Floats] | None:
    """Read each parent's picks off the rows where only that one is active, and check the rest."""
    at_most = table.cumsum(axis=-1)
    idle = np.unravel_index(at_most.sum(axis=-1).argmax(), table.shape[:-1])
    if not table[idle][0] > 0:
        return None
    steps = []
    size = table.shape[-1]
    for axis in range(table.ndim - 1):
        alone = (*idle[:axis], slice(None), *idle[axis + 1 :])
        stays = (
            at_most[alone] / at_most[idle]
        )  # the probability of picking no higher than each state
        picks = np.diff(stays, axis=1, prepend=0.0)
        picks[:, -1] = (table[alone][:, -1] - table[idle][-1]) / at_most[idle][-2]  # more digits
        picks[:, 1:-1] *= picks[:, 1:-1] > 1e-14
        if picks.min() < 0:
            return None
        before = np.arange(size)[:, None, None]
        after = np.arange(size)
        steps.append(np.where(after > before, picks, stays * (after == before)))
    steps[0] = np.tensordot(table[idle], steps[0], 1)
    rebuilt = steps[0]
    for step in steps[1:]:
        rebuilt = np.tensordot(rebuilt, step, 1)
    return steps if (abs(rebuilt - table) <= _TOLERANCE * table).all() else None
