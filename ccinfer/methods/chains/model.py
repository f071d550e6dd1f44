"""A problem made ready for chains: everything that moves them, and nothing that changes."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse

from ccinfer.engine.settings import Settings
from ccinfer.methods.chains import kernels
from ccinfer.methods.chains.collapse import collapse
from ccinfer.methods.chains.lanes import CHAINS, CHUNK, GROUPS
from ccinfer.methods.chains.sites import TO_BITS, lay_out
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

WINDOW_EDGES = 20_000
_LONGEST_RUN = 256  # sweeps between two sums in double precision
_RUN_SECONDS = 0.05  # between two looks at the clock
_LONGEST_STRIDE = 64
_MARGIN = 100.0  # nats by which a zero loses to anything possible


class Moves(NamedTuple):
    """What moves the chains besides single variables. It is learned from how they mix."""

    blocks: tuple[tuple[int, ...], ...] = ()
    regions: tuple[tuple[int, ...], ...] = ()
    """Each is an elimination order, and is drawn from a circuit."""


class Sums(NamedTuple):
    """Each has a column for each group of chains."""

    singles: Floats
    """Indexed by state of any variable, by conditional or surprise, and by group."""
    outputs: Floats
    """Of the problem, if a window reads them."""
    counts: Floats
    """How many sweeps are in the first, and how many readings in the second."""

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
        factors, self.log_constant, clusters = collapse(graph, fixed := set(given))
        self.given = self.places[list(given)]
        kept = {v: size for v, size in graph.cardinalities.items() if v not in clusters}
        self.graph = FactorGraph(kept, factors)
        ties = find_ties(self.graph, fixed) if graph.has_zeros else Ties(nx.Graph(), [], [])
        links = [link for *_, link in ties.trees.edges(data="link")]
        bound = fixed.union(*(factors[k].scope for k in ties.trees))
        self.free = {variable: size for variable, size in kept.items() if variable not in bound}
        """The variables that can be drawn from their tables alone."""
        factors = [factors[k] for k in sorted(range(len(factors)), key=ties.trees.__contains__)]
        self._factor_count = len(factors)
        self._plain_count = len(factors) - len(ties.trees)
        self.flat = graph.flat
        if clusters or links:
            self.flat = FlatGraph.of(graph.cardinalities, [*factors, *clusters.values()])
        self.sizes, self.offsets = self.flat.sizes, starts_of(self.flat.sizes)
        self.state_type = np.min_scalar_type(self.sizes.max(initial=1) - 1)
        moving = self.places[list(kept.keys() - links - fixed)]
        self.log_states = float(np.log(self.sizes[moving]).sum())
        moves = self.moves = Moves(
            *(tuple(m for m in own if self.free.keys() >= set(m)) for own in moves)
        )
        self._lay_out(*(self.places[list(own)] for own in (self.free, links, clusters)))
        self._crossings = None
        if any(ties):
            self._crossings = Crossings(
                self.graph, ties, self.places, self.offsets, self.widest, fixed
            )
            self._sweep_seconds += self._crossings.seconds + costs.SECONDS_PER_CALL

        # A window reads the focus: its joint always, and its marginals if they fit a circuit.
        self._reader = None
        wanted = problem.outputs
        backend = settings.backend
        edges = min(settings.size_limit or math.inf, WINDOW_EDGES)
        # Short runs gain more from further sweeps, and families reach beyond any window.
        focus = () if given or problem.question.families else problem.focus
        region = focus and region_around(problem.structure, focus, backend, edges)
        if region or any(len(scope) > 1 for scope in wanted.positions):
            self._reader = Window(graph, region, wanted, self.places, backend)
        self.has_outputs = bool(wanted.count)
        self._output_count = wanted.count if self._reader else 0
        picked = self.places[[] if self._reader else [variable for (variable,) in wanted.positions]]
        self.picks = _ranges(self.offsets[picked], self.sizes[picked])
        """Where the outputs are among the states of all variables, unless a window reads them."""
        nothing = Outputs(graph, ())
        self._movers = [Window(self.graph, r, nothing, self.places, backend) for r in moves.regions]
        windows = sum(window.seconds for window in filter(None, [self._reader, *self._movers]))
        # Windows get about a third of the time.
        self._stride = math.ceil(2 * windows / self._sweep_seconds) or _LONGEST_RUN
        if self._reader:  # however cheap sweeps are, more of them must mean more readings
            self._stride = min(self._stride, _LONGEST_STRIDE)
        self.seconds_per_sweep = self._sweep_seconds + windows / self._stride
        self._run = max(1, min(_LONGEST_RUN, int(_RUN_SECONDS / self._sweep_seconds)))
        self._run = 1 if self._crossings else self._run

    def random_states(self, rng: np.random.Generator, given: Integers | int = 0) -> Integers:
        shape = len(self.sizes), CHAINS
        states = rng.integers(self.sizes[:, None], size=shape, dtype=self.state_type)
        states[self.given] = given
        return states

    def log_values(self, states: Integers, *, softened: bool = False) -> Floats:
        """Return each chain's log mass, with the collapsed variables summed out."""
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
        for start in range(0, len(betas), self._run):
            budget.check_time()
            if self._crossings or start % _LONGEST_RUN < self._run:  # single precision drifts
                values = self.log_values(states, softened=True)
            own = betas[start : start + self._run]
            gains = kernels.anneal(self.sites, self._moving, states.ravel(), _keys(rng), own)
            totals = values + gains.cumsum(axis=0, dtype=np.float64) / TO_BITS
            trace[start] = values
            trace[start + 1 : start + len(own)] = totals[:-1]
            values = totals[-1]
            if self._crossings:
                self._crossings.anneal(states, own[0], _keys(rng))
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
        recent = _aligned_zeros(sums.singles.size)
        while done < sweeps and (not done or budget.seconds_left > 0):
            count = min(self._run, self._stride - done % self._stride, sweeps - done)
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
                    sums.counts[1] += 1
                for window in self._movers:
                    window.redraw(states, rng)
        sums.singles[...] += recent.reshape(sums.singles.shape)
        sums.counts[0] = done
        return sums

    def outputs(self, sums: Sums) -> Floats:
        """Return the mean over time of the outputs, summed over the chains of each group."""
        if self._reader:
            return np.asarray(sums.outputs / sums.counts[1])
        return np.asarray(sums.singles[self.picks, 0] / sums.counts[0])

    def no_sums(self) -> Sums:
        singles = np.zeros((self.offsets[-1], 2, GROUPS))
        return Sums(singles, np.zeros((self._output_count, GROUPS)), np.zeros(2))

    def responses(self, states: Integers) -> sparse.csr_array:
        """Return the matrix of how each state's conditional follows each neighbouring state."""
        neighbours = self._neighbours
        blocks = len(self.moves.blocks)
        variables = self._singles[blocks:]
        values = kernels.responses(self.sites, states.ravel().copy(), self.sizes, neighbours)
        columns = _ranges(self.offsets[neighbours.items], self.sizes[neighbours.items])
        firsts = starts_of(self.sizes[neighbours.items])[neighbours.starts[blocks:]]
        starts, widths = (x.repeat(self.sizes[variables]) for x in (firsts[:-1], np.diff(firsts)))
        shape = (int(self.offsets[-1]),) * 2
        by_site = sparse.csr_array(
            (values, columns[_ranges(starts, widths)], starts_of(widths)), shape
        )
        return by_site[_ranges(self.offsets[variables], self.sizes[variables]).argsort()]

    @property
    def has_responses(self) -> bool:
        return bool(len(self.picks)) and len(self.free) == len(self.graph.cardinalities) > 0

    @cached_property
    def response_count(self) -> int:
        pairs = self._neighbours
        return int(self.sizes[pairs.items] @ self.sites.rows[pairs.rows, 0])

    @cached_property
    def sweeps_for_responses(self) -> float:
        pairs = self._neighbours
        terms = np.diff(self.sites.rows[:, 1])
        return float(self.sizes[pairs.items] @ terms[pairs.rows] / max(1, terms.sum()))

    @cached_property
    def _neighbours(self) -> Ragged:
        """A row for each site. A block's is empty."""
        rows = self.sites.rows
        count = len(self.sizes)
        sites = np.arange(len(rows) - 1).repeat(np.diff(self.sites.terms[rows[:, 1], 2]))
        is_single = np.diff(rows[:, 2])[sites] == 1
        pairs = np.unique((sites * count + self.sites.neighbours[:, 0])[is_single])
        return Ragged.grouping(pairs // count, pairs % count, len(rows) - 1)

    def _lay_out(self, free: Integers, links: Integers, collapsed: Integers) -> None:
        """The sites are the blocks, the free variables, links, and collapsed ones in reverse."""
        kept = np.concatenate([free, links])
        flat = self.flat
        holders = self.flat.factors_of(self._factor_count)
        blocks = [self.places[list(block)] for block in self.moves.blocks]
        of_blocks = [np.unique(holders.items[_rows(holders, block)]) for block in blocks]
        forward = self._factor_count + np.arange(len(collapsed))[::-1]
        ones = np.ones(len(kept) + len(collapsed), np.int64)
        variables = _joined([*map(len, blocks)], ones, [*blocks, kept, collapsed[::-1]])
        lengths = np.append(np.diff(holders.starts)[kept], ones[: len(collapsed)])
        items = [*of_blocks, holders.items[_rows(holders, kept)], forward]
        factors = _joined([*map(len, of_blocks)], lengths, items)
        lowest, highest = flat.extremes()
        self.widest = np.bincount(factors.rows, (highest - lowest)[factors.items]).max(initial=1.0)
        self._softened = flat
        if (flat.logs == -np.inf).any():
            self.widest += _MARGIN
            self._softened = flat.softened(self.widest)
        self.sites = lay_out(self._softened, variables, factors)
        self._moving = len(blocks) + len(free)
        self._singles = variables.items[variables.starts[:-1]]
        rows = self.sites.rows
        terms = self.sites.terms
        look_ups = rows[:-1, 0].repeat(np.diff(rows[:, 1])) @ np.minimum(
            -(-terms[:-1, 1] // CHUNK), 12
        )
        self._sweep_seconds = float(
            costs.SECONDS_PER_SITE_STATE * (rows[:, 0].sum() + 10)
            + costs.SECONDS_PER_LOOK_UP * (look_ups + len(self.sites.neighbours))
        )


def _keys(rng: np.random.Generator) -> Integers:
    return rng.integers(2**32, size=2 * CHAINS, dtype=np.uint32)


def _aligned_zeros(count: int) -> Any:
    padded = np.zeros(count + GROUPS, np.float32)
    return padded[-padded.ctypes.data // padded.itemsize % GROUPS :][:count]


def _ranges(starts: Integers, lengths: Integers) -> Integers:
    """List the numbers of some ranges, end to end."""
    shifts = (starts - starts_of(lengths)[:-1]).repeat(lengths)
    return np.asarray(np.arange(len(shifts)) + shifts)


def _rows(ragged: Ragged, rows: Integers) -> Integers:
    return _ranges(ragged.starts[rows], np.diff(ragged.starts)[rows])


def _joined(first: Sequence[int], rest: Integers, items: Sequence[Integers]) -> Ragged:
    lengths = np.concatenate([np.array(first, dtype=np.int64), rest])
    return Ragged(starts_of(lengths), np.concatenate(items).astype(np.int64))
