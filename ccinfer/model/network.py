"""A pgmpy model as a factor graph over integers, with the names that go with it."""

import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import TopologicalSorter

import numpy as np

from ccinfer.model.conditionals import find_conditionals
from ccinfer.model.factors import FactorMaker
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.links import Links
from ccinfer.model.record import ModelRecord
from ccinfer.model.rules import Logical
from ccinfer.model.spelling import no_such_variable
from ccinfer.support.arrays import Integers, log


@dataclass(frozen=True, eq=False)
class Network:
    """A converted model: `record` has it as the user gave it, and `graph` as inference needs it."""

    record: ModelRecord
    graph: FactorGraph
    is_bayesian: bool
    """If so, factor k is the conditional distribution of variable k, and sums to one."""
    template: "Network | None" = None
    """The first two slices of the dynamic network that this one unrolls."""
    links: Links = field(default_factory=dict)
    """For each gate, the hidden variables of its chain."""
    is_partial: bool = False
    """Whether some CPD has an undefined column, which is NaN in `record` and uniform in `graph`."""
    cell_orders: Mapping[int, Integers] = field(default_factory=dict)
    """For each table whose states were reordered, each cell's index in the user's table."""

    @property
    def names(self) -> Sequence[Hashable]:
        return self.record.names

    @property
    def states(self) -> Sequence[Sequence[Hashable]]:
        return self.record.states

    @property
    def visible(self) -> range:
        """The variables that have a name. The graph's others are the links of gates."""
        return range(len(self.names))

    @property
    def size(self) -> int:
        """The number of variables, with the links."""
        return len(self.graph.cardinalities)

    def family(self, variable: int) -> Sequence[int]:
        """Return a variable of a Bayesian network and then its parents, in its CPD's order."""
        scope, _ = self.record.tables[variable]
        return scope

    def links_of(self, variables: Iterable[int], *, only_logical: bool = False) -> list[int]:
        """Return the links of these gates. Those of a logical gate are functions of its inputs."""
        gates = [variable for variable in variables if variable in self.links]
        if only_logical:
            gates = [v for v in gates if isinstance(self.record.gates[v][1], Logical)]
        return [link for variable in gates for link in self.links[variable]]

    @cached_property
    def moral_graph(self) -> FactorGraph:
        """A graph with the neighbours that the model would have if its gates were tables."""
        if not self.links:
            return self.graph
        families = (sorted(self.family(variable)) for variable in self.visible)
        pairs = {pair for family in families for pair in itertools.combinations(family, 2)}
        return FactorGraph(dict(enumerate(map(len, self.states))), []).joining(pairs)

    @property
    def is_normalized(self) -> bool:
        """Whether pgmpy reports probabilities for this kind of model, and not raw products."""
        return self.is_bayesian or self.record.kind == "JunctionTree"

    def equals(self, other: "Network") -> bool:
        if self.names != other.names or self.states != other.states:
            return False
        if len(self.graph.factors) != len(other.graph.factors):
            return False
        pairs = zip(self.graph.factors, other.graph.factors, strict=True)
        return all(
            a.scope == b.scope and np.array_equal(a.log_values, b.log_values) for a, b in pairs
        )

    @cached_property
    def make_factor(self) -> FactorMaker:
        return FactorMaker(self.names, self.states)

    @cached_property
    def _numbers(self) -> dict[Hashable, int]:
        return {name: number for number, name in enumerate(self.names)}

    def number(self, name: Hashable) -> int:
        """Return the number of the variable with this name, or explain that there is none."""
        try:
            return self._numbers[name]
        except (KeyError, TypeError):
            raise no_such_variable(name, self.names) from None

    def relevant_graph(
        self, observed: Collection[int], wanted: Collection[int] | None
    ) -> FactorGraph:
        """Prune the barren variables: those with no observed or `wanted` descendant.

        If `wanted` is None, all are wanted.
        """
        if wanted is None or not self._cpd_indices:
            return self.graph
        graph = self.graph
        kept = self._ancestors([*observed, *wanted, *self._without_cpd])
        cpd_indices = self._cpd_indices
        kept_cpds = [cpd_indices[variable] for variable in kept if variable in cpd_indices]
        indices = sorted([*kept_cpds, *self._non_cpd_indices])
        cardinalities = {variable: graph.cardinalities[variable] for variable in sorted(kept)}
        return FactorGraph(cardinalities, [graph.factors[index] for index in indices])

    def dependent_on(
        self, variable: int, fixed: Collection[int], seen: Collection[int]
    ) -> set[int]:
        """Return the variables that are not d-separated from `variable`.

        `fixed` are those with a known state, and `seen` those with any kind of evidence.
        """
        ancestral = self.relevant_graph(seen, [variable])
        dependent = set(ancestral.without(fixed).distances([variable]))
        for other in self.topological_order:
            is_barren = other not in ancestral.cardinalities
            if is_barren and not dependent.isdisjoint(self.cpd(other).scope):
                dependent.add(other)
        return dependent

    def cpd(self, variable: int) -> Factor:
        return self.graph.factors[self._cpd_indices[variable]]

    @property
    def is_directed(self) -> bool:
        """Whether every factor is a CPD and every variable has one, as in some Markov networks."""
        return not self._without_cpd and not self._non_cpd_indices

    @cached_property
    def topological_order(self) -> list[int]:
        """The variables that have a conditional distribution, in topological order."""
        parents = {v: set(self.cpd(v).scope) - {v} for v in self._cpd_indices}
        return [v for v in TopologicalSorter(parents).static_order() if v in parents]

    def intervened(self, interventions: Iterable[tuple[int, int]]) -> "Network":
        """Apply the do-operator: each of these variables loses its parents, and takes a state."""
        if not interventions:
            return self
        sizes = self.graph.cardinalities
        factors = list(self.graph.factors)
        for variable, state in interventions:
            factors[variable] = Factor((variable,), log(np.arange(sizes[variable]) == state))
        return replace(self, graph=FactorGraph(sizes, factors), template=None)  # slices now differ

    def _ancestors(self, variables: Iterable[int]) -> set[int]:
        ancestors = set()
        waiting = list(variables)
        while waiting:
            variable = waiting.pop()
            if variable not in ancestors:
                ancestors.add(variable)
                if variable in self._cpd_indices:
                    waiting += self.cpd(variable).scope
        return ancestors

    @cached_property
    def _cpd_indices(self) -> Mapping[int, int]:
        """For each variable that has a conditional distribution, the index of that factor."""
        if self.is_bayesian:
            return {variable: variable for variable in self.graph.cardinalities}
        return find_conditionals(self.graph)

    @cached_property
    def _non_cpd_indices(self) -> set[int]:
        return set(range(len(self.graph.factors))) - set(self._cpd_indices.values())

    @cached_property
    def _without_cpd(self) -> set[int]:
        return self.graph.cardinalities.keys() - self._cpd_indices.keys()
