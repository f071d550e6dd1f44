"""The network that learning starts from: the model's CPDs, and made-up ones where it has none."""

import copy
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence, Set
from dataclasses import replace
from typing import Any, cast

import networkx as nx
import numpy as np
import pandas as pd
from pgmpy.base import DAG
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

_MOST_ENTRIES = 2**26


class Start:
    def __init__(self, model: Any, frame: pd.DataFrame, rng: np.random.Generator) -> None:
        self._is_dynamic = isinstance(model, DynamicBayesianNetwork)
        if not (
            self._is_dynamic or isinstance(model, DiscreteBayesianNetwork) or type(model) is DAG
        ):
            advice = " Call its to_dag first." if hasattr(model, "to_dag") else ""
            raise UnsupportedModelError(
                "Learning needs a DiscreteBayesianNetwork, a DynamicBayesianNetwork or a DAG, "
                f"not {type(model).__name__}.{advice}"
            )
        names = variables_of(model)
        columns = _over_time(frame) if self._is_dynamic else dict(frame.items())
        strangers = sorted(columns.keys() - set(names), key=str)
        if strangers:
            raise no_such_variable(strangers[0], names)
        hidden = {name for name in names if name not in columns or columns[name].isna().all()}
        given = _given(model, names)
        whole = (
            model if given >= set(names) else _completed(model, names, given, columns, hidden, rng)
        )
        self.network = to_network(whole)
        self.given, self._hidden = (set(map(self.network.number, own)) for own in (given, hidden))

    def read_fixed(self, names: Iterable[Hashable]) -> Collection[int]:
        if self._is_dynamic and isinstance(names, Iterable) and not isinstance(names, str):
            nodes = {name[0] for name in cast(Any, self.network.names)}
            pairs = ([(x, 0), (x, 1)] if x in nodes else [_in_template(x)] for x in names)
            names = dict.fromkeys(pair for own in pairs for pair in own)
        fixed = read_variables(self.network, names)
        lacking = [self.network.names[v] for v in fixed if v not in self.given]
        if lacking:
            raise ValueError(f"fixed names {listed(lacking)}, for which the model has no CPD.")
        for child, parents in undefined_columns(self.network):
            if child in fixed:
                column = describe_column(self.network, child, parents)
                raise ValueError(f"{column}, so it cannot be among the fixed ones.")
        return fixed

    def told_apart(self, learned: Collection[int], rng: np.random.Generator) -> Network:
        """EM never separates two states of a hidden variable that all its children treat alike."""
        network = self.network
        uses = {variable: list[int]() for variable in self._hidden}
        tables = {s[0]: own for s, own in network.record.tables if isinstance(own, np.ndarray)}
        for child in network.visible:
            for parent in uses.keys() & network.family(child)[1:]:
                uses[parent].append(child)
        uneven: set[int] = set()
        for variable, children in sorted(uses.items()):
            if children and tables.keys() >= set(children):
                size = len(network.states[variable])
                views = (tables[c].swapaxes(0, network.family(c).index(variable)) for c in children)
                rows = np.hstack([view.reshape(size, -1) for view in views])
                uneven.update(children if len(np.unique(rows, axis=0)) < size else ())
        entries = list(network.record.tables)
        for child in sorted(uneven.intersection(learned)):
            table = tables[child] * _guess(tables[child].shape, rng)
            entries[child] = network.family(child), table / table.sum(axis=0)
        return to_network(replace(network.record, tables=entries).build()) if uneven else network


def as_model(network: Network, original: Any) -> Any:
    """Build the learned model, with the original's roles and other attributes."""
    model = network.record.build()
    model.graph.update(copy.deepcopy(original.graph))
    for own, given in ((model.nodes, original.nodes), (model.edges, original.edges)):
        for key, attributes in given.items():
            own[key].update(copy.deepcopy(attributes))
    return model


def _in_template(name: Any) -> tuple[Hashable, int]:
    time = slice_of(name)
    return name[0], min(time, 1)


