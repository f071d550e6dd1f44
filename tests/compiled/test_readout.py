"""A joint posterior is right whichever of its variables are sampled."""

import itertools

import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.compiled import readout
from tests.models import ising_clique


@pytest.mark.parametrize("cells_at_once", [1, 2**16])
def test_every_triple_of_a_model_whose_leaves_are_all_visited(cells_at_once, monkeypatch):
    monkeypatch.setattr(readout, "_CELLS_AT_ONCE", cells_at_once)
    model = ising_clique(6)
    reference = Infer(model, presolve=False, backend="enumeration")
    cut = Infer(model, presolve=False, backend="table", size_limit=8, random_state=0)
    for triple in itertools.combinations([4, 0, 5, 2, 1], 3):
        found = cut.query(triple)
        assert cut.is_exact_
        assert cut.n_samples_ > 1
        assert_allclose(found.values, reference.query(triple).values, atol=1e-12)
