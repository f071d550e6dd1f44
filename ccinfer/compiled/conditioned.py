"""Cutset conditioning: a model that is too large for memory, as a sum over cutset assignments."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, Counts, Purpose, Ranked, Signature, States
from ccinfer.support.arrays import Floats, Integers, log_sum, normalized
from ccinfer.support.budget import Budget


class Conditioned(Compiled):
    """It has one row, with no inputs or outputs, and knows the weight of each assignment.

    `part` is compiled with the cutset given. The weights are sums or maxima by its purpose, and
    the other kind is computed when it is needed.
    """

    def __init__(self, part: Compiled, assignments: Integers, log_weights: Floats) -> None:
        self._part = part
        self._assignments = Batch(assignments)
        self._log_weights = log_weights
        self.signature = Signature(part.signature.graph, purpose=part.signature.purpose)
        self.size = part.size
        self.bytes_per_row = part.bytes_per_row
        self.seconds_per_row = len(assignments) * part.seconds_per_row

    def gradient(self, batch: Batch, budget: Budget) -> Counts:
        log_total = log_sum(self._log_sums(budget))
        return Counts(np.full(len(batch), log_total), np.empty((0, len(batch))))

    def best(self, batch: Batch, k: int, budget: Budget) -> Iterator[Ranked]:
        """Merge the assignments' rankings. One is only ranked when its best state is the next."""
        maxima = self._log_maxima(budget)
        descending = np.argsort(-maxima, kind="stable").tolist()
        order = [row for row in descending if maxima[row] > -np.inf]
        waiting: list[Ranked] = []
        for row, following in itertools.zip_longest(order, order[1:]):
            ranking = self._part.best(self._assignments[row : row + 1], k, budget)
            merged = heapq.merge(waiting, ranking, key=lambda ranked: -ranked[0])
            best_unranked = -np.inf if following is None else maxima[following]
            waiting = []
            for ranked in itertools.islice(merged, k):
                log_value, _ = ranked
                if log_value >= best_unranked and not waiting:
                    k -= 1
                    yield ranked
                else:
                    waiting.append(ranked)
            if not k:
                return

    def sample(
        self, batch: Batch, picks: Integers, rng: np.random.Generator, budget: Budget
    ) -> States:
        probabilities = normalized(self._log_sums(budget))
        chosen = rng.choice(len(self._assignments), len(picks), p=probabilities)
        return self._part.sample(self._assignments, chosen, rng, budget)

    def _log_sums(self, budget: Budget) -> Floats:
        if self.signature.purpose is Purpose.MAXIMA:
            return self._part.log_z(self._assignments, budget)
        return self._log_weights

    def _log_maxima(self, budget: Budget) -> Floats:
        if self.signature.purpose is Purpose.MAXIMA:
            return self._log_weights
        return self._part.log_max(self._assignments, budget)
