"""Plan collapsed compilation for the time on offer, and again when there is far more."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ccinfer.compiled.request import purpose_of
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook, SharedState
from ccinfer.engine.solver import Attempt
from ccinfer.errors import TooLargeError
from ccinfer.methods.collapsed.cutset.planner import CutsetPlanner
from ccinfer.methods.collapsed.online.pilots import best_piloted
from ccinfer.methods.collapsed.online.plan import OnlinePlan
from ccinfer.methods.collapsed.solver import Collapsed
from ccinfer.methods.elimination.ordering import Ordering
from ccinfer.model.question import Problem
from ccinfer.structure.cutsets import tree_without
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.heuristics import breadth_first_order
from ccinfer.structure.portfolio import find_tree
from ccinfer.support import costs
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job, Steps, finish

# What is to be planned next: a method of `CutsetPlanner`, or nothing. The numbers are saved.
_EXHAUSTIVE, _BLOCKS, _MINIMAL, _DONE = range(4)

_CELLS_FOR_A_SMALL_CUTSET = 2.0**60  # in the whole tree; below this, few variables need cutting
_SHARE_FOR_A_CHECK = 0.2  # of the time, to plan for when another sampler is likely to do better
_POOR_ERROR = 0.05  # if the best sampler so far has more, this method may still do better
_LEAST_PLANNED_FOR = 0.1  # of the time, even at the end of a call: a later one may use the plan
_MORE_SECONDS = 3  # times what was planned for, to be worth a new plan
_LAST_SHARE = 0.15  # of a time limit, which is kept for some answer


class Planning(Attempt):
    """Makes `Collapsed` solvers, and offers them to the scheduler.

    It prefers a cutset whose every leaf can be visited. Otherwise it offers two that compete,
    blocks and a minimal cutset, or only one if there are too few samples to compare them.
    """

    method = "collapsed"
    kind = "planning"
    waits_for = Ordering.kind
    is_steady = False
    unpicklable = ("_planner", "_job")

    _planner: CutsetPlanner | None = None
    _job: Job[Collapsed | None] | None = None
    _stage = _EXHAUSTIVE
    _planned_seconds = 0.0
    _had_many_samples = False

    def role(self, outlook: Outlook) -> Role | None:
        stage = self._stage_for(outlook)
        tree = self.shared_state.tree
        if stage == _DONE or outlook.will_be_exact or outlook.is_overdue:
            return None
        if stage == _EXHAUSTIVE and tree:
            backend = self.settings.backend
            prices = backend.costs_for(purpose_of(self.problem))
            per_edge = prices.compile_seconds_per_edge + prices.count_seconds_per_edge
            seconds = backend.predict_size(self.problem.structure, tree) * per_edge
            return Role.FREE if seconds < costs.NEARLY_FREE else Role.PREPARATION
        if self.settings.method != "collapsed" and self._job is None:
            is_too_late = outlook.is_sampled and self.next_step > outlook.seconds / 2
            if is_too_late or not outlook.has_had_a_trial:
                return None
        is_needed = self._is_likely_best and not outlook.is_sound
        return Role.PREPARATION if is_needed else Role.POSSIBLE

    @property
    def next_step(self) -> float:
        if self._job:
            return self.seconds_to_resume
        return _seconds_to_plan(self.problem, self.shared_state)

    def _stage_for(self, outlook: Outlook) -> int:
        """Return the next stage, which is the first again if there is far more time or samples."""
        is_outgrown = outlook.seconds >= _MORE_SECONDS * self._planned_seconds
        has_more_samples = outlook.allows_many_samples and not self._had_many_samples
        if self._stage == _DONE and (is_outgrown or has_more_samples):
            return _EXHAUSTIVE
        return self._stage

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        stage = self._stage_for(self.shared_state.outlook)
        if stage != self._stage:
            self._stage, self._planner = stage, None
        try:
            self._continue_planning(budget)
        except TooLargeError:  # not even the smallest circuit fits, perhaps beside another
            if self.settings.method == "collapsed" and not self.shared_state.outlook.has_answer:
                raise
            self._stage = _DONE

    def _continue_planning(self, budget: Budget) -> None:
        outlook = self.shared_state.outlook
        # A generator cannot resume after an exception, so it is put back only after a clean turn.
        job, self._job = self._job, None
        if self._planner is None:
            whole_call = Budget(budget.memory, seconds=outlook.seconds, samples=outlook.samples)
            self._planner = _planner_for(self.problem, self.settings, self.shared_state, whole_call)
            self._planned_seconds, self._had_many_samples = (
                outlook.seconds_in_all,
                outlook.allows_many_samples,
            )
        planner = self._planner
        job = job or Job(self._next_steps(planner))
        before = planner.spent
        turn = budget.for_a_turn()
        job.step()
        while (
            not job.is_done
            and planner.spent - before < budget.seconds
            and turn.seconds_left > job.next_seconds
        ):
            job.step()
        self.seconds += planner.spent - before
        self.seconds_to_resume = job.next_seconds
        if not job.is_done:
            self._job = job
        else:
            self._stage = self._stage_after(job.result)
            if job.result:
                self.new_solvers.append(job.result)

    def dump(self) -> dict[str, Any]:
        planned = [self._stage, self._planned_seconds, self._had_many_samples]
        return super().dump() | {"planned": planned}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        stage, seconds, had_many_samples = data["planned"]
        self._stage = range(_DONE + 1).index(stage)  # which refuses an unknown stage
        self._planned_seconds = float(seconds)
        self._had_many_samples = bool(had_many_samples)

    @property
    def _is_likely_best(self) -> bool:
        tree = self.shared_state.tree
        is_alone = self.settings.method == "collapsed"
        return is_alone or (tree is not None and tree.total_cells < _CELLS_FOR_A_SMALL_CUTSET)

    def _next_steps(self, planner: CutsetPlanner) -> Steps[Collapsed | None]:
        """Return the steps of the present stage, and give `planner` its budget for them."""
        problem = self.problem
        outlook = self.shared_state.outlook
        if _is_online(self.settings) or problem.summed:
            return _plan_without_choosing_a_cutset(
                problem, self.settings, self.shared_state, planner
            )
        if self._stage == _EXHAUSTIVE:
            return planner.to_the_end()
        seconds = max(outlook.seconds, _LEAST_PLANNED_FOR * outlook.seconds_in_all)
        may_succeed = self._is_likely_best or outlook.least_error > _POOR_ERROR
        if outlook.is_sound or not may_succeed:
            seconds *= _SHARE_FOR_A_CHECK
        is_second_of_two = outlook.allows_many_samples and self._stage == _MINIMAL
        memory = outlook.memory / (2 if is_second_of_two else 1)
        planner.budget, planner.spent = replace(planner.budget, seconds=seconds, memory=memory), 0.0
        return planner.blocks() if self._stage == _BLOCKS else planner.minimal()

    def _stage_after(self, solver: Collapsed | None) -> int:
        """Return the stage that follows the present one, which has made `solver`.

        The exhaustive plan is tried first. With many samples, blocks and a minimal cutset follow.
        """
        if self._stage == _EXHAUSTIVE:
            if solver:
                return _DONE
            return _BLOCKS if self._had_many_samples else _MINIMAL
        if self._stage == _BLOCKS:
            return _MINIMAL if self._had_many_samples else _DONE
        # With too few samples to compare two plans, blocks are only for want of a minimal cutset.
        return _DONE if solver or self._had_many_samples else _BLOCKS


class BeamPlanning(Planning):
    """Plans a beam search for a maximum, but only in a call too short for toulbar2's proof."""

    kind = "beam planning"

    def role(self, outlook: Outlook) -> Role | None:
        return None if outlook.allows_many_samples else super().role(outlook)


