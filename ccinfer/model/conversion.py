"""From pgmpy's models and factors to a `Network`, and from tables back to pgmpy's factors.

The checks are our own because pgmpy's `check_model` takes quadratic time and lets NaN through.
"""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, NoisyORCPD, TabularCPD
from pgmpy.inference import VariableElimination

from ccinfer.errors import UnsupportedModelError, warn
from ccinfer.model.cpds import cpds_of, cpds_of_two_slices
from ccinfer.model.graph import Factor
from ccinfer.model.implicit import ImplicitCPD, States, size_of
from ccinfer.model.links import chained
from ccinfer.model.network import Network
from ccinfer.model.record import KINDS, Entry, ModelRecord
from ccinfer.model.rounding import without_rounding
from ccinfer.model.rules import Rule
from ccinfer.model.spelling import listed, spelt
from ccinfer.support.arrays import Floats, Integers, log, log_of_tables
from ccinfer.support.garbage import collector_paused

COLUMN_TOLERANCE = 0.01 + 1e-5  # pgmpy's own
_UNDIRECTED = (models.DiscreteMarkovNetwork, models.FactorGraph, models.ClusterGraph)
_CONTINUOUS = (models.LinearGaussianBayesianNetwork, models.FunctionalBayesianNetwork)


class _StateSource(NamedTuple):
    """The axis of a factor from which a variable's states were taken."""

    factor: DiscreteFactor
    axis: int
    states: list[Hashable]


@collector_paused()
def to_network(model: Any) -> Network:
    """Check `model` and copy it, or two slices of it. The result shares no memory with it."""
    is_dynamic = isinstance(model, models.DynamicBayesianNetwork)
    is_bayesian = is_dynamic or isinstance(model, models.DiscreteBayesianNetwork)
    if isinstance(model, _CONTINUOUS):
        raise UnsupportedModelError(
            f"ccinfer needs discrete variables, and a {type(model).__name__} has continuous ones."
            + _advice_from_pgmpy(model)
        )
    if not is_bayesian and not isinstance(model, _UNDIRECTED):
        raise UnsupportedModelError(
            "The model must be a pgmpy DiscreteBayesianNetwork, NaiveBayes, "
            "DynamicBayesianNetwork, DiscreteMarkovNetwork, FactorGraph or JunctionTree, "
            f"not {type(model).__name__}."
        )
    names = variables_of(model)
    if not names:
        raise ValueError("The model has no variables.")
    borrowers: list[int] = []
    if is_dynamic:
        sources, borrowers = cpds_of_two_slices(model, names)
    elif is_bayesian:
        sources = cpds_of(model, names)
    else:
        sources = list(model.factors)
    numbers = {name: number for number, name in enumerate(names)}
    states = _agreed_states(sources, numbers)
    if is_dynamic:
        width = len(names) // 2
        states = 2 * list(map(_states_for_all_slices, names, states[:width], states[width:]))
    tables, factors, is_partial = _converted(sources, numbers, states, is_bayesian=is_bayesian)
    kind = next(kind for kind in KINDS if isinstance(model, getattr(models, kind)))
    cliques = list(model.nodes) if isinstance(model, models.ClusterGraph) else []
    edges = [] if is_bayesian or kind == "FactorGraph" else list(model.edges)
    hidden = model.latents if is_bayesian and not is_dynamic else ()
    latents = [name for name in names if name in hidden]
    record = ModelRecord(kind, names, states, tables, cliques, edges, latents, borrowers)
    graph, links = chained(record, factors)
    cell_orders = {}
    for position, (source, (scope, table)) in enumerate(zip(sources, tables, strict=True)):
        if isinstance(table, Rule):
            continue
        if any(source.state_names.get(name) != states[numbers[name]] for name in source.variables):
            cell_orders[position] = _cell_order(source, [states[variable] for variable in scope])
    return Network(record, graph, is_bayesian, None, links, is_partial, cell_orders)


