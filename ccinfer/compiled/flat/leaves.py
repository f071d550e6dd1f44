"""What the leaves of a flat circuit mean: their weights, and what is read from them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ccinfer.compiled.base import Signature, States
from ccinfer.model.graph import Scope
from ccinfer.support.arrays import Booleans, Floats, Integers

# The columns of `LeafWeights.given`.
COLUMN = 0
STRIDE = 1


class LeafWeights(NamedTuple):
    """The leaves' weights, in groups. Each has a table, indexed by some given variables."""

    first_leaves: Integers
    """Group g has the leaves `first_leaves[g] : first_leaves[g + 1]`."""
    given_starts: Integers
    """Group g depends on `given[given_starts[g] : given_starts[g + 1]]`."""
    given: Integers
    """Pairs of a column of the states, and how far one state of it moves in `table`."""
    offsets: Integers
    """Where each leaf's weights start in `table`."""
    table: Floats

    @classmethod
    def of(cls, signature: Signature, groups: Sequence[tuple[Scope, Floats]]) -> "LeafWeights":
        """Each group has a row of logs for each leaf, with a column for each given state."""
        column = {variable: index for index, variable in enumerate(signature.given)}
        given = [
            (column[variable], math.prod(signature.graph.shape(scope[axis + 1 :])))
            for scope, _ in groups
            for axis, variable in enumerate(scope)
        ]
        leaves, contexts = np.array([logs.shape for _, logs in groups]).T
        return cls(
            first_leaves=np.cumsum([1, *leaves]),
            given_starts=np.cumsum([0, *(len(scope) for scope, _ in groups)]),
            given=np.array(given, dtype=np.int64).reshape(-1, 2),
            offsets=np.cumsum(np.append([0, 0], np.repeat(contexts, leaves))),
            table=np.concatenate([logs.ravel() for _, logs in groups]),
        )

    def logs_for(self, states: Integers) -> Floats:
        """Return the log weight of every leaf, for one row."""
        moves = self.given[:, STRIDE] * states[self.given[:, COLUMN]]
        moves_so_far = np.append(0, np.cumsum(moves))
        group_contexts = np.diff(moves_so_far[self.given_starts])
        contexts = group_contexts.repeat(np.diff(self.first_leaves))
        return np.append(0.0, self.table[self.offsets[1:-1] + contexts])  # the first leaf is ONE


class Decoder(NamedTuple):
    """From the leaves that a world takes to the states of the free variables."""

    leaves: Integers
    decode: Callable[[Booleans], States]
    """It is given a row for each of `leaves`, and a column for each world."""


class CircuitLeaves(NamedTuple):
    """How a circuit's leaves match a signature. A leaf of -1 stands for an impossible cell."""

    weights: LeafWeights
    log_scale: float
    inputs: Integers
    """For each cell of each input, a leaf of its own."""
    outputs: Integers
    """For each cell of each output, the leaf whose flow is its posterior."""
    decoder: Decoder
    output_scales: Floats | None = None
    """If present, those flows have to be multiplied by these."""


def by_indicators(variables: Sequence[int], sizes: Sequence[int], taken: Booleans) -> States:
    """Decode worlds in which each state of each variable has an indicator leaf."""
    if not variables:
        return {}
    firsts = np.cumsum([0, *sizes[:-1]])
    numbers = np.arange(len(taken), dtype=np.int32) - firsts.repeat(sizes).astype(np.int32)
    # A world takes one indicator of each variable, so the sum of their numbers is its state.
    states = np.add.reduceat(taken * numbers[:, None], firsts)
    return dict(zip(variables, states, strict=True))


class RowLeaves:
    """For a compiler that knows nothing of rows: a leaf for each cell that a row can weigh.

    Those are the states of the given variables, and then the cells of the inputs.
    """

    def __init__(self, signature: Signature, first: int) -> None:
        sizes = signature.graph.shape(signature.given)
        cells = signature.input_offsets[-1]
        self.scopes: list[Scope] = [*((v,) for v in signature.given), *signature.inputs]
        self.groups: list[tuple[Scope, Floats]] = [
            ((variable,), np.where(np.eye(size, dtype=bool), 0.0, -np.inf))
            for variable, size in zip(signature.given, sizes, strict=True)
        ]
        self.groups.append(((), np.zeros((cells, 1))))
        self.all = range(first, first + sum(sizes) + cells)
        self.inputs = np.arange(self.all.stop - cells, self.all.stop)
