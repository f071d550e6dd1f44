"""Choose the cutset to condition the tables on, by pricing ever larger ones.

The candidates form a *ladder*. Each *rung* has a larger cutset than the one before, and so smaller
tables but more assignments. A *program* is the dense compiled model for one rung.
"""

import math
from collections.abc import Iterator
from functools import partial

from ccinfer.compiled.base import Blueprint, Compiled
from ccinfer.compiled.request import blueprint_for
from ccinfer.engine.settings import Settings
from ccinfer.methods.elimination.spread import assignment_count, risk_of, seconds_left
from ccinfer.model.question import Problem
from ccinfer.structure import cutsets
from ccinfer.structure.elimination import EliminationTree
from ccinfer.support import costs
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Steps
from ccinfer.support.threads import side_by_side

MOST_ASSIGNMENTS = 2**13  # assignments of the cutset
PESSIMISM = 2.0  # a forecast may be this many times too long, which only trying can show

_NARROW_CELLS = 200  # for each variable; no estimate is quicker than solving such a model outright
_MOVES_PER_VARIABLE = 300  # of annealing, after each cut
_PATIENCE = 4  # rungs that are no quicker than the best so far
_SLACK_TO_FIT = 2.0  # memory shrinks about as the cells do, so rungs far too large are skipped
_WORTH_THREADS = 1e8  # cells; the programs of a smaller tree are built in no time


def is_narrow(tree: EliminationTree) -> bool:
    """Tell whether a tree is so small that it should simply be solved."""
    return tree.total_cells <= _NARROW_CELLS * len(tree.order)


def quickest_program(
    problem: Problem, settings: Settings, whole: EliminationTree, budget: Budget
) -> Steps[Compiled | None]:
    """Go down the ladder for as long as that is needed to fit the memory, or saves time."""
    ladder = _Ladder(problem, settings, whole, budget)
    best = None
    best_seconds = math.inf
    failures = 0
    most_cells = math.inf
    while programs := (yield from ladder.next_programs(most_cells)):
        for program in programs:
            arithmetic = assignment_count(program) * program.seconds_per_row
            if arithmetic > PESSIMISM * ladder.reach:
                return best
            room = budget.memory / max(1.0, program.bytes_per_row)
            assert isinstance(program.signature, Blueprint)
            most_cells = _SLACK_TO_FIT * room * program.signature.tree.total_cells
            rung_seconds = ladder.seconds_to_cut + program.seconds_to_build
            if program.bytes_per_row > budget.memory:
                continue
            seconds = seconds_left(program, 0, budget) + risk_of(program, budget)
            if seconds < best_seconds:
                best = program
                best_seconds = seconds
                failures = 0
            else:
                failures += 1
            worth_seeking = max(_PATIENCE * rung_seconds, costs.NEARLY_FREE)
            could_gain = best_seconds - arithmetic / budget.jobs
            if is_narrow(whole) or failures >= _PATIENCE or could_gain < worth_seeking:
                return best
        yield rung_seconds
    return best


class _Ladder:
    """Each rung is cut from the one before, but their programs can be built side by side."""

    def __init__(
        self, problem: Problem, settings: Settings, whole: EliminationTree, budget: Budget
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._whole = whole
        self._budget = budget
        moves = 0 if is_narrow(whole) else _MOVES_PER_VARIABLE * len(whole.order)
        ordering = costs.SECONDS_TO_ORDER_A_VARIABLE * len(whole.order)
        self.seconds_to_cut = moves / costs.ANNEALING_MOVES_PER_SECOND + ordering
        self.reach = math.inf if is_narrow(whole) else PESSIMISM * budget.seconds * budget.jobs
        """The most seconds of work that could be in time."""
        self._trees = self._in_reach(moves)

    def next_programs(self, most_cells: float) -> Steps[list[Compiled]]:
        """Build a rung for each thread, skipping those above `most_cells`. At the end, none."""
        threads = self._budget.threads if self._whole.total_cells > _WORTH_THREADS else 1
        trees: list[EliminationTree] = []
        for tree in self._trees:
            if tree.total_cells <= most_cells:
                trees.append(tree)
            if len(trees) == threads:
                break
            yield self.seconds_to_cut
        return side_by_side([partial(self._build, tree) for tree in trees]) if trees else []

    def _in_reach(self, moves: float) -> Iterator[EliminationTree]:
        """Yield the tree of each rung, until one has too much work in all."""
        graph = self._problem.structure
        most_cells = costs.MOST_CELLS_PER_SECOND * self.reach
        for tree in cutsets.ladder(graph, self._whole, moves, {}):
            assignments = graph.cells(graph.cardinalities.keys() - tree.position.keys())
            if assignments > MOST_ASSIGNMENTS or assignments * tree.total_cells > most_cells:
                return
            yield tree

    def _build(self, tree: EliminationTree) -> Compiled:
        blueprint = blueprint_for(self._problem, tree, cutsets.sampling_order(self._whole, tree))
        return self._settings.tables.share(blueprint, self._budget)
