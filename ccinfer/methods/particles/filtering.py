"""Posteriors given the evidence so far, from independent runs of the filter."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ccinfer.engine.estimate import Summary, ratio_estimate
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Solver
from ccinfer.engine.workers import WorkerPool
from ccinfer.methods.chains.simd import CHAINS
from ccinfer.methods.particles.filter import Filter, Run
from ccinfer.methods.particles.rare import Probe
from ccinfer.model.dynamic import slice_of
from ccinfer.model.question import Problem
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted

_RUNS_WANTED = 16  # in the whole time, which limits the length of one
_FEWEST_RUNS_TO_STOP = 8
_GROWTH = 1 / 2  # a run is this much of those before it, since a larger one has less bias
_SHARE_OF_MEMORY = 0.5
_SHARE_OF_WHAT_IS_LEFT = 0.8  # a run that misses the deadline is lost
_FEWEST_EFFECTIVE = 20  # particles in the worst slice, below which the user is warned
_FEWEST_TO_GIVE_UP = 2**14  # particles, in runs of which most have lost them all


class Filtering(Solver):
    """The problem only lays out the posteriors. Runs count by their particles."""

    method = kind = "particles"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._runs: list[Run] = []
        self._summary: Summary | None = None
        self._probe: Probe | None = None

    def role(self, outlook: Outlook) -> Role | None:
        is_lost = self.samples >= _FEWEST_TO_GIVE_UP and self._summary is None
        return None if is_lost else Role.SAMPLER

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        particle_filter = self._pool.worker_state(budget)
        if not self.samples:
            problem = self.problem
            seed = int(rng.integers(2**63))
            evidence = problem.question.evidence
            self._probe = Probe.of(problem.network, evidence, self._wanted, seed, smooth=False)
            if self._probe:
                self.seconds += self._probe.seconds
        jobs = budget.jobs if self.samples else 1
        batch_bytes = particle_filter.bytes(1, smooth=False)
        in_memory = _SHARE_OF_MEMORY * budget.memory / jobs / batch_bytes
        in_time = particle_filter.batches_in(self._seconds_for_a_run(budget))
        batches = max(1, int(min(in_time, in_memory, budget.samples / jobs / CHAINS)))
        tasks = [(batches, seed) for seed in rng.integers(2**63, size=jobs).tolist()]
        for run in self._pool.map(jobs, Filter.filter, tasks, budget):
            with uninterrupted():
                self._runs.append(run)
                self._summary = self._checked(_pooled(self._runs))
                self.samples += run.particles
                self.seconds += particle_filter.seconds(batches)

    def summary(self) -> Summary | None:
        return self._summary

    def _checked(self, summary: Summary | None) -> Summary | None:
        """Widen the errors where the probe shows a rare cause that the runs have missed."""
        if summary is None or self._probe is None:
            return summary
        network = self.problem.network
        probe = self._probe.run
        largest = max(self._runs, key=lambda run: (run.log_total > -math.inf, run.particles))
        log_ratios = np.cumsum(np.subtract(probe.log_gains, largest.log_gains))
        slices = [slice_of(network.names[variable]) for variable in self._wanted]
        by_state = log_ratios[slices].repeat(network.graph.shape(self._wanted))
        return self._probe.widened(summary, probe.posteriors, by_state)

    @property
    def _wanted(self) -> list[int]:
        return [variable for (variable,) in self.problem.outputs.positions]

    def _seconds_for_a_run(self, budget: Budget) -> float:
        outlook = self.shared_state.outlook
        pace = outlook.relative(self.pace)
        longest = outlook.seconds_in_all / pace / _RUNS_WANTED
        seconds = min(max(budget.seconds, _GROWTH * self.seconds / budget.jobs), longest)
        return min(seconds, _SHARE_OF_WHAT_IS_LEFT * budget.seconds_left / pace / outlook.slowness)

    @cached_property
    def _pool(self) -> WorkerPool[Filter]:
        problem = self.problem
        factory = partial(Filter, problem.network, problem.question.evidence, self._wanted)
        return WorkerPool(factory, is_threadsafe=True)


def _pooled(runs: list[Run]) -> Summary | None:
    """Average the runs. Return None if most particles were in runs that lost them all."""
    alive = [run for run in runs if run.log_total > -math.inf]
    particles = np.array([run.particles for run in alive])
    if 2 * particles.sum() < sum(run.particles for run in runs):
        return None
    table = np.array([run.posteriors for run in alive])
    log_total = float(np.average([run.log_total for run in alive], weights=particles))
    summary = ratio_estimate(np.log(particles), table, log_total, math.inf)
    fewest = np.average([run.effective_size for run in alive], weights=particles)
    diagnostic = None
    if fewest < _FEWEST_EFFECTIVE or len(alive) < len(runs):
        diagnostic = (
            f"The particles degenerate: in some slice only about {fewest:.0f} of them carry any "
            "weight, so the errors may be too small. Raise time_limit or n_samples."
        )
    is_settled = len(alive) >= _FEWEST_RUNS_TO_STOP
    return replace(
        summary, unseen=1 / particles.sum(), is_settled=is_settled, diagnostic=diagnostic
    )