class QuickPlanning(Attempt):
    """Makes a rough plan at once, when the caller still has no answer."""

    method = "collapsed"
    kind = "quick planning"

    def role(self, outlook: Outlook) -> Role | None:
        is_exact_soon = outlook.needs_no_estimate
        if self.seconds or outlook.has_answer or is_exact_soon:
            return None
        is_late = outlook.has_deadline and outlook.seconds < _LAST_SHARE * outlook.seconds_in_all
        has_waited = outlook.seconds_in_all - outlook.seconds > 2 * costs.NEARLY_FREE
        is_cheap = (
            outlook.allows_many_samples
            and not _is_online(self.settings)
            and not outlook.has_had_a_trial
        )
        is_due = outlook.is_overdue or is_late or (has_waited and is_cheap)
        return Role.FIRST_ANSWER if is_due else None

    @property
    def next_step(self) -> float:
        return _seconds_to_plan(self.problem, self.shared_state)

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        problem = self.problem
        no_time = Budget(budget.memory, seconds=0, samples=1)
        planner = _planner_for(problem, self.settings, self.shared_state, no_time)
        if _is_online(self.settings) or problem.summed:
            steps = _plan_without_choosing_a_cutset(
                problem, self.settings, self.shared_state, planner
            )
        else:
            steps = planner.blocks()
        solver = finish(steps, no_time)
        solver.is_stopgap = solver.is_quick = True
        self.seconds += _seconds_to_plan(problem, self.shared_state)
        self.new_solvers.append(solver)


def _is_online(settings: Settings) -> bool:
    """Tell whether the settings ask for the paper's online algorithm."""
    return bool(settings.policy != "cutset" or settings.proposal != "lookahead")


def _seconds_to_plan(problem: Problem, shared_state: SharedState) -> float:
    """Forecast the least that any plan will take."""
    to_order = 0 if shared_state.tree else 2 * len(problem.graph.cardinalities)
    planning = costs.SECONDS_TO_PLAN_A_FACTOR * len(problem.graph.factors)
    return planning + costs.SECONDS_TO_ORDER_A_VARIABLE * to_order


def _planner_for(
    problem: Problem, settings: Settings, shared_state: SharedState, budget: Budget
) -> CutsetPlanner:
    graph = problem.structure
    if settings.order == "elimination":
        tree = shared_state.tree or find_tree(graph, 0.0, 0.0)
    else:
        order = breadth_first_order(graph, problem.centre)
        tree = eliminate(graph, order if settings.order == "bfs" else order[::-1])
    return CutsetPlanner(problem, settings, shared_state, tree, budget)


def _plan_without_choosing_a_cutset(
    problem: Problem, settings: Settings, shared_state: SharedState, planner: CutsetPlanner
) -> Steps[Collapsed]:
    """Plan where there is no cutset to choose: for marginal MAP, or the online algorithm."""
    if not _is_online(settings):  # each leaf is the sum for one state of the maximised variables
        return (yield from planner.for_tree(tree_without(problem.graph, problem.maximized)))
    order = tuple(planner.whole.order)
    vtree = shared_state.tree or planner.whole
    plan = OnlinePlan.within(problem, settings, order, vtree, planner.budget)
    plan, seconds = yield from best_piloted(plan, problem, settings, planner.budget)
    planner.spent += seconds
    return Collapsed(problem, settings, plan)
