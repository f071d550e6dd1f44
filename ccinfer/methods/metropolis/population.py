"""All chains together. Between epochs they learn how to move, and within one nothing changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ccinfer.errors import require
from ccinfer.methods.metropolis.chain import MoveCounts, Repeats, Trace, run_chain
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.mixture import Mixture, density
from ccinfer.methods.metropolis.stratum import Stratum
from ccinfer.methods.metropolis.sums import ChainSums
from ccinfer.methods.metropolis.walker import complete
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget

CHAINS = 16

_FIRST_EPOCH = 16  # sweeps
_GROWTH = 2.5  # of epochs; the last two count, so a sixth to two fifths of a run is burn-in
_MOST_KEPT = 24  # components of the mixture, from one epoch to the next
_MOST_NEW = 8  # components in one epoch
_SWEEPS_TO_FIT = 32  # a new component
_MOST_BEST_STATES = 1024  # states from which the stratum grows
_USEFUL_JUMPS = 0.01  # of those that are tried
_USEFUL_PAIRS = 0.001
_SHARE_IF_USELESS = 0.06  # of the time of the sweeps
_FIRST_PAIRS = 64  # in a sweep
_MOST_REPEATS = 1000
_FIRST_STRATUM = 64  # states
_MOST_STRATUM_ENTRIES = 2**23  # states times variables
_STRATUM_SHARE = 0.4  # of the work so far
_MOST_STRATUM_STEPS = 1e8  # about a second, since the search cannot be paused
_LEAST_INSIDE = 0.05  # of the readings, for a stratum to be worth growing
_SAVED_KEYS = {"log_reference": "log_guess", "stratum_size": "flood_size", "best_states": "seeds"}
"""The fields that have another name in a saved file."""


class Plan(NamedTuple):
    """What a chain does in an epoch."""

    mixture: Mixture
    stratum: Stratum
    repeats: Repeats
    log_reference: float
    """A rough log Z, around which bridge sampling is most precise."""


class Segment(NamedTuple):
    """What one chain did in one turn."""

    trace: Trace
    sums: ChainSums
    counts: MoveCounts


def run(
    layout: Layout, plan: Plan, states: Integers, sweeps: int, rows: int, seed: int, _: Budget
) -> Segment:
    """Run one chain, and keep so many `rows` of its states."""
    trace = Trace.empty(layout, len(plan.mixture.shares), sweeps * plan.repeats.jumps, rows)
    counts = run_chain(layout, states, plan.mixture, plan.stratum.keys, plan.repeats, seed, trace)
    sums = ChainSums.of(layout, trace, plan.stratum, counts.inside, plan.log_reference)
    return Segment(trace, sums, counts)


@dataclass(frozen=True)
class Population:
    """The chains' states, their sums, and what they have learned. It is never changed in place."""

    states: Integers
    older: ChainSums
    newer: ChainSums
    """The sums of the last epoch, and of this one."""
    fitted_sums: Floats
    fitted_visits: Floats
    """What this epoch's mixture was made from."""
    component_sums: Floats
    component_visits: Floats
    """What the next one's will be made from."""
    best_states: Integers
    """The likeliest states so far, the best first."""
    stratum_size: int
    repeats: Repeats
    counts: Integers
    """The `MoveCounts` of all segments in this epoch."""
    log_reference: float = 0.0
    sweeps: int = 0
    epoch_end: int = _FIRST_EPOCH

    @classmethod
    def start(cls, layout: Layout, states: Integers) -> Self:
        """In the first epoch there are no jumps, and each chain fits a component of its own."""
        nothing = ChainSums.zero(layout, CHAINS)
        count = layout.offsets[-1]
        return cls(
            states,
            older=nothing,
            newer=nothing,
            fitted_sums=np.zeros((0, count)),
            fitted_visits=np.zeros(0),
            component_sums=np.zeros((CHAINS, count)),
            component_visits=np.zeros(CHAINS),
            best_states=states,
            stratum_size=0,
            repeats=Repeats(1, first_pairs(layout)),
            counts=np.zeros(len(MoveCounts._fields), np.int64),
        )

    @cached_property
    def sums(self) -> ChainSums:
        return self.older + self.newer

    def plan(self, layout: Layout) -> Plan:
        mixture = Mixture.fitted(layout, self.fitted_sums, self.fitted_visits)
        stratum = Stratum.around(layout, self.best_states, self.stratum_size)
        return Plan(mixture, stratum, self.repeats, self.log_reference)

    def plus(self, segments: Sequence[Segment]) -> Self:
        traces = [segment.trace for segment in segments]
        sums = [trace.components for trace in traces]
        visits = [trace.visits for trace in traces]
        if len(self.fitted_visits):
            added_sums = sum(sums)
            added_visits = sum(visits)
        else:  # with no mixture yet, each chain is a component
            added_sums = np.vstack(sums)
            added_visits = np.hstack(visits)
        return replace(
            self,
            states=np.array([trace.rows[-1] for trace in traces]),
            newer=self.newer + ChainSums.side_by_side([segment.sums for segment in segments]),
            component_sums=self.component_sums + added_sums,
            component_visits=self.component_visits + added_visits,
            counts=self.counts + np.sum([segment.counts for segment in segments], axis=0),
            sweeps=self.sweeps + int(traces[0].visits.sum()),
        )

    def in_next_epoch(
        self, layout: Layout, plan: Plan, starts: Integers, steps: float, rng: np.random.Generator
    ) -> tuple[Self, int]:
        """Refit the mixture, with new components at those `starts` that it neglects the most.

        `steps` is the work so far. Also return the steps that this takes.
        """
        kept = np.argsort(-self.component_visits, kind="stable")[:_MOST_KEPT]
        kept = kept[self.component_visits[kept] > 0]
        sums = self.component_sums[kept]
        visits = self.component_visits[kept]
        mixture = Mixture.fitted(layout, sums, visits)
        no_jumps = Population.start(layout, self.states).plan(layout)
        no_jumps = no_jumps._replace(repeats=Repeats(1, self.repeats.pairs))
        neglected = starts[np.argsort(-_log_weights(layout, mixture, starts))[:_MOST_NEW]]
        sweeps = min(_SWEEPS_TO_FIT, self.sweeps)
        new = [
            run(layout, no_jumps, row, sweeps, 1, int(rng.integers(2**63)), Budget())
            for row in neglected
        ]
        sums = np.vstack([sums, *(segment.trace.components for segment in new)])
        visits = np.hstack([visits, *(segment.trace.visits for segment in new)])
        mixture = Mixture.fitted(layout, sums, visits)

        best_states = np.unique(np.vstack([self.best_states, self.states, starts]), axis=0)
        best_states = best_states[
            np.argsort(-log_values(layout, best_states), kind="stable")[:_MOST_BEST_STATES]
        ]
        following = replace(
            self,
            older=self.newer,
            newer=ChainSums.zero(layout, CHAINS),
            fitted_sums=sums,
            fitted_visits=visits,
            component_sums=np.zeros_like(sums),
            component_visits=np.zeros_like(visits),
            best_states=best_states,
            stratum_size=self._next_stratum_size(layout, plan.stratum, steps),
            repeats=self._next_repeats(),
            log_reference=float(np.median(_log_weights(layout, mixture, self.states))),
            counts=np.zeros_like(self.counts),
            epoch_end=int(_GROWTH * self.sweeps),
        )
        return following, sum(segment.counts.steps for segment in new)

    def _next_repeats(self) -> Repeats:
        """A move that works gets as much time as the sweeps do."""
        counts = MoveCounts(*self.counts.tolist())
        jumps, pairs = self.repeats
        sweeps = float(self.newer.counts[0].sum())

        def repeated(count: int, successes: int, least: float, steps: int) -> int:
            share = 1.0 if successes > least * count * sweeps else _SHARE_IF_USELESS
            return min(1 + int(count * share * counts.sweep_steps / (1 + steps)), _MOST_REPEATS)

        jump_steps = counts.steps - counts.sweep_steps - counts.pair_steps
        return Repeats(
            repeated(jumps, counts.jumped, _USEFUL_JUMPS, jump_steps),
            repeated(pairs, counts.moved, _USEFUL_PAIRS, counts.pair_steps),
        )

    def _next_stratum_size(self, layout: Layout, stratum: Stratum, steps: float) -> int:
        """A small one shows whether the posterior is concentrated, which most are not."""
        if not self.stratum_size:
            is_new = self.sweeps <= _FIRST_EPOCH
            return _FIRST_STRATUM if is_new and len(layout.free) else 0
        _, inside = self.newer.hits
        _, readings = self.newer.counts
        if inside.sum() < _LEAST_INSIDE * readings.sum():
            has_had_a_trial = self.sweeps > _GROWTH**2 * _FIRST_EPOCH
            return 0 if has_had_a_trial else self.stratum_size
        in_time = (
            min(_STRATUM_SHARE * steps, _MOST_STRATUM_STEPS) * len(stratum.keys) / stratum.steps
        )
        return max(1, int(min(in_time, _MOST_STRATUM_ENTRIES / len(layout.tables.sizes))))

    def dump(self) -> dict[str, Any]:
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        data["counts"] = self.counts.tolist()  # a saved array has only 32 bits
        for name in ("older", "newer", "repeats"):
            data[name] = list(data[name])
        return {_SAVED_KEYS.get(name, name): value for name, value in data.items()}

    @classmethod
    def load(cls, data: Mapping[str, Any], layout: Layout) -> Self:
        names = {key: name for name, key in _SAVED_KEYS.items()}
        values = {names.get(key, key): value for key, value in data.items()}
        values["repeats"] = Repeats(*map(int, data["repeats"]))
        for name in ("older", "newer"):
            values[name] = ChainSums(*data[name])
        for name in ("states", "best_states", "counts"):
            values[name] = np.array(values[name], np.int64)
        population = cls(**values)
        population._require_valid(layout)
        return population

    def _require_valid(self, layout: Layout) -> None:
        """Kernels do not check their indices, so a file's arrays are checked here."""
        fresh = self.start(layout, self.states)
        shapes = [array.shape for array in fresh.older]
        for sums in (self.older, self.newer):
            require([array.shape for array in sums] == shapes, "chains")
        require(len(self.states) == CHAINS and len(self.best_states) > 0, "chains")
        require_possible(layout, self.states)
        require_possible(layout, self.best_states)
        components = len(self.fitted_visits)
        require(self.fitted_sums.shape == (components, layout.offsets[-1]), "mixture")
        require(self.component_sums.shape == (components or CHAINS, layout.offsets[-1]), "mixture")
        require(self.component_visits.shape == (components or CHAINS,), "mixture")
        largest = _MOST_STRATUM_ENTRIES if len(layout.free) else 0
        require(0 <= self.stratum_size <= largest, "chains")
        require(all(0 < count <= _MOST_REPEATS for count in self.repeats), "chains")
        require(self.epoch_end > 0 and self.counts.shape == fresh.counts.shape, "chains")


def first_pairs(layout: Layout) -> int:
    return min(1 + 2 * len(layout.free), _FIRST_PAIRS)


def log_values(layout: Layout, rows: Integers) -> Floats:
    return complete(layout, rows.copy(), 0)


def require_possible(layout: Layout, rows: Integers) -> None:
    sizes = layout.tables.sizes
    require(rows.dtype == np.int64 and rows.shape[1:] == sizes.shape, "chains")
    require(((rows >= 0) & (rows < sizes)).all(), "chains")
    require(not rows[:, layout.results[layout.function_count :]].any(), "chains")
    require((log_values(layout, rows) > -np.inf).all(), "chains")


def _log_weights(layout: Layout, mixture: Mixture, rows: Integers) -> Floats:
    """Return each row's log importance weight under the mixture."""
    log_densities = np.array([density(layout, mixture, row)[0] for row in rows])
    return np.asarray(log_values(layout, rows) - log_densities)
