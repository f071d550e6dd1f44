"""Choose a cutset to sample (a w-cutset), so that one circuit serves for all of its assignments.

A *ladder* is a sequence of elimination trees, its *rungs*. Each leaves more variables to the cutset
than the one before, and so has a smaller circuit and more leaves to sample. A circuit's *size* is
in edges, and a cutset's *bits* are the base-2 log of its number of assignments.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from ccinfer.compiled.base import Blueprint, Compiled
from ccinfer.compiled.request import blueprint_for, purpose_of
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import SharedState
from ccinfer.errors import TooLargeError
from ccinfer.methods.collapsed.cutset.plan import CutsetPlan
from ccinfer.methods.collapsed.solver import COUNTLESS_BITS, Collapsed
from ccinfer.model.question import Problem
from ccinfer.structure import cutsets
from ccinfer.structure.elimination import EliminationTree
from ccinfer.structure.minibuckets import SMALLEST_TABLE, MiniBucket, size_lookahead
from ccinfer.support import costs
from ccinfer.support.budget import Budget
from ccinfer.support.costs import CircuitCosts
from ccinfer.support.steps import Steps

# Shares of the call's time.
_LADDER_SHARE = 0.08
_COMPILE_SHARE = 0.12
_LOOKAHEAD_SHARE = 0.05
_QUICK_SECONDS = 0.1  # a circuit that compiles this fast is always allowed
_MOST_BITS = 120  # beyond this a lookahead cannot steer a minimal cutset, and blocks do better
_MOST_FOCUSED_BITS = 400  # the same limit, for a question about a few variables
_BITS_PER_HALVING = 3  # of the size; to foresee that a ladder would need too many bits
_MOST_MOVES_PER_VARIABLE = 2_000  # of annealing, for each rung
_BLOCK_CELLS = (2**14, 2**11, 2**8, 2**5, 2**2, 0)  # the sizes of block to try, in this order
_BLOCK_SLACK = 64  # blocks this many times a variable's share of the size limit are worth a try
_OUT_OF_REACH = 30  # times the time allowed; no cutset saves this much on the whole tree
_THIN_CELLS = 40  # for each variable; cutting such a model would save next to nothing
_SLACK_TO_FINISH = 4  # times the time allowed, which annealing further rungs could still win back
# After a circuit that was too large, the next to try is at most this part of its size.
_STEP = 0.7
_LEAP = 0.4
_CHEAP_TRY = 0.02  # of the time; then no rung is leapt over
_AUTO_SLACK = 1.6  # how far a circuit may overshoot a size limit that we chose to save time
_TRIAL_COUNTS = 100  # that there must be time for, after a circuit is compiled
_BELOW_THE_LIMIT = 8  # times smaller; with no size limit of the user's, that may finish sooner
_RUNGS_PER_HALVING = 1.5  # of the size; most rungs shrink by more than they have to
_FEWEST_LEAVES = 8  # fewer are priced as this many, since they are evaluated in a batch
_SPARSE = 0.5  # a circuit below this part of its forecast size counts as sparse
# The part of the limit that a larger rung may need. Sparse circuits thin out as they grow.
_ROOM_IF_SPARSE = 1.5
_ROOM_IF_DENSE = 0.9

Ladder = Sequence[EliminationTree]


class CompiledRung(NamedTuple):
    blueprint: Blueprint
    circuit: Compiled


def auto_size_limit(prices: CircuitCosts, seconds: float, budget: Budget) -> float:
    """Return the most edges that fit the memory, and can be compiled and tried in `seconds`."""
    per_edge = prices.compile_seconds_per_edge + _TRIAL_COUNTS * prices.count_seconds_per_edge
    return min(max(seconds, _QUICK_SECONDS) / per_edge, budget.memory / prices.bytes_per_edge)


class CutsetPlanner:
    """Each public method makes one solver, in steps. `budget` is that of the whole call."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        shared_state: SharedState,
        whole: EliminationTree,
        budget: Budget,
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._shared_state = shared_state
        self._graph = problem.structure
        self._backend = settings.backend
        self.whole = whole
        """The elimination tree with nothing cut."""
        self._prices = settings.backend.costs_for(purpose_of(problem))
        self.budget = budget
        self.spent = 0.0
        """The seconds of planning so far, as forecast from sizes."""
        self._asked_limit = settings.size_limit or math.inf
        self._rungs: Ladder | None = None
        self._moves = 0.0
        """Of annealing, after each cut of the last ladder."""

    def to_the_end(self) -> Steps[Collapsed | None]:
        """Make a solver that can visit every leaf in time, if there is one."""
        if self._settings.size_limit == math.inf or self._is_quickest_whole():
            return (yield from self.for_tree(self.whole))
        least_seconds = self._predicted_size(self.whole) * self._prices.count_seconds_per_edge
        is_out_of_reach = least_seconds > _OUT_OF_REACH * self._seconds_for_exact
        if is_out_of_reach and not self._settings.size_limit:
            return None
        rungs = yield from self._ladder({}, _MOST_BITS, _SLACK_TO_FINISH * self.budget.seconds)
        self._rungs = rungs or None
        finishing = self._quickest_to_finish(rungs)
        if finishing is None:
            return None
        limit = self._target_size(costs.EXACT_SHARE)
        compiled = yield from self._compile_or_cut(finishing, limit)
        if self._settings.size_limit:  # the user expects no sampling if the model fits
            compiled = yield from self._cut_less(compiled, rungs, limit)
        return (yield from self._solver(compiled))

    def minimal(self) -> Steps[Collapsed | None]:
        """Cut as few variables as possible, far from the focus. None means it takes too many."""
        if self._problem.focus:
            cut_penalties = cutsets.cut_penalties(self._graph, self._problem.focus)
            rungs = yield from self._ladder(cut_penalties, _MOST_FOCUSED_BITS)
        elif self._rungs is None:
            rungs = yield from self._ladder({}, _MOST_BITS)
        else:
            rungs = self._rungs
        if not rungs:
            return None
        limit = self._target_size(_COMPILE_SHARE)
        first = next((tree for tree in rungs if self._predicted_size(tree) <= limit), rungs[-1])
        compiled = yield from self._compile_or_cut(first, limit)
        compiled = yield from self._cut_less(compiled, rungs, limit)
        return (yield from self._solver(compiled))

    def for_tree(self, tree: EliminationTree) -> Steps[Collapsed]:
        """Sample exactly the variables that `tree` leaves out."""
        compiled = yield from self._compile(tree, math.inf)
        return (yield from self._solver(compiled))

    def blocks(self) -> Steps[Collapsed]:
        """Sum out only small blocks, and sample all that lies between. This suits any model."""
        limit = self._target_size(_COMPILE_SHARE / 2)
        largest = _BLOCK_SLACK * limit / max(1, len(self.whole.order))
        blocks_of = cache(lambda cells: cutsets.blocks(self._graph, cells))
        # Blocks that are too large for the circuit still fit the lookahead's tables.
        innermost = blocks_of(int(SMALLEST_TABLE)).order
        for cells in _BLOCK_CELLS:
            if cells > largest:
                continue
            tree = blocks_of(cells)
            if self._predicted_size(tree) <= limit:
                compiled = yield from self._try_to_compile(tree, limit, innermost)
                if compiled:
                    return (yield from self._solver(compiled))
        raise AssertionError("a circuit with no free variables is always accepted")

    @property
    def _seconds_for_exact(self) -> float:
        return costs.EXACT_SHARE * (self.budget.seconds - self.spent)

    @property
    def _seconds_per_rung(self) -> float:
        return self._moves / costs.ANNEALING_MOVES_PER_SECOND

    def _is_quickest_whole(self) -> bool:
        """Tell whether the model is so thin that it is best compiled with no cutset."""
        is_thin = self.whole.total_cells <= _THIN_CELLS * len(self.whole.order)
        if self._settings.size_limit is not None or not is_thin:
            return False
        seconds = self._seconds_for_exact if self._shared_state.outlook.has_deadline else math.inf
        limit = auto_size_limit(self._prices, seconds, self.budget)
        return self._predicted_size(self.whole) <= limit

    def _predicted_size(self, tree: EliminationTree) -> float:
        return self._backend.predict_size(self._graph, tree) if tree.order else 0.0

    def _target_size(self, share: float) -> float:
        """Return the size to aim for, when compiling may take this share of the time."""
        asked = self._settings.size_limit
        if asked is not None:
            share = max(share, 0.5) if self._shared_state.outlook.has_deadline else math.inf
        seconds = share * self.budget.seconds if self.budget.seconds else 0.0
        return min(asked or math.inf, auto_size_limit(self._prices, seconds, self.budget))

    def _ladder(
        self, cut_penalties: Mapping[int, float], most_bits: float, most_seconds: float = math.inf
    ) -> Steps[Ladder]:
        """Cut variables until the circuit should fit, and return the rungs on the way.

        There are none if that takes more than `most_bits`, or if visiting every assignment of the
        cutset would take more than `most_seconds`.
        """
        limit = self._target_size(_COMPILE_SHARE)
        size = self._predicted_size(self.whole)
        if size <= min(limit, auto_size_limit(self._prices, 0, self.budget)):
            return [self.whole]
        if size > limit * 2 ** (most_bits / _BITS_PER_HALVING):
            return []
        lowest = limit if self._settings.size_limit else limit / _BELOW_THE_LIMIT
        expected_rungs = 2 + _RUNGS_PER_HALVING * math.log2(max(1, size / lowest))
        all_moves = costs.ANNEALING_MOVES_PER_SECOND * _LADDER_SHARE * self.budget.seconds
        moves = min(all_moves / expected_rungs, _MOST_MOVES_PER_VARIABLE * len(self.whole.order))
        if self._settings.order != "elimination" or self._problem.question.order is not None:
            moves = 0  # the order is the user's
        self._moves = moves
        rungs: list[EliminationTree] = []
        per_edge = self._prices.count_seconds_per_edge
        for tree in cutsets.ladder(self._graph, self.whole, moves, cut_penalties):
            yield self._seconds_per_rung
            cutting = costs.SECONDS_TO_CUT_PER_VARIABLE * len(tree.order)
            self.spent += self._seconds_per_rung + cutting
            bits = cutsets.cutset_bits(self._graph, tree)
            if bits > most_bits:
                return []
            size = self._predicted_size(tree)
            is_too_slow = not self._settings.size_limit and 2**bits * size * per_edge > most_seconds
            if is_too_slow and not any(self._predicted_size(rung) <= limit for rung in rungs):
                return []
            rungs.append(tree)
            could_finish = self._seconds_to_finish(tree) < _SLACK_TO_FINISH * self.budget.seconds
            if not could_finish and size <= limit:
                break
            if size <= lowest and not self._is_still_gaining(rungs):
                break
        return rungs

    def _is_still_gaining(self, rungs: Ladder) -> bool:
        """Tell whether the last rung saves more time than it took to find.

        Where a cut halves the circuit, it adds no work and saves compiling.
        """
        if self._settings.size_limit or len(rungs) < 2:
            return False
        *earlier, last = map(self._seconds_with_jobs, rungs)
        gain = min(earlier) - last
        return gain > self._seconds_per_rung and last < self._seconds_for_exact

    def _seconds_with_jobs(self, tree: EliminationTree) -> float:
        """Forecast the time to the exact answer, for ranking rungs.

        Jobs share the leaves but not the compiling, and a large circuit overflows the cache.
        """
        speed = self._shared_state.outlook.jobs / costs.cache_slowdown(self._predicted_size(tree))
        return self._seconds_to_finish(tree, speed)

    def _seconds_to_finish(self, tree: EliminationTree, speed: float = 1) -> float:
        """Forecast the time to compile `tree` and visit every leaf.

        `speed` is that of counting leaves, where one job on a small circuit has 1.
        """
        prices = self._prices
        size = self._predicted_size(tree)
        bits = cutsets.cutset_bits(self._graph, tree)
        per_leaf = size * prices.count_seconds_per_edge + costs.SECONDS_PER_SAMPLED_BIT * bits
        leaves = max(_FEWEST_LEAVES, 2**bits / speed)
        return size * prices.compile_seconds_per_edge + per_leaf * leaves

    def _quickest_to_finish(self, rungs: Ladder) -> EliminationTree | None:
        """Return the rung that reaches the exact answer soonest, if any does within the limits."""
        limit = self._target_size(costs.EXACT_SHARE)
        most_bits = math.log2(self.budget.samples)
        in_time = [
            tree
            for tree in rungs
            if self._predicted_size(tree) <= limit
            and cutsets.cutset_bits(self._graph, tree) <= most_bits
            and self._seconds_to_finish(tree) <= self._seconds_for_exact
        ]
        return min(in_time, key=self._seconds_with_jobs, default=None)

    def _compile_or_cut(self, tree: EliminationTree, limit: float) -> Steps[CompiledRung]:
        """Compile `tree`, cutting more variables for as long as the circuit turns out too large."""
        aim = math.inf
        per_try = limit * self._prices.compile_seconds_per_edge
        is_cheap = per_try < _CHEAP_TRY * self.budget.seconds
        for smaller in cutsets.ladder(self._graph, tree, self._moves, {}):
            if self._predicted_size(smaller) <= aim:
                compiled = yield from self._try_to_compile(smaller, limit)
                if compiled:
                    return compiled
                shrinkage = _STEP if is_cheap or smaller is tree else _LEAP
                aim = self._predicted_size(smaller) * shrinkage
            yield self._seconds_per_rung
            self.spent += self._seconds_per_rung
        raise AssertionError("a circuit with no free variables is always accepted")

    def _cut_less(self, compiled: CompiledRung, rungs: Ladder, limit: float) -> Steps[CompiledRung]:
        """Cut fewer variables while there is room: zeros can make a circuit much smaller."""
        while compiled.blueprint.tree in rungs[1:]:
            tree = compiled.blueprint.tree
            density = compiled.circuit.size / max(1, self._predicted_size(tree))
            room = limit * (_ROOM_IF_SPARSE if density < _SPARSE else _ROOM_IF_DENSE)
            larger = next(
                rung
                for rung in rungs
                if rung is tree or density * self._predicted_size(rung) <= room
            )
            if larger is tree or self.spent > self.budget.seconds / 2:
                break
            grown = yield from self._try_to_compile(larger, limit)
            if grown is None:
                break
            compiled = grown
        return compiled

    def _try_to_compile(
        self, tree: EliminationTree, limit: float, innermost: Sequence[int] = ()
    ) -> Steps[CompiledRung | None]:
        """Return None if the circuit is too large. With nothing left to cut, any size will do."""
        if not tree.order:
            return (yield from self._compile(tree, math.inf, innermost))
        room = auto_size_limit(self._prices, math.inf, self.budget)
        most = min(self._asked_limit, _AUTO_SLACK * limit, room)
        try:
            compiled = yield from self._compile(tree, most, innermost)
        except TooLargeError:
            self.spent += most * self._prices.compile_seconds_per_edge
            return None
        return compiled if compiled.circuit.size <= min(self._asked_limit, room) else None

    def _compile(
        self, tree: EliminationTree, edges: float, innermost: Sequence[int] = ()
    ) -> Steps[CompiledRung]:
        cutset = cutsets.sampling_order(self.whole, tree, innermost)
        blueprint = blueprint_for(self._problem, tree, cutset)
        budget = replace(self.budget, edges=edges)
        circuit = yield from self._backend.share_in_steps(blueprint, budget)
        self.spent += circuit.size * self._prices.compile_seconds_per_edge
        self.spent += costs.SECONDS_TO_PLAN_A_FACTOR / 4 * len(self._graph.factors)
        return CompiledRung(blueprint, circuit)

    def _solver(self, compiled: CompiledRung) -> Steps[Collapsed]:
        """Add a lookahead that suits the time, and return the solver that samples with it."""
        blueprint, circuit = compiled
        plan = CutsetPlan(tuple(blueprint.tree.order), tuple(blueprint.given))
        bits = min(cutsets.cutset_bits(self._graph, blueprint.tree), COUNTLESS_BITS)
        per_leaf = circuit.seconds_per_row + costs.SECONDS_PER_SAMPLED_BIT * bits
        seconds_to_finish = 2**bits * per_leaf
        minibuckets: list[MiniBucket] = []
        if plan.cutset:
            table_cells, sweeps, seconds, minibuckets = size_lookahead(
                self._problem.graph,
                plan.lookahead_order,
                self._asked_limit,
                _LOOKAHEAD_SHARE * min(self.budget.seconds, seconds_to_finish),
                self.budget.memory,
            )
            is_mixed = 2 * seconds < self.budget.seconds - self.spent or seconds < _QUICK_SECONDS
            plan = replace(plan, table_cells=table_cells, sweeps=sweeps, is_mixed=is_mixed)
            beliefs = self._shared_state.beliefs
            if beliefs and beliefs.is_converged:
                plan = replace(plan, log_beliefs=tuple(beliefs.of_variables.tolist()))
            self.spent += seconds
        tree = yield from plan.build_from(self._problem, blueprint, circuit, minibuckets)
        solver = Collapsed(self._problem, self._settings, plan, tree)
        solver.seconds_to_finish = seconds_to_finish
        return solver
