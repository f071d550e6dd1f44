"""SDDs that PySDD multiplies, conditions and counts by itself, with no kernel to wait for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from pysdd.sdd import SddNode

from ccinfer.backends.circuit import Circuit
from ccinfer.backends.sdd.encoding import encode
from ccinfer.backends.sdd.formulas import Formulas, Numbering
from ccinfer.backends.sdd.stack import DeepStack
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support.arrays import Booleans, Floats, exp_positive


class PySddCompiler:
    """Turns the factors of one graph into SDDs of one manager."""

    def __init__(self, graph: FactorGraph, tree: EliminationTree) -> None:
        self._encoded = {factor: encode(factor) for factor in graph.factors}
        self._trackers = {v: encode(graph.ones((v,)), tracked=True) for v in tree.order}
        factors = [*self._trackers.values(), *self._encoded.values()]
        self._numbering = numbering = Numbering(graph, tree, factors)
        self._log_weights = np.zeros(numbering.count + 1)  # of the positive literals, by number
        for encoded, parameters in numbering.parameters.items():
            self._log_weights[parameters.start : parameters.stop] = encoded.log_weights[:, 0]
        # The Boolean variables that say which state each model variable is in.
        self._indicators = {
            v: numbering.parameters[tracker] for v, tracker in self._trackers.items()
        }
        self.stack = DeepStack(numbering.vtree.depth)
        self.formulas = self.stack.run(Formulas, numbering)

    def __call__(self, factor: Factor) -> "PySddCircuit":
        return self.stack.run(self._compile, factor)

    def _compile(self, factor: Factor) -> "PySddCircuit":
        node = self.formulas.manager.true()
        used = np.zeros(len(self._log_weights), dtype=bool)
        for encoded in (self._encoded[factor], *(self._trackers[v] for v in factor.scope)):
            node &= self.formulas.factor(encoded)
            used[self._numbering.parameters[encoded]] = True
        for variable in factor.scope:
            used[self._numbering.bits[variable]] = True
        log_scale = self._encoded[factor].log_scale
        return PySddCircuit(self, node, frozenset(factor.scope), used, log_scale)

    def count(
        self, circuit: "PySddCircuit", log_weights: Mapping[int, Floats]
    ) -> tuple[float, dict[int, Floats]]:
        """Count with PySDD itself: for a single set of weights, flattening would cost more."""
        if circuit.node.is_false():
            return -np.inf, {}
        # A count covers all of the manager's variables, so the unused ones are pinned to false.
        positive = np.where(circuit.used, self._log_weights, -np.inf)
        for variable, weights in log_weights.items():
            positive[self._indicators[variable]] += weights
        negative = np.zeros(self._numbering.count)
        literal_weights = np.append(negative, positive[1:])
        counter = circuit.node.wmc(log_mode=True)
        try:
            counter.set_literal_weights_from_array(literal_weights)
            log_total = counter.propagate() + circuit.log_scale
            logs = [counter.literal_pr(n) for v in circuit.variables for n in self._indicators[v]]
        finally:
            del counter  # kept alive by a traceback, it could outlive its manager and crash
        if log_total == -np.inf:
            return log_total, {}
        probabilities = exp_positive(logs)
        marginals = {}
        start = 0
        for variable in circuit.variables:
            end = start + len(self._indicators[variable])
            marginals[variable] = probabilities[start:end]
            start = end
        return log_total, marginals


@dataclass(frozen=True, eq=False)
class PySddCircuit(Circuit):
    """A node of the compiler's manager, times a constant."""

    compiler: PySddCompiler
    node: SddNode
    variables: frozenset[int]
    used: Booleans
    """Which of the manager's Boolean variables belong to the factors in this circuit."""
    log_scale: float

    @cached_property
    def size(self) -> int:
        return int(self.compiler.stack.run(self.node.size))

    def multiply(self, other: "PySddCircuit") -> "PySddCircuit":
        if other.compiler is not self.compiler:  # PySDD would give a wrong answer in silence
            raise ValueError("Circuits from different compilers cannot be multiplied.")
        return PySddCircuit(
            self.compiler,
            self.compiler.stack.run(self.compiler.formulas.conjoin, self.node, other.node),
            self.variables | other.variables,
            self.used | other.used,
            self.log_scale + other.log_scale,
        )

    def condition(self, assignment: Mapping[int, int]) -> "PySddCircuit":
        # A conjunction stops at the variable's level, where PySDD's `condition` walks everything.
        formulas = self.compiler.formulas

        def conjoin() -> SddNode:
            states = (formulas.state(*item) for item in assignment.items())
            return formulas.conjoin(self.node, reduce(formulas.conjoin, states))

        node = self.compiler.stack.run(conjoin)
        return replace(self, node=node, variables=self.variables.difference(assignment))

    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, dict[int, Floats]]:
        return self.compiler.stack.run(self.compiler.count, self, log_weights)
