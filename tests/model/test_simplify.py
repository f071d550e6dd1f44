import numpy as np
from numpy.testing import assert_allclose

from ccinfer.model.conversion import to_network
from ccinfer.model.simplify import simplify
from tests.models import markov


def simplified(*factors, evidence=None):
    return simplify(to_network(markov(*factors)).graph, evidence or {})


def test_evidence_is_propagated_through_implications():
    implies = [[1, 1], [0, 2]]
    result = simplified(("AB", implies), ("BC", implies), evidence={0: 1})
    assert not result.graph.cardinalities
    assert_allclose(result.log_constant, np.log(4))
    assert result.restore([2], np.ones(())).tolist() == [0, 1]


def test_twins_are_merged_and_restored():
    result = simplified(("AB", [[0, 2, 0], [0, 0, 0], [3, 0, 0]]))
    (factor,) = result.graph.factors
    assert list(result.graph.cardinalities.values()) == [2]
    assert_allclose(
        result.restore([1, 0], np.exp(factor.log_values)), [[0, 0, 3], [2, 0, 0], [0, 0, 0]]
    )


def test_an_axis_that_a_factor_ignores_is_dropped():
    result = simplified(("AB", [[1, 1], [2, 2]]))
    assert [factor.scope for factor in result.graph.factors] == [(0,)]
    assert set(result.graph.cardinalities) == {0, 1}
