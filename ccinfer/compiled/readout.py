"""Between a problem's posteriors and a circuit that sums over only some of its variables."""

from collections.abc import Sequence

import numpy as np

from ccinfer.compiled.base import Signature
from ccinfer.jit import kernel
from ccinfer.model.outputs import Outputs
from ccinfer.support.arrays import Floats, Integers


class Readout:
    """Averages rows into the outputs, in which some variables are sampled and some summed."""

    def __init__(self, outputs: Outputs, signature: Signature) -> None:
        self._count = outputs.count
        column = {variable: index for index, variable in enumerate(signature.given)}
        start_of = dict(zip(signature.outputs, signature.offsets, strict=False))
        summed: list[tuple[int, int]] = []
        sampled: list[tuple[int, int]] = []
        self._mixed: list[tuple[slice | None, Integers, Sequence[int], Integers]] = []
        for scope, place in outputs.positions.items():
            free = tuple(variable for variable in scope if variable not in column)
            if free == scope:
                summed += enumerate(range(place.start, place.stop), start=start_of[free])
            elif len(scope) == 1:
                sampled.append((column[scope[0]], place.start))
            else:
                cells = np.arange(place.start, place.stop).reshape(signature.graph.shape(scope))
                strides = np.array(cells.strides)[[v in column for v in scope]] // cells.itemsize
                corner = cells[tuple(0 if v in column else slice(None) for v in scope)].ravel()
                source = slice(start_of[free], start_of[free] + len(corner)) if free else None
                self._mixed.append(
                    (source, corner, [column[v] for v in scope if v in column], strides)
                )
        self._sources, self._targets = np.array(summed, dtype=np.int64).reshape(-1, 2).T
        self._sampled = np.array(sampled, dtype=np.int64).reshape(-1, 2)

    def __call__(self, rows: Integers, posteriors: Floats, weights: Floats) -> Floats:
        average = np.zeros(self._count)
        average[self._targets] = (posteriors @ weights)[self._sources]
        if len(self._sampled):
            states = np.ascontiguousarray(rows, np.int32)  # any other kind would compile anew
            _add_states(average, states, self._sampled, np.ascontiguousarray(weights))
        for source, corner, columns, strides in self._mixed:
            targets = corner[:, None] + rows[:, columns] @ strides
            np.add.at(average, targets, (posteriors[source] if source else 1.0) * weights[None])
        return average


@kernel
def _add_states(average: Floats, rows: Integers, sampled: Integers, weights: Floats) -> None:
    """Add each row's weight to its state of each sampled variable, given as (column, start)."""
    for row, weight in enumerate(weights):
        for variable in range(len(sampled)):
            average[sampled[variable, 1] + rows[row, sampled[variable, 0]]] += weight
