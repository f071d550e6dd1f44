"""Evaluate one compiled model for all rows, or else pose each row as a question of its own."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, Counts, Purpose
from ccinfer.compiled.request import Request
from ccinfer.engine.errand import Progress, Turns
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.workers import WorkerPool
from ccinfer.errors import AllSamplesRejectedError, ImpossibleEvidenceError
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Question
from ccinfer.planner import Planner
from ccinfer.planner.batches import Evaluator
from ccinfer.questions.context import Context
from ccinfer.questions.explanation import start_explanation
from ccinfer.questions.marginals import Marginals
from ccinfer.questions.weights.layout import Wanted, WeightLayout
from ccinfer.questions.weights.reading import WeightedNames, Weights
from ccinfer.support import costs
from ccinfer.support.arrays import Floats
from ccinfer.support.budget import Budget

_ROWS_TO_EXPECT = 20_000  # whoever compiles a model with weights means to use it often
_ROWS_PER_JOB = 4  # that are made ready at once, when each is a question of its own


class Quality(NamedTuple):
    """Whether all of some rows are exact, and whether any is a poor estimate."""

    is_exact: bool = True
    is_poor: bool = False

    def joined(self, other: "Quality") -> "Quality":
        return Quality(self.is_exact and other.is_exact, self.is_poor or other.is_poor)


class WeightedAnswers(NamedTuple):
    """The answers for all rows of weights."""

    log_totals: Floats
    values: Floats
    """For each row of weights: the wanted cells, or else the best state of each variable."""
    quality: Quality


class PreparedModel:
    """A model that is ready for weights with some names, compiled if it can be."""

    def __init__(
        self, context: Context, evidence: Evidence, names: WeightedNames, wanted: Wanted
    ) -> None:
        self._network = context.network
        self._wanted = wanted
        self.compiled: Compiled | None = None
        self._lock: AbstractContextManager[object] = nullcontext()
        try:
            self._layout: WeightLayout | None = WeightLayout(self._network, evidence, names, wanted)
        except ImpossibleEvidenceError:
            self._layout = None
            return
        signature = self._layout.signature
        simplified = self._layout.simplified
        if wanted.purpose is Purpose.MAXIMA and _summed_links(self._network, self._layout):
            return
        rows = _ROWS_TO_EXPECT if signature.inputs else 1
        seconds = context.limits.seconds
        network = self._network.intervened(evidence.interventions)
        request = Request(network, signature, rows, rows * seconds, evidence, simplified)
        self.compiled = context.compile(request, seconds)
        if self.compiled and not self.compiled.is_threadsafe:
            self._lock = threading.Lock()

    @property
    def is_exact(self) -> bool:
        return self._layout is None or self.compiled is not None

    def answer(self, context: Context, weights: Weights, width: int) -> WeightedAnswers:
        """Return `width` values for each row of `weights`. What is unknown or undefined is NaN."""
        log_totals = np.full(weights.rows, -np.inf)
        values = np.full((weights.rows, width), np.nan)
        if self._layout is None or not weights.rows:
            return WeightedAnswers(log_totals, values, Quality())
        in_all = context.limits.only_time(weights.rows * context.limits.seconds)
        with self._lock:
            quality = context.within(in_all).run(self._turns(context, weights, log_totals, values))
        return WeightedAnswers(log_totals, values, quality)

    def _turns(
        self, context: Context, weights: Weights, log_totals: Floats, values: Floats
    ) -> Turns[Quality]:
        """Fill in `log_totals` and `values`, a batch to a turn."""
        assert self._layout is not None
        layout = self._layout
        quality = Quality()

        def batch_of(rows: slice) -> Batch:
            batch, log_totals[rows] = layout.batch(weights.logs(rows))  # its constants, so far
            return batch

        turn = yield Progress()
        budget = Budget(turn.budget.memory, jobs=turn.budget.jobs)
        for rows, counts, batch_quality in self._evaluate(context, weights.rows, batch_of, budget):
            log_totals[rows] += counts.log_totals
            is_maximum = self._wanted.purpose is Purpose.MAXIMA
            columns = counts.posteriors if is_maximum else layout.outputs.outward(counts)
            values[rows] = columns.T
            values[rows][~(log_totals[rows] > -np.inf)] = np.nan
            quality = quality.joined(batch_quality)
            yield Progress(rows.stop / weights.rows, f"{rows.stop:,} of {weights.rows:,} rows")
        return quality

    def _evaluate(
        self, context: Context, count: int, batch_of: Callable[[slice], Batch], budget: Budget
    ) -> Iterator[tuple[slice, Counts, Quality]]:
        layout = self._layout
        compiled = self.compiled
        assert layout is not None
        if compiled is None:
            yield from _one_by_one(context, layout, count, batch_of, budget)
        elif self._wanted.purpose is Purpose.MAXIMA:
            for start in range(count):
                row = slice(start, start + 1)
                ranked = compiled.best(batch_of(row), 1, budget)
                log_value, states = next(ranked, (-np.inf, {}))
                yield row, _as_column(self._network, layout, log_value, states), Quality()
        else:
            for rows, counts in Evaluator(compiled).evaluate(count, batch_of, budget):
                yield rows, counts, Quality()


def _summed_links(network: Network, layout: WeightLayout) -> set[int]:
    """Return the links that a maximum has to sum over, which are those of noisy gates."""
    graph = layout.signature.graph
    return set(graph.cardinalities) - graph.determined_by(
        layout.simplified.scope_of(network.visible)
    )


def _as_column(
    network: Network, layout: WeightLayout, log_value: float, states: dict[int, int]
) -> Counts:
    """Return a best assignment as `Counts`, with its states in place of posteriors."""
    column = np.zeros((len(network.names), 1))
    if log_value > -np.inf:
        as_arrays = {variable: np.array([state]) for variable, state in states.items()}
        restored = layout.simplified.restore_states(as_arrays, 1)
        column[:] = [restored[variable] for variable in network.visible]
    return Counts(np.array([log_value]), column)


def _one_by_one(
    context: Context,
    layout: WeightLayout,
    count: int,
    batch_of: Callable[[slice], Batch],
    budget: Budget,
) -> Iterator[tuple[slice, Counts, Quality]]:
    pool = WorkerPool(partial(_worker_state, context.network, layout), is_threadsafe=False)
    is_long = count * context.limits.seconds > 2 * costs.SECONDS_TO_START_A_PROCESS
    jobs = min(budget.jobs, count) if is_long else 1
    rng = context.make_rng()
    common = context.settings, context.limits.for_one_of_many
    at_once = _ROWS_PER_JOB * jobs
    for first in range(0, count, at_once):
        rows = [slice(row, row + 1) for row in range(first, min(first + at_once, count))]
        tasks = [(batch_of(row), *common, int(rng.integers(2**63))) for row in rows]
        results = pool.map(jobs, _answer_alone, tasks, budget)
        for row, (counts, quality) in zip(rows, results, strict=True):
            yield row, counts, quality


def _worker_state(
    network: Network, layout: WeightLayout, _: Budget
) -> tuple[Network, WeightLayout]:
    return network, layout


def _answer_alone(
    worker_state: tuple[Network, WeightLayout],
    row: Batch,
    settings: Settings,
    limits: Limits,
    seed: int,
    _: Budget,
) -> tuple[Counts, Quality]:
    """Multiply one row's weights into the graph, and ask that as a model of its own."""
    network, layout = worker_state
    signature = layout.signature
    graph = row.graph_of(signature, 0).joining(signature.outputs)
    weighted = replace(network, graph=graph, is_bayesian=False, template=None)
    seeding = partial(np.random.default_rng, seed)
    context = Context(Planner(weighted), settings, limits.for_one_of_many, seeding)
    is_maximum = signature.purpose is Purpose.MAXIMA
    nothing = np.zeros((len(network.names) if is_maximum else signature.offsets[-1], 1))
    try:
        return _search(context, network, layout) if is_maximum else _sum(context, layout)
    except ImpossibleEvidenceError:
        return Counts(np.array([-np.inf]), nothing), Quality()
    except AllSamplesRejectedError:
        return Counts(np.array([np.nan]), nothing), Quality(is_exact=False, is_poor=True)


def _sum(context: Context, layout: WeightLayout) -> tuple[Counts, Quality]:
    outputs = layout.signature.outputs
    factors = context.network.graph.factors
    # Each joint output has a factor of ones at the end of the graph, and is asked as its family.
    joints = sum(len(scope) > 1 for scope in outputs)
    families = tuple(range(len(factors) - joints, len(factors)))
    variables = tuple(sorted({variable for scope in outputs for variable in scope}))
    question = Question(Evidence(), variables, families=families)
    work = context.refine(Marginals.planned(context, question))
    cells = np.concatenate([np.empty(0), *(work.table(scope).ravel() for scope in outputs)])
    quality = Quality(work.is_exact, bool(work.warning(context.limits)))
    return Counts(np.array([work.log_total]), cells[:, None]), quality


def _search(context: Context, network: Network, layout: WeightLayout) -> tuple[Counts, Quality]:
    variables = layout.signature.graph.cardinalities.keys() - _summed_links(network, layout)
    question = Question(Evidence(), tuple(sorted(variables)), maximize=True)
    work = context.refine(start_explanation(context, question))
    counts = _as_column(network, layout, work.log_value, work.states())
    return counts, Quality(work.is_exact, is_poor=not work.is_exact)
