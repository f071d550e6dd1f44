"""Make plans in which every sample fixes the same variables, and so shares one circuit."""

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

# Of the time.
_LADDER_SHARE = 0.08
_COMPILE_SHARE = 0.12
_LOOKAHEAD_SHARE = 0.05
_QUICK_SECONDS = 0.1  # a circuit that compiles this fast is always allowed
_MOST_BITS = 120  # beyond this a lookahead cannot steer a minimal cutset, and blocks do better
_MOST_FOCUSED_BITS = 400
_MOST_MOVES_PER_VARIABLE = 2_000
_BLOCK_CELLS = (2**14, 2**11, 2**8, 2**5, 2**2, 0)
_BLOCK_SLACK = 64  # blocks this many times a variable's share of the size limit are worth a try
_OUT_OF_REACH = 30  # times the time allowed; no cutset saves this much on the whole tree
_THIN_CELLS = 40  # for each variable; cutting such a model would save next to nothing
_SLACK_TO_FINISH = 4  # times the time allowed, which annealing further rungs could still win back
# The next size to try, after a circuit that was too large.
_STEP = 0.7
_LEAP = 0.4
_CHEAP_TRY = 0.02  # of the time; then no rung is leapt over
_AUTO_SLACK = 1.6  # how far a circuit may overshoot a size limit that we chose to save time
_TRIAL_COUNTS = 100  # that there must be time for, after a circuit is compiled
_BELOW_THE_LIMIT = 8  # times smaller; with no size limit of the user's, that may finish sooner
_RUNGS_PER_HALVING = 1.5  # of the size; most rungs shrink by more than they have to
_SPARSE = 0.5  # of the size that was forecast
# Of the limit; sparse circuits thin out as they grow.
_ROOM_IF_SPARSE = 1.5
_ROOM_IF_DENSE = 0.9

Ladder = Sequence[EliminationTree]


