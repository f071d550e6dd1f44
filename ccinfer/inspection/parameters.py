"""Which parameters matter."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ccinfer.errors import warn
from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Observations
from ccinfer.inspection.case import Case
from ccinfer.inspection.slopes import Slopes, slopes_of
from ccinfer.model.dynamic import cpd_owner
from ccinfer.model.noisy_rows import NoisyRows
from ccinfer.model.rules import Logical
from ccinfer.model.states import as_column, find_state
from ccinfer.model.undefined import describe_column, undefined_columns
from ccinfer.support.arrays import Floats, Integers

_UNKNOWN = (
    "Where the model does not compile, the derivative for an entry of 0 or 1 cannot be found, "
    "so it is NaN."
)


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

    The rest of the entry's column moves in proportion, or evenly if it is all zeros. In a Markov
    network each entry of each factor moves on its own.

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
        In a Markov network, `factor` is a position in ``model.factors`` and the key of
        `attrs["parents"]`, `variable` is that factor's first, and `given` has the others' states.

    Examples
    --------
    >>> sensitivity(example_inference(), "wet", 1)["derivative"].abs().round(2).tolist()
    [0.8, 0.8, 0.8, 0.8, 0.2, 0.2]
    """
    case = Case(infer, [[target]], evidence, virtual_evidence, do)
    network = case.network
    goal = case.target(target)
    for child, parents in undefined_columns(network):
        column = describe_column(network, child, parents)
        raise ValueError(f"{column}. sensitivity moves entries of 0 too, so it needs every column.")
    is_wanted = np.arange(len(network.states[goal])) == find_state(
        target, network.states[goal], state, case.settings.numbers
    )
    slopes = slopes_of(case, goal, is_wanted)
    frame = _as_frame(case, slopes) if network.is_bayesian else _factors_as_frame(case, slopes)
    if frame["derivative"].isna().any():
        warn(_UNKNOWN)
    return frame


def _factors_as_frame(case: Case, slopes: Slopes) -> pd.DataFrame:
    """A factor is laid out like a CPD of its first variable."""
    network = case.network
    cells = list[tuple[Any, ...]]()
    columns = list[Floats]()
    parents = {}
    for number, (scope, table) in enumerate(network.record.tables):
        if not scope:
            continue
        axes = list(map(network.graph.factors[number].scope.index, scope))
        errors = slopes.errors.get(number, np.zeros_like(slopes.values[number]))
        arrays = np.asarray(table), slopes.values[number].transpose(axes), errors.transpose(axes)
        columns.append(np.array([array.ravel() for array in arrays]))
        name, *others = (network.names[variable] for variable in scope)
        parents[number] = tuple(others)
        for state, *given in itertools.product(*(network.states[v] for v in scope)):
            cells.append((number, name, state, tuple(given)))
    values, derivatives, errors = np.concatenate(columns, axis=1)
    frame = _sorted_frame([cell[1:] for cell in cells], values, derivatives, errors, slopes)
    frame["factor"] = [cells[row][0] for row in _steepest_first(derivatives)]
    frame.attrs["parents"] = parents
    return frame


def _columns(case: Case, slopes: Slopes) -> Iterator[tuple[int, Any, Sequence[Floats]]]:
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


def _by_cpd(case: Case, slopes: Slopes) -> Iterator[tuple[int, Any, Sequence[Floats]]]:
    """In a dynamic network one CPD serves many slices, and its slopes are the sums of theirs."""
    merged: dict[int, tuple[Any, Sequence[Floats]]] = {}
    for variable, givens, (values, raw, errors) in _columns(case, slopes):
        owner = cpd_owner(case.network, variable)
        if owner in merged:
            _, (_, earlier_raw, earlier_errors) = merged[owner]
            raw = raw + earlier_raw
            errors = errors + earlier_errors
        merged[owner] = givens, (values, raw, errors)
    return ((owner, *merged[owner]) for owner in sorted(merged))


def _as_frame(case: Case, slopes: Slopes) -> pd.DataFrame:
    network = case.network
    cells = list[tuple[Hashable, ...]]()
    pieces = list[Sequence[Floats]]()
    parents = {}
    for variable, givens, arrays in _by_cpd(case, slopes):
        name = network.names[variable]
        states = network.states[variable]
        parents[name] = tuple(network.names[v] for v in network.family(variable)[1:])
        cells += [(name, state, given) for given in givens for state in states]
        pieces.append(arrays)
    values, raw, errors = (np.concatenate([own[k].ravel() for own in pieces]) for k in range(3))
    sizes = np.concatenate(
        [np.full(own[0].size // own[0].shape[-1], own[0].shape[-1]) for own in pieces]
    )
    shares = _Shares(values, np.arange(len(sizes)).repeat(sizes))
    derivatives = np.where(shares.is_alone, 0.0, raw - shares.of_others(raw))
    errors = errors + shares.of_others(errors)  # the cells of a column may well err together
    frame = _sorted_frame(cells, values, derivatives, errors, slopes)
    frame.attrs["parents"] = parents
    return frame


def _steepest_first(derivatives: Floats) -> Integers:
    return np.argsort(-abs(derivatives), kind="stable")


def _sorted_frame(
    cells: Sequence[tuple[Any, ...]],
    values: Floats,
    derivatives: Floats,
    errors: Floats,
    slopes: Slopes,
) -> pd.DataFrame:
    order = _steepest_first(derivatives)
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
    if not slopes.is_exact:
        frame["standard_error"] = errors[order]
    frame.attrs["exact"] = slopes.is_exact
    return frame


class _Shares:
    """How the other entries of a column make room for one."""

    def __init__(self, values: Floats, columns: Integers) -> None:
        self._values = values
        self._columns = columns
        self.is_alone = np.bincount(columns)[columns] == 1
        order = np.lexsort((values, columns))
        self._is_top = np.zeros(len(values), dtype=bool)
        self._is_top[order[np.bincount(columns).cumsum() - 1]] = True

    def of_others(self, amounts: Floats) -> Floats:
        weighted = self._others(np.where(self._values > 0, self._values * amounts, 0.0))
        rests = self._others(self._values)
        counts = self._others(np.ones(len(amounts)))
        evenly = self._others(amounts) / np.maximum(counts, 1)
        return np.divide(weighted, rests, out=evenly, where=rests > 0)

    def _others(self, amounts: Floats) -> Floats:
        """The largest entry is kept out of the subtraction, where it would swamp the rest."""
        top, small = (np.where(self._is_top == side, amounts, 0.0) for side in (True, False))
        tops, smalls = (np.bincount(self._columns, own)[self._columns] for own in (top, small))
        return np.where(self._is_top, smalls, tops + (smalls - small))
