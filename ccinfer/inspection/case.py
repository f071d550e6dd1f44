"""What the inspection functions share: a network with evidence, and ways to query it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ccinfer.compiled.base import Batch, Counts, Purpose, Signature
from ccinfer.compiled.request import Request
from ccinfer.engine.settings import Limits
from ccinfer.errors import AllSamplesRejectedError, warn
from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Observations
from ccinfer.estimator.access import read_case
from ccinfer.model.cells import Column, Rows
from ccinfer.model.graph import FactorGraph
from ccinfer.model.question import Question
from ccinfer.questions.marginals import Marginals, marginals
from ccinfer.questions.rows.answers import Answers, answer
from ccinfer.support.arrays import Floats, log
from ccinfer.support.budget import Budget
from ccinfer.support.interrupts import unwrapping_interrupts

# Shares of the call's time limit.
_SHARE_TO_COMPILE = 0.3
_SHARE_TO_EVALUATE = 0.5
_UNRELIABLE_ERRORS = (
    "Some of the estimates behind this may be worse than their errors say. Raise time_limit."
)


class Case:
    """An estimator's network with some evidence. Its queries leave the stored estimates alone.

    `name_lists` holds lists of the variables that will be asked about, so that a dynamic network
    is unrolled far enough. The other arguments are as in `query`.
    """

    def __init__(
        self,
        infer: CollapsedCompilationInference,
        name_lists: Sequence[object],
        evidence: Observations | None,
        virtual_evidence: Likelihoods | None,
        do: Observations | None,
    ) -> None:
        if not isinstance(infer, CollapsedCompilationInference):
            raise TypeError(
                f"The first argument must be an estimator, not a {type(infer).__name__}. "
                "Pass CollapsedCompilationInference(model)."
            )
        self.context, self.evidence = read_case(infer, name_lists, evidence, virtual_evidence, do)
        self.network = self.context.network
        self.settings = self.context.settings

    def target(self, name: Hashable) -> int:
        """Return the number of a variable, which must not be observed."""
        variable = self.network.number(name)
        self.evidence.check_unobserved(self.network, [variable])
        return variable

    def findings(self) -> dict[int, Floats]:
        """Return all the evidence on each variable as one likelihood, whose maximum is one."""
        sizes = self.network.graph.cardinalities
        observed = [(v, log(np.arange(sizes[v]) == state)) for v, state in self.evidence.states]
        combined: dict[int, Floats] = {}
        for variable, logs in (*observed, *self.evidence.likelihoods):
            combined[variable] = combined.get(variable, 0.0) + np.array(logs)
        if any(logs.max() == -np.inf for logs in combined.values()):
            raise self.evidence.impossible(self.network)
        return {v: np.exp(logs - logs.max()) for v, logs in sorted(combined.items())}

    def marginals(self, question: Question, limits: Limits) -> Marginals:
        return marginals(self.context.within(limits), question)

    @unwrapping_interrupts()
    def given_each_state(self, target: int, wanted: Sequence[int]) -> Floats | None:
        """Condition on each state of `target`, or return None if no junction tree is at hand.

        Each state gets a row: the marginals of `wanted` end to end, and lastly the log total.
        These questions count towards building a tree, as the estimator's own do.
        """
        given = self.evidence
        graph = self.network.graph
        if given.interventions or target in given.variables or self.network.template:
            return None
        planner = self.context.planner
        sizes = np.array(graph.shape(wanted))
        # The planner leaves out variables with a single state, whose marginal is one.
        is_computed = (sizes > 1).repeat(sizes)
        rows = []
        planner.expect(Question(given, tuple(wanted)), times=graph.cardinalities[target])
        for state in range(graph.cardinalities[target]):
            states = tuple(sorted([*given.states, (target, state)]))
            question = Question(replace(given, states=states), tuple(wanted))
            total = planner.look_up(question, self.settings, self.context.limits.seconds)
            if total is None:
                return None
            posteriors = np.ones(sizes.sum())
            posteriors[is_computed] = total.posteriors
            rows.append(np.append(posteriors, total.log_mass))
        return np.array(rows)

    def rows(self, changes: Sequence[dict[int, Floats]], wanted: Sequence[int]) -> Answers:
        """Answer with the findings as they are in row 0, and then with each change in turn.

        A change replaces the likelihoods of some variables. A row of the answer has the marginals
        of `wanted` end to end, and lastly the log total.
        """
        findings = self.findings()
        sizes = self.network.graph.cardinalities
        variables = sorted(set(findings).union(*changes))
        columns = [Column(variable, sizes[variable], []) for variable in variables]
        unchanged = [_encode(column, findings.get(column.variable)) for column in columns]
        codes = np.tile(np.array(unchanged, np.int32), (1 + len(changes), 1))
        positions = {variable: position for position, variable in enumerate(variables)}
        for row, change in enumerate(changes, start=1):
            for variable, likelihood in change.items():
                position = positions[variable]
                codes[row, position] = _encode(columns[position], likelihood)

        context = self.context.on(self.network.intervened(self.evidence.interventions))
        context = context.within(context.limits.remaining.shared_by(len(codes)))
        answers = answer(context, Rows(columns, codes, np.arange(len(codes))), wanted)
        log_evidence = answers.values[0, -1]
        if log_evidence == -np.inf:
            raise self.evidence.impossible(self.network)
        if np.isnan(log_evidence):
            raise AllSamplesRejectedError(
                "All samples were rejected, so the evidence is very unlikely or impossible."
            )
        if answers.is_flagged.any():
            warn(_UNRELIABLE_ERRORS)
        return answers

    @unwrapping_interrupts()
    def derivatives(
        self, graph: FactorGraph, count: int, target: int, weights: Floats
    ) -> Counts | None:
        """Differentiate by the first `count` factors, for each row of weights on the target.

        Return the log total of each row, and the log derivatives: one row for each cell of those
        factors, and one column for each row of weights. Return None if the model does not compile.
        """
        factors = graph.factors[:count]
        seconds = self.context.limits.seconds
        inputs = [*(factor.scope for factor in factors), (target,)]
        rest = FactorGraph(graph.cardinalities, graph.factors[count:])
        signature = Signature(rest, (), inputs, inputs, Purpose.DERIVATIVES)
        context = self.context.on(self.network.intervened(self.evidence.interventions))
        seconds_to_evaluate = _SHARE_TO_EVALUATE * seconds
        request = Request(
            context.network, signature, len(weights), seconds_to_evaluate, self.evidence
        )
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
    """Return an index of names, in which tuples do not become a MultiIndex."""
    return pd.Index(names, tupleize_cols=False, name=name, dtype=None if len(names) else object)


def _encode(column: Column, likelihood: Floats | None) -> int:
    """Return the column's code for a likelihood. A soft one is added to the column's sets."""
    if likelihood is None or likelihood.min() == 1:
        return column.size  # a gap
    if np.count_nonzero(likelihood) == 1 and likelihood.max() == 1:
        return int(likelihood.argmax())
    assert isinstance(column.sets, list)
    column.sets.append(likelihood)
    return column.size + len(column.sets)
