"""Choose among vtrees by trying each on one sample.

Vtrees that suit the whole model equally can suit the order of compiling very differently.
"""

import math
from dataclasses import replace

from ccinfer.engine.settings import Settings
from ccinfer.methods.collapsed.online.algorithm import Choice, Node
from ccinfer.methods.collapsed.online.plan import OnlinePlan, seconds_per_edge
from ccinfer.model.question import Problem
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.portfolio import rival_trees, seconds_per_rival_tree
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Steps

_SHARE, _MOST_RIVALS = 0.05, 3  # of the time; further vtrees to try
_WORTH_CHOOSING = 1e5  # cells; in a smaller tree, any vtree leaves little to sample


def best_piloted(
    plan: OnlinePlan, problem: Problem, settings: Settings, budget: Budget
) -> Steps[tuple[OnlinePlan, float]]:
    """Return the plan that samples the fewest variables, and the seconds that the search took."""
    graph, allowed = problem.structure, _SHARE * budget.seconds
    annealing = seconds_per_rival_tree(graph)
    guess = plan.size_limit * seconds_per_edge(problem, settings)
    if 2 * guess + annealing > allowed or settings.order == "elimination":
        return plan, 0.0
    if (
        callable(settings.policy)
        or eliminate(graph, plan.vtree_order).total_cells < _WORTH_CHOOSING
    ):
        return plan, 0.0
    fewest, each = yield from _pilot(plan, problem, settings, budget)
    best, spent, trees = plan, each, rival_trees(graph)
    for _ in range(_MOST_RIVALS):
        if not fewest or spent + annealing + each > allowed:
            break
        yield annealing
        rival = replace(plan, vtree_order=tuple(next(trees).order))
        sampled, seconds = yield from _pilot(rival, problem, settings, budget)
        best, fewest = (rival, sampled) if sampled < fewest else (best, fewest)
        spent += annealing + seconds
    return best, spent


def _pilot(
    plan: OnlinePlan, problem: Problem, settings: Settings, budget: Budget
) -> Steps[tuple[float, float]]:
    """Count the choices on the way to a likely leaf, unless it is a dead end, and price them."""
    tree = plan.build(problem, settings, budget)
    node: Node = tree.root(budget)[0]
    while isinstance(node, Choice):
        yield 0.0
        node = tree.child(node, int(node.proposal.argmax()), budget)
    return len(node.sampled) if node.tally.log_mass > -math.inf else math.inf, tree.seconds
