"""The network that learning starts from: the model's CPDs, and initial ones where it has none."""

import copy
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence, Set
from dataclasses import replace
from typing import Any, TypeAlias, cast

import networkx as nx
import numpy as np
import pandas as pd
from pgmpy.base import DAG
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork

from ccinfer.errors import TooLargeError, UnsupportedModelError, warn
from ccinfer.model.cells import cells_of, factorize
from ccinfer.model.conversion import to_network, variables_of
from ccinfer.model.dynamic import slice_of
from ccinfer.model.factors import FactorMaker
from ccinfer.model.implicit import BOOLEAN, ImplicitCPD
from ccinfer.model.network import Network
from ccinfer.model.question import read_variables
from ccinfer.model.spelling import listed, no_such_variable, spelt
from ccinfer.model.states import StateFinder, in_order
from ccinfer.model.undefined import describe_column, undefined_columns
from ccinfer.support.arrays import Floats

Structure: TypeAlias = DiscreteBayesianNetwork | DynamicBayesianNetwork | DAG
"""A directed model, which may lack some or all of its CPDs."""

_MAX_CPD_ENTRIES = 2**26


class InitialNetwork:
    """The model as a `network`, with a CPD for every variable. `with_cpd` had one already."""

    def __init__(self, model: Structure, frame: pd.DataFrame, rng: np.random.Generator) -> None:
        self._is_dynamic = isinstance(model, DynamicBayesianNetwork)
        is_static = isinstance(model, DiscreteBayesianNetwork) or type(model) is DAG
        if not (self._is_dynamic or is_static):
            advice = " Call its to_dag first." if hasattr(model, "to_dag") else ""
            raise UnsupportedModelError(
                "Learning needs a DiscreteBayesianNetwork, a DynamicBayesianNetwork or a DAG, "
                f"not {type(model).__name__}.{advice}"
            )
        names = variables_of(model)
        columns = _pooled_over_time(frame) if self._is_dynamic else dict(frame.items())
        unknown = sorted(columns.keys() - set(names), key=str)
        if unknown:
            raise no_such_variable(unknown[0], names)
        hidden = {name for name in names if name not in columns or columns[name].isna().all()}
        with_cpd = _names_with_cpd(model, names)
        if not with_cpd.issuperset(names):
            model = _with_initial_cpds(model, names, with_cpd, columns, hidden, rng)
        self.network = to_network(model)
        self.with_cpd = {self.network.number(name) for name in with_cpd}
        self._hidden = {self.network.number(name) for name in hidden}

    def read_fixed(self, names: Iterable[Hashable]) -> Collection[int]:
        """Check the argument `fixed`, and return its variables."""
        if self._is_dynamic and isinstance(names, Iterable) and not isinstance(names, str):
            nodes = {name[0] for name in cast(Any, self.network.names)}
            pairs = []
            for name in names:
                if name in nodes:  # a bare name means every slice
                    pairs += [(name, 0), (name, 1)]
                else:
                    pairs.append(_in_template(name))
            names = dict.fromkeys(pairs)
        fixed = read_variables(self.network, names)
        lacking = [self.network.names[v] for v in fixed if v not in self.with_cpd]
        if lacking:
            raise ValueError(f"fixed names {listed(lacking)}, for which the model has no CPD.")
        for child, parents in undefined_columns(self.network):
            if child in fixed:
                column = describe_column(self.network, child, parents)
                raise ValueError(f"{column}, so it cannot be among the fixed ones.")
        return fixed

    def with_symmetry_broken(self, learned: Collection[int], rng: np.random.Generator) -> Network:
        """Return the network, with noise in the CPDs that treat two hidden states alike.

        EM never separates two states of a hidden variable that all its children treat alike.
        """
        network = self.network
        tables = {
            family[0]: table
            for family, table in network.record.tables
            if isinstance(table, np.ndarray)
        }
        children_of: dict[int, list[int]] = {variable: [] for variable in self._hidden}
        for child in network.visible:
            for parent in children_of.keys() & network.family(child)[1:]:
                children_of[parent].append(child)

        symmetric: set[int] = set()
        for variable, children in sorted(children_of.items()):
            if not children or any(child not in tables for child in children):
                continue
            size = len(network.states[variable])
            blocks = []  # each with a row for each state of the hidden variable
            for child in children:
                axis = network.family(child).index(variable)
                blocks.append(tables[child].swapaxes(0, axis).reshape(size, -1))
            if len(np.unique(np.hstack(blocks), axis=0)) < size:
                symmetric.update(children)
        if not symmetric:
            return network

        entries = list(network.record.tables)
        for child in sorted(symmetric.intersection(learned)):
            table = tables[child] * _initial_table(tables[child].shape, rng)
            entries[child] = network.family(child), table / table.sum(axis=0)
        return to_network(replace(network.record, tables=entries).build())


