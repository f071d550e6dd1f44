"""Alternate ordinary MCMC, the *long run*, and passes of annealed importance sampling."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccinfer.compiled.base import States
from ccinfer.engine.estimate import Summary
from ccinfer.engine.rounds import Reservoir
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook
from ccinfer.engine.solver import Solver
from ccinfer.engine.workers import WorkerPool
from ccinfer.errors import OutOfTimeError, require
from ccinfer.methods.chains.annealing import FEWEST_EFFECTIVE, SHORTEST, Pass, Passes, run_pass
from ccinfer.methods.chains.long_run import LongRun, load_states
from ccinfer.methods.chains.model import BYTES_PER_STATE, ChainModel, Moves, Sums
from ccinfer.methods.chains.moves import better_moves
from ccinfer.methods.chains.simd import CHAINS, CHUNK, GROUPS
from ccinfer.methods.chains.verdict import Verdict, judge
from ccinfer.model.question import Problem
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import uninterrupted

# A response is one coefficient of the control variate. That is optional, so it is priced fourfold.
_BYTES_PER_RESPONSE = 96
_BURN_IN = 64  # sweeps
# The warm-up ends after so many sweeps or this share of the time, whichever comes first.
_SWEEPS_TO_MIX = 2000
_SHARE_TO_MIX = 0.3
# The same, for a model with zeros.
_SWEEPS_WITH_ZEROS = 4 * _BURN_IN
_SHARE_WITH_ZEROS = 0.1
_SWEEPS_TO_LEARN_MOVES = 4 * _BURN_IN
_LAYOUT_IF_SOFT = 0.25  # of the usual time, since with no zeros it is all done in arrays
_WORK_PER_SUMMARY = 8  # a turn's time, against that of computing the estimate after it
_MOST_PASSES = 64  # in one step of one job
# Annealing's share of the work. Beside chains that mix it only gives log Z, and a check.
_SHARE_IF_MIXED = 0.15
_SHARE_IF_UNUSABLE = 0.08
_SHARE_IF_ANNEALED = 0.75
_SHARE_IF_UNDECIDED = 0.4
# Sweeps at the posterior after a pass, for each sweep of its annealing.
_MEASURING_IF_ANNEALED = 1 / 2
_MEASURING_AS_A_CHECK = 1 / 16
_PASSES_WANTED = 32  # a usable pass grows to the annealing so far, divided by this
_STEPS_TO_DRAW = 4  # over which the states for posterior draws are spread
# The control variate and new moves may each cost a share of the work so far, plus an allowance.
_RESPONSES_SHARE = 0.05
_FREE_SWEEPS = 16
_MOVES_SHARE = 0.1
_FREE_SECONDS = 0.05


class _Step(NamedTuple):
    """What each job does."""

    betas: Floats
    passes: int
    sweeps_per_pass: int
    """At the posterior, after annealing through `betas`."""
    sweeps: int
    """Of the long run."""
    snapshots: int
    """How often the long run's states are kept, for posterior draws."""


class _Outcome(NamedTuple):
    passes: list[Pass]
    snapshots: list[Integers]
    """States of the long run, ending with the last."""
    sums: Sums