def _over_time(frame: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """Give both slices of a node the cells of all its columns."""
    places = defaultdict(list)
    columns = dict[Hashable, pd.Series]()
    for index, name in enumerate(frame.columns):
        places[_in_template(name)[0]].append(index)
    if places and (first := min(map(slice_of, frame.columns))) > 0:
        warn(
            f"The first slice in X is {first}, so the slices before it count as unobserved. "
            "If the sequences start there, number their slices from 0.",
            UserWarning,
        )
    dtypes = frame.dtypes.tolist()
    for node, indices in places.items():
        cells = pd.Series(cells_of(frame, indices))
        kinds = {
            dtypes[index] for index in indices if isinstance(dtypes[index], pd.CategoricalDtype)
        }
        if len(kinds) == 1 and cells.dropna().isin((kind := kinds.pop()).categories).all():
            cells = cells.astype(kind)
        columns[node, 0] = columns[node, 1] = cells
    return columns


def _parents(model: Any, name: Hashable) -> list[Hashable]:
    return list(model.predecessors(name)) if name in model else []


def _twin(model: Any, name: Any) -> Hashable | None:
    """Return the same node in the other slice, if it has the same parents there."""
    if not isinstance(model, DynamicBayesianNetwork):
        return None
    twin = (name[0], 1 - name[1])
    shift = 1 - 2 * name[1]
    parents: Any = _parents(model, name)
    return twin if {(p[0], p[1] + shift) for p in parents} == set(_parents(model, twin)) else None


def _given(model: Any, names: Sequence[Hashable]) -> set[Hashable]:
    known = {cpd.variable for cpd in getattr(model, "cpds", [])}
    return {name for name in names if name in known or (_twin(model, name) or name) in known}


def _completed(
    model: Any,
    names: Sequence[Any],
    given: Set[Hashable],
    columns: dict[Hashable, pd.Series],
    hidden: Set[Hashable],
    rng: np.random.Generator,
) -> Any:
    cpds = getattr(model, "cpds", [])
    is_dynamic = isinstance(model, DynamicBayesianNetwork)
    stated = {
        name: states
        for cpd in cpds
        for name, states in cpd.state_names.items()
        if name in cpd.variables and not _is_only_presumed(cpd, name, columns.get(name))
    }
    stated |= {cpd.variable: cpd.state_names[cpd.variable] for cpd in cpds}
    if is_dynamic:
        stated = {(name[0], time): own for name, own in stated.items() for time in (0, 1)}
    firsts = [(name[0], 0) for name in names] if is_dynamic else names
    states = [stated.get(name) or _states(model, name, columns.get(name)) for name in firsts]
    numbers = {name: number for number, name in enumerate(names)}
    tables = []
    for name in names:
        family = [name, *_parents(model, name)]
        scope = [numbers[member] for member in family]
        shape = [len(states[variable]) for variable in scope]
        if name in given or ((twin := _twin(model, name)) and numbers[twin] < numbers[name]):
            continue
        if np.prod(shape, dtype=float) > _MOST_ENTRIES:
            raise TooLargeError(
                f"The CPD of {spelt(name)} would have the shape {shape}, which is too large. "
                "Discretise its columns."
            )
        tables.append((scope, _guess(shape, None if hidden.isdisjoint(family) else rng)))
    make = FactorMaker(names, states)
    whole = _as_network(model) if type(model) is DAG else copy.copy(model)
    whole.cpds = [*(make(scope, table, is_cpd=True) for scope, table in tables), *cpds]
    return whole


def _is_only_presumed(cpd: Any, parent: Hashable, column: pd.Series | None) -> bool:
    """A gate that is told nothing else takes its parents to be False or True."""
    if (
        not isinstance(cpd, ImplicitCPD)
        or tuple(cpd.state_names[parent]) != BOOLEAN
        or column is None
    ):
        return False
    finder = StateFinder(parent, BOOLEAN)
    return any(finder.named(x) is None and finder.as_code(x) is None for x in states_in(column))


def _as_network(dag: Any) -> Any:
    network = DiscreteBayesianNetwork()
    nx.DiGraph.add_nodes_from(network, ((node, {}) for node in dag.nodes))
    nx.DiGraph.add_edges_from(network, dag.edges)
    network.latents = set(dag.latents)
    return network


def _states(model: Any, name: Hashable, column: pd.Series | None) -> Sequence[Hashable]:
    if column is not None and isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories.tolist())
    size = model.nodes.get(name, {}).get("cardinality")
    if size is not None:
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(
                f"The cardinality of {spelt(name)} must be a positive integer, not {size!r}."
            )
        return list(range(size))
    if column is None or not (seen := states_in(column)):
        raise ValueError(
            f"The variable {spelt(name)} is never observed, so its states are unknown. Give it a "
            f"CPD, or state its cardinality: model.nodes[{spelt(name)}]['cardinality'] = 2."
        )
    return seen


def states_in(column: pd.Series) -> list[Hashable]:
    cells = (cell if isinstance(cell, list | set) else [cell] for cell in factorize(column)[1])
    plain = [x.item() if isinstance(x, np.generic) else x for cell in cells for x in cell]
    # A column of integers turns into floats as soon as it has a gap.
    if all(isinstance(x, float) and x.is_integer() for x in plain):
        plain = list(map(int, plain))
    distinct = list(dict.fromkeys(plain))
    return [distinct[index] for index in in_order(distinct)]


def _guess(shape: Sequence[int], rng: np.random.Generator | None) -> Floats:
    """Around a hidden variable it has to be uneven, or its states would never come to differ."""
    table = np.ones(shape) if rng is None else rng.uniform(0.5, 1.5, shape)
    return np.asarray(table / table.sum(axis=0))
