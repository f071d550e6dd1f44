"""What a circuit backend has to provide, and what it gets for free."""

from abc import ABC, abstractmethod

from ccinfer.backends.circuit import Compile
from ccinfer.backends.recompiling import Recompiling
from ccinfer.compiled.base import Blueprint, Compiled, Purpose
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support.budget import Budget
from ccinfer.support.costs import CircuitCosts
from ccinfer.support.steps import Steps


class CircuitBackend(ABC):
    """A way to represent products of factors as circuits.

    Subclass it, write `compiler`, and pass an instance as an estimator's ``backend``. The other
    members serve the built-in backends, and may change.

    Attributes
    ----------
    costs : CircuitCosts
        Rough sizes, times and memory for each edge, from which work is planned.
    costs_of_maxima : CircuitCosts or None
        The same for most probable states, if those cost something else.

    See Also
    --------
    Circuit : What a backend compiles factors to.

    Examples
    --------
    A backend that keeps a circuit as one table of logs:

    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import Circuit, CircuitBackend, CollapsedCompilationInference
    >>> from ccinfer.model.graph import Factor
    >>> @dataclass(frozen=True)
    ... class Table(Circuit):
    ...     factor: Factor
    ...
    ...     @property
    ...     def size(self):
    ...         return self.factor.log_values.size
    ...
    ...     def multiply(self, other):
    ...         return Table(self.factor.multiply(other.factor))
    ...
    ...     def condition(self, assignment):
    ...         return Table(self.factor.condition(assignment))
    ...
    ...     def count(self, log_weights):
    ...         factor = self.factor
    ...         for variable, weights in log_weights.items():
    ...             factor = factor.multiply(Factor((variable,), weights))
    ...         joint = np.exp(factor.log_values)
    ...         if not joint.any():
    ...             return -np.inf, {}
    ...         marginals = {
    ...             variable: np.einsum(joint, range(joint.ndim), [axis]) / joint.sum()
    ...             for axis, variable in enumerate(factor.scope)
    ...         }
    ...         return np.log(joint.sum()), marginals
    >>> class OneTable(CircuitBackend):
    ...     def compiler(self, graph, tree):
    ...         return Table
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> rain = TabularCPD("rain", 2, [[0.8], [0.2]])
    >>> model.add_cpds(rain, TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    >>> infer = CollapsedCompilationInference(model, backend=OneTable(), presolve=False)
    >>> infer.query(["rain"], {"wet": 1}).values.round(3).tolist()
    [0.308, 0.692]
    """

    costs: CircuitCosts = CircuitCosts()
    costs_of_maxima: CircuitCosts | None = None

    @abstractmethod
    def compiler(self, graph: FactorGraph, tree: EliminationTree) -> Compile:
        """Return a function that turns a factor into a circuit.

        Only circuits from the same function are multiplied, roughly in the order of `tree`.

        Parameters
        ----------
        graph : FactorGraph
            Its ``cardinalities`` map each variable to its number of states, and its ``factors``
            are all that may be compiled.
        tree : EliminationTree
            Its ``order`` is the order in which variables will be finished, for backends that lay
            circuits out in advance.

        Returns
        -------
        callable
            It takes one of ``graph.factors``, and returns a `Circuit`. A factor has a ``scope`` of
            increasing integers, and ``log_values`` with an axis for each of them.

        Examples
        --------
        >>> import numpy as np
        >>> from ccinfer.backends.enumeration import EnumerationBackend
        >>> from ccinfer.model.graph import Factor, FactorGraph
        >>> from ccinfer.structure.elimination import eliminate
        >>> factor = Factor((0, 1), np.log([[1.0, 2.0], [3.0, 4.0]]))
        >>> graph = FactorGraph({0: 2, 1: 2}, [factor])
        >>> circuit = EnumerationBackend().compiler(graph, eliminate(graph, [0, 1]))(factor)
        >>> circuit.size
        4
        """

    def costs_for(self, purpose: Purpose) -> CircuitCosts:
        """Return the prices of one kind of operation.

        Parameters
        ----------
        purpose : Purpose
            What the circuit will be used for.

        Returns
        -------
        CircuitCosts
            `costs_of_maxima` if it applies and is set, and otherwise `costs`.
        """
        if purpose is Purpose.MAXIMA and self.costs_of_maxima is not None:
            return self.costs_of_maxima
        return self.costs

    def predict_size(self, graph: FactorGraph, tree: EliminationTree) -> float:
        """Forecast the size of a circuit, without compiling it.

        Parameters
        ----------
        graph : FactorGraph
            The factors to be multiplied.
        tree : EliminationTree
            It eliminates the variables that the circuit would mention.

        Returns
        -------
        float
            The number of edges expected.
        """
        costs = self.costs
        return costs.edges_per_cell * tree.total_cells + costs.edges_per_variable * len(tree.order)

    def share(self, blueprint: Blueprint, budget: Budget) -> Compiled:
        """Build a compiled model, which many rows of evidence can share.

        Parameters
        ----------
        blueprint : Blueprint
            The factors, their elimination tree, and what goes in and comes out for each row.
        budget : Budget
            The time, memory and edges that compiling may use.

        Returns
        -------
        Compiled
            By default, one that calls `compiler` anew for each row.
        """
        size = self.predict_size(blueprint.graph, blueprint.tree)
        return Recompiling(self.compiler, blueprint, size, self.costs)

    def share_in_steps(self, blueprint: Blueprint, budget: Budget) -> Steps[Compiled]:
        """Do the work of `share` in a generator, so that it can be paused.

        Parameters
        ----------
        blueprint : Blueprint
            As for `share`.
        budget : Budget
            As for `share`.

        Yields
        ------
        float
            The seconds that the next step is forecast to take, or zero. The generator's return
            value is the compiled model.
        """
        yield 0.0
        return self.share(blueprint, budget)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
