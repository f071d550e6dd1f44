"""Answer each distinct row, in the best way that suits them all.

One compiled model serves if there is one. Otherwise rows that are small enough are solved by plain
elimination. The first row that is left is then tried both alone and by Markov chains that run for
a batch of rows at once. The chains answer the rest, unless solving that row alone was quick
enough, and exact or clearly more accurate.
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
from ccinfer.questions.rows.sampler import RowSampler, largest_errors
from ccinfer.questions.rows.shared import SharedLayout
from ccinfer.support import costs
from ccinfer.support.arrays import Booleans, Floats, Integers
from ccinfer.support.budget import Budget

_PATIENCE = 8  # consecutive rows that are not small, after which no more are tried
_FEWEST_FOR_CHAINS = 6  # rows
_CLEARLY_BETTER = 2.0  # times smaller an error, for a row alone to beat the batched chains
# Rows that are answered alone may overrun their time by this much.
_OVERRUN = 2.0  # times a row's limit
_SECONDS_OF_GRACE = 0.5  # for all rows together
# Of the time for all rows.
_SHARE_TO_COMPILE = 1 / 4
_SHARE_TO_EVALUATE = 1 / 2

_Numbers = Floats | float
"""One number stands for a whole row of them."""


class _Answer(NamedTuple):
    """One row of `Answers`."""

    values: _Numbers
    errors: _Numbers
    is_exact: bool
    is_flagged: bool


class Answers(NamedTuple):
    """Arrays with an entry, or a row, for each row of evidence."""

    values: Floats
    """For each row its posteriors, and lastly its log total. What is unknown is NaN."""
    errors: Floats
    is_exact: Booleans
    is_flagged: Booleans
    """Whether the row, asked alone, would have warned of a poor estimate."""


def answer(context: Context, rows: Rows, wanted: Sequence[int]) -> Answers:
    """Return the posteriors and log total of every row. The limits hold for each distinct row."""
    if len(rows.codes) == 1 and context.settings.presolve:  # so there is nothing to share
        question = Question(rows.evidence(0), tuple(sorted(wanted)))
        distinct = _as_answers(_answer(context, question, wanted), _width(context.network, wanted))
    else:
        in_all = context.limits.only_time(max(1, len(rows.codes)) * context.limits.seconds)
        distinct = context.within(in_all).run(_RowAnswerer(context, rows, wanted).turns())
    return Answers._make(array[rows.inverse] for array in distinct)


class _RowAnswerer:
    """Tries each way of answering in turn, on the rows that are still *open*: unanswered."""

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
        self._answers = Answers(
            values=np.full(shape, np.nan),
            errors=np.full(shape, np.nan),
            is_exact=np.zeros(count, dtype=bool),
            is_flagged=np.zeros(count, dtype=bool),
        )
        self._is_open = np.ones(count, dtype=bool)
        self._pool = WorkerPool(partial(_planner, self._network), is_threadsafe=False)

    def turns(self) -> Turns[Answers]:
        turn = yield Progress()
        if self._is_open.any():
            yield from self._by_one_model(turn)
        self._by_elimination()
        if self._settings.method != "collapsed" and len(self._open_rows) >= _FEWEST_FOR_CHAINS:
            with suppress(TooLargeError):
                seen = observed(self._network, self._rows, self._wanted, self._settings.memory)
                yield from self._by_chains(seen, turn)
        yield from self._one_by_one(self._open_rows, turn)
        return self._answers

    @property
    def _open_rows(self) -> Integers:
        return np.flatnonzero(self._is_open)

    def _progress(self, seconds: float = 0.0) -> Progress:
        done = int((~self._is_open).sum())
        count = len(self._is_open)
        return Progress(done / count, f"{done:,} of {count:,} rows", seconds)

    def _by_one_model(self, turn: Turn) -> Turns[None]:
        layout = SharedLayout(self._network, self._rows, self._wanted)
        count = len(self._is_open)
        per_row = self._limits.seconds
        to_evaluate = _SHARE_TO_EVALUATE * count * per_row
        request = Request(self._network, layout.signature, count, to_evaluate)
        seconds = min(_SHARE_TO_COMPILE * count * per_row, max(per_row, costs.DEFAULT_SECONDS))
        compiled = self._context.compile(request, seconds)
        if not compiled:
            return
        batches = Evaluator(compiled).evaluate(count, layout.batch, turn.budget)
        for rows, (log_totals, posteriors) in batches:
            posteriors = np.where(log_totals > -np.inf, posteriors, np.nan)
            self._keep(rows, np.c_[posteriors.T, log_totals], 0.0, is_exact=True)
            yield self._progress()

    def _by_elimination(self) -> None:
        """Solve the rows that are small: one with few gaps leaves little of even a wide model."""
        failures = 0
        for row in self._open_rows.tolist():
            solved = self._context.planner.solve_small(self._question(row), self._settings)
            if solved:
                work = Marginals(solved.problem, self._settings, NEVER_DRAWN).finished_by(solved)
                self._keep([row], *_read(work, self._wanted), is_exact=True)
            failures = 0 if solved else failures + 1
            if failures >= _PATIENCE:
                return

    def _by_chains(self, seen: Observed, turn: Turn) -> Turns[None]:
        """Answer the open rows by batched chains, unless a probe row does better alone."""
        answers = self._answers
        probe = self._open_rows[:1]
        may_go_alone = False
        if self._settings.method == "auto":
            left_before = turn.budget.seconds_left
            yield from self._one_by_one(probe, turn)
            may_go_alone = self._can_all_be_alone(left_before, turn.budget)
            is_exact = answers.is_exact[probe].all() and answers.values[probe, -1] > -np.inf
            if may_go_alone and is_exact:
                return

        problem, given, states = seen.posed(self._network, self._wanted)
        sampler = RowSampler(RowChains(problem, self._settings, given), self._limits, self._rng)
        # The chains give no column for a variable with one state. The log total comes last.
        has_several_states = np.array(
            [len(self._network.states[v]) > 1 for v in self._wanted], dtype=bool
        )
        columns = np.append(
            has_several_states.repeat(self._network.graph.shape(self._wanted)), True
        )
        trial, _ = sampler.estimate(states[probe], 1, self._limits.seconds / turn.pace)
        if may_go_alone and not answers.is_exact[probe].all():
            error_alone = _error_of_one_row(answers.errors[probe][:, columns])
            error_batched = _error_of_one_row(trial.errors)
            if _CLEARLY_BETTER * error_alone < error_batched:
                return
            if error_batched < error_alone:
                cells = np.ix_(probe, columns)
                answers.values[cells], answers.errors[cells] = trial
                answers.is_flagged[probe] = False

        waiting = self._open_rows
        jobs = sampler.chains.room_for(turn.budget.jobs)
        turn = yield self._progress()
        while len(waiting):
            seconds = self._seconds_per_row(len(waiting), jobs, turn)
            rows, waiting = np.split(waiting, [sampler.rows_per_turn(jobs, seconds, turn.budget)])
            values = np.ones((len(rows), len(columns)))
            errors = np.zeros((len(rows), len(columns)))
            estimates, forecast = sampler.estimate(states[rows], jobs, seconds)
            values[:, columns], errors[:, columns] = estimates
            is_known = ~np.isnan(values[:, -1])
            self._keep(rows[is_known], values[is_known], errors[is_known], is_exact=False)
            turn = yield self._progress(forecast / jobs)

    def _can_all_be_alone(self, left_before: float, budget: Budget) -> bool:
        """Tell whether the probe row was quick enough for every row to be answered alone.

        A row alone has to be posed and planned, however short its time limit is.
        """
        if left_before == math.inf:
            return True
        per_row = left_before - budget.seconds_left
        return per_row <= _OVERRUN * self._limits.seconds + _SECONDS_OF_GRACE / len(self._open_rows)

    def _seconds_per_row(self, waiting: int, jobs: int, turn: Turn) -> float:
        """Return a row's time, cut by up to half to make up for time that was spent on no row."""
        per_row = self._limits.seconds
        # The deadline allows for one job, so each further job ends sooner by all rows' time.
        spared = (jobs - 1) * len(self._is_open) * per_row
        left = (jobs * turn.budget.seconds_left - spared) / waiting
        return min(per_row, max(left, per_row / 2)) / turn.pace

    def _one_by_one(self, rows: Integers, turn: Turn) -> Turns[None]:
        """Answer each row as a question of its own, on workers if they are worth starting."""
        common = self._settings, self._limits.for_one_of_many, self._wanted
        seeds = self._rng.integers(2**63, size=len(rows)).tolist()
        tasks = [
            (self._question(row), *common, seed) for row, seed in zip(rows, seeds, strict=True)
        ]
        is_long = len(rows) * self._limits.seconds > 2 * costs.SECONDS_TO_START_A_PROCESS
        jobs = min(turn.budget.jobs, len(rows)) if is_long else 1
        finished = self._pool.map(jobs, _answer_in_worker, tasks, Budget(self._settings.memory))
        for row, (values, errors, is_exact, is_flagged) in zip(rows, finished, strict=True):
            self._keep([row], values, errors, is_exact=is_exact)
            self._answers.is_flagged[row] = is_flagged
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
        answers = self._answers
        answers.values[rows], answers.errors[rows], answers.is_exact[rows] = (
            values,
            errors,
            is_exact,
        )
        self._is_open[rows] = False


