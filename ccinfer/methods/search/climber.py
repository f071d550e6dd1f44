"""A memetic search: anneal a new assignment, improve it by blocks, and combine it with others.

The *elite* is the best assignment so far. Two are combined by solving exactly for the best mixture
of their states, which is optimal recombination.
"""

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
_PATIENCE = 3  # blocks in a row that gain nothing, after which polishing stops
_MOST_BLOCKS = 40  # in one polishing
_HIGHEST_RANK = 5  # at which a member leaves the population
_MOST_CELLS = 2**24  # of all clusters of one block
_BYTES_PER_CELL = 32
_WORK_PER_CELL = 8  # steps
_FEWEST_CELLS = 16  # that a cluster may have, however little effort there is
_FEWEST_FREED = 8  # variables, in a block around a centre
_TIE_BREAKING = 1e-6  # nats of noise in the ranking of states
_BOUND_STAGES = 10  # between which the clock is read
_MOST_BOUND_SWEEPS = 50  # in a stage

# No one setting suits all models, so each move draws its own: from a range, or by a share.
_KICKS_SHARE = 0.3  # of the annealings, that use `kernels.kick`
# A variable's gap is the least that it costs to move it. These are quantiles of the gaps.
_LOWEST_GAP = 0.05
_TYPICAL_GAP = (0.2, 0.9)
_HOTTEST = 0.3, 0.8  # of that gap; any hotter, and sweeps are spent on random states
_NEAR_THE_BEST_START = 0.3  # a deviation in the log of the temperature that has done best
_FRESH_SHARE = 0.7  # of the starts; the others reheat the elite
_PAIRS_SHARE = 0.3  # of the blocks: two states each, which lets the most variables in
_HANDICAP = 0.3, 3.0  # bits of noise in a block's order, so that no two tries are the same

_TRIAL_STEPS = 20  # the first sweeps of an annealing, which show what one costs
_MOST_STEPS = 10**6
_COOLER_STEPS = 1.5  # for the price of a hot one, as fewer variables move
_COOLING = 20  # times colder at the end, before a short tail that settles the smallest gaps
_GREEDY_SWEEPS = [1e-300] * 3  # their temperatures
# Times the usual cells of a block, where a gain counts most.
_EFFORT_FOR_THE_ELITE = 4.0
_EFFORT_TO_COMBINE = 2.0
_OFFER_SECONDS = 0.01  # to combine the elite with what another solver has found


class Candidates(NamedTuple):
    """One job's assignments. One of rank r has been combined from 2^r annealed ones."""

    elite: Integers
    members: tuple[Integers, ...] = ()
    ranks: tuple[int, ...] = ()
    best_start: tuple[float, float] = (-math.inf, 0.0)
    """The best value that annealing from a random start has reached, and from what temperature."""


