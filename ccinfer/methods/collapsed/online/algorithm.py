"""The paper's Algorithm 2: compile until the circuit is too large, then sample and condition.

Each sample has circuits of its own, so the variables sampled can differ from one to the next.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.circuit import Circuit, posterior
from ccinfer.engine.estimate import Tally
from ccinfer.methods.collapsed.online.determinism import Domains, Oracle
from ccinfer.methods.collapsed.online.likeliest import Likeliest
from ccinfer.methods.collapsed.online.policies import Policy, PolicyContext
from ccinfer.methods.collapsed.online.proposals import Proposal, blend
from ccinfer.methods.collapsed.online.schedule import Schedule
from ccinfer.methods.collapsed.online.situation import Situation
from ccinfer.methods.collapsed.sampler import Leaves, SampleTree
from ccinfer.model.graph import Factor
from ccinfer.model.outputs import Outputs
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, Integers
from ccinfer.support.budget import Budget

_CHOICES_REMEMBERED = 500_000
# Limits on the cache of nodes, which holds their circuits too.
_MOST_NODES_KEPT = 256
_SHARE_FOR_NODES = 0.05  # of the memory
_BYTES_PER_VARIABLE = 500  # in one node, for its states, its layer and its marginal
_SMALLEST_POPULATION = 8  # a smaller one gains less than lone samples do from the nodes kept


class _Operand(NamedTuple):
    """The circuit of one factor, or of a product of several."""

    circuit: Circuit
    variables: frozenset[int]
    frontier: frozenset[int]
    """The variables that other operands have too."""


@dataclass(frozen=True)
class _SampleInProgress:
    """A partial sample, and the circuits compiled for it after `step` products."""

    step: int = 0
    operands: Mapping[int, _Operand] = field(default_factory=dict)
    domains: Domains = field(default_factory=dict)
    assignment: Mapping[int, int] = field(default_factory=dict)
    """The states that were sampled, and those that they entail."""
    sampled: tuple[tuple[int, int], ...] = ()
    """Each sampled variable with its state, in order."""
    probability: float = 1.0
    """The proposal's probability of drawing `sampled`."""
    expert_weights: Floats | float = 1.0
    """The weight of each expert in the proposal's mixture. See `proposals.blend`."""


class Choice(NamedTuple):
    """An inner node of the sample tree."""

    progress: _SampleInProgress
    variable: int
    proposal: Floats
    expert_weights: Floats
    """For each state, the experts' weights once it has been drawn."""


class Sample(NamedTuple):
    """A leaf of the sample tree. A rejected one has no mass."""

    sampled: tuple[tuple[int, int], ...]
    tally: Tally


Node = Choice | Sample


