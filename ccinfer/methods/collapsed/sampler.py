"""The sampler: a population of distinct partial samples walks down the sample tree.

A deterministic policy makes the samples the leaves of a tree (Theorem 3 of the paper). At each
level every particle proposes all of its children, and resampling keeps a bounded number. A leaf
then weighs its exact mass times its *boost*, which is one over its probability of being reached
(the Horvitz-Thompson estimator). A population of one is the paper's Algorithm 1, and a population
as wide as the tree is exact inference.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ccinfer.engine.estimate import Round, Tally
from ccinfer.jit import kernel
from ccinfer.methods.collapsed import resampling
from ccinfer.methods.collapsed.visited import UNVISITED, Level, Visited
from ccinfer.support.arrays import Floats, Integers, log_sum
from ccinfer.support.budget import Budget

Particles = TypeVar("Particles")

# Floors, so that nothing possible underflows to zero.
_LEAST_SHARE = 1e-30  # of its parent's score; it fits a float32
_LEAST_SCORE = 1e-150
_LEAST_TOTAL = 1e-300  # so that a dead end causes no division by zero


class Leaves(NamedTuple):
    """The evaluated leaves of one round."""

    log_masses: Floats
    tallies: list[Tally]
    """The leaves summed, once for each row of log multipliers."""
    seconds: float
    """The work that led to them, priced from sizes and not by the clock, so that seeds repeat."""


class SampleTree(ABC, Generic[Particles]):
    """The choices that a sampler can make. `Particles` is a population of nodes at one depth."""

    output_count: int
    log_upper_bound = np.inf
    working_bytes = 0.0
    """What each thread needs to evaluate leaves while others do."""
    spare_width = 1
    """How many particles are worth walking down for each leaf that is evaluated."""

    @abstractmethod
    def affordable(self, seconds: float, memory: float, past_cost: float) -> tuple[int, int]:
        """Return how many leaves a round can evaluate, and how wide it can walk.

        `past_cost` is the seconds that a sample has taken so far, or infinity.
        """

    @abstractmethod
    def root(self, budget: Budget) -> Particles: ...

    @abstractmethod
    def branch(self, particles: Particles, weights: Floats) -> Floats | None:
        """Estimate each child's mass relative to its parent's, or return None at the leaves.

        The result has a row for each particle. Only children that are impossible may get zero.
        `weights` is the part of the whole mass that each particle is thought to stand for.
        """

    @abstractmethod
    def descend(
        self, particles: Particles, parents: Integers, states: Integers, budget: Budget
    ) -> Particles:
        """Return the children that these `parents` have in these `states`."""

    @abstractmethod
    def evaluate(
        self, particles: Particles, paths: Integers, log_multipliers: Floats, budget: Budget
    ) -> Leaves:
        """Compute the leaves exactly. `paths` has a row of the states chosen for each."""


Evaluate = Callable[[Particles, Integers, Floats, Budget], Leaves]


class Drawn(NamedTuple):
    """A finished round that the sampler has not yet taken note of."""

    round: Round
    levels: list[Level]
    newly_summed: Tally


class Sampler:
    """Draws rounds of leaves that no earlier round has drawn, always from the same tree."""

    def __init__(self, output_count: int, memory: float) -> None:
        self.visited = Visited(memory)
        self.summed = Tally.zero(output_count)
        """The exact sum of the leaves in `visited`."""
        self.log_lower_bound = -math.inf

    def draw(
        self,
        tree: SampleTree[Particles],
        shape: tuple[int, int],
        rng: np.random.Generator,
        budget: Budget,
        evaluate: Evaluate[Particles] | None = None,
    ) -> Drawn:
        """Walk a population down, evaluate some of its leaves, and estimate the whole sum.

        `shape` is the number of leaves and the width of the walk. The estimate is unbiased
        whatever came before. Nothing changes until the result is given to `note`.
        """
        count, width = shape
        walk = _Walk(self.visited, rng)
        particles = tree.root(budget)
        while (ratios := tree.branch(particles, walk.scores)) is not None:
            budget.check_time()
            parents, states = walk.step(ratios, width)
            particles = tree.descend(particles, parents, states, budget)
        if walk.levels:  # a tree that is one leaf has no reason to wait for numba
            # One more step, with a single child each, thins the leaves down to `count`.
            parents, states = walk.step(np.ones((len(walk.scores), 1)), count)
            particles = tree.descend(particles, parents, states, budget)

        paths = walk.paths()
        log_inverse_inclusion = walk.log_inverse_inclusion
        remembered = (log_inverse_inclusion <= self.visited.largest_log_boost) & (
            not walk.is_complete
        )
        # Two sums: the estimate of all unvisited leaves, and the exact mass of those remembered.
        log_multipliers = np.stack([log_inverse_inclusion, np.where(remembered, 0.0, -np.inf)])
        leaves = (evaluate or tree.evaluate)(particles, paths, log_multipliers, budget)
        weighted, newly_summed = leaves.tallies
        if not walk.levels:
            samples = 0
        elif walk.is_complete:
            samples = len(paths)
        else:
            samples = count
        outcome = Round(
            total=self.summed + weighted,
            samples=samples,
            log_weights=leaves.log_masses + log_inverse_inclusion,
            log_inverse_inclusion=log_inverse_inclusion,
            paths=paths,
            remembered=remembered,
            seconds=leaves.seconds,
            is_exact=walk.is_complete,
        )
        return Drawn(outcome, walk.levels, newly_summed)

    def note(self, drawn: Drawn) -> None:
        """Mark the round's leaves as visited."""
        if not drawn.round.is_exact:
            log_seen = log_sum(drawn.round.log_weights - drawn.round.log_inverse_inclusion)
            log_seen = np.logaddexp(self.summed.log_mass, log_seen)
            self.log_lower_bound = max(self.log_lower_bound, float(log_seen))
            self.visited.add(drawn.levels, drawn.round.remembered)
            self.summed += drawn.newly_summed


