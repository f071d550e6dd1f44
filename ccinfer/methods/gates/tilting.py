"""Learn a proposal for the basic events, under which a rare constraint is often met.

This is the cross-entropy method (Rubinstein, 1997), with tempering. A *hit* is a sample that meets
the constraint. While hits are few, the basic events are made more nearly fair, so that every way to
meet it shows up. They are then taken back to their true probabilities in stages.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, rel_entr

from ccinfer.support.arrays import Floats, log_sum, normalized

_FEWEST_HITS = 300  # to learn from
_BETA_AFTER_FEW_HITS = 0.7  # times what it was
_BETA_AFTER_A_STAGE = 1.15
_LOWEST_BETA = 0.02
_STRONGEST_PULL = 0.95
# The two broad components of the mixture look for rarer ways to meet the constraint.
_BROAD_EVENTS = 1.5  # times as many extra events in a sample as the learned pulls add
_UNIFORM_EVENTS = 0.6  # more, spread evenly, so that the least likely posteriors are known too
_LEAST_SHARE_OF_A_PULL = 0.7  # that they keep


class Tilt(NamedTuple):
    """The parameters of the proposal. They are saved by position.

    Every `probabilities` below is the true probability of each basic event's rarer side.
    """

    beta: float
    """The inverse temperature, which scales the log odds. Samples only count once it is one."""
    pulls: Floats
    """The share of the way that each probability is moved toward one, or if negative to zero."""
    early_pulls: Floats
    """The strongest that each has been, at any stage."""
    stages: int = 0
    """How many updates have had enough hits."""

    @classmethod
    def none(cls, event_count: int) -> "Tilt":
        return cls(1.0, np.zeros(event_count), np.zeros(event_count))

    @property
    def is_ready(self) -> bool:
        return self.beta == 1 and self.stages > 1

    @property
    def is_hopeless(self) -> bool:
        return self.beta < _LOWEST_BETA

    def target(self, probabilities: Floats) -> Floats:
        """Return the tempered probabilities, which the samples are weighed toward."""
        return probabilities if self.beta == 1 else expit(self.beta * logit(probabilities))

    def mixture(self, probabilities: Floats) -> list[Floats]:
        """Return the probabilities of the basic events in each of three components.

        The first has the learned pulls. It can miss a way to meet the constraint that shares no
        basic event with the usual ones, so the other two are broader.
        """
        upward = np.maximum(self.pulls, 0.0)
        target = self.target(probabilities)
        total = _BROAD_EVENTS * upward.sum()
        components = [self.pulls]
        for shape in (np.sqrt(upward), np.sqrt(self.early_pulls)):
            broad = shape * total / (shape.sum() or 1) + _UNIFORM_EVENTS / (1 + len(upward))
            components.append(np.maximum(np.minimum(broad, 0.5), _LEAST_SHARE_OF_A_PULL * upward))
        return [target + pulls * np.where(pulls > 0, 1 - target, target) for pulls in components]

    def log_weights(self, probabilities: Floats, hits: sparse.csr_array) -> Floats:
        """Weigh each hit against the whole mixture: the balance heuristic (Veach and Guibas, 1995).

        `hits` has a row for each hit, with a one for each of its events, the basic events first.
        """
        target = self.target(probabilities)
        mixture = np.array(self.mixture(probabilities))
        # The log of each component over the target: with no event, and what each event adds.
        if_none = (np.log1p(-mixture) - np.log1p(-target)).sum(axis=1)
        per_event = np.zeros((hits.shape[1], len(mixture)))
        per_event[: len(probabilities)] = (logit(mixture) - logit(target)).T
        log_ratios = hits @ per_event + if_none
        return np.asarray(math.log(len(mixture)) - log_sum(log_ratios, axis=1))

    def updated(self, probabilities: Floats, hits: sparse.csr_array, log_weights: Floats) -> "Tilt":
        """Return the next stage, which pulls each basic event to its frequency among the hits."""
        count = len(log_weights)
        if count < _FEWEST_HITS:
            return self if self.is_ready else self._replace(beta=_BETA_AFTER_FEW_HITS * self.beta)
        # The few largest weights are cut down, which would bias an estimate but not a proposal.
        rank = count - math.isqrt(count) // 4 - 1
        ceiling = np.partition(log_weights, rank)[rank]
        weights = normalized(np.minimum(log_weights, ceiling))
        target = self.target(probabilities)
        frequencies = (weights @ hits)[: len(probabilities)].clip(0, 1)
        # A basic event is left alone unless it stands out more than any of so many would by luck.
        divergences = rel_entr(frequencies, target) + rel_entr(1 - frequencies, 1 - target)
        log_likelihood_ratios = divergences / (weights @ weights)
        stands_out = log_likelihood_ratios > math.log(1 + len(probabilities)) / 2
        gaps = np.where(stands_out, frequencies - target, 0.0)
        pulls = gaps / np.where(gaps > 0, 1 - target, target)
        pulls = pulls.clip(-_STRONGEST_PULL, _STRONGEST_PULL)
        if self.is_ready:
            pulls = (pulls + self.pulls) / 2
        beta = min(1.0, _BETA_AFTER_A_STAGE * self.beta)
        return Tilt(beta, pulls, np.maximum(self.early_pulls, pulls), self.stages + 1)
