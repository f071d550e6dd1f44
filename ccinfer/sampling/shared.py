"""The sample tree of a fixed cutset, all of whose leaves share one circuit."""

from collections.abc import Sequence

import numpy as np

from ccinfer.arrays import Floats, Integers, log_sum, normalized
from ccinfer.backends.base import Blueprint, SharedCircuit
from ccinfer.budget import Budget
from ccinfer.jit import kernel
from ccinfer.model.outputs import Outputs
from ccinfer.sampling.estimate import Tally
from ccinfer.sampling.mixture import LookaheadMixture, Population
from ccinfer.sampling.sampler import Leaves, SampleTree

_BATCH_SECONDS = 0.05  # between two looks at the clock
_BATCH_ENTRIES = 2**18  # of posteriors, which should stay in the processor's cache
_LANES = 8
_NARROWEST, _WIDEST = 64, 2**15
_WALK_SHARE = 0.1


class SharedTree(SampleTree[Population]):
    spare_width = 32

    def __init__(
        self,
        outputs: Outputs,
        blueprint: Blueprint,
        circuit: SharedCircuit,
        proposal: LookaheadMixture,
        log_upper_bound: float,
    ) -> None:
        self.log_upper_bound = log_upper_bound
        self.output_count = outputs.count
        self.working_bytes = circuit.bytes_per_row
        self.circuit, self.proposal = circuit, proposal
        self._scatter = _Scatter(outputs, blueprint)
        rows = min(
            _BATCH_SECONDS / circuit.seconds_per_row, _BATCH_ENTRIES / (1 + blueprint.offsets[-1])
        )
        self._batch = _LANES * max(1, int(rows / _LANES))

    def affordable(self, seconds: float, memory: float, past_cost: float) -> tuple[int, int]:
        per_leaf, per_particle = self.circuit.seconds_per_row, self.proposal.seconds_per_particle
        widest = min(_WIDEST, memory / self.proposal.bytes_per_particle)
        count = min(seconds / (per_leaf + per_particle), widest)
        # Walking is cheap beside a large circuit, and a wider walk offers better leaves.
        width = min(max(_WALK_SHARE * seconds / per_particle, _NARROWEST), widest)
        count = _LANES * max(1, int(count / _LANES))
        return count, max(count, int(width))

    def root(self, budget: Budget) -> Population:
        return self.proposal.root()

    def branch(self, particles: Population, weights: Floats) -> Floats | None:
        return self.proposal.branch(particles, weights)

    def descend(
        self, particles: Population, parents: Integers, states: Integers, budget: Budget
    ) -> Population:
        return self.proposal.descend(particles, parents, states)

    def evaluate(
        self, particles: Population, paths: Integers, log_multipliers: Floats, budget: Budget
    ) -> Leaves:
        log_masses = np.empty(len(paths))
        tallies = [Tally.zero(self.output_count)] * len(log_multipliers)
        for start in range(0, len(paths), self._batch):
            batch = slice(start, start + self._batch)
            log_masses[batch], posteriors = self.circuit.count(paths[batch], budget)
            for index, log_weights in enumerate(log_masses[batch] + log_multipliers[:, batch]):
                if log_weights.max() > -np.inf:
                    average = self._scatter(paths[batch], posteriors, normalized(log_weights))
                    tallies[index] += Tally(float(log_sum(log_weights)), average)
        return Leaves(
            log_masses, tallies, particles.seconds + self.circuit.seconds_per_row * len(paths)
        )


class _Scatter:
    """Averages leaves into the outputs, in which some variables are sampled and some summed."""

    def __init__(self, outputs: Outputs, blueprint: Blueprint) -> None:
        self._count = outputs.count
        column = {variable: index for index, variable in enumerate(blueprint.given)}
        start_of = dict(zip(blueprint.scopes, blueprint.offsets, strict=False))
        summed: list[tuple[int, int]] = []
        sampled: list[tuple[int, int]] = []
        self._mixed: list[tuple[slice | None, Integers, Sequence[int], Integers]] = []
        for scope, place in outputs.slices.items():
            free = tuple(variable for variable in scope if variable not in column)
            if free == scope:
                summed += enumerate(range(place.start, place.stop), start=start_of[free])
            elif len(scope) == 1:
                sampled.append((column[scope[0]], place.start))
            else:
                cells = np.arange(place.start, place.stop).reshape(blueprint.graph.shape(scope))
                strides = np.array(cells.strides)[[v in column for v in scope]] // cells.itemsize
                corner = cells[tuple(0 if v in column else slice(None) for v in scope)].ravel()
                source = slice(start_of[free], start_of[free] + len(corner)) if free else None
                self._mixed.append(
                    (source, corner, [column[v] for v in scope if v in column], strides)
                )
        self._sources, self._targets = np.array(summed, dtype=np.int64).reshape(-1, 2).T
        self._sampled = np.array(sampled, dtype=np.int64).reshape(-1, 2)

    def __call__(self, rows: Integers, posteriors: Floats, weights: Floats) -> Floats:
        average = np.zeros(self._count)
        average[self._targets] = (posteriors @ weights)[self._sources]
        if len(self._sampled):
            _add_states(average, rows.T, self._sampled, weights)
        for source, corner, columns, strides in self._mixed:
            targets = corner[:, None] + rows[:, columns] @ strides
            np.add.at(average, targets, (posteriors[source] if source else 1.0) * weights[None])
        return average


@kernel
def _add_states(average: Floats, columns: Integers, sampled: Integers, weights: Floats) -> None:
    """Add each row's weight to its state of each sampled variable, given as (column, start)."""
    for row, weight in enumerate(weights):
        for variable in range(len(sampled)):
            average[sampled[variable, 1] + columns[sampled[variable, 0], row]] += weight
