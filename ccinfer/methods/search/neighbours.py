"""Good states near the best one, for a ranking of a model that will not compile."""

from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np

from ccinfer.compiled.base import Batch, Blueprint, Purpose, Ranked
from ccinfer.compiled.dense import Dense
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.heuristics import greedy_order
from ccinfer.support import costs
from ccinfer.support.budget import Budget


class Neighbours:
    """Ranks exactly within one forest after another, with the other variables held as they are."""

    def __init__(self, graph: FactorGraph, centre: dict[int, int], k: int) -> None:
        self._graph = graph
        self._k = k
        self._variables = list(graph.cardinalities)
        self._times_freed = dict.fromkeys(graph.cardinalities, 0)
        self._values = {self._key(centre): graph.log_value(centre)}
        """The log value of each assignment seen so far."""
        self._forests = 0

    @property
    def seconds_per_forest(self) -> float:
        k = self._k
        graph = self._graph
        visits = k * len(self._variables) / 2 + (1 + k / 8) * len(graph.factors)
        return costs.SECONDS_PER_LOG_FACTOR * visits

    def ranked(self) -> Iterator[Ranked]:
        """Yield the k best assignments so far, best first."""
        for key in self._leaders:
            yield self._values[key], dict(zip(self._variables, key, strict=True))

    def try_a_forest(self, rng: np.random.Generator, budget: Budget) -> None:
        """Free a forest of variables in one of the best assignments, and rank its k best states."""
        leaders = self._leaders
        attempt = self._forests
        # Every other time, the variables in which the leaders differ are freed first.
        is_first = np.zeros(len(self._variables), dtype=bool)
        if attempt % 2:
            is_first = np.ptp(leaders, axis=0) > 0
        goes_first = dict(zip(self._variables, is_first, strict=True))
        candidates = rng.permutation(self._variables).tolist()
        candidates.sort(key=lambda v: (not goes_first[v], self._times_freed[v]))
        forest = self._forest(candidates)
        # Three times in four it starts from the best, and otherwise from each leader in turn.
        start = leaders[attempt // 4 % len(leaders)] if attempt % 4 == 3 else leaders[0]
        pairs = zip(self._variables, start, strict=True)
        held = {variable: state for variable, state in pairs if variable not in forest}
        inner = self._graph.condition(held)
        tree = eliminate(inner, greedy_order(inner, None))
        tables = Dense(Blueprint(inner, purpose=Purpose.MAXIMA, tree=tree))
        for log_value, states in tables.best(Batch.single(), self._k, budget.without_deadline):
            self._values.setdefault(self._key(held | states), log_value)
            if budget.is_late():
                break
        for variable in forest:
            self._times_freed[variable] += 1
        self._forests += 1

    @property
    def _leaders(self) -> list[tuple[int, ...]]:
        return sorted(self._values, key=self._values.__getitem__, reverse=True)[: self._k]

    def _key(self, states: dict[int, int]) -> tuple[int, ...]:
        return tuple(map(states.__getitem__, self._variables))

    def _forest(self, variables: Sequence[int]) -> set[int]:
        """Take each variable in turn, unless it would close a cycle."""
        inside = set[int]()
        trees = nx.utils.UnionFind()
        for variable in variables:
            roots = [trees[other] for other in self._graph.neighbours[variable] & inside]
            if len(set(roots)) == len(roots):
                inside.add(variable)
                trees.union(variable, *roots)
        return inside
