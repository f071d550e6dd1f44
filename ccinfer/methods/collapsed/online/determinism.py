"""Keep the sampler away from impossible states (the paper's appendix on determinism)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.circuit import Circuit
from ccinfer.errors import TooLargeError
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.heuristics import greedy_order, min_fill
from ccinfer.structure.products import plan_products
from ccinfer.support.arrays import Booleans, log
from ccinfer.support.budget import Budget

Domains = Mapping[int, Booleans]
"""The states still allowed, for the variables that have lost some."""

_LOGS = np.array([-np.inf, 0.0])  # of false and true
_LARGEST_PRODUCT = 16  # times the oracle's limit; a larger product is not even tried


class Oracle(ABC):
    """Tells which states are still possible, given a partial sample."""

    size = 0
    """The edges that one call of `narrow` has to count."""

    @abstractmethod
    def narrow(self, domains: Domains, variable: int | None) -> Domains | None:
        """Rule out more states after `variable` was restricted, or return None if none is left."""


def logical_base(graph: FactorGraph) -> FactorGraph:
    """Return the constraints: the factors that have zeros, with every other entry set to one."""
    constraints = [
        Factor(f.scope, log(f.log_values > -np.inf)) for f in graph.factors if f.has_zeros
    ]
    variables = sorted({variable for factor in constraints for variable in factor.scope})
    return FactorGraph({v: graph.cardinalities[v] for v in variables}, constraints)


def make_oracle(
    graph: FactorGraph, backend: CircuitBackend, limit: float, budget: Budget
) -> Oracle:
    """Compile the logical base, or fall back on propagation if it needs more than `limit` edges."""
    base = logical_base(graph)
    if base.factors and limit:
        try:
            return CompiledOracle(base, backend, limit, budget)
        except TooLargeError:
            pass
    return PropagatingOracle(base)


class CompiledOracle(Oracle):
    """Knows exactly which states are possible, so that no sample is rejected."""

    def __init__(self, base: FactorGraph, backend: CircuitBackend, limit: float, budget: Budget):
        order = greedy_order(base, min_fill)
        if len(order) < len(base.cardinalities):
            raise TooLargeError
        tree = eliminate(base, order)
        compile_factor = backend.compiler(base, tree)
        circuits: dict[int, Circuit] = dict(enumerate(map(compile_factor, base.factors)))
        products = plan_products(base, tree, [factor.scope for factor in base.factors])
        for index, (left, right, scope) in enumerate(products, start=len(circuits)):
            budget.check_time()
            circuit = circuits.pop(left)
            if right is not None:
                other = circuits.pop(right)
                if min(base.cells(scope), circuit.size * other.size) > _LARGEST_PRODUCT * limit:
                    raise TooLargeError
                circuit = circuit.multiply(other)
            if circuit.size > limit:
                raise TooLargeError
            circuits[index] = circuit
        self._circuit = circuits.popitem()[1]
        self._variables = base.cardinalities
        self.size = self._circuit.size

    def narrow(self, domains: Domains, variable: int | None) -> Domains | None:
        if variable is not None and variable not in self._variables:
            return domains
        allowed = {v: _LOGS.take(states) for v, states in domains.items() if v in self._variables}
        log_total, marginals = self._circuit.count(allowed)
        if log_total == -math.inf:
            return None
        narrowed = dict(domains)
        for other, marginal in marginals.items():
            if 0 in marginal.tolist():
                narrowed[other] = marginal > 0
        return narrowed


class PropagatingOracle(Oracle):
    """Arc consistency: cheap and never wrong, but blind to conflicts that span a loop."""

    def __init__(self, base: FactorGraph) -> None:
        self._constraints: dict[int | None, list[Factor]] = {}
        for factor in base.factors:
            for variable in factor.scope:
                self._constraints.setdefault(variable, []).append(factor)

    def narrow(self, domains: Domains, variable: int | None) -> Domains | None:
        narrowed = dict(domains)
        waiting = list(self._constraints.get(variable, ()))
        while waiting:
            constraint = waiting.pop()
            possible = constraint.log_values == 0
            axes = range(len(constraint.scope))
            for axis, other in enumerate(constraint.scope):
                if other in narrowed:
                    possible &= narrowed[other].reshape([-1 if a == axis else 1 for a in axes])
            if not possible.any():
                return None
            for axis, other in enumerate(constraint.scope):
                states = possible.any(axis=tuple(a for a in axes if a != axis))
                count_before = narrowed[other].sum() if other in narrowed else len(states)
                if states.sum() < count_before:
                    narrowed[other] = states
                    waiting += [c for c in self._constraints[other] if c is not constraint]
        return narrowed
