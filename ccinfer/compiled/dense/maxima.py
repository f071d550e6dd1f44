"""Max-product bucket elimination on tables of logs, for the maximum and the k best states."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ccinfer.compiled.base import Batch, Blueprint, Ranked
from ccinfer.compiled.dense.program import TOO_LARGE, Price
from ccinfer.compiled.ranking import Path, best_first
from ccinfer.errors import TooLargeError
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.tables import buckets
from ccinfer.tables.buckets import Buckets

_BYTES_PER_MESSAGE_CELL = 4  # for each cell of a cluster, whose message is at most half as large


class Maxima:
    seconds_to_build = 0.0

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        factors = len(blueprint.graph.factors)
        self.size = int(blueprint.tree.total_cells)
        largest = max(blueprint.tree.cells.values(), default=1)
        overhead = costs.SECONDS_PER_LOG_FACTOR * factors / buckets.rows_per_batch(self.size)
        self.price = Price(
            seconds=costs.SECONDS_PER_LOG_CELL * (self.size + factors) + overhead,
            shared_seconds=0.0,
            bytes=_BYTES_PER_MESSAGE_CELL * self.size + costs.BYTES_PER_LOG_CELL * largest,
        )

    def log_max(self, batch: Batch, budget: Budget) -> Floats:
        self._check_room(budget)
        blueprint = self._blueprint
        step = buckets.rows_per_batch(self.size)
        factors = blueprint.graph.mentioning_all().factors
        log_maxima = np.zeros(len(batch))
        for start in range(0, len(batch), step):
            rows = batch[start : start + step]
            columns = dict(zip(blueprint.given, rows.states.T, strict=True))
            tables = [buckets.for_rows(factor, columns) for factor in factors]
            scopes = [(*scope, buckets.ROW) for scope in blueprint.inputs]
            tables += zip(scopes, rows.tables(blueprint), strict=True)
            eliminated = Buckets(tables, blueprint.tree.order, buckets.max_of_logs, budget)
            for _, logs in eliminated.left_over:
                log_maxima[start : start + step] += logs
        return log_maxima

    def best(self, batch: Batch, k: int, budget: Budget) -> Iterator[Ranked]:
        self._check_room(budget)
        tables = buckets.of_logs(batch.graph_of(self._blueprint, 0).factors)
        eliminated = Buckets(tables, self._blueprint.tree.order, buckets.max_of_logs, budget)
        log_max = math.fsum(float(logs) for _, logs in eliminated.left_over)
        if log_max > -math.inf:
            for regret, choices in best_first(partial(_follow, eliminated), k):
                states = zip(reversed(eliminated.clusters), choices.tolist(), strict=True)
                yield log_max - regret, dict(states)

    def _check_room(self, budget: Budget) -> None:
        if self.price.bytes > max(budget.memory, costs.BYTES_PER_LOG_CELL * buckets.BATCH_CELLS):
            raise TooLargeError(TOO_LARGE)


def _follow(eliminated: Buckets, prefix: Integers) -> Path:
    """Choose a state for each variable, from the last that was eliminated to the first."""
    clusters = list(reversed(eliminated.clusters.items()))
    states = {v: state for (v, _), state in zip(clusters, prefix.tolist(), strict=False)}
    steps = []
    options = []
    regrets = []
    for step, (variable, cluster) in enumerate(clusters[len(prefix) :], start=len(prefix)):
        scores: Floats = np.zeros(1)
        for scope, logs in cluster.tables:
            index = tuple(slice(None) if v == variable else states[v] for v in scope)
            scores = scores + logs[index]
        losses = (scores.max() - scores).tolist()
        states[variable] = losses.index(0.0)
        for state, loss in enumerate(losses):
            if state != states[variable] and loss < math.inf:
                steps.append(step)
                options.append(state)
                regrets.append(loss)
    choices = np.array(list(states.values()), dtype=np.int64)
    return Path(choices, np.array(steps, np.int64), np.array(options, np.int64), np.array(regrets))
