"""Many rows of evidence, as the lanes of one circuit: `predict_proba` and `log_likelihood`.

A column with gaps or sets becomes a given variable with a state for each kind of cell, and a
factor that ties it to the states of the model's variable that such a cell allows.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ccinfer.backends.base import Blueprint, CircuitBackend, SharedCircuit
from ccinfer.backends.table import TableBackend
from ccinfer.backends.table.program import WORTH_COMPILING
from ccinfer.engine.settings import Settings
from ccinfer.errors import ImpossibleEvidenceError, TooLargeError
from ccinfer.model.cells import Rows, read_rows
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.network import Network, listed
from ccinfer.model.question import Question
from ccinfer.questions.marginals import Marginals
from ccinfer.structure.portfolio import find_tree
from ccinfer.support.arrays import Floats, Integers, log
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import unwrapping_interrupts

_BATCH_ENTRIES = 2**20
_BYTES_PER_OBSERVED_CELL = 32  # its log, and the copies that a backend makes


class Answers(NamedTuple):
    """For each of the user's rows."""

    log_totals: Floats
    posteriors: Floats
    is_exact: bool


Answer = Callable[[Rows, Sequence[int]], Answers]


def posteriors_of(
    network: Network, X: pd.DataFrame, wanted: Sequence[int], answer: Answer
) -> pd.DataFrame:
    answers = answer(read_rows(network, X), wanted)
    if len(impossible := X.index[answers.log_totals == -np.inf]):
        raise ImpossibleEvidenceError(
            f"The evidence is impossible in the rows with index {listed(impossible.tolist())}."
        )
    columns = [f"{network.names[v]}_{state}" for v in wanted for state in network.states[v]]
    frame = pd.DataFrame(answers.posteriors, index=X.index, columns=columns)
    frame.attrs["exact"] = answers.is_exact
    return frame


def log_likelihoods_of(network: Network, X: pd.DataFrame, answer: Answer) -> pd.Series:
    log_totals, _, is_exact = answer(read_rows(network, X), ())
    if not network.is_bayesian:
        whole = answer(read_rows(network, pd.DataFrame(index=[0])), ())
        if whole.log_totals[0] == -math.inf:
            raise ImpossibleEvidenceError("The model gives every state probability zero.")
        log_totals, is_exact = log_totals - whole.log_totals[0], is_exact and whole.is_exact
    series = pd.Series(log_totals, index=X.index, name="log_likelihood")
    series.attrs["exact"] = is_exact
    return series


@unwrapping_interrupts()
def answer_rows(
    network: Network,
    settings: Settings,
    seconds: float,
    run_alone: Callable[[Question], Marginals],
    rows: Rows,
    wanted: Sequence[int],
) -> Answers:
    """Use one circuit for all rows. If none fits, each row gets `seconds` to itself."""
    count, width = len(rows.codes), sum(network.graph.shape(wanted))
    log_totals, posteriors, is_exact = np.full(count, -np.inf), np.zeros((count, width)), True
    observed = _with_observers(network, rows, wanted, settings.memory) if count else None
    if observed and (circuit := _compile(*observed, wanted, settings, seconds)):
        for start in range(0, count, step := max(8, _BATCH_ENTRIES // (width + 1))):
            batch = slice(start, start + step)
            log_totals[batch], posteriors.T[:, batch] = circuit.count(
                observed[-1][batch], Budget(settings.memory)
            )
    else:
        for index in range(count):
            with suppress(ImpossibleEvidenceError):
                work = run_alone(Question(rows.evidence(index), tuple(sorted(wanted))))
                log_totals[index], is_exact = work.log_total, is_exact and work.is_exact
                posteriors[index] = [p for v in wanted for p in work.table([v])]
    return Answers(log_totals[rows.inverse], posteriors[rows.inverse], is_exact)


def _compile(
    graph: FactorGraph,
    given: list[int],
    states: Integers,
    wanted: Sequence[int],
    settings: Settings,
    seconds: float,
) -> SharedCircuit | None:
    free, count = graph.without(given), len(states)
    per_cell = count * TableBackend.costs.count_seconds_per_edge
    tree = find_tree(free, per_cell, seconds / 4)
    blueprint = Blueprint(graph, given, tree, [(variable,) for variable in wanted])

    def forecast(backend: CircuitBackend, size_limit: float) -> float:
        costs, size = backend.costs, backend.predict_size(graph, tree)
        if size > size_limit or size * costs.bytes_per_edge > settings.memory:
            return math.inf
        return size * (costs.compile_seconds_per_edge + count * costs.count_seconds_per_edge)

    options = [(forecast(settings.backend, settings.size_limit or math.inf), settings.backend)]
    if settings.presolve:
        is_small = count * tree.total_cells <= WORTH_COMPILING  # so no kernel is waited for
        options.append((0.0 if is_small else forecast(settings.tables, math.inf), settings.tables))
    for needed, backend in sorted(options, key=lambda option: option[0]):
        if needed <= count * seconds / 2:
            with suppress(TooLargeError):
                return backend.share(blueprint, Budget(settings.memory))
    return None


def _with_observers(
    network: Network, rows: Rows, wanted: Sequence[int], memory: float
) -> tuple[FactorGraph, list[int], Integers] | None:
    """Return the graph for these rows, the variable that each column gives, and its states."""
    graph, states = network.relevant_graph(rows.variables, wanted), rows.codes.copy()
    cardinalities, factors, given = dict(graph.cardinalities), list(graph.factors), []
    for column, codes in zip(rows.columns, states.T, strict=True):
        if column.variable in wanted or codes.max() >= column.size:
            kinds, codes[:] = np.unique(codes, return_inverse=True)
            if (memory := memory - _BYTES_PER_OBSERVED_CELL * len(kinds) * column.size) < 0:
                return None
            observer = len(network.names) + column.variable
            cardinalities[observer] = len(kinds)
            allowed = np.array(list(map(column.allowed_by, kinds.tolist())))
            factors.append(Factor((column.variable, observer), log(allowed.T)))
            given.append(observer)
        else:
            given.append(column.variable)
    return FactorGraph(cardinalities, factors).mentioning_all(), given, states
