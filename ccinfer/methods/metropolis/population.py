"""All chains together. Between epochs they learn how to move, and within one nothing changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ccinfer.errors import require
from ccinfer.methods.metropolis.chain import MoveCounts, Repeats, Trace, run_chain
from ccinfer.methods.metropolis.flood import Flood
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.mixture import Mixture, density
from ccinfer.methods.metropolis.sums import ChainSums
from ccinfer.methods.metropolis.walker import complete
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget

CHAINS = 16

# Sweeps; so between a sixth and two fifths of a run is burn-in.
_FIRST_EPOCH = 16
_GROWTH = 2.5
# Components.
_MOST_KEPT = 24
_MOST_NEW = 8
_SWEEPS_TO_FIT = 32  # a new component
_MOST_SEEDS = 1024
# Of those that are tried.
_USEFUL_JUMPS = 0.01
_USEFUL_PAIRS = 0.001
_SHARE_IF_USELESS = 0.06  # of the time of the sweeps
# In a sweep.
_FIRST_PAIRS = 64
_MOST_REPEATS = 1000
# Rows, and rows times variables.
_FIRST_FLOOD = 64
_MOST_FLOODED_STATES = 2**23
# Of the work so far; of the sweeps that began inside.
_FLOOD_SHARE = 0.4
_WORTH_FLOODING = 0.05


class Plan(NamedTuple):
    """What a chain does in an epoch."""

    mixture: Mixture
    flood: Flood
    repeats: Repeats
    log_reference: float


class Stretch(NamedTuple):
    """What one chain did in one turn."""

    trace: Trace
    sums: ChainSums
    counts: MoveCounts


def run(
    layout: Layout, plan: Plan, states: Integers, sweeps: int, rows: int, seed: int, _: Budget
) -> Stretch:
    trace = Trace.empty(layout, len(plan.mixture.shares), sweeps * plan.repeats.jumps, rows)
    counts = run_chain(layout, states, plan.mixture, plan.flood.keys, plan.repeats, seed, trace)
    return Stretch(
        trace, ChainSums.of(layout, trace, plan.flood, counts.inside, plan.log_reference), counts
    )


@dataclass(frozen=True)
class Population:
    states: Integers
    older: ChainSums
    newer: ChainSums
    fitted_sums: Floats
    fitted_visits: Floats
    """What this epoch's mixture was made from."""
    component_sums: Floats
    component_visits: Floats
    """What the next one's will be made from."""
    seeds: Integers
    flood_size: int
    repeats: Repeats
    counts: Integers
    """Of all stretches in this epoch."""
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
            seeds=states,
            flood_size=0,
            repeats=Repeats(1, first_pairs(layout)),
            counts=np.zeros(len(MoveCounts._fields), np.int64),
        )

    @cached_property
    def sums(self) -> ChainSums:
        return self.older + self.newer

    def plan(self, layout: Layout) -> Plan:
        mixture = Mixture.fitted(layout, self.fitted_sums, self.fitted_visits)
        flood = Flood.around(layout, self.seeds, self.flood_size)
        return Plan(mixture, flood, self.repeats, self.log_reference)

    def plus(self, stretches: Sequence[Stretch]) -> Self:
        traces = [stretch.trace for stretch in stretches]
        sums = [trace.components for trace in traces]
        visits = [trace.visits for trace in traces]
        has_mixture = len(self.fitted_visits) > 0
        return replace(
            self,
            states=np.array([trace.rows[-1] for trace in traces]),
            newer=self.newer + ChainSums.side_by_side([stretch.sums for stretch in stretches]),
            component_sums=self.component_sums + (sum(sums) if has_mixture else np.vstack(sums)),
            component_visits=self.component_visits
            + (sum(visits) if has_mixture else np.hstack(visits)),
            counts=self.counts + np.sum([stretch.counts for stretch in stretches], axis=0),
            sweeps=self.sweeps + int(traces[0].visits.sum()),
        )

    def in_next_epoch(
        self, layout: Layout, plan: Plan, found: Integers, steps: float, rng: np.random.Generator
    ) -> tuple[Self, int]:
        """Take in some newly `found` states. `steps` is the work so far; also return this one's."""
        kept = np.argsort(-self.component_visits, kind="stable")[:_MOST_KEPT]
        kept = kept[self.component_visits[kept] > 0]
        sums = self.component_sums[kept]
        visits = self.component_visits[kept]
        mixture = Mixture.fitted(layout, sums, visits)
        alone = Population.start(layout, self.states).plan(layout)
        alone = alone._replace(repeats=Repeats(1, self.repeats.pairs))
        neglected = found[np.argsort(-_log_weights(layout, mixture, found))[:_MOST_NEW]]
        sweeps = min(_SWEEPS_TO_FIT, self.sweeps)
        new = [
            run(layout, alone, row, sweeps, 1, int(rng.integers(2**63)), Budget())
            for row in neglected
        ]
        sums = np.vstack([sums, *(stretch.trace.components for stretch in new)])
        visits = np.hstack([visits, *(stretch.trace.visits for stretch in new)])
        mixture = Mixture.fitted(layout, sums, visits)

        seeds = np.unique(np.vstack([self.seeds, self.states, found]), axis=0)
        seeds = seeds[np.argsort(-log_values(layout, seeds), kind="stable")[:_MOST_SEEDS]]
        following = replace(
            self,
            older=self.newer,
            newer=ChainSums.zero(layout, CHAINS),
            fitted_sums=sums,
            fitted_visits=visits,
            component_sums=np.zeros_like(sums),
            component_visits=np.zeros_like(visits),
            seeds=seeds,
            flood_size=self._next_flood_size(layout, plan.flood, steps),
            repeats=self._next_repeats(),
            log_reference=float(np.median(_log_weights(layout, mixture, self.states))),
            counts=np.zeros_like(self.counts),
            epoch_end=int(_GROWTH * self.sweeps),
        )
        return following, sum(stretch.counts.steps for stretch in new)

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

    def _next_flood_size(self, layout: Layout, flood: Flood, steps: float) -> int:
        """A small one shows whether the posterior is concentrated, which most are not."""
        if not self.flood_size:
            is_new = self.sweeps <= _FIRST_EPOCH
            return _FIRST_FLOOD if is_new and len(layout.free) else 0
        if self.newer.hits[1].sum() < _WORTH_FLOODING * self.newer.counts[1].sum():
            has_had_a_trial = self.sweeps > _GROWTH**2 * _FIRST_EPOCH
            return 0 if has_had_a_trial else self.flood_size
        in_time = _FLOOD_SHARE * steps * len(flood.keys) / flood.steps
        return max(1, int(min(in_time, _MOST_FLOODED_STATES / len(layout.tables.sizes))))

    def dump(self) -> dict[str, Any]:
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        data["log_guess"] = data.pop("log_reference")
        data["counts"] = self.counts.tolist()  # a saved array has only 32 bits
        return data | {name: list(data[name]) for name in ("older", "newer", "repeats")}

    @classmethod
    def load(cls, data: Mapping[str, Any], layout: Layout) -> Self:
        values = dict(data)
        values["log_reference"] = values.pop("log_guess")
        values["repeats"] = Repeats(*map(int, data["repeats"]))
        for name in ("older", "newer"):
            values[name] = ChainSums(*data[name])
        for name in ("states", "seeds", "counts"):
            values[name] = np.array(data[name], np.int64)
        found = cls(**values)
        usual = cls.start(layout, found.states)
        count = len(found.fitted_visits)
        for sums in (found.older, found.newer):
            require([x.shape for x in sums] == [x.shape for x in usual.older], "chains")
        require(len(found.states) == CHAINS and len(found.seeds) > 0, "chains")
        require_possible(layout, found.states)
        require_possible(layout, found.seeds)
        require(found.fitted_sums.shape == (count, layout.offsets[-1]), "mixture")
        require(found.component_sums.shape == (count or CHAINS, layout.offsets[-1]), "mixture")
        require(found.component_visits.shape == (count or CHAINS,), "mixture")
        require(0 <= found.flood_size <= _MOST_FLOODED_STATES * bool(len(layout.free)), "chains")
        require(
            all(0 < n <= _MOST_REPEATS for n in found.repeats) and found.epoch_end > 0, "chains"
        )
        require(found.counts.shape == usual.counts.shape, "chains")
        return found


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
    probabilities = np.array([density(layout, mixture, row)[0] for row in rows])
    return np.asarray(log_values(layout, rows) - probabilities)
