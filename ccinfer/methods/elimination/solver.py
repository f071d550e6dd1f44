"""Variable elimination with dense tables, once for each assignment of a cutset if that helps.

With a few variables fixed, the tables need less memory and fit the processor's caches better, and
the assignments can go to several workers (cutset conditioning; Pearl, 1988). Where that would
repeat too much work, or only one assignment fits the memory, threads share each large contraction.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccinfer.compiled.base import Batch, Blueprint, Compiled, Counts, Purpose
from ccinfer.compiled.conditioned import Conditioned
from ccinfer.compiled.readout import Readout
from ccinfer.compiled.request import blueprint_for
from ccinfer.engine.estimate import Tally
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Attempt
from ccinfer.engine.workers import WorkerPool
from ccinfer.errors import require
from ccinfer.methods.compiling.solver import is_wanted_later, read
from ccinfer.methods.elimination import conditioning
from ccinfer.methods.elimination.conditioning import PESSIMISM, is_narrow, quickest_program
from ccinfer.methods.elimination.ordering import Ordering
from ccinfer.methods.elimination.spread import Spread, seconds_left
from ccinfer.model.question import Problem
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers, log_sum, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job, finish

NAME = "exact"

_BATCH_ENTRIES = 2**18  # in the results of one batch of assignments
_SMALLEST_BATCH_LIMIT = 8  # assignments, however many results each has
_LEEWAY = 1.25  # what is left of `PESSIMISM`, once the clock has corrected a forecast


class _CutsetAndOrder(NamedTuple):
    """The variables to eliminate, and those to condition on. A worker builds tables from it."""

    order: tuple[int, ...]
    cutset: tuple[int, ...]

    def build(self, problem: Problem, settings: Settings, budget: Budget) -> Compiled:
        tree = eliminate(problem.structure, self.order)
        return settings.tables.share(blueprint_for(problem, tree, self.cutset), budget)


class _PartialSum(NamedTuple):
    log_masses: Floats
    """Of the cutset assignments that are done."""
    total: Tally


class Tables(Attempt):
    """Plans a cutset for the best order so far, and then sums over its assignments in turns."""

    method = NAME
    kind = "tables"
    waits_for = Ordering.kind
    unpicklable = ("_planning", "_counting", "_planned_for", "resident_bytes")

    _plan: _CutsetAndOrder | None = None
    _planning: Job[Compiled | None] | None = None
    _counting: Job[Counts] | None = None
    _planned_for: tuple[EliminationTree | None, float] = None, 0.0
    """The tree that was last planned for, and the seconds that all jobs had together."""

    def role(self, outlook: Outlook) -> Role | None:
        tree = self.shared_state.tree
        if tree is None or outlook.is_overdue:
            return None
        if self._plan and (is_narrow(tree) or self.seconds_to_finish < costs.NEARLY_FREE):
            return Role.FREE
        if self._planning or self._needs_a_plan(tree, outlook):
            return Role.FREE  # the others would like to know whether they are needed
        # Only with a deadline is it worth trying what is forecast to take a little too long.
        if not outlook.has_deadline:
            tolerance = 1.0
        elif self.pace:
            tolerance = _LEEWAY
        else:
            tolerance = PESSIMISM
        needed = (self.seconds_to_finish - self.seconds) * outlook.relative(self.pace)
        available = max(tolerance * outlook.seconds, costs.NEARLY_FREE)
        return Role.POSSIBLE if needed <= available else None

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        tree = self.shared_state.tree
        assert tree is not None
        is_planning = bool(self._planning) or self._needs_a_plan(tree, self.shared_state.outlook)
        self.is_steady = not is_planning
        if is_planning:
            self._make_plan(tree, budget)
        else:
            self._count(budget.without_deadline if is_narrow(tree) else budget)

    def dump(self) -> dict[str, Any]:
        if self._plan is None:
            return super().dump() | {"plan": None}
        log_masses, total = self._progress
        return super().dump() | {"plan": list(self._plan), "done": [log_masses, total.dump()]}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self.seconds_to_finish = math.inf
        if data["plan"]:
            plan = _CutsetAndOrder(*map(tuple, data["plan"]))
            graph = self.problem.graph
            require(sorted(plan.order + plan.cutset) == sorted(graph.cardinalities), "plan")
            log_masses, total = data["done"]
            require(
                log_masses.size < graph.cells(plan.cutset) <= conditioning.MOST_ASSIGNMENTS, "plan"
            )
            self._adopt(plan, None)
            self._progress = _PartialSum(log_masses, Tally.load(total, self.problem.outputs.count))
            self.seconds_to_finish = float(data["seconds_to_finish"])

    def _needs_a_plan(self, tree: EliminationTree, outlook: Outlook) -> bool:
        """It does at the start, for a better order, and when far more time is on offer."""
        planned_tree, planned_seconds = self._planned_for
        reach = PESSIMISM * outlook.seconds * outlook.jobs
        if not is_narrow(tree) and tree.total_cells > costs.MOST_CELLS_PER_SECOND * reach:
            return False
        if tree is not planned_tree:
            return True
        return self._plan is None and reach > PESSIMISM**2 * planned_seconds

    def _make_plan(self, tree: EliminationTree, budget: Budget) -> None:
        """Take one step of planning. At the end, adopt the result if it beats the current plan."""
        outlook = self.shared_state.outlook
        job = self._planning
        self._planning = None  # an exception would end the job, which must then not be resumed
        if job is None:
            whole_call = Budget(budget.memory, seconds=outlook.seconds, jobs=outlook.jobs)
            job = Job(quickest_program(self.problem, self.settings, tree, whole_call))
        self._spend(job.next_seconds)
        job.step()
        if not job.is_done:
            self._planning = job
            return
        self._planned_for = tree, outlook.seconds * outlook.jobs
        program = job.result
        if program is not None:
            seconds = seconds_left(program, 0, replace(budget, jobs=outlook.jobs))
            if seconds < self.seconds_to_finish - self.seconds:
                blueprint = program.signature
                assert isinstance(blueprint, Blueprint)
                self._adopt(
                    _CutsetAndOrder(tuple(blueprint.tree.order), tuple(blueprint.given)), program
                )
                self.seconds_to_finish = self.seconds + seconds

    def _spend(self, seconds: float) -> None:
        """Charge for planning, which brings the end no nearer."""
        spent = self.seconds + seconds
        self.seconds, self.seconds_to_finish = spent, self.seconds_to_finish + seconds

    def _adopt(self, plan: _CutsetAndOrder, program: Compiled | None) -> None:
        """Start on a plan from its first assignment. A missing `program` is built when needed."""
        factory = partial(plan.build, self.problem, self.settings)
        self._pool = WorkerPool[Compiled](factory, program, is_threadsafe=True)
        ranges = map(range, self.problem.graph.shape(plan.cutset))
        self._assignments: Integers = np.array(list(itertools.product(*ranges)), dtype=np.int32)
        self._progress = _PartialSum(np.empty(0), Tally.zero(self.problem.outputs.count))
        self._plan, self._counting, self.resident_bytes = plan, None, 0.0

    def _count(self, budget: Budget) -> None:
        """Count as many assignments as fit in a turn."""
        program = self._pool.worker_state(budget)
        done = len(self._progress.log_masses)
        if self._counting is None and program.bytes_per_row > budget.memory:
            # Another solver has taken the memory that the plan relied on, so plan again.
            self._plan, self._planned_for, self.seconds_to_finish = None, (None, 0.0), math.inf
            self._pool.dismiss()
            self.resident_bytes = 0.0
            return
        spread = Spread.quickest(program, done, budget)
        remaining = self._assignments[done:]
        jobs = spread.workers
        fit_in_time = math.ceil(budget.seconds / spread.seconds_for(1))
        batch_limit = max(_SMALLEST_BATCH_LIMIT, _BATCH_ENTRIES // (1 + self.problem.outputs.count))
        size = min(fit_in_time, batch_limit, len(remaining) // jobs)
        was_filling = spread.filling_left(self._begun(program)) > 0
        self.is_typical, self.resident_bytes = not was_filling, program.resident_bytes
        if jobs > 1 and self._counting is None:
            tasks = [(remaining[job * size : (job + 1) * size],) for job in range(jobs)]
            job_budget = replace(budget, memory=budget.memory / jobs)
            for counts in self._pool.map(jobs, _count_rows, tasks, job_budget):
                self._take(program, counts)
                self.seconds += spread.seconds_for(size) / jobs
        else:
            self._count_here(program, remaining[:size], spread, budget)
        paused_bytes = program.bytes_per_row if self._counting else 0.0
        self.resident_bytes = program.resident_bytes + paused_bytes
        self._revise_forecast(program, spread, budget, was_filling=was_filling)

    def _revise_forecast(
        self, program: Compiled, spread: Spread, budget: Budget, *, was_filling: bool
    ) -> None:
        begun = self._begun(program)
        to_come = seconds_left(program, len(self._progress.log_masses), budget)
        to_come = max(0.0, to_come - spread.seconds_for(begun))
        filling = spread.filling_left(begun)
        # The pace at which memory fills says little of the arithmetic that follows.
        if self._counting and filling:
            slowdown = max(1.0, self.shared_state.outlook.relative(self.pace))
            to_come = filling + (to_come - filling) / slowdown
        elif was_filling:
            self.pace, self.is_steady = None, False
        self.seconds_to_finish = self.seconds + to_come

    def _begun(self, program: Compiled) -> float:
        """Return how many assignments' worth of work is in a paused count."""
        return self._counting.seconds / program.seconds_per_row if self._counting else 0.0

    def _count_here(
        self, program: Compiled, rows: Integers, spread: Spread, budget: Budget
    ) -> None:
        """Go on with a paused count, or start one."""
        paused = self._counting
        self._counting = None
        job = paused or Job(program.evaluate_in_steps(Batch(rows), budget.without_deadline))
        per_row = program.seconds_per_row  # as it was for `spread`; a count may revise it

        def reached(ahead: float = 0.0) -> float:
            """Convert the job's progress, plus `ahead`, into seconds as `spread` forecasts them."""
            return spread.seconds_for((job.seconds + ahead) / per_row)

        before = reached()
        while not job.is_done and reached() - before < budget.seconds:
            next_step = reached(job.next_seconds) - reached()
            if reached() > before and budget.seconds_left < next_step:
                break
            job.step()
        self.seconds += reached() - before
        self.seconds_to_resume = reached(job.next_seconds) - reached()
        if job.is_done:
            self._take(program, job.result)
        else:
            self._counting = job

    def _take(self, program: Compiled, counts: Counts) -> None:
        """Add the next assignments to the sum, and offer the answer if they were the last."""
        log_masses, total = self._progress
        logs = counts.log_totals
        is_maximum = program.signature.purpose is Purpose.MAXIMA
        if not is_maximum:
            rows = self._assignments[len(log_masses) :][: len(logs)]
            readout = Readout(self.problem.outputs, program.signature)
            posteriors = readout(rows, counts.posteriors, normalized(logs))
            total += Tally(float(log_sum(logs)), posteriors)
        log_masses = np.append(log_masses, logs)
        if len(log_masses) < len(self._assignments):
            self._progress = _PartialSum(log_masses, total)
            return
        whole = Conditioned(program, self._assignments, log_masses)
        budget = Budget(self.settings.memory)
        answer = finish(read(self.problem, whole, budget), budget) if is_maximum else total
        self.succeed(answer, whole if is_wanted_later(self.problem) else None)


def _count_rows(program: Compiled, rows: Integers, budget: Budget) -> Counts:
    return program.evaluate(Batch(rows), budget)
