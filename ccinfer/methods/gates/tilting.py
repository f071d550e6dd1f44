"""Learn how to toss the basic events so that a rare constraint is often met.

This is the cross-entropy method (Rubinstein, 1997). It starts from basic events that are nearly fair,
where every way to meet the constraint shows up, and takes them back to their own probabilities in stages.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, rel_entr

from ccinfer.support.arrays import Floats, log_sum, normalized

_FEWEST_HITS = 300
_WARMING = 0.7
_COOLING = 1.15
_HOTTEST = 0.02
_STRAYS = (
    0.6  # events in a sample, of any basic event, so that the least likely posteriors are known too
)
_STRONGEST = 0.95
_KEPT = 0.7
_BROADER = 1.5  # times as many extra events, in the share of the samples that looks for rarer ways


class Tilt(NamedTuple):
    beta: float
    """The basic events' log odds are scaled by it. Samples only count once it is back at one."""
    pulls: Floats
    """How far each basic event is moved toward its rare side, or if negative toward the other."""
    early_pulls: Floats
    """The strongest that each has been, at any stage."""
    stages: int = 0
    """That have had hits."""

    @classmethod
    def none(cls, basic_events: int) -> "Tilt":
        return cls(1.0, np.zeros(basic_events), np.zeros(basic_events))

    @property
    def is_ready(self) -> bool:
        return self.beta == 1 and self.stages > 1

    @property
    def is_hopeless(self) -> bool:
        return self.beta < _HOTTEST

    def target(self, probabilities: Floats) -> Floats:
        return probabilities if self.beta == 1 else expit(self.beta * logit(probabilities))

    def mixture(self, probabilities: Floats) -> list[Floats]:
        """One product can miss a way that shares no basic event with the usual ones. Two are broader."""
        pulls = np.maximum(self.pulls, 0.0)
        base = self.target(probabilities)
        total = _BROADER * pulls.sum()
        kinds = [self.pulls]
        for broad in (np.sqrt(pulls), np.sqrt(self.early_pulls)):
            broad = broad * total / (broad.sum() or 1) + _STRAYS / (1 + len(pulls))
            kinds.append(np.maximum(np.minimum(broad, 0.5), _KEPT * pulls))
        return [base + own * np.where(own > 0, 1 - base, base) for own in kinds]

    def log_weights(self, probabilities: Floats, hits: sparse.csr_array) -> Floats:
        """Weigh each against the whole mixture (Veach and Guibas, 1995)."""
        target = self.target(probabilities)
        mixture = np.array(self.mixture(probabilities))
        gains = np.zeros((hits.shape[1], len(mixture)))
        gains[: len(probabilities)] = (logit(mixture) - logit(target)).T
        ratios = hits @ gains + (np.log1p(-mixture) - np.log1p(-target)).sum(axis=1)
        return np.asarray(math.log(len(mixture)) - log_sum(ratios, axis=1))

    def taught(self, probabilities: Floats, hits: sparse.csr_array, log_weights: Floats) -> "Tilt":
        count = len(log_weights)
        if count < _FEWEST_HITS:
            return self if self.is_ready else self._replace(beta=_WARMING * self.beta)
        # The few largest weights are cut down, which would bias an estimate but not a proposal.
        rank = count - math.isqrt(count) // 4 - 1
        weights = normalized(np.minimum(log_weights, np.partition(log_weights, rank)[rank]))
        base = self.target(probabilities)
        found = (weights @ hits)[: len(probabilities)].clip(0, 1)
        # A basic event is left alone unless it stands out by more than any of so many would by luck.
        surprises = (rel_entr(found, base) + rel_entr(1 - found, 1 - base)) / (weights @ weights)
        gaps = np.where(surprises > math.log(1 + len(probabilities)) / 2, found - base, 0.0)
        pulls = gaps / np.where(gaps > 0, 1 - base, base)
        pulls = pulls.clip(-_STRONGEST, _STRONGEST)
        pulls = (pulls + self.pulls) / 2 if self.is_ready else pulls
        beta = min(1.0, _COOLING * self.beta)
        return Tilt(beta, pulls, np.maximum(self.early_pulls, pulls), self.stages + 1)
