"""The proposal for a fixed cutset: a mixture of lookaheads, read for many particles at once.

The mixture is over whole paths, not single steps. Each lookahead keeps its share of the population
at every depth, so one that is sure of the wrong mode cannot starve the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccinfer.jit import kernel
from ccinfer.methods.collapsed.cutset.lookahead import LookaheadTable
from ccinfer.model.graph import FactorGraph
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers

_MOST_LOG_RATIO = 100.0  # log ratios are clipped to this, so that what is possible never underflows
_LEAST_TOTAL = 1e-200  # so that a lookahead with no mass left causes no division by zero
_LEAST_RESPONSIBILITY = 1e-100  # so that no lookahead is dropped for good
_SLOT, _STRIDE = range(2)  # the columns of `_Level.terms`


class _PackedTables(NamedTuple):
    """The tables that score each state of one cutset variable, packed for `_look_up`.

    A particle keeps the states that later tables depend on in *slots*, which are reused like
    registers. Its row of table t is `first_rows[t]` plus, for each of that table's terms, the state
    in the term's slot times the term's stride.
    """

    starts: Integers
    """Table t is indexed by `terms[starts[t] : starts[t + 1]]`."""
    terms: Integers
    """A row for each term: its slot and its stride."""
    first_rows: Integers
    log_ratios: NDArray[np.float32]
    """Indexed by row, lookahead and state."""
    slot: int
    """Where the variable is kept for as long as later steps need it."""


@dataclass
class CutsetPopulation:
    """The particles at one depth of the sample tree, with a row of each array for each."""

    depth: int
    slots: Integers
    responsibilities: Floats
    """For each particle, the part of its score that comes from each lookahead."""
    seconds: float = 0.0
    child_scores: Floats | None = None
    """Once it has branched: the children's relative scores, by particle, lookahead and state."""


class LookaheadMixture:
    """The `root`, `branch` and `descend` of a `SampleTree` whose cutset is fixed."""

    def __init__(
        self,
        graph: FactorGraph,
        lookaheads: Sequence[Sequence[Sequence[LookaheadTable]]],
        shares: Sequence[float],
    ) -> None:
        """`lookaheads` is indexed by lookahead, by depth in the sampling order, and by table."""
        self._shares = np.array(shares)
        self._levels, self._slot_count = _pack_levels(graph, lookaheads)
        widths = [level.log_ratios.shape[-1] for level in self._levels]
        term_count = sum(len(level.terms) for level in self._levels)
        self._state_type = np.uint8 if max(widths, default=0) <= 256 else np.uint32
        self.bytes_per_particle = 16 * len(widths) + 4 * sum(widths) + 64 * max(widths, default=1)
        self.seconds_per_particle = costs.SECONDS_PER_CHILD * (sum(widths) + 2)
        self.seconds_per_particle += costs.SECONDS_PER_TERM * term_count

    def root(self) -> CutsetPopulation:
        slots = np.zeros((1, self._slot_count), self._state_type)
        return CutsetPopulation(0, slots, self._shares[None])

    def branch(self, particles: CutsetPopulation, weights: Floats) -> Floats | None:
        if particles.depth == len(self._levels):
            return None
        log_ratios = _look_up(self._levels[particles.depth], particles.slots)
        particles.child_scores = np.exp(log_ratios, out=log_ratios)
        return _mix(particles.child_scores, particles.responsibilities, weights, self._shares)

    def descend(
        self, particles: CutsetPopulation, parents: Integers, states: Integers
    ) -> CutsetPopulation:
        if particles.child_scores is None:  # the last step only thins the leaves, and needs nothing
            return CutsetPopulation(
                particles.depth,
                particles.slots[:0],
                particles.responsibilities[:0],
                particles.seconds,
            )
        slots = particles.slots.take(parents, axis=0)
        slots[:, self._levels[particles.depth].slot] = states
        for_particles = len(slots) * self.seconds_per_particle / len(self._levels)
        seconds = costs.SECONDS_PER_LEVEL + for_particles
        responsibilities = _responsibilities(particles.child_scores, parents, states)
        return CutsetPopulation(
            particles.depth + 1, slots, responsibilities, particles.seconds + seconds
        )


