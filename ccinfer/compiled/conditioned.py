"""A model that is too large for one table, as the sum of its parts for each state of a cutset."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, Counts, Purpose, Ranked, Signature, States
from ccinfer.support.arrays import Floats, Integers, log_sum, normalized
from ccinfer.support.budget import Budget


class Conditioned(Compiled):
    """It has one row, with no inputs or outputs, and knows what each assignment weighs.

    Those weights are sums or maxima by the purpose of `part`, and the other kind is worked out.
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
        """An assignment is only opened when its own best state is the next."""
        is_known = self.signature.purpose is Purpose.MAXIMA
        tops = self._log_weights if is_known else self._part.log_max(self._assignments, budget)
        order = [row for row in np.argsort(-tops, kind="stable").tolist() if tops[row] > -np.inf]
        waiting: list[Ranked] = []
        for row, following in itertools.zip_longest(order, order[1:]):
            opened = self._part.best(self._assignments[row : row + 1], k, budget)
            merged = heapq.merge(waiting, opened, key=lambda ranked: -ranked[0])
            floor = -np.inf if following is None else tops[following]
            waiting = []
            for ranked in itertools.islice(merged, k):
                if ranked[0] >= floor and not waiting:
                    k -= 1
                    yield ranked
                else:
                    waiting.append(ranked)
            if not k:
                return

    def sample(
        self, batch: Batch, picks: Integers, rng: np.random.Generator, budget: Budget
    ) -> States:
        chosen = rng.choice(
            len(self._assignments), len(picks), p=normalized(self._log_sums(budget))
        )
        return self._part.sample(self._assignments, chosen, rng, budget)

    def _log_sums(self, budget: Budget) -> Floats:
        is_known = self.signature.purpose is not Purpose.MAXIMA
        return self._log_weights if is_known else self._part.log_z(self._assignments, budget)
