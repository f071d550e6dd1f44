"""The circuit that a backend has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from ccinfer.model.graph import Factor, Scope
from ccinfer.support.arrays import Floats, log, normalized
from ccinfer.support.budget import Budget


class Circuit(ABC):
    """An immutable product of factors, in a form that can be summed over its variables.

    Subclass it to write a backend: a `CircuitBackend` makes a circuit of each factor, and the
    library multiplies, conditions and counts those. Variables and their states are integers.

    Attributes
    ----------
    size : int
        The number of edges, which is what ``size_limit`` bounds.

    See Also
    --------
    CircuitBackend : Turns factors into circuits.

    Examples
    --------
    A circuit of the reference backend, for one table over two binary variables:

    >>> import numpy as np
    >>> from ccinfer.backends.enumeration import EnumerationBackend
    >>> from ccinfer.model.graph import Factor, FactorGraph
    >>> from ccinfer.structure.elimination import eliminate
    >>> factor = Factor((0, 1), np.log([[1.0, 2.0], [3.0, 4.0]]))
    >>> graph = FactorGraph({0: 2, 1: 2}, [factor])
    >>> circuit = EnumerationBackend().compiler(graph, eliminate(graph, [0, 1]))(factor)
    >>> circuit.size
    4
    >>> log_total, marginals = circuit.multiply(circuit).condition({0: 1}).count({})
    >>> round(float(np.exp(log_total)), 6), marginals[1].round(6).tolist()
    (25.0, [0.36, 0.64])
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of edges. It may depend on how the circuit was built, and on nothing else."""

    @abstractmethod
    def multiply(self, other: Self) -> Self:
        """Return the product of two circuits.

        Parameters
        ----------
        other : Circuit
            A circuit from the same call of `CircuitBackend.compiler`. Neither operand mentions a
            variable that the other has fixed.

        Returns
        -------
        Circuit
            The product, over the variables of both. The operands are unchanged.

        Examples
        --------
        >>> import numpy as np
        >>> from ccinfer.backends.enumeration import EnumerationBackend
        >>> from ccinfer.model.graph import Factor, FactorGraph
        >>> from ccinfer.structure.elimination import eliminate
        >>> factor = Factor((0, 1), np.log([[1.0, 2.0], [3.0, 4.0]]))
        >>> graph = FactorGraph({0: 2, 1: 2}, [factor])
        >>> circuit = EnumerationBackend().compiler(graph, eliminate(graph, [0, 1]))(factor)
        >>> log_total, _ = circuit.multiply(circuit).count({})
        >>> round(float(np.exp(log_total)), 6)  # 1 + 4 + 9 + 16
        30.0
        """

    @abstractmethod
    def condition(self, assignment: Mapping[int, int]) -> Self:
        """Return the circuit with some of its variables fixed.

        Parameters
        ----------
        assignment : mapping of int to int
            The state of each variable to fix. It has at least one variable, and only variables
            that the circuit mentions.

        Returns
        -------
        Circuit
            A circuit that no longer mentions those variables. It is not normalised.

        Examples
        --------
        >>> import numpy as np
        >>> from ccinfer.backends.enumeration import EnumerationBackend
        >>> from ccinfer.model.graph import Factor, FactorGraph
        >>> from ccinfer.structure.elimination import eliminate
        >>> factor = Factor((0, 1), np.log([[1.0, 2.0], [3.0, 4.0]]))
        >>> graph = FactorGraph({0: 2, 1: 2}, [factor])
        >>> circuit = EnumerationBackend().compiler(graph, eliminate(graph, [0, 1]))(factor)
        >>> log_total, marginals = circuit.condition({0: 1}).count({})
        >>> round(float(np.exp(log_total)), 6), list(marginals)  # 3 + 4
        (7.0, [1])
        """

    @abstractmethod
    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, Mapping[int, Floats]]:
        """Return the weighted model count, and the marginal of each variable.

        Parameters
        ----------
        log_weights : mapping of int to numpy.ndarray
            For some of the circuit's variables, the log of an extra weight on each state.

        Returns
        -------
        log_total : float
            The log of the sum over all variables that the circuit mentions.
        marginals : mapping of int to numpy.ndarray
            The distribution of each of those variables. Only an impossible state may have a
            probability of zero. If the sum is zero, the marginals are unused.

        Examples
        --------
        >>> import numpy as np
        >>> from ccinfer.backends.enumeration import EnumerationBackend
        >>> from ccinfer.model.graph import Factor, FactorGraph
        >>> from ccinfer.structure.elimination import eliminate
        >>> factor = Factor((0, 1), np.log([[1.0, 2.0], [3.0, 4.0]]))
        >>> graph = FactorGraph({0: 2, 1: 2}, [factor])
        >>> circuit = EnumerationBackend().compiler(graph, eliminate(graph, [0, 1]))(factor)
        >>> log_total, marginals = circuit.count({1: np.log([1.0, 2.0])})
        >>> round(float(np.exp(log_total)), 6), marginals[1].round(6).tolist()
        (16.0, [0.25, 0.75])
        """


Compile = Callable[[Factor], Circuit]
"""Turns a factor into a circuit."""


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
    if not scope:
        return np.ones(())
    if len(scope) == 1:
        return marginals[scope[0]]
    log_joint = np.full(shape, -np.inf)
    for states in np.ndindex(*shape[:-1]):
        budget.check_time()
        observed = {v: only(s, size) for v, s, size in zip(scope, states, shape, strict=False)}
        log_total, conditionals = circuit.count(observed)
        if log_total > -np.inf:
            log_joint[states] = log_total + log(conditionals[scope[-1]])
    return normalized(log_joint)
