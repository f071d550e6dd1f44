"""A plan is plain data. It says how to build one sample tree, the same one every time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ccinfer.compiled.base import Blueprint, Compiled
from ccinfer.compiled.request import blueprint_for
from ccinfer.engine.settings import Settings
from ccinfer.errors import require
from ccinfer.methods.collapsed.cutset.lookahead import Lookahead
from ccinfer.methods.collapsed.cutset.mixture import LookaheadMixture
from ccinfer.methods.collapsed.cutset.tree import SharedTree
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.question import Problem
from ccinfer.structure.elimination import eliminate
from ccinfer.structure.minibuckets import MiniBucket, split_buckets
from ccinfer.support.budget import Budget
from ccinfer.support.steps import Steps, finish

_JOIN_GRAPH_SHARE = 0.6  # of the population; weighted mini-buckets have the rest
# Exponents for a maximum.
_PROPOSAL_POWER = 8.0  # a search wants the heaviest leaves, not typical ones
_MODEL_POWER = 4.0  # a power of the model has the same maximum, and sums that point toward it


@dataclass(frozen=True)
class CutsetPlan:
    """Sample `cutset` in that order, and sum out the rest in `order` with one shared circuit."""

    order: tuple[int, ...]
    cutset: tuple[int, ...] = ()
    table_cells: float = 0.0
    """The largest table of the lookahead."""
    sweeps: int = 1
    is_mixed: bool = True
    """Whether there is time for join-graph propagation beside the weighted mini-buckets."""
    log_beliefs: tuple[float, ...] = field(default=(), compare=False)
    """From message passing, for every state. Join-graph propagation starts from them."""

    @classmethod
    def load(cls, data: Mapping[str, Any], problem: Problem) -> Self:
        plan = cls(
            table_cells=float(data["table_cells"]),
            sweeps=int(data["sweeps"]),
            is_mixed=bool(data["is_mixed"]),
            log_beliefs=tuple(map(float, data["log_beliefs"])),
            order=tuple(data["order"]),
            cutset=tuple(data["cutset"]),
        )
        beliefs = plan.log_beliefs
        sizes = problem.graph.cardinalities
        require(0 < plan.sweeps < 1000 and plan.table_cells < 2**30, "lookahead")
        require(len(beliefs) in (0, sum(sizes.values())) and np.isfinite(beliefs).all(), "beliefs")
        require(sorted(plan.lookahead_order) == sorted(sizes), "plan")
        return plan

    @property
    def lookahead_order(self) -> tuple[int, ...]:
        """The cutset is eliminated last, in the reverse of the order in which it is sampled."""
        return self.order + self.cutset[::-1]

    def build(self, problem: Problem, settings: Settings, budget: Budget) -> SharedTree:
        blueprint = blueprint_for(problem, eliminate(problem.structure, self.order), self.cutset)
        circuit = settings.backend.share(blueprint, budget)
        return finish(self.build_from(problem, blueprint, circuit), budget)

    def build_from(
        self,
        problem: Problem,
        blueprint: Blueprint,
        circuit: Compiled,
        minibuckets: Sequence[MiniBucket] = (),
    ) -> Steps[SharedTree]:
        """Finish building, from the parts that the planner has already made."""
        graph = problem.graph
        lookaheads = []
        log_bound = math.inf
        proposal_power = _PROPOSAL_POWER if problem.question.maximize else 1.0
        power = _MODEL_POWER if problem.question.maximize and not problem.summed else 1.0
        if power != 1:
            sharpened = [Factor(f.scope, power * f.log_values) for f in graph.factors]
            graph = FactorGraph(graph.cardinalities, sharpened)
        if self.cutset:
            if not minibuckets:
                minibuckets = split_buckets(graph, self.lookahead_order, self.table_cells)
            is_split = len(minibuckets) > len(graph.cardinalities)
            for is_join_graph in (False, True) if is_split and self.is_mixed else (False,):
                lookahead = Lookahead(graph, minibuckets, is_join_graph=is_join_graph)
                if is_join_graph and self.log_beliefs:
                    lookahead.start_from(graph, np.array(self.log_beliefs))
                yield from lookahead.tighten(self.sweeps if is_split else 1)
                tables = [list(lookahead.lookaheads(v, proposal_power)) for v in self.cutset]
                lookaheads.append(tables)
                if not is_join_graph:  # only weighted mini-buckets give a bound
                    log_bound = lookahead.log_total / power
        shares = [1 - _JOIN_GRAPH_SHARE, _JOIN_GRAPH_SHARE] if len(lookaheads) == 2 else [1.0]
        proposal = LookaheadMixture(graph, lookaheads or [[]], shares)
        return SharedTree(problem.outputs, blueprint, circuit, proposal, log_bound)
