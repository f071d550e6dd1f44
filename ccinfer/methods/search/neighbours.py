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
        self._forests = 0

    @property
    def seconds_per_forest(self) -> float:
        k = self._k
        graph = self._graph
        visits = k * len(self._variables) / 2 + (1 + k / 8) * len(graph.factors)
        return costs.SECONDS_PER_LOG_FACTOR * visits

    def ranked(self) -> Iterator[Ranked]:
        for key in self._leaders:
            yield self._values[key], dict(zip(self._variables, key, strict=True))

    def try_a_forest(self, rng: np.random.Generator, budget: Budget) -> None:
        leaders = self._leaders
        turn = self._forests
        # In odd turns, the variables in which the leaders differ are freed together.
        differs = dict(zip(self._variables, np.ptp(leaders, axis=0) * (turn % 2) > 0, strict=True))
        shuffled = rng.permutation(self._variables).tolist()
        forest = self._forest(
            sorted(shuffled, key=lambda v: (not differs[v], self._times_freed[v]))
        )
        start = leaders[turn // 4 % len(leaders) if turn % 4 == 3 else 0]  # mostly from the best
        held = {
            v: state for v, state in zip(self._variables, start, strict=True) if v not in forest
        }
        inner = self._graph.condition(held)
        tree = eliminate(inner, greedy_order(inner, None))
        tables = Dense(Blueprint(inner, purpose=Purpose.MAXIMA, tree=tree))
        for log_value, states in tables.best(Batch.single(), self._k, budget.unhurried):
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
        inside = set[int]()
        trees = nx.utils.UnionFind()
        for variable in variables:
            roots = [trees[other] for other in self._graph.neighbours[variable] & inside]
            if len(set(roots)) == len(roots):
                inside.add(variable)
                trees.union(variable, *roots)
        return inside
