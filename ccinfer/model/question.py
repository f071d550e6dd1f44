"""What is being asked of a network, and the smallest graph that answers it."""

import copy
import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ccinfer.errors import ImpossibleEvidenceError
from ccinfer.model.conversion import to_likelihood, to_pgmpy
from ccinfer.model.dynamic import warn_of_static
from ccinfer.model.functions import Functions, find_functions
from ccinfer.model.graph import Factor, FactorGraph, Scope
from ccinfer.model.network import Network
from ccinfer.model.outputs import Outputs
from ccinfer.model.simplify import Simplified, condition, simplify
from ccinfer.model.spelling import listed, spelt
from ccinfer.model.states import StateFinder, find_state, is_missing_value
from ccinfer.model.undefined import check_defined
from ccinfer.support.arrays import log
from ccinfer.support.garbage import collector_paused

Likelihoods = tuple[tuple[int, tuple[float, ...]], ...]
"""Pairs of a variable and a log weight for each of its states."""


@dataclass(frozen=True)
class Evidence:
    """Observed states and likelihoods, in a form that compares and hashes by value."""

    states: tuple[tuple[int, int], ...] = ()
    log_likelihoods: Likelihoods = ()
    interventions: tuple[tuple[int, int], ...] = ()
    subsets: Likelihoods = ()
    """For a variable known to be in one of several states: 0 for those, and -inf for others."""

    @property
    def likelihoods(self) -> Likelihoods:
        return self.log_likelihoods + self.subsets

    @cached_property
    def variables(self) -> list[int]:
        return [v for v, _ in (*self.states, *self.likelihoods, *self.interventions)]

    def updated(
        self,
        network: Network,
        evidence: object,
        virtual_evidence: object = None,
        do: object = None,
        numbers: str = "auto",
    ) -> "Evidence":
        """Check a user's arguments, and replace the parts that are not None."""
        states = self.states
        likelihoods = self.log_likelihoods
        interventions = self.interventions
        subsets = self.subsets
        if evidence is not None:
            states, subsets = _read_states(network, evidence, "evidence", numbers)
        if virtual_evidence is not None:
            likelihoods = _read_likelihoods(network, virtual_evidence)
        if do is not None:
            interventions, several = _read_states(network, do, "do", numbers)
            if several:
                variable, _ = several[0]
                raise ValueError(f"do must set {network.names[variable]!r} to a single state.")
            warn_of_static(network, dict(interventions))
        if interventions and not network.is_bayesian:
            raise ValueError(
                f"do needs a Bayesian network, whose arcs say what causes what, "
                f"not a {network.record.kind}."
            )
        check_defined(network, states, interventions)
        return Evidence(states, likelihoods, interventions, subsets)

    def impossible(self, network: Network) -> ImpossibleEvidenceError:
        """Return the error for Z = 0. It blames the evidence only if that may be the cause."""
        consequence = "so the model gives every state probability zero."
        if not network.is_bayesian:
            for factor in network.graph.factors:
                if factor.log_values.max() == -np.inf:
                    names = listed([network.names[variable] for variable in factor.scope])
                    return ImpossibleEvidenceError(
                        f"The factor over [{names}] is all zeros, {consequence}"
                    )
        for variable, logs in self.log_likelihoods:
            if max(logs) == -np.inf:
                return ImpossibleEvidenceError(
                    f"The virtual evidence on {spelt(network.names[variable])} is all zeros, "
                    "which is impossible."
                )
        if not self.variables:
            return ImpossibleEvidenceError(f"The factors contradict each other, {consequence}")
        return ImpossibleEvidenceError()

    def before(self, end: int) -> "Evidence":
        """Keep what is known of the variables with lower numbers, such as earlier slices."""

        def kept(pairs: tuple[tuple[int, Any], ...]) -> tuple[tuple[int, Any], ...]:
            return tuple(pair for pair in pairs if pair[0] < end)

        parts = self.states, self.log_likelihoods, self.interventions, self.subsets
        return Evidence(*map(kept, parts))

    def check_unobserved(self, network: Network, variables: Iterable[int]) -> None:
        both = [network.names[v] for v in sorted(dict(self.states).keys() & variables)]
        if both:
            raise ValueError(
                f"Can't have the same variables in both `variables` and `evidence`: {listed(both)}."
            )

    def carried_over(self, old: Network, new: Network) -> "Evidence":
        """Translate this evidence, by names, from a network to an edited version of it."""

        def named(states: Iterable[tuple[int, int]]) -> dict[Hashable, Hashable]:
            return {old.names[v]: old.states[v][state] for v, state in states}

        likelihoods = [to_pgmpy(old, [v], np.exp(logs)) for v, logs in self.log_likelihoods]
        subsets = {
            old.names[v]: set(itertools.compress(old.states[v], np.exp(logs)))
            for v, logs in self.subsets
        }
        observed = {**named(self.states), **subsets}
        return self.updated(new, observed, likelihoods, named(self.interventions))


