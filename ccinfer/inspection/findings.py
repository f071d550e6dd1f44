"""Which findings matter."""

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
    """Return the posterior of `target` with each finding withdrawn, the weightiest first.

    Parameters
    ----------
    infer : CollapsedCompilationInference
    target : hashable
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
    >>> evidence_impact(example_inference(), "rain", {"wet": 1})["impact"].round(2).tolist()
    [0.49]
    """
    case = Case(infer, [[target]], evidence, virtual_evidence, do)
    network = case.network
    goal = case.target(target)
    findings = case.findings()
    check_defined(network, set_by_do=case.evidence.interventions)  # for findings are withdrawn
    rows = _by_derivatives(case, goal, findings)
    errors = None
    if rows is None:
        found = case.rows([{v: np.ones_like(own)} for v, own in findings.items()], [goal])
        rows = found.values[:, :-1]
        errors = None if found.is_exact.all() else found.errors[1:, :-1]
    index = labels([network.names[variable] for variable in findings], "variable")
    columns = [f"{network.names[goal]}_{state}" for state in network.states[goal]]
    frame = pd.DataFrame(rows[1:], index, columns)
    frame.insert(len(columns), "impact", impacts := abs(rows[1:] - rows[0]).sum(axis=1) / 2)
    if errors is not None:
        frame.insert(len(columns) + 1, "standard_error", errors.max(axis=1), allow_duplicates=True)
    frame = frame.iloc[np.argsort(-impacts, kind="stable")]
    frame.attrs["exact"] = errors is None
    return frame


def _by_derivatives(case: Case, target: int, findings: Mapping[int, Floats]) -> Floats | None:
    """The derivatives by one finding's likelihoods add up to the total without it."""
    whole = case.network.cut(case.evidence.interventions).relevant_graph(findings, [target])
    factors = [*(Factor((v,), log(own)) for v, own in findings.items()), *whole.factors]
    graph = FactorGraph(whole.cardinalities, factors)
    size = whole.cardinalities[target]
    found = case.derivatives(graph, len(findings), target, np.eye(size))
    if found is None:
        return None
    starts = starts_of(np.array(graph.shape(findings), dtype=int))[:-1]
    withdrawn = np.logaddexp.reduceat(found.posteriors, starts) if findings else found.posteriors
    return normalized(np.vstack([found.log_totals, withdrawn]), axis=1)
