"""An estimator's network, with some evidence, and the ways to ask it without leaving a trace."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ccinfer.compiled.base import Batch, Counts, Purpose, Signature
from ccinfer.compiled.request import Request
from ccinfer.engine.settings import Limits
from ccinfer.errors import AllSamplesRejectedError, warn
from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.estimator.access import read_case
from ccinfer.model.cells import Column, Rows
from ccinfer.model.graph import FactorGraph
from ccinfer.model.question import Question
from ccinfer.questions.marginals import Marginals, marginals
from ccinfer.questions.rows.answers import Answers, answer
from ccinfer.support.arrays import Floats, log
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import unwrapping_interrupts

# Of the time.
_SHARE_TO_COMPILE = 0.3
_SHARE_TO_EVALUATE = 0.5
_FLAGGED = "Some of the estimates behind this may be worse than their errors say. Raise time_limit."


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
        self.context, self.evidence = read_case(infer, names, *given)
        self.network = self.context.network
        self.settings = self.context.settings

    def target(self, name: Hashable) -> int:
        self.evidence.check_unobserved(self.network, [variable := self.network.number(name)])
        return variable

    def findings(self) -> dict[int, Floats]:
        """Return the likelihoods of all that is known of each variable, with a largest of one."""
        sizes = self.network.graph.cardinalities
        logs = dict[int, Floats]()
        observed = [(v, log(np.arange(sizes[v]) == state)) for v, state in self.evidence.states]
        for variable, own in (*observed, *self.evidence.likelihoods):
            logs[variable] = logs.get(variable, 0.0) + np.array(own)
        if any(own.max() == -np.inf for own in logs.values()):
            raise self.evidence.impossible(self.network)
        return {variable: np.exp(own - own.max()) for variable, own in sorted(logs.items())}

    def marginals(self, question: Question, limits: Limits) -> Marginals:
        return marginals(self.context.within(limits), question)

    @unwrapping_interrupts()
    def given_each_state(self, target: int, wanted: Sequence[int]) -> Floats | None:
        """Return a row of marginals and a log total for each, if a junction tree is at hand.

        These questions count towards building one, as the estimator's own do.
        """
        given = self.evidence
        graph = self.network.graph
        if given.interventions or target in given.variables or self.network.template:
            return None
        planner = self.context.planner
        sizes = np.array(graph.shape(wanted))
        found = []
        planner.expect(Question(given, tuple(wanted)), times=graph.cardinalities[target])
        for state in range(graph.cardinalities[target]):
            states = tuple(sorted([*given.states, (target, state)]))
            question = Question(replace(given, states=states), tuple(wanted))
            total = planner.look_up(question, self.settings, self.context.limits.seconds)
            if (total) is None:
                return None
            found.append(row := np.append(np.ones(sizes.sum()), total.log_mass))
            row[:-1][(sizes > 1).repeat(sizes)] = total.posteriors
        return np.array(found)

    def rows(self, changes: Sequence[dict[int, Floats]], wanted: Sequence[int]) -> Answers:
        """Answer with the findings as they are, and then with each of some changes to them."""
        usual = self.findings()
        sizes = self.network.graph.cardinalities
        variables = sorted(set(usual).union(*changes))
        columns = [Column(variable, sizes[variable], []) for variable in variables]
        codes = np.array([_code(own, usual.get(own.variable)) for own in columns], np.int32)
        codes = np.tile(codes, (1 + len(changes), 1))
        place = {v: k for k, v in enumerate(variables)}
        for row, change in enumerate(changes, start=1):
            for variable, weights in change.items():
                codes[row, place[variable]] = _code(columns[place[variable]], weights)
        context = self.context.on(self.network.cut(self.evidence.interventions))
        context = context.within(context.limits.remaining.shared_by(len(codes)))
        found = answer(context, Rows(columns, codes, np.arange(len(codes))), wanted)
        if found.values[0, -1] == -np.inf:
            raise self.evidence.impossible(self.network)
        if np.isnan(found.values[0, -1]):
            raise AllSamplesRejectedError(
                "All samples were rejected, so the evidence is very unlikely or impossible."
            )
        if found.is_flagged.any():
            warn(_FLAGGED)
        return found

    @unwrapping_interrupts()
    def derivatives(
        self, graph: FactorGraph, count: int, target: int, weights: Floats
    ) -> Counts | None:
        """Differentiate by the first `count` factors, for each row of weights on the target.

        Return None if the model does not compile.
        """
        factors = graph.factors[:count]
        seconds = self.context.limits.seconds
        inputs = [*(factor.scope for factor in factors), (target,)]
        rest = FactorGraph(graph.cardinalities, graph.factors[count:])
        signature = Signature(rest, (), inputs, inputs, Purpose.DERIVATIVES)
        context = self.context.on(self.network.cut(self.evidence.interventions))
        to_use = _SHARE_TO_EVALUATE * seconds
        request = Request(context.network, signature, len(weights), to_use, self.evidence)
        compiled = context.compile(request, _SHARE_TO_COMPILE * seconds)
        if not compiled:
            return None
        tables = np.concatenate([np.empty(0), *(factor.log_values.ravel() for factor in factors)])
        logs = np.c_[np.tile(tables, (len(weights), 1)), log(weights)]
        batch = Batch(np.empty((len(weights), 0), np.int32), logs)
        log_totals, derivatives = compiled.log_derivatives(batch, Budget(self.settings.memory))
        if log_totals.max() == -np.inf:
            raise self.evidence.impossible(self.network)
        return Counts(log_totals, derivatives[: len(tables)])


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
