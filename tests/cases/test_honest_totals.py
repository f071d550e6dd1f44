"""The error of log Z where few samples carry weight."""

import math
import warnings

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.models import DiscreteMarkovNetwork

from ccinfer import CollapsedCompilationInference as Inference


def test_log_z_of_a_paper_policy_is_within_its_error_or_said_to_be_unsafe():
    rng = np.random.default_rng(0)
    steps = [(i, j, i + a, j + 1 - a) for i in range(5) for j in range(5) for a in (0, 1)]
    edges = [(f"x{i}_{j}", f"x{k}_{m}") for i, j, k, m in steps if k < 5 and m < 5]
    model = DiscreteMarkovNetwork(edges)
    model.add_factors(*(DiscreteFactor(e, [2, 2], np.exp(rng.normal(size=4) * 0.7)) for e in edges))
    terms = [
        x for f in model.factors for x in (f.values, [list(model).index(v) for v in f.variables])
    ]
    truth = math.log(np.einsum(*terms, [], optimize="greedy"))
    infer = Inference(
        model,
        presolve=False,
        size_limit=100,
        policy="frontier_distance",
        n_samples=30,
        random_state=0,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        infer.fit(variables=["x2_2"])
        for _ in range(3):
            caught.clear()
            infer.partial_fit(n_samples=100)
    if not any("too narrow" in str(w.message) for w in caught):
        assert abs(infer.log_partition_ - truth) < 4 * infer.log_partition_error_
