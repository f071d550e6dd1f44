"""One run of a filter through all slices. Runs are independent, so their spread is the error."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccinfer.methods.chains.model import CONDITIONAL
from ccinfer.methods.chains.simd import CHAINS, GROUPS
from ccinfer.methods.chains.zeros.kernels import IMPOSSIBLE
from ccinfer.methods.particles.kernels import ParticleArrays, resample, run_batches
from ccinfer.methods.particles.program import SliceProgram
from ccinfer.model.dynamic import interface_of, slice_count
from ccinfer.model.flat import starts_of
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers, log
from ccinfer.support.budget import Budget

_NOTHING = np.empty(0)
_FAINT = -100  # bits below the best particle, at which a weight counts as none
# For the forecasts of time and memory.
_COPIES_PER_PARTICLE = 24  # the fixed cost of a particle in a slice, in states copied
_CALLS_PER_SLICE = 8
_BYTES_PER_PARTICLE = 64  # besides its states


class Run(NamedTuple):
    log_total: float
    posteriors: Floats
    """Of the wanted variables, end to end."""
    particles: int
    effective_size: float
    """Of the particles that the answer rests on, in the slice where they were fewest."""
    log_gains: Sequence[float] = ()
    """The log likelihood of each slice's evidence, given that before it."""


class _Slice(NamedTuple):
    """The filter after one time slice."""

    log_gain: float
    effective_size: float
    ancestors: Integers
    states: Integers
    """By batch, by kept variable and by particle."""
    sums: Floats
    """Of the conditionals of each state, over the particles."""


