"""The reference backend: a circuit is the full table of its variables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.circuit import Circuit, Compile
from ccinfer.errors import TooLargeError
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, exp_positive, log_sum

MAX_STATES = 2**22


class EnumerationBackend(CircuitBackend):
    """Lists every joint state. It is slow and plainly correct, and refuses large models."""

    costs = costs.ENUMERATION

    def compiler(self, graph: FactorGraph, tree: EliminationTree) -> Compile:
        return _FullTable

    def predict_size(self, graph: FactorGraph, tree: EliminationTree) -> float:
        return float(min(graph.cells(tree.order), 2**900))


@dataclass(frozen=True)
class _FullTable(Circuit):
    table: Factor

    @property
    def size(self) -> int:
        return self.table.log_values.size

    def multiply(self, other: "_FullTable") -> "_FullTable":
        tables = self.table, other.table
        sizes = {v: n for t in tables for v, n in zip(t.scope, t.log_values.shape, strict=True)}
        if math.prod(sizes.values()) > MAX_STATES:
            raise TooLargeError(
                f"The model is too large for the enumeration backend, which lists at most "
                f"{MAX_STATES:,} joint states. Use backend='sdd', or a smaller size_limit."
            )
        return _FullTable(self.table.multiply(other.table))

    def condition(self, assignment: Mapping[int, int]) -> "_FullTable":
        return _FullTable(self.table.condition(assignment))

    def count(self, log_weights: Mapping[int, Floats]) -> tuple[float, dict[int, Floats]]:
        table = self.table
        for variable, weights in log_weights.items():
            table = table.multiply(Factor((variable,), weights))
        log_total = float(log_sum(table.log_values))
        if log_total == -math.inf:
            return log_total, {}
        joint = exp_positive(table.log_values - log_total)
        return log_total, {
            variable: joint.sum(axis=tuple(a for a in range(joint.ndim) if a != axis))
            for axis, variable in enumerate(table.scope)
        }