class Rung(NamedTuple):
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
        self._prices = settings.backend.costs_for(purpose_of(problem))
        self.budget = budget
        self.spent = 0.0
        self._asked_limit = settings.size_limit or math.inf
        self._rungs: Ladder | None = None
        self._moves = 0.0
        """Of annealing, after each cut of the last ladder."""

    def to_the_end(self) -> Steps[Collapsed | None]:
        """Make a solver that can visit every leaf in time, if there is one."""
        if self._settings.size_limit == math.inf or self._is_quickest_whole():
            return (yield from self.keeping(self.whole))
        least_seconds = self._size(self.whole) * self._prices.count_seconds_per_edge
        if (
            least_seconds > _OUT_OF_REACH * self._seconds_for_exact
            and not self._settings.size_limit
        ):
            return None
        rungs = yield from self._ladder({}, _MOST_BITS, _SLACK_TO_FINISH * self.budget.seconds)
        self._rungs = rungs or None
        finishing = self._quickest_to_finish(rungs)
        if finishing is None:
            return None
        limit = self._limit(costs.EXACT_SHARE)
        compiled = yield from self._descend(finishing, limit)
        if self._settings.size_limit:  # the user expects no sampling if the model fits
            compiled = yield from self._climb(compiled, rungs, limit)
        return (yield from self._solver(compiled))

    def minimal(self) -> Steps[Collapsed | None]:
        """Cut as few variables as may be, and far from the focus. That may still be too many."""
        if self._problem.focus:
            reluctance = cutsets.reluctance(self._graph, self._problem.focus)
            rungs = yield from self._ladder(reluctance, _MOST_FOCUSED_BITS)
        else:
            rungs = (
                (yield from self._ladder({}, _MOST_BITS)) if self._rungs is None else self._rungs
            )
        if not rungs:
            return None
        limit = self._limit(_COMPILE_SHARE)
        first = next((tree for tree in rungs if self._size(tree) <= limit), rungs[-1])
        compiled = yield from self._descend(first, limit)
        return (yield from self._solver((yield from self._climb(compiled, rungs, limit))))

    def keeping(self, tree: EliminationTree) -> Steps[Collapsed]:
        """Sample exactly the variables that `tree` leaves out."""
        return (yield from self._solver((yield from self._compile(tree, math.inf))))

    def blocks(self) -> Steps[Collapsed]:
        """Keep only small regions, which suits any model."""
        limit = self._limit(_COMPILE_SHARE / 2)
        largest = _BLOCK_SLACK * limit / max(1, len(self.whole.order))
        blocks_of = cache(lambda cells: cutsets.blocks(self._graph, cells))
        # Blocks that are too large for the circuit still fit the lookahead's tables.
        innermost = blocks_of(int(SMALLEST_TABLE)).order
        for tree in (blocks_of(cells) for cells in _BLOCK_CELLS if cells <= largest):
            if self._size(tree) <= limit and (
                compiled := (yield from self._try(tree, limit, innermost))
            ):
                return (yield from self._solver(compiled))
        raise AssertionError("a circuit with no free variables is always accepted")

    @property
    def _seconds_for_exact(self) -> float:
        return costs.EXACT_SHARE * (self.budget.seconds - self.spent)

    @property
    def _seconds_per_rung(self) -> float:
        return self._moves / costs.ANNEALING_MOVES_PER_SECOND

    def _is_quickest_whole(self) -> bool:
        is_thin = self.whole.total_cells <= _THIN_CELLS * len(self.whole.order)
        if self._settings.size_limit is not None or not is_thin:
            return False
        seconds = self._seconds_for_exact if self._shared_state.outlook.has_deadline else math.inf
        return self._size(self.whole) <= auto_size_limit(self._prices, seconds, self.budget)

    def _size(self, tree: EliminationTree) -> float:
        return self._backend.predict_size(self._graph, tree) if tree.order else 0.0

    def _limit(self, share: float) -> float:
        """Return the size to aim for, when compiling may take this share of the time."""
        asked = self._settings.size_limit
        if asked is not None:
            share = max(share, 0.5) if self._shared_state.outlook.has_deadline else math.inf
        seconds = share * self.budget.seconds if self.budget.seconds else 0.0
        return min(asked or math.inf, auto_size_limit(self._prices, seconds, self.budget))

    def _ladder(
        self, reluctance: Mapping[int, float], most_bits: float, most_seconds: float = math.inf
    ) -> Steps[Ladder]:
        """Cut variables until the circuit should fit. Return no rungs if that takes too many,
        or if visiting all of their states would take too long.
        """
        limit = self._limit(_COMPILE_SHARE)
        size = self._size(self.whole)
        if size <= min(limit, auto_size_limit(self._prices, 0, self.budget)):
            return [self.whole]
        if size > limit * 2 ** (most_bits / 3):
            return []
        lowest = limit if self._settings.size_limit else limit / _BELOW_THE_LIMIT
        expected_rungs = 2 + _RUNGS_PER_HALVING * math.log2(max(1, size / lowest))
        moves = (
            costs.ANNEALING_MOVES_PER_SECOND * _LADDER_SHARE * self.budget.seconds / expected_rungs
        )
        moves = min(moves, _MOST_MOVES_PER_VARIABLE * len(self.whole.order))
        if self._settings.order != "elimination" or self._problem.question.order is not None:
            moves = 0  # the order is the user's
        self._moves = moves
        rungs: list[EliminationTree] = []
        per_edge = self._prices.count_seconds_per_edge
        for tree in cutsets.ladder(self._graph, self.whole, moves, reluctance):
            yield self._seconds_per_rung
            cutting = costs.SECONDS_TO_CUT_PER_VARIABLE * len(tree.order)
            self.spent += self._seconds_per_rung + cutting
            bits = cutsets.cutset_bits(self._graph, tree)
            is_too_slow = (
                not self._settings.size_limit
                and 2 ** min(bits, most_bits) * self._size(tree) * per_edge > most_seconds
            )
            if bits > most_bits or (
                is_too_slow and not any(self._size(rung) <= limit for rung in rungs)
            ):
                return []
            rungs.append(tree)
            could_finish = self._seconds_to_finish(tree) < _SLACK_TO_FINISH * self.budget.seconds
            if not could_finish and self._size(tree) <= limit:
                break
            if self._size(tree) <= lowest and not self._is_still_gaining(rungs):
                break
        return rungs

    def _is_still_gaining(self, rungs: Ladder) -> bool:
        """Where a cut halves the circuit, it adds no work and saves compiling."""
        if self._settings.size_limit or len(rungs) < 2:
            return False
        *earlier, last = map(self._soonest, rungs)
        gain = min(earlier) - last
        return gain > self._seconds_per_rung and last < self._seconds_for_exact

    def _soonest(self, tree: EliminationTree) -> float:
        """For ranking rungs. Jobs share the leaves but not the compiling, nor a larger cache."""
        speed = self._shared_state.outlook.jobs / costs.cache_slowdown(self._size(tree))
        return self._seconds_to_finish(tree, speed)

    def _seconds_to_finish(self, tree: EliminationTree, speed: float = 1) -> float:
        """`speed` is that of counting leaves, where one job on a small circuit has 1."""
        prices = self._prices
        size = self._size(tree)
        bits = cutsets.cutset_bits(self._graph, tree)
        per_leaf = size * prices.count_seconds_per_edge + costs.SECONDS_PER_SAMPLED_BIT * bits
        return size * prices.compile_seconds_per_edge + per_leaf * max(8, 2**bits / speed)

    def _quickest_to_finish(self, rungs: Ladder) -> EliminationTree | None:
        """Return the rung that reaches the exact answer soonest, if any does within the limits."""
        limit = self._limit(costs.EXACT_SHARE)
        most_bits = math.log2(self.budget.samples)
        in_time = [
            tree
            for tree in rungs
            if self._size(tree) <= limit
            and cutsets.cutset_bits(self._graph, tree) <= most_bits
            and self._seconds_to_finish(tree) <= self._seconds_for_exact
        ]
        return min(in_time, key=self._soonest, default=None)

    def _descend(self, tree: EliminationTree, limit: float) -> Steps[Rung]:
        """Compile `tree`, cutting more variables for as long as the circuit turns out too large."""
        aim = math.inf
        per_try = limit * self._prices.compile_seconds_per_edge
        is_cheap = per_try < _CHEAP_TRY * self.budget.seconds
        for smaller in cutsets.ladder(self._graph, tree, self._moves, {}):
            if self._size(smaller) <= aim:
                compiled = yield from self._try(smaller, limit)
                if compiled:
                    return compiled
                aim = self._size(smaller) * (_STEP if is_cheap or smaller is tree else _LEAP)
            yield self._seconds_per_rung
            self.spent += self._seconds_per_rung
        raise AssertionError("a circuit with no free variables is always accepted")

    def _climb(self, compiled: Rung, rungs: Ladder, limit: float) -> Steps[Rung]:
        """Cut fewer variables while there is room: zeros can make a circuit much smaller."""
        while (tree := compiled.blueprint.tree) in rungs[1:]:
            density = compiled.circuit.size / max(1, self._size(tree))
            room = limit * (_ROOM_IF_SPARSE if density < _SPARSE else _ROOM_IF_DENSE)
            larger = next(
                rung for rung in rungs if rung is tree or density * self._size(rung) <= room
            )
            if larger is tree or self.spent > self.budget.seconds / 2:
                break
            grown = yield from self._try(larger, limit)
            if grown is None:
                break
            compiled = grown
        return compiled

    def _try(
        self, tree: EliminationTree, limit: float, innermost: Sequence[int] = ()
    ) -> Steps[Rung | None]:
        """Compile, unless the circuit is too large. With nothing left to cut, any size will do."""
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
    ) -> Steps[Rung]:
        cutset = cutsets.sampling_order(self.whole, tree, innermost)
        blueprint = blueprint_for(self._problem, tree, cutset)
        circuit = yield from self._backend.share_in_steps(
            blueprint, replace(self.budget, edges=edges)
        )
        self.spent += circuit.size * self._prices.compile_seconds_per_edge
        self.spent += costs.SECONDS_TO_PLAN_A_FACTOR / 4 * len(self._graph.factors)
        return Rung(blueprint, circuit)

    def _solver(self, compiled: Rung) -> Steps[Collapsed]:
        blueprint, circuit = compiled
        plan = CutsetPlan(tuple(blueprint.tree.order), tuple(blueprint.given))
        bits = min(cutsets.cutset_bits(self._graph, blueprint.tree), COUNTLESS_BITS)
        seconds_to_finish = 2**bits * (
            circuit.seconds_per_row + costs.SECONDS_PER_SAMPLED_BIT * bits
        )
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
        tree = yield from plan.around(self._problem, blueprint, circuit, minibuckets)
        solver = Collapsed(self._problem, self._settings, plan, tree)
        solver.seconds_to_finish = seconds_to_finish
        return solver
