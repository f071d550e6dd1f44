"""What a policy and a proposal get to see when a circuit has grown too large."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property

from ccinfer.backends.circuit import Circuit
from ccinfer.model.graph import Factor
from ccinfer.support.arrays import Floats
from ccinfer.support.budget import Budget


@dataclass
class Situation:
    """The circuit that is too large, and the partial sample that it belongs to."""

    circuit: Circuit
    candidates: Sequence[int]
    """The variables that the circuit mentions, in increasing order."""
    frontier: Set[int]
    """The candidates that also have factors outside the circuit."""
    assignment: Mapping[int, int]
    uncompiled: Callable[[], Sequence[Factor]]
    """Lists the factors that no circuit has yet. Most choices need not know."""
    budget: Budget = field(default_factory=Budget)
    counts: int = 0
    """How often the circuit was counted, which is most of the cost of a choice."""

    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, Mapping[int, Floats]]:
        """Return the log of the weighted model count, and each candidate's marginal."""
        self.budget.check_time()
        self.counts += 1
        return self.circuit.count(log_weights)

    @cached_property
    def plain_count(self) -> tuple[float, Mapping[int, Floats]]:
        """The count with no weights, which the policy and the proposal share."""
        return self.count({})

    @property
    def marginals(self) -> Mapping[int, Floats]:
        return self.plain_count[1]
