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

_STEEPEST = 100.0  # log ratios are clipped to this, so that what is possible never underflows


class _Level(NamedTuple):
    """The tables that score each state of one cutset variable."""

    starts: Integers
    """Table t is indexed by `terms[starts[t] : starts[t + 1]]`."""
    terms: Integers
    """Pairs of a slot, and how many rows one of its states moves."""
    first_rows: Integers
    log_ratios: NDArray[np.float32]
    """Indexed by row, lookahead and state."""
    slot: int
    """Where the variable is kept for as long as later steps need it."""


@dataclass
class CutsetPopulation:
    depth: int
    slots: Integers
    trust: Floats
    """For each particle, the part of its score that comes from each lookahead."""
    seconds: float = 0.0
    parts: Floats | None = None
    """The same for its children, once it has branched."""


class LookaheadMixture:
    def __init__(
        self,
        graph: FactorGraph,
        lookaheads: Sequence[Sequence[Sequence[LookaheadTable]]],
        shares: Sequence[float],
    ) -> None:
        """`lookaheads` is indexed by lookahead, by cutset variable in sampling order, and by table."""
        self._shares = np.array(shares)
        self._steps: list[_Level] = []
        last_use = {
            v: d for d, tables in enumerate(lookaheads[0]) for t in tables for v in t.variables
        }
        slot_of: dict[int, int] = {}
        free: list[int] = []
        self._slot_count = 0
        for depth, versions in enumerate(zip(*lookaheads, strict=True)):
            variable = versions[0][0].variables[0]
            contexts = [table.variables[1:] for table in versions[0]]
            terms = [
                (slot_of[v], graph.cells(c[k + 1 :])) for c in contexts for k, v in enumerate(c)
            ]
            free += [slot_of[v] for v in sorted(set().union(*contexts)) if last_use[v] == depth]
            if not free:
                free.append(self._slot_count)
                self._slot_count += 1
            slot_of[variable] = free[-1] if last_use[variable] == depth else free.pop()
            rows = [np.concatenate([table.log_ratios for table in tables]) for tables in versions]
            self._steps.append(
                _Level(
                    np.cumsum([0, *map(len, contexts)]),
                    np.array(terms, dtype=np.int64).reshape(-1, 2),
                    np.cumsum([0, *map(graph.cells, contexts)]),
                    np.stack(rows, axis=1),
                    slot_of[variable],
                )
            )
        widths = [step.log_ratios.shape[-1] for step in self._steps]
        self._state_type = np.uint8 if max(widths, default=0) <= 256 else np.uint32
        self.bytes_per_particle = 16 * len(widths) + 4 * sum(widths) + 64 * max(widths, default=1)
        self.seconds_per_particle = costs.SECONDS_PER_CHILD * (sum(widths) + 2)
        self.seconds_per_particle += costs.SECONDS_PER_TERM * sum(len(s.terms) for s in self._steps)

    def root(self) -> CutsetPopulation:
        return CutsetPopulation(
            0, np.zeros((1, self._slot_count), self._state_type), self._shares[None]
        )

    def branch(self, particles: CutsetPopulation, weights: Floats) -> Floats | None:
        if particles.depth == len(self._steps):
            return None
        log_ratios = _look_up(self._steps[particles.depth], particles.slots)
        particles.parts = np.exp(log_ratios, out=log_ratios)
        return _mix(particles.parts, particles.trust, weights, self._shares)

    def descend(
        self, particles: CutsetPopulation, parents: Integers, states: Integers
    ) -> CutsetPopulation:
        if particles.parts is None:  # the last step only thins the leaves, and needs nothing
            return CutsetPopulation(
                particles.depth, particles.slots[:0], particles.trust[:0], particles.seconds
            )
        slots = particles.slots.take(parents, axis=0)
        slots[:, self._steps[particles.depth].slot] = states
        seconds = costs.SECONDS_PER_LEVEL + len(slots) * self.seconds_per_particle / len(
            self._steps
        )
        trust = _trust(particles.parts, parents, states)
        return CutsetPopulation(particles.depth + 1, slots, trust, particles.seconds + seconds)


@kernel
def _look_up(step: _Level, slots: Integers) -> Floats:
    _, lookaheads, width = step.log_ratios.shape
    table = step.log_ratios.reshape(-1, lookaheads * width)
    sums = np.zeros((len(slots), lookaheads * width))
    rows = np.empty(len(slots), np.uintp)
    for index in range(len(step.starts) - 1):
        rows[:] = step.first_rows[index]
        for term in range(step.starts[index], step.starts[index + 1]):
            slot = np.uintp(step.terms[term, 0])
            stride = np.uintp(step.terms[term, 1])
            for particle in range(len(slots)):
                rows[particle] += stride * slots[particle, slot]
        for particle in range(len(slots)):
            for entry in range(lookaheads * width):
                sums[particle, entry] += table[rows[particle], entry]
    flat = sums.reshape(-1)
    for entry, value in enumerate(flat):
        flat[entry] = min(max(value, -_STEEPEST), _STEEPEST) if value > -np.inf else value
    return sums.reshape(len(slots), lookaheads, width)


@kernel
def _mix(parts: Floats, trust: Floats, weights: Floats, shares: Floats) -> Floats:
    """Scale `parts` so that each lookahead has its share of the population, and add them up."""
    count, lookaheads, width = parts.shape
    ratios = np.zeros((count, width))
    for lookahead in range(lookaheads):
        total = 1e-200
        for particle in range(count):
            mass = 0.0
            for state in range(width):
                mass += parts[particle, lookahead, state]
            total += weights[particle] * trust[particle, lookahead] * mass
        for particle in range(count):
            scale = trust[particle, lookahead] * (shares[lookahead] / total)
            for state in range(width):
                parts[particle, lookahead, state] *= scale
                ratios[particle, state] += parts[particle, lookahead, state]
    return ratios


@kernel
def _trust(parts: Floats, parents: Integers, states: Integers) -> Floats:
    trust = np.empty((len(parents), parts.shape[1]))
    for child in range(len(parents)):
        parent = np.uintp(parents[child])
        state = np.uintp(states[child])
        total = 0.0
        for lookahead in range(parts.shape[1]):
            total += parts[parent, lookahead, state]
        for lookahead in range(parts.shape[1]):
            trust[child, lookahead] = max(parts[parent, lookahead, state] / total, 1e-100)
    return trust
