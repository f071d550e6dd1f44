"""Breed assignments: anneal a new one, improve it by blocks, and combine it with its equals."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ccinfer.methods.search import kernels
from ccinfer.methods.search.blocks import solve_block
from ccinfer.model.flat import Ragged, starts_of
from ccinfer.model.graph import FactorGraph
from ccinfer.structure.peeling import adjacency, as_matrix
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget

_CLEARLY = 1e-9  # a gain that is more than rounding
_KICKS_SHARE = 0.3
_PATIENCE = 3  # blocks in a row that gain nothing
_MOST_BLOCKS = 40
_HIGHEST_RANK = 5
_MOST_CELLS = 2**24  # of all clusters of one block
# The clock is read between stages; sweeps in each.
_BOUND_STAGES = 10
_MOST_BOUND_SWEEPS = 50

# No one setting suits all models, so each move draws its own: from a range, or by a share.
# Quantiles of what it costs to move one variable.
_LOWEST_GAP = 0.05
_TYPICAL_GAP = (0.2, 0.9)
_HOTTEST = 0.3, 0.8  # of that gap; any hotter, and sweeps are spent on a melt
_NEAR_THE_FAVOURITE = 0.3  # in the log of the temperature that has done best
_FRESH_SHARE = 0.7  # of the starts; the others reheat the elite
_PAIRS_SHARE = 0.3  # of the blocks: two states each, which lets the most variables in
_HANDICAP = 0.3, 3.0  # bits of noise in a block's order, so that no two tries are the same
# Of annealing; the first show what a step costs.
_TRIAL_STEPS = 20
_MOST_STEPS = 10**6
_COOLER_STEPS = 1.5  # for the price of a hot one, as fewer variables move
_COOLING = 20  # times colder at the end, before a short tail that settles the smallest gaps
# Times the usual cells, where a gain counts most.
_BOLD_FOR_THE_ELITE = 4.0
_BOLD_TO_COMBINE = 2.0
_OFFER_SECONDS = 0.01  # to combine the elite with what another solver has found


class Brood(NamedTuple):
    """One job's assignments. One of rank r has been combined from 2^r annealed ones."""

    elite: Integers
    members: tuple[Integers, ...] = ()
    ranks: tuple[int, ...] = ()
    favourite: tuple[float, float] = (-math.inf, 0.0)
    """The best value that annealing from a random start has reached, and from what temperature."""


