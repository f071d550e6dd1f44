import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer.model.functions import find_functions
from ccinfer.model.graph import Factor, FactorGraph
from ccinfer.structure import substitution
from ccinfer.support.arrays import log

BITS = 7


@pytest.mark.parametrize("block_cells", [1, 8, 2**13])
def test_running_totals_leave_the_weight_of_every_state(monkeypatch, block_cells):
    monkeypatch.setattr(substitution, "_BLOCK_CELLS", block_cells)
    rng = np.random.default_rng(0)
    sizes = dict.fromkeys(range(BITS), 2)
    readings = {}
    factors = []
    previous = 0
    for bit in range(1, BITS):
        total = BITS + bit
        sizes[total] = bit + 2
        sums = np.add.outer(range(2), range(sizes[previous]))
        is_sum = sums[..., None] == range(sizes[total])
        factors.append(Factor.over([bit, previous, total], log(is_sum.astype(float))))
        readings[bit] = rng.normal(size=sizes[total])
        factors.append(Factor((total,), readings[bit].copy()))
        previous = total
    graph = FactorGraph(sizes, factors)

    functions = find_functions(graph, list(sizes))
    rewritten = substitution.Substitution(functions, graph).rewritten()

    bits = tuple(range(BITS))
    assert tuple(rewritten.cardinalities) == bits
    found = sum(factor.spread(bits) for factor in rewritten.factors)
    for states in itertools.product(range(2), repeat=BITS):
        totals = np.cumsum(states)
        expected = sum(logs[totals[bit]] for bit, logs in readings.items())
        assert_allclose(found[states], expected, atol=1e-12)
