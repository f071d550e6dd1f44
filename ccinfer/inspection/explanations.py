"""The most probable explanations, in order."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from ccinfer.engine.loop import refine
from ccinfer.engine.settings import is_positive
from ccinfer.errors import warn
from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Observations
from ccinfer.inspection.case import Case, labels
from ccinfer.model.graph import FactorGraph
from ccinfer.model.question import Problem, Question, pose
from ccinfer.model.states import as_column
from ccinfer.questions import explanation
from ccinfer.structure.heuristics import greedy_order
from ccinfer.structure.peeling import is_hopelessly_wide
from ccinfer.structure.portfolio import find_tree
from ccinfer.support import costs
from ccinfer.support.arrays import log
from ccinfer.support.interrupts import unwrapping_interrupts
from ccinfer.tables import buckets
from ccinfer.tables.ranking import best_first

_WINDOW_CELLS = 1024
_FEWEST_FORESTS, _MOST_FORESTS = 4, 64
_SHARE_FOR_AN_ORDER, _SHARE_FOR_THE_BEST, _SHARE_FOR_FORESTS = 1 / 10, 2 / 3, 1 / 6  # of the time
_UNPROVEN = "These are the most probable assignments found, and are not proven to be the best."


class _Found(NamedTuple):
    log_probability: float
    error: float
    states: tuple[int, ...]
    """Of the wanted variables."""


def top_explanations(
    infer: CollapsedCompilationInference,
    k: int,
    variables: Iterable[Hashable] | None = None,
    evidence: Observations | None = None,
    *,
    virtual_evidence: Likelihoods | None = None,
    do: Observations | None = None,
) -> pd.DataFrame:
    """Return the `k` most probable joint states, the best first, or all if fewer are possible.

    Parameters
    ----------
    infer : CollapsedCompilationInference
    k : int
    variables : list, optional
        As in `map_query`: the others are summed out, and the default is all that are unobserved.
    evidence, virtual_evidence, do : optional
        As in `query`. None means what was fitted.

    Returns
    -------
    DataFrame
        A column for each variable, and `log_probability`, on the scale of `log_probability_`.
        If the order is not proven there is a warning, and the `standard_error` of each log.
    """
    if not is_positive(k, Integral):
        raise ValueError(f"k must be a positive integer, not {k!r}.")
    variables = list(variables) if isinstance(variables, Iterator) else variables
    case = Case(infer, [variables], evidence, virtual_evidence, do)
    network = case.network
    wanted, question = explanation.question_for(network, variables, case.evidence, None)
    found, is_exact = _ranked(case, question, wanted, int(k))
    if not found:
        raise case.evidence.impossible(network)
    columns = [
        as_column(network.states[variable]).iloc[list(own)].reset_index(drop=True)
        for variable, own in zip(wanted, zip(*(x.states for x in found), strict=True), strict=True)
    ]
    numbers = {"log_probability": [own.log_probability for own in found]}
    if not is_exact:
        numbers["standard_error"] = [own.error for own in found]
        warn(_UNPROVEN)
    frame = pd.DataFrame(dict(enumerate([*columns, *numbers.values()])))
    frame.columns = labels([*(network.names[variable] for variable in wanted), *numbers])
    frame.attrs["exact"] = is_exact
    return frame


@unwrapping_interrupts()
def _ranked(
    case: Case, question: Question, wanted: Sequence[int], k: int
) -> tuple[list[_Found], bool]:
    settings, seconds, asked = case.settings, case.limits.seconds, pose(case.network, question)
    graph: FactorGraph | None = asked.graph
    if asked.summed:
        reducing = asked, buckets.sum_of_logs, settings, seconds
        graph = explanation.reduced_to_focus(*reducing) if settings.presolve else None
    if graph is None:
        return _by_windows(case, question, wanted, k)
    if not is_hopelessly_wide(graph):
        tree = find_tree(graph, costs.SECONDS_PER_LOG_CELL, _SHARE_FOR_AN_ORDER * seconds)
        if tree.total_cells <= explanation.affordable_cells(settings, seconds):
            ranked = itertools.islice(best_first(graph, tree.order), k)
            return _sorted(_scored(asked, graph, states, wanted) for states in ranked), True
    best, images = _best(case, question), asked.simplified.images
    centre = {
        v: int(np.flatnonzero(image.states == best[original])[0])
        for original, image in images.items()
        if original in best and (v := image.variable) is not None
    }
    near = _by_forests(case, graph, centre, k)
    return _sorted(_scored(asked, graph, states, wanted) for states in near), False


def _best(case: Case, question: Question) -> dict[int, int]:
    limits = case.limits.shared_by(1 / _SHARE_FOR_THE_BEST)
    how = question, case.settings, limits.seconds, lambda: case.rng
    return refine(explanation.start_explanation(case.network, *how), limits).states()


def _scored(
    asked: Problem, graph: FactorGraph, states: dict[int, int], wanted: Sequence[int]
) -> _Found:
    images = map(asked.simplified.images.__getitem__, wanted)
    own = tuple(int(image[0 if v is None else states[v]]) for v, image in images)
    return _Found(graph.log_value(states) + asked.simplified.log_constant, 0.0, own)


def _sorted(found: Iterable[_Found]) -> list[_Found]:
    return sorted(found, key=lambda own: -own.log_probability)


def _by_forests(
    case: Case, graph: FactorGraph, centre: dict[int, int], k: int
) -> list[dict[int, int]]:
    """Rank exactly within one forest after another, with the other variables held as they are."""
    variables, freed = list(graph.cardinalities), dict.fromkeys(graph.cardinalities, 0)
    values = {tuple(map(centre.__getitem__, variables)): graph.log_value(centre)}
    each = costs.SECONDS_PER_LOG_FACTOR * (
        k * len(variables) / 2 + (1 + k / 8) * len(graph.factors)
    )
    in_time = _SHARE_FOR_FORESTS * case.limits.seconds / each
    for turn in range(int(np.clip(in_time, _FEWEST_FORESTS, _MOST_FORESTS))):
        top = sorted(values, key=values.__getitem__, reverse=True)[:k]
        # In odd turns, the variables in which the leaders differ are freed together.
        differs = dict(zip(variables, np.ptp(top, axis=0) * (turn % 2) > 0, strict=True))
        shuffled = case.rng.permutation(variables).tolist()
        forest = _forest(graph, sorted(shuffled, key=lambda v: (not differs[v], freed[v])))
        start = top[turn // 4 % len(top) if turn % 4 == 3 else 0]  # mostly from the best
        held = {v: state for v, state in zip(variables, start, strict=True) if v not in forest}
        inner = graph.condition(held)
        for states in itertools.islice(best_first(inner, greedy_order(inner, None)), k):
            if (key := tuple(map((whole := held | states).__getitem__, variables))) not in values:
                values[key] = graph.log_value(whole)
        freed |= {variable: freed[variable] + 1 for variable in forest}
    top = sorted(values, key=values.__getitem__, reverse=True)[:k]
    return [dict(zip(variables, states, strict=True)) for states in top]


def _forest(graph: FactorGraph, variables: Sequence[int]) -> set[int]:
    inside, trees = set[int](), nx.utils.UnionFind()
    for variable in variables:
        roots = [trees[other] for other in graph.neighbours[variable] & inside]
        if len(set(roots)) == len(roots):
            inside.add(variable)
            trees.union(variable, *roots)
    return inside


def _by_windows(
    case: Case, question: Question, wanted: Sequence[int], k: int
) -> tuple[list[_Found], bool]:
    """Where the others cannot be summed out for good, take the joint of a few at a time."""
    windows, graph = [list[int]()], case.network.graph
    for variable in wanted:
        windows += [[]] * (
            bool(windows[-1]) and not graph.fits([*windows[-1], variable], _WINDOW_CELLS)
        )
        windows[-1].append(variable)
    best = _best(case, question) if len(windows) > 1 else {}
    found, is_exact = dict[tuple[int, ...], _Found](), len(windows) == 1
    for window in windows:
        held = {v: best[v] for v in wanted if v not in window}
        evidence = replace(case.evidence, states=(*case.evidence.states, *held.items()))
        limits = replace(case.limits.shared_by(3 * len(windows) if best else 1), is_quiet=True)
        work = case.marginals(Question.about(window, evidence, joint=True), limits)
        joint, errors, is_exact = (
            work.table(window),
            work.errors(*window),
            is_exact and work.is_exact,
        )
        for cell in np.argsort(-joint.ravel(), kind="stable")[: min(k, np.count_nonzero(joint))]:
            index = np.unravel_index(cell, joint.shape)
            states = tuple(
                map((held | dict(zip(window, map(int, index), strict=True))).__getitem__, wanted)
            )
            error = math.hypot(work.log_total_error, errors[index] / joint[index])
            found.setdefault(
                states, _Found(work.log_total + float(log(joint[index])), error, states)
            )
    return _sorted(found.values())[:k], is_exact
