"""The Rao-Blackwellised estimate of a problem's posteriors, from a circuit with a cutset given."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccinfer.compiled.base import Signature
from ccinfer.jit import kernel
from ccinfer.model.outputs import Outputs
from ccinfer.support.arrays import Floats, Integers

# The columns of `Readout._sampled`.
_COLUMN = 0
_START = 1


class _MixedOutput(NamedTuple):
    """An output over several variables, of which at least one is sampled."""

    source: slice | None
    """The circuit's posterior over the summed variables, if there are any."""
    cells: Integers
    """The output's cells at which every sampled variable is in its first state."""
    columns: Sequence[int]
    """Of the sampled variables, in a row."""
    strides: Integers
    """Of the sampled variables, in the output."""


class Readout:
    """Averages rows into the outputs, in which some variables are sampled and some summed."""

    def __init__(self, outputs: Outputs, signature: Signature) -> None:
        self._count = outputs.count
        column = {variable: index for index, variable in enumerate(signature.given)}
        start_of = dict(zip(signature.outputs, signature.offsets, strict=False))
        summed: list[tuple[int, int]] = []  # a cell of the circuit's, and the same of the outputs
        sampled: list[tuple[int, int]] = []  # a variable's column, and the start of its output
        self._mixed: list[_MixedOutput] = []
        for scope, place in outputs.positions.items():
            free = tuple(variable for variable in scope if variable not in column)
            if free == scope:
                summed += enumerate(range(place.start, place.stop), start=start_of[free])
            elif len(scope) == 1:
                sampled.append((column[scope[0]], place.start))
            else:
                cells = np.arange(place.start, place.stop).reshape(signature.graph.shape(scope))
                is_sampled = [v in column for v in scope]
                strides = np.array(cells.strides)[is_sampled] // cells.itemsize
                corner = cells[tuple(0 if v in column else slice(None) for v in scope)].ravel()
                source = slice(start_of[free], start_of[free] + len(corner)) if free else None
                columns = [column[v] for v in scope if v in column]
                self._mixed.append(_MixedOutput(source, corner, columns, strides))
        self._sources, self._targets = np.array(summed, dtype=np.int64).reshape(-1, 2).T
        self._sampled = np.array(sampled, dtype=np.int64).reshape(-1, 2)

    def __call__(self, rows: Integers, posteriors: Floats, weights: Floats) -> Floats:
        """Sum over `rows` of sampled states, each with its weight and its column of posteriors."""
        average = np.zeros(self._count)
        average[self._targets] = (posteriors @ weights)[self._sources]
        if len(self._sampled):
            states = np.ascontiguousarray(rows, np.int32)  # any other kind would compile anew
            _add_states(average, states, self._sampled, np.ascontiguousarray(weights))
        for source, corner, columns, strides in self._mixed:
            targets = corner[:, None] + rows[:, columns] @ strides
            shares = posteriors[source] if source else 1.0
            np.add.at(average, targets, shares * weights[None])
        return average


@kernel
def _add_states(average: Floats, rows: Integers, sampled: Integers, weights: Floats) -> None:
    """Add each row's weight to its state of each sampled variable."""
    for row, weight in enumerate(weights):
        for variable in range(len(sampled)):
            state = rows[row, sampled[variable, _COLUMN]]
            average[sampled[variable, _START] + state] += weight
