"""The most probable joint states, in order: `top_explanations`. This is the M-best MAP problem.

A compiled model lists them exactly. Failing that they are sought near the best state, with no
proof: by changing the variables of one forest at a time, or of one small group (a *window*) if
other variables have to be summed out.
"""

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

_WINDOW_CELLS = 1024  # in the joint of one window
_FEWEST_FORESTS = 4
_MOST_FORESTS = 64
# Of the time left.
_SHARE_TO_COMPILE = 1 / 2
_SHARE_FOR_THE_BEST = 2 / 3
_SHARE_FOR_FORESTS = 1 / 6
_BYTES_PER_STATE = 100  # of each row, with the departures from it that are waiting


class RankedStates(NamedTuple):
    """One joint state, with the log of its unnormalised probability and that log's error."""

    log_probability: float
    error: float
    states: tuple[int, ...]
    """Of the wanted variables."""


class Ranking(NamedTuple):
    rows: list[RankedStates]
    diagnostic: str | None = None
    """A warning for the user, if the list is unproven or was cut short."""


@unwrapping_interrupts()
def rank(context: Context, question: Question, wanted: Sequence[int], k: int) -> Ranking:
    """Return the `k` most probable joint states of `wanted`, the best first."""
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
    best = _search(context, question)
    return context.run(ranker.near(graph, _simplified_states(best, asked, graph), context))


class _Ranker:
    """Lists the best states of a simplified graph, in terms of the wanted variables."""

    def __init__(self, asked: Problem, wanted: Sequence[int], k: int, memory: float) -> None:
        self._simplified = asked.simplified
        self._k = k
        self._images = [asked.simplified.images[variable] for variable in wanted]
        self._most_rows = memory / _BYTES_PER_STATE / (1 + len(asked.graph.cardinalities))

    def from_compiled(self, compiled: Compiled) -> Turns[Ranking]:
        turn = yield Progress()
        rows = list[RankedStates]()
        seconds_per_row = costs.SECONDS_PER_LOG_FACTOR * (1 + len(compiled.signature.free))
        for ranked in compiled.best(Batch.single(), self._k, turn.budget.without_deadline):
            if rows and turn.budget.is_late():
                return Ranking(rows, CUT_SHORT)
            if len(rows) > self._most_rows:
                raise TooLargeError(f"{self._k:,} explanations do not fit in memory_limit.")
            rows.append(self._restored(ranked))
            per_turn = math.ceil(turn.budget.seconds / seconds_per_row)
            if len(rows) % per_turn == 0:
                seconds = per_turn * seconds_per_row
                turn = yield Progress(len(rows) / self._k, f"{len(rows):,} found", seconds)
        return Ranking(rows)

    def near(self, graph: FactorGraph, centre: dict[int, int], context: Context) -> Turns[Ranking]:
        """Rank the states that differ from `centre` within one of several random forests."""
        neighbours = Neighbours(graph, centre, min(self._k, int(self._most_rows) + 1))
        rng = context.make_rng()
        in_time = _SHARE_FOR_FORESTS * context.limits.seconds / neighbours.seconds_per_forest
        forests = int(np.clip(in_time, _FEWEST_FORESTS, _MOST_FORESTS))
        for done in range(forests):
            seconds = neighbours.seconds_per_forest if done else 0
            turn = yield Progress(done / forests, seconds=seconds)
            if done and turn.budget.is_late():
                break
            neighbours.try_a_forest(rng, turn.budget)
        return Ranking(list(map(self._restored, neighbours.ranked())), UNPROVEN)

    def _restored(self, ranked: Ranked) -> RankedStates:
        log_value, states = ranked
        restored = []
        for variable, original_states in self._images:
            state = 0 if variable is None else states[variable]  # None has one certain state
            restored.append(int(original_states[state]))
        return RankedStates(log_value + self._simplified.log_constant, 0.0, tuple(restored))


def _search(context: Context, question: Question) -> dict[int, int]:
    """Return the best states that a search finds in its share of the limits."""
    context = context.within(context.limits.shared_by(1 / _SHARE_FOR_THE_BEST))
    return context.refine(start_explanation(context, question)).all_states()


def _simplified_states(best: dict[int, int], asked: Problem, graph: FactorGraph) -> dict[int, int]:
    """Turn states of the network's variables into those of a simplified graph."""
    return {
        variable: int(np.flatnonzero(states == best[original])[0])
        for original, (variable, states) in asked.simplified.images.items()
        if original in best and variable is not None and variable in graph.cardinalities
    }


def _by_windows(context: Context, question: Question, wanted: Sequence[int], k: int) -> Ranking:
    """Rank by the joint posterior of each window, with the other windows at their best states.

    This serves where the variables that are not wanted cannot be summed out beforehand.
    """
    windows = list(_windows(context.network.graph, wanted))
    best = _search(context, question) if len(windows) > 1 else {}
    limits = context.limits.shared_by(3 * len(windows) if best else 1)
    candidates = dict[tuple[int, ...], RankedStates]()
    is_exact = len(windows) == 1
    for window in windows:
        held = {v: best[v] for v in wanted if v not in window}
        evidence = replace(question.evidence, states=(*question.evidence.states, *held.items()))
        afresh = context.within(replace(limits.shared_by(1), is_quiet=True))
        work = marginals(afresh, Question.about(window, evidence, joint=True))
        is_exact &= work.is_exact
        joint = work.table(window)
        errors = work.errors(*window)
        kth_largest = np.sort(joint, axis=None)[-min(k, joint.size)]
        log_floor = work.log_total + float(log(kth_largest / 2))
        logs = log_masses(afresh, work, window, log_floor)
        best_first = np.argsort(-logs.ravel(), kind="stable")
        for cell in best_first[: min(k, np.count_nonzero(joint))]:
            index = np.unravel_index(cell, joint.shape)
            states = held | dict(zip(window, map(int, index), strict=True))
            key = tuple(states[variable] for variable in wanted)
            error = math.hypot(work.log_total_error, errors[index] / joint[index])
            candidates.setdefault(key, RankedStates(float(logs[index]), error, key))
    rows = sorted(candidates.values(), key=lambda row: -row.log_probability)[:k]
    return Ranking(rows, None if is_exact else UNPROVEN)


def _windows(graph: FactorGraph, variables: Sequence[int]) -> Iterator[list[int]]:
    """Split `variables` into consecutive groups whose joints are small."""
    window: list[int] = []
    for variable in variables:
        if window and not graph.fits([*window, variable], _WINDOW_CELLS):
            yield window
            window = []
        window.append(variable)
    yield window