class Climber:
    def __init__(self, graph: FactorGraph, budget: Budget) -> None:
        flat = graph.flat
        lowest, highest = flat.extremes()
        owners = flat.scopes.rows
        variables = flat.scopes.items
        self.holders = Ragged.grouping(variables, np.arange(len(owners)), len(flat.sizes))
        around = np.bincount(variables, (highest - lowest)[owners]).max(initial=0.0)
        # Annealing must be able to cross a zero, and a block must avoid one at any price.
        parts = self.holders, owners, starts_of(flat.sizes), adjacency(flat)
        self._gentle = kernels.Landscape(flat.softened(around + 1), *parts)
        self.land = self._gentle
        if (flat.logs == -np.inf).any():
            self.land = kernels.Landscape(flat.softened((highest - lowest).sum() + 1), *parts)
        self._matrix = as_matrix(parts[-1])
        self.sizes = flat.sizes
        self._variable_of = np.arange(len(self.sizes)).repeat(self.sizes)
        self._most_cells = min(_MOST_CELLS, budget.memory / 32)

    def value(self, states: Integers) -> float:
        return float(self.land.graph.logs[kernels.cells_at(self.land.graph, states)].sum())

    def bound(self, seconds: float, budget: Budget) -> tuple[float, Integers]:
        """Return a certain upper bound, and the states that it points to."""
        graph = self._gentle.graph
        logs = self._gentle.graph.logs.copy()
        per_sweep = costs.SECONDS_PER_SEARCH_STEP * (
            4 * np.diff(graph.table_starts)[self.land.owners].sum() + 50 * len(self.land.owners)
        )
        maxima = np.empty((np.diff(self.holders.starts).max(), self.sizes.max()))
        sweeps = max(1, min(_MOST_BOUND_SWEEPS, int(seconds / _BOUND_STAGES / per_sweep)))
        for _ in range(max(1, min(_BOUND_STAGES, int(seconds / per_sweep)))):
            shares = kernels.tighten(self._gentle, logs, sweeps, maxima)
            if budget.seconds_left < 0:
                break
        tops = np.maximum.reduceat(logs, graph.table_starts[:-1])
        rounding = 1e-15 * math.sqrt(_BOUND_STAGES * sweeps) * np.abs(tops).sum()
        return math.fsum(tops.tolist()) + rounding, self._ranked(shares)[self.land.offsets[:-1]]

    def breed(
        self, brood: Brood, effort: float, seed: int, budget: Budget
    ) -> tuple[Brood, int, float]:
        """Add newcomers of about `effort` seconds each. Also return their number and the work."""
        climb = _Climb(self, np.random.default_rng(seed), effort, budget)
        count = 0
        climb.favourite = brood.favourite
        elite = brood.elite
        members = list(brood.members)
        ranks = list(brood.ranks)
        while not count or (
            climb.seconds < budget.seconds and count < budget.samples and budget.seconds_left > 0
        ):
            states, is_fresh = climb.anneal(elite)
            states = climb.polish(states)
            rank = 0
            count = count + 1
            elite = climb.combine(elite, states)
            if not is_fresh:  # copies of the elite would soon crowd out all else
                continue
            while ranks and ranks[-1] == rank:
                states = climb.polish(climb.combine(members.pop(), states))
                rank = ranks.pop() + 1
                elite = climb.combine(elite, states)
            if rank < _HIGHEST_RANK:
                members = [*members, states]
                ranks = [*ranks, rank]
            elite = climb.block(elite, _BOLD_FOR_THE_ELITE)
        return Brood(elite, tuple(members), tuple(ranks), climb.favourite), count, climb.seconds

    def combine(self, first: Integers, second: Integers, rng: np.random.Generator) -> Integers:
        return _Climb(self, rng, _OFFER_SECONDS, Budget()).combine(first, second)

    def _ranked(self, scores: Floats) -> Integers:
        """List each variable's states, best first."""
        return np.lexsort((-scores, self._variable_of)) - self.land.offsets[self._variable_of]


