"""Use a model's structure before any method runs: split its noisy tables, and its parts."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ccinfer.engine.part import Part
from ccinfer.engine.settings import Settings
from ccinfer.methods.forward.solver import Forward
from ccinfer.model.network import Network
from ccinfer.model.noisy import may_have_noisy_tables, split_noisy_tables
from ccinfer.model.question import Problem, Question, graph_for, pose
from ccinfer.structure.peeling import components, eliminable
from ccinfer.structure.portfolio import is_plainly_within, quick_cells
from ccinfer.support.arrays import Booleans
from ccinfer.support.budget import Budget

_EASY_BITS = 14.0  # in each cluster
# Cells of an elimination tree: below the first no split is needed, and above the second none helps.
_CHEAP_CELLS = 2.0**22
_HOPELESS_CELLS = 2.0**50
_MOST_HARD_PARTS = 8  # further hard components share a part
_SAMPLES_TO_SHOW_POSSIBLE = 256


def pose_for_sums(network: Network, question: Question) -> Problem:
    """Split noisy tables if that brings an exact answer nearer. Samplers do better without."""
    graph = graph_for(network, question)
    whole = pose(network, question, graph)
    if not may_have_noisy_tables(graph) or is_plainly_within(whole.structure, _CHEAP_CELLS):
        return whole
    split = split_noisy_tables(graph, network.size)
    if split is graph:
        return whole
    cells = quick_cells(whole.structure)
    if cells < _CHEAP_CELLS:
        return whole
    other = pose(network, question, split)
    return other if quick_cells(other.structure) < min(cells, _HOPELESS_CELLS) else whole


class _ConnectedComponents:
    """For each variable of a problem, its connected component, and whether it is hard to sum."""

    def __init__(self, problem: Problem) -> None:
        self._graph = problem.structure
        self.variables = np.array(list(self._graph.cardinalities), dtype=int)
        self.labels = components(self._graph)

    @cached_property
    def is_hard(self) -> Booleans:
        return ~eliminable(self._graph, _EASY_BITS)


def split_into_parts(
    problem: Problem, settings: Settings, with_total: bool
) -> tuple[Problem, list[Part]]:
    """Return as much of the problem as is needed, and the independent parts of that."""
    connected = _ConnectedComponents(problem)
    if not with_total:
        near = _without_separated(problem, connected, settings)
        if near:
            problem = near
            connected = _ConnectedComponents(near)
    return problem, _parts_of(problem, connected)


def _without_separated(
    problem: Problem, connected: _ConnectedComponents, settings: Settings
) -> Problem | None:
    """Leave out what is d-separated from the question, if it is hard and is seen to be possible.

    What is easy stays, because it costs little and gives the total.
    """
    labels = connected.labels
    variables = connected.variables
    simplified = problem.simplified
    runs_apart = ~np.isin(labels, labels[np.isin(variables, problem.focus)])
    if not (runs_apart.any() and connected.is_hard[runs_apart].any()):
        return None
    near, apart = problem.split([variables[~runs_apart].tolist(), variables[runs_apart].tolist()])
    if apart.graph.has_zeros:
        sampler = Forward(apart, settings)
        _, logs = sampler.sample(_SAMPLES_TO_SHOW_POSSIBLE, np.random.default_rng(0), Budget())
        if logs.max() == -np.inf:
            return None
    kept = {None, *near.graph.cardinalities}
    images = {v: image for v, image in simplified.images.items() if image.variable in kept}
    question = replace(problem.question, with_total=False)
    return Problem(problem.network, question, replace(simplified, graph=near.graph, images=images))


def _parts_of(problem: Problem, connected: _ConnectedComponents) -> list[Part]:
    """Put all easy components into a first part, and give each hard one its own."""
    labels = connected.labels
    if not labels.any():
        return [Part(problem)]
    sizes = np.bincount(labels)
    hard_counts = np.bincount(labels, connected.is_hard)
    easy = np.flatnonzero(hard_counts == 0)
    hard = np.flatnonzero(hard_counts)
    hard = hard[hard_counts[hard].argsort(kind="stable")]
    bins = [members for members in (easy, *np.array_split(hard, _MOST_HARD_PARTS)) if len(members)]
    groups = [connected.variables[np.isin(labels, members)].tolist() for members in bins]
    # Half of the time is shared equally, and half by the number of variables.
    weights = [1 / len(bins) + sizes[members].sum() / len(labels) for members in bins]
    shares = [float(weight / math.fsum(weights)) for weight in weights]
    return list(map(Part, problem.split(groups), shares))
