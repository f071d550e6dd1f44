"""Estimates that are sure of themselves, and wrong."""

import warnings

import numpy as np
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer import CollapsedCompilationInference
from tests.cases.helpers import clique, with_factor

pytestmark = pytest.mark.filterwarnings("ignore")


def test_a_rare_cause_of_rare_evidence_in_a_fault_tree():
    """Likelihood weighting must not rule out, with no warning, a cause that is 99.9% certain."""
    rng = np.random.default_rng(0)
    priors = {**{f"e{k}": 0.02 for k in range(120)}, "cause": 1e-6, "switch": 0.5}
    cpds = [TabularCPD(name, 2, [[1 - p], [p]]) for name, p in priors.items()]

    def gate(name, inputs, rule):
        on = rule(np.indices([2] * len(inputs)).reshape(len(inputs), -1), axis=0).astype(float)
        cpds.append(TabularCPD(name, 2, [1 - on, on], inputs, [2] * len(inputs)))
        return name

    level = [
        gate(f"and{k}", [f"e{i}" for i in rng.choice(120, 3, replace=False)], np.all)
        for k in range(500)
    ]
    while len(level) > 1:
        level = [*level[3:], gate(f"or{len(level)}", level[:3], np.any)]
    rings, stuck = np.array([1e-10, 0.9, 2e-10, 0.9]), gate("stuck", ["cause", "switch"], np.all)
    cpds.append(TabularCPD("alarm", 2, [1 - rings, rings], [level[0], stuck], [2, 2]))
    model = DiscreteBayesianNetwork([(p, c.variable) for c in cpds for p in c.variables[1:]])
    model.add_cpds(*cpds)

    infer = CollapsedCompilationInference(model, time_limit=3, random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        infer.query(["cause"], {"alarm": 1})
    # P(alarm, cause) >= 1e-6 * 0.5 * 0.9, and P(alarm, no cause) <= 2e-10.
    assert caught or infer.confidence_interval("cause")[1][1] > 0.999


def test_the_interval_of_a_rare_event_allows_for_causes_that_no_chain_has_drawn():
    """Chains must not give [4e-13, 3e-12], with no warning, for a probability of 1.35e-7."""
    model = with_factor(clique(45), [0, "cause"], [[1 - 1e-7, 1e-7], [1 - 2e-7, 2e-7]])
    with_factor(model, ["cause", "top"], [[1 - 1e-12, 1e-12], [0.1, 0.9]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        infer = CollapsedCompilationInference(model, n_samples=5000, random_state=0).fit()
    assert caught or infer.confidence_interval("top")[1][1] >= 0.9e-7
