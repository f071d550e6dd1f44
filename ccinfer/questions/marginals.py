"""Posteriors, and the log of the total: `fit`, `query` and `expectation`."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor

from ccinfer.engine.diagnosis import warning_about
from ccinfer.engine.estimate import MORE_WORK, Summary, Tally
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.solver import Method, Solved
from ccinfer.engine.work import NEVER_DRAWN, Work
from ccinfer.errors import TooLargeError
from ccinfer.methods.choice import choose
from ccinfer.methods.elimination.solver import NAME as EXACT
from ccinfer.model.conversion import to_pgmpy
from ccinfer.model.graph import Scope
from ccinfer.model.network import Network
from ccinfer.model.question import Problem, Question, layout_for
from ccinfer.questions.context import Context
from ccinfer.support.arrays import UNDERFLOW_RISK, Floats, exp_in_range, log
from ccinfer.support.garbage import collector_paused
from ccinfer.support.interrupts import unwrapping_interrupts

_LOG_SMALLEST = math.log(1e-280)  # of a mass that is worth asking for
_FOLLOWED_VARIABLES = 8  # the history holds the marginals of a focus up to this size
_BYTES_PER_JOINT_CELL = 100  # a joint is copied several times on its way out


class Marginals(Work):
    """The work on some posteriors and the total, read in terms of the model's variables."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        rng: np.random.Generator,
        method: Method = choose,
    ) -> None:
        super().__init__(problem, settings, rng, method)
        self.whole: Marginals | None = None
        """For the total, if it is asked for after parts of the model were left out."""

    @classmethod
    def found(cls, network: Network, question: Question, settings: Settings, total: Tally) -> Self:
        """Hold an exact answer that was found without posing a problem."""
        problem = layout_for(network, replace(question, with_total=True))
        solved = Solved.of(problem, settings, EXACT, total)
        return cls(problem, settings, NEVER_DRAWN).finished_by(solved)

    @classmethod
    def planned(cls, context: Context, question: Question) -> Self:
        """Pose the question and split it into parts, without running any solver."""
        problem, parts = context.planner.pose_sum(question, context.settings)
        work = cls(problem, context.settings, context.make_rng())
        work.parts = parts
        return work

    def table(self, variables: Sequence[int]) -> Floats:
        """Return the posterior of one variable, of a family, or of any in the question's joint."""
        problem = self.problem
        is_tracked = (
            len(variables) == 1
            or problem.question.families
            or set(variables) == set(problem.variables)
        )
        if is_tracked:
            values = np.ones(())
            scope = problem.simplified.scope_of(variables)
            if scope:
                summary, place = self._find(scope)
                values = summary.posteriors[place]
            return problem.simplified.restore(variables, values)
        others = [variable for variable in problem.variables if variable not in variables]
        joint = self.table([*variables, *others])
        return np.asarray(joint.sum(axis=tuple(range(len(variables), joint.ndim))))

    @collector_paused()
    def factors(self, variables: Sequence[int]) -> dict[Hashable, DiscreteFactor]:
        """Return each variable's marginal as a pgmpy factor."""
        network = self.problem.network
        simplified = self.problem.simplified
        # By variable of the simplified graph. None stands for any whose state is certain.
        posteriors: dict[int | None, Floats] = {None: np.ones(1)}
        for part, summary in zip(self.parts, self.summaries, strict=True):
            values = summary.posteriors
            for scope, place in part.problem.outputs.positions.items():
                if len(scope) == 1:
                    posteriors[scope[0]] = values[place]
        factors = {}
        for variable in variables:
            image = simplified.images[variable]
            values = simplified.restore([variable], posteriors[image.variable])
            factors[network.names[variable]] = to_pgmpy(network, [variable], values)
        return factors

    def interval(self, variable: int, level: float) -> tuple[Floats, Floats]:
        """Return the lower and upper ends of a confidence interval for each state."""
        self.check_has_answer()
        simplified = self.problem.simplified
        low = np.ones(1)
        high = np.ones(1)
        scope = simplified.scope_of([variable])
        if scope:
            summary, place = self._find(scope)
            low, high = summary.interval(level, place)
        return simplified.restore([variable], low), simplified.restore([variable], high)

    def errors(self, *variables: int) -> Floats:
        """Return the standard errors of a posterior that the question asked for directly."""
        simplified = self.problem.simplified
        errors = np.zeros(1)
        scope = simplified.scope_of(variables)
        if scope:
            summary, place = self._find(scope)
            errors = summary.standard_errors[place]
        return simplified.restore(variables, errors)

    @property
    def log_total(self) -> float:
        if not self.problem.question.with_total:
            return math.nan
        total = self.problem.simplified.log_constant + sum(s.log_total for s in self.summaries)
        return total if self.is_exact else min(total, self.problem.log_upper_bound)

    @property
    def log_total_error(self) -> float:
        return math.hypot(*(summary.widened_log_total_error for summary in self.summaries))

    @property
    def log_bounds(self) -> tuple[float, float]:
        """Certain bounds on log Z, widened if need be to hold the estimate."""
        lower = upper = self.problem.simplified.log_constant
        for part, summary in zip(self.parts, self.summaries, strict=True):
            if part.is_exact:
                low = high = summary.log_total
            else:
                low, high = part.log_bounds
            lower += min(low, summary.log_total)
            upper += max(high, summary.log_total)
        return min(lower, self.log_total), max(
            min(upper, self.problem.log_upper_bound), self.log_total
        )

    @property
    def summaries(self) -> list[Summary]:
        """One for each part."""
        self.check_has_answer()
        return [part.summary for part in self.parts]

    @property
    def margin(self) -> float:
        is_settled = self.is_sampled and all(summary.is_settled for summary in self.summaries)
        return self._widest_margin if is_settled else math.inf

    def progress(self) -> dict[str, Any]:
        followed = self.problem.question.variables or ()
        if len(followed) > _FOLLOWED_VARIABLES:
            followed = ()
        names = self.problem.network.names
        return {
            "log_partition": self.log_total,
            "log_partition_error": self.log_total_error,
            "margin": self._widest_margin,
            "marginals": {names[v]: (self.table([v]), *self.interval(v, 0.95)) for v in followed},
        }

    def warning(self, limits: Limits) -> str | None:
        if self.is_exact:
            return None
        complaints = map(warning_about, self.parts, self.summaries)
        warning = next(filter(None, complaints), None)
        if warning:
            return warning
        if limits.tol is not None and self._widest_margin > limits.tol:
            margin = self._widest_margin
            return f"The margin is {margin:.2g}, which misses tol={limits.tol:g}. {MORE_WORK}"
        return None

    @property
    def _widest_margin(self) -> float:
        """Half the width of the widest 95% interval: of a posterior, or else of log Z."""
        if not self.problem.outputs.count:
            return math.hypot(*(summary.margin for summary in self.summaries))
        return max(summary.margin for summary in self.summaries if len(summary.posteriors))

    def _find(self, scope: Scope) -> tuple[Summary, slice]:
        """Return the summary that holds the posterior of `scope`, and its place there."""
        self.check_has_answer()
        for part in self.parts:
            place = part.problem.outputs.positions.get(scope)
            if place:
                return part.summary, place
        raise KeyError(scope)


