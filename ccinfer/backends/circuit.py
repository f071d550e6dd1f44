"""The circuit that a backend has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from ccinfer.model.graph import Factor, Scope
from ccinfer.support.arrays import Floats, log, normalized
from ccinfer.support.budget import Budget


class Circuit(ABC):
    """An immutable product of factors."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of edges. It may depend on how the circuit was built, and on nothing else."""

    @abstractmethod
    def multiply(self, other: Self) -> Self:
        """Return the product. Neither operand mentions a variable that the other has fixed."""

    @abstractmethod
    def condition(self, assignment: Mapping[int, int]) -> Self:
        """Return the circuit with some of its variables fixed, and no longer mentioned."""

    @abstractmethod
    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, Mapping[int, Floats]]:
        """Return the log of the sum over all variables mentioned, and the marginal of each.

        `log_weights` gives extra weights to the states of some of those variables. Only an
        impossible state may have a marginal of zero. If the sum is zero, the marginals are unused.
        """


Compile = Callable[[Factor], Circuit]


def only(state: int, cardinality: int) -> Floats:
    """Return the log weights that observe `state`."""
    return log(np.arange(cardinality) == state)


def posterior(
    circuit: Circuit,
    marginals: Mapping[int, Floats],
    scope: Scope,
    shape: Sequence[int],
    budget: Budget,
) -> Floats:
    """Return the joint posterior of `scope`, from a count for each state of all but the last."""
    if len(scope) <= 1:
        return marginals[scope[0]] if scope else np.ones(())
    log_joint = np.full(shape, -np.inf)
    for states in np.ndindex(*shape[:-1]):
        budget.check_time()
        observed = {v: only(s, size) for v, s, size in zip(scope, states, shape, strict=False)}
        log_total, rest = circuit.count(observed)
        if log_total > -np.inf:
            log_joint[states] = log_total + log(rest[scope[-1]])
    return normalized(log_joint)
