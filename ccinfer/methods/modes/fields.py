"""Mean fields: independent variables, as near to one mode as can be (Jordan and others, 1999)."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from ccinfer.model.flat import FlatGraph
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.tables.messages import mean_fields

MOST_SWEEPS = 60
_GREEDY_SWEEPS = 6
_SETTLED = 3e-3
_MOVING = 0.6  # of the variables in each sweep; if all moved at once they could swing to and fro
_PENALTY = 200.0  # nats, for a zero


class Field(NamedTuple):
    probabilities: Floats
    """Of every state of every variable."""
    log_mass: float
    """The variational estimate, which is a lower bound if the graph has no zeros."""


class Fitter:
    """Fits mean fields to one graph, and counts its sweeps."""

    def __init__(self, graph: FlatGraph) -> None:
        self._graph = graph.softened(_PENALTY)
        self._offsets = graph.offsets
        self._edges = graph.edges
        self.sweeps = 0

    def one_hot(self, states: Integers) -> Floats:
        probabilities = np.zeros(self._offsets[-1])
        probabilities[self._offsets[:-1] + states] = 1.0
        return probabilities

    def descended(self, states: Integers, rng: np.random.Generator) -> Integers:
        """Move toward a local maximum, by iterated conditional modes (Besag, 1986)."""
        for _ in range(_GREEDY_SWEEPS):
            best = self._graph.likeliest(self._fields(self.one_hot(states))[0])
            states = np.where(rng.random(len(states)) < _MOVING, best, states)
        return states

    def fit(self, probabilities: Floats, rng: np.random.Generator, budget: Budget) -> Field:
        """Iterate to a fixed point. A field that the deadline cuts short is still a lower bound."""
        graph = self._graph
        for sweep in range(MOST_SWEEPS + 1):
            fields, energy = self._fields(probabilities)
            wanted, _ = graph.normalized(fields)
            is_settled = abs(wanted - probabilities).max() < _SETTLED
            if is_settled or sweep == MOST_SWEEPS or budget.is_late():
                break
            is_moving = rng.random(len(graph.sizes)) < _MOVING
            probabilities = np.where(is_moving.repeat(graph.sizes), wanted, probabilities)
        return Field(wanted, energy + float(entr(probabilities).sum()))

    def _fields(self, probabilities: Floats) -> tuple[Floats, float]:
        """Return the expected log mass with each variable in each state, and with none fixed."""
        self.sweeps += 1
        return mean_fields(self._graph, self._offsets, self._edges, probabilities)