class Climber:
    """What all jobs share, and none changes."""

    def __init__(self, graph: FactorGraph, budget: Budget) -> None:
        flat = graph.flat
        lowest, highest = flat.extremes()
        owners = flat.scopes.rows
        variables = flat.scopes.items
        self.holders = Ragged.grouping(variables, np.arange(len(owners)), len(flat.sizes))
        around = np.bincount(variables, (highest - lowest)[owners]).max(initial=0.0)
        # Annealing must be able to cross a zero, and a block must avoid one at any price.
        neighbours = adjacency(flat)
        indexes = self.holders, owners, starts_of(flat.sizes), neighbours
        self.soft_land = kernels.Landscape(flat.softened(around + 1), *indexes)
        self.land = self.soft_land
        if (flat.logs == -np.inf).any():
            self.land = kernels.Landscape(flat.softened((highest - lowest).sum() + 1), *indexes)
        self.adjacency_matrix = as_matrix(neighbours)
        self.sizes = flat.sizes
        self.variable_of = np.arange(len(self.sizes)).repeat(self.sizes)
        """For each state of each variable."""
        self.most_cells = min(_MOST_CELLS, budget.memory / _BYTES_PER_CELL)

    def value(self, states: Integers) -> float:
        """Return the log of the product at these states, with a penalty for each zero."""
        return float(self.land.graph.logs[kernels.cells_at(self.land.graph, states)].sum())

    def bound(self, seconds: float, budget: Budget) -> tuple[float, Integers]:
        """Return a certain upper bound, and the states that it points to."""
        graph = self.soft_land.graph
        logs = graph.logs.copy()
        cells_visited = np.diff(graph.table_starts)[self.land.owners].sum()
        per_sweep = costs.SECONDS_PER_SEARCH_STEP * (4 * cells_visited + 50 * len(self.land.owners))
        maxima = np.empty((np.diff(self.holders.starts).max(), self.sizes.max()))
        sweeps = max(1, min(_MOST_BOUND_SWEEPS, int(seconds / _BOUND_STAGES / per_sweep)))
        for _ in range(max(1, min(_BOUND_STAGES, int(seconds / per_sweep)))):
            shares = kernels.tighten(self.soft_land, logs, sweeps, maxima)
            if budget.seconds_left < 0:
                break
        tops = np.maximum.reduceat(logs, graph.table_starts[:-1])
        rounding = 1e-15 * math.sqrt(_BOUND_STAGES * sweeps) * np.abs(tops).sum()
        return math.fsum(tops.tolist()) + rounding, self.ranked(shares)[self.land.offsets[:-1]]

    def breed(
        self, population: Candidates, effort: float, seed: int, budget: Budget
    ) -> tuple[Candidates, int, float]:
        """Add assignments of about `effort` seconds each. Also return their number and the time.

        Members of equal rank are combined into one of the next, like carries in a binary counter.
        """
        climb = _Climb(self, np.random.default_rng(seed), effort, budget)
        count = 0
        climb.best_start = population.best_start
        elite = population.elite
        members = list(population.members)
        ranks = list(population.ranks)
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
                members.append(states)
                ranks.append(rank)
            elite = climb.block(elite, _EFFORT_FOR_THE_ELITE)
        bred = Candidates(elite, tuple(members), tuple(ranks), climb.best_start)
        return bred, count, climb.seconds

    def combine(self, first: Integers, second: Integers, rng: np.random.Generator) -> Integers:
        """Return a mixture of two assignments that is at least as good as both."""
        return _Climb(self, rng, _OFFER_SECONDS, Budget()).combine(first, second)

    def ranked(self, scores: Floats) -> Integers:
        """List each variable's states, best first."""
        return np.lexsort((-scores, self.variable_of)) - self.land.offsets[self.variable_of]