class _Climb:
    """One job's moves."""

    def __init__(
        self, climber: Climber, rng: np.random.Generator, effort: float, budget: Budget
    ) -> None:
        self._of = climber
        self._rng = rng
        self._effort = effort
        self._budget = budget
        self._land = climber.land
        self.seconds = 0.0
        self.favourite = -math.inf, 0.0

    def anneal(self, elite: Integers) -> tuple[Integers, bool]:
        """Cool from a temperature at which some of the elite's variables would begin to move.

        Also tell whether the start was a random one, and not the elite.
        """
        land = self._of._gentle
        rng = self._rng
        sizes = self._of.sizes
        fields = kernels.fields_at(land, elite)
        gaps = np.maximum.reduceat(fields, land.offsets[:-1]).repeat(sizes) - fields
        gaps = np.minimum.reduceat(np.where(gaps > _CLEARLY, gaps, np.inf), land.offsets[:-1])
        gaps = gaps[gaps < np.inf] if gaps.min() < np.inf else np.ones(1)
        low, middle, high = np.quantile(gaps, [_LOWEST_GAP, rng.uniform(*_TYPICAL_GAP), 1.0])
        # Where costs differ by orders of magnitude, the few largest decide.
        hottest = rng.uniform(*_HOTTEST) * (
            middle if rng.random() < 0.5 else low * (high / low) ** rng.random()
        )
        if rng.random() < _KICKS_SHARE:
            states = elite.copy()
            hottest = low * (middle / low) ** rng.random() / 2
            work = 2 * self._effort / costs.SECONDS_PER_SEARCH_STEP
            self._charge(kernels.kick(land, states, hottest, work, int(rng.integers(2**32))))
            return states, False
        if self.favourite[1] and rng.random() < 0.5:
            hottest = self.favourite[1] * math.exp(rng.normal(0, _NEAR_THE_FAVOURITE))
        is_fresh = rng.random() < _FRESH_SHARE
        states = rng.integers(sizes) if is_fresh else elite.copy()
        trial = np.full(_TRIAL_STEPS, hottest)
        cold = hottest / _COOLING
        work = kernels.anneal(land, states, trial, int(rng.integers(2**32)))
        in_time = _TRIAL_STEPS * self._effort / (costs.SECONDS_PER_SEARCH_STEP * work)
        steps = min(max(_TRIAL_STEPS, int(in_time * _COOLER_STEPS)), _MOST_STEPS)
        cooling = np.linspace(hottest, cold, steps)
        tail = np.geomspace(cold, min(cold, low / 4), steps // 5)
        temperatures = np.concatenate([cooling, tail, [1e-300] * 3])
        self._charge(work + kernels.anneal(land, states, temperatures, int(rng.integers(2**32))))
        if is_fresh:
            self.favourite = max(self.favourite, (self._of.value(states), float(hottest)))
        return states, is_fresh

    def polish(self, states: Integers) -> Integers:
        value = self._of.value(states)
        failures = 0
        for _ in range(_MOST_BLOCKS):
            if failures == _PATIENCE or self._budget.seconds_left < 0:
                break
            states = self.block(states)
            before = value
            value = self._of.value(states)
            failures = 0 if value > before + _CLEARLY else failures + 1
        return states

    def block(self, states: Integers, effort_scale: float = 1.0) -> Integers:
        """Free the variables nearest to a random one, each with its most promising states."""
        of = self._of
        rng = self._rng
        offsets = self._land.offsets
        count = len(states)
        fields = kernels.fields_at(self._land, states)
        fields[offsets[:-1] + states] = np.inf
        is_free = np.ones(count, dtype=bool)
        starts = offsets[of._variable_of]
        if rng.random() < 0.5:
            near = csgraph.breadth_first_order(
                of._matrix, rng.integers(count), return_predecessors=False
            )
            is_free[near[int(8 * (count / 8) ** rng.random()) :]] = False
        widest = 2 if rng.random() < _PAIRS_SHARE else int(of.sizes.max() ** rng.random()) + 1
        counts = np.where(is_free, np.minimum(of.sizes, max(2, widest)), 1)
        ranked = of._ranked(fields + 1e-6 * rng.random(len(fields))) if of.sizes.max() > 2 else None
        if ranked is None:  # with two states there is nothing to rank
            ranked = states.repeat(of.sizes) ^ (np.arange(len(fields)) - starts)
        options = ranked[np.arange(len(fields)) - starts < counts[of._variable_of]]
        self._charge(20 * len(fields) + 4 * len(self._land.owners))
        return self._solve(states, Ragged(starts_of(counts), options), effort_scale)

    def combine(self, first: Integers, second: Integers) -> Integers:
        if self._of.value(second) > self._of.value(first):
            first, second = second, first
        same = first == second
        if same.all():
            return first
        options = np.c_[first, second][np.c_[np.ones_like(same), ~same]]
        return self._solve(first, Ragged(starts_of(2 - same), options), _BOLD_TO_COMBINE)

    def _solve(self, states: Integers, options: Ragged, effort_scale: float) -> Integers:
        free = max(1, len(options.items) - len(states))
        cells = effort_scale * self._effort / (8 * costs.SECONDS_PER_SEARCH_STEP)
        bits = math.log2(max(16, min(cells, self._of._most_cells) / free))
        handicaps = self._rng.uniform(*_HANDICAP) * self._rng.random(len(states))
        states, work = solve_block(self._land, states, options, handicaps, bits)
        self._charge(work)
        return states

    def _charge(self, work: int) -> None:
        self.seconds += costs.SECONDS_PER_SEARCH_STEP * work + costs.SECONDS_PER_SEARCH_MOVE