def without_gates(network: Network) -> Network:
    """Replace each gate by its table, for the few questions that are about the tables."""
    if not network.links:
        return network
    return to_network(replace(network.record, tables=network.record.written_out()).build())


def align(network: Network, source: DiscreteFactor, role: str) -> tuple[list[int], Floats]:
    """Return a user's factor as variable numbers and a table in the network's order of states."""
    if not isinstance(source, DiscreteFactor):
        raise ValueError(f"{role} must be a DiscreteFactor or a TabularCPD, not {source!r}.")
    variables = [network.number(name) for name in source.variables]
    return variables, _reorder(source, [network.states[v] for v in variables], role)


def to_likelihood(network: Network, source: DiscreteFactor) -> Factor:
    """Convert one piece of virtual evidence."""
    variables, values = align(network, source, "Virtual evidence")
    if len(variables) != 1:
        raise ValueError(
            f"Virtual evidence must be on one variable, but this is on {source.variables}."
        )
    return Factor.over(variables, log(_as_weights(values, source, "Virtual evidence")))


def to_pgmpy(network: Network, variables: Sequence[int], values: Floats) -> DiscreteFactor:
    """Return a pgmpy factor over `variables`, which holds `values` without copying them."""
    return network.make_factor(variables, values)


def _converted(
    sources: Sequence[DiscreteFactor],
    numbers: dict[Hashable, int],
    states: States,
    *,
    is_bayesian: bool,
) -> tuple[list[Entry], list[Factor], bool]:
    """Return the sources as tables and as factors of logs, and whether a column is undefined.

    Among the factors a gate has a placeholder, and an undefined column is uniform.
    """
    scopes = [[numbers[name] for name in source.variables] for source in sources]
    contents = [
        _aligned(source, [states[v] for v in scope], is_bayesian=is_bayesian)
        for source, scope in zip(sources, scopes, strict=True)
    ]
    arrays = [np.ones(1) if isinstance(content, Rule) else content for content in contents]
    # One long array is copied, checked and converted in far less time than many short ones.
    entries = _end_to_end(arrays)
    weights = entries  # they differ only in undefined columns, where `entries` keeps NaN
    is_partial = False
    if not 0 <= entries.min() <= entries.max() < np.inf:
        check = _as_columns if is_bayesian else partial(_as_weights, role="The model's factor")
        pairs = zip(arrays, sources, strict=True)
        weights = _end_to_end([check(array.astype(float), source) for array, source in pairs])
        is_partial = bool(np.isnan(entries).any())
        entries = np.where(np.isnan(entries), np.nan, weights)
    logs = log_of_tables(weights)
    tables = list[Entry]()
    factors = []
    end = 0
    for source, scope, content, array in zip(sources, scopes, contents, arrays, strict=True):
        place = slice(end, end + array.size)
        end += array.size
        log_values = logs[place].reshape(array.shape)
        if isinstance(content, Rule):
            tables.append((scope, content))
        else:
            if is_bayesian:
                log_values -= np.log(_column_sums(weights[place].reshape(array.shape), source))
            tables.append((scope, entries[place].reshape(array.shape)))
        factors.append(Factor.over(scope[: array.ndim], log_values))
    return tables, factors, is_partial


def _end_to_end(arrays: Sequence[Floats]) -> Floats:
    return np.concatenate([array.ravel() for array in arrays], dtype=np.float64, casting="unsafe")


def _aligned(source: DiscreteFactor, wanted: States, *, is_bayesian: bool) -> Floats | Rule:
    """Return a gate's rule, or any other factor's table, for the states in the `wanted` order."""
    if isinstance(source, ImplicitCPD) and is_bayesian:
        gate_states = source.state_names[source.variable]
        model_states = wanted[0]
        if gate_states != model_states and not _match_by_position(gate_states, model_states):
            raise ValueError(
                f"The gate {spelt(source.variable)} has the states {listed(gate_states)}, "
                f"in that order, but the model's are {listed(model_states)}."
            )
        return source.rule_for(wanted)
    values = np.asarray(source.values)
    is_aligned = list(map(source.state_names.get, source.variables)) == wanted
    if is_aligned and values.shape == tuple(map(len, wanted)):
        return values
    return _reorder(source, wanted, "The model's factor")


