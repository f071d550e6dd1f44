"""A window's circuit stays near the size that it was chosen for."""

import numpy as np

from ccinfer.backends.sdd.backend import SddBackend
from ccinfer.methods.chains.windows import region_around
from ccinfer.model.conversion import to_network
from tests.models import markov


def star(leaves):
    """Hubs 0 and 1 have 32 states each, and share every leaf."""
    rng = np.random.default_rng(0)
    tables = [([hub, 2 + k], 1 + rng.random((32, 6))) for hub in (0, 1) for k in range(leaves)]
    return to_network(markov(*tables)).graph


def test_a_region_leaves_out_a_hub_whose_many_tables_would_swell_its_circuit():
    few, many = (region_around(star(leaves), [2], SddBackend(), 20_000) for leaves in (4, 200))
    assert {0, 2} <= set(few)
    assert many == (2,)
