"""Which methods to try on a problem, and in what order.

Each solver that is yielded gets a short trial before the next line runs, and an exact one ends
the list. After that, `engine/rivals.py` shares out the time by how well each is doing.
"""

from collections.abc import Generator, Iterator

from ccinfer import costs
from ccinfer.engine.planning import SAMPLES_FOR_A_RACE, Method, Planning
from ccinfer.engine.solver import Solved, Solver
from ccinfer.methods.chains.solver import Chains, chains
from ccinfer.methods.collapsed.planner import collapsed, collapsed_to_the_end, seconds_to_plan
from ccinfer.methods.collapsed.solver import Collapsed
from ccinfer.methods.counting import exact as counting
from ccinfer.methods.counting.compiled import compiled, meets_dead_ends
from ccinfer.methods.counting.formula import seconds_to_encode
from ccinfer.methods.counting.guided import Guided
from ccinfer.methods.exact.presolve import presolve, share_for_presolve
from ccinfer.methods.forward.solver import Forward
from ccinfer.methods.search.marginal import MarginalSearch
from ccinfer.methods.search.proof import can_prove, try_to_prove
from ccinfer.methods.search.solver import Search
from ccinfer.native.process import is_installed
from ccinfer.structure.peeling import eliminable, is_wider_than
from ccinfer.structure.portfolio import is_plainly_within

_SHARE_FOR_A_CHECK, _SHARE_FOR_A_RIVAL = 0.2, 1.0  # of the usual budget for a plan
_SHARE_FOR_A_QUICK_PROOF, _SHARE_FOR_A_PROOF = 0.1, 0.25
_SHARE_FOR_GATES, _SHARE_FOR_A_QUICK_COUNT = 0.04, 0.08
_SHARE_FOR_A_COUNT, _SHARE_FOR_A_SECOND_COUNT = 0.45, 0.2
_SHARE_FOR_EASY_TABLES, _SECONDS_FOR_EASY_TABLES = 0.1, 1.0
_ORDER_EFFORT_FOR_LOGIC = 0.25
_SOUND_SHARE = 0.02  # of weighted samples that are effective
_WIDEST_GAP = 500.0  # nats; a long proof would only take time from the search
_EASY_BITS, _SOLVABLE_BITS = 16.0, 36.0  # in the largest cluster of a quick order


def choose(planning: Planning) -> Iterator[Solver]:
    method = planning.settings.method
    if planning.has_failed:
        yield from _satisfy(planning)
    elif planning.problem.question.maximize and method != "collapsed":
        yield from _maximize(planning)
    else:
        is_logic = method == "auto" and _is_worth_counting(planning)
        yield from _solve_logic(planning) if is_logic else presolve(planning)
        yield from METHODS[method](planning)


def _maximize(planning: Planning) -> Iterator[Solver]:
    problem = planning.problem
    if not problem.summed and _is_easy(planning):
        yield from presolve(planning)
        yield from filter(None, [collapsed_to_the_end(planning)])
    search = planning.solver(MarginalSearch if problem.summed else Search)
    yield search
    if planning.budget.samples >= SAMPLES_FOR_A_RACE and can_prove(planning):
        try_to_prove(planning, search, _SHARE_FOR_A_QUICK_PROOF)
        yield search
        if not is_wider_than(problem.graph, _SOLVABLE_BITS):
            yield from presolve(planning)
        if not search.has_answer or search.log_upper_bound - search.best.log_value < _WIDEST_GAP:
            try_to_prove(planning, search, _SHARE_FOR_A_PROOF)
            yield search
    elif seconds_to_plan(planning) < planning.budget.seconds / 4:
        yield from presolve(planning)
        yield from collapsed(planning)  # a beam search, which ends exact


def _is_easy(planning: Planning) -> bool:
    """Whether tables would find the maximum before a search and a quick proof could."""
    graph, seconds = planning.problem.graph, _SHARE_FOR_EASY_TABLES * planning.budget.seconds
    cells = min(seconds, _SECONDS_FOR_EASY_TABLES) / costs.SECONDS_PER_LOG_CELL
    return is_plainly_within(graph, cells) or bool(eliminable(graph, _EASY_BITS).all())


