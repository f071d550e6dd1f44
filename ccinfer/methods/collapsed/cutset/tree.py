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
_LANES = 8
_NARROWEST = 64
_WIDEST = 2**15
_WALK_SHARE = 0.1


class SharedTree(SampleTree[CutsetPopulation]):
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
        rows = min(
            _BATCH_SECONDS / circuit.seconds_per_row, _BATCH_ENTRIES / (1 + blueprint.offsets[-1])
        )
        self._batch = _LANES * max(1, int(rows / _LANES))

    def affordable(self, seconds: float, memory: float, past_cost: float) -> tuple[int, int]:
        per_leaf = self.circuit.seconds_per_row
        per_particle = self.proposal.seconds_per_particle
        widest = min(_WIDEST, memory / self.proposal.bytes_per_particle)
        count = min(seconds / (per_leaf + per_particle), widest)
        # Walking is cheap beside a large circuit, and a wider walk offers better leaves.
        width = min(max(_WALK_SHARE * seconds / per_particle, _NARROWEST), widest)
        count = _LANES * max(1, int(count / _LANES))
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
        for start in range(0, len(paths), self._batch):
            batch = slice(start, start + self._batch)
            log_masses[batch], posteriors = self.circuit.evaluate(Batch(paths[batch]), budget)
            for index, log_weights in enumerate(log_masses[batch] + log_multipliers[:, batch]):
                if log_weights.max() > -np.inf:
                    average = self._readout(paths[batch], posteriors, normalized(log_weights))
                    tallies[index] += Tally(float(log_sum(log_weights)), average)
        return Leaves(
            log_masses, tallies, particles.seconds + self.circuit.seconds_per_row * len(paths)
        )
