"""Smoothing and the likelihood, for an unrolled network. Each run is an unbiased round."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ccinfer.engine.estimate import Round, Summary, Tally
from ccinfer.engine.rounds import RoundSolver
from ccinfer.engine.schedule import Role
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.workers import WorkerPool
from ccinfer.methods.chains.simd import CHAINS
from ccinfer.methods.particles.filter import Filter, Run
from ccinfer.methods.particles.rare import Probe
from ccinfer.model.flat import starts_of
from ccinfer.model.question import Problem
from ccinfer.support.arrays import Integers
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted

_SHARE_OF_MEMORY = 0.25
_SHARE_FOR_THE_TOTAL = 0.15  # of the time, that it gets as a warm-up for the sake of log Z


class Particles(RoundSolver):
    method = kind = "particles"

    _checked: tuple[Summary, Summary] | None = None
    """The latest summary, before and after the check for rare causes."""

    @staticmethod
    def suits(problem: Problem) -> bool:
        """It works on the slices themselves, so it needs the problem to be all of them."""
        question = problem.question
        whole = problem.simplified.graph
        is_plain = not (question.joint or question.families or question.draws)
        has_every_variable = len(problem.graph.cardinalities) == len(whole.cardinalities)
        is_whole = question.with_total and has_every_variable
        return (
            bool(problem.network.template)
            and is_plain
            and is_whole
            and not question.evidence.interventions
        )

    def role(self, outlook: Outlook) -> Role | None:
        """Chains may smooth better, but no other method comes near its likelihood."""
        return Role.SAMPLER if self.has_had(_SHARE_FOR_THE_TOTAL, outlook) else Role.WARM_UP

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        particle_filter = self._pool.worker_state(budget)
        batch_bytes = particle_filter.bytes(1, smooth=True)
        in_memory = _SHARE_OF_MEMORY * budget.memory / budget.jobs / batch_bytes
        in_time = particle_filter.batches_in(budget.seconds)
        batches = max(1, int(min(in_time, in_memory, budget.samples / budget.jobs / CHAINS)))
        tasks = [(batches, seed) for seed in rng.integers(2**63, size=budget.jobs).tolist()]
        for run in self._pool.map(budget.jobs, Filter.smooth, tasks, budget):
            with uninterrupted():
                self.take(self._as_round(run, particle_filter.seconds(batches)), rng)

    def summary(self) -> Summary | None:
        summary = super().summary()
        if summary is None or self._probe is None:
            return summary
        if self._checked is None or self._checked[0] is not summary:
            run = self._probe.run
            log_ratio = run.log_total - self.problem.simplified.log_constant - summary.log_total
            posteriors = run.posteriors[self._cells]
            self._checked = summary, self._probe.widened(summary, posteriors, np.array([log_ratio]))
        return self._checked[1]

    @cached_property
    def _probe(self) -> Probe | None:
        """Its seed is fixed, so it need not be saved."""
        problem = self.problem
        return Probe.of(problem.network, problem.question.evidence, self._originals, 0, smooth=True)

    def _as_round(self, run: Run, seconds: float) -> Round:
        """Present a run as equally weighted samples, as many as its effective size."""
        total = Tally.zero(len(self._cells))
        log_total = run.log_total
        if log_total > -math.inf:
            log_total -= self.problem.simplified.log_constant
            total = Tally(log_total, run.posteriors[self._cells])
        size = math.ceil(run.effective_size)
        return Round(
            total=total,
            samples=run.particles,
            log_weights=np.full(size, log_total - math.log(max(size, 1))),
            log_inverse_inclusion=np.ones(size),
            paths=np.empty((0, 0), np.int32),
            remembered=np.zeros(size, dtype=bool),
            seconds=seconds,
            is_exact=False,
        )

    @cached_property
    def _pool(self) -> WorkerPool[Filter]:
        problem = self.problem
        factory = partial(Filter, problem.network, problem.question.evidence, self._originals)
        return WorkerPool(factory, is_threadsafe=True)

    @cached_property
    def _originals(self) -> Sequence[int]:
        """One variable of the network for each output, in increasing order."""
        images = self.problem.simplified.images
        originals = {images[variable].variable: variable for variable in self.problem.variables}
        return sorted(originals[variable] for (variable,) in self.problem.outputs.positions)

    @cached_property
    def _cells(self) -> Integers:
        """Where each output is among their states."""
        problem = self.problem
        cells = np.empty(self.problem.outputs.count, dtype=np.int64)
        starts = starts_of(np.array(problem.network.graph.shape(self._originals), dtype=int))
        for original, start in zip(self._originals, starts, strict=False):
            variable, states = problem.simplified.images[original]
            cells[problem.outputs.positions[variable,]] = start + states  # type: ignore[index]
        return cells
