"""Which parameters matter."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccinfer.errors import ImpossibleEvidenceError, warn
from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Observations
from ccinfer.inspection.case import Case
from ccinfer.model.dynamic import cpd_owner
from ccinfer.model.graph import FactorGraph
from ccinfer.model.noisy_rows import NoisyRows
from ccinfer.model.question import Question, graph_for
from ccinfer.model.rules import Logical
from ccinfer.model.states import as_column, find_state
from ccinfer.model.undefined import describe_column, undefined_columns
from ccinfer.questions.marginals import Marginals
from ccinfer.support.arrays import Booleans, Floats, Integers, log, log_sum

_UNKNOWN = (
    "Where the model does not compile, the derivative for an entry of 0 or 1 cannot be found, "
    "so it is NaN."
)


class _Slopes(NamedTuple):
    """For each factor that bears on the target, by each entry on its own. The rest are zero."""

    values: dict[int, Floats]
    errors: dict[int, Floats]
    is_exact: bool


def sensitivity(
    infer: CollapsedCompilationInference,
    target: Hashable,
    state: Hashable,
    evidence: Observations | None = None,
    *,
    virtual_evidence: Likelihoods | None = None,
    do: Observations | None = None,
) -> pd.DataFrame:
    """Return the derivative of P(target = state) by each entry of each CPD, the largest first.

    The rest of the entry's column moves in proportion, or evenly if it is all zeros.

    Parameters
    ----------
    infer : CollapsedCompilationInference
    target : hashable
    state : hashable
    evidence, virtual_evidence, do : optional
        As in `query`. None means what was fitted.

    Returns
    -------
    DataFrame
        With the columns `variable`, `state`, `given`, `value` and `derivative`, and for an
        estimate `standard_error`. A `Gate` has no rows. A noisy gate has rows for each cause, in
        whose `given` the other parents are None, and for its leak, where all are.
        `attrs["parents"]` names the parents of each variable, in the order of `given`.
    """
    case = Case(infer, [[target]], evidence, virtual_evidence, do)
    network, goal = case.network, case.target(target)
    if not network.is_bayesian:
        raise ValueError(
            f"sensitivity needs the CPDs of a Bayesian network, not a {network.record.kind}."
        )
    for child, parents in undefined_columns(network):
        column = describe_column(network, child, parents)
        raise ValueError(f"{column}. sensitivity moves entries of 0 too, so it needs every column.")
    is_wanted = np.arange(len(network.states[goal])) == find_state(
        target, network.states[goal], state, case.settings.numbers
    )
    slopes = _by_derivatives(case, goal, is_wanted) or _by_posteriors(case, goal, is_wanted)
    frame = _as_frame(case, slopes)
    if frame["derivative"].isna().any():
        warn(_UNKNOWN)
    return frame


def _relevant(case: Case, target: int) -> list[int]:
    """Return the variables whose factors hold parameters, and bear on the target."""
    network, cut = case.network, dict(case.evidence.interventions)
    logical = [v for v, (_, rule) in network.record.gates.items() if isinstance(rule, Logical)]
    skipped = {*cut, *logical, *network.links_of(logical)}
    graph = graph_for(network, Question(case.evidence, (target,)))
    return [variable for variable in graph.cardinalities if variable not in skipped]


def _by_derivatives(case: Case, target: int, is_wanted: Booleans) -> _Slopes | None:
    network, variables, observed = case.network, _relevant(case, target), dict(case.evidence.states)
    whole = graph_for(network, Question(case.evidence, (target,)))
    factors = dict.fromkeys([*map(network.cpd, variables), *whole.factors])
    graph = FactorGraph(whole.cardinalities, list(factors)).condition(observed)
    weights = np.array([is_wanted, ~is_wanted], dtype=float)
    if (found := case.derivatives(graph, len(variables), target, weights)) is None:
        return None
    log_total = log_sum(found.log_totals)
    (chance, rest), logs = found.log_totals - log_total, found.posteriors - log_total
    with np.errstate(over="ignore", invalid="ignore"):
        flat, end, values = np.exp(logs[:, 0] + rest) - np.exp(logs[:, 1] + chance), 0, {}
    for variable, factor in zip(variables, graph.factors, strict=False):
        whole_factor, own = network.cpd(variable), flat[end : (end := end + factor.log_values.size)]
        values[variable] = np.zeros(whole_factor.log_values.shape)
        index = tuple(observed.get(v, slice(None)) for v in whole_factor.scope)
        values[variable][index] = own.reshape(factor.log_values.shape)
    return _Slopes(values, {}, True)


def _by_posteriors(case: Case, target: int, is_wanted: Booleans) -> _Slopes:
    """An entry's derivative is its cell's covariance with the target, over its value."""
    network, given, variables = case.network, case.evidence, _relevant(case, target)
    limits = case.context.limits.remaining
    plain = case.marginals(Question(given, (target,)), limits.shared_by(3))
    chance, rest = (float(plain.table([target])[side].sum()) for side in (is_wanted, ~is_wanted))
    chance_error, sides = float(plain.errors(target)[is_wanted].sum()), list[Marginals | None]()
    for side in (is_wanted, ~is_wanted):
        subsets = *given.subsets, (target, tuple(log(side).tolist()))
        question = Question(replace(given, subsets=subsets), (target,), families=tuple(variables))
        try:
            sides.append(case.marginals(question, limits.shared_by(3)))
        except ImpossibleEvidenceError:
            sides.append(None)
    slopes = _Slopes({}, {}, all(work.is_exact for work in filter(None, [plain, *sides])))
    for variable in variables:
        factor = network.cpd(variable)
        gaps = spreads = np.zeros(factor.log_values.shape)
        if (first := sides[0]) and (second := sides[1]):
            gaps = first.table(factor.scope) - second.table(factor.scope)
            spreads = np.hypot(first.errors(*factor.scope), second.errors(*factor.scope))
        entries = np.where(factor.log_values > -np.inf, np.exp(factor.log_values), np.nan)
        slopes.values[variable] = chance * rest * gaps / entries
        noise = np.hypot(
            chance * rest * spreads, gaps * chance_error * (abs(rest - chance) + chance_error)
        )
        slopes.errors[variable] = noise / entries
    return slopes


def _columns(case: Case, slopes: _Slopes) -> Iterator[tuple[int, Any, Sequence[Floats]]]:
    """Yield the values, slopes and errors of each variable, with a row for each label."""
    network = case.network
    for variable, (family, table) in enumerate(network.record.tables):
        if isinstance(table, np.ndarray):
            axes = list(map(network.cpd(variable).scope.index, [*family[1:], variable]))
            values = table.transpose(*range(1, table.ndim), 0)
            found = (
                own[variable].transpose(axes) if variable in own else np.zeros(values.shape)
                for own in slopes[:2]
            )
            yield (
                variable,
                itertools.product(*(network.states[v] for v in family[1:])),
                [values, *found],
            )
        elif not isinstance(table, Logical):
            rows = NoisyRows(network, variable)
            values = rows.of(network)
            found = (
                rows.derivatives(network, own) if variable in own else np.zeros(values.shape)
                for own in slopes[:2]
            )
            yield variable, rows.labels(network), [values, *found]


def _by_cpd(case: Case, slopes: _Slopes) -> Iterator[tuple[int, Any, Sequence[Floats]]]:
    """In a dynamic network one CPD serves many slices, and its slopes are the sums of theirs."""
    merged: dict[int, tuple[Any, Sequence[Floats]]] = {}
    for variable, givens, (values, raw, errors) in _columns(case, slopes):
        owner = cpd_owner(case.network, variable)
        if owner in merged:
            _, (_, earlier_raw, earlier_errors) = merged[owner]
            raw, errors = raw + earlier_raw, errors + earlier_errors
        merged[owner] = givens, (values, raw, errors)
    return ((owner, *merged[owner]) for owner in sorted(merged))


def _as_frame(case: Case, slopes: _Slopes) -> pd.DataFrame:
    network, cells, pieces = case.network, list[tuple[Hashable, ...]](), list[Sequence[Floats]]()
    parents = {}
    for variable, givens, arrays in _by_cpd(case, slopes):
        name, states = network.names[variable], network.states[variable]
        parents[name] = tuple(network.names[v] for v in network.family(variable)[1:])
        cells += [(name, state, given) for given in givens for state in states]
        pieces.append(arrays)
    values, raw, errors = (np.concatenate([own[k].ravel() for own in pieces]) for k in range(3))
    sizes = np.concatenate(
        [np.full(own[0].size // own[0].shape[-1], own[0].shape[-1]) for own in pieces]
    )
    shares = _Shares(values, np.arange(len(sizes)).repeat(sizes))
    derivatives = np.where(shares.is_alone, 0.0, raw - shares.of_others(raw))
    order = np.argsort(-abs(derivatives), kind="stable")
    names, states, givens = zip(*map(cells.__getitem__, order.tolist()), strict=True)
    frame = pd.DataFrame(
        {
            "variable": as_column(names),
            "state": as_column(states),
            "given": pd.Series(givens, dtype=object),
            "value": values[order],
            "derivative": derivatives[order],
        }
    )
    if not slopes.is_exact:  # the cells of a column may well err together, so errors just add
        frame["standard_error"] = (errors + shares.of_others(errors))[order]
    frame.attrs["exact"] = slopes.is_exact
    frame.attrs["parents"] = parents
    return frame


class _Shares:
    """How the other entries of a column make room for one."""

    def __init__(self, values: Floats, columns: Integers) -> None:
        self._values, self._columns = values, columns
        self.is_alone = np.bincount(columns)[columns] == 1
        order = np.lexsort((values, columns))
        self._is_top = np.zeros(len(values), dtype=bool)
        self._is_top[order[np.bincount(columns).cumsum() - 1]] = True

    def of_others(self, amounts: Floats) -> Floats:
        weighted = self._others(np.where(self._values > 0, self._values * amounts, 0.0))
        rests, counts = self._others(self._values), self._others(np.ones(len(amounts)))
        evenly = self._others(amounts) / np.maximum(counts, 1)
        return np.divide(weighted, rests, out=evenly, where=rests > 0)

    def _others(self, amounts: Floats) -> Floats:
        """The largest entry is kept out of the subtraction, where it would swamp the rest."""
        top, small = (np.where(self._is_top == side, amounts, 0.0) for side in (True, False))
        tops, smalls = (np.bincount(self._columns, own)[self._columns] for own in (top, small))
        return np.where(self._is_top, smalls, tops + (smalls - small))