class _Climb:
    """One job's moves."""

    def __init__(
        self, climber: Climber, rng: np.random.Generator, effort: float, budget: Budget
    ) -> None:
        self._climber = climber
        self._rng = rng
        self._effort = effort
        self._budget = budget
        self._land = climber.land
        self.seconds = 0.0
        self.best_start = -math.inf, 0.0

    def anneal(self, elite: Integers) -> tuple[Integers, bool]:
        """Cool from a temperature at which some of the elite's variables would begin to move.

        Also tell whether the start was a random one, and not the elite.
        """
        land = self._climber.soft_land
        rng = self._rng
        gaps = self._gaps(elite)
        low, middle, high = np.quantile(gaps, [_LOWEST_GAP, rng.uniform(*_TYPICAL_GAP), 1.0])
        share_of_the_gap = rng.uniform(*_HOTTEST)
        # Where costs differ by orders of magnitude, the few largest decide.
        gap = middle if rng.random() < 0.5 else low * (high / low) ** rng.random()
        hottest = share_of_the_gap * gap
        if rng.random() < _KICKS_SHARE:
            states = elite.copy()
            hottest = low * (middle / low) ** rng.random() / 2
            work = 2 * self._effort / costs.SECONDS_PER_SEARCH_STEP
            self._charge(kernels.kick(land, states, hottest, work, self._seed()))
            return states, False

        _, best_temperature = self.best_start
        if best_temperature and rng.random() < 0.5:
            hottest = best_temperature * math.exp(rng.normal(0, _NEAR_THE_BEST_START))
        is_fresh = rng.random() < _FRESH_SHARE
        states = rng.integers(self._climber.sizes) if is_fresh else elite.copy()
        trial = np.full(_TRIAL_STEPS, hottest)
        cold = hottest / _COOLING
        work = kernels.anneal(land, states, trial, self._seed())
        in_time = _TRIAL_STEPS * self._effort / (costs.SECONDS_PER_SEARCH_STEP * work)
        steps = min(max(_TRIAL_STEPS, int(in_time * _COOLER_STEPS)), _MOST_STEPS)
        cooling = np.linspace(hottest, cold, steps)
        tail = np.geomspace(cold, min(cold, low / 4), steps // 5)
        temperatures = np.concatenate([cooling, tail, _GREEDY_SWEEPS])
        self._charge(work + kernels.anneal(land, states, temperatures, self._seed()))
        if is_fresh:
            self.best_start = max(self.best_start, (self._climber.value(states), float(hottest)))
        return states, is_fresh

    def polish(self, states: Integers) -> Integers:
        """Solve random blocks until several in a row gain nothing."""
        value = self._climber.value(states)
        failures = 0
        for _ in range(_MOST_BLOCKS):
            if failures == _PATIENCE or self._budget.seconds_left < 0:
                break
            states = self.block(states)
            before = value
            value = self._climber.value(states)
            failures = 0 if value > before + _CLEARLY else failures + 1
        return states

    def block(self, states: Integers, effort_scale: float = 1.0) -> Integers:
        """Free the variables nearest to a random one, each with its most promising states."""
        climber = self._climber
        rng = self._rng
        sizes = climber.sizes
        offsets = self._land.offsets
        count = len(states)
        fields = kernels.fields_at(self._land, states)
        fields[offsets[:-1] + states] = np.inf  # the present state must be the first option
        is_free = np.ones(count, dtype=bool)
        if rng.random() < 0.5:
            centre = rng.integers(count)
            nearest = csgraph.breadth_first_order(
                climber.adjacency_matrix, centre, return_predecessors=False
            )
            freed = int(_FEWEST_FREED * (count / _FEWEST_FREED) ** rng.random())  # log-uniform
            is_free[nearest[freed:]] = False
        widest = 2 if rng.random() < _PAIRS_SHARE else int(sizes.max() ** rng.random()) + 1
        counts = np.where(is_free, np.minimum(sizes, max(2, widest)), 1)
        ranks = np.arange(len(fields)) - offsets[climber.variable_of]  # within each variable
        if sizes.max() > 2:
            ranked = climber.ranked(fields + _TIE_BREAKING * rng.random(len(fields)))
        else:  # the present state, and then the other
            ranked = states.repeat(sizes) ^ ranks
        options = ranked[ranks < counts[climber.variable_of]]
        self._charge(20 * len(fields) + 4 * len(self._land.owners))
        return self._solve(states, Ragged(starts_of(counts), options), effort_scale)

    def combine(self, first: Integers, second: Integers) -> Integers:
        """Start from the better one, and let each variable take its state in either."""
        if self._climber.value(second) > self._climber.value(first):
            first, second = second, first
        same = first == second
        if same.all():
            return first
        is_option = np.c_[np.ones_like(same), ~same]
        options = Ragged(starts_of(is_option.sum(axis=1)), np.c_[first, second][is_option])
        return self._solve(first, options, _EFFORT_TO_COMBINE)

    def _gaps(self, states: Integers) -> Floats:
        """Return how far each variable's best field lies above its next, for those that differ."""
        land = self._climber.soft_land
        firsts = land.offsets[:-1]
        fields = kernels.fields_at(land, states)
        losses = np.maximum.reduceat(fields, firsts).repeat(self._climber.sizes) - fields
        gaps = np.minimum.reduceat(np.where(losses > _CLEARLY, losses, np.inf), firsts)
        return gaps[gaps < np.inf] if gaps.min() < np.inf else np.ones(1)

    def _seed(self) -> int:
        return int(self._rng.integers(2**32))

    def _solve(self, states: Integers, options: Ragged, effort_scale: float) -> Integers:
        """Solve a block, with clusters as large as the effort pays for."""
        free = max(1, len(options.items) - len(states))
        cells = effort_scale * self._effort / (_WORK_PER_CELL * costs.SECONDS_PER_SEARCH_STEP)
        bits = math.log2(max(_FEWEST_CELLS, min(cells, self._climber.most_cells) / free))
        handicaps = self._rng.uniform(*_HANDICAP) * self._rng.random(len(states))
        states, work = solve_block(self._land, states, options, handicaps, bits)
        self._charge(work)
        return states

    def _charge(self, work: int) -> None:
        """Add the forecast time of one move that took these steps."""
        self.seconds += costs.SECONDS_PER_SEARCH_STEP * work + costs.SECONDS_PER_SEARCH_MOVE