def log_masses(context: Context, work: Marginals, variables: Sequence[int], floor: float) -> Floats:
    """Return the logs of a posterior times the total.

    A probability too small for a float has been floored, which makes that product wrong. Such a
    cell is asked for as a total of its own, unless it is surely below `floor`.
    """
    posterior = work.table(variables)
    evidence = work.problem.question.evidence
    logs = np.asarray(work.log_total + log(posterior))
    for cell in np.argwhere((posterior < UNDERFLOW_RISK) & (logs > floor)).tolist():
        states = tuple(sorted([*evidence.states, *zip(variables, cell, strict=True)]))
        question = Question(replace(evidence, states=states), ())
        logs[tuple(cell)] = marginals(context, question).log_total
    return logs


def unnormalized(context: Context, work: Marginals, variables: Sequence[int]) -> Floats:
    """Return a posterior times the total, or raise if a float cannot hold the total."""
    exp_in_range(work.log_total)  # which refuses what a float cannot hold
    return np.exp(log_masses(context, work, variables, _LOG_SMALLEST))


def marginals(context: Context, question: Question) -> Marginals:
    """Answer a question, exactly or as well as the limits allow."""
    return context.refine(start_marginals(context, question))


@unwrapping_interrupts()
def start_marginals(context: Context, question: Question) -> Marginals:
    """Return finished work if an exact answer needs no plan, and else work not yet begun."""
    network = context.network
    planner = context.planner
    settings = context.settings
    variables = question.variables or ()
    most_cells = settings.memory / _BYTES_PER_JOINT_CELL
    if question.joint and not network.graph.fits(variables, most_cells):
        raise TooLargeError(
            f"The joint of these {len(variables)} variables, with about "
            f"10^{math.log10(network.graph.cells(variables)):.0f} entries, is too large to "
            "hold. Pass joint=False to get each variable's marginal."
        )
    total = planner.look_up(question, settings, context.limits.seconds)
    if total:
        return Marginals.found(network, question, settings, total)
    solved = planner.solve_small(replace(question, with_total=True), settings)
    if solved:
        return Marginals(solved.problem, settings, NEVER_DRAWN).finished_by(solved)
    return Marginals.planned(context, question)