def _cell_order(source: DiscreteFactor, states: States) -> Integers:
    """Return, for each cell of the reordered table, its flat index in the user's table."""
    numbered = copy.copy(source)
    numbered.values = np.arange(source.values.size).reshape(source.values.shape)
    return _reorder(numbered, states, "The model's factor").astype(np.int64).ravel()


def _advice_from_pgmpy(model: Any) -> str:
    """Pass on pgmpy's own refusal, which says what to use and which callers may be matching."""
    try:
        VariableElimination(model).query([None])
    except NotImplementedError as refusal:
        return f" pgmpy says: {refusal}"
    except Exception:  # an unfinished model fails pgmpy's checks first
        return ""
    return ""


def variables_of(model: Any) -> list[Hashable]:
    """Return the names of the variables. Those of a dynamic network are for two slices."""
    if isinstance(model, models.ClusterGraph):
        return list(dict.fromkeys(name for clique in model.nodes for name in clique))
    if isinstance(model, models.DynamicBayesianNetwork):
        names = dict.fromkeys(node[0] for node in model.nodes)
        return [(name, time) for time in (0, 1) for name in names]
    nodes = [node for node in model.nodes if not isinstance(node, DiscreteFactor)]
    if isinstance(model, models.FactorGraph):  # `to_factor_graph` names a node for each factor
        scopes = {frozenset(getattr(factor, "variables", ())) for factor in model.factors}
        mentioned = frozenset().union(*scopes)
        return [node for node in nodes if node in mentioned or frozenset(model[node]) not in scopes]
    return nodes


def _states_on_axis(source: DiscreteFactor, axis: int) -> list[Hashable]:
    name = source.variables[axis]
    size = size_of(source, axis)
    states = list(source.state_names.get(name, range(size)))
    if len(states) != size or not size:
        raise ValueError(
            f"The variable {spelt(name)} has {size} states, but its names are {states}."
        )
    return states


def _is_numbered(states: Sequence[Hashable]) -> bool:
    """Tell whether the states are just 0, 1, 2 and so on."""
    return all(type(state) is int and state == index for index, state in enumerate(states))


def _match_by_position(one: Sequence[Hashable], other: Sequence[Hashable]) -> bool:
    return len(one) == len(other) and (_is_numbered(one) or _is_numbered(other))


def _is_positional(source: DiscreteFactor, axis: int, others: Sequence[Hashable]) -> bool:
    """Tell whether an axis only has the numbers that pgmpy makes up, where `others` are names."""
    name = source.variables[axis]
    states = _states_on_axis(source, axis)
    if len(states) != len(others) or not _is_numbered(states):
        return False
    # pgmpy shares one dict between these two only when it was given no names at all.
    is_made_up = source.name_to_no.get(name) is source.no_to_name.get(name)
    has_booleans = any(isinstance(state, bool | np.bool_) for state in others)  # and True == 1
    return is_made_up or has_booleans or set(states) != set(others)


def _agreed_states(sources: Sequence[Any], numbers: dict[Hashable, int]) -> list[list[Hashable]]:
    """Take each variable's states from its own CPD, or else the first factor that names them."""
    agreed: dict[Hashable, _StateSource] = {}
    for source in sources:
        if not isinstance(source, DiscreteFactor):
            raise UnsupportedModelError(f"ccinfer needs discrete factors, not {source!r}.")
        if isinstance(source, TabularCPD):
            agreed.setdefault(source.variable, _StateSource(source, 0, _states_on_axis(source, 0)))
    for source in sources:
        for axis, name in enumerate(source.variables):
            if name in agreed and agreed[name].states == source.state_names.get(name):
                continue
            if name not in numbers:
                raise ValueError(
                    f"A factor mentions {spelt(name)}, which is not a node of the model."
                )
            current = _StateSource(source, axis, _states_on_axis(source, axis))
            known = agreed.setdefault(name, current)
            if current.states == known.states:
                continue
            if _is_positional(known.factor, known.axis, current.states):
                _check_true_first(name, source, current.states)
                agreed[name] = current
            elif _is_positional(source, axis, known.states):
                _check_true_first(name, source, known.states)
    missing = [name for name in numbers if name not in agreed]
    if missing:
        raise ValueError(f"No factor mentions {listed(missing)}, so the states are unknown.")
    return [agreed[name].states for name in numbers]


