"""Run the chains, and keep annealing from random states to find modes that they have missed."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ccinfer.compiled.base import States
from ccinfer.engine.estimate import MORE_WORK, Summary
from ccinfer.engine.replicas import MIXED
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Solver
from ccinfer.engine.workers import WorkerPool
from ccinfer.methods.metropolis.layout import Layout
from ccinfer.methods.metropolis.moves import start_anywhere
from ccinfer.methods.metropolis.population import (
    CHAINS,
    Plan,
    Population,
    first_pairs,
    log_values,
    require_possible,
    run,
)
from ccinfer.methods.metropolis.walker import complete
from ccinfer.model.flat import places_of
from ccinfer.model.question import Problem
from ccinfer.support import costs
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted

_SHARE_TO_START = 0.15  # of its own time, for further starts once the chains are running
_SHARE_TO_MIX = 0.2  # of the call, for a warm-up
_SWEEPS_TO_MIX = 600  # or this many, if they come first
_GOOD_ENOUGH = 0.03  # the error of another sampler, beside which these chains are only a check
_NEARLY_MIXED = 4 * CHAINS  # effective samples
_FEWEST_SWEEPS = 100  # that must fit in the warm-up, for the chains to be worth starting
_SHORTEST_START = 12  # sweeps
_LONGEST_START = 1000
_MOST_FIRST_STARTS = 3 * CHAINS  # if so many have not filled the chains, most are failing
_TURNS_TO_DRAW = 4  # over which the states for posterior draws are spread
_MOST_JUMPS = 2**15  # in one turn, each of which takes memory
_STEPS_PER_PLACE = 8  # in a sweep with its jumps and pairs, for each variable of each factor
_STEPS_PER_VARIABLE = 48
_BYTES_PER_STATE = 6000  # for all chains and components
_NOT_SCATTERED = (
    f"The chains have only found a few possible states, and there may be others. {MORE_WORK}"
)


class Metropolis(Solver):
    """A sample is one sweep of all chains."""

    method = "chains"
    kind = "free-variable chains"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._pool = WorkerPool[Layout](partial(_lay_out, problem), is_threadsafe=True)
        self._possible_starts: Integers = np.empty((0, len(problem.graph.cardinalities)), np.int64)
        """Possible states from starts that have not been taken in yet."""
        self._drawn = self._possible_starts
        self._population: Population | None = None
        self._plan: Plan | None = None
        self._cached_summary: tuple[Population, Summary, float] | None = None
        self._starts = 0
        self._seconds_starting = 0.0
        self._seconds_per_sweep = _seconds_per_sweep(problem)

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        states = sum(problem.graph.cardinalities.values())
        return 0 < _BYTES_PER_STATE * states < max(settings.memory, 2**27)

    def role(self, outlook: Outlook) -> Role | None:
        if self._population is None:
            return self._role_before_start(outlook)
        return self._role_when_running(outlook, self._population.sweeps)

    def _role_before_start(self, outlook: Outlook) -> Role | None:
        if outlook.needs_no_estimate:
            return None
        is_failing = self._starts >= _MOST_FIRST_STARTS
        if not (outlook.has_answer or outlook.is_sampled) or outlook.is_overdue:
            return None if is_failing else Role.FIRST_ANSWER
        if not self._has_time_to_mix(outlook):
            return None
        if not self.seconds and not self._is_due(outlook):
            return None
        if is_failing:
            return Role.UNLIKELY if len(self._possible_starts) else None
        return self._role_when_running(outlook, sweeps=0)

    def _role_when_running(self, outlook: Outlook, sweeps: int) -> Role | None:
        """It only takes a large share while no other sampler does well."""
        is_needed = not outlook.is_sound and outlook.least_error > _GOOD_ENOUGH
        is_mixing = sweeps < _SWEEPS_TO_MIX and not self.has_had(_SHARE_TO_MIX, outlook)
        if is_needed and is_mixing and self._has_time_to_mix(outlook):
            return Role.WARM_UP
        return Role.POSSIBLE if is_needed and self._is_nearly_mixed else super().role(outlook)

    def _has_time_to_mix(self, outlook: Outlook) -> bool:
        seconds = _FEWEST_SWEEPS * CHAINS * self._seconds_per_sweep * outlook.relative(self.pace)
        return seconds <= _SHARE_TO_MIX * outlook.seconds_in_all

    @property
    def _is_nearly_mixed(self) -> bool:
        """Whether its chains have begun to meet, so that more time may well see them mix."""
        return self.has_answer and self._least_effective_size > _NEARLY_MIXED

    def _is_due(self, outlook: Outlook) -> bool:
        """Zeros, and samplers that do badly, are both reasons to look from other starts."""
        if outlook.will_be_exact or (outlook.is_sampled and not outlook.allows_many_samples):
            return False
        return self.problem.graph.has_zeros or (outlook.has_had_a_trial and not outlook.is_sound)

    @property
    def next_step(self) -> float:
        if self.seconds:
            return 0.0
        laying_out = costs.SECONDS_TO_FIND_A_FUNCTION * len(self.problem.graph.factors)
        return laying_out + _SHORTEST_START * CHAINS * self._seconds_per_sweep

    @property
    def has_answer(self) -> bool:
        return self._population is not None and self._population.sweeps > 0

    @property
    def is_sound(self) -> bool:
        return self.has_answer and self._least_effective_size >= MIXED

    @property
    def effective_sample_size(self) -> float:
        size = self._least_effective_size
        return min(size, len(self._drawn)) if self.problem.question.draws else size

    def summary(self) -> Summary | None:
        return self._summary_and_size[0] if self.has_answer else None

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        layout = self._pool.worker_state(budget)
        end = self.seconds + budget.seconds
        if not self.seconds:
            self.seconds += costs.SECONDS_TO_FIND_A_FUNCTION * len(self.problem.graph.factors)
        while self._population is None:
            self._start_one(layout, rng)
            if len(self._possible_starts) == CHAINS:
                self._population = Population.start(layout, self._possible_starts)
                self._possible_starts = self._possible_starts[:0]
            elif (
                self._starts == _MOST_FIRST_STARTS
                or budget.is_late()
                or (self.seconds > end and self.shared_state.outlook.has_answer)
            ):
                return
        while self._seconds_starting < _SHARE_TO_START * end and not budget.is_late():
            self._start_one(layout, rng)
        samples = self.samples + budget.samples
        self._run(layout, end - self.seconds, budget.samples, budget, rng)
        while self.seconds < end - CHAINS * self._seconds_per_sweep and self.samples < samples:
            if budget.is_late():
                return
            self._run(layout, end - self.seconds, samples - self.samples, budget, rng)

    def draws(self, rng: np.random.Generator) -> States:
        count = self.problem.question.draws
        rows = self._drawn[rng.permutation(np.arange(-count, 0) % len(self._drawn))]
        complete(self._layout, rows, int(rng.integers(2**62)))
        return dict(zip(self.problem.graph.cardinalities, rows.T, strict=True))

    def dump(self) -> dict[str, Any]:
        return super().dump() | {
            "found": self._possible_starts,
            "population": self._population and self._population.dump(),
            "starts": [self._starts, self._seconds_starting],
            "seconds_per_sweep": self._seconds_per_sweep,
        }

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self._starts = int(data["starts"][0])
        self._seconds_starting = float(data["starts"][1])
        self._seconds_per_sweep = max(float(data["seconds_per_sweep"]), 1e-9)
        if self._starts:
            self._possible_starts = np.array(data["found"], np.int64)
            require_possible(self._layout, self._possible_starts)
            self._population = data["population"] and Population.load(
                data["population"], self._layout
            )

    def _start_one(self, layout: Layout, rng: np.random.Generator) -> None:
        """Anneal from a random state. Starts grow longer, and begin at random temperatures."""
        sweeps = min(_SHORTEST_START + self._starts // 2, _LONGEST_START)
        pairs = self._population.repeats.pairs if self._population else first_pairs(layout)
        row = np.zeros(len(layout.tables.sizes), np.int64)
        beta = self._least_beta ** rng.random()
        seed = int(rng.integers(2**63))
        log_value, steps = start_anywhere(layout, row, beta, sweeps, pairs, seed)
        seconds = steps * costs.SECONDS_PER_METROPOLIS_STEP + 2 * costs.SECONDS_PER_CALL
        with uninterrupted():
            self._starts += 1
            self._seconds_starting += seconds
            self.seconds += seconds
            if log_value > -math.inf:
                self._possible_starts = np.vstack([self._possible_starts, row])
                self.raise_lower_bound(log_value)

    def _run(
        self,
        layout: Layout,
        seconds: float,
        samples: float,
        budget: Budget,
        rng: np.random.Generator,
    ) -> None:
        """Advance every chain for about `seconds` in all, but not beyond the end of the epoch."""
        assert self._population is not None
        if self._population.sweeps >= self._population.epoch_end:
            self._next_epoch(layout, rng)
        population = self._population
        plan = self._plan = self._plan or population.plan(layout)
        jobs = self._pool.room_for(budget if self.samples else budget.single_job, 0.0)
        in_time = jobs * seconds / CHAINS / self._seconds_per_sweep
        in_epoch = population.epoch_end - population.sweeps
        sweeps = max(1, int(min(in_time, samples, in_epoch, _MOST_JUMPS / plan.repeats.jumps)))
        wanted = self.problem.question.draws
        rows = max(1, min(sweeps, math.ceil(wanted / CHAINS / _TURNS_TO_DRAW)))
        seeds = rng.integers(2**63, size=CHAINS).tolist()
        tasks = [
            (plan, states, sweeps, rows, seed)
            for states, seed in zip(population.states, seeds, strict=True)
        ]
        segments = list(self._pool.map(jobs, run, tasks, budget.without_deadline))
        steps = sum(segment.counts.steps for segment in segments)
        took = steps * costs.SECONDS_PER_METROPOLIS_STEP
        with uninterrupted():
            self._population = population.plus(segments)
            self._seconds_per_sweep = took / CHAINS / sweeps
            self.seconds += took + CHAINS * (8 * costs.SECONDS_PER_CALL + self._seconds_to_sum_up)
            self.samples += sweeps
            if wanted:
                new = np.stack([segment.trace.rows for segment in segments], axis=1)
                self._drawn = np.vstack([self._drawn, *new])[-wanted:]

    def _next_epoch(self, layout: Layout, rng: np.random.Generator) -> None:
        old = self._population
        per_step = costs.SECONDS_PER_METROPOLIS_STEP
        assert old is not None
        plan = self._plan or old.plan(layout)
        starts = np.vstack([self._possible_starts, self._suggested()])
        population, steps = old.in_next_epoch(layout, plan, starts, self.seconds / per_step, rng)
        plan = population.plan(layout)
        best = population.best_states[:1].copy()
        complete(layout, best, int(rng.integers(2**62)))
        with uninterrupted():
            self._population = population
            self._plan = plan
            self._possible_starts = self._possible_starts[:0]
            self.seconds += (steps + plan.stratum.steps) * per_step
            self.raise_lower_bound(plan.stratum.log_mass)
        self.shared_state.offer(self.problem.graph, best[0])

    def _suggested(self) -> Integers:
        """What other solvers have found can add a component, but no chain starts from it."""
        layout = self._layout
        rows = np.vstack(
            [self._possible_starts[:0], *(state.row for state in self.shared_state.states)]
        )
        rows[:, layout.results] = 0  # a chain recomputes its functions, and sums out its leaves
        return rows[log_values(layout, rows) > -np.inf]

    @property
    def _least_effective_size(self) -> float:
        _, size = self._summary_and_size
        return size

    @property
    def _summary_and_size(self) -> tuple[Summary, float]:
        """The estimate, and the effective sample size of the slowest state."""
        population = self._population
        assert population is not None
        if self._cached_summary is None or self._cached_summary[0] is not population:
            summary, size = population.sums.summary(self._output_positions, self.log_lower_bound)
            if self._is_trapped(population):
                size = float(len(np.unique(population.best_states, axis=0)))
                summary = replace(
                    summary, diagnostic=_NOT_SCATTERED, unseen=1 / size, rests_on_total=True
                )
            self._cached_summary = population, summary, size
        return self._cached_summary[1:]

    def _is_trapped(self, population: Population) -> bool:
        """Among zeros, starts that all end in the same few states are no proof of anything."""
        are_alike = len(np.unique(population.best_states[:CHAINS], axis=0)) < CHAINS / 4
        return are_alike and bool((self._layout.tables.logs == -np.inf).any())

    @property
    def _layout(self) -> Layout:
        return self._pool.worker_state(Budget(self.settings.memory))

    @property
    def _seconds_to_sum_up(self) -> float:
        return costs.SECONDS_TO_SUM_UP_A_STATE * self._layout.output_count / 10

    @cached_property
    def _least_beta(self) -> float:
        """The inverse temperature at which every conditional is nearly uniform."""
        layout = self._layout
        lowest, highest = layout.tables.extremes()
        ranges = np.where(np.arange(len(lowest)) < layout.function_count, 0.0, highest - lowest)
        by_variable = np.bincount(layout.holders.rows, ranges[layout.holders.items])
        return 1 / float(by_variable.max(initial=2.0))

    @cached_property
    def _output_positions(self) -> Integers:
        """Where the problem's outputs are among the layout's."""
        layout = self._layout
        graph = self.problem.graph
        places = places_of(graph.cardinalities)
        joints = iter(layout.joints.table_starts)
        positions = [np.empty(0, np.int64)]
        for scope in self.problem.outputs.positions:
            if len(scope) > 1:
                start = layout.offsets[-1] + next(joints)
            else:
                start = layout.offsets[places[scope[0]]]
            positions.append(start + np.arange(graph.cells(scope)))
        return np.concatenate(positions)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plan": None}


def _lay_out(problem: Problem, _: Budget) -> Layout:
    joints = [scope for scope in problem.outputs.positions if len(scope) > 1]
    return Layout.of(problem.functions, joints)


def _seconds_per_sweep(problem: Problem) -> float:
    """A first forecast, for one chain. After that the steps are counted."""
    places = sum(len(factor.scope) for factor in problem.graph.factors)
    steps = _STEPS_PER_PLACE * places + _STEPS_PER_VARIABLE * len(problem.graph.cardinalities)
    return costs.SECONDS_PER_METROPOLIS_STEP * steps
