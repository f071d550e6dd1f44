"""The most probable states of some or all variables: `map_query` and `max_marginal`.

For all variables this is MPE, and for some it is marginal MAP. Where the others cannot be summed
out, they are maximised too, and the result is *projected* onto the variables that were asked for.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ccinfer.engine.estimate import MORE_WORK
from ccinfer.engine.loop import refine
from ccinfer.engine.settings import Limits, Settings
from ccinfer.engine.solver import Best
from ccinfer.engine.work import NEVER_DRAWN, Work
from ccinfer.errors import AllSamplesRejectedError, TooLargeError, warn
from ccinfer.methods.choice import choose, compilers
from ccinfer.model.conversion import without_gates
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, Problem, Question, graph_for, pose, read_variables
from ccinfer.model.rules import Noisy
from ccinfer.planner.orders import read_order
from ccinfer.planner.reduction import derived_problem, problem_to_search, reduced_to_focus
from ccinfer.questions.context import Context
from ccinfer.questions.marginals import Marginals, marginals
from ccinfer.support.arrays import exp_in_range
from ccinfer.support.interrupts import unwrapping_interrupts
from ccinfer.tables import buckets

UNPROVEN = "This is the most probable assignment found so far, and is not proven to be the best."
_SMALL_JOINT = 1024  # cells; up to this, the whole joint posterior is computed in place of a search


class Explanation(Work):
    """The best assignment so far to `problem`, which may be derived from the one `asked`."""

    always_meets_tol = False
    summed: tuple[Best, float] | None = None
    """A projected assignment, and its log mass with the other variables summed out after all."""

    def __init__(
        self, asked: Problem, problem: Problem, settings: Settings, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, settings.for_states, rng, choose)
        self.asked = asked
        self.start = Best()

    @property
    def best(self) -> Best:
        return max([self.start, *(solver.best for solver in self.parts[0].solvers)])

    @property
    def is_projected(self) -> bool:
        """Whether the other variables are maximised too, for want of a way to sum them out."""
        kept = self.asked.summed & self.problem.simplified.images.keys()
        return bool(kept) and self.problem is not self.asked and not self.asked.sums_one_term

    @property
    def has_answer(self) -> bool:
        return self.best.log_value > -math.inf

    @property
    def is_exact(self) -> bool:
        return self.is_finished and not self.is_projected

    @property
    def leading_method(self) -> str:
        if any(solver.has_answer for solver in self.parts[0].solvers):
            return super().leading_method
        return "search"  # one from a file may have its best states, and no solver yet

    @property
    def log_value(self) -> float:
        """The log of the unnormalised probability of the best assignment to `problem`."""
        self.check_has_answer()
        return self.best.log_value + self._log_constant

    @property
    def log_mass(self) -> float:
        """The log mass of the states that were asked for, or NaN if it has not been summed."""
        if not self.is_projected:
            return self.log_value
        if self.summed:
            assignment, log_mass = self.summed
            if assignment == self.best:
                return log_mass
        return math.nan

    @property
    def log_bounds(self) -> tuple[float, float]:
        """Certain bounds on the best that any states could have."""
        lower = self.log_value
        upper = lower if self.is_finished else self.parts[0].log_bounds[1] + self._log_constant
        if self.is_projected:  # no sum is more than its number of terms times the largest
            upper += math.fsum(map(math.log, self.asked.graph.shape(self.asked.summed)))
            lower = float(np.fmax(lower, self.log_mass))
        return lower, max(lower, min(upper, self.asked.log_upper_bound))

    @property
    def margin(self) -> float:
        return self.log_bounds[1] - self.log_value if self.has_answer else math.inf

    @property
    def status(self) -> str:
        if not self.has_answer:
            return super().status
        return "log probability {:.8g}, at most {:.8g}".format(*self.log_bounds)

    def progress(self) -> dict[str, Any]:
        bounds = self.log_bounds
        return {
            "log_probability": self.log_mass,
            "log_probability_bounds": bounds,
            "margin": self.margin,
        }

    def warning(self, limits: Limits) -> str | None:
        return None  # reading the states warns

    def check_is_possible(self) -> None:
        self.check_has_answer()

    def warn_if_unproven(self) -> None:
        if not self.is_exact:
            _warn_of_gap(self.log_value, self.log_bounds[1], is_lower_bound=self.is_projected)

    def states(self) -> dict[int, int]:
        """Return the best state of each variable that was asked for."""
        states = self.all_states()
        return {variable: states[variable] for variable in self.asked.variables}

    def all_states(self) -> dict[int, int]:
        """Return the best state of every variable that was maximised, asked for or not."""
        self.check_has_answer()
        pairs = zip(self.problem.maximized, self.best.states, strict=True)
        columns = {variable: np.array([state]) for variable, state in pairs}
        if self.problem is not self.asked:
            columns = self.problem.simplified.restore_states(columns, 1)
        columns = self.asked.simplified.restore_states(columns, 1)
        return {variable: int(column[0]) for variable, column in columns.items()}

    @property
    def _log_constant(self) -> float:
        """The log of the constant factor that simplification took out of the problems."""
        derived = 0.0 if self.problem is self.asked else self.problem.simplified.log_constant
        return self.asked.simplified.log_constant + derived


class JointMode:
    """The largest entry of a joint posterior: for a few variables, that beats any search."""

    def __init__(self, work: Marginals, variables: Sequence[int]) -> None:
        self.work = work
        self.variables = variables

    @property
    def log_mass(self) -> float:
        return self.work.log_total + math.log(self.work.table(self.variables).max())

    @property
    def log_bounds(self) -> tuple[float, float]:
        """No entry of a table is above its total, and the largest is not below its mean."""
        if self.work.is_exact:
            return self.log_mass, self.log_mass
        lower, upper = self.work.log_bounds
        return lower - math.log(self.work.table(self.variables).size), upper

    def warn_if_unproven(self) -> None:
        if not self.work.is_exact:
            _warn_of_gap(self.log_mass, self.log_bounds[1])

    def states(self) -> dict[int, int]:
        joint = self.work.table(self.variables)
        best = np.unravel_index(joint.argmax(), joint.shape)
        return dict(zip(self.variables, map(int, best), strict=True))


class PastSearch(NamedTuple):
    """What a file keeps of a search whose work it does not hold."""

    log_mass: float
    log_bounds: tuple[float, float]


Search = Explanation | JointMode | PastSearch


def question_for(
    network: Network,
    names: Iterable[Hashable] | None,
    given: Evidence,
    order: str | Iterable[Hashable] | None,
) -> tuple[Sequence[int], Question]:
    """Return the variables that are wanted, and the question for their best states.

    With no names, they are all the variables that are neither observed nor set.
    """
    wanted = read_variables(network, () if names is None else names)
    given.check_unobserved(network, wanted)
    checked_order = read_order(network, order, wanted, given)
    fixed = dict(given.states + given.interventions)
    wanted = wanted or tuple(v for v in network.visible if v not in fixed)
    # Where these settle a link, to maximise it is the same as to sum it out, and far easier.
    known = {*wanted, *fixed}
    settled = [v for v in network.links if known.issuperset(network.family(v))]
    maximized = sorted([*wanted, *network.links_of(settled, only_logical=True)])
    return wanted, Question(given, tuple(maximized), maximize=True, order=checked_order)


def without_noisy_links(network: Network) -> Network:
    """Turn gates into tables if any is noisy: its links must be summed, and not maximised."""
    is_noisy = any(isinstance(network.record.gates[v][1], Noisy) for v in network.links)
    return without_gates(network) if is_noisy else network


def as_small_joint(network: Network, question: Question) -> Question | None:
    """Return the question for the joint, if other variables are summed out and it is small."""
    wanted = question.variables or ()
    given = question.evidence
    accounted = {*wanted, *dict(given.states + given.interventions)}
    named = [variable for variable in wanted if variable in network.visible]
    if len(accounted) == network.size or not network.graph.fits(named, _SMALL_JOINT):
        return None
    return Question.about(named, given, joint=True, order=question.order)


@unwrapping_interrupts()
def start_explanation(context: Context, question: Question) -> Explanation:
    """Pose the search without running it. A small question is solved at once."""
    planner = context.planner
    settings = context.settings
    solved = planner.solve_small(question, settings)
    if solved:
        work = Explanation(solved.problem, solved.problem, settings, NEVER_DRAWN)
        return work.finished_by(solved)
    part = planner.pose_maximum(question, settings)
    problem = problem_to_search(part.problem, settings, context.limits.seconds)
    work = Explanation(part.problem, problem, settings, context.make_rng())
    if problem is part.problem:
        work.parts = [part]
    return work


def best_states(context: Context, wanted: Sequence[int], given: Evidence) -> tuple[list[int], bool]:
    """Do as `map_query` does, but store nothing. Also return whether they are proven the best."""
    network = context.network
    context = context.within(replace(context.limits, is_quiet=True))
    _, question = question_for(network, [network.names[v] for v in wanted], given, None)
    joint = as_small_joint(network, question)
    if joint:
        work = marginals(context, joint)
        return list(JointMode(work, wanted).states().values()), work.is_exact
    search = context.refine(start_explanation(context, question))
    states = search.states()
    return [states[variable] for variable in wanted], search.is_exact


def sum_for_best(context: Context, work: Explanation) -> None:
    """Sum out the other variables for a projected answer, and store its mass in `work.summed`.

    A sum for each candidate was too dear, but one for the answer may well be affordable.
    """
    if not work.is_projected or (work.summed and work.summed[0] == work.best):
        return
    evidence = work.asked.question.evidence
    log_mass = math.nan
    states = tuple(sorted([*evidence.states, *work.states().items()]))
    problem = pose(context.network, Question(replace(evidence, states=states), ()))
    total = Marginals(problem, context.settings, NEVER_DRAWN, compilers)
    with suppress(AllSamplesRejectedError):
        refine(total, replace(context.limits.only_time(context.limits.seconds), is_quiet=True))
        log_mass = total.log_total if total.is_exact else math.nan
    work.summed = work.best, log_mass


def max_marginal(context: Context, question: Question, *, normalize: bool) -> float:
    """Return the largest product, over the total of the max-marginal if it is to be normalised."""
    network = context.network
    settings = context.settings
    rng = context.make_rng()
    # pgmpy prunes a Bayesian network here, although that changes a maximum, and no other kind.
    for_pruning = question if network.is_bayesian else replace(question, variables=None)
    kept = graph_for(network, for_pruning)
    asked = pose(network, question, kept)
    limits = replace(context.limits, tol=None)
    graph = asked.graph
    log_scale = 0.0
    is_exact = True
    if normalize:
        reduced = reduced_to_focus(asked, buckets.max_of_logs, settings, limits.seconds)
        if reduced is None:
            raise TooLargeError(
                "Maximising out the other variables does not fit time_limit and memory_limit. "
                "map_query gives the most probable states of a model of any size."
            )
        graph = reduced
        whole = derived_problem(asked, graph, maximize=False)
        total = refine(Marginals(whole, settings.for_states, rng), limits)
        log_scale = total.log_total + asked.simplified.log_constant
        is_exact = total.is_exact
    problem = derived_problem(asked, graph)
    search = refine(Explanation(problem, problem, settings, rng), limits)
    if not (search.is_exact and is_exact):
        warn(f"{UNPROVEN} {MORE_WORK}")
    return exp_in_range(search.log_value + asked.simplified.log_constant - log_scale)


def _warn_of_gap(log_value: float, upper: float, *, is_lower_bound: bool = False) -> None:
    least = "at least " if is_lower_bound else ""
    most = f", and none has more than {upper:.8g}" if upper < math.inf else ""
    warn(f"{UNPROVEN} Its log probability is {least}{log_value:.8g}{most}. {MORE_WORK}")
