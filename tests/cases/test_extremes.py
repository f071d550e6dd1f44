"""Models at the edge of what a float, or the memory, can hold."""

import tracemalloc

import numpy as np
import pytest
from pgmpy.models import DiscreteMarkovNetwork

from ccinfer import CollapsedCompilationInference
from ccinfer.compat import BeliefPropagation
from ccinfer.gates import NoisyMax
from tests.cases.helpers import clique, with_factor
from tests.models import coin, network_of

pytestmark = pytest.mark.filterwarnings("ignore")


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_looking_for_a_noisy_max_keeps_to_memory_limit():
    """A table that sums four costs must not take memory that is quadratic in the child's states."""
    totals = np.tensordot([200, 400, 800, 1600], np.indices([2] * 4), 1)
    model = with_factor(clique(45), [0, 1, 2, 3, "total"], totals[..., None] == np.arange(3001))
    infer = CollapsedCompilationInference(model, n_samples=100, memory_limit="100M")
    assert peak_megabytes(lambda: infer.query(["total"])) < 100 + 105


def test_a_belief_within_the_range_of_a_float_is_not_zero():
    """A belief of 3e-200 must not underflow because it is first divided by a total of 1e201."""
    model = with_factor(DiscreteMarkovNetwork(), ["a", "b"], [[1e200, 1e200], [1e-200, 1]])
    engine = BeliefPropagation(with_factor(model, ["b", "c"], [[1, 2], [3, 4]]))
    engine.calibrate()
    (belief,) = (f for names, f in engine.get_clique_beliefs().items() if "a" in names)
    assert belief.get_value(a=1, b=0) == pytest.approx(3e-200, rel=1e-6, abs=0)


@pytest.mark.parametrize("joint", [True, False])
def test_an_unnormalised_result_keeps_what_its_posterior_cannot_hold(joint):
    model = with_factor(DiscreteMarkovNetwork(), ["a", "b"], [[1e200, 1e200], [1e-200, 2e-200]])
    found = CollapsedCompilationInference(model).query(["a"], normalize=False, joint=joint)
    values = (found if joint else found["a"]).values
    assert values == pytest.approx([2e200, 3e-200], rel=1e-9, abs=0)


def test_a_noisy_max_with_too_many_grades_is_refused_before_it_takes_the_memory():
    grades = 20_000
    model = network_of([coin("c", 0.5), NoisyMax("y", range(grades), {"c": [1 / grades] * grades})])
    with pytest.raises(ValueError, match="20,000 grades"):
        CollapsedCompilationInference(model).query(["y"])