def _pack_levels(
    graph: FactorGraph, lookaheads: Sequence[Sequence[Sequence[LookaheadTable]]]
) -> tuple[list[_PackedTables], int]:
    """Return a level for each cutset variable, and the number of slots that a particle needs."""
    last_use: dict[int, int] = {}
    for depth, tables in enumerate(lookaheads[0]):
        for table in tables:
            last_use.update(dict.fromkeys(table.variables, depth))

    levels = []
    slot_of: dict[int, int] = {}
    free_slots: list[int] = []
    slot_count = 0
    for depth, by_lookahead in enumerate(zip(*lookaheads, strict=True)):
        tables = by_lookahead[0]  # every lookahead has the same scopes
        variable = tables[0].variables[0]
        contexts = [table.variables[1:] for table in tables]
        terms = [
            (slot_of[other], graph.cells(context[axis + 1 :]))
            for context in contexts
            for axis, other in enumerate(context)
        ]

        used = sorted(set().union(*contexts))
        free_slots += [slot_of[other] for other in used if last_use[other] == depth]
        if not free_slots:
            free_slots.append(slot_count)
            slot_count += 1
        is_needed_later = last_use[variable] != depth
        slot_of[variable] = free_slots.pop() if is_needed_later else free_slots[-1]

        rows = [np.concatenate([table.log_ratios for table in group]) for group in by_lookahead]
        level = _PackedTables(
            starts=np.cumsum([0, *map(len, contexts)]),
            terms=np.array(terms, dtype=np.int64).reshape(-1, 2),
            first_rows=np.cumsum([0, *map(graph.cells, contexts)]),
            log_ratios=np.stack(rows, axis=1),
            slot=slot_of[variable],
        )
        levels.append(level)
    return levels, slot_count


@kernel
def _look_up(level: _PackedTables, slots: Integers) -> Floats:
    """Add up the level's tables. The result is indexed by particle, lookahead and state."""
    _, lookaheads, width = level.log_ratios.shape
    table = level.log_ratios.reshape(-1, lookaheads * width)
    sums = np.zeros((len(slots), lookaheads * width))
    rows = np.empty(len(slots), np.uintp)
    for index in range(len(level.starts) - 1):
        rows[:] = level.first_rows[index]
        for term in range(level.starts[index], level.starts[index + 1]):
            slot = np.uintp(level.terms[term, _SLOT])
            stride = np.uintp(level.terms[term, _STRIDE])
            for particle in range(len(slots)):
                rows[particle] += stride * slots[particle, slot]
        for particle in range(len(slots)):
            for entry in range(lookaheads * width):
                sums[particle, entry] += table[rows[particle], entry]
    flat = sums.reshape(-1)
    for entry, value in enumerate(flat):
        clipped = min(max(value, -_MOST_LOG_RATIO), _MOST_LOG_RATIO)
        flat[entry] = clipped if value > -np.inf else value
    return sums.reshape(len(slots), lookaheads, width)


@kernel
def _mix(child_scores: Floats, responsibilities: Floats, weights: Floats, shares: Floats) -> Floats:
    """Scale `child_scores` in place to give each lookahead its share, and return their sum."""
    count, lookaheads, width = child_scores.shape
    ratios = np.zeros((count, width))
    for lookahead in range(lookaheads):
        total = _LEAST_TOTAL
        for particle in range(count):
            mass = 0.0
            for state in range(width):
                mass += child_scores[particle, lookahead, state]
            total += weights[particle] * responsibilities[particle, lookahead] * mass
        for particle in range(count):
            scale = responsibilities[particle, lookahead] * (shares[lookahead] / total)
            for state in range(width):
                child_scores[particle, lookahead, state] *= scale
                ratios[particle, state] += child_scores[particle, lookahead, state]
    return ratios


@kernel
def _responsibilities(child_scores: Floats, parents: Integers, states: Integers) -> Floats:
    """Return the part of each chosen child's score that comes from each lookahead."""
    responsibilities = np.empty((len(parents), child_scores.shape[1]))
    for child in range(len(parents)):
        parent = np.uintp(parents[child])
        state = np.uintp(states[child])
        total = 0.0
        for lookahead in range(child_scores.shape[1]):
            total += child_scores[parent, lookahead, state]
        for lookahead in range(child_scores.shape[1]):
            part = child_scores[parent, lookahead, state] / total
            responsibilities[child, lookahead] = max(part, _LEAST_RESPONSIBILITY)
    return responsibilities
