"""An answer with no time is still no wild guess."""

import numpy as np
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer import CollapsedCompilationInference as Inference
from ccinfer.gates import Gate


@pytest.mark.filterwarnings("ignore")
def test_a_fault_tree_out_of_time_is_not_given_even_odds():
    # Forty cut sets of chance 1e-6 each: the truth is under 4e-5.
    rng = np.random.default_rng(0)
    cuts = [[f"p{i}" for i in rng.choice(20, 3, replace=False)] for _ in range(40)]
    gates = [Gate(f"g{j}", "and", cut) for j, cut in enumerate(cuts)]
    gates.append(Gate("top", "or", [gate.variable for gate in gates]))
    model = DiscreteBayesianNetwork([(p, g.variable) for g in gates for p in g.get_evidence()])
    for part in model.get_roots():
        model.add_cpds(TabularCPD(part, 2, [[0.99], [0.01]], state_names={part: [False, True]}))
    model.add_cpds(*gates)
    assert Inference(model, time_limit=0.001, random_state=0).query(["top"]).values[1] < 0.01
