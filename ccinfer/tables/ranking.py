"""The best joint states in order, from one pass of maxima (Lawler, 1972; Nilsson, 1998)."""

import heapq
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ccinfer.model.graph import FactorGraph
from ccinfer.tables import buckets


def best_first(graph: FactorGraph, order: Sequence[int]) -> Iterator[dict[int, int]]:
    """Yield every possible state. Each follows an earlier one up to a point, and then departs."""
    tables = buckets.of_logs(graph.mentioning_all().factors)
    found = buckets.Buckets(tables, order, buckets.max_of_logs)
    if any(logs == -np.inf for _, logs in found.left_over):
        return
    steps, ties = list(reversed(found.clusters.items())), itertools.count()
    waiting: list[tuple[float, int, list[int], int, list[int]]] = [(0.0, 0, [], 0, [])]
    while waiting:
        regret, _, earlier, shared, departure = heapq.heappop(waiting)
        path = earlier[:shared] + departure
        states = {variable: state for (variable, _), state in zip(steps, path, strict=False)}
        for variable, cluster in steps[len(path) :]:
            scores = np.zeros(graph.cardinalities[variable])
            for scope, logs in cluster.tables:
                scores += logs[tuple(slice(None) if v == variable else states[v] for v in scope)]
            losses = (scores.max() - scores).tolist()
            best = states[variable] = losses.index(0.0)
            for state, loss in enumerate(losses):
                if state != best and loss < np.inf:
                    heapq.heappush(waiting, (regret + loss, next(ties), path, len(path), [state]))
            path.append(best)
        yield states