def _planner(network: Network, _: Budget) -> Planner:
    return Planner(network)


def _error_of_one_row(errors: Floats) -> float:
    """Return the largest error in an array of one row, or infinity if it is unknown."""
    return float(np.nan_to_num(largest_errors(errors), nan=np.inf)[0])


def _answer_in_worker(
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
        return _Answer(_impossible(context.network, wanted), 0.0, is_exact=True, is_flagged=False)
    except AllSamplesRejectedError:
        return _Answer(np.nan, np.nan, is_exact=False, is_flagged=False)
    values, errors = _read(work, wanted)
    return _Answer(values, errors, work.is_exact, is_flagged=bool(work.warning(limits)))


def _as_answers(row: _Answer, width: int) -> Answers:
    values, errors, is_exact, is_flagged = row
    cells = np.full((1, width), values), np.full((1, width), errors)
    return Answers(*cells, np.array([is_exact]), np.array([is_flagged]))


def _width(network: Network, wanted: Sequence[int]) -> int:
    return 1 + sum(network.graph.shape(wanted))


def _read(work: Marginals, wanted: Sequence[int]) -> tuple[Floats, _Numbers]:
    """Return the values and the errors of one row of `Answers`."""
    if work.is_impossible:
        return _impossible(work.problem.network, wanted), 0.0
    values = [*(work.table([variable]) for variable in wanted), np.array([work.log_total])]
    if work.is_exact:
        return np.concatenate(values), 0.0
    errors = [*map(work.errors, wanted), np.array([work.log_total_error])]
    return np.concatenate(values), np.concatenate(errors)


def _impossible(network: Network, wanted: Sequence[int]) -> Floats:
    """Return the values for impossible evidence: no posteriors, and a log total of -inf."""
    return np.append(np.full(sum(network.graph.shape(wanted)), np.nan), -np.inf)
