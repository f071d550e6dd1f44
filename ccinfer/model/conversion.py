"""From pgmpy's models and factors to a `Network`, and from tables back to pgmpy's factors.

The checks are our own because pgmpy's `check_model` takes quadratic time and lets NaN through.
"""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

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
    if is_dynamic:
        sources, borrowers = cpds_of_two_slices(model, names)
    else:
        borrowers = []
        sources = cpds_of(model, names) if is_bayesian else list(model.factors)
    numbers = {name: number for number, name in enumerate(names)}
    states = _agreed_states(sources, numbers)
    if is_dynamic:
        states = 2 * list(map(_for_all_slices, names, states, states[len(names) // 2 :]))
    tables, factors, is_partial = _converted(sources, numbers, states, is_bayesian=is_bayesian)
    kind = next(kind for kind in KINDS if isinstance(model, getattr(models, kind)))
    cliques = list(model.nodes) if isinstance(model, models.ClusterGraph) else []
    edges = [] if is_bayesian or kind == "FactorGraph" else list(model.edges)
    hidden = model.latents if is_bayesian and not is_dynamic else ()
    latents = [name for name in names if name in hidden]
    record = ModelRecord(kind, names, states, tables, cliques, edges, latents, borrowers)
    graph, links = chained(record, factors)
    orders = {
        position: _cell_order(source, [states[variable] for variable in scope])
        for position, (source, (scope, table)) in enumerate(zip(sources, tables, strict=True))
        if not isinstance(table, Rule)
        and any(source.state_names.get(name) != states[numbers[name]] for name in source.variables)
    }
    return Network(record, graph, is_bayesian, None, links, is_partial, orders)


def without_gates(network: Network) -> Network:
    """Write out their tables, for the few questions that are about the tables themselves."""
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
    """The factor takes `values` as they are, with no copy."""
    return network.make_factor(variables, values)


def _converted(
    sources: Sequence[Any], numbers: dict[Hashable, int], states: States, *, is_bayesian: bool
) -> tuple[list[Entry], list[Factor], bool]:
    """Return each source as it is, and as logs, and whether any has an undefined column.

    In the logs a gate has a stand-in, and an undefined column is uniform.
    """
    scopes = [[numbers[name] for name in source.variables] for source in sources]
    found = [
        _aligned(source, [states[v] for v in scope], is_bayesian=is_bayesian)
        for source, scope in zip(sources, scopes, strict=True)
    ]
    arrays = [np.ones(1) if isinstance(values, Rule) else values for values in found]
    # One long array is copied, checked and converted in far less time than many short ones.
    entries = weights = _end_to_end(arrays)
    is_partial = False
    if not 0 <= entries.min() <= entries.max() < np.inf:
        check = _as_columns if is_bayesian else partial(_as_weights, role="The model's factor")
        checked = [
            check(a.astype(float), source) for a, source in zip(arrays, sources, strict=True)
        ]
        weights = _end_to_end(checked)
        is_partial = bool(np.isnan(entries).any())
        entries = np.where(np.isnan(entries), np.nan, weights)
    logs = log_of_tables(weights)
    tables = list[Entry]()
    factors = []
    end = 0
    for source, scope, given, values in zip(sources, scopes, found, arrays, strict=True):
        place = slice(end, end + values.size)
        end = end + values.size
        log_values = logs[place].reshape(values.shape)
        if is_bayesian and given is values:
            log_values -= np.log(_column_sums(weights[place].reshape(values.shape), source))
        tables.append((scope, entries[place].reshape(values.shape) if given is values else given))
        factors.append(Factor.over(scope[: values.ndim], log_values))
    return tables, factors, is_partial


def _end_to_end(arrays: Sequence[Floats]) -> Floats:
    return np.concatenate([array.ravel() for array in arrays], dtype=np.float64, casting="unsafe")


def _aligned(source: Any, wanted: States, *, is_bayesian: bool) -> Floats | Rule:
    if isinstance(source, ImplicitCPD) and is_bayesian:
        own = source.state_names[source.variable]
        is_numbered = len(own) == len(wanted[0]) and any(map(_is_counting, (own, wanted[0])))
        if own != wanted[0] and not is_numbered:
            raise ValueError(
                f"The gate {spelt(source.variable)} has the states {listed(own)}, in that order, "
                f"but the model's are {listed(wanted[0])}."
            )
        return source.rule_for(wanted)
    values = np.asarray(source.values)
    is_aligned = list(map(source.state_names.get, source.variables)) == wanted
    if is_aligned and values.shape == tuple(map(len, wanted)):
        return values
    return _reorder(source, wanted, "The model's factor")


def _cell_order(source: DiscreteFactor, states: States) -> Integers:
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


def _own_states(source: DiscreteFactor, axis: int) -> list[Hashable]:
    name = source.variables[axis]
    size = size_of(source, axis)
    states = list(source.state_names.get(name, range(size)))
    if len(states) != size or not size:
        raise ValueError(
            f"The variable {spelt(name)} has {size} states, but its names are {states}."
        )
    return states


def _is_counting(states: Sequence[Hashable]) -> bool:
    return all(type(state) is int and state == index for index, state in enumerate(states))


def _is_positional(source: DiscreteFactor, axis: int, others: Sequence[Hashable]) -> bool:
    """Tell whether an axis only has the numbers that pgmpy makes up, where `others` are names."""
    name = source.variables[axis]
    own = _own_states(source, axis)
    if len(own) != len(others) or not _is_counting(own):
        return False
    # pgmpy shares one dict between these two only when it was given no names at all.
    is_made_up = source.name_to_no.get(name) is source.no_to_name.get(name)
    is_truth = any(isinstance(state, bool | np.bool_) for state in others)  # and True == 1
    return is_made_up or is_truth or set(own) != set(others)


def _agreed_states(sources: Sequence[Any], numbers: dict[Hashable, int]) -> list[list[Hashable]]:
    """Take each variable's states from its own CPD, or else the first factor that names them."""
    found: dict[Hashable, tuple[DiscreteFactor, int, list[Hashable]]] = {}
    for source in sources:
        if not isinstance(source, DiscreteFactor):
            raise UnsupportedModelError(f"ccinfer needs discrete factors, not {source!r}.")
        if isinstance(source, TabularCPD):
            found.setdefault(source.variable, (source, 0, _own_states(source, 0)))
    for source in sources:
        for axis, name in enumerate(source.variables):
            if name in found and found[name][2] == source.state_names.get(name):
                continue
            if name not in numbers:
                raise ValueError(
                    f"A factor mentions {spelt(name)}, which is not a node of the model."
                )
            own = _own_states(source, axis)
            first, its_axis, known = found.setdefault(name, (source, axis, own))
            if own != known and _is_positional(first, its_axis, own):
                _check_truth(name, source, own)
                found[name] = source, axis, own
            elif own != known and _is_positional(source, axis, known):
                _check_truth(name, source, known)
    missing = [name for name in numbers if name not in found]
    if missing:
        raise ValueError(f"No factor mentions {listed(missing)}, so the states are unknown.")
    return [found[name][2] for name in numbers]


def _for_all_slices(name: Any, first: list[Hashable], later: list[Hashable]) -> list[Hashable]:
    is_numbered = len(first) == len(later) and (_is_counting(first) or _is_counting(later))
    if not is_numbered and set(first) != set(later):
        raise ValueError(
            f"The node {spelt(name[0])} has the states {listed(first)} in slice 0, but "
            f"{listed(later)} in slice 1. Every slice needs the same states, each with its column "
            "in the CPDs. pgmpy's fit only finds those that occur in a slice."
        )
    return later if is_numbered and _is_counting(first) else first


def _check_truth(name: Hashable, source: DiscreteFactor, states: Sequence[Hashable]) -> None:
    """One table numbers these states, and by position its 0 would then be true."""
    if [str(state).lower() for state in states] != ["true", "false"]:
        return
    clash = f"One table numbers the states of {spelt(name)}, and another has {listed(states)}"
    advice = "Give every table its state_names."
    if isinstance(source, NoisyORCPD):  # whose order is not even the user's choice
        raise ValueError(f"{clash}, so a NoisyORCPD would take 0 for a cause that is on. {advice}")
    warn(f"{clash}. They are matched by position, so 0 means true. {advice}", UserWarning)


def _reorder(source: DiscreteFactor, states: Sequence[Sequence[Hashable]], role: str) -> Floats:
    values = np.asarray(source.values).astype(np.float64)
    for axis, wanted in enumerate(states):
        own = _own_states(source, axis)
        if own == wanted or _is_positional(source, axis, wanted):
            continue
        if set(own) != set(wanted):
            raise ValueError(
                f"{role} over [{listed(source.variables)}] gives {spelt(source.variables[axis])} "
                f"the states {listed(own)}, but the model's are {listed(wanted)}."
            )
        values = values.take([own.index(state) for state in wanted], axis=axis)
    return values


def _as_columns(values: Floats, cpd: TabularCPD) -> Floats:
    """bnlearn leaves a column of NaN where the parents' states were never seen together."""
    is_undefined = np.isnan(values).all(axis=0) & (values.ndim > 1)
    return _as_weights(np.where(is_undefined, 1 / len(values), values), cpd, "The CPD")


def _as_weights(values: Floats, source: DiscreteFactor, role: str) -> Floats:
    values = without_rounding(values)
    if not 0 <= values.min() <= values.max() < np.inf:
        flaw = "NaN" if np.isnan(values).any() else "negative" if values.min() < 0 else "infinite"
        raise ValueError(f"{role} over [{listed(source.variables)}] has an entry that is {flaw}.")
    return values


def _column_sums(values: Floats, cpd: TabularCPD) -> Floats:
    """A CPD is divided by these, or else an answer would depend on what was pruned."""
    sums = values.sum(axis=0)
    worst = sums.flat[abs(sums - 1).argmax()]
    if abs(worst - 1) > COLUMN_TOLERANCE:
        raise ValueError(
            f"A column in the CPD of {spelt(cpd.variable)} sums to {worst:g}, not to 1."
        )
    return np.asarray(sums)