class _Walk:
    """The bookkeeping of one round: scores, inclusion probabilities and ancestry."""

    def __init__(self, visited: Visited, rng: np.random.Generator) -> None:
        self._visited = visited
        self._rng = rng
        self._nodes = visited.children[:1]
        self.scores = np.ones(1)
        """The part of the whole mass that each particle is thought to stand for."""
        self.log_inverse_inclusion = np.zeros(1)
        self.levels: list[Level] = []
        self.is_complete = True
        """Whether every unvisited child has been kept so far."""

    def step(self, ratios: Floats, width: int) -> tuple[Integers, Integers]:
        """Keep at most `width` children, and return the parent and the state of each."""
        visited = self._visited
        scores, priorities, shares = _expand(self.scores, ratios, self._nodes, visited.remaining)
        threshold = resampling.threshold_for(priorities, width)
        offset, phase = self._rng.random(2)
        rotation = resampling.rotation_at(len(self.levels))
        chosen = resampling.select(
            priorities.reshape(ratios.shape), threshold, offset, phase, rotation
        )
        self.is_complete &= threshold == 0
        self.levels.append(
            Level(self._nodes, shares, self.log_inverse_inclusion.astype(np.float32), chosen)
        )
        self.scores, boosts, parents, self._nodes = _inherit(
            chosen, ratios.shape[1], scores, priorities, threshold, self._nodes, visited.children
        )
        self.log_inverse_inclusion = self.log_inverse_inclusion[parents] + np.log(boosts)
        return parents, chosen - parents * ratios.shape[1]

    def paths(self) -> Integers:
        """Return a row of the states chosen for each leaf, by tracing its ancestry."""
        paths = np.empty((len(self.levels), len(self.scores)), dtype=np.int32)
        particles = np.arange(len(self.scores), dtype=np.int32)
        for depth, level in reversed(list(enumerate(self.levels))):
            particles, paths[depth] = np.divmod(level.chosen[particles], level.shares.shape[1])
        return paths[:-1].T  # the last step only thins the leaves


@kernel
def _expand(
    scores: Floats, ratios: Floats, nodes: Integers, remaining: Floats
) -> tuple[Floats, Floats, NDArray[np.float32]]:
    """Score every child. Its priority is the part of its score that is still unvisited."""
    count, width = ratios.shape
    child_scores = np.empty(count * width)
    priorities = np.empty(count * width)
    shares = np.empty((count, width), np.float32)
    for particle in range(count):
        total = _LEAST_TOTAL
        for state in range(width):
            total += ratios[particle, state]
        for state in range(width):
            ratio = ratios[particle, state]
            child = particle * width + state
            left = 1.0 if nodes[particle] == UNVISITED else remaining[nodes[particle] + state]
            shares[particle, state] = max(ratio / total, _LEAST_SHARE) if ratio > 0 else 0.0
            child_scores[child] = max(scores[particle] * ratio, _LEAST_SCORE) if ratio > 0 else 0.0
            priorities[child] = child_scores[child] * left
    return child_scores, priorities, shares


@kernel
def _inherit(
    chosen: Integers,
    width: int,
    scores: Floats,
    priorities: Floats,
    threshold: float,
    nodes: Integers,
    children: Integers,
) -> tuple[Floats, Floats, Integers, Integers]:
    """Return the chosen children's scores, boosts, parents and nodes in the trie."""
    kept_scores = np.empty(len(chosen))
    boosts = np.empty(len(chosen))
    parents = np.empty_like(chosen)
    kept_nodes = np.empty_like(chosen)
    total = 0.0
    for index, child in enumerate(chosen):
        parent = np.uint32(child) // np.uint32(width)
        parents[index] = parent
        node = nodes[parent]
        kept_nodes[index] = node if node == UNVISITED else children[node + child - parent * width]
        boosts[index] = max(1.0, threshold / priorities[child])
        kept_scores[index] = scores[child] * boosts[index]
        total += kept_scores[index]
    return kept_scores * (1 / total), boosts, parents, kept_nodes
