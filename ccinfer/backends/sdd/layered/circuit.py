"""SDDs held in arrays, for circuits that are rebuilt hundreds of times in each sample.

Every prime is a state of one variable, and the weights sit on the elements. False nodes are
dropped, and nodes that are equal up to a scale are merged. With PySDD's own conjunction and count,
an online sample takes about twenty times as long.
"""

import functools
import math
from collections.abc import Container, Mapping
from dataclasses import dataclass

import numpy as np

from ccinfer.backends.circuit import Circuit, only
from ccinfer.backends.sdd.layered import layers
from ccinfer.backends.sdd.layered.counting import LayerCounter
from ccinfer.backends.sdd.layered.layers import END, Draft, Layer, LayerFunctions
from ccinfer.backends.sdd.layered.places import lay_out
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support.arrays import Floats

_GRID = 2.0**44  # logs on this grid add up with no rounding, so that equal nodes compare equal


class LayeredCompiler:
    """Turns the factors of one graph into layered SDDs on one vtree."""

    def __init__(self, graph: FactorGraph, tree: EliminationTree) -> None:
        self._graph = graph
        self._places = lay_out(tree)
        self._indicators: dict[tuple[int, int], LayeredSdd] = {}
        # Counts of one circuit come in a run, and a counter is larger than its circuit.
        self.counter = functools.lru_cache(maxsize=1)(LayerCounter)

    def __call__(self, factor: Factor) -> "LayeredSdd":
        """Start from a node for each cell, and merge upward one variable at a time."""
        places = [self._places[variable] for variable in factor.scope]
        axes = sorted(range(len(places)), key=lambda axis: -places[axis].stop)
        cells = np.round(factor.log_values.transpose(axes).ravel() * _GRID) / _GRID
        below = LayerFunctions(END, np.zeros(len(cells), np.int32), cells)
        for axis in reversed(axes):
            states = factor.log_values.shape[axis]
            links = np.arange(len(below.nodes), dtype=np.int32).reshape(-1, states, 1)
            draft = Draft(places[axis], np.zeros(links.shape[:2]), links)
            below = layers.reduce(draft, [below])
        return self.circuit(below)

    def circuit(self, root: LayerFunctions, log_scale: float = 0.0) -> "LayeredSdd":
        """Wrap a single function as a circuit."""
        log_scale += float(root.log_scales[0])
        return LayeredSdd(self, root.layer if log_scale > -math.inf else END, log_scale)

    def indicator(self, assignment: Mapping[int, int]) -> "LayeredSdd":
        """Return the circuit that is one under `assignment`, and zero elsewhere."""
        # From the bottom up, each product has only the top of the one before to walk.
        pairs = sorted(assignment.items(), key=lambda pair: self._places[pair[0]].stop)
        for variable, state in set(pairs).difference(self._indicators):
            weights = only(state, self._graph.cardinalities[variable])
            self._indicators[variable, state] = self(Factor((variable,), weights))
        return functools.reduce(LayeredSdd.multiply, map(self._indicators.__getitem__, pairs))


@dataclass(frozen=True, eq=False)
class LayeredSdd(Circuit):
    """The node of `root` times a constant, which is zero if the circuit is false."""

    compiler: LayeredCompiler
    root: Layer
    """It has a single node."""
    log_scale: float

    @property
    def size(self) -> int:
        return self.root.size

    def multiply(self, other: "LayeredSdd", fixed: Container[int] = ()) -> "LayeredSdd":
        """Return the product, less the `fixed` variables, which must have one state left."""
        if other.compiler is not self.compiler:
            raise ValueError("Circuits from different compilers cannot be multiplied.")
        product = layers.multiply(self.root, other.root, fixed)
        return self.compiler.circuit(product, self.log_scale + other.log_scale)

    def condition(self, assignment: Mapping[int, int]) -> "LayeredSdd":
        return self.multiply(self.compiler.indicator(assignment), fixed=assignment)

    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, Mapping[int, Floats]]:
        if self.log_scale == -math.inf:
            return self.log_scale, {}
        log_total, marginals = self.compiler.counter(self.root).count(log_weights)
        return log_total + self.log_scale, marginals
