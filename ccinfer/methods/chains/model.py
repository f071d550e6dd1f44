"""A problem made ready for chains: everything that moves them, and nothing that changes."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import networkx as nx
import numpy as np
from scipy import sparse

from ccinfer.engine.settings import Settings
from ccinfer.methods.chains import kernels
from ccinfer.methods.chains.collapse import collapse
from ccinfer.methods.chains.simd import CHAINS, CHUNK, GROUPS, Floats32
from ccinfer.methods.chains.sites import (
    FIRST_MEMBER,
    FIRST_NEIGHBOUR,
    FIRST_TERM,
    SITE_SIZE,
    TO_BITS,
    VARIABLE,
    WIDTH,
    Sites,
    lay_out,
)
from ccinfer.methods.chains.windows import Window, region_around
from ccinfer.methods.chains.zeros.program import Crossings
from ccinfer.methods.chains.zeros.ties import Ties, find_ties
from ccinfer.model.flat import FlatGraph, Ragged, places_of, starts_of
from ccinfer.model.graph import FactorGraph
from ccinfer.model.outputs import Outputs
from ccinfer.model.question import Problem
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.garbage import collector_paused

WINDOW_EDGES = 20_000  # in the circuit of one window
BYTES_PER_STATE = 1000  # of the sums that one job holds
CONDITIONAL = 0  # on the middle axis of `Sums.singles`, where the residuals come second

_LONGEST_RUN = 256  # sweeps between two sums in double precision
_RUN_SECONDS = 0.05  # between two looks at the clock
_LONGEST_STRIDE = 64  # sweeps between two readings of a window
_MARGIN = 100.0  # nats by which a zero loses to anything possible
# For the forecast of a sweep.
_MOST_LOOK_UPS = 12  # that one row of a term is charged, however wide it is
_SWEEP_OVERHEAD = 10  # its fixed cost, in states of a site


class Moves(NamedTuple):
    """What moves the chains besides single variables. It is learned from how they mix."""

    blocks: tuple[tuple[int, ...], ...] = ()
    regions: tuple[tuple[int, ...], ...] = ()
    """Each is an elimination order, and is drawn from a circuit."""


class Sums(NamedTuple):
    """Running sums over sweeps. The first two have a column for each group of chains."""

    singles: Floats
    """Indexed by state of any variable, by conditional or residual, and by group."""
    outputs: Floats
    """Of the problem, if a window reads them."""
    counts: Floats
    """How many sweeps are in the first, and how many readings in the second."""

    @property
    def sweeps(self) -> float:
        return cast(float, self.counts[0])

    @property
    def readings(self) -> float:
        return cast(float, self.counts[1])

    def __add__(self, other: Any) -> "Sums":
        return Sums(*map(np.add, self, other))


class ChainModel:
    """States are an array with a row for each variable of the problem, and a column per chain."""

    @collector_paused()
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        moves: Moves,
        _: Budget,
        given: Sequence[int] = (),
    ) -> None:
        """The `given` variables stay as the caller sets them, which may differ between chains."""
        graph = problem.graph
        self.places = places_of(problem.graph.cardinalities)
        fixed = set(given)
        factors, self.log_constant, clusters = collapse(graph, fixed)
        self.given = self.places[list(given)]
        kept = {v: size for v, size in graph.cardinalities.items() if v not in clusters}
        self.graph = FactorGraph(kept, factors)
        ties = find_ties(self.graph, fixed) if graph.has_zeros else Ties(nx.Graph(), [], [])
        links = [link for *_, link in ties.trees.edges(data="link")]
        bound = fixed.union(*(factors[k].scope for k in ties.trees))
        self.free = {variable: size for variable, size in kept.items() if variable not in bound}
        """The variables that can be drawn from their tables alone."""
        # The factors in trees go last, and after them the clusters of the collapsed variables.
        factors = [factors[k] for k in sorted(range(len(factors)), key=ties.trees.__contains__)]
        self._factor_count = len(factors)
        self._plain_count = len(factors) - len(ties.trees)
        self.flat = graph.flat
        if clusters or links:
            self.flat = FlatGraph.of(graph.cardinalities, [*factors, *clusters.values()])
        self.sizes = self.flat.sizes
        self.offsets = starts_of(self.flat.sizes)
        self.state_type = np.min_scalar_type(self.sizes.max(initial=1) - 1)
        moving = self.places[list(kept.keys() - links - fixed)]
        self.log_states = float(np.log(self.sizes[moving]).sum())
        """The log of the number of joint states, which is log Z at an infinite temperature."""
        self.moves = Moves(self._among_free(moves.blocks), self._among_free(moves.regions))
        self._lay_out(self.places[list(self.free)], self.places[links], self.places[list(clusters)])
        self._crossings = None
        if ties.trees or ties.blocks or ties.swaps:
            self._crossings = Crossings(
                self.graph, ties, self.places, self.offsets, self.widest_range, fixed
            )
            self._sweep_seconds += self._crossings.seconds + costs.SECONDS_PER_CALL

        wanted = problem.outputs
        self._reader = self._reader_for(problem, settings, given)
        self.has_outputs = bool(wanted.count)
        self._output_count = wanted.count if self._reader else 0
        picked = self.places[[] if self._reader else [variable for (variable,) in wanted.positions]]
        self.picks = _ranges(self.offsets[picked], self.sizes[picked])
        """Where the outputs are among the states of all variables, unless a window reads them."""
        nothing = Outputs(graph, ())
        self._movers = [
            Window(self.graph, region, nothing, self.places, settings.backend)
            for region in self.moves.regions
        ]
        windows = [self._reader, *self._movers] if self._reader else self._movers
        window_seconds = sum(window.seconds for window in windows)
        # Windows are used once in a stride of sweeps, so that they get about a third of the time.
        self._stride = math.ceil(2 * window_seconds / self._sweep_seconds) or _LONGEST_RUN
        if self._reader:  # however cheap sweeps are, more of them must mean more readings
            self._stride = min(self._stride, _LONGEST_STRIDE)
        self.seconds_per_sweep = self._sweep_seconds + window_seconds / self._stride
        in_time = max(1, min(_LONGEST_RUN, int(_RUN_SECONDS / self._sweep_seconds)))
        self._sweeps_per_call = 1 if self._crossings else in_time

    def random_states(self, rng: np.random.Generator, given: Integers | int = 0) -> Integers:
        shape = len(self.sizes), CHAINS
        states = rng.integers(self.sizes[:, None], size=shape, dtype=self.state_type)
        states[self.given] = given
        return states

    def log_values(self, states: Integers, *, softened: bool = False) -> Floats:
        """Return each chain's log mass, with the collapsed variables summed out.

        The `softened` model is the one that is annealed. It has a penalty in place of each zero.
        """
        graph = self._softened if softened else self.flat
        logs = self.log_constant + kernels.log_values(graph, self._plain_count, states.ravel())
        if self._crossings and self._plain_count < self._factor_count:
            logs += self._crossings.log_values(states, softened=softened)
        return logs

    def anneal(
        self, states: Integers, betas: Floats, rng: np.random.Generator, budget: Budget
    ) -> Floats:
        """Sweep at each inverse temperature, and return the softened log values before each."""
        trace = np.empty((len(betas), CHAINS))
        per_call = self._sweeps_per_call
        for start in range(0, len(betas), per_call):
            budget.check_time()
            if self._crossings or start % _LONGEST_RUN < per_call:  # single precision drifts
                values = self.log_values(states, softened=True)
            stage = betas[start : start + per_call]
            gains = kernels.anneal(
                self.sites, self._annealed_sites, states.ravel(), _keys(rng), stage
            )
            totals = values + gains.cumsum(axis=0, dtype=np.float64) / TO_BITS
            trace[start] = values
            trace[start + 1 : start + len(stage)] = totals[:-1]
            values = totals[-1]
            if self._crossings:
                self._crossings.anneal(states, stage[0], _keys(rng))
        return trace

    def run(
        self,
        states: Integers,
        sweeps: int,
        chain_weights: Floats,
        rng: np.random.Generator,
        budget: Budget,
    ) -> Sums:
        """Sweep at least once, and stop early at the deadline."""
        sums = self.no_sums()
        weights = chain_weights.astype(np.float32)
        done = 0
        readings = 0
        recent = _aligned_zeros(sums.singles.size)
        while done < sweeps and (not done or budget.seconds_left > 0):
            count = min(self._sweeps_per_call, self._stride - done % self._stride, sweeps - done)
            if self._crossings:
                self._crossings.sweep(states, _keys(rng), weights, recent)
            kernels.sweep(
                self.sites, states.ravel(), _keys(rng), count, weights, self.offsets, recent
            )
            done += count
            is_last = done == sweeps or budget.seconds_left <= 0
            if done % _LONGEST_RUN < count and not is_last:
                sums.singles[...] += recent.reshape(sums.singles.shape)
                recent[:] = 0
            if is_last or done % self._stride == 0:
                if self._reader:
                    sums.outputs[...] += self._reader.read(states, chain_weights)
                    readings += 1
                for window in self._movers:
                    window.redraw(states, rng)
        sums.singles[...] += recent.reshape(sums.singles.shape)
        sums.counts[:] = done, readings
        return sums

    def outputs(self, sums: Sums) -> Floats:
        """Return the mean over time of the outputs, summed over the chains of each group."""
        if self._reader:
            return np.asarray(sums.outputs / sums.readings)
        return np.asarray(sums.singles[self.picks, CONDITIONAL] / sums.sweeps)

    def no_sums(self) -> Sums:
        singles = np.zeros((self.offsets[-1], 2, GROUPS))
        return Sums(singles, np.zeros((self._output_count, GROUPS)), np.zeros(2))

    def responses(self, states: Integers) -> sparse.csr_array:
        """Return the matrix of how each state's conditional follows each neighbouring state."""
        neighbours = self._neighbours
        blocks = len(self.moves.blocks)
        variables = self._first_members[blocks:]
        values = kernels.responses(self.sites, states.ravel().copy(), self.sizes, neighbours)
        columns = _ranges(self.offsets[neighbours.items], self.sizes[neighbours.items])
        firsts = starts_of(self.sizes[neighbours.items])[neighbours.starts[blocks:]]
        # Each state of a site has a row, and all of them have the same columns.
        starts = firsts[:-1].repeat(self.sizes[variables])
        widths = np.diff(firsts).repeat(self.sizes[variables])
        shape = (int(self.offsets[-1]),) * 2
        indices = columns[_ranges(starts, widths)]
        by_site = sparse.csr_array((values, indices, starts_of(widths)), shape)
        return by_site[_ranges(self.offsets[variables], self.sizes[variables]).argsort()]

    @property
    def has_responses(self) -> bool:
        """Whether the control variate applies: sweeps give the outputs, and all sites are free."""
        return bool(len(self.picks)) and len(self.free) == len(self.graph.cardinalities) > 0

    @cached_property
    def response_count(self) -> int:
        """The number of entries in the matrix of `responses`."""
        pairs = self._neighbours
        return int(self.sizes[pairs.items] @ self.sites.rows[pairs.rows, SITE_SIZE])

    @cached_property
    def sweeps_for_responses(self) -> float:
        """What that matrix costs, in sweeps."""
        pairs = self._neighbours
        terms = np.diff(self.sites.rows[:, FIRST_TERM])
        return float(self.sizes[pairs.items] @ terms[pairs.rows] / max(1, terms.sum()))

    @cached_property
    def _neighbours(self) -> Ragged:
        """The Markov blanket of each site. A block's row is empty."""
        rows = self.sites.rows
        count = len(self.sizes)
        first_neighbours = self.sites.terms[rows[:, FIRST_TERM], FIRST_NEIGHBOUR]
        sites = np.arange(len(rows) - 1).repeat(np.diff(first_neighbours))
        is_single = np.diff(rows[:, FIRST_MEMBER])[sites] == 1
        pairs = np.unique((sites * count + self.sites.neighbours[:, VARIABLE])[is_single])
        return Ragged.grouping(pairs // count, pairs % count, len(rows) - 1)

    def _among_free(self, groups: Sequence[tuple[int, ...]]) -> tuple[tuple[int, ...], ...]:
        return tuple(group for group in groups if self.free.keys() >= set(group))

    def _reader_for(
        self, problem: Problem, settings: Settings, given: Sequence[int]
    ) -> Window | None:
        """A window reads the focus: its joint always, and its marginals if they fit a circuit."""
        region: tuple[int, ...] = ()
        # Short runs gain more from further sweeps, and families reach beyond any window.
        if not (given or problem.question.families) and problem.focus:
            edges = min(settings.size_limit or math.inf, WINDOW_EDGES)
            region = region_around(problem.structure, problem.focus, settings.backend, edges)
        if region or any(len(scope) > 1 for scope in problem.outputs.positions):
            return Window(problem.graph, region, problem.outputs, self.places, settings.backend)
        return None

    def _lay_out(self, free: Integers, links: Integers, collapsed: Integers) -> None:
        """The sites are the blocks, the free variables, links, and collapsed ones in reverse."""
        kept = np.concatenate([free, links])
        flat = self.flat
        holders = self.flat.factors_of(self._factor_count)
        blocks = [self.places[list(block)] for block in self.moves.blocks]
        ones = np.ones(len(kept) + len(collapsed), np.int64)
        variables = _joined([*map(len, blocks)], ones, [*blocks, kept, collapsed[::-1]])
        # A site has every factor around it, but a collapsed variable has only its cluster.
        of_blocks = [np.unique(holders.items[_rows(holders, block)]) for block in blocks]
        of_kept = holders.items[_rows(holders, kept)]
        of_collapsed = self._factor_count + np.arange(len(collapsed))[::-1]
        lengths = np.append(np.diff(holders.starts)[kept], ones[: len(collapsed)])
        factors = _joined([*map(len, of_blocks)], lengths, [*of_blocks, of_kept, of_collapsed])
        lowest, highest = flat.extremes()
        ranges = np.bincount(factors.rows, (highest - lowest)[factors.items])
        self.widest_range = ranges.max(initial=1.0)
        """A bound on the nats between two states of a site. It is also the penalty for a zero."""
        self._softened = flat
        if (flat.logs == -np.inf).any():
            self.widest_range += _MARGIN
            self._softened = flat.softened(self.widest_range)
        self.sites = lay_out(self._softened, variables, factors)
        self._annealed_sites = len(blocks) + len(free)
        self._first_members = variables.items[variables.starts[:-1]]
        self._sweep_seconds = _seconds_to_sweep(self.sites)


def _seconds_to_sweep(sites: Sites) -> float:
    rows = sites.rows
    term_heights = rows[:-1, SITE_SIZE].repeat(np.diff(rows[:, FIRST_TERM]))
    chunks = -(-sites.terms[:-1, WIDTH] // CHUNK)  # rounded up
    look_ups = term_heights @ np.minimum(chunks, _MOST_LOOK_UPS)
    return float(
        costs.SECONDS_PER_SITE_STATE * (rows[:, SITE_SIZE].sum() + _SWEEP_OVERHEAD)
        + costs.SECONDS_PER_LOOK_UP * (look_ups + len(sites.neighbours))
    )


def _keys(rng: np.random.Generator) -> Integers:
    """Draw the seeds of one kernel call: two for each chain."""
    return rng.integers(2**32, size=2 * CHAINS, dtype=np.uint32)


def _aligned_zeros(count: int) -> Floats32:
    """Return zeros that start on a cache line."""
    padded = np.zeros(count + GROUPS, np.float32)
    return padded[-padded.ctypes.data // padded.itemsize % GROUPS :][:count]


def _ranges(starts: Integers, lengths: Integers) -> Integers:
    """List the numbers of some ranges, end to end."""
    shifts = (starts - starts_of(lengths)[:-1]).repeat(lengths)
    return np.asarray(np.arange(len(shifts)) + shifts)


def _rows(ragged: Ragged, rows: Integers) -> Integers:
    """Return where the items of these rows are."""
    return _ranges(ragged.starts[rows], np.diff(ragged.starts)[rows])


def _joined(first: Sequence[int], rest: Integers, items: Sequence[Integers]) -> Ragged:
    """Cut `items`, end to end, into rows whose lengths are `first` and then `rest`."""
    lengths = np.concatenate([np.array(first, dtype=np.int64), rest])
    return Ragged(starts_of(lengths), np.concatenate(items).astype(np.int64))
