"""Split noisy-OR and noisy-MAX tables into chains of small ones, however they were given.

In such a table each parent, and a leak, picks a state for the child independently, and the highest
wins. A chain of new variables can keep the highest so far, one parent at a time. This is the
temporal decomposition of a model with causal independence.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.support.arrays import Floats, log

_FEWEST_PARENTS = 4  # a table with fewer is left whole
_FEW_ENTRIES = 2**12  # a chain this small may be tried even if it is larger than its table
_TOLERANCE = 1e-8  # of each entry, so that the split table is the same up to rounding
_NEGLIGIBLE = 1e-14  # a difference of probabilities below this is taken for zero


def may_have_noisy_tables(graph: FactorGraph) -> bool:
    """Test a necessary condition, which takes far less time than splitting the tables."""
    return any(True for factor in graph.factors for _ in _possible_children(factor))


def split_noisy_tables(graph: FactorGraph, first_new: int) -> FactorGraph:
    """Replace each noisy table by a chain, whose new variables are numbered from `first_new`.

    Return `graph` itself if it has no such table.
    """
    sizes = dict(graph.cardinalities)
    factors = []
    numbers = itertools.count(first_new)
    for factor in graph.factors:
        decomposition = next(_decompositions(factor), None)
        if decomposition is None:
            factors.append(factor)
            continue
        child, steps = decomposition
        parents = [variable for variable in factor.scope if variable != child]
        chain = [*itertools.islice(numbers, len(parents) - 1), child]
        sizes |= dict.fromkeys(chain, sizes[child])
        factors.append(Factor.over([parents[0], chain[0]], log(steps[0])))
        for k in range(1, len(parents)):
            factors.append(Factor.over([chain[k - 1], parents[k], chain[k]], log(steps[k])))
    return FactorGraph(sizes, factors) if len(sizes) > len(graph.cardinalities) else graph


def _decompositions(factor: Factor) -> Iterator[tuple[int, list[Floats]]]:
    """Yield each child for which the factor is a noisy-MAX, with the tables of its chain.

    Their axes are the highest state so far, a parent, and the next highest. The first table
    lacks the first of these.
    """
    for child, logs in _possible_children(factor):
        if logs.max() > _TOLERANCE or _entries_as_chain(logs.shape) > max(logs.size, _FEW_ENTRIES):
            continue
        table = np.exp(logs)
        if table.shape[-1] > 1 and abs(table.sum(axis=-1) - 1).max() <= _TOLERANCE:
            steps = _as_chain(table)
            if steps:
                yield child, steps
            steps = _as_chain(table[..., ::-1])  # the child's strongest state may be its first
            if steps:
                yield child, [steps[0][:, ::-1], *(step[::-1, :, ::-1] for step in steps[1:])]


def _entries_as_chain(shape: Sequence[int]) -> int:
    *parents, child = shape
    return sum(parents) * child**2


def _possible_children(factor: Factor) -> Iterator[tuple[int, Floats]]:
    """Yield each variable that may be the child, and the logs with its axis moved to the end."""
    if len(factor.scope) <= _FEWEST_PARENTS:
        return
    for axis, child in enumerate(factor.scope):
        logs = np.moveaxis(factor.log_values, axis, -1)
        if _may_be_noisy(logs):
            yield child, logs


def _may_be_noisy(logs: Floats) -> bool:
    """Test on four rows that the probability of the weakest state is a product over the parents.

    They are the corners of the first two parents. The weakest state is the first or the last.
    """
    index: tuple[Any, ...] = (slice(None), slice(None), *[0] * (logs.ndim - 3))
    plane = logs[index]
    diagonal = (plane[0, 0] + plane[-1, -1]).tolist()
    antidiagonal = (plane[0, -1] + plane[-1, 0]).tolist()
    return any(
        math.isclose(diagonal[state], antidiagonal[state], abs_tol=10 * _TOLERANCE)
        for state in (0, -1)
    )


def _as_chain(table: Floats) -> list[Floats] | None:
    """Return the tables of the chain, or None if `table` is no noisy-MAX.

    Each parent's parameters are read off the rows where it alone is active. The chain must then
    reproduce all other rows.
    """
    cumulative = table.cumsum(axis=-1)
    # The parents' states in which none is active, so that the row is the leak.
    idle = np.unravel_index(cumulative.sum(axis=-1).argmax(), table.shape[:-1])
    if not table[idle][0] > 0:
        return None
    steps = []
    size = table.shape[-1]
    before = np.arange(size)[:, None, None]
    after = np.arange(size)
    for axis in range(table.ndim - 1):
        alone = (*idle[:axis], slice(None), *idle[axis + 1 :])
        # The probability that this parent picks no higher than each state.
        at_most = cumulative[alone] / cumulative[idle]
        picks = np.diff(at_most, axis=1, prepend=0.0)
        # For the highest state, this keeps more digits than the difference above.
        picks[:, -1] = (table[alone][:, -1] - table[idle][-1]) / cumulative[idle][-2]
        picks[:, 1:-1] *= picks[:, 1:-1] > _NEGLIGIBLE
        if picks.min() < 0:
            return None
        steps.append(np.where(after > before, picks, at_most * (after == before)))
    steps[0] = np.tensordot(table[idle], steps[0], 1)  # the chain starts from the leak
    rebuilt = steps[0]
    for step in steps[1:]:
        rebuilt = np.tensordot(rebuilt, step, 1)
    return steps if (abs(rebuilt - table) <= _TOLERANCE * table).all() else None
