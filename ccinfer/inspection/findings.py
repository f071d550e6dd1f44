"""Which findings matter: the posterior of a target as each one is retracted in turn."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from ccinfer.estimator import CollapsedCompilationInference, Likelihoods, Observations
from ccinfer.inspection.case import Case, labels
from ccinfer.model.flat import starts_of
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.model.undefined import check_defined
from ccinfer.support.arrays import Floats, log, normalized


def evidence_impact(
    infer: CollapsedCompilationInference,
    target: Hashable,
    evidence: Observations | None = None,
    *,
    virtual_evidence: Likelihoods | None = None,
    do: Observations | None = None,
) -> pd.DataFrame:
    """Return the posterior of `target` with each finding withdrawn, the largest impact first.

    Parameters
    ----------
    infer : CollapsedCompilationInference
        Its model and its limits are used, and its stored estimate is left alone.
    target : hashable
        The variable of interest, which must not be observed.
    evidence, virtual_evidence, do : optional
        As in `query`. None means what was fitted. All the evidence on one variable is one finding.

    Returns
    -------
    DataFrame
        A column ``target_state`` for each state, and `impact`, which is the total variation
        distance from the posterior with every finding. An estimate also has `standard_error`,
        which holds for each probability in its row.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.inspection import evidence_impact
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(TabularCPD("rain", 2, [[0.8], [0.2]]))
    >>> model.add_cpds(TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    >>> infer = CollapsedCompilationInference(model)
    >>> evidence_impact(infer, "rain", {"wet": 1})["impact"].round(2).to_dict()
    {'wet': 0.49}
    """
    case = Case(infer, [[target]], evidence, virtual_evidence, do)
    network = case.network
    target_number = case.target(target)
    findings = case.findings()
    # The evidence cannot rule out an undefined column of a CPD, since it is withdrawn.
    check_defined(network, set_by_do=case.evidence.interventions)
    posteriors = _by_derivatives(case, target_number, findings)
    errors = None
    if posteriors is None:
        retractions = [{v: np.ones_like(likelihood)} for v, likelihood in findings.items()]
        answers = case.rows(retractions, [target_number])
        posteriors = answers.values[:, :-1]
        if not answers.is_exact.all():
            errors = answers.errors[1:, :-1]
    with_all = posteriors[0]
    without_each = posteriors[1:]
    impacts = abs(without_each - with_all).sum(axis=1) / 2

    index = labels([network.names[variable] for variable in findings], "variable")
    name = network.names[target_number]
    columns = [f"{name}_{state}" for state in network.states[target_number]]
    frame = pd.DataFrame(without_each, index, columns)
    frame.insert(len(columns), "impact", impacts)
    if errors is not None:
        frame.insert(len(columns) + 1, "standard_error", errors.max(axis=1), allow_duplicates=True)
    frame = frame.iloc[np.argsort(-impacts, kind="stable")]
    frame.attrs["exact"] = errors is None
    return frame


def _by_derivatives(case: Case, target: int, findings: Mapping[int, Floats]) -> Floats | None:
    """Return the target's posterior with all findings, and then without each, from one pass.

    The derivatives by one finding's likelihoods add up to the total without it. Return None if
    the model does not compile.
    """
    relevant = case.network.intervened(case.evidence.interventions).relevant_graph(
        findings, [target]
    )
    finding_factors = [Factor((v,), log(likelihood)) for v, likelihood in findings.items()]
    graph = FactorGraph(relevant.cardinalities, [*finding_factors, *relevant.factors])
    each_state = np.eye(relevant.cardinalities[target])
    result = case.derivatives(graph, len(findings), target, each_state)
    if result is None:
        return None
    log_totals, log_derivatives = result
    starts = starts_of(np.array(graph.shape(findings), dtype=int))[:-1]
    without_each = np.logaddexp.reduceat(log_derivatives, starts) if findings else log_derivatives
    return normalized(np.vstack([log_totals, without_each]), axis=1)
