import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose

from ccinfer.methods.collapsed import resampling
from tests.methods.collapsed.paths import outcomes

PRIORITIES = arrays(
    np.float64,
    array_shapes(min_dims=2, max_dims=2, max_side=5),
    elements=st.just(0) | st.floats(0.01, 10),
)


@given(PRIORITIES, st.integers(1, 8), st.integers(0, 500))
def test_each_child_is_kept_with_its_stated_probability(priorities, count, depth):
    flat = priorities.ravel()
    threshold = resampling.threshold_for(flat, count)
    chances = np.zeros(len(flat))
    for chosen, chance in outcomes(priorities, threshold, resampling.rotation_at(depth)).items():
        assert len(set(chosen)) == len(chosen) == min(count, np.count_nonzero(flat))
        chances[list(chosen)] += chance
    assert_allclose(chances, np.minimum(1, flat / threshold) if threshold else flat > 0, atol=1e-9)


def test_parents_of_equal_weight_do_not_all_pick_the_same_state():
    priorities = np.tile([0.3, 0.7], (1000, 1))
    threshold = resampling.threshold_for(priorities.ravel(), 1000)
    chosen = resampling.select(priorities, threshold, 0.4, 0.1, resampling.rotation_at(0))
    assert abs((chosen % 2).mean() - 0.7) < 0.005


def test_a_child_lost_in_rounding_still_leaves_the_round_inexact():
    priorities = np.array([1.0, 1e-40])
    threshold = resampling.threshold_for(priorities, 1)
    assert 0 < threshold < np.inf
    assert len(resampling.select(priorities[None], threshold, 0.3, 0.3, 0.1)) == 1