def _states_for_all_slices(
    name: Any, first: list[Hashable], later: list[Hashable]
) -> list[Hashable]:
    """Reconcile a node's states in the two slices. Names are preferred to numbers."""
    by_position = _match_by_position(first, later)
    if not by_position and set(first) != set(later):
        raise ValueError(
            f"The node {spelt(name[0])} has the states {listed(first)} in slice 0, but "
            f"{listed(later)} in slice 1. Every slice needs the same states, each with its column "
            "in the CPDs. pgmpy's fit only finds those that occur in a slice."
        )
    return later if by_position and _is_numbered(first) else first


def _check_true_first(name: Hashable, source: DiscreteFactor, states: Sequence[Hashable]) -> None:
    """Warn or refuse if numbered states are matched to (true, false), which makes 0 mean true."""
    if [str(state).lower() for state in states] != ["true", "false"]:
        return
    clash = f"One table numbers the states of {spelt(name)}, and another has {listed(states)}"
    advice = "Give every table its state_names."
    if isinstance(source, NoisyORCPD):  # whose order is not even the user's choice
        raise ValueError(f"{clash}, so a NoisyORCPD would take 0 for a cause that is on. {advice}")
    warn(f"{clash}. They are matched by position, so 0 means true. {advice}", UserWarning)


def _reorder(source: DiscreteFactor, states: Sequence[Sequence[Hashable]], role: str) -> Floats:
    """Return a copy of the table, with each axis in the order of `states`."""
    values = np.asarray(source.values).astype(np.float64)
    for axis, wanted in enumerate(states):
        given = _states_on_axis(source, axis)
        if given == wanted or _is_positional(source, axis, wanted):
            continue
        if set(given) != set(wanted):
            raise ValueError(
                f"{role} over [{listed(source.variables)}] gives {spelt(source.variables[axis])} "
                f"the states {listed(given)}, but the model's are {listed(wanted)}."
            )
        values = values.take([given.index(state) for state in wanted], axis=axis)
    return values


def _as_columns(values: Floats, cpd: TabularCPD) -> Floats:
    """Check a CPD's entries, and make each column of NaN uniform.

    bnlearn leaves such a column where the parents' states were never seen together.
    """
    is_undefined = np.isnan(values).all(axis=0) & (values.ndim > 1)
    return _as_weights(np.where(is_undefined, 1 / len(values), values), cpd, "The CPD")


def _as_weights(values: Floats, source: DiscreteFactor, role: str) -> Floats:
    """Check that every entry is finite and, up to rounding, not negative."""
    values = without_rounding(values)
    if 0 <= values.min() <= values.max() < np.inf:
        return values
    if np.isnan(values).any():
        flaw = "NaN"
    elif values.min() < 0:
        flaw = "negative"
    else:
        flaw = "infinite"
    raise ValueError(f"{role} over [{listed(source.variables)}] has an entry that is {flaw}.")


def _column_sums(values: Floats, cpd: TabularCPD) -> Floats:
    """Return the sums, which must be near one.

    A CPD is divided by them, or else an answer would depend on what was pruned.
    """
    sums = values.sum(axis=0)
    worst = sums.flat[abs(sums - 1).argmax()]
    if abs(worst - 1) > COLUMN_TOLERANCE:
        raise ValueError(
            f"A column in the CPD of {spelt(cpd.variable)} sums to {worst:g}, not to 1."
        )
    return np.asarray(sums)
