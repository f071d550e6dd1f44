"""Expected counts for EM, from chains that fill in the missing values of one row each.

The chains carry on where they were, as in stochastic EM (Celeux and Diebolt, 1985).
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ccinfer.engine.settings import Limits, Settings
from ccinfer.jit import kernel
from ccinfer.jit.simd import store
from ccinfer.methods.chains.annealing import cool
from ccinfer.methods.chains.model import ChainModel
from ccinfer.methods.chains.rows import pool_for, schedule
from ccinfer.methods.chains.simd import CHAINS, load_indices, splat_index
from ccinfer.model.flat import FlatGraph
from ccinfer.model.question import Problem
from ccinfer.support import costs
from ccinfer.support.arrays import Booleans, Floats, Integers
from ccinfer.support.budget import Budget

_COOLING = 64  # sweeps, for a chain that starts or is in no possible state
_FEWEST_SWEEPS = 4
_FEWEST_READINGS = 32  # of the states, if there are that many sweeps
_WORK_PER_LAYOUT = 25  # times its forecast, since each step has to lay out the new tables
_LAYOUT_OVERHEAD = 100  # the fixed cost of a layout, in variables
_SECONDS_PER_READING = 0.001  # so that Python costs little
_LONGEST_STRIDE = 32  # sweeps between two readings
_FEWEST_BATCHES = 4  # a few rows are repeated until they fill this many
_TASKS = 16  # at most, whatever the number of jobs


class Completions:
    """The chains of all rows, in batches of 64. They persist while the tables change."""

    def __init__(
        self, weights: Floats, times: Integers, lengths: Integers, rng: np.random.Generator
    ) -> None:
        """`weights` and `lengths` have an entry for each row, and `times` for each factor.

        A factor counts in a row if its time is less than that row's length.
        """
        self._times = times
        self._lengths = lengths
        copies = math.ceil(_FEWEST_BATCHES * CHAINS / len(weights))
        batches = math.ceil(copies * len(weights) / CHAINS)
        self._rows = (np.arange(batches * CHAINS) % len(weights)).reshape(batches, CHAINS)
        """The row of each chain in each batch."""
        self._weights = weights
        self._rng = rng
        self._states: list[Integers | None] = [None] * batches
        self._is_alive = np.ones(self._rows.shape, dtype=bool)
        """Whether each chain is in a possible state."""

    def count(
        self,
        problem: Problem,
        given: Sequence[int],
        states: Integers,
        settings: Settings,
        limits: Limits,
        jobs: int,
    ) -> tuple[Floats, Integers]:
        """Return the counts of all tables end to end, and the rows with no possible state."""
        pool = pool_for(problem, settings, given)
        budget = Budget(settings.memory)
        model = pool.worker_state(budget)
        flat = problem.graph.flat
        groups = np.array_split(np.arange(len(self._rows)), min(_TASKS, len(self._rows)))
        if self._states[0] is None or not self._is_alive.all():
            seeds = self._rng.integers(2**63, size=len(groups)).tolist()
            tasks = [
                ([(self._states[b], states[self._rows[b]].T) for b in group], seed)
                for group, seed in zip(groups, seeds, strict=True)
            ]
            revived = list(itertools.chain.from_iterable(pool.map(jobs, _revive, tasks, budget)))
            self._states = [batch for batch, _ in revived]
            self._is_alive = np.array([is_alive for _, is_alive in revived])
        # A row's weight is shared between its live chains.
        alive = np.bincount(self._rows.ravel(), self._is_alive.ravel())
        shares = self._is_alive * (self._weights / np.maximum(alive, 1))[self._rows]
        sweeps = self._sweeps(model, limits)
        seeds = self._rng.integers(2**63, size=len(groups)).tolist()
        lengths = self._lengths[self._rows]
        work = []
        for group, seed in zip(groups, seeds, strict=True):
            batches = [(self._states[b], shares[b], lengths[b]) for b in group]
            work.append((flat, self._times, batches, sweeps, seed))
        counts = np.zeros(len(flat.logs))
        moved = list[Integers | None]()
        for group_counts, group_states in pool.map(jobs, _move, work, budget):
            counts = counts + group_counts
            moved += group_states
        self._states = moved
        return counts, np.flatnonzero(alive == 0)

    def _sweeps(self, model: ChainModel, limits: Limits) -> int:
        per_sweep = len(self._rows) * model.seconds_per_sweep
        laying_out = costs.SECONDS_TO_LAY_OUT_A_FACTOR * (len(model.sizes) + _LAYOUT_OVERHEAD)
        wanted = limits.n_samples or max(_FEWEST_SWEEPS, _WORK_PER_LAYOUT * laying_out / per_sweep)
        in_time = len(self._weights) * limits.seconds / per_sweep
        return max(1, int(min(wanted, in_time)))


def _revive(
    model: ChainModel,
    batches: Sequence[tuple[Integers | None, Integers]],
    seed: int,
    budget: Budget,
) -> list[tuple[Integers, Booleans]]:
    """Restart each chain that is in no possible state. Return the states, and which are alive."""
    rng = np.random.default_rng(seed)
    revived = []
    betas = schedule(model, _COOLING, _COOLING // 4)
    for old, given in batches:
        is_kept = np.zeros(CHAINS, bool) if old is None else model.log_values(old) > -np.inf
        if not is_kept.all():
            new = model.random_states(rng, given)
            cool(model, new, betas, rng, budget)
            old = new if old is None else np.where(is_kept, old, new)
        assert old is not None
        revived.append((old, model.log_values(old) > -np.inf))
    return revived


def _move(
    model: ChainModel,
    graph: FlatGraph,
    times: Integers,
    batches: Sequence[tuple[Integers, Floats, Integers]],
    sweeps: int,
    seed: int,
    budget: Budget,
) -> tuple[Floats, list[Integers]]:
    """Sweep each batch. Return the expected counts, and the states in which the chains end."""
    rng = np.random.default_rng(seed)
    counts = np.zeros(len(graph.logs))
    moved = []
    stride = math.ceil(_SECONDS_PER_READING / model.seconds_per_sweep)
    stride = min(stride, _LONGEST_STRIDE, math.ceil(sweeps / _FEWEST_READINGS))
    for old, shares, lengths in batches:
        states = old.copy()
        moved.append(states)
        readings = sweeps // stride
        for _ in range(readings):
            model.run(states, stride, shares, rng, budget)
            _tally(graph, times, states.ravel(), shares / readings, lengths, counts)
    return counts, moved


@kernel
def _tally(
    graph: FlatGraph,
    times: Integers,
    states: Integers,
    shares: Floats,
    lengths: Integers,
    counts: Floats,
) -> None:
    """Add each chain's share to the cell that it selects, in every table within its length."""
    cells = np.empty(CHAINS, np.uint32)
    for factor in range(len(times)):
        cell = splat_index(0)
        start = np.uintp(graph.table_starts[factor])
        for k in range(graph.scopes.starts[factor], graph.scopes.starts[factor + 1]):
            cell = cell + load_indices(states, graph.scopes.items[k] * CHAINS) * graph.strides[k]
        store(cells, 0, cell)
        for chain in range(CHAINS):
            counts[start + cells[chain]] += shares[chain] * (times[factor] < lengths[chain])
