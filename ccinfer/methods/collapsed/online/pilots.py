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

# Of the time; further vtrees to try.
_SHARE = 0.05
_MOST_CANDIDATES = 3
_WORTH_CHOOSING = 1e5  # cells; in a smaller tree, any vtree leaves little to sample


def best_piloted(
    plan: OnlinePlan, problem: Problem, settings: Settings, budget: Budget
) -> Steps[tuple[OnlinePlan, float]]:
    """Return the plan that samples the fewest variables, and the seconds that the search took."""
    graph = problem.structure
    allowed = _SHARE * budget.seconds
    annealing = seconds_to_fit_a_tree(graph)
    guess = plan.size_limit * seconds_per_edge(problem, settings)
    if 2 * guess + annealing > allowed or settings.order == "elimination":
        return plan, 0.0
    if (
        callable(settings.policy)
        or eliminate(graph, plan.vtree_order).total_cells < _WORTH_CHOOSING
    ):
        return plan, 0.0
    leaf, each = yield from _pilot(plan, problem, settings, budget)
    best = plan
    spent = each
    for seed in range(_MOST_CANDIDATES):
        if not leaf.sampled or spent + annealing + each > allowed:
            break
        yield annealing
        vtree = fitted_tree(graph, dict(leaf.sampled), seed)
        other_plan = replace(plan, vtree_order=tuple(vtree.order))
        other, seconds = yield from _pilot(other_plan, problem, settings, budget)
        if _choices(other) < _choices(leaf):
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


def _choices(leaf: Sample) -> float:
    """A dead end does not show how many a sample needs."""
    return len(leaf.sampled) if leaf.tally.log_mass > -math.inf else math.inf
