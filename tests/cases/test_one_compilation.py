"""What is exact for one question is exact for the others."""

import numpy as np
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer import CollapsedCompilationInference
from ccinfer.gates import Gate
from ccinfer.inspection import top_explanations


@pytest.mark.filterwarnings("ignore")
def test_a_tree_with_a_small_diagram_and_wide_tables():
    rng, events = np.random.default_rng(0), [f"e{k}" for k in range(120)]
    chances = zip(events, rng.uniform(1e-4, 2e-3, 120), strict=True)
    cpds = [TabularCPD(e, 2, [[1 - p], [p]], state_names={e: [False, True]}) for e, p in chances]
    cpds += [Gate(f"g{k}", "or", rng.choice(events, 8, replace=False).tolist()) for k in range(90)]
    cpds += [Gate(f"s{k}", "or", [f"g{j}" for j in range(15 * k, 15 * k + 15)]) for k in range(6)]
    cpds += [Gate("top", 5, [f"s{k}" for k in range(6)])]
    model = DiscreteBayesianNetwork([(p, cpd.variable) for cpd in cpds for p in cpd.variables[1:]])
    model.add_nodes_from(events)
    model.add_cpds(*cpds)
    infer = CollapsedCompilationInference(model, random_state=0).fit(evidence={"top": True})
    assert infer.is_exact_
    assert infer.sample(100).attrs["exact"]
    assert top_explanations(infer, 5).attrs["exact"]
