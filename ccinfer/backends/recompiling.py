"""A compiled model from any backend's `Circuit`, which can only count and condition.

A draw is a chain of marginals, and a maximum is a best-first search with counts as its bounds.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ccinfer.backends.circuit import Circuit, Compile, posterior
from ccinfer.compiled.base import Batch, Blueprint, Compiled, Counts, Ranked, States
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.structure.products import plan_products
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget
from ccinfer.support.costs import SECONDS_TO_RECOMPILE_A_FACTOR, CircuitCosts

Compiler = Callable[[FactorGraph, EliminationTree], Compile]

_SAFE_LOG_RANGE = 600.0  # that even a backend of plain floats can hold
_POWER_GROWTH = 32.0  # each time that a search stalls
_HIGHEST_POWER = 1e12  # beyond which rounding takes over
_PATIENCE = 20  # counts for each variable and each state found, before the power rises
_DEPTH_BONUS = 1e-11  # of a log, for each variable: of two equal bounds, the deeper goes first


class Recompiling(Compiled):
    """A compiled model that keeps no circuit, and builds one anew for every row."""

    signature: Blueprint
    is_threadsafe = False

    def __init__(
        self, compiler: Compiler, blueprint: Blueprint, size: float, costs: CircuitCosts
    ) -> None:
        self._compiler = compiler
        self.signature = blueprint
        self.size = int(size)
        per_edge = costs.compile_seconds_per_edge + costs.count_seconds_per_edge
        overhead = SECONDS_TO_RECOMPILE_A_FACTOR * (len(blueprint.graph.factors) + 1)
        self.seconds_per_row = per_edge * self.size + overhead
        self._order = blueprint.tree.order[::-1]

    def gradient(self, batch: Batch, budget: Budget) -> Counts:
        blueprint = self.signature
        counts = Counts(np.empty(len(batch)), np.zeros((blueprint.offsets[-1], len(batch))))
        for row in range(len(batch)):
            graph = batch.graph_of(blueprint, row)
            circuit = self._compile(graph, budget)
            log_total, marginals = circuit.count({})
            counts.log_totals[row] = log_total
            if log_total > -np.inf:
                for scope, start in zip(blueprint.outputs, blueprint.offsets, strict=False):
                    table = posterior(circuit, marginals, scope, graph.shape(scope), budget)
                    counts.posteriors[start : start + table.size, row] = table.ravel()
        return counts

    def sample(
        self, batch: Batch, picks: Integers, rng: np.random.Generator, budget: Budget
    ) -> States:
        """Draw one variable after another. Draws that agree so far share a circuit."""
        draws: States = {variable: np.empty(len(picks), np.int64) for variable in self._order}
        if not self._order:
            return self._with_given(draws, batch, picks)
        for row in np.unique(picks).tolist():
            whole = self._compile(batch.graph_of(self.signature, row), budget)
            waiting = [(whole, dict[int, int](), 0, np.flatnonzero(picks == row))]
            while waiting:
                budget.check_time()
                circuit, last_drawn, depth, members = waiting.pop()
                if last_drawn:
                    circuit = circuit.condition(last_drawn)
                variable = self._order[depth]
                _, marginals = circuit.count({})
                marginal = np.asarray(marginals[variable])
                states = rng.choice(len(marginal), len(members), p=marginal / marginal.sum())
                draws[variable][members] = states
                if depth + 1 < len(self._order):
                    for state in np.unique(states).tolist():
                        agreeing = members[states == state]
                        waiting.append((circuit, {variable: state}, depth + 1, agreeing))
        return self._with_given(draws, batch, picks)

    def best(self, batch: Batch, k: int, budget: Budget) -> Iterator[Ranked]:
        """Yield the `k` most probable states, by searching the model raised to a power.

        A power of the model has the same ranking, and its sums are tighter bounds on the maximum.
        The power is only raised beyond the range of a float when the search stalls.
        """
        graph = batch.graph_of(self.signature, 0)
        given = self._given_states(batch)
        lowest, highest = graph.flat.extremes()
        power = max(1.0, _SAFE_LOG_RANGE / (1 + float((highest - lowest).sum())))
        seen: set[tuple[int, ...]] = set()
        while True:
            patience = _PATIENCE * (len(self._order) + 1) if power < _HIGHEST_POWER else math.inf
            for states in self._search(graph, power, patience, budget):
                if states is None:
                    break
                if states not in seen:
                    seen.add(states)
                    assignment = dict(zip(self._order, states, strict=True))
                    yield graph.log_value(assignment), assignment | given
                if len(seen) == k:
                    return
            else:  # no possible state is left
                return
            power *= _POWER_GROWTH

    def _search(
        self, graph: FactorGraph, power: float, patience: float, budget: Budget
    ) -> Iterator[tuple[int, ...] | None]:
        """Yield every possible state, the best first, or None after `patience` counts in vain."""
        highest = graph.flat.extremes()[1].tolist()
        factors = [
            Factor(factor.scope, np.asarray(power * (factor.log_values - top)))
            for factor, top in zip(graph.factors, highest, strict=True)
        ]
        whole = self._compile(FactorGraph(graph.cardinalities, factors), budget)
        if whole.count({})[0] == -math.inf:
            return
        # An entry's circuit is conditioned on all but the last of its states.
        waiting: list[tuple[float, int, tuple[int, ...], Circuit]] = [(0.0, 0, (), whole)]
        tie_breakers = itertools.count(1)
        counted = 0
        while waiting:
            budget.check_time()
            _, _, states, circuit = heapq.heappop(waiting)
            depth = len(states)
            if depth == len(self._order):
                counted = 0
                yield states
                continue
            counted += 1
            if counted > patience:
                yield None
            if states:
                circuit = circuit.condition({self._order[depth - 1]: states[-1]})
            log_total, marginals = circuit.count({})
            probabilities = marginals[self._order[depth]] if log_total > -math.inf else ()
            for state in np.flatnonzero(probabilities).tolist():
                bound = (log_total + math.log(probabilities[state])) / power
                if depth + 1 == len(self._order):  # a marginal may have been floored
                    assignment = dict(zip(self._order, (*states, state), strict=True))
                    bound = graph.log_value(assignment) - math.fsum(highest)
                key = -bound - _DEPTH_BONUS * (depth + 1)
                heapq.heappush(waiting, (key, next(tie_breakers), (*states, state), circuit))

    def _compile(self, graph: FactorGraph, budget: Budget) -> Circuit:
        """Multiply the circuits of all factors, bucket by bucket."""
        tree = self.signature.tree
        circuits = dict(enumerate(map(self._compiler(graph, tree), graph.factors)))
        products = plan_products(graph, tree, [factor.scope for factor in graph.factors])
        for index, (left, right, _) in enumerate(products, start=len(circuits)):
            budget.check_time()
            circuit = circuits.pop(left)
            circuits[index] = circuit if right is None else circuit.multiply(circuits.pop(right))
        return circuits.popitem()[1]
