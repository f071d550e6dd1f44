"""Look for modes for as long as new ones turn up, and sample from the mixture of their fields."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from ccinfer.engine.estimate import MORE_WORK, RunningEstimate, Summary
from ccinfer.engine.rounds import ImportanceSampler, Reservoir
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook
from ccinfer.errors import require
from ccinfer.jit import kernel
from ccinfer.methods.modes.fields import MOST_SWEEPS, Field, Fitter
from ccinfer.model.flat import FlatGraph
from ccinfer.model.question import Problem
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers, log_sum, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted

_MOST_MODES = 32
_MOST_CONSTANT_STARTS = 16  # with every variable in the same state
_STARTS_PER_KNOWN_STATE = 4  # one start in so many is from a state that some solver has found
_ALIKE = 0.15  # two fields are one mode if no probability differs by more
_PATIENCE = 12  # starts in a row that find no mode of any weight
_PATIENCE_IF_OPEN = 48  # the same, while some modes have been found only once
_FEWEST_TO_WEIGH = 20  # effective samples
_WEIGHTY = 0.01  # of the mass
_SHARE_WHILE_SEARCHING = 0.7  # of its time, for the search
_SHARE_AFTERWARDS = 0.1
_SHARE_TO_SEARCH = (
    0.15  # of the time; until its search ends, its error says little of what it can do
)
_FLATTENING = 0.7  # a power of the modes' masses, which the fields underestimate unevenly
_FRACTIONS = (0.1, 0.2, 0.35, 0.55, 0.75, 0.9)  # of the way from one mode to another
_MOST_PATHS = 12  # to the heaviest modes
_ON_PATHS = 0.5  # of the samples
_UNIFORM_VARIABLES = (
    0.2  # variables in each sample that ignore their field, so that no state is left out
)
_SOUND_SHARE = 0.002  # of the samples that are effective
_ONLY_THOSE_FOUND = (
    f"The estimate rests on the modes that a search has found, and there may be others. {MORE_WORK}"
)


class FieldMixture(NamedTuple):
    probabilities: Floats
    """A row for each mode."""
    log_masses: Floats
    finds: Integers
    """How many starts have led to each."""

    @property
    def unfound(self) -> float:
        """The modes that were found only once stand for those not found at all (Good, 1953)."""
        return float(normalized(self.log_masses)[self.finds == 1].sum())

    def components(self) -> tuple[Floats, Floats]:
        """Return the fields to sample from, and their shares.

        A field is too narrow in the direction of other modes, since all its variables move that
        way together. So more fields lie on the paths between the widest mode and the others.
        """
        shares = normalized(_FLATTENING * self.log_masses)
        widest = entr(self.probabilities).sum(1).argmax()
        is_end = (shares > _WEIGHTY) & (np.arange(len(shares)) != widest)
        is_end[_MOST_PATHS:] = False
        if not is_end.any():
            return self.probabilities, shares + 1e-300
        between = [
            (1 - fraction) * self.probabilities[widest] + fraction * self.probabilities[is_end]
            for fraction in _FRACTIONS
        ]
        end_shares = np.tile(shares[is_end], len(_FRACTIONS))
        shares = np.append((1 - _ON_PATHS) * shares, _ON_PATHS * end_shares / end_shares.sum())
        return np.vstack([self.probabilities, *between]), shares + 1e-300


class Modes(ImportanceSampler[FieldMixture]):
    """Its guide is the mixture of the mean fields that it has found."""

    method = kind = "modes"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        flat = problem.graph.flat
        steps = 4 * len(flat.sizes) + len(flat.scopes.items) // 8
        self.seconds_per_sample = costs.SECONDS_PER_FORWARD_STEP * steps
        self._starts = 0
        self._idle_starts = 0
        self._seconds_searching = 0.0
        self._cached_summary: tuple[Summary, FieldMixture, Summary] | None = None

    @property
    def _has_weighed_modes(self) -> bool:
        if self.guide is None or self.effective_sample_size < _FEWEST_TO_WEIGH:
            return False
        return bool(normalized(self.guide.log_masses).max() < 1 - _WEIGHTY)

    def role(self, outlook: Outlook) -> Role | None:
        """It runs even beside a sound estimate, which is how a hidden mode comes to light."""
        is_due = outlook.has_had_a_trial and (outlook.allows_many_samples or not outlook.is_sound)
        if not (is_due and (self.guide or self._can_start)):
            return None
        is_searching = self.guide and len(self.guide.finds) > 1 and self._is_searching
        if is_searching and not self.has_had(_SHARE_TO_SEARCH, outlook):
            return Role.WARM_UP
        return super().role(outlook)

    @property
    def next_step(self) -> float:
        return 0.0 if self.guide else MOST_SWEEPS * self._seconds_per_sweep

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        share = _SHARE_WHILE_SEARCHING if self._is_searching else _SHARE_AFTERWARDS
        before = self.seconds
        while self.guide is None or (
            self._seconds_searching < share * (before + budget.seconds)
            and budget.seconds_left > 0
            and self._idle_starts < _PATIENCE**2
        ):
            self._search(rng, budget)
        rest = max(budget.seconds - (self.seconds - before), budget.seconds * (1 - share))
        super().advance(replace(budget, seconds=rest), rng)

    def sample(
        self, count: int, rng: np.random.Generator, budget: Budget
    ) -> tuple[Integers, Floats]:
        assert self.guide is not None
        flat = self.problem.graph.flat
        uniform_share = _UNIFORM_VARIABLES / (1 + len(flat.sizes))
        fields, shares = self.guide.components()
        probabilities = (1 - uniform_share) * fields + uniform_share / flat.sizes.repeat(flat.sizes)
        picks = rng.choice(len(shares), count, p=shares)
        logs = np.log(probabilities.T, order="C")
        rows, log_values, by_field = _draw(flat, flat.offsets, probabilities, logs, picks, rng)
        log_densities = log_sum(by_field + np.log(shares), axis=1)
        return np.ascontiguousarray(rows), log_values - log_densities

    def summary(self) -> Summary | None:
        summary = super().summary()
        if summary is None or self.guide is None:
            return None
        cached = self._cached_summary
        if cached is None or cached[0] is not summary or cached[1] is not self.guide:
            cached = summary, self.guide, self._allowing_for_others(summary, self.guide)
            self._cached_summary = cached
        return cached[2]

    def dump(self) -> dict[str, Any]:
        search = [self._starts, self._idle_starts, self._seconds_searching]
        return super().dump() | {"mixture": self.guide and list(self.guide), "search": search}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        starts, idle_starts, seconds = data["search"]
        self._starts = abs(int(starts))
        self._idle_starts = int(idle_starts)
        self._seconds_searching = float(seconds)
        if data["mixture"]:
            mixture = FieldMixture(*data["mixture"])
            probabilities, log_masses, finds = mixture
            state_count = self.problem.graph.flat.offsets[-1]
            require(probabilities.shape == (len(finds), state_count), "mixture")
            require(log_masses.shape == finds.shape and np.isfinite(log_masses).all(), "mixture")
            require(((probabilities >= 0) & (probabilities <= 1)).all(), "mixture")
            self.follow(mixture)

    def _search(self, rng: np.random.Generator, budget: Budget) -> None:
        """Fit a field from one more start."""
        graph = self.problem.graph
        fitter = self._fitter
        sweeps = fitter.sweeps
        field = fitter.fit(self._next_start(rng), rng, budget)
        seconds = (fitter.sweeps - sweeps) * self._seconds_per_sweep
        self.seconds += seconds
        self._seconds_searching += seconds
        self._starts += 1
        self._add(field)
        self.shared_state.offer(graph, graph.flat.likeliest(field.probabilities))
        if not graph.has_zeros:
            self.raise_lower_bound(field.log_mass)

    def _next_start(self, rng: np.random.Generator) -> Floats:
        """Try the beliefs, no beliefs, all variables alike, and then local maxima from anywhere."""
        flat = self.problem.graph.flat
        fitter = self._fitter
        beliefs = self.shared_state.beliefs
        if self._starts == 0 and beliefs:
            return flat.normalized(beliefs.of_variables)[0]
        if self._starts < 2:
            return flat.normalized(np.zeros(flat.offsets[-1]))[0]
        state = self._starts - 2
        if state < min(flat.sizes.max(), _MOST_CONSTANT_STARTS):
            return fitter.one_hot(np.minimum(state, flat.sizes - 1))
        known = self.shared_state.states
        if known and self._starts % _STARTS_PER_KNOWN_STATE == 0:
            row = known[rng.integers(len(known))].row
        else:
            row = rng.integers(flat.sizes)
        return fitter.one_hot(fitter.descended(row, rng))

    def _add(self, field: Field) -> None:
        """Add a field to the mixture, or count one more find of a mode that it has."""
        old = self.guide or FieldMixture(
            np.empty((0, len(field.probabilities))), np.empty(0), np.empty(0, int)
        )
        is_same = abs(old.probabilities - field.probabilities).max(axis=1, initial=0.0) < _ALIKE
        self._idle_starts += 1
        if is_same.any():
            self.follow(old._replace(finds=old.finds + is_same))
            return
        if field.log_mass > log_sum(old.log_masses) + math.log(_WEIGHTY):
            # Rounds from before a weighty mode was found would only add their error.
            with uninterrupted():
                self.estimate = RunningEstimate()
                self.drawn = Reservoir(self.drawn.count)
                self._idle_starts = 0
        probabilities = np.vstack([old.probabilities, field.probabilities])
        log_masses = np.append(old.log_masses, field.log_mass)
        finds = np.append(old.finds, 1)
        kept = np.argsort(-log_masses, kind="stable")[:_MOST_MODES]
        self.follow(FieldMixture(probabilities[kept], log_masses[kept], finds[kept]))

    def _allowing_for_others(self, summary: Summary, mixture: FieldMixture) -> Summary:
        """Widen the errors by the mass of the modes that the search may have missed."""
        unfound = mixture.unfound
        is_uneven = self.effective_sample_size < _SOUND_SHARE * self.estimate.count
        is_partial = (
            unfound > _WEIGHTY or self._idle_starts < _PATIENCE or self.problem.graph.has_zeros
        )
        spread = np.sqrt(np.maximum(summary.posteriors * (1 - summary.posteriors), 0.0))
        return replace(
            summary,
            errors=np.hypot(summary.errors, unfound / 2 * spread),
            unseen=max(summary.unseen, unfound, 1 / max(1, self._starts)),
            diagnostic=_ONLY_THOSE_FOUND if is_partial or is_uneven else summary.diagnostic,
        )

    @property
    def _is_searching(self) -> bool:
        """Where its samples are of use, the search goes on until each mode is found twice."""
        is_open = self.guide and self._has_weighed_modes and self.guide.unfound > _WEIGHTY
        return self._idle_starts < (_PATIENCE_IF_OPEN if is_open else _PATIENCE)

    @property
    def _can_start(self) -> bool:
        """Independent variables break every constraint, unless the beliefs are all but certain."""
        flat = self.problem.graph.flat
        beliefs = self.shared_state.beliefs
        if not self.problem.graph.has_zeros:
            return True
        if beliefs is None or not beliefs.is_converged:
            return False
        return flat.log_value(flat.likeliest(beliefs.of_variables)) > -math.inf

    @cached_property
    def _fitter(self) -> Fitter:
        return Fitter(self.problem.graph.flat)

    @cached_property
    def _seconds_per_sweep(self) -> float:
        flat = self.problem.graph.flat
        terms = len(flat.logs) + 4 * float(flat.edges[-1])
        return costs.SECONDS_PER_MESSAGE_TERM * terms + 5 * costs.SECONDS_PER_CALL


@kernel
def _draw(
    graph: FlatGraph,
    offsets: Integers,
    probabilities: Floats,
    logs: Floats,
    picks: Integers,
    rng: np.random.Generator,
) -> tuple[Integers, Floats, Floats]:
    """Return the samples, their log values, and their log probabilities under every mode."""
    count = len(picks)
    modes = len(probabilities)
    columns = np.empty((len(graph.sizes), count), np.int32)
    log_values = np.zeros(count)
    log_probabilities = np.zeros((count, modes))
    cells = np.empty(count, np.uint32)
    for variable, size in enumerate(graph.sizes):
        first = offsets[variable]
        for sample in range(count):
            level = rng.random()
            state = 0
            while state < size - 1 and level >= probabilities[picks[sample], first + state]:
                level -= probabilities[picks[sample], first + state]
                state += 1
            columns[variable, sample] = state
            for mode in range(modes):
                log_probabilities[sample, mode] += logs[first + state, mode]
    for factor in range(len(graph.table_starts) - 1):
        cells[:] = 0
        table = graph.logs[graph.table_starts[factor] :]
        for k in range(graph.scopes.starts[factor], graph.scopes.starts[factor + 1]):
            column = columns[graph.scopes.items[k]]
            stride = np.int32(graph.strides[k])
            for sample in range(count):
                cells[sample] += stride * column[sample]
        for sample in range(count):
            log_values[sample] += table[cells[sample]]
    return columns.T, log_values, log_probabilities
