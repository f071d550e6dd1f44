"""Learn how to toss the coins so that a rare constraint is often met.

This is the cross-entropy method (Rubinstein, 1997). It starts from coins that are nearly fair,
where every way to meet the constraint shows up, and takes them back to their own chances in stages.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, rel_entr

from ccinfer.support.arrays import Floats, log_sum, normalized

_FEWEST_HITS = 300
_WARMING, _COOLING, _HOTTEST = 0.7, 1.15, 0.02
_STRAYS = 0.6  # events in a sample, of any coin, so that the least likely posteriors are known too
_STRONGEST, _KEPT = 0.95, 0.7
_BROADER = 1.5  # times as many extra events, in the share of the samples that looks for rarer ways


class Tilt(NamedTuple):
    beta: float
    """The coins' log odds are scaled by it. Samples only count once it is back at one."""
    pulls: Floats
    """How far each coin is moved toward its rare side, or if negative toward the other."""
    early_pulls: Floats
    """The strongest that each has been, at any stage."""
    stages: int = 0
    """That have had hits."""

    @classmethod
    def none(cls, coins: int) -> "Tilt":
        return cls(1.0, np.zeros(coins), np.zeros(coins))

    @property
    def is_ready(self) -> bool:
        return self.beta == 1 and self.stages > 1

    @property
    def is_hopeless(self) -> bool:
        return self.beta < _HOTTEST

    def target(self, chances: Floats) -> Floats:
        return chances if self.beta == 1 else expit(self.beta * logit(chances))

    def mixture(self, chances: Floats) -> list[Floats]:
        """One product can miss a way that shares no coin with the usual ones. Two are broader."""
        pulls, base = np.maximum(self.pulls, 0.0), self.target(chances)
        total, kinds = _BROADER * pulls.sum(), [self.pulls]
        for broad in (np.sqrt(pulls), np.sqrt(self.early_pulls)):
            broad = broad * total / (broad.sum() or 1) + _STRAYS / (1 + len(pulls))
            kinds.append(np.maximum(np.minimum(broad, 0.5), _KEPT * pulls))
        return [base + own * np.where(own > 0, 1 - base, base) for own in kinds]

    def log_weights(self, chances: Floats, hits: sparse.csr_array) -> Floats:
        """Weigh each against the whole mixture (Veach and Guibas, 1995)."""
        target, mixture = self.target(chances), np.array(self.mixture(chances))
        gains = np.zeros((hits.shape[1], len(mixture)))
        gains[: len(chances)] = (logit(mixture) - logit(target)).T
        ratios = hits @ gains + (np.log1p(-mixture) - np.log1p(-target)).sum(axis=1)
        return np.asarray(math.log(len(mixture)) - log_sum(ratios, axis=1))

    def taught(self, chances: Floats, hits: sparse.csr_array, log_weights: Floats) -> "Tilt":
        if (count := len(log_weights)) < _FEWEST_HITS:
            return self if self.is_ready else self._replace(beta=_WARMING * self.beta)
        # The few largest weights are cut down, which would bias an estimate but not a proposal.
        rank = count - math.isqrt(count) // 4 - 1
        weights = normalized(np.minimum(log_weights, np.partition(log_weights, rank)[rank]))
        base = self.target(chances)
        found = (weights @ hits)[: len(chances)].clip(0, 1)
        # A coin is left alone unless it stands out by more than any of so many would by luck.
        surprises = (rel_entr(found, base) + rel_entr(1 - found, 1 - base)) / (weights @ weights)
        gaps = np.where(surprises > math.log(1 + len(chances)) / 2, found - base, 0.0)
        pulls = gaps / np.where(gaps > 0, 1 - base, base)
        pulls = pulls.clip(-_STRONGEST, _STRONGEST)
        pulls = (pulls + self.pulls) / 2 if self.is_ready else pulls
        beta = min(1.0, _COOLING * self.beta)
        return Tilt(beta, pulls, np.maximum(self.early_pulls, pulls), self.stages + 1)
