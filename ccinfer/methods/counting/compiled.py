"""Exact marginals, joints and draws, all from one top-down compilation of the formula.

Until that ends, the models that it has counted so far are a floor on the total, and a rough answer.
"""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ccinfer.engine.estimate import MORE_WORK, Summary, Tally
from ccinfer.engine.solver import States
from ccinfer.methods.counting.logic import LIKELY, POSSIBLE, UNLIKELY, Counting
from ccinfer.methods.counting.topdown import Circuit, Compiler
from ccinfer.model.question import Problem
from ccinfer.structure.formula import Formula
from ccinfer.support import costs
from ccinfer.support.arrays import log, normalized
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job, Steps, finish

UNFINISHED = (
    "This estimate rests on the states that an exact count has reached so far. Its log Z is only a "
    f"lower bound, and its probabilities have no error bar. {MORE_WORK}"
)

_MOST_PASSES = 4096
_MANY_CONFLICTS = 0.05  # for each node; a search that learns this much tends to end
_FIRST_TRY = 0.03  # of the time, which shows whether it does
_TRY_IF_TIGHT = 0.12  # so that a core four times slower gets as far as a first try would
_ROOM_FOR_CALLS = 4  # the circuit may grow for this many times the seconds in sight
_BETWEEN_LOOKS = 2  # times the work so far; the count grows far too slowly to need more of them
_SHARE_FOR_A_LOOK = 0.1  # of the work so far, at most; a joint can need many passes


class TopDown(Counting):
    kind = "top-down compiler"
    perishables = ("_compiler", "_reading", "_looked_at", "is_apart", "resident_bytes")

    _compiler: Compiler | None = None
    _reading: Job[Tally] | None = None
    _portion: Summary | None = None
    _looked_at = 0.0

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
            return
        if not compiler.is_running or compiler.seconds >= _BETWEEN_LOOKS * self._looked_at:
            self._look_at(compiler)
        if not compiler.is_running:
            self.has_given_up, self._compiler, self.resident_bytes = True, None, 0.0

    def summary(self) -> Summary | None:
        return self._portion

    def dump(self) -> dict[str, Any]:
        portion = self._portion and Tally(self._portion.log_total, self._portion.posteriors)
        return super().dump() | {"portion": portion and portion.dump()}

    def restore(self, data: Mapping[str, Any]) -> None:
        super().restore(data)
        if portion := data.get("portion"):
            self._keep(Tally.load(portion, self.problem.outputs.count))

    def _look_at(self, compiler: Compiler) -> None:
        """Sum what has been compiled, unless the samplers do well or are yet to be tried."""
        findings, outlook = self.findings, self.findings.outlook
        is_wanted = (findings.is_tight or outlook.has_had_a_trial) and not outlook.is_sound
        seconds = _passes(self.problem) * costs.SECONDS_PER_COUNTED_EDGE * compiler.edge_count
        is_cheap = seconds <= _SHARE_FOR_A_LOOK * compiler.seconds
        if is_wanted and is_cheap and not self.problem.question.draws:
            total = finish(_posteriors(self.problem, self.formula, compiler.so_far()), Budget())
            self.seconds, self._looked_at = self.seconds + seconds, compiler.seconds
            if total.log_mass > self.log_lower_bound:
                self._keep(total)

    def _keep(self, total: Tally) -> None:
        self._portion = Summary.guess(total, UNFINISHED, is_settled=False, is_portion=True)
        self.log_lower_bound = total.log_mass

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
