"""Answer each distinct row, in the best way that suits them all.

One circuit serves if it fits. Otherwise rows are tried alone, for as long as that is exact. The
first that is not decides whether chains in shared lanes do better for the rest.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from joblib import effective_n_jobs

from ccinfer.engine.loop import refine
from ccinfer.engine.progress import counter
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.workers import Team
from ccinfer.errors import AllSamplesRejectedError, ImpossibleEvidenceError, TooLargeError
from ccinfer.methods.chains.rows import RowChains
from ccinfer.methods.elimination.repeated import Compiled
from ccinfer.methods.elimination.small import solve_small
from ccinfer.model.cells import Rows
from ccinfer.model.network import Network
from ccinfer.model.observers import Observed, observed
from ccinfer.model.question import Question
from ccinfer.questions.marginals import NEVER_DRAWN, Marginals, start_marginals
from ccinfer.questions.rows.lanes import Lanes, largest
from ccinfer.questions.rows.shared import compile_for, count_all
from ccinfer.support import costs
from ccinfer.support.arrays import Booleans, Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import unwrapping_interrupts

_PATIENCE = 8  # rows in a row that are not small, after which no more are tried
_FEWEST_FOR_LANES = 6
_CLEARLY_BETTER = 2.0  # times smaller an error, for a row alone to beat the lanes

_Numbers = Floats | float
"""One number stands for a whole row of them."""


class Answers(NamedTuple):
    values: Floats
    """For each row its posteriors, and lastly its log total. What is unknown is NaN."""
    errors: Floats
    is_exact: Booleans
    is_doubtful: Booleans


class Answerer(NamedTuple):
    """The limits hold for each distinct row."""

    network: Network
    settings: Settings
    limits: Limits
    rng: np.random.Generator

    @unwrapping_interrupts()
    def answer(self, rows: Rows, wanted: Sequence[int]) -> Answers:
        with counter(len(rows.codes), "row", self.limits) as bar:
            found = _Job(self, rows, wanted, bar.update).run()
        return Answers._make(own[rows.inverse] for own in found)


class _Job:
    def __init__(
        self, answerer: Answerer, rows: Rows, wanted: Sequence[int], report: Callable[[int], object]
    ) -> None:
        self._network, self._settings, self._limits, self._rng = answerer
        self._rows, self._wanted, self._report = rows, wanted, report
        shape = len(rows.codes), 1 + sum(self._network.graph.shape(wanted))
        flags = np.zeros((2, len(rows.codes)), dtype=bool)
        self._found = Answers(np.full(shape, np.nan), np.full(shape, np.nan), *flags)
        self._is_open, self._started = np.ones(len(rows.codes), dtype=bool), time.monotonic()
        self._jobs = int(effective_n_jobs(self._limits.n_jobs))
        self._alone = Team(partial(_compiled, self._network), is_threadsafe=False)

    def run(self) -> Answers:
        settings, seen = self._settings, None
        with suppress(TooLargeError):
            if self._is_open.any():
                seen = observed(self._network, self._rows, self._wanted, settings.memory)
        if seen and (settings.presolve or settings.method != "chains"):
            self._by_one_circuit(seen)
        self._by_elimination()
        if seen and settings.method != "collapsed" and len(self._open) >= _FEWEST_FOR_LANES:
            self._by_chains(seen)
        self._one_by_one(self._open)
        return self._found

    @property
    def _open(self) -> Integers:
        return np.flatnonzero(self._is_open)

    def _by_one_circuit(self, seen: Observed) -> None:
        if team := compile_for(seen, self._wanted, self._settings, self._limits.seconds):
            budget, done = Budget(self._settings.memory, jobs=self._jobs), 0
            for logs, posteriors in count_all(team, seen.states, budget):
                values = np.c_[np.where(logs > -np.inf, posteriors, np.nan).T, logs]
                own = np.arange(done, done := done + len(logs))
                self._keep(own, values, 0.0, is_exact=True)

    def _by_elimination(self) -> None:
        """A row with few gaps leaves little of even a wide model."""
        failures = 0
        for row in self._open.tolist():
            if solved := solve_small(self._network, self._question(row), self._settings):
                work = Marginals(solved.problem, self._settings, NEVER_DRAWN).finished_by(solved)
                self._keep([row], *_read(work, self._wanted), is_exact=True)
            if (failures := 0 if solved else failures + 1) >= _PATIENCE:
                return

    def _by_chains(self, seen: Observed) -> None:
        probe = self._open[:1]
        if is_race := self._settings.method == "auto":
            self._one_by_one(probe)
            if self._found.is_exact[probe].all() and self._found.values[probe, -1] > -np.inf:
                return
        problem, given, states = seen.posed(self._network, self._wanted)
        lanes = Lanes(RowChains(problem, self._settings, given), self._limits, self._rng)
        is_free = np.array([len(self._network.states[v]) > 1 for v in self._wanted], dtype=bool)
        columns = np.append(is_free.repeat(self._network.graph.shape(self._wanted)), True)
        trial = lanes.estimate(states[probe], 1, self._limits.seconds)
        if is_race and not self._found.is_exact[probe].all():
            both = self._found.errors[probe][:, columns], trial.errors
            alone, shared = (np.nan_to_num(largest(own), nan=np.inf)[0] for own in both)
            if _CLEARLY_BETTER * alone < shared:
                return
            if shared < alone:
                cells = np.ix_(probe, columns)
                self._found.values[cells], self._found.errors[cells] = trial
                self._found.is_doubtful[probe] = False
        waiting, jobs = self._open, lanes.chains.room_for(self._jobs)
        deadline = self._started + len(self._is_open) * self._limits.seconds / jobs
        while len(waiting):
            left = jobs * (deadline - time.monotonic()) / len(waiting)
            seconds = min(self._limits.seconds, max(left, self._limits.seconds / 2))
            wave, waiting = np.split(waiting, [lanes.rows_in_a_wave(jobs, seconds)])
            values, errors = np.ones((len(wave), len(columns))), np.zeros((len(wave), len(columns)))
            values[:, columns], errors[:, columns] = lanes.estimate(states[wave], jobs, seconds)
            is_known = ~np.isnan(values[:, -1])
            self._keep(wave[is_known], values[is_known], errors[is_known], is_exact=False)

    def _one_by_one(self, rows: Integers) -> None:
        how = self._settings, self._limits.for_one_of_many, self._wanted
        seeds = self._rng.integers(2**63, size=len(rows)).tolist()
        tasks = [(self._question(row), *how, seed) for row, seed in zip(rows, seeds, strict=True)]
        is_long = len(rows) * self._limits.seconds > 2 * costs.SECONDS_TO_START_A_PROCESS
        jobs = min(self._jobs, len(rows)) if is_long else 1
        finished = self._alone.map(jobs, _answer_alone, tasks, Budget(self._settings.memory))
        for index, (values, errors, is_exact, is_doubtful) in enumerate(finished):
            self._keep(rows[index : index + 1], values, errors, is_exact=is_exact)
            self._found.is_doubtful[rows[index]] = is_doubtful

    def _question(self, row: int) -> Question:
        return Question(self._rows.evidence(row), tuple(sorted(self._wanted)))

    def _keep(
        self, rows: Integers | list[int], values: _Numbers, errors: _Numbers, *, is_exact: bool
    ) -> None:
        found = self._found
        found.values[rows], found.errors[rows], found.is_exact[rows] = values, errors, is_exact
        self._is_open[rows] = False
        self._report(len(rows))


def _compiled(network: Network, _: Budget) -> Compiled:
    return Compiled(network)


def _answer_alone(
    compiled: Compiled,
    question: Question,
    settings: Settings,
    limits: Limits,
    wanted: Sequence[int],
    seed: int,
    _: Budget,
) -> tuple[_Numbers, _Numbers, bool, bool]:
    limits, make_rng = limits.for_one_of_many, partial(np.random.default_rng, seed)
    try:
        work = refine(
            start_marginals(compiled, question, settings, limits.seconds, make_rng), limits
        )
    except ImpossibleEvidenceError:
        return _impossible(compiled.network, wanted), 0.0, True, False
    except AllSamplesRejectedError:
        return np.nan, np.nan, False, False
    return *_read(work, wanted), work.is_exact, bool(work.complaint(limits))


def _read(work: Marginals, wanted: Sequence[int]) -> tuple[Floats, _Numbers]:
    if work.is_impossible:
        return _impossible(work.problem.network, wanted), 0.0
    values = [*(work.table([variable]) for variable in wanted), np.array([work.log_total])]
    return np.concatenate(values), np.concatenate(
        [*map(work.errors, wanted), [work.log_total_error]]
    )


def _impossible(network: Network, wanted: Sequence[int]) -> Floats:
    return np.append(np.full(sum(network.graph.shape(wanted)), np.nan), -np.inf)
