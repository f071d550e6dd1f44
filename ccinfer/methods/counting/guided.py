"""Importance sampling that a SAT solver steers past every dead end.

This is the idea of SampleSearch (Gogate and Dechter, 2011).
"""

from functools import cached_property

import numpy as np

from ccinfer.engine.rounds import ImportanceSampler
from ccinfer.engine.schedule import Role
from ccinfer.engine.settings import Settings
from ccinfer.engine.shared_state import Outlook
from ccinfer.errors import OutOfTimeError
from ccinfer.model.question import Problem
from ccinfer.native.process import run_script
from ccinfer.structure.formula import Formula
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers, normalized
from ccinfer.support.budget import Budget

_LONGEST_ROUND = 60.0  # seconds, where there is no deadline
_SLACK = 10  # a round may take this many times its forecast on top of that
_UNIFORM_SHARE = 0.1  # of each variable's probabilities, which no table can take away


class Guided(ImportanceSampler[None]):
    method = kind = "guided"
    is_quick = False

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        flat = problem.graph.flat
        solves = int(flat.sizes.sum()) - len(flat.sizes)
        self.seconds_per_sample = solves * (
            costs.SECONDS_PER_SOLVE + costs.SECONDS_PER_SOLVED_LITERAL * len(flat.scopes.items)
        )

    def role(self, outlook: Outlook) -> Role | None:
        """It is slow, and so only starts if no other sampler has an answer."""
        if self.has_answer:
            return Role.SAMPLER
        if not self.shared_state.states or outlook.is_sampled:
            return None
        if outlook.is_overdue:
            return Role.FIRST_ANSWER
        return Role.SAMPLER if outlook.has_had_a_trial and self.settings.method == "auto" else None

    def sample(
        self, count: int, rng: np.random.Generator, budget: Budget
    ) -> tuple[Integers, Floats]:
        graph = self.problem.graph
        formula = self._formula
        draws = {
            "literals": list(formula.literals.values()),
            "probabilities": self._probabilities,
            "count": count,
            "seed": int(rng.integers(2**63)),
        }
        job = {"clauses": formula.constraints, "draws": draws}
        seconds = _LONGEST_ROUND + _SLACK * count * self.seconds_per_sample
        reports = run_script("sat", job, seconds, budget.memory, budget.is_late)
        if len(reports) <= count:  # a part of a round would favour the samples that come quickly
            if budget.is_late():
                raise OutOfTimeError
            return np.zeros((count, len(graph.cardinalities)), np.int32), np.full(count, -np.inf)
        samples = reports[1:]  # the first report is any one model
        rows = np.array([states for states, _ in samples], dtype=np.int32)
        columns = dict(zip(graph.cardinalities, rows.T, strict=True))
        logs = np.zeros(count)
        for factor in graph.factors:
            logs += factor.log_values[tuple(columns[variable] for variable in factor.scope)]
        return rows, logs - [log_probability for _, log_probability in samples]

    @cached_property
    def _formula(self) -> Formula:
        return Formula(self.problem.graph, with_weights=False)

    @cached_property
    def _probabilities(self) -> list[list[float]]:
        """The proposal, which follows the unary factors. The solver sees to the constraints."""
        graph = self.problem.graph
        logs = {variable: np.zeros(size) for variable, size in graph.cardinalities.items()}
        for factor in graph.factors:
            if len(factor.scope) == 1:
                logs[factor.scope[0]] += factor.log_values
        return [
            (normalized(unary) + _UNIFORM_SHARE / len(unary)).tolist() for unary in logs.values()
        ]
