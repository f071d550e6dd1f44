import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ccinfer.tables import contraction, pieces

# For each axis: its size, and whether it is in the first table, the second and the result.
AXES = st.lists(
    st.tuples(
        st.sampled_from([1, 2, 2, 3, 9, 16]), st.sampled_from(["a", "b", "ab"]), st.booleans()
    ),
    max_size=9,
).filter(lambda axes: np.prod([axis[0] for axis in axes]) < 300_000)


@given(AXES)
def test_every_way_to_contract_agrees_with_einsum(axes):
    rng = np.random.default_rng(0)
    a_axes, b_axes = (tuple(k for k, axis in enumerate(axes) if name in axis[1]) for name in "ab")
    kept = tuple(k for k, axis in enumerate(axes) if axis[2])
    a, b = (np.asarray(rng.random([axes[k][0] for k in own])) for own in (a_axes, b_axes))
    expected = np.einsum(a, a_axes, b, b_axes, kept)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contraction, "_SMALL", 1)
        patch.setattr(contraction, "_LOG_CHUNK", 5000)
        for module in (contraction, pieces):
            patch.setattr(module, "WORTH_SHARING", 1)
        for compiled, threads in itertools.product((False, True), (1, 2, 5)):
            options = {"compiled": compiled, "threads": threads}
            result = contraction.contract(a, a_axes, b, b_axes, kept, **options)
            assert_allclose(result, expected, rtol=1e-11)
        logs = contraction.contract_logs(np.log(a), a_axes, np.log(b), b_axes, kept)
        assert_allclose(np.exp(logs), expected, rtol=1e-11)
