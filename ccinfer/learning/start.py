"""The network that learning starts from: the model's CPDs, and made-up ones where it has none."""

import copy
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pgmpy.base import DAG
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer.errors import TooLargeError, UnsupportedModelError
from ccinfer.model.cells import factorize
from ccinfer.model.conversion import to_network
from ccinfer.model.network import Network, no_such_variable, spelt
from ccinfer.model.record import ModelRecord
from ccinfer.model.states import in_order
from ccinfer.support.arrays import Floats

_MOST_ENTRIES = 2**26


def starting_network(model: Any, frame: pd.DataFrame, rng: np.random.Generator) -> Network:
    if not (isinstance(model, DiscreteBayesianNetwork) or type(model) is DAG):
        advice = " Call its to_dag first." if hasattr(model, "to_dag") else ""
        raise UnsupportedModelError(
            f"Learning needs a DiscreteBayesianNetwork or a DAG, not {type(model).__name__}."
            + advice
        )
    columns = dict(frame.items())
    if strangers := [name for name in columns if name not in model]:
        raise no_such_variable(strangers[0], list(model.nodes))
    hidden = {name for name in model if name not in columns or columns[name].isna().all()}
    return _told_apart(to_network(_completed(model, columns, hidden, rng)), hidden, rng)


def as_model(network: Network, original: Any) -> Any:
    """Build the learned model, with the original's roles and other attributes."""
    model = network.record.build()
    model.graph.update(copy.deepcopy(original.graph))
    for own, given in ((model.nodes, original.nodes), (model.edges, original.edges)):
        for key, attributes in given.items():
            own[key].update(copy.deepcopy(attributes))
    return model


def _completed(
    model: Any, columns: dict[Hashable, pd.Series], hidden: set[Hashable], rng: np.random.Generator
) -> Any:
    cpds = getattr(model, "cpds", [])
    names, known = list(model.nodes), {cpd.variable for cpd in cpds}
    if cpds and known >= set(names):
        return model
    stated = {v: own for cpd in cpds for v, own in cpd.state_names.items() if v in cpd.variables}
    stated |= {cpd.variable: cpd.state_names[cpd.variable] for cpd in cpds}
    states = [stated.get(name) or _states(model, name, columns.get(name)) for name in names]
    numbers, tables = {name: number for number, name in enumerate(names)}, []
    for name in names:
        family = [name, *model.predecessors(name)]
        scope = [numbers[member] for member in family]
        shape = [len(states[variable]) for variable in scope]
        if np.prod(shape, dtype=float) > _MOST_ENTRIES:
            raise TooLargeError(
                f"The CPD of {spelt(name)} would have the shape {shape}, which is too large. "
                "Discretise its columns."
            )
        tables.append((scope, _guess(shape, rng if hidden.intersection(family) else None)))
    kind = "NaiveBayes" if type(model).__name__ == "NaiveBayes" else "DiscreteBayesianNetwork"
    whole = ModelRecord(kind, names, states, tables, latents=list(model.latents)).build()
    whole.cpds = [*(cpd for cpd in whole.cpds if cpd.variable not in known), *cpds]
    return whole


def _told_apart(
    network: Network, hidden: Collection[Hashable], rng: np.random.Generator
) -> Network:
    """EM never separates two states of a hidden variable that all its children treat alike."""
    tables, uses = (
        list(network.record.tables),
        {network.number(name): list[int]() for name in hidden},
    )
    for child, (scope, _) in enumerate(tables):
        for parent in uses.keys() & scope[1:]:
            uses[parent].append(child)
    uneven: set[int] = set()
    for variable, children in sorted(uses.items()):
        size = len(network.states[variable])
        views = [np.moveaxis(tables[c][1], list(tables[c][0]).index(variable), 0) for c in children]
        if views and len(np.unique(np.hstack([v.reshape(size, -1) for v in views]), axis=0)) < size:
            uneven.update(children)
    for child in sorted(uneven):
        scope, table = tables[child]
        table = table * _guess(table.shape, rng)
        tables[child] = scope, table / table.sum(axis=0)
    return to_network(replace(network.record, tables=tables).build()) if uneven else network


def _states(model: Any, name: Hashable, column: pd.Series | None) -> Sequence[Hashable]:
    if column is not None and isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories.tolist())
    if (size := model.nodes[name].get("cardinality")) is not None:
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
