import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccinfer.support.arrays import exp_of_table, log, log_of_tables


@pytest.mark.parametrize("zeros", [0.0, 0.3, 0.9, 1.0])
@pytest.mark.parametrize("shape", [(), (3, 4), (30, 20, 40)])
def test_skipping_the_zeros_of_a_table_changes_no_entry(shape, zeros):
    rng = np.random.default_rng(0)
    table = np.asarray(rng.random(shape) * (rng.random(shape) >= zeros))
    assert_allclose(log_of_tables(table.ravel()), log(table).ravel(), rtol=1e-14)
    for values in table, table.T:
        found = exp_of_table(log(values))
        assert_allclose(found, values, rtol=1e-14)
        assert found.flags.c_contiguous
