"""One plan at work: its sample tree, and the leaves that have been visited."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, Self, cast

import numpy as np

from ccinfer.compiled.base import Batch, Compiled, States
from ccinfer.engine.estimate import Round, Summary, Tally
from ccinfer.engine.rounds import RoundSolver
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Best
from ccinfer.engine.workers import WorkerPool
from ccinfer.errors import require
from ccinfer.methods.collapsed.cutset.mixture import CutsetPopulation
from ccinfer.methods.collapsed.cutset.plan import CutsetPlan
from ccinfer.methods.collapsed.cutset.tree import SharedTree
from ccinfer.methods.collapsed.online.plan import OnlinePlan
from ccinfer.methods.collapsed.sampler import Leaves, Sampler, SampleTree
from ccinfer.methods.collapsed.visited import UNVISITED
from ccinfer.methods.compiling.solver import best_of
from ccinfer.model.question import Problem
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted

Plan = CutsetPlan | OnlinePlan

COUNTLESS_BITS = 500  # a cap on the leaves, so that their time still fits a float

_SHARE_OF_MEMORY = 0.1  # for the visited leaves, and as much again for one round's population
_LEAST_MEMORY = 2**23  # with less, no tree could ever be used up
_MOST_MEMORY = 2**29
# A tree is vast if less than this part of its mass has been seen, and finishing takes this long.
_LOG_NEGLIGIBLE = math.log(1e-3)
_VAST_SECONDS = 1e5


class Collapsed(RoundSolver):
    """Draws leaves without replacement, and so ends exact.

    When a leaf's mass is the value of its best assignment, that is a randomised beam search.
    """

    method = kind = "collapsed"
    plan: Plan
    is_stopgap = False
    """Whether it was planned in no time, so that there is some answer."""

    def __init__(
        self, problem: Problem, settings: Settings, plan: Plan, tree: SampleTree[Any] | None = None
    ) -> None:
        super().__init__(problem, settings)
        self.plan = plan
        # A cutset plan's kernels release the GIL. Online sampling mostly holds it, and can be slow.
        self.is_quick = isinstance(plan, CutsetPlan)
        factory = partial(plan.build, problem, settings)
        self.pool = WorkerPool(factory, tree, is_threadsafe=self.is_quick)
        if isinstance(plan, CutsetPlan) and problem.summed:  # else the planner has seen to that
            self.samples_to_finish = float(min(problem.graph.cells(plan.cutset), 2**COUNTLESS_BITS))
        self.log_upper_bound = tree.log_upper_bound if tree else math.inf
        self._memory = min(max(_SHARE_OF_MEMORY * settings.memory, _LEAST_MEMORY), _MOST_MEMORY)
        self._blank_sampler = partial(Sampler, problem.outputs.count, self._memory)
        self.sampler = self._blank_sampler()

    def role(self, outlook: Outlook) -> Role | None:
        if self.is_stopgap:
            return Role.SAMPLER if self.samples else Role.FIRST_ANSWER
        return super().role(outlook)

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        tree = self.pool.worker_state(budget)
        # A first answer must not wait for workers. Independent rounds leave out the visited
        # leaves, which the reservoirs of posterior draws would count twice.
        is_alone = not self.samples or self.drawn.count
        jobs = self.pool.room_for(budget.single_job if is_alone else budget, tree.working_bytes)
        if jobs > 1 and self._is_vast():
            self._draw_independent_rounds(tree, jobs, budget, rng)
        else:
            self._draw_one_round(tree, jobs, budget, rng)

    def _draw_independent_rounds(
        self, tree: SampleTree[Any], jobs: int, budget: Budget, rng: np.random.Generator
    ) -> None:
        """Let each worker draw rounds by itself, with no record of visited leaves."""
        shape = self._shape(tree, budget.seconds, budget.samples / jobs, self._memory / jobs)
        seeds = rng.integers(2**63, size=jobs * budget.repeats).tolist()
        for finished in self.pool.map(jobs, _draw, [(shape, seed) for seed in seeds], budget):
            with uninterrupted():
                self.take(finished, rng)

    def _draw_one_round(
        self, tree: SampleTree[Any], jobs: int, budget: Budget, rng: np.random.Generator
    ) -> None:
        """Make one walk, so that no leaf is drawn twice. Workers only evaluate its leaves."""
        evaluate = None
        seconds = budget.seconds
        if jobs > 1 and isinstance(tree, SharedTree):
            evaluate = partial(self._evaluate_in_parallel, jobs)
            seconds = jobs * seconds
        shape = self._shape(tree, seconds, budget.samples, self._memory)
        drawn = self.sampler.draw(tree, shape, rng, budget, evaluate)
        with uninterrupted():
            # Any other exception, a timer's for example, could leave the trie at odds with its
            # exact sum. So a blank sampler stands in meanwhile: forgetting leaves only costs time.
            sampler = self.sampler
            self.sampler = self._blank_sampler()
            sampler.note(drawn)
            self.take(drawn.round, rng)
            if not drawn.round.is_exact:
                self.sampler = sampler
            if not self.problem.question.maximize:
                self.log_lower_bound = max(self.log_lower_bound, sampler.log_lower_bound)

    def take(self, finished: Round, rng: np.random.Generator) -> None:
        log_values = finished.log_weights - finished.log_inverse_inclusion
        if self.problem.question.maximize and log_values.max(initial=-np.inf) > self.best.log_value:
            self.best = self._best_in(finished.paths[[log_values.argmax()]], log_values.max())
        super().take(finished, rng)  # last, so that no leaf counts before it is looked at
        if finished.is_exact and not self.drawn.count:
            self.pool.dismiss()

    def summary(self) -> Summary | None:
        return None if self.problem.question.maximize else super().summary()

    def draws(self, rng: np.random.Generator) -> States:
        return self._circuit.complete(self.drawn.rows, rng, Budget(self.settings.memory))

    def dump(self) -> dict[str, Any]:
        children, remaining = self.sampler.visited.entries()
        plan_kind = "online" if isinstance(self.plan, OnlinePlan) else "cutset"
        return super().dump() | {
            "plan": {"kind": plan_kind} | vars(self.plan),
            "is_stopgap": self.is_stopgap,
            "summed": self.sampler.summed.dump(),
            "log_seen": self.sampler.log_lower_bound,
            "children": children,
            "remaining": remaining,
        }

    @classmethod
    def load(cls, data: Mapping[str, Any], problem: Problem, settings: Settings) -> Self:
        kind = OnlinePlan if data["plan"]["kind"] == "online" else CutsetPlan
        solver = cls(problem, settings, kind.load(data["plan"], problem))
        solver.restore(data)
        solver.is_stopgap = bool(data["is_stopgap"])
        solver.sampler.summed = Tally.load(data["summed"], problem.outputs.count)
        solver.sampler.log_lower_bound = float(data.get("log_seen", solver.log_lower_bound))
        children = data["children"]
        remaining = data["remaining"]
        what = "tree of visited leaves"
        require(children.ndim == 1 and children.shape == remaining.shape, what)
        require(UNVISITED <= children.min() <= children.max() < len(children), what)
        require(0 <= remaining.min() <= remaining.max() < 2, what)
        widest = max(problem.graph.cardinalities.values(), default=1)
        solver.sampler.visited.restore(children, remaining, widest)
        return solver

    def _best_in(self, leaf: Integers, log_value: float) -> Best:
        """Return the best assignment that agrees with `leaf`, which is a batch of one row."""
        assert isinstance(self.plan, CutsetPlan)
        if self.problem.summed:
            states = dict(zip(self.plan.cutset, leaf[0].tolist(), strict=True))
            return Best(float(log_value), tuple(states[v] for v in self.problem.maximized))
        return best_of(self.problem, self._circuit, Batch(leaf), Budget(self.settings.memory))

    @property
    def _circuit(self) -> Compiled:
        tree = self.pool.worker_state(Budget(self.settings.memory))
        assert isinstance(tree, SharedTree)
        return tree.circuit

    def _evaluate_in_parallel(
        self,
        jobs: int,
        particles: CutsetPopulation,
        paths: Integers,
        log_multipliers: Floats,
        budget: Budget,
    ) -> Leaves:
        shares = np.array_split(np.arange(len(paths)), jobs)
        tasks = [(particles, paths[share], log_multipliers[:, share]) for share in shares]
        pool = cast(WorkerPool[SharedTree], self.pool)
        parts = list(pool.map(jobs, SharedTree.evaluate, tasks, budget))
        zero = Tally.zero(self.problem.outputs.count)
        log_masses = np.concatenate([part.log_masses for part in parts])
        by_multiplier = zip(*(part.tallies for part in parts), strict=True)
        tallies = [sum(of_parts, zero) for of_parts in by_multiplier]
        # Every part has counted the one walk.
        seconds = sum(part.seconds for part in parts) - (jobs - 1) * particles.seconds
        return Leaves(log_masses, tallies, seconds)

    def _shape(
        self, tree: SampleTree[Any], seconds: float, most_leaves: float, memory: float
    ) -> tuple[int, int]:
        """Return how many leaves the next round evaluates, and how many particles it walks."""
        past_cost = self.seconds / self.samples if self.samples else math.inf
        count, width = tree.affordable(seconds, memory, past_cost)
        if most_leaves < count:
            count = int(most_leaves)
            width = max(count, min(width, tree.spare_width * count))
        return count, width

    def _is_vast(self) -> bool:
        """Tell whether the tree is so large that independent rounds will hardly share a leaf."""
        if self.seconds_to_finish < _VAST_SECONDS or not self.estimate.has_answer:
            return False
        return self.sampler.log_lower_bound < self.estimate.summary().log_total + _LOG_NEGLIGIBLE


def _draw(tree: SampleTree[Any], shape: tuple[int, int], seed: int, budget: Budget) -> Round:
    """Draw a round that knows nothing of any other."""
    forgetful = Sampler(tree.output_count, memory=0)
    return forgetful.draw(tree, shape, np.random.default_rng(seed), budget).round