def _estimate(planning: Planning) -> Iterator[Solver]:
    if not planning.is_hopeless and (finishing := collapsed_to_the_end(planning)):
        yield finishing
        return
    is_sound = yield from _first_estimates(planning)
    if planning.needs_answer:
        yield from _satisfy(planning)
    if _is_worth_counting(planning):
        yield from _count(planning)
    # The sampler can hardly beat a sound estimate, but it can still show a missed mode.
    planning.narrow_to(_SHARE_FOR_A_CHECK if is_sound else _SHARE_FOR_A_RIVAL)
    if planning.needs_answer or seconds_to_plan(planning) < planning.budget.seconds / 2:
        yield from collapsed(planning)


def _first_estimates(planning: Planning) -> Generator[Solver, None, bool]:
    """Return whether one of them is doing well. Logic traps chains, so they then come second."""
    is_directed = planning.problem.network.is_directed
    if is_forward_first := is_directed and _is_worth_counting(planning):
        yield (forward := planning.solver(Forward))
        if forward.has_answer and forward.effective_sample_size > _SOUND_SHARE * forward.samples:
            return True
    yield (trial := planning.solver(Chains))
    if is_directed and not (trial.is_mixed or is_forward_first):
        yield planning.solver(Forward)
    return trial.is_mixed


def _satisfy(planning: Planning) -> Iterator[Solver]:
    if counting.has_constraints(planning.problem.graph) and is_installed("pysat"):
        yield from counting.disproof(planning, _SHARE_FOR_A_PROOF)
        is_sum = not planning.problem.question.maximize
        if is_sum and counting.has_solution(planning, _SHARE_FOR_A_PROOF):
            yield planning.solver(Guided)


def _is_worth_counting(planning: Planning) -> bool:
    is_allowed = planning.settings.presolve and planning.budget.samples >= SAMPLES_FOR_A_RACE
    graph = planning.problem.graph
    return (
        is_allowed
        and counting.is_mostly_logic(graph)
        and seconds_to_encode(graph) < planning.budget.seconds / 4
    )


def _solve_logic(planning: Planning) -> Iterator[Solver]:
    """Give each exact way a turn. Slow tables can overrun, so Ganak gets the time they spare."""
    planning.order_effort = _ORDER_EFFORT_FOR_LOGIC
    is_wide = is_wider_than(planning.problem.graph, _SOLVABLE_BITS)
    if is_wide or share_for_presolve(planning) > _SHARE_FOR_A_QUICK_COUNT:
        yield from compiled(planning, _SHARE_FOR_A_QUICK_COUNT)
    tables = share_for_presolve(planning)
    spare = min(tables / 2, 1 - planning.spent / planning.budget.seconds - tables)
    if spare > _SHARE_FOR_A_QUICK_COUNT and counting.can_count(planning):
        yield from counting.counted(planning, spare)
    yield from presolve(planning)
    yield from counting.by_gates(planning, _SHARE_FOR_GATES)
    if _is_tight(planning):
        yield from compiled(planning, _SHARE_FOR_A_COUNT)


def _is_tight(planning: Planning) -> bool:
    """Our compiler is the quicker on such a formula, and Ganak on others."""
    return meets_dead_ends(planning) and not planning.problem.network.is_directed


def _count(planning: Planning) -> Iterator[Solver]:
    is_tight = _is_tight(planning)
    if counting.can_count(planning):
        share = _SHARE_FOR_A_SECOND_COUNT if is_tight else _SHARE_FOR_A_COUNT
        yield from counting.counted(planning, share)
    if not is_tight and (meets_dead_ends(planning) or not planning.is_hopeless):
        yield from compiled(planning, _SHARE_FOR_A_SECOND_COUNT)


METHODS: dict[str, Method] = {"auto": _estimate, "collapsed": collapsed, "chains": chains}
SOLVERS: dict[str, type[Solver]] = {
    solver.kind: solver
    for solver in (Solved, Collapsed, Chains, Search, MarginalSearch, Forward, Guided)
}
"""Everything that can be saved."""
