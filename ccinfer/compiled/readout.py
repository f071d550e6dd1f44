"""The Rao-Blackwellised estimate of a problem's posteriors, from a circuit with a cutset given."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from ccinfer.compiled.base import Signature
from ccinfer.jit import kernel
from ccinfer.model.graph import Scope
from ccinfer.model.outputs import Outputs
from ccinfer.support.arrays import Floats, Integers

# The columns of `Readout._sampled`.
_COLUMN = 0
_START = 1

_CERTAIN = -1  # in place of a cell of the circuit's, for an output with no summed variable
_CELLS_AT_ONCE = 2**16  # of outputs times rows, so that the scratch arrays stay in the cache


class _MixedOutputs:
    """The outputs over several variables, of which at least one is sampled.

    A *corner* is a cell of one at which every sampled variable is in its first state. A row of
    states shifts all corners of an output by the same number of cells.
    """

    def __init__(self, places: Mapping[Scope, slice], signature: Signature) -> None:
        column = {variable: index for index, variable in enumerate(signature.given)}
        start_of = dict(zip(signature.outputs, signature.offsets, strict=False))
        strides = sparse.dok_array((len(places), len(column)), dtype=np.int64)
        corners = []
        sources = []
        for output, (scope, place) in enumerate(places.items()):
            cells = np.arange(place.start, place.stop).reshape(signature.graph.shape(scope))
            for variable, stride in zip(scope, cells.strides, strict=True):
                if variable in column:
                    strides[output, column[variable]] = stride // cells.itemsize
            corner = cells[tuple(0 if v in column else slice(None) for v in scope)].ravel()
            summed = tuple(variable for variable in scope if variable not in column)
            corners.append(corner)
            sources.append(start_of[summed] + np.arange(len(corner)) if summed else [_CERTAIN])
        self._strides = strides.tocsr()
        self._outputs = np.arange(len(places)).repeat([len(corner) for corner in corners])
        self._corners = np.concatenate(corners)
        self._sources = np.concatenate(sources)

    def add_to(self, average: Floats, rows: Integers, posteriors: Floats, weights: Floats) -> None:
        is_summed = self._sources != _CERTAIN
        at_once = max(1, _CELLS_AT_ONCE // len(self._corners))
        for start in range(0, len(rows), at_once):
            block = slice(start, start + at_once)
            shifts = self._strides @ rows[block].T
            targets = self._corners[:, None] + shifts[self._outputs]
            shares = np.ones(targets.shape)
            shares[is_summed] = posteriors[self._sources[is_summed], block]
            np.add.at(average, targets.ravel(), (shares * weights[block]).ravel())


class Readout:
    """Averages rows into the outputs, in which some variables are sampled and some summed."""

    def __init__(self, outputs: Outputs, signature: Signature) -> None:
        self._count = outputs.count
        column = {variable: index for index, variable in enumerate(signature.given)}
        start_of = dict(zip(signature.outputs, signature.offsets, strict=False))
        summed: list[tuple[int, int]] = []  # a cell of the circuit's, and the same of the outputs
        sampled: list[tuple[int, int]] = []  # a variable's column, and the start of its output
        mixed: dict[Scope, slice] = {}
        for scope, place in outputs.positions.items():
            free = tuple(variable for variable in scope if variable not in column)
            if free == scope:
                summed += enumerate(range(place.start, place.stop), start=start_of[free])
            elif len(scope) == 1:
                sampled.append((column[scope[0]], place.start))
            else:
                mixed[scope] = place
        self._mixed = _MixedOutputs(mixed, signature) if mixed else None
        self._sources, self._targets = np.array(summed, dtype=np.int64).reshape(-1, 2).T
        self._sampled = np.array(sampled, dtype=np.int64).reshape(-1, 2)

    def __call__(self, rows: Integers, posteriors: Floats, weights: Floats) -> Floats:
        """Sum over `rows` of sampled states, each with its weight and its column of posteriors."""
        average = np.zeros(self._count)
        average[self._targets] = (posteriors @ weights)[self._sources]
        if len(self._sampled):
            states = np.ascontiguousarray(rows, np.int32)  # any other kind would compile anew
            _add_states(average, states, self._sampled, np.ascontiguousarray(weights))
        if self._mixed:
            self._mixed.add_to(average, rows, posteriors, weights)
        return average


@kernel
def _add_states(average: Floats, rows: Integers, sampled: Integers, weights: Floats) -> None:
    """Add each row's weight to its state of each sampled variable."""
    for row, weight in enumerate(weights):
        for variable in range(len(sampled)):
            state = rows[row, sampled[variable, _COLUMN]]
            average[sampled[variable, _START] + state] += weight