class Filter:
    """The template has two slices, the past and the present. Programs have a row for each variable.

    Particles come in batches of 64. They keep only the interface and the wanted variables.
    """

    def __init__(
        self,
        network: Network,
        evidence: Evidence,
        wanted: Sequence[int],
        _: Budget,
        template: Network | None = None,
    ) -> None:
        """`template` replaces the network's own."""
        template = template or network.template
        self._count = slice_count(network)
        assert template is not None
        width = len(template.names) // 2
        self._width = width
        self._sizes = np.array(template.graph.shape(range(template.size)))
        self._offsets = starts_of(self._sizes)
        self._past = np.array(interface_of(template), int)
        self._state_type = np.min_scalar_type(self._sizes.max() - 1)
        self._wanted: dict[int, list[int]] = defaultdict(list)
        for variable in wanted:
            self._wanted[variable // width].append(variable % width)
        self._kept = np.unique([*self._past, *(v % width for v in wanted)]).astype(np.int64)
        self._read(evidence)
        # The first slice runs in the rows of the second, so that all can be read alike.
        places = np.arange(template.size)
        moved = np.r_[places[width : 2 * width], places[width:]]

        def program(first: int, rows: Integers) -> SliceProgram:
            given = {first + variable for variable in self._given.tolist()}
            weighed = [first + variable for variable in self._weighed]
            variables = range(first, first + width)
            return SliceProgram(template, variables, rows, self._offsets, given, weighed)

        self._initial = program(0, moved)
        self._transition = program(width, places)

    def seconds(self, batches: float) -> float:
        """Forecast the time of one run."""
        copies = len(self._transition.carried) + _COPIES_PER_PARTICLE
        per_batch = self._transition.seconds + costs.SECONDS_TO_COPY_A_STATE * CHAINS * copies
        return self._count * (batches * per_batch + _CALLS_PER_SLICE * costs.SECONDS_PER_CALL)

    def batches_in(self, seconds: float) -> float:
        """The inverse of `seconds`."""
        overhead = self.seconds(0)
        return (seconds - overhead) / (self.seconds(1) - overhead)

    def bytes(self, batches: float, *, smooth: bool) -> float:
        """Forecast the memory of one run."""
        state_bytes = self._state_type.itemsize
        per_particle = 3 * len(self._sizes) * state_bytes + _BYTES_PER_PARTICLE
        if smooth:  # the wanted states, and an ancestor in each slice
            per_particle += sum(map(len, self._wanted.values())) * state_bytes + 4 * self._count
        return batches * CHAINS * per_particle

    def filter(self, batches: int, seed: int, budget: Budget) -> Run:
        """Each posterior is given the evidence up to its own slice."""
        posteriors = [_NOTHING]
        gains = []
        fewest = math.inf
        for time, current in enumerate(self._slices(batches, seed, budget)):
            if current is None:
                return Run(-math.inf, _NOTHING, batches * CHAINS, 0.0)
            gains.append(current.log_gain)
            fewest = min(fewest, current.effective_size)
            summed = self._program_at(time).summed
            for variable in self._wanted.get(time, ()):
                row = self._width + variable
                in_template = row if time else variable
                if in_template in summed:
                    totals = current.sums[self._offsets[row] : self._offsets[row + 1]]
                else:
                    states = current.states[:, self._kept.searchsorted(variable)].ravel()
                    totals = np.bincount(states, minlength=self._sizes[row]).astype(np.float64)
                posteriors.append(totals / totals.sum())
        return Run(math.fsum(gains), np.concatenate(posteriors), batches * CHAINS, fewest, gains)

    def smooth(self, batches: int, seed: int, budget: Budget) -> Run:
        """Weigh each particle by its descendants in the last slice."""
        history = []
        gains = []
        first = min(self._wanted, default=self._count)
        for time, current in enumerate(self._slices(batches, seed, budget)):
            if current is None:
                return Run(-math.inf, _NOTHING, batches * CHAINS, 0.0)
            gains.append(current.log_gain)
            if time >= first:
                variables = self._wanted.get(time, [])
                states = current.states[:, self._kept.searchsorted(variables)]
                history.append((variables, states, current.ancestors))
        backward = []  # the posteriors, from the last to the first
        shares = np.full(batches * CHAINS, 1 / (batches * CHAINS))
        for variables, states, ancestors in reversed(history):
            by_variable = states.swapaxes(0, 1).reshape(len(variables), len(shares))
            for variable, drawn in zip(variables[::-1], by_variable[::-1], strict=True):
                backward.append(np.bincount(drawn, shares, self._sizes[variable]))
            shares = np.bincount(ancestors, shares, len(shares))
        posteriors = np.concatenate([_NOTHING, *backward[::-1]], dtype=np.float64)
        return Run(math.fsum(gains), posteriors, len(shares), 1 / float(shares @ shares), gains)

    def _program_at(self, time: int) -> SliceProgram:
        return self._transition if time else self._initial

    def _slices(self, batches: int, seed: int, budget: Budget) -> Iterator[_Slice | None]:
        """Weigh, resample and draw each slice in turn. Yield None once no particle is possible."""
        rng = np.random.default_rng(seed)
        width = self._width
        states = np.zeros((len(self._sizes), CHAINS), self._state_type)
        kept = width + self._kept
        particles = np.zeros((batches, len(kept), CHAINS), self._state_type)
        no_ancestors = np.empty(0, np.uint32)
        keys = rng.integers(2**32, size=(batches, 2 * CHAINS), dtype=np.uint32)
        slot_count = max(self._initial.slot_count, self._transition.slot_count) + 1
        slots = np.zeros((slot_count, CHAINS), np.float32)
        scratch: tuple[Any, Any, Any] = states.ravel(), keys, slots.ravel()
        sources = self._kept.searchsorted(self._past)
        for time in range(self._count):
            budget.check_time()
            code = self._program_at(time)
            sums = np.zeros((self._offsets[-1], 2, GROUPS))
            states[width + self._given] = self._states[time, :, None]
            slots[: self._log2_likelihoods.shape[1]] = self._log2_likelihoods[time, :, None]
            keys += rng.integers(2**32, size=2 * CHAINS, dtype=np.uint32)

            halfway = np.empty((batches, len(code.carried), CHAINS), self._state_type)
            arrays = ParticleArrays(particles, sources, self._past, halfway, code.carried)
            weighing = code.program, code.tables, 0, code.middle
            bits = run_batches(*weighing, arrays, no_ancestors, *scratch, code.totals, _NOTHING)
            top = float(bits.max())
            if top < IMPOSSIBLE / 2:
                yield None
                return
            weights = np.exp2(np.maximum(bits - top, _FAINT), dtype=float)
            weights *= bits > top + _FAINT  # the faint ones become zero
            ancestors = resample(weights, rng.random())

            particles = np.empty_like(particles)
            every_row = np.arange(len(code.carried))
            arrays = ParticleArrays(halfway, every_row, code.carried, particles, kept)
            drawing = code.program, code.tables, code.middle, len(code.program.steps)
            run_batches(*drawing, arrays, ancestors, *scratch, code.totals[:0], sums.ravel())

            log_scale = code.log_scale + self._log_scales[time] + math.log(2) * top
            size = float(weights.sum() ** 2 / (weights @ weights))
            log_gain = log_scale + math.log(weights.mean())
            yield _Slice(log_gain, size, ancestors, particles, sums[:, CONDITIONAL].sum(axis=1))

    def _read(self, evidence: Evidence) -> None:
        """What is observed in every slice is given. Any other evidence is a likelihood."""
        states = np.full((self._count, self._width), -1)
        states.flat[[v for v, _ in evidence.states]] = [state for _, state in evidence.states]
        is_soft = np.isin(range(self._width), [v % self._width for v, _ in evidence.likelihoods])
        is_given = (states >= 0).all(axis=0) & ~is_soft
        self._given = np.flatnonzero(is_given)
        self._states = states[:, is_given]
        has_evidence = (states >= 0).any(axis=0) | is_soft
        self._weighed = np.flatnonzero(has_evidence & ~is_given).tolist()
        logs = {}  # each weighed variable's log likelihoods, by slice and state
        for variable in self._weighed:
            observed = states[:, variable, None]
            logs[variable] = log((observed < 0) | (observed == np.arange(self._sizes[variable])))
        for variable, log_likelihood in evidence.likelihoods:
            logs[variable % self._width][variable // self._width] += log_likelihood
        tops = {v: table.max(axis=1, keepdims=True, initial=-1e300) for v, table in logs.items()}
        self._log_scales = sum(tops.values(), np.zeros((self._count, 1)))[:, 0]
        scaled = [np.empty((self._count, 0)), *(logs[v] - tops[v] for v in self._weighed)]
        self._log2_likelihoods = np.maximum(np.hstack(scaled) / math.log(2), IMPOSSIBLE)
