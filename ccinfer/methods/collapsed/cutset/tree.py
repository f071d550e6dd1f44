"""The sample tree of a fixed cutset, all of whose leaves share one circuit."""

import numpy as np

from ccinfer.compiled.base import Batch, Blueprint, Compiled
from ccinfer.compiled.readout import Readout
from ccinfer.engine.estimate import Tally
from ccinfer.methods.collapsed.cutset.mixture import CutsetPopulation, LookaheadMixture
from ccinfer.methods.collapsed.sampler import Leaves, SampleTree
from ccinfer.model.outputs import Outputs
from ccinfer.support.arrays import Floats, Integers, log_sum, normalized
from ccinfer.support.budget import Budget

_BATCH_SECONDS = 0.05  # between two looks at the clock
_BATCH_ENTRIES = 2**18  # of posteriors, which should stay in the processor's cache
_ROW_MULTIPLE = 8  # leaves are evaluated in multiples of this
# Particles in a walk.
_NARROWEST = 64
_WIDEST = 2**15
_WALK_SHARE = 0.1  # of a round's time, for walking more particles than are evaluated


class SharedTree(SampleTree[CutsetPopulation]):
    """A lookahead proposes cutset assignments, and one circuit evaluates them in batches."""

    spare_width = 32

    def __init__(
        self,
        outputs: Outputs,
        blueprint: Blueprint,
        circuit: Compiled,
        proposal: LookaheadMixture,
        log_upper_bound: float,
    ) -> None:
        self.log_upper_bound = log_upper_bound
        self.output_count = outputs.count
        self.working_bytes = circuit.bytes_per_row
        self.circuit = circuit
        self.proposal = proposal
        self._readout = Readout(outputs, blueprint)
        in_time = _BATCH_SECONDS / circuit.seconds_per_row
        in_cache = _BATCH_ENTRIES / (1 + blueprint.offsets[-1])
        self._batch_size = _rounded_rows(min(in_time, in_cache))

    def affordable(self, seconds: float, memory: float, past_cost: float) -> tuple[int, int]:
        per_leaf = self.circuit.seconds_per_row
        per_particle = self.proposal.seconds_per_particle
        widest = min(_WIDEST, memory / self.proposal.bytes_per_particle)
        count = min(seconds / (per_leaf + per_particle), widest)
        # Walking is cheap beside a large circuit, and a wider walk offers better leaves.
        width = min(max(_WALK_SHARE * seconds / per_particle, _NARROWEST), widest)
        count = _rounded_rows(count)
        return count, max(count, int(width))

    def root(self, budget: Budget) -> CutsetPopulation:
        return self.proposal.root()

    def branch(self, particles: CutsetPopulation, weights: Floats) -> Floats | None:
        return self.proposal.branch(particles, weights)

    def descend(
        self, particles: CutsetPopulation, parents: Integers, states: Integers, budget: Budget
    ) -> CutsetPopulation:
        return self.proposal.descend(particles, parents, states)

    def evaluate(
        self, particles: CutsetPopulation, paths: Integers, log_multipliers: Floats, budget: Budget
    ) -> Leaves:
        log_masses = np.empty(len(paths))
        tallies = [Tally.zero(self.output_count)] * len(log_multipliers)
        for start in range(0, len(paths), self._batch_size):
            batch = slice(start, start + self._batch_size)
            log_masses[batch], posteriors = self.circuit.evaluate(Batch(paths[batch]), budget)
            for index, log_weights in enumerate(log_masses[batch] + log_multipliers[:, batch]):
                if log_weights.max() > -np.inf:
                    average = self._readout(paths[batch], posteriors, normalized(log_weights))
                    tallies[index] += Tally(float(log_sum(log_weights)), average)
        seconds = particles.seconds + self.circuit.seconds_per_row * len(paths)
        return Leaves(log_masses, tallies, seconds)


def _rounded_rows(rows: float) -> int:
    """Round down to a positive multiple of `_ROW_MULTIPLE`."""
    return _ROW_MULTIPLE * max(1, int(rows / _ROW_MULTIPLE))
