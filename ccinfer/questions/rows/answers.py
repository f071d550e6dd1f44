"""Answer each distinct row, in the best way that suits them all.

One compiled model serves if there is one. Otherwise rows are tried alone, for as long as that is
exact and in time. The first that is not decides whether chains in shared lanes do better for
the rest.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccinfer.compiled.request import Request
from ccinfer.engine.errand import Progress, Turn, Turns
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.work import NEVER_DRAWN
from ccinfer.engine.workers import WorkerPool
from ccinfer.errors import AllSamplesRejectedError, ImpossibleEvidenceError, TooLargeError
from ccinfer.methods.chains.rows import RowChains
from ccinfer.model.cells import Rows
from ccinfer.model.network import Network
from ccinfer.model.observers import Observed, observed
from ccinfer.model.question import Question
from ccinfer.planner import Planner
from ccinfer.planner.batches import Evaluator
from ccinfer.questions.context import Context
from ccinfer.questions.marginals import Marginals, marginals
from ccinfer.questions.rows.lanes import RowSampler, largest
from ccinfer.questions.rows.shared import SharedLayout
from ccinfer.support import costs
from ccinfer.support.arrays import Booleans, Floats, Integers
from ccinfer.support.budget import Budget

_PATIENCE = 8  # rows in a row that are not small, after which no more are tried
_FEWEST_FOR_LANES = 6
_CLEARLY_BETTER = 2.0  # times smaller an error, for a row alone to beat the lanes
# Times a row's limit, and for all rows together.
_OVERRUN = 2.0
_SECONDS_OF_GRACE = 0.5
# Of the time for all rows.
_SHARE_TO_COMPILE = 1 / 4
_SHARE_TO_EVALUATE = 1 / 2

_Numbers = Floats | float
"""One number stands for a whole row of them."""
_Answer = tuple[_Numbers, _Numbers, bool, bool]


class Answers(NamedTuple):
    values: Floats
    """For each row its posteriors, and lastly its log total. What is unknown is NaN."""
    errors: Floats
    is_exact: Booleans
    is_flagged: Booleans


def answer(context: Context, rows: Rows, wanted: Sequence[int]) -> Answers:
    """The limits hold for each distinct row."""
    if len(rows.codes) == 1 and context.settings.presolve:  # so there is nothing to share
        question = Question(rows.evidence(0), tuple(sorted(wanted)))
        found = _as_answers(_answer(context, question, wanted), _width(context.network, wanted))
        return Answers._make(array[rows.inverse] for array in found)
    in_all = context.limits.only_time(max(1, len(rows.codes)) * context.limits.seconds)
    found = context.within(in_all).run(_Job(context, rows, wanted).turns())
    return Answers._make(array[rows.inverse] for array in found)


class _Job:
    def __init__(self, context: Context, rows: Rows, wanted: Sequence[int]) -> None:
        self._context = context
        self._rows = rows
        self._wanted = wanted
        self._network = context.network
        self._settings = context.settings
        self._limits = context.limits
        self._rng = context.make_rng()
        count = len(rows.codes)
        shape = count, _width(self._network, wanted)
        flags = np.zeros((2, count), dtype=bool)
        self._found = Answers(np.full(shape, np.nan), np.full(shape, np.nan), *flags)
        self._is_open = np.ones(count, dtype=bool)
        self._alone = WorkerPool(partial(_planner, self._network), is_threadsafe=False)

    def turns(self) -> Turns[Answers]:
        turn = yield Progress()
        if self._is_open.any():
            yield from self._by_one_model(turn)
        self._by_elimination()
        if self._settings.method != "collapsed" and len(self._open) >= _FEWEST_FOR_LANES:
            with suppress(TooLargeError):
                seen = observed(self._network, self._rows, self._wanted, self._settings.memory)
                yield from self._by_chains(seen, turn)
        yield from self._one_by_one(self._open, turn)
        return self._found

    @property
    def _open(self) -> Integers:
        return np.flatnonzero(self._is_open)

    def _progress(self, seconds: float = 0.0) -> Progress:
        done = int((~self._is_open).sum())
        count = len(self._is_open)
        return Progress(done / count, f"{done:,} of {count:,} rows", seconds)

    def _by_one_model(self, turn: Turn) -> Turns[None]:
        layout = SharedLayout(self._network, self._rows, self._wanted)
        count = len(self._is_open)
        each = self._limits.seconds
        request = Request(self._network, layout.signature, count, _SHARE_TO_EVALUATE * count * each)
        seconds = min(_SHARE_TO_COMPILE * count * each, max(each, costs.DEFAULT_SECONDS))
        compiled = self._context.compile(request, seconds)
        if compiled:
            for rows, (logs, posteriors) in Evaluator(compiled).evaluate(
                count, layout.batch, turn.budget
            ):
                values = np.c_[np.where(logs > -np.inf, posteriors, np.nan).T, logs]
                self._keep(rows, values, 0.0, is_exact=True)
                yield self._progress()

    def _by_elimination(self) -> None:
        """A row with few gaps leaves little of even a wide model."""
        failures = 0
        for row in self._open.tolist():
            solved = self._context.planner.solve_small(self._question(row), self._settings)
            if solved:
                work = Marginals(solved.problem, self._settings, NEVER_DRAWN).finished_by(solved)
                self._keep([row], *_read(work, self._wanted), is_exact=True)
            failures = 0 if solved else failures + 1
            if failures >= _PATIENCE:
                return

    def _by_chains(self, seen: Observed, turn: Turn) -> Turns[None]:
        probe = self._open[:1]
        is_race = self._settings.method == "auto"
        if is_race:
            left = turn.budget.seconds_left
            yield from self._one_by_one(probe, turn)
            is_race = self._can_all_be_alone(left, turn.budget)
            is_exact = self._found.is_exact[probe].all() and self._found.values[probe, -1] > -np.inf
            if is_race and is_exact:
                return
        problem, given, states = seen.posed(self._network, self._wanted)
        lanes = RowSampler(RowChains(problem, self._settings, given), self._limits, self._rng)
        is_free = np.array([len(self._network.states[v]) > 1 for v in self._wanted], dtype=bool)
        columns = np.append(is_free.repeat(self._network.graph.shape(self._wanted)), True)
        trial, _ = lanes.estimate(states[probe], 1, self._limits.seconds / turn.pace)
        if is_race and not self._found.is_exact[probe].all():
            both = self._found.errors[probe][:, columns], trial.errors
            alone, shared = (np.nan_to_num(largest(own), nan=np.inf)[0] for own in both)
            if _CLEARLY_BETTER * alone < shared:
                return
            if shared < alone:
                cells = np.ix_(probe, columns)
                self._found.values[cells], self._found.errors[cells] = trial
                self._found.is_flagged[probe] = False
        waiting = self._open
        jobs = lanes.chains.room_for(turn.budget.jobs)
        turn = yield self._progress()
        while len(waiting):
            seconds = self._seconds_for_each(len(waiting), jobs, turn)
            wave, waiting = np.split(waiting, [lanes.rows_in_a_wave(jobs, seconds, turn.budget)])
            values = np.ones((len(wave), len(columns)))
            errors = np.zeros((len(wave), len(columns)))
            found, forecast = lanes.estimate(states[wave], jobs, seconds)
            values[:, columns], errors[:, columns] = found
            is_known = ~np.isnan(values[:, -1])
            self._keep(wave[is_known], values[is_known], errors[is_known], is_exact=False)
            turn = yield self._progress(forecast / jobs)

    def _can_all_be_alone(self, left_before: float, budget: Budget) -> bool:
        """A row alone has to be posed and planned, however short its time limit is."""
        if left_before == math.inf:
            return True
        each = left_before - budget.seconds_left
        return each <= _OVERRUN * self._limits.seconds + _SECONDS_OF_GRACE / len(self._open)

    def _seconds_for_each(self, waiting: int, jobs: int, turn: Turn) -> float:
        """Make up for time that was spent on no row. Each still gets half of its own."""
        each = self._limits.seconds
        spared = (jobs - 1) * len(self._is_open) * each
        left = (jobs * turn.budget.seconds_left - spared) / waiting
        return min(each, max(left, each / 2)) / turn.pace

    def _one_by_one(self, rows: Integers, turn: Turn) -> Turns[None]:
        how = self._settings, self._limits.for_one_of_many, self._wanted
        seeds = self._rng.integers(2**63, size=len(rows)).tolist()
        tasks = [(self._question(row), *how, seed) for row, seed in zip(rows, seeds, strict=True)]
        is_long = len(rows) * self._limits.seconds > 2 * costs.SECONDS_TO_START_A_PROCESS
        jobs = min(turn.budget.jobs, len(rows)) if is_long else 1
        finished = self._alone.map(jobs, _answer_alone, tasks, Budget(self._settings.memory))
        for row, (values, errors, is_exact, is_flagged) in zip(rows, finished, strict=True):
            self._keep([row], values, errors, is_exact=is_exact)
            self._found.is_flagged[row] = is_flagged
            yield self._progress()

    def _question(self, row: int) -> Question:
        return Question(self._rows.evidence(row), tuple(sorted(self._wanted)))

    def _keep(
        self,
        rows: Integers | list[int] | slice,
        values: _Numbers,
        errors: _Numbers,
        *,
        is_exact: bool,
    ) -> None:
        found = self._found
        found.values[rows], found.errors[rows], found.is_exact[rows] = values, errors, is_exact
        self._is_open[rows] = False


def _planner(network: Network, _: Budget) -> Planner:
    return Planner(network)


def _answer_alone(
    planner: Planner,
    question: Question,
    settings: Settings,
    limits: Limits,
    wanted: Sequence[int],
    seed: int,
    _: Budget,
) -> _Answer:
    seeding = partial(np.random.default_rng, seed)
    return _answer(Context(planner, settings, limits.for_one_of_many, seeding), question, wanted)


def _answer(context: Context, question: Question, wanted: Sequence[int]) -> _Answer:
    limits = replace(context.limits, is_quiet=True, verbose=False)
    try:
        work = marginals(context.within(limits), question)
    except ImpossibleEvidenceError:
        return _impossible(context.network, wanted), 0.0, True, False
    except AllSamplesRejectedError:
        return np.nan, np.nan, False, False
    return *_read(work, wanted), work.is_exact, bool(work.complaint(limits))


def _as_answers(found: _Answer, width: int) -> Answers:
    values, errors, is_exact, is_flagged = found
    cells = np.full((1, width), values), np.full((1, width), errors)
    return Answers(*cells, np.array([is_exact]), np.array([is_flagged]))


def _width(network: Network, wanted: Sequence[int]) -> int:
    return 1 + sum(network.graph.shape(wanted))


def _read(work: Marginals, wanted: Sequence[int]) -> tuple[Floats, _Numbers]:
    if work.is_impossible:
        return _impossible(work.problem.network, wanted), 0.0
    values = [*(work.table([variable]) for variable in wanted), np.array([work.log_total])]
    if work.is_exact:
        return np.concatenate(values), 0.0
    errors = [*map(work.errors, wanted), np.array([work.log_total_error])]
    return np.concatenate(values), np.concatenate(errors)


def _impossible(network: Network, wanted: Sequence[int]) -> Floats:
    return np.append(np.full(sum(network.graph.shape(wanted)), np.nan), -np.inf)
