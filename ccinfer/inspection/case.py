"""An estimator's network, with some evidence, and the ways to ask it without leaving a trace."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ccinfer.backends.base import Blueprint, Counts
from ccinfer.backends.table.program import Derivatives
from ccinfer.engine.loop import refine
from ccinfer.engine.settings import Limits
from ccinfer.errors import AllSamplesRejectedError, TooLargeError, warn
from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.methods.elimination.repeated import Compiled
from ccinfer.model.cells import Column, Rows
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.question import Question
from ccinfer.questions.marginals import Marginals, start_marginals
from ccinfer.questions.rows.answers import Answerer, Answers
from ccinfer.structure.peeling import is_hopelessly_wide
from ccinfer.structure.portfolio import find_tree
from ccinfer.support import costs
from ccinfer.support.arrays import Floats, log
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import unwrapping_interrupts

_SHARE_FOR_TABLES, _SHARE_FOR_AN_ORDER = 0.5, 0.1  # of the time
_DOUBT = "Some of the estimates behind this may be worse than their errors say. Raise time_limit."


class Case:
    def __init__(
        self, infer: CollapsedCompilationInference, names: Sequence[object], *given: object
    ) -> None:
        """`given` is the evidence, the virtual evidence and the interventions."""
        if not isinstance(infer, CollapsedCompilationInference):
            raise TypeError(
                f"The first argument must be an estimator, not a {type(infer).__name__}. "
                "Pass CollapsedCompilationInference(model)."
            )
        given = tuple(list(own) if isinstance(own, Iterator) else own for own in given)
        with (session := infer._session).lock:
            self.settings, self.limits = infer._settings, infer._limits(show_progress=True)
            self.network = session.network(infer.model, *names, *given)
            self.evidence = session.evidence(self.network, *given)
            self._compiled, self._lock = session.compiled(self.network), session.lock
        self.limits, self.rng = replace(self.limits, verbose=False), infer._make_rng()

    def target(self, name: Hashable) -> int:
        self.evidence.check_unobserved(self.network, [variable := self.network.number(name)])
        return variable

    def findings(self) -> dict[int, Floats]:
        """Return the likelihoods of all that is known of each variable, with a largest of one."""
        sizes, logs = self.network.graph.cardinalities, dict[int, Floats]()
        observed = [(v, log(np.arange(sizes[v]) == state)) for v, state in self.evidence.states]
        for variable, own in (*observed, *self.evidence.likelihoods):
            logs[variable] = logs.get(variable, 0.0) + np.array(own)
        if any(own.max() == -np.inf for own in logs.values()):
            raise self.evidence.impossible(self.network)
        return {variable: np.exp(own - own.max()) for variable, own in sorted(logs.items())}

    def marginals(self, question: Question, limits: Limits) -> Marginals:
        how = question, self.settings, limits.seconds, lambda: self.rng
        return refine(start_marginals(Compiled(self.network), *how), limits)

    @unwrapping_interrupts()
    def given_each_state(self, target: int, wanted: Sequence[int]) -> Floats | None:
        """Return a row of marginals and a log total for each, if a junction tree is at hand.

        These questions count towards building one, as the estimator's own do.
        """
        given, graph = self.evidence, self.network.graph
        if given.interventions or target in given.variables or self.network.template:
            return None
        size = len(self.network.relevant_graph(given.variables, wanted).cardinalities)
        sizes, found = np.array(graph.shape(wanted)), []
        with self._lock:
            for _ in range(graph.cardinalities[target]):
                self._compiled.note_sizes(size, len(wanted))
            for state in range(graph.cardinalities[target]):
                states = tuple(sorted([*given.states, (target, state)]))
                question = Question(replace(given, states=states), tuple(wanted))
                total = self._compiled.look_up(question, self.settings, self.limits.seconds)
                if total is None:
                    return None
                found.append(row := np.append(np.ones(sizes.sum()), total.log_mass))
                row[:-1][(sizes > 1).repeat(sizes)] = total.posteriors
        return np.array(found)

    def rows(self, changes: Sequence[dict[int, Floats]], wanted: Sequence[int]) -> Answers:
        """Answer with the findings as they are, and then with each of some changes to them."""
        usual, sizes = self.findings(), self.network.graph.cardinalities
        variables = sorted(set(usual).union(*changes))
        columns = [Column(variable, sizes[variable], []) for variable in variables]
        codes = np.array([_code(own, usual.get(own.variable)) for own in columns], np.int32)
        codes, place = (
            np.tile(codes, (1 + len(changes), 1)),
            {v: k for k, v in enumerate(variables)},
        )
        for row, change in enumerate(changes, start=1):
            for variable, weights in change.items():
                codes[row, place[variable]] = _code(columns[place[variable]], weights)
        network, limits = (
            self.network.cut(self.evidence.interventions),
            self.limits.shared_by(len(codes)),
        )
        rows = Rows(columns, codes, np.arange(len(codes)))
        found = Answerer(network, self.settings, limits, self.rng).answer(rows, wanted)
        if found.values[0, -1] == -np.inf:
            raise self.evidence.impossible(self.network)
        if np.isnan(found.values[0, -1]):
            raise AllSamplesRejectedError(
                "All samples were rejected, so the evidence is very unlikely or impossible."
            )
        if found.is_doubtful.any():
            warn(_DOUBT)
        return found

    @unwrapping_interrupts()
    def derivatives(
        self, graph: FactorGraph, count: int, target: int, weights: Floats
    ) -> Counts | None:
        """Differentiate by the first `count` factors, for each row of weights on the target.

        Return None if dense tables cannot.
        """
        if is_hopelessly_wide(graph):
            return None
        seconds, per_cell = self.limits.seconds, len(weights) * costs.TABLES.count_seconds_per_edge
        tree = find_tree(graph, per_cell, _SHARE_FOR_AN_ORDER * seconds)
        if tree.total_cells > costs.MOST_CELLS_PER_SECOND * seconds:
            return None
        row = self.network.size
        factors = [*graph.factors, Factor((target, row), log(weights.T))]
        graph = FactorGraph({**graph.cardinalities, row: len(weights)}, factors)
        program = Derivatives(Blueprint(graph, [row], tree, [f.scope for f in factors[:count]]))
        if len(weights) * program.seconds_per_row <= max(
            _SHARE_FOR_TABLES * seconds, costs.NEARLY_FREE
        ):
            with suppress(TooLargeError):
                found = program.count(
                    np.arange(len(weights))[:, None], Budget(self.settings.memory)
                )
                if found.log_totals.max() == -np.inf:
                    raise self.evidence.impossible(self.network)
                return found
        return None


def labels(names: Sequence[Hashable], name: str | None = None) -> pd.Index:
    return pd.Index(names, tupleize_cols=False, name=name, dtype=None if len(names) else object)


def _code(column: Column, weights: Floats | None) -> int:
    """It adds to the column's sets if it has to."""
    if weights is None or weights.min() == 1:
        return column.size
    if np.count_nonzero(weights) == 1 and weights.max() == 1:
        return int(weights.argmax())
    assert isinstance(column.sets, list)
    column.sets.append(weights)
    return column.size + len(column.sets)
