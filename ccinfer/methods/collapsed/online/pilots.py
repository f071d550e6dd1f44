"""Choose among vtrees by trying each on one sample.

Vtrees that suit the whole model equally can suit the order of compiling very differently. So
each new one is fitted to the variables that the best sample so far has left free.
"""

import math
from dataclasses import replace

from ccinfer.engine.settings import Settings
from ccinfer.methods.collapsed.online.algorithm import Choice, Node, Sample
from ccinfer.methods.collapsed.online.plan import OnlinePlan, seconds_per_edge
from ccinfer.model.question import Problem
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.portfolio import fitted_tree, seconds_to_fit_a_tree
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Steps

_SHARE_OF_TIME = 0.05
_MOST_CANDIDATES = 3  # further vtrees to try
_WORTH_CHOOSING = 1e5  # cells; in a smaller tree, any vtree leaves little to sample


def best_piloted(
    plan: OnlinePlan, problem: Problem, settings: Settings, budget: Budget
) -> Steps[tuple[OnlinePlan, float]]:
    """Return the plan that samples the fewest variables, and the seconds that the search took."""
    graph = problem.structure
    allowed = _SHARE_OF_TIME * budget.seconds
    annealing = seconds_to_fit_a_tree(graph)
    forecast = plan.size_limit * seconds_per_edge(problem, settings)
    if 2 * forecast + annealing > allowed:  # no time to compare even two
        return plan, 0.0
    if settings.order == "elimination" or callable(settings.policy):
        return plan, 0.0
    if eliminate(graph, plan.vtree_order).total_cells < _WORTH_CHOOSING:
        return plan, 0.0
    leaf, pilot_seconds = yield from _pilot(plan, problem, settings, budget)
    best = plan
    spent = pilot_seconds
    for seed in range(_MOST_CANDIDATES):
        if not leaf.sampled or spent + annealing + pilot_seconds > allowed:
            break
        yield annealing
        vtree = fitted_tree(graph, dict(leaf.sampled), seed)
        other_plan = replace(plan, vtree_order=tuple(vtree.order))
        other, seconds = yield from _pilot(other_plan, problem, settings, budget)
        if _sampled_count(other) < _sampled_count(leaf):
            best = other_plan
            leaf = other
        spent += annealing + seconds
    return best, spent


def _pilot(
    plan: OnlinePlan, problem: Problem, settings: Settings, budget: Budget
) -> Steps[tuple[Sample, float]]:
    """Take the likeliest state at each choice. Return the leaf, and the price of the way there."""
    tree = plan.build(problem, settings, budget)
    node: Node = tree.root(budget)[0]
    while isinstance(node, Choice):
        yield 0.0
        node = tree.child(node, int(node.proposal.argmax()), budget)
    return node, tree.seconds


def _sampled_count(leaf: Sample) -> float:
    """Count the variables sampled. A dead end does not show how many, so it ranks last."""
    return len(leaf.sampled) if leaf.tally.log_mass > -math.inf else math.inf
