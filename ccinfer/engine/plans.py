"""Plans are plain data. Each says how to build one sample tree, the same one every time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ccinfer.backends.base import Blueprint, SharedCircuit
from ccinfer.budget import Budget
from ccinfer.engine.custom import fixed_marginals, named_policy
from ccinfer.engine.settings import Settings
from ccinfer.model.question import Problem
from ccinfer.planning.elimination import EliminationTree, eliminate
from ccinfer.planning.minibuckets import MiniBucket, split_buckets
from ccinfer.planning.schedule import by_buckets, one_by_one
from ccinfer.sampling import proposals
from ccinfer.sampling.determinism import make_oracle
from ccinfer.sampling.lookahead import Lookahead
from ccinfer.sampling.mixture import LookaheadMixture
from ccinfer.sampling.online import OnlineTree
from ccinfer.sampling.policies import POLICIES, Context
from ccinfer.sampling.shared import SharedTree

_BOLD_SHARE = 0.6
_GREED_OF_A_SEARCH = 8.0  # it wants the heaviest leaves, not typical ones
_SMALLEST_ORACLE = 20_000  # edges; cheap enough to allow whatever the size limit is


def blueprint_for(problem: Problem, tree: EliminationTree, cutset: tuple[int, ...]) -> Blueprint:
    free = (tuple(v for v in scope if v in tree.position) for scope in problem.outputs.slices)
    scopes = [scope for scope in dict.fromkeys(free) if scope]
    return Blueprint(problem.graph, cutset, tree, scopes)


@dataclass(frozen=True)
class CutsetPlan:
    """Sample `cutset` in that order, and sum out the rest in `order` with one shared circuit."""

    order: tuple[int, ...]
    cutset: tuple[int, ...] = ()
    table_cells: float = 0.0
    """The largest table of the lookahead."""
    sweeps: int = 1
    is_mixed: bool = True
    """Whether there is time for the bold lookahead beside the cautious one."""
    is_presolve: bool = False

    @property
    def lookahead_order(self) -> tuple[int, ...]:
        return self.order + self.cutset[::-1]

    def build(self, problem: Problem, settings: Settings, budget: Budget) -> SharedTree:
        blueprint = blueprint_for(problem, eliminate(problem.structure, self.order), self.cutset)
        backend = settings.tables if self.is_presolve else settings.backend
        return self.around(problem, blueprint, backend.share(blueprint, budget), budget)

    def around(
        self,
        problem: Problem,
        blueprint: Blueprint,
        circuit: SharedCircuit,
        budget: Budget,
        minibuckets: Sequence[MiniBucket] = (),
    ) -> SharedTree:
        """Finish building, from the parts that the planner has already made."""
        graph, guesses, log_bound = problem.graph, [], math.inf
        greed = _GREED_OF_A_SEARCH if problem.question.maximize else 1.0
        if self.cutset:
            minibuckets = minibuckets or split_buckets(
                graph, self.lookahead_order, self.table_cells
            )
            is_split = len(minibuckets) > len(graph.cardinalities)
            for bold in (False, True) if is_split and self.is_mixed else (False,):
                lookahead = Lookahead(graph, minibuckets, bold=bold)
                lookahead.tighten(self.sweeps if is_split else 1, budget)
                guesses.append([list(lookahead.guesses(v, greed)) for v in self.cutset])
                log_bound = log_bound if bold else lookahead.log_total
        shares = [1 - _BOLD_SHARE, _BOLD_SHARE] if len(guesses) == 2 else [1.0]
        proposal = LookaheadMixture(graph, guesses or [[]], shares)
        return SharedTree(problem.outputs, blueprint, circuit, proposal, log_bound)


@dataclass(frozen=True)
class OnlinePlan:
    """Compile in `order`, and let the policy choose whenever a circuit exceeds `size_limit`."""

    order: tuple[int, ...]
    size_limit: float
    largest_product: float
    """Two circuits whose product could have more edges than this are not multiplied yet."""
    is_presolve: ClassVar[bool] = False

    def build(self, problem: Problem, settings: Settings, budget: Budget) -> OnlineTree:
        graph, tree = problem.graph, eliminate(problem.graph, self.order)
        context = Context(graph, tree, problem.centre, self.size_limit, self.largest_product)
        if callable(settings.policy):
            policy = named_policy(problem, settings.policy)
        else:
            policy = POLICIES[settings.policy](context)
        oracle_limit = max(self.size_limit, _SMALLEST_ORACLE) if self.size_limit < math.inf else 0
        return OnlineTree(
            context,
            (by_buckets if settings.order == "elimination" else one_by_one)(graph, tree),
            problem.outputs,
            backend=settings.backend,
            policy=policy,
            proposal=_proposal(problem, settings, budget),
            oracle=make_oracle(graph, settings.backend, oracle_limit, budget),
        )


Plan = CutsetPlan | OnlinePlan


def _proposal(problem: Problem, settings: Settings, budget: Budget) -> proposals.Proposal:
    match settings.proposal:
        case "circuit":
            return proposals.circuit_marginal
        case "lookahead":
            return proposals.lookahead(problem.graph, budget)
        case "uniform":
            return proposals.fixed(problem.graph, {})
        case marginals:
            return proposals.fixed(problem.graph, fixed_marginals(problem, marginals))