def _read_states(
    network: Network, given: object, argument: str, numbers: str
) -> tuple[tuple[tuple[int, int], ...], Likelihoods]:
    """Return the variables that a user's dict gives one state, and those that it gives a set."""
    if not hasattr(given, "items"):
        raise ValueError(f"{argument} must be a dict of variables and their states, not {given!r}.")
    single_states = []
    subsets = []
    for name, value in given.items():
        variable = network.number(name)
        states = network.states[variable]
        if isinstance(value, list | set | tuple | frozenset):
            finder = StateFinder(name, states, numbers=numbers)
            if finder.is_several(value):
                subsets.append((variable, tuple(log(finder.find_all(value)).tolist())))
                continue
        if argument == "do" or not is_missing_value(states, value):
            single_states.append((variable, find_state(name, states, value, numbers)))
    return tuple(sorted(single_states)), tuple(sorted(subsets))


def _read_likelihoods(network: Network, factors: object) -> Likelihoods:
    if not isinstance(factors, Iterable) or isinstance(factors, str | Mapping):
        raise ValueError("virtual_evidence must be a list of TabularCPDs or DiscreteFactors.")
    likelihoods = [to_likelihood(network, factor) for factor in factors]
    return tuple(sorted((f.scope[0], tuple(f.log_values.tolist())) for f in likelihoods))


def read_variables(network: Network, names: Iterable[Hashable]) -> tuple[int, ...]:
    """Check a user's list of names, and return the numbers of those variables."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise TypeError(f"variables must be a list of names, such as [{names!r}].")
    variables = [network.number(name) for name in names]
    if len(set(variables)) < len(variables):
        twice = next(v for k, v in enumerate(variables) if v in variables[:k])
        raise ValueError(f"The variable {network.names[twice]!r} is listed twice.")
    # A set has an order that changes from process to process.
    return tuple(sorted(variables) if isinstance(names, set | frozenset) else variables)


@dataclass(frozen=True)
class Question:
    evidence: Evidence
    variables: tuple[int, ...] | None = None
    """The variables whose marginals are wanted, in increasing order, or None for all of them."""
    joint: bool = False
    maximize: bool = False
    """Whether their most probable joint state is wanted, and no posterior."""
    order: str | tuple[int, ...] | None = None
    """The user's elimination order, which never changes an answer."""
    draws: int = 0
    """How many samples from the posterior are wanted."""
    with_total: bool = True
    """Whether Z is wanted. If not, what has no bearing on the posteriors may be left out."""
    families: tuple[int, ...] = ()
    """The factors of the network whose joints are wanted too."""

    @classmethod
    def about(
        cls, variables: Sequence[int], evidence: Evidence, *, joint: bool = False, **others: Any
    ) -> "Question":
        return cls(evidence, tuple(sorted(variables)), joint and len(variables) > 1, **others)

    def answers(self, other: "Question") -> bool:
        """Tell whether an answer to this question contains one to the other."""
        if self.maximize or other.maximize:
            return self == other
        if self.evidence != other.evidence:
            return False
        if other.joint and not self.joint:
            return False
        if other.with_total and not self.with_total:
            return False
        if self.variables is None or other.variables is None:
            return self.variables is None
        return set(other.variables) <= set(self.variables)


