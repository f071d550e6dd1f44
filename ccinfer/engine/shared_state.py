"""What the solvers of one part have in common. They know nothing else of each other."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from ccinfer.errors import require
from ccinfer.model.graph import FactorGraph
from ccinfer.model.question import Problem
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.structure.formula import Formula
from ccinfer.structure.modules import Modules
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.costs import DEFAULT_SECONDS, NEARLY_FREE

MANY_SAMPLES = 5_000  # fewer cannot tell which of two solvers is the better

_MOST_STATES = 16
_ALIKE = 0.05  # of the variables; two states that differ in fewer count as one mode


class Outlook(NamedTuple):
    """What the loop tells the solvers before each turn. Seconds are as forecast from sizes."""

    seconds: float = DEFAULT_SECONDS
    """That are still to come: the rest of this call, and what later calls are expected to add."""
    seconds_in_all: float = DEFAULT_SECONDS
    """With those that are spent."""
    samples: float = math.inf
    memory: float = math.inf
    """That no solver holds."""
    jobs: int = 1
    has_deadline: bool = False
    slowness: float = 1.0
    """Seconds by the clock for each of these."""
    has_answer: bool = False
    has_had_a_trial: bool = False
    """Whether the samplers have had long enough to show how they do."""
    is_sampled: bool = False
    """Whether a sampler has an answer."""
    is_sound: bool = False
    """Whether a sampler is doing well."""
    least_error: float = math.inf
    """Of any sampler that is neither guided nor challenged, as a Hellinger distance."""
    seconds_to_exact: float = math.inf
    """Until the soonest exact answer."""
    is_overdue: bool = False
    """Whether the call has reached its limit with no answer to give."""

    def relative(self, pace: float | None) -> float:
        """Return how many of these seconds one of a solver's own forecast takes."""
        return pace / self.slowness if pace and self.has_deadline else 1.0

    @property
    def allows_many_samples(self) -> bool:
        """Whether the call allows enough samples for several solvers to compete."""
        return self.samples >= MANY_SAMPLES

    @property
    def will_be_exact(self) -> bool:
        """Whether some solver is forecast to be exact in the time that is to come."""
        return self.seconds_to_exact <= self.seconds

    @property
    def is_nearly_exact(self) -> bool:
        """Whether the exact answer will come before anything else could get going."""
        return self.seconds_to_exact < NEARLY_FREE

    @property
    def needs_no_estimate(self) -> bool:
        """Whether the exact answer is near, and the call can still wait for it."""
        return self.is_nearly_exact and not self.is_overdue


class State(NamedTuple):
    """A possible state of every variable, in the graph's order."""

    log_value: float
    row: Integers


class Beliefs(NamedTuple):
    """From message passing. Both are logs, laid end to end in the graph's order."""

    of_variables: Floats
    messages: Floats
    """From each factor to each of its variables."""
    is_converged: bool


@dataclass(eq=False)
class SharedState:
    """Any solver may add to it, and any may start from it."""

    outlook: Outlook = field(default_factory=Outlook)
    """For the turn that is under way."""
    known_order: Sequence[int] = ()
    """For the whole network, from earlier questions."""
    tree: EliminationTree | None = None
    """The best order so far."""
    beliefs: Beliefs | None = None
    states: list[State] = field(default_factory=list)
    """Good ones that are far apart, the best first."""
    log_lower_bound: float = -math.inf
    log_upper_bound: float = math.inf
    """Certain bounds on the problem's total, or on its maximum."""
    formula: Formula | None = None
    gates: Modules | None = None
    is_tight: bool = False
    """Whether a search of the formula meets dead ends at every turn."""

    def offer(self, graph: FactorGraph, row: Integers) -> None:
        """Keep a state if it is possible, and is the best of those that are like it."""
        log_value = graph.flat.log_value(row)
        if log_value == -math.inf:
            return
        is_alike = [(other.row != row).sum() <= _ALIKE * len(row) for other in self.states]
        pairs = list(zip(self.states, is_alike, strict=True))
        if not any(alike and other.log_value >= log_value for other, alike in pairs):
            kept = [other for other, alike in pairs if not alike]
            kept.append(State(log_value, np.array(row, dtype=np.int64)))
            self.states = sorted(kept, key=lambda state: -state.log_value)[:_MOST_STATES]

    def dump(self) -> dict[str, Any]:
        return {
            "order": self.tree and list(self.tree.order),
            "beliefs": self.beliefs and list(self.beliefs),
            "states": [state.row for state in self.states],
            "log_bounds": [self.log_lower_bound, self.log_upper_bound],
            "is_tight": self.is_tight,
        }

    @classmethod
    def load(cls, data: Mapping[str, Any], problem: Problem) -> Self:
        shared_state = cls(is_tight=bool(data["is_tight"]))
        graph = problem.graph
        shared_state.log_lower_bound, shared_state.log_upper_bound = map(float, data["log_bounds"])
        order = data["order"]
        if order is not None:
            require(sorted(order) == sorted(graph.cardinalities), "order")
            shared_state.tree = eliminate(problem.structure, order)
        if data["beliefs"]:
            flat = graph.flat
            beliefs = Beliefs(*data["beliefs"])
            shapes = (flat.sizes.sum(),), (flat.sizes[flat.scopes.items].sum(),)
            for logs, shape in zip((beliefs.of_variables, beliefs.messages), shapes, strict=True):
                require(logs.shape == shape and logs.dtype == float, "beliefs")
                require(np.isfinite(logs).all(), "beliefs")
            shared_state.beliefs = beliefs
        for row in data["states"]:
            sizes = graph.flat.sizes
            require(row.shape == sizes.shape and ((row >= 0) & (row < sizes)).all(), "states")
            shared_state.offer(graph, row)
        return shared_state

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"formula": None, "gates": None}