class Chains(Solver):
    """A sample is one sweep of all 64 chains at the posterior."""

    method = kind = "chains"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._sizes = np.fromiter(problem.graph.cardinalities.values(), np.int64)
        self._passes = Passes(np.zeros((problem.outputs.count, GROUPS)))
        self._run: LongRun | None = None
        self._starts: Integers = np.empty((len(self._sizes), 0), np.uint8)
        """Possible states from different chains, until there are enough for the long run."""
        self._credit = 0.0
        """Sweeps that are owed to annealing."""
        self._set_moves(Moves())
        self._drawn = Reservoir(problem.question.draws)
        self._snapshots = list[Integers]()
        self._judged: tuple[Passes, LongRun | None, Verdict] | None = None
        self._responses: tuple[Integers, sparse.csr_array] | None = None

    @property
    def is_sound(self) -> bool:
        return self.has_answer and self._verdict.is_mixed

    @property
    def has_answer(self) -> bool:
        return self._passes.has_answer

    @property
    def effective_sample_size(self) -> float:
        verdict = self._verdict
        if self._drawn.count and not verdict.is_annealed:  # draws come from the snapshots alone
            return min(verdict.effective_size, CHAINS * len(self._snapshots))
        return verdict.effective_size

    def role(self, outlook: Outlook) -> Role | None:
        """Until chains have mixed their errors overstate, so a short trial would misjudge them."""
        if outlook.is_sound and not self.seconds:
            return None
        if self.problem.graph.has_zeros:  # which may trap them for good
            is_mixing = self._run is not None and self._run.sweeps < _SWEEPS_WITH_ZEROS
            share = _SHARE_WITH_ZEROS
        else:
            is_mixing = self.samples < _SWEEPS_TO_MIX
            share = _SHARE_TO_MIX
        if is_mixing and not (outlook.is_sound or self.has_had(share, outlook)):
            return Role.WARM_UP
        return super().role(outlook)

    @property
    def next_step(self) -> float:
        graph = self.problem.graph
        each = costs.SECONDS_TO_LAY_OUT_A_FACTOR * (1.0 if graph.has_zeros else _LAYOUT_IF_SOFT)
        if self.seconds:
            return 0.0
        entries = len(graph.flat.logs)
        return each * len(graph.factors) + costs.SECONDS_TO_LAY_OUT_AN_ENTRY * entries

    def summary(self) -> Summary | None:
        return self._verdict.summary if self.has_answer else None

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        if self._run and self._run.sweeps >= self._run.epoch_end:
            self._next_epoch(self._run, budget)
        model = self._pool.worker_state(budget)
        summing_up = self._seconds_to_sum_up(model)
        budget = replace(budget, deadline=budget.deadline - summing_up)
        budget.check_time()
        bytes_each = BYTES_PER_STATE * int(self._sizes.sum())
        jobs = self._pool.room_for(budget if self.samples else budget.single_job, bytes_each)
        seconds = budget.seconds
        if self.samples:
            # Lengthen the turn until the summary is a small part of it. But it takes no more than
            # all earlier turns, since no other solver runs meanwhile, and the pace of a long turn
            # is not known until it has been seen.
            pace = self.shared_state.outlook.relative(self.pace)
            worthwhile = _WORK_PER_SUMMARY * summing_up / pace
            seconds = max(seconds, min(worthwhile, self.seconds))
        step, credit = self._next_step(model, seconds, budget.samples / jobs)
        # A new job copies the chains of the first, which are past their burn-in.
        populations = self._run.populations if self._run else (None,)
        seeds = rng.integers(2**63, size=jobs).tolist()
        tasks = [(step, populations[j % len(populations)], seed) for j, seed in enumerate(seeds)]
        outcomes = list(self._pool.map(jobs, _work, tasks, budget))
        with uninterrupted():
            self._record(model, step, outcomes, rng)
            self._credit = credit

    def draws(self, rng: np.random.Generator) -> States:
        columns = self._drawn.rows.T
        count = self._drawn.count
        if self._snapshots and not self._verdict.is_annealed:
            kept = np.hstack(self._snapshots)
            columns = kept[:, rng.permutation(np.arange(-count, 0) % kept.shape[1])]
        return dict(zip(self.problem.graph.cardinalities, columns, strict=True))

    def dump(self) -> dict[str, Any]:
        return super().dump() | {
            "passes": self._passes.dump(),
            "run": self._run.dump() if self._run else None,
            "starts": self._starts,
            "credit": self._credit,
            "moves": list(self._moves),
        }

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        self._passes = Passes.load(data["passes"], self.problem.outputs.count)
        self._run = LongRun.load(data["run"], self._sizes) if data["run"] else None
        self._starts = load_states(data["starts"], self._sizes)
        self._credit = float(data["credit"])
        moves = Moves(*data["moves"])
        graph = self.problem.graph
        for variables in (*moves.blocks, *moves.regions):
            require(len(graph.cardinalities.keys() & variables) == len(variables) > 0, "chains")
        require(all(graph.cells(block) <= CHUNK for block in moves.blocks), "chains")
        self._set_moves(moves)

    def _set_moves(self, moves: Moves) -> None:
        factory = partial(ChainModel, self.problem, self.settings, moves)
        self._moves, self._pool = moves, WorkerPool[ChainModel](factory, is_threadsafe=True)

    def _next_epoch(self, run: LongRun, budget: Budget) -> None:
        """Drop the oldest sums, and look for better moves if a new layout is affordable."""
        model = self._pool.worker_state(budget)
        rebuilding = costs.SECONDS_TO_LAY_OUT_A_FACTOR * len(self.problem.graph.factors)
        is_affordable = rebuilding < _MOVES_SHARE * self.seconds + _FREE_SECONDS
        if run.sweeps > _SWEEPS_TO_LEARN_MOVES and is_affordable:
            moves = better_moves(model, run, self.settings, budget)
            if moves != self._moves:
                self._set_moves(moves)
                self.seconds += rebuilding
        self._run = run.in_next_epoch(model)

    def _next_step(self, model: ChainModel, seconds: float, samples: float) -> tuple[_Step, float]:
        """Return the step, and what will then be owed to annealing.

        Work is counted in sweeps, or in samples if those are the tighter limit.
        """
        share = self._annealing_share()
        in_time = seconds / model.seconds_per_sweep
        is_by_samples = samples < in_time
        allotted = max(1.0, min(in_time, samples))
        length = self._pass_length(in_time, share * self.seconds / model.seconds_per_sweep)
        if self.problem.outputs.count or self._drawn.count:
            ratio = _MEASURING_IF_ANNEALED if share > _SHARE_IF_MIXED else _MEASURING_AS_A_CHECK
            measured = max(1, int(length * ratio))
            samples_per_pass = int(min(measured, samples))
        else:  # only log Z is wanted, so each chain's weight is a sample
            measured = 1
            samples_per_pass = int(min(CHAINS, samples))
        overhead = costs.SECONDS_PER_PASS / model.seconds_per_sweep
        price = samples_per_pass if is_by_samples else length + measured + overhead
        credit = self._credit + share * allotted
        betas = self._passes.schedule(model, length)
        owed = max(0, math.ceil(credit / price))
        passes = int(min(owed, _MOST_PASSES, samples / samples_per_pass))
        if self._run is None:
            passes = max(1, passes) if self.samples else 1
            return _Step(betas, passes, samples_per_pass, sweeps=0, snapshots=1), 0.0

        samples_left = samples - passes * samples_per_pass
        if is_by_samples:
            sweeps = int(samples_left)
        else:
            sweeps = int(min(max(1, (1 - share) * allotted), samples_left))
        if not self._run.sweeps:
            sweeps = min(sweeps, _BURN_IN)
        snapshots = max(1, min(sweeps, math.ceil(self._drawn.count / CHAINS / _STEPS_TO_DRAW)))
        credit_left = min(credit - passes * price, allotted)
        return _Step(betas, passes, samples_per_pass, sweeps, snapshots), credit_left

    def _pass_length(self, in_time: float, annealed_so_far: float) -> int:
        """Passes grow until their weights are usable. After that, more passes beat longer ones."""
        if self._passes.effective_size < FEWEST_EFFECTIVE:
            longest = max(2 * in_time, annealed_so_far / 2)
        else:
            longest = max(in_time / 2, annealed_so_far / _PASSES_WANTED)
        return int(min(self._passes.next_length, max(longest, SHORTEST)))

    def _annealing_share(self) -> float:
        if self._run is None:
            return 1.0
        if not self._run.sweeps:
            return 0.0
        verdict = self._verdict
        is_usable = self._passes.effective_size >= FEWEST_EFFECTIVE
        if verdict.is_mixed:
            return _SHARE_IF_MIXED if is_usable else _SHARE_IF_UNUSABLE
        return _SHARE_IF_ANNEALED if verdict.is_annealed else _SHARE_IF_UNDECIDED

    def _record(
        self, model: ChainModel, step: _Step, outcomes: list[_Outcome], rng: np.random.Generator
    ) -> None:
        """Add the jobs' results to the estimates, and start the long run once it has its states."""
        passes = self._passes
        run = self._run
        sweeps = 0.0
        seen = [self.log_lower_bound]
        for finished in chain.from_iterable(outcome.passes for outcome in outcomes):
            passes = passes.plus(finished)
            sweeps = sweeps + finished.length
            sweeps += step.sweeps_per_pass if self.problem.outputs.count else 1
            self.samples += step.sweeps_per_pass
            self.seconds += costs.SECONDS_PER_PASS
            if self._drawn.count:
                log_weights = finished.log_weights + math.log(finished.length)
                self._drawn.offer(finished.states.T, log_weights, rng)
            if run is None and (self.problem.outputs.count or self._drawn.count):
                possible = finished.states[:, finished.log_values > -np.inf]
                self._starts = np.hstack([possible, self._starts])[:, :CHAINS]
        moved = [outcome for outcome in outcomes if outcome.snapshots]
        if run is None and self._starts.shape[1] == CHAINS:
            run = LongRun.start(model, self._starts, self.shared_state, rng)
            self._starts = self._starts[:, :0]
        elif run and moved:
            sums = sum((outcome.sums for outcome in moved[1:]), moved[0].sums)
            run = run.plus(tuple(outcome.snapshots[-1] for outcome in moved), sums)
            sweeps = sweeps + sums.sweeps
            self.samples = self.samples + int(sums.sweeps)
            if not (self.has_answer and self._verdict.is_mixed):
                seen += [model.log_values(states).max() for states in run.populations]
            most = math.ceil(self._drawn.count / CHAINS)
            if most:
                new = (states for outcome in moved for states in outcome.snapshots)
                self._snapshots = [*self._snapshots, *new][-most:]
        self.seconds += float(sweeps) * model.seconds_per_sweep
        self._passes, self._run = passes, run
        self.log_lower_bound = float(max(passes.log_highest, *seen))

    @property
    def _verdict(self) -> Verdict:
        passes = self._passes
        run = self._run
        if self._judged is not None:
            judged_passes, judged_run, verdict = self._judged
            if judged_passes is passes and judged_run is run:
                return verdict
        outputs = None
        if run and run.sums.sweeps:
            model = self._pool.worker_state(Budget(self.settings.memory))
            outputs = run.outputs(model, self._responses_at(model, run))
        verdict = judge(passes, run, outputs, self.log_lower_bound)
        self._judged = passes, run, verdict
        return verdict

    def _responses_at(self, model: ChainModel, run: LongRun) -> sparse.csr_array | None:
        """Return the control variate's matrix, unless it does not apply or costs too much."""
        if not self._uses_control_variate(model):
            return None
        if self._responses is None or self._responses[0] is not run.anchor:
            self._responses = run.anchor, model.responses(run.anchor)
        return self._responses[1]

    def _uses_control_variate(self, model: ChainModel) -> bool:
        sweeps = self._run.sweeps if self._run else 0
        return (
            model.has_responses
            and _BYTES_PER_RESPONSE * model.response_count < self.settings.memory
            and model.sweeps_for_responses <= _RESPONSES_SHARE * sweeps + _FREE_SWEEPS
        )

    def _seconds_to_sum_up(self, model: ChainModel) -> float:
        """Forecast the time that `summary` takes."""
        seconds = costs.SECONDS_TO_SUM_UP_A_STATE * int(self._sizes.sum())
        if self._uses_control_variate(model):
            seconds += costs.SECONDS_PER_RESPONSE * model.response_count
        return seconds

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_responses": None}


def _work(
    model: ChainModel, step: _Step, states: Integers | None, seed: int, budget: Budget
) -> _Outcome:
    """At the deadline, return what is finished. Only the pass that is under way is lost."""
    rng = np.random.default_rng(seed)
    outcome = _Outcome([], [], model.no_sums())
    if states is not None and step.sweeps:
        for part in np.diff(np.linspace(0, step.sweeps, step.snapshots + 1).round()).tolist():
            states = states.copy()
            sums = model.run(states, int(part), np.ones(CHAINS), rng, budget)
            outcome = _Outcome([], [*outcome.snapshots, states], outcome.sums + sums)
    try:
        for _ in range(step.passes):
            sweeps = step.sweeps_per_pass if model.has_outputs else 1
            outcome.passes.append(run_pass(model, step.betas, sweeps, rng, budget))
    except OutOfTimeError:
        if not (outcome.passes or outcome.snapshots):
            raise
    return outcome
