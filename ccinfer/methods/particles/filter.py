"""One run of a filter through all slices. Runs are independent, so their spread is the error."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccinfer.methods.chains.lanes import CHAINS, GROUPS
from ccinfer.methods.particles.kernels import ParticleArrays, resample, run_blocks
from ccinfer.methods.particles.program import IMPOSSIBLE, SliceProgram
from ccinfer.model.dynamic import interface_of, slice_count
from ccinfer.model.flat import starts_of
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers, log
from ccinfer.support.budget import Budget

_NOTHING = np.empty(0)
_FAINT = -100  # bits below the best particle, at which a weight counts as none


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
    log_gain: float
    effective_size: float
    ancestors: Integers
    states: Integers
    sums: Floats


class Filter:
    """A program has a row for each variable of the template, whose first slice is the past."""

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
        width = self._width = len(template.names) // 2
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
        self._programs = [
            SliceProgram(
                template,
                range(shift, shift + width),
                own,
                self._offsets,
                {shift + variable for variable in self._given.tolist()},
                [shift + variable for variable in self._weighed],
            )
            for shift, own in ((0, moved), (width, places))
        ]

    def seconds(self, blocks: float) -> float:
        copying = costs.SECONDS_TO_COPY_A_STATE * CHAINS * (len(self._programs[1].carried) + 24)
        return self._count * (
            blocks * (self._programs[1].seconds + copying) + 8 * costs.SECONDS_PER_CALL
        )

    def bytes(self, blocks: float, *, smooth: bool) -> float:
        kept = sum(map(len, self._wanted.values())) * self._state_type.itemsize + 4 * self._count
        return (
            blocks
            * CHAINS
            * (3 * len(self._sizes) * self._state_type.itemsize + 64 + smooth * kept)
        )

    def filter(self, blocks: int, seed: int, budget: Budget) -> Run:
        """Each posterior is given the evidence up to its own slice."""
        found = [_NOTHING]
        gains = []
        fewest = math.inf
        for time, own in enumerate(self._slices(blocks, seed, budget)):
            if own is None:
                return Run(-math.inf, _NOTHING, blocks * CHAINS, 0.0)
            gains.append(own.log_gain)
            fewest = min(fewest, own.effective_size)
            summed = self._programs[min(time, 1)].summed
            for variable in self._wanted.get(time, ()):
                row = self._width + variable
                if (row if time else variable) in summed:
                    totals = own.sums[self._offsets[row] : self._offsets[row + 1]]
                else:
                    states = own.states[:, self._kept.searchsorted(variable)].ravel()
                    totals = np.bincount(states, minlength=self._sizes[row]).astype(np.float64)
                found.append(totals / totals.sum())
        return Run(math.fsum(gains), np.concatenate(found), blocks * CHAINS, fewest, gains)

    def smooth(self, blocks: int, seed: int, budget: Budget) -> Run:
        """Weigh each particle by its descendants in the last slice."""
        history = []
        gains = []
        first = min(self._wanted, default=self._count)
        for time, own in enumerate(self._slices(blocks, seed, budget)):
            if own is None:
                return Run(-math.inf, _NOTHING, blocks * CHAINS, 0.0)
            gains.append(own.log_gain)
            if time >= first:
                rows = self._wanted.get(time, [])
                history.append((rows, own.states[:, self._kept.searchsorted(rows)], own.ancestors))
        found = []
        shares = np.full(blocks * CHAINS, 1 / (blocks * CHAINS))
        for rows, states, ancestors in reversed(history):
            columns = zip(rows, states.swapaxes(0, 1).reshape(len(rows), len(shares)), strict=True)
            found += [np.bincount(own, shares, self._sizes[row]) for row, own in columns][::-1]
            shares = np.bincount(ancestors, shares, len(shares))
        posteriors = np.concatenate([_NOTHING, *found[::-1]], dtype=np.float64)
        return Run(math.fsum(gains), posteriors, len(shares), 1 / float(shares @ shares), gains)

    def _slices(self, blocks: int, seed: int, budget: Budget) -> Iterator[_Slice | None]:
        """Yield None once no particle is possible."""
        rng = np.random.default_rng(seed)
        width = self._width
        kind = self._state_type
        states = np.zeros((len(self._sizes), CHAINS), kind)
        kept = width + self._kept
        particles = np.zeros((blocks, len(kept), CHAINS), kind)
        everyone = np.empty(0, np.uint32)
        keys = rng.integers(2**32, size=(blocks, 2 * CHAINS), dtype=np.uint32)
        slots = np.zeros((max(p.slot_count for p in self._programs) + 1, CHAINS), np.float32)
        for time in range(self._count):
            budget.check_time()
            own = self._programs[min(time, 1)]
            sums = np.zeros((self._offsets[-1], 2, GROUPS))
            states[width + self._given] = self._states[time, :, None]
            slots[: self._bits.shape[1]] = self._bits[time, :, None]
            keys += rng.integers(2**32, size=2 * CHAINS, dtype=np.uint32)
            steps = own.program, own.tables
            room: tuple[Any, Any, Any] = states.ravel(), keys, slots.ravel()

            halfway = np.empty((blocks, len(own.carried), CHAINS), kind)
            sources = self._kept.searchsorted(self._past)
            moved = ParticleArrays(particles, sources, self._past, halfway, own.carried)
            bits = run_blocks(*steps, 0, own.middle, moved, everyone, *room, own.totals, _NOTHING)
            top = float(bits.max())
            if top < IMPOSSIBLE / 2:
                yield None
                return
            weights = np.exp2(np.maximum(bits - top, _FAINT), dtype=float) * (bits > top + _FAINT)
            ancestors = resample(weights, rng.random())
            particles = np.empty_like(particles)
            moved = ParticleArrays(
                halfway, np.arange(len(own.carried)), own.carried, particles, kept
            )
            rest = own.middle, len(own.program.steps)
            run_blocks(*steps, *rest, moved, ancestors, *room, own.totals[:0], sums.ravel())

            log_scale = own.log_scale + self._log_scales[time] + math.log(2) * top
            size = float(weights.sum() ** 2 / (weights @ weights))
            log_gain = log_scale + math.log(weights.mean())
            yield _Slice(log_gain, size, ancestors, particles, sums[:, 0].sum(axis=1))

    def _read(self, evidence: Evidence) -> None:
        """What is observed in every slice is given. Any other evidence is a likelihood."""
        states = np.full((self._count, self._width), -1)
        states.flat[[v for v, _ in evidence.states]] = [state for _, state in evidence.states]
        is_soft = np.isin(range(self._width), [v % self._width for v, _ in evidence.likelihoods])
        is_given = (states >= 0).all(axis=0) & ~is_soft
        self._given, self._states = np.flatnonzero(is_given), states[:, is_given]
        self._weighed = np.flatnonzero(((states >= 0).any(axis=0) | is_soft) & ~is_given).tolist()
        logs = {
            v: log((states[:, v, None] < 0) | (states[:, v, None] == np.arange(self._sizes[v])))
            for v in self._weighed
        }
        for variable, own in evidence.likelihoods:
            logs[variable % self._width][variable // self._width] += own
        tops = {v: own.max(axis=1, keepdims=True, initial=-1e300) for v, own in logs.items()}
        self._log_scales = sum(tops.values(), np.zeros((self._count, 1)))[:, 0]
        scaled = [np.empty((self._count, 0)), *(logs[v] - tops[v] for v in self._weighed)]
        self._bits = np.maximum(np.hstack(scaled) / math.log(2), IMPOSSIBLE)
