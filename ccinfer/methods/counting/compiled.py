"""Exact marginals, joints and draws, all from one top-down compilation of the formula."""

import itertools
from functools import partial

import numpy as np

from ccinfer.engine.estimate import Tally
from ccinfer.engine.solver import States
from ccinfer.methods.counting.logic import LIKELY, POSSIBLE, UNLIKELY, Counting
from ccinfer.methods.counting.topdown import Circuit, Compiler
from ccinfer.model.question import Problem
from ccinfer.structure.formula import Formula
from ccinfer.support import costs
from ccinfer.support.arrays import log, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job, Steps

_MOST_PASSES = 4096
_MANY_CONFLICTS = 0.05  # for each node; a search that learns this much tends to end
_FIRST_TRY = 0.03  # of the time, which shows whether it does
_TRY_IF_TIGHT = 0.12  # so that a core four times slower gets as far as a first try would
_ROOM_FOR_CALLS = 4  # the circuit may grow for this many times the seconds in sight


class TopDown(Counting):
    kind = "top-down compiler"
    perishables = ("_compiler", "_reading", "is_apart", "resident_bytes")

    _compiler: Compiler | None = None
    _reading: Job[Tally] | None = None

    @staticmethod
    def suits(problem: Problem) -> bool:
        return _passes(problem) <= _MOST_PASSES

    def promise(self) -> float:
        share = _TRY_IF_TIGHT if self.findings.is_tight else _FIRST_TRY
        if self.suits_top_down or self.seconds < share * self.findings.outlook.seconds_in_all:
            return LIKELY
        return POSSIBLE if self.findings.is_tight else UNLIKELY

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        if self._compiler is None:
            seconds = _ROOM_FOR_CALLS * self.findings.outlook.seconds
            self._compiler = Compiler(self.formula, Budget(budget.memory / 2, seconds=seconds))
        compiler, before = self._compiler, self._compiler.seconds
        compiler.run(budget)
        self.seconds += compiler.seconds - before
        self.resident_bytes, self.is_apart = compiler.resident_bytes, compiler.is_running
        if before < _FIRST_TRY * self.findings.outlook.seconds_in_all:
            self.findings.is_tight = compiler.conflicts_per_node >= _MANY_CONFLICTS
        if circuit := compiler.circuit:
            self._read(circuit, budget)
        elif not compiler.is_running:
            self.has_given_up, self._compiler, self.resident_bytes = True, None, 0.0

    def _read(self, circuit: Circuit, budget: Budget) -> None:
        job, self._reading = self._reading, None
        job = job or Job(_posteriors(self.problem, self.formula, circuit))
        before = job.seconds
        job.step()
        while not job.is_done and job.seconds - before < budget.seconds:
            job.step()
        self.seconds += job.seconds - before
        if job.is_done:
            draw = partial(_draw, self.formula, circuit) if self.problem.question.draws else None
            self.succeed(job.result, draw)
        else:
            in_all = _passes(self.problem) * _seconds_per_pass(circuit)
            self._reading, self.seconds_to_finish = job, self.seconds + in_all - job.seconds


def _passes(problem: Problem) -> int:
    """A joint takes one for each state of all but its last variable."""
    return 1 + sum(problem.graph.cells(s[:-1]) for s in problem.outputs.slices if len(s) > 1)


def _seconds_per_pass(circuit: Circuit) -> float:
    return costs.SECONDS_PER_COUNTED_EDGE * len(circuit.edges)


def _posteriors(problem: Problem, formula: Formula, circuit: Circuit) -> Steps[Tally]:
    log_total, chances = circuit.weigh([])
    posteriors = np.zeros(problem.outputs.count)
    for scope, place in problem.outputs.slices.items():
        *others, last = (formula.literals[variable] for variable in scope)
        logs = []
        for given in itertools.product(*others) if others else ():
            yield _seconds_per_pass(circuit)
            log_mass, given_chances = circuit.weigh(given)
            logs.append(log_mass + log(given_chances[last]))
        posteriors[place] = normalized(np.concatenate(logs)) if others else chances[last]
    return Tally(log_total + formula.log_scale, posteriors)


def _draw(formula: Formula, circuit: Circuit, count: int, rng: np.random.Generator) -> States:
    columns = circuit.draw(count, formula.literals.values(), rng)
    return dict(zip(formula.literals, columns, strict=True))
