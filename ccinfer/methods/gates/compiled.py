"""The exact answer, from a diagram of the gates over their inputs alone."""

from functools import cached_property

import numpy as np

from ccinfer.backends.sdd.diagrams import Compilation
from ccinfer.engine.estimate import Tally
from ccinfer.engine.solver import URGENT, Attempt
from ccinfer.errors import TooLargeError
from ccinfer.methods.counting.logic import LIKELY, POSSIBLE, UNLIKELY
from ccinfer.methods.gates.finding import gates_of, is_a_circuit, seconds_to_find
from ccinfer.model.question import Problem
from ccinfer.support import costs
from ccinfer.support.arrays import Floats
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Job

_FIRST_TRY, _SECOND_TRY = 0.04, 0.3  # of the time; a diagram mostly stays small or explodes


class GateDiagrams(Attempt):
    method, kind = "counting", "gate diagrams"
    perishables = ("_under_way", "resident_bytes")

    has_given_up = False
    _under_way: tuple[Compilation, Job[tuple[float, Floats]]] | None = None

    @staticmethod
    def suits(problem: Problem) -> bool:
        return not problem.question.draws

    def claim(self) -> float:
        outlook, gates = self.findings.outlook, self.findings.gates
        self.seconds_to_resume = 0.0 if gates else self._seconds_to_find
        if self.has_given_up or outlook.is_nearly_over or outlook.is_overdue:
            return 0.0
        if self.seconds_to_resume > outlook.seconds / 4:
            return 0.0
        share = self.seconds * outlook.relative(self.pace) / outlook.seconds_in_all
        if not self._is_a_circuit:
            return (POSSIBLE if share < _FIRST_TRY else UNLIKELY) if outlook.is_race else 0.0
        if self.seconds + self.seconds_to_resume < min(costs.NEARLY_FREE, outlook.seconds / 4):
            return URGENT
        return 2 * LIKELY if share < _SECOND_TRY else POSSIBLE

    def advance(self, budget: Budget, rng: np.random.Generator) -> None:
        self.seconds += 0.0 if self.findings.gates else self._seconds_to_find
        gates = gates_of(self.problem, self.findings)
        if self._under_way is None:
            self._under_way = (new := Compilation(gates, budget.memory / 2)), Job(new.run())
        (compilation, job), self._under_way, self.resident_bytes = self._under_way, None, 0.0
        before, is_late = compilation.seconds, False
        try:
            while not (job.is_done or is_late):
                job.step()
                is_late = compilation.seconds - before > budget.seconds or budget.seconds_left < 0
        except TooLargeError:
            self.has_given_up = True
            return
        finally:
            self.seconds += compilation.seconds - before + costs.SECONDS_PER_CALL
        if job.is_done:
            self.succeed(Tally(job.result[0] + gates.logic.log_scale, job.result[1]))
        else:
            self._under_way, self.resident_bytes = (compilation, job), compilation.resident_bytes

    @cached_property
    def _seconds_to_find(self) -> float:
        return seconds_to_find(self.problem)

    @cached_property
    def _is_a_circuit(self) -> bool:
        return is_a_circuit(self.problem)