class Problem:
    """A question, reduced to some posteriors of a simplified graph."""

    def __init__(self, network: Network, question: Question, simplified: Simplified) -> None:
        self.network = network
        self.question = question
        self.simplified = simplified
        self.variables = list(network.visible if question.variables is None else question.variables)

        images = [] if question.maximize else [simplified.images[v] for v in self.variables]
        scopes: list[Scope] = [(v,) for v, _ in images if v is not None]
        if question.joint:
            scopes.append(self.simplified.scope_of(self.variables))
        scopes += (simplified.scope_of(network.graph.factors[k].scope) for k in question.families)
        self.outputs = Outputs(simplified.graph, scopes)
        self.focus = () if question.variables is None else self.simplified.scope_of(self.variables)
        """The variables of `graph` that the work should centre on, if any."""
        self.maximized = self.focus if question.maximize else ()
        self.summed = self.graph.cardinalities.keys() - self.focus if question.maximize else set()
        """The variables that are summed out before the others are maximised."""
        self.observed = question.evidence.variables
        """The variables of the network that have any kind of evidence."""

    @property
    def named_variables(self) -> list[int]:
        """The wanted variables without the links of gates, which a search may maximise too."""
        return [variable for variable in self.variables if variable in self.network.visible]

    @cached_property
    def graph(self) -> FactorGraph:
        return self.simplified.graph.mentioning_all()

    @cached_property
    def sums_one_term(self) -> bool:
        """Whether the maximised variables determine all others, so that marginal MAP is MPE."""
        return self.graph.determined_by(self.focus) >= self.summed

    @property
    def log_upper_bound(self) -> float:
        """An upper bound on log Z: in a directed model, the sum of the largest log-likelihoods."""
        if not self.network.is_directed:
            return math.inf
        return sum(max(logs) for _, logs in self.question.evidence.log_likelihoods)

    @property
    def centre(self) -> Scope:
        """The query variables, or else the last one: the paper's orders and policies need one."""
        return self.focus or tuple(self.graph.cardinalities)[-1:]

    @property
    def topological_order(self) -> list[int]:
        """The variables of `graph`, in the order of the network's arcs as far as it has any."""
        images = self.simplified.images
        variables = self.graph.cardinalities
        merged = (images[v].variable for v in self.network.topological_order if v in images)
        ordered = [v for v in merged if v is not None and v in variables]
        return list(dict.fromkeys([*ordered, *variables]))

    @cached_property
    def functions(self) -> Functions:
        return self.functions_given(())

    def functions_given(self, given: Collection[int]) -> Functions:
        order = self.topological_order if self.network.is_directed else None
        return find_functions(self.graph, order, given)

    @cached_property
    def structure(self) -> FactorGraph:
        """The graph to plan on, in which the variables of a wanted joint are neighbours."""
        return self.graph.joining(self.outputs.positions)

    def split(self, groups: Sequence[Sequence[int]]) -> list["Problem"]:
        """Return a problem for each group of variables. No factor may span two groups."""
        if len(groups) == 1:
            return [self]
        problems = []
        for graph in self.graph.split(groups):
            part = copy.copy(self)
            variables = graph.cardinalities
            # These two are cached, and describe the whole graph.
            vars(part).pop("structure", None)
            vars(part).pop("functions", None)
            part.graph = graph
            part.focus = tuple(variable for variable in self.focus if variable in variables)
            scopes = (scope for scope in self.outputs.positions if scope[0] in variables)
            part.outputs = Outputs(graph, scopes)
            problems.append(part)
        return problems


def graph_for(network: Network, question: Question) -> FactorGraph:
    """Apply the interventions, prune barren variables, and add the virtual evidence."""
    evidence = question.evidence
    intervened = network.intervened(evidence.interventions)
    graph = intervened.relevant_graph(evidence.variables, question.variables)
    likelihoods = [Factor((v,), np.array(logs)) for v, logs in evidence.likelihoods]
    if not likelihoods:
        return graph
    return FactorGraph(graph.cardinalities, [*graph.factors, *likelihoods])


@collector_paused()
def pose(
    network: Network, question: Question, graph: FactorGraph | None = None, *, thorough: bool = True
) -> Problem:
    """Turn a question into a problem: condition on the evidence and, if `thorough`, simplify."""
    fixed = dict(question.evidence.interventions + question.evidence.states)
    graph = graph or graph_for(network, question)
    try:
        simplified = simplify(graph, fixed) if thorough else condition(graph, fixed)
    except ImpossibleEvidenceError:
        raise question.evidence.impossible(network) from None
    return Problem(network, question, simplified)


@collector_paused()
def layout_for(network: Network, question: Question) -> Problem:
    """Return a problem with no factors, to hold an answer that was found without posing one."""
    sizes = network.graph.cardinalities
    wanted = network.visible if question.variables is None else question.variables
    wanted_sizes = {variable: sizes[variable] for variable in wanted}
    return Problem(network, question, condition(FactorGraph(wanted_sizes, []), {}))