class OnlineTree(SampleTree[Sequence[Node]]):
    """The sample tree in which a policy picks each variable, given the sample so far."""

    def __init__(
        self,
        context: PolicyContext,
        schedule: Schedule,
        outputs: Outputs,
        *,
        backend: CircuitBackend,
        policy: Policy,
        proposal: Proposal,
        oracle: Oracle,
        memory: float,
    ) -> None:
        self.output_count = outputs.count
        self.seconds = 0.0  # since the round began
        self._costs = backend.costs
        for_edges = backend.costs.online_bytes_per_edge * context.size_limit
        self._bytes_per_node = for_edges + _BYTES_PER_VARIABLE * (1 + len(context.tree.order))
        self._graph = context.graph
        self._size_limit = context.size_limit
        self._largest_product = max(1, context.largest_product)
        self._schedule = schedule
        self._outputs = outputs
        self._policy = policy
        self._proposal = proposal
        self._oracle = oracle
        self._compile = cache(backend.compiler(context.graph, context.tree))
        self._most_states = max(context.graph.cardinalities.values(), default=1)
        self._root: Node | None = None
        # Asking once for each node keeps the tree intact even if a user's policy is random.
        self._choices: dict[int, int] = {}
        room = _SHARE_FOR_NODES * memory / self._bytes_per_node
        self._node_cache = Likeliest[tuple[Node, float]](int(min(_MOST_NODES_KEPT, room)))

    def affordable(self, seconds: float, memory: float, past_cost: float) -> tuple[int, int]:
        count = int(min(seconds / past_cost, memory / self._bytes_per_node))
        return (count, count) if count >= _SMALLEST_POPULATION else (1, 1)

    def root(self, budget: Budget) -> Sequence[Node]:
        if self._root is None:
            self._root = self._restrict(_SampleInProgress(), None, budget)
        self.seconds = costs.SECONDS_PER_ONLINE_STEP
        return [self._root]

    def branch(self, particles: Sequence[Node], weights: Floats) -> Floats | None:
        if all(isinstance(node, Sample) for node in particles):
            return None
        ratios = np.zeros((len(particles), self._most_states))
        for row, node in zip(ratios, particles, strict=True):
            proposal = node.proposal if isinstance(node, Choice) else [1.0]  # a leaf carries on
            row[: len(proposal)] = proposal
        return ratios

    def descend(
        self, particles: Sequence[Node], parents: Integers, states: Integers, budget: Budget
    ) -> Sequence[Node]:
        children = []
        for parent, state in zip(parents.tolist(), states.tolist(), strict=True):
            node = particles[parent]
            children.append(self.child(node, state, budget) if isinstance(node, Choice) else node)
        return children

    def evaluate(
        self, particles: Sequence[Node], paths: Integers, log_multipliers: Floats, budget: Budget
    ) -> Leaves:
        leaves = [node.tally for node in particles if isinstance(node, Sample)]
        tallies = [Tally.zero(self.output_count)] * len(log_multipliers)
        for index, row in enumerate(log_multipliers):
            for leaf, log_multiplier in zip(leaves, row, strict=True):
                tallies[index] += Tally(leaf.log_mass + log_multiplier, leaf.posteriors)
        return Leaves(np.array([leaf.log_mass for leaf in leaves]), tallies, self.seconds)

    def child(self, choice: Choice, state: int, budget: Budget) -> Node:
        """Fix the chosen variable to `state`, and compile on to the next choice or to a leaf."""
        progress, variable, proposal, expert_weights = choice
        sampled = (*progress.sampled, (variable, state))
        probability = progress.probability * proposal[state]
        before = self.seconds
        cached = self._node_cache.get(sampled)
        if cached is None:
            domains = {**progress.domains, variable: np.arange(len(proposal)) == state}
            progress = replace(
                progress,
                domains=domains,
                sampled=sampled,
                probability=probability,
                expert_weights=expert_weights[state],
            )
            self.seconds = 0.0
            cached = self._restrict(progress, variable, budget), self.seconds
            self._node_cache.offer(sampled, cached, probability)
        node, seconds = cached
        self.seconds = before + seconds  # even if it was kept, so that a seed repeats anywhere
        return node

    def _restrict(self, progress: _SampleInProgress, variable: int | None, budget: Budget) -> Node:
        """Assign every variable that has one state left (literal entailment), and go on."""
        self.seconds += self._costs.online_seconds_per_edge * self._oracle.size
        domains = self._oracle.narrow(progress.domains, variable)
        if domains is None:
            return self._rejected(progress)
        assignment = dict(progress.assignment)
        for other in domains.keys() - assignment.keys():
            if domains[other].sum() == 1:
                assignment[other] = int(domains[other].argmax())
        return self._advance(replace(progress, domains=domains, assignment=assignment), budget)

    def _advance(self, progress: _SampleInProgress, budget: Budget) -> Node:
        """Multiply until a circuit is too large or would become so, or the model is compiled."""
        operands = dict(progress.operands)
        products = self._schedule.products
        first_product = len(self._graph.factors)

        def conditioned(index: int) -> _Operand:
            """Return an operand, compiled if need be, with the assigned variables fixed."""
            if index not in operands:
                factor = self._graph.factors[index]
                scope = frozenset(factor.scope)
                operands[index] = _Operand(self._compile(factor), scope, scope)
            circuit, variables, frontier = operands[index]
            fixed = variables & progress.assignment.keys()
            if fixed:
                circuit = circuit.condition({v: progress.assignment[v] for v in sorted(fixed)})
                operands[index] = _Operand(circuit, variables - fixed, frontier - fixed)
            return operands[index]

        for step in itertools.count(progress.step):
            budget.check_time()
            here = replace(progress, step=step, operands=operands)
            if step:
                newest = conditioned(first_product + step - 1)
                if self._is_too_large(newest):
                    return self._choose(here, newest, budget)
            if step == len(products):
                break
            indices = products[step].operands
            scope = products[step].scope
            pair = list(map(conditioned, indices))
            if self._could_blow_up(pair):
                wider = max(pair, key=lambda operand: len(operand.frontier))
                return self._choose(here, wider, budget)
            circuit, variables, _ = operands.pop(indices[0])
            for index in indices[1:]:
                other = operands.pop(index)
                circuit = circuit.multiply(other.circuit)
                variables = variables | other.variables
            operands[first_product + step] = _Operand(circuit, variables, variables & scope)
        return self._finish(progress, newest, budget)

    def _could_blow_up(self, pair: Sequence[_Operand]) -> bool:
        """Tell whether the product might be too large.

        This is decided before multiplying, since a failed allocation would end the process.
        """
        if len(pair) < 2:
            return False
        left, right = pair
        largest = self._largest_product
        is_wide = self._graph.cells(left.frontier | right.frontier) > largest
        return is_wide and left.circuit.size * right.circuit.size > largest

    def _is_too_large(self, operand: _Operand) -> bool:
        """Tell whether it exceeds the size limit, and add the price of one step to `seconds`."""
        self.seconds += costs.SECONDS_PER_ONLINE_STEP
        if not operand.variables or self._size_limit == math.inf:
            return False
        return operand.circuit.size > self._size_limit

    def _choose(self, progress: _SampleInProgress, operand: _Operand, budget: Budget) -> Node:
        """Ask the policy for a variable of `operand`, and the proposal for its distribution."""
        situation = Situation(
            operand.circuit,
            sorted(operand.variables),
            operand.frontier,
            progress.assignment,
            partial(self._uncompiled, progress.step),
            budget,
        )
        if situation.plain_count[0] == -math.inf:
            return self._rejected(progress)
        key = hash(progress.sampled)
        variable = self._choices[key] if key in self._choices else self._policy(situation)
        if len(self._choices) < _CHOICES_REMEMBERED:
            self._choices[key] = variable
        possible = (situation.marginals[variable] > 0) & progress.domains.get(variable, True)
        advice = self._proposal(situation, variable) * possible
        proposal, expert_weights = blend(advice, progress.expert_weights)
        self.seconds += situation.counts * self._seconds_to_count(operand)
        if not possible.any():
            return self._rejected(progress)
        return Choice(progress, variable, proposal / proposal.sum(), expert_weights)

    def _uncompiled(self, step: int) -> list[Factor]:
        return [self._graph.factors[index] for index in self._schedule.factors_after(step)]

    def _seconds_to_count(self, operand: _Operand) -> float:
        for_edges = self._costs.online_seconds_per_edge * operand.circuit.size
        return for_edges + self._costs.online_seconds_per_variable * len(operand.variables)

    def _finish(self, progress: _SampleInProgress, operand: _Operand, budget: Budget) -> Sample:
        """Count the last circuit, for the sample's mass and its posteriors."""
        self.seconds += self._seconds_to_count(operand)
        log_mass, marginals = operand.circuit.count({})
        if log_mass == -math.inf:
            return self._rejected(progress)
        posteriors = np.zeros(self.output_count)
        for scope, place in self._outputs.positions.items():
            free = tuple(variable for variable in scope if variable not in progress.assignment)
            cells = tuple(progress.assignment.get(variable, slice(None)) for variable in scope)
            table = posterior(operand.circuit, marginals, free, self._graph.shape(free), budget)
            posteriors[place].reshape(self._graph.shape(scope))[cells] = table
        return Sample(progress.sampled, Tally(log_mass, posteriors))

    def _rejected(self, progress: _SampleInProgress) -> Sample:
        return Sample(progress.sampled, Tally.zero(self.output_count))
