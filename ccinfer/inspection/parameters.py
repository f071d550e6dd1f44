"""Which parameters matter: one-way sensitivity analysis, with proportional co-variation.

`slopes.py` differentiates by each entry on its own. This module lets the rest of a CPD's column
move with the entry, and lays the result out as a frame.
"""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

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

_UNKNOWN_DERIVATIVES = (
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
        Its model and its limits are used, and its stored estimate is left alone.
    target : hashable
        The variable of interest, which must not be observed.
    state : hashable
        The state of `target` whose posterior probability is differentiated.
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
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.inspection import sensitivity
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
    >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    >>> infer = CollapsedCompilationInference(model)
    >>> sensitivity(infer, "wet", 1)["derivative"].abs().round(2).tolist()
    [0.8, 0.8, 0.8, 0.8, 0.2, 0.2]
    """
    case = Case(infer, [[target]], evidence, virtual_evidence, do)
    network = case.network
    target_number = case.target(target)
    for child, parents in undefined_columns(network):
        column = describe_column(network, child, parents)
        raise ValueError(f"{column}. sensitivity moves entries of 0 too, so it needs every column.")
    states = network.states[target_number]
    is_wanted = np.arange(len(states)) == find_state(target, states, state, case.settings.numbers)
    slopes = slopes_of(case, target_number, is_wanted)
    frame = _frame_of_cpds(case, slopes) if network.is_bayesian else _frame_of_factors(case, slopes)
    if frame["derivative"].isna().any():
        warn(_UNKNOWN_DERIVATIVES)
    return frame


_CellLabel = tuple[Hashable, Hashable, tuple[Hashable, ...]]
"""The variable, its state, and the states that are given."""


class _CpdSlopes(NamedTuple):
    """One CPD. The last axis of each array is the variable's state, and the others are `givens`."""

    givens: Iterable[tuple[Hashable, ...]]
    values: Floats
    slopes: Floats
    errors: Floats


def _frame_of_factors(case: Case, slopes: Slopes) -> pd.DataFrame:
    """Lay out a Markov network's derivatives, with a factor like a CPD of its first variable."""
    network = case.network
    cells: list[_CellLabel] = []
    factor_of_cell = []
    blocks = []
    parents = {}
    for number, (scope, table) in enumerate(network.record.tables):
        if not scope:
            continue
        axes = [network.graph.factors[number].scope.index(variable) for variable in scope]
        derivatives = slopes.values[number]
        errors = slopes.errors.get(number, np.zeros_like(derivatives))
        arrays = np.asarray(table), derivatives.transpose(axes), errors.transpose(axes)
        blocks.append(np.array([array.ravel() for array in arrays]))
        name, *others = (network.names[variable] for variable in scope)
        parents[number] = tuple(others)
        for state, *given in itertools.product(*(network.states[v] for v in scope)):
            cells.append((name, state, tuple(given)))
            factor_of_cell.append(number)
    values, derivatives, errors = np.concatenate(blocks, axis=1)
    frame = _sorted_frame(cells, values, derivatives, errors, slopes.is_exact)
    frame["factor"] = [factor_of_cell[cell] for cell in _steepest_first(derivatives)]
    frame.attrs["parents"] = parents
    return frame


def _slopes_by_variable(case: Case, slopes: Slopes) -> Iterator[tuple[int, _CpdSlopes]]:
    """Yield each variable that has parameters, which a logical gate does not."""
    network = case.network
    for variable, (family, table) in enumerate(network.record.tables):
        if isinstance(table, Logical):
            continue
        givens: Iterable[tuple[Hashable, ...]]
        if isinstance(table, np.ndarray):
            parents = family[1:]
            givens = itertools.product(*(network.states[parent] for parent in parents))
            values = np.moveaxis(table, 0, -1)
            axes = [network.cpd(variable).scope.index(v) for v in (*parents, variable)]
            derivatives = errors = np.zeros(values.shape)
            if variable in slopes.values:
                derivatives = slopes.values[variable].transpose(axes)
            if variable in slopes.errors:
                errors = slopes.errors[variable].transpose(axes)
        else:
            rows = NoisyRows(network, variable)
            givens = rows.labels(network)
            values = rows.of(network)
            derivatives = errors = np.zeros(values.shape)
            if variable in slopes.values:
                derivatives = rows.derivatives(network, slopes.values)
            if variable in slopes.errors:
                errors = rows.derivatives(network, slopes.errors)
        yield variable, _CpdSlopes(givens, values, derivatives, errors)


def _slopes_by_cpd(case: Case, slopes: Slopes) -> dict[int, _CpdSlopes]:
    """In a dynamic network one CPD serves many slices, and its slopes are the sums of theirs."""
    merged: dict[int, _CpdSlopes] = {}
    for variable, cpd in _slopes_by_variable(case, slopes):
        owner = cpd_owner(case.network, variable)
        if owner in merged:
            earlier = merged[owner]
            cpd = cpd._replace(
                slopes=cpd.slopes + earlier.slopes, errors=cpd.errors + earlier.errors
            )
        merged[owner] = cpd
    return {owner: merged[owner] for owner in sorted(merged)}


def _frame_of_cpds(case: Case, slopes: Slopes) -> pd.DataFrame:
    """Lay out a Bayesian network's derivatives, under which each column still sums to one."""
    network = case.network
    cpds = _slopes_by_cpd(case, slopes)
    cells: list[_CellLabel] = []
    column_sizes = []
    parents = {}
    for variable, cpd in cpds.items():
        name = network.names[variable]
        states = network.states[variable]
        parents[name] = tuple(network.names[v] for v in network.family(variable)[1:])
        cells += [(name, state, given) for given in cpd.givens for state in states]
        size = cpd.values.shape[-1]
        column_sizes.append(np.full(cpd.values.size // size, size))
    values = np.concatenate([cpd.values.ravel() for cpd in cpds.values()])
    partials = np.concatenate([cpd.slopes.ravel() for cpd in cpds.values()])
    errors = np.concatenate([cpd.errors.ravel() for cpd in cpds.values()])
    sizes = np.concatenate(column_sizes)

    covariation = _Covariation(values, np.arange(len(sizes)).repeat(sizes))
    derivatives = np.where(
        covariation.is_alone, 0.0, partials - covariation.mean_of_others(partials)
    )
    # Errors are added, since the cells of a column may well err together.
    errors = errors + covariation.mean_of_others(errors)
    frame = _sorted_frame(cells, values, derivatives, errors, slopes.is_exact)
    frame.attrs["parents"] = parents
    return frame


def _steepest_first(derivatives: Floats) -> Integers:
    return np.argsort(-abs(derivatives), kind="stable")


def _sorted_frame(
    cells: Sequence[_CellLabel],
    values: Floats,
    derivatives: Floats,
    errors: Floats,
    is_exact: bool,
) -> pd.DataFrame:
    order = _steepest_first(derivatives)
    names, states, givens = zip(*(cells[cell] for cell in order.tolist()), strict=True)
    frame = pd.DataFrame(
        {
            "variable": as_column(names),
            "state": as_column(states),
            "given": pd.Series(givens, dtype=object),
            "value": values[order],
            "derivative": derivatives[order],
        }
    )
    if not is_exact:
        frame["standard_error"] = errors[order]
    frame.attrs["exact"] = is_exact
    return frame


class _Covariation:
    """Proportional co-variation: as one entry grows, the rest of its column shrinks in proportion.

    `values` has the entries of all CPDs end to end, and `columns` the column that each is in.
    """

    def __init__(self, values: Floats, columns: Integers) -> None:
        self._values = values
        self._columns = columns
        sizes = np.bincount(columns)
        self.is_alone = sizes[columns] == 1
        by_column_and_value = np.lexsort((values, columns))
        self._is_largest = np.zeros(len(values), dtype=bool)
        self._is_largest[by_column_and_value[sizes.cumsum() - 1]] = True

    def mean_of_others(self, amounts: Floats) -> Floats:
        """For each entry, average `amounts` over the rest of its column.

        They are weighted by their values, or evenly if those are all zero.
        """
        weighted = self._sum_of_others(np.where(self._values > 0, self._values * amounts, 0.0))
        masses = self._sum_of_others(self._values)
        counts = self._sum_of_others(np.ones(len(amounts)))
        even_means = self._sum_of_others(amounts) / np.maximum(counts, 1)
        return np.divide(weighted, masses, out=even_means, where=masses > 0)

    def _sum_of_others(self, amounts: Floats) -> Floats:
        """The largest entry is kept out of the subtraction, where it would swamp the rest."""
        columns = self._columns
        largest = np.where(self._is_largest, amounts, 0.0)
        small = np.where(self._is_largest, 0.0, amounts)
        column_largest = np.bincount(columns, largest)[columns]
        column_small = np.bincount(columns, small)[columns]
        return np.where(self._is_largest, column_small, column_largest + (column_small - small))