def as_model(
    network: Network, original: Structure
) -> DiscreteBayesianNetwork | DynamicBayesianNetwork:
    """Build the learned model, with the original's roles and other attributes."""
    model = network.record.build()
    model.graph.update(copy.deepcopy(original.graph))
    for node, attributes in original.nodes.items():
        model.nodes[node].update(copy.deepcopy(attributes))
    for edge, attributes in original.edges.items():
        model.edges[edge].update(copy.deepcopy(attributes))
    return model


def states_in(column: pd.Series) -> list[Hashable]:
    """Return the distinct states that a column names, in its sets and lists too, in order."""
    _, cells = factorize(column)
    states = []
    for cell in cells:
        for state in cell if isinstance(cell, list | set) else [cell]:
            states.append(state.item() if isinstance(state, np.generic) else state)
    # A column of integers turns into floats as soon as it has a gap.
    if all(isinstance(state, float) and state.is_integer() for state in states):
        states = list(map(int, states))
    distinct = list(dict.fromkeys(states))
    return [distinct[index] for index in in_order(distinct)]


def _in_template(name: Any) -> tuple[Hashable, int]:
    """Map a pair (node, slice) into the template, whose slice 1 stands for all later ones."""
    time = slice_of(name)
    return name[0], min(time, 1)


