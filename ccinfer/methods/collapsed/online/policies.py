"""Which variable to sample next. A policy is a function of the partial sample alone."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from ccinfer.backends.circuit import only
from ccinfer.methods.collapsed.online.situation import Situation
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support.arrays import Floats, Integers

Policy = Callable[[Situation], int]

_TIE = 1e-9  # a count's last digits depend on the order of its sums, and a choice must not
_WEIGHT_IF_COMPILED = 0.1  # of a cluster whose own factors are all compiled
_LEAST_MARGINAL = 1e-300  # so that an impossible state causes no division by zero
_MOST_CELLS = 2**60  # so that a cluster's size fits a float


class PolicyContext(NamedTuple):
    """What stays the same for every choice of a run."""

    graph: FactorGraph
    tree: EliminationTree
    queried: Sequence[int]
    size_limit: float
    largest_product: float = math.inf


def min_entropy(context: PolicyContext) -> Policy:
    """MinEnt: the variable that the circuit is surest of."""

    def choose(situation: Situation) -> int:
        marginals = situation.marginals
        entropy_terms = entr(_concatenated(marginals, marginals))
        return _argmin(_sum_by_variable(entropy_terms, marginals))

    return choose


def frontier_distance(context: PolicyContext) -> Policy:
    """FD as the paper prints it: the variable whose farthest frontier variable is nearest."""
    graph = context.graph
    column = {variable: index for index, variable in enumerate(graph.cardinalities)}

    @lru_cache(maxsize=1024)
    def distances(source: int) -> Integers:
        steps = graph.distances([source])
        return np.array([steps.get(variable, len(column)) for variable in column], dtype=np.int32)

    def choose(situation: Situation) -> int:
        candidates = situation.candidates
        frontier = situation.frontier
        farthest = np.max([distances(v) for v in frontier or candidates[:1]], axis=0)
        # On a tie the frontier wins, because fixing it also shrinks every later product.
        return min(candidates, key=lambda v: (farthest[column[v]], v not in frontier))

    return choose


def farthest(context: PolicyContext) -> Policy:
    """FD as its authors' program has it: the compiled variable that is farthest from the query."""
    distances = context.graph.distances(context.queried)
    return lambda situation: max(situation.candidates, key=lambda v: distances.get(v, math.inf))


def rb_variance(context: PolicyContext) -> Policy:
    """RBVar: the variable that says least about the query, by the sum of P(q | x)^2 P(x).

    Until the circuit mentions a query variable every choice scores the same, and MinEnt decides.
    """
    fallback = min_entropy(context)

    def choose(situation: Situation) -> int:
        marginals = situation.marginals
        query = next((variable for variable in context.queried if variable in marginals), None)
        if query is None:
            return fallback(situation)
        plain = np.maximum(_concatenated(marginals, marginals), _LEAST_MARGINAL)
        terms = np.zeros_like(plain)
        for state in np.flatnonzero(marginals[query]).tolist():
            _, given = situation.count({query: only(state, len(marginals[query]))})
            terms += (_concatenated(given, marginals) * marginals[query][state]) ** 2 / plain
        return _argmin(_sum_by_variable(terms, marginals))

    return choose


def cutset(context: PolicyContext) -> Policy:
    """Take the variable that lies in the most oversized clusters ahead."""
    graph = context.graph
    tree = context.tree

    def choose(situation: Situation) -> int:
        scores = dict.fromkeys(situation.candidates, 0.0)
        ahead = {tree.bucket_of(factor.scope) for factor in situation.uncompiled()}
        for variable in tree.order:
            cluster = (tree.separators[variable] | {variable}).difference(situation.assignment)
            members = cluster.intersection(scores)
            if members:
                weight = 1.0 if variable in ahead else _WEIGHT_IF_COMPILED
                size = float(min(graph.cells(cluster), _MOST_CELLS)) * weight
                for member in members:
                    scores[member] += size
        return _argmin({variable: -math.log1p(score) for variable, score in scores.items()})

    return choose


def _concatenated(marginals: Mapping[int, Floats], variables: Iterable[int]) -> Floats:
    return np.concatenate([marginals[variable] for variable in variables])


def _sum_by_variable(terms: Floats, marginals: Mapping[int, Floats]) -> dict[int, float]:
    """Add up terms that lie end to end, one for each state of each of these variables."""
    starts = np.cumsum([0, *map(len, marginals.values())])[:-1]
    return dict(zip(marginals, np.add.reduceat(terms, starts).tolist(), strict=True))


def _argmin(scores: Mapping[int, float]) -> int:
    """Return the variable with the least score. Near ties go to the lowest number."""
    lowest = min(scores.values())
    return min(variable for variable, score in scores.items() if score <= lowest + _TIE)


POLICIES: dict[str, Callable[[PolicyContext], Policy]] = {
    "frontier_distance": frontier_distance,
    "farthest": farthest,
    "min_entropy": min_entropy,
    "rb_variance": rb_variance,
    "cutset": cutset,
}
