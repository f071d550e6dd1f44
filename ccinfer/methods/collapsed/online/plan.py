"""Put the parts of the online algorithm together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from ccinfer.engine.settings import Settings
from ccinfer.errors import require
from ccinfer.methods.collapsed.online import proposals
from ccinfer.methods.collapsed.online.algorithm import OnlineTree
from ccinfer.methods.collapsed.online.custom import fixed_marginals, named_policy
from ccinfer.methods.collapsed.online.determinism import make_oracle
from ccinfer.methods.collapsed.online.policies import POLICIES, PolicyContext
from ccinfer.methods.collapsed.online.schedule import by_buckets, inward, outward
from ccinfer.model.question import Problem
from ccinfer.structure.elimination import EliminationTree, eliminate
from ccinfer.support.budget import Budget

_SMALLEST_ORACLE = 20_000  # edges; cheap enough to allow whatever the size limit is
_USUAL_EDGES = 100_000  # the paper's best
_HURRIED_EDGES = 10_000  # smaller circuits are hardly any quicker
_SAMPLES_WANTED = 20  # that a call should have time for
_EDGES_PER_BUNDLE_CELL = 1000  # so that a bundle overshoots the size limit by little
_CIRCUITS_ALIVE = 4  # at once, in one sample


@dataclass(frozen=True)
class OnlinePlan:
    """Compile in `order`, and let the policy choose whenever a circuit exceeds `size_limit`."""

    order: tuple[int, ...]
    size_limit: float
    largest_product: float
    """Two circuits whose product could have more edges than this are not multiplied yet."""
    vtree_order: tuple[int, ...] = ()
    """An elimination order. With none, the vtree follows `order`."""

    @classmethod
    def within(
        cls,
        problem: Problem,
        settings: Settings,
        order: tuple[int, ...],
        vtree: EliminationTree,
        budget: Budget,
    ) -> Self:
        """Return a plan whose size limit suits the time and memory of `budget`.

        Every sample compiles its own circuits, so they must be far smaller than a shared one.
        """
        graph = problem.structure
        prices = settings.backend.costs
        per_edge = _SAMPLES_WANTED * seconds_per_edge(problem, settings)
        if settings.size_limit:
            limit = settings.size_limit
        else:
            limit = min(_USUAL_EDGES, max(_HURRIED_EDGES, budget.seconds / per_edge))
        if not budget.seconds:
            limit = min(limit, _HURRIED_EDGES)
        room = budget.memory / prices.bytes_per_edge
        if settings.backend.predict_size(graph, vtree) > room / _CIRCUITS_ALIVE:
            limit = min(limit, room / _CIRCUITS_ALIVE)
        return cls(order, limit, room / 2, tuple(vtree.order))

    @classmethod
    def load(cls, data: Mapping[str, Any], problem: Problem) -> Self:
        plan = cls(
            size_limit=float(data["size_limit"]),
            largest_product=float(data["largest_product"]),
            order=tuple(data["order"]),
            vtree_order=tuple(data["vtree_order"]),
        )
        for order in (plan.order, plan.vtree_order or plan.order):
            require(sorted(order) == sorted(problem.graph.cardinalities), "plan")
        return plan

    def build(self, problem: Problem, settings: Settings, budget: Budget) -> OnlineTree:
        graph = problem.graph
        tree = eliminate(graph, self.vtree_order or self.order)
        context = PolicyContext(graph, tree, problem.centre, self.size_limit, self.largest_product)
        if callable(settings.policy):
            policy = named_policy(problem, settings.policy)
        else:
            policy = POLICIES[settings.policy](context)
        if settings.order == "elimination":
            schedule = by_buckets(graph, tree)
        elif self.vtree_order and settings.order == "reverse_bfs":
            cells = min(self.size_limit, _USUAL_EDGES) / _EDGES_PER_BUNDLE_CELL
            schedule = inward(graph, self.order, cells)
        else:
            schedule = outward(graph, self.order)
        # A limit of zero means propagation in place of a compiled oracle.
        oracle_limit = max(self.size_limit, _SMALLEST_ORACLE) if self.size_limit < math.inf else 0
        return OnlineTree(
            context,
            schedule,
            problem.outputs,
            backend=settings.backend,
            policy=policy,
            proposal=_proposal(problem, settings, budget),
            oracle=make_oracle(graph, settings.backend, oracle_limit, budget),
            memory=budget.memory,
        )


def seconds_per_edge(problem: Problem, settings: Settings) -> float:
    """Forecast one sample, for each edge of the size limit: each factor costs about a count."""
    return len(problem.structure.factors) * settings.backend.costs.online_seconds_per_edge


def _proposal(problem: Problem, settings: Settings, budget: Budget) -> proposals.Proposal:
    match settings.proposal:
        case Mapping() as marginals:
            return proposals.fixed(problem.graph, fixed_marginals(problem, marginals))
        case "circuit":
            return proposals.circuit_marginal
        case "lookahead":
            return proposals.lookahead(problem.graph, budget)
        case _:  # uniform
            return proposals.fixed(problem.graph, {})
