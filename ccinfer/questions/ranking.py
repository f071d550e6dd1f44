"""The most probable joint states, in order: `top_explanations`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, Purpose, Ranked, Signature
from ccinfer.compiled.request import Request
from ccinfer.engine.errand import Progress, Turns
from ccinfer.errors import TooLargeError
from ccinfer.methods.search.neighbours import Neighbours
from ccinfer.model.graph import FactorGraph
from ccinfer.model.question import Problem, Question
from ccinfer.planner.reduction import without_summed
from ccinfer.questions.context import Context
from ccinfer.questions.explanation import start_explanation
from ccinfer.questions.marginals import log_masses, marginals
from ccinfer.support import costs
from ccinfer.support.arrays import log
from ccinfer.support.interrupts import unwrapping_interrupts

UNPROVEN = "These are the most probable assignments found, and are not proven to be the best."
CUT_SHORT = "time_limit has ended the list early. Its order is proven, but more are possible."

_WINDOW_CELLS = 1024
_FEWEST_FORESTS = 4
_MOST_FORESTS = 64
# Of the time left.
_SHARE_TO_COMPILE = 1 / 2
_SHARE_FOR_THE_BEST = 2 / 3
_SHARE_FOR_FORESTS = 1 / 6
_BYTES_PER_STATE = 100  # of each row, with the departures from it that are waiting


class RankedStates(NamedTuple):
    log_probability: float
    error: float
    states: tuple[int, ...]
    """Of the wanted variables."""


class Ranking(NamedTuple):
    rows: list[RankedStates]
    diagnostic: str | None = None


@unwrapping_interrupts()
def rank(context: Context, question: Question, wanted: Sequence[int], k: int) -> Ranking:
    settings = context.settings
    seconds = context.limits.seconds
    part = context.planner.pose_maximum(question, settings)
    asked: Problem = part.problem
    graph: FactorGraph | None = asked.graph
    if asked.summed:
        may_sum_by_tables = settings.presolve or asked.sums_one_term
        graph = without_summed(asked, settings, seconds) if may_sum_by_tables else None
    if graph is None:
        return _by_windows(context, question, wanted, k)
    signature = Signature(graph, purpose=Purpose.MAXIMA)
    simplified = replace(asked.simplified, graph=graph)
    request = Request(context.network, signature, 1, seconds / 2, question.evidence, simplified)
    ranker = _Ranker(asked, wanted, k, settings.memory)
    compiled = context.compile(request, _SHARE_TO_COMPILE * seconds, part)
    if compiled:
        return context.run(ranker.from_compiled(compiled))
    context = context.within(context.limits.remaining)
    work = _search(context, question)
    return context.run(ranker.near(graph, _restated(work, asked, graph), context))


class _Ranker:
    def __init__(self, asked: Problem, wanted: Sequence[int], k: int, memory: float) -> None:
        self._simplified = asked.simplified
        self._k = k
        self._images = [asked.simplified.images[variable] for variable in wanted]
        self._most = memory / _BYTES_PER_STATE / (1 + len(asked.graph.cardinalities))

    def from_compiled(self, compiled: Compiled) -> Turns[Ranking]:
        turn = yield Progress()
        rows = list[RankedStates]()
        each = costs.SECONDS_PER_LOG_FACTOR * (1 + len(compiled.signature.free))
        for ranked in compiled.best(Batch.single(), self._k, turn.budget.unhurried):
            if rows and turn.budget.is_late():
                return Ranking(rows, CUT_SHORT)
            if len(rows) > self._most:
                raise TooLargeError(f"{self._k:,} explanations do not fit in memory_limit.")
            rows.append(self._found(ranked))
            if not len(rows) % (per_turn := math.ceil(turn.budget.seconds / each)):
                turn = yield Progress(len(rows) / self._k, f"{len(rows):,} found", per_turn * each)
        return Ranking(rows)

    def near(self, graph: FactorGraph, centre: dict[int, int], context: Context) -> Turns[Ranking]:
        neighbours = Neighbours(graph, centre, min(self._k, int(self._most) + 1))
        rng = context.make_rng()
        in_time = _SHARE_FOR_FORESTS * context.limits.seconds / neighbours.seconds_per_forest
        forests = int(np.clip(in_time, _FEWEST_FORESTS, _MOST_FORESTS))
        for done in range(forests):
            turn = yield Progress(done / forests, seconds=done and neighbours.seconds_per_forest)
            if done and turn.budget.is_late():
                break
            neighbours.try_a_forest(rng, turn.budget)
        return Ranking(list(map(self._found, neighbours.ranked())), UNPROVEN)

    def _found(self, ranked: Ranked) -> RankedStates:
        log_value, states = ranked
        restored = (int(image[0 if v is None else states[v]]) for v, image in self._images)
        return RankedStates(log_value + self._simplified.log_constant, 0.0, tuple(restored))


def _search(context: Context, question: Question) -> dict[int, int]:
    context = context.within(context.limits.shared_by(1 / _SHARE_FOR_THE_BEST))
    return context.refine(start_explanation(context, question)).all_states()


def _restated(best: dict[int, int], asked: Problem, graph: FactorGraph) -> dict[int, int]:
    """Turn states of the network's variables into those of a simplified graph."""
    return {
        variable: int(np.flatnonzero(states == best[original])[0])
        for original, (variable, states) in asked.simplified.images.items()
        if original in best and variable is not None and variable in graph.cardinalities
    }


def _by_windows(context: Context, question: Question, wanted: Sequence[int], k: int) -> Ranking:
    """Where the others cannot be summed out for good, take the joint of a few at a time."""
    windows = list(_windows(context.network.graph, wanted))
    best = _search(context, question) if len(windows) > 1 else {}
    limits = context.limits.shared_by(3 * len(windows) if best else 1)
    found = dict[tuple[int, ...], RankedStates]()
    is_exact = len(windows) == 1
    for window in windows:
        held = {v: best[v] for v in wanted if v not in window}
        evidence = replace(question.evidence, states=(*question.evidence.states, *held.items()))
        afresh = context.within(replace(limits.shared_by(1), is_quiet=True))
        work = marginals(afresh, Question.about(window, evidence, joint=True))
        is_exact &= work.is_exact
        joint = work.table(window)
        errors = work.errors(*window)
        kth = np.sort(joint, axis=None)[-min(k, joint.size)]
        logs = log_masses(afresh, work, window, work.log_total + float(log(kth / 2)))
        for cell in np.argsort(-logs.ravel(), kind="stable")[: min(k, np.count_nonzero(joint))]:
            index = np.unravel_index(cell, joint.shape)
            states = held | dict(zip(window, map(int, index), strict=True))
            key = tuple(states[variable] for variable in wanted)
            error = math.hypot(work.log_total_error, errors[index] / joint[index])
            found.setdefault(key, RankedStates(float(logs[index]), error, key))
    rows = sorted(found.values(), key=lambda row: -row.log_probability)[:k]
    return Ranking(rows, None if is_exact else UNPROVEN)


def _windows(graph: FactorGraph, variables: Sequence[int]) -> Iterator[list[int]]:
    window: list[int] = []
    for variable in variables:
        if window and not graph.fits([*window, variable], _WINDOW_CELLS):
            yield window
            window = []
        window.append(variable)
    yield window