def _pooled_over_time(frame: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """Give both slices of a node the cells of all its columns."""
    positions_of = defaultdict(list)
    for position, name in enumerate(frame.columns):
        node, _ = _in_template(name)
        positions_of[node].append(position)
    first_slice = min(map(slice_of, frame.columns), default=0)
    if first_slice > 0:
        warn(
            f"The first slice in X is {first_slice}, so the slices before it count as unobserved. "
            "If the sequences start there, number their slices from 0.",
            UserWarning,
        )
    dtypes = frame.dtypes.tolist()
    columns: dict[Hashable, pd.Series] = {}
    for node, positions in positions_of.items():
        cells = pd.Series(cells_of(frame, positions))
        categorical = {dtypes[k] for k in positions if isinstance(dtypes[k], pd.CategoricalDtype)}
        if len(categorical) == 1:
            dtype = categorical.pop()
            if cells.dropna().isin(dtype.categories).all():
                cells = cells.astype(dtype)
        columns[node, 0] = columns[node, 1] = cells
    return columns


def _parents(model: Structure, name: Hashable) -> list[Any]:
    return list(model.predecessors(name)) if name in model else []


def _twin(model: Structure, name: Any) -> Hashable | None:
    """Return the same node in the other slice, if it has the same parents there."""
    if not isinstance(model, DynamicBayesianNetwork):
        return None
    time = name[1]
    other_time = 1 - time
    shift = other_time - time
    twin = (name[0], other_time)
    shifted_parents = {(parent[0], parent[1] + shift) for parent in _parents(model, name)}
    return twin if shifted_parents == set(_parents(model, twin)) else None


def _names_with_cpd(model: Structure, names: Sequence[Hashable]) -> set[Hashable]:
    """Return the variables that have a CPD, or can borrow their twin's."""
    owners = {cpd.variable for cpd in getattr(model, "cpds", [])}
    return {name for name in names if name in owners or (_twin(model, name) or name) in owners}


def _with_initial_cpds(
    model: Structure,
    names: Sequence[Hashable],
    with_cpd: Set[Hashable],
    columns: dict[Hashable, pd.Series],
    hidden: Set[Hashable],
    rng: np.random.Generator,
) -> DiscreteBayesianNetwork | DynamicBayesianNetwork:
    """Return a copy with the missing CPDs: random around hidden variables, and else uniform."""
    states = _states_of_all(model, names, columns)
    numbers = {name: number for number, name in enumerate(names)}
    tables = []
    for name in names:
        if name in with_cpd:
            continue
        twin = _twin(model, name)
        if twin is not None and numbers[twin] < numbers[name]:
            continue  # it borrows the CPD that its twin has just got
        family = [name, *_parents(model, name)]
        scope = [numbers[member] for member in family]
        shape = [len(states[variable]) for variable in scope]
        if np.prod(shape, dtype=float) > _MAX_CPD_ENTRIES:
            raise TooLargeError(
                f"The CPD of {spelt(name)} would have the shape {shape}, which is too large. "
                "Discretise its columns."
            )
        tables.append((scope, _initial_table(shape, None if hidden.isdisjoint(family) else rng)))
    make_factor = FactorMaker(names, states)
    completed = _as_bayesian_network(model) if type(model) is DAG else copy.copy(model)
    new_cpds = [make_factor(scope, table, is_cpd=True) for scope, table in tables]
    completed.cpds = [*new_cpds, *getattr(model, "cpds", [])]
    return completed


def _states_of_all(
    model: Structure, names: Sequence[Any], columns: dict[Hashable, pd.Series]
) -> list[Sequence[Hashable]]:
    """Return each variable's states: from its CPD, or a child's, or else from the data."""
    cpds = getattr(model, "cpds", [])
    declared = {
        name: states
        for cpd in cpds
        for name, states in cpd.state_names.items()
        if name in cpd.variables and not _is_only_presumed(cpd, name, columns.get(name))
    }
    declared |= {cpd.variable: cpd.state_names[cpd.variable] for cpd in cpds}
    if isinstance(model, DynamicBayesianNetwork):  # both slices have the states of the first
        declared = {(name[0], 0): states for name, states in declared.items()}
        names = [(name[0], 0) for name in names]
    return [
        declared.get(name) or _undeclared_states(model, name, columns.get(name)) for name in names
    ]


def _is_only_presumed(cpd: TabularCPD, parent: Hashable, column: pd.Series | None) -> bool:
    """Whether a gate has its default states, False and True, for a parent whose data has others."""
    if not isinstance(cpd, ImplicitCPD) or column is None:
        return False
    if tuple(cpd.state_names[parent]) != BOOLEAN:
        return False
    finder = StateFinder(parent, BOOLEAN)
    return any(
        finder.named(state) is None and finder.as_code(state) is None for state in states_in(column)
    )


def _as_bayesian_network(dag: DAG) -> DiscreteBayesianNetwork:
    network = DiscreteBayesianNetwork()
    nx.DiGraph.add_nodes_from(network, ((node, {}) for node in dag.nodes))
    nx.DiGraph.add_edges_from(network, dag.edges)
    network.latents = set(dag.latents)
    return network


def _undeclared_states(
    model: Structure, name: Hashable, column: pd.Series | None
) -> Sequence[Hashable]:
    """Take the states from the column's categories, the node's cardinality, or the cells."""
    if column is not None and isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories.tolist())
    size = model.nodes.get(name, {}).get("cardinality")
    if size is not None:
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(
                f"The cardinality of {spelt(name)} must be a positive integer, not {size!r}."
            )
        return list(range(size))
    seen = [] if column is None else states_in(column)
    if not seen:
        raise ValueError(
            f"The variable {spelt(name)} is never observed, so its states are unknown. Give it a "
            f"CPD, or state its cardinality: model.nodes[{spelt(name)}]['cardinality'] = 2."
        )
    return seen


def _initial_table(shape: Sequence[int], rng: np.random.Generator | None) -> Floats:
    """Return a uniform CPD, or with `rng` an uneven one, which lets hidden states diverge."""
    table = np.ones(shape) if rng is None else rng.uniform(0.5, 1.5, shape)
    return np.asarray(table / table.sum(axis=0))
