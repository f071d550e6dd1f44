import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.tables import contraction, pieces
from ccinfer.tables.arena import Arena
from tests.models import Truth, ising_clique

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
        patch.setattr(contraction, "_MODEST", 16)
        patch.setattr(contraction, "_LOG_CHUNK", 5000)
        for module in (contraction, pieces):
            patch.setattr(module, "WORTH_SHARING", 1)
        for compiled, threads in itertools.product((False, True), (1, 2, 5)):
            options = {"compiled": compiled, "means": pieces.Means(threads)}
            result = contraction.contract(a, a_axes, b, b_axes, kept, **options)
            assert_allclose(result, expected, rtol=1e-11)
        logs = contraction.contract_logs(np.log(a), a_axes, np.log(b), b_axes, kept)
        assert_allclose(np.exp(logs), expected, rtol=1e-11)


def test_an_arena_lends_a_place_again_only_when_no_view_of_it_is_left():
    arena, size = Arena(8 * 2**17), 2**15
    first, second = arena.empty([size]), arena.empty([2, size])
    address, view = first.ctypes.data, first[5:].reshape(-1, 1).T
    del first
    third = arena.empty([size])
    assert not any(np.shares_memory(third, other) for other in (view, second))
    from_the_system = arena.empty([size])
    assert not any(np.shares_memory(from_the_system, other) for other in (view, second, third))
    del view
    assert arena.empty([size]).ctypes.data == address


@pytest.mark.parametrize("jobs", [1, 2])
def test_slices_in_used_memory_agree_with_enumeration(monkeypatch, jobs):
    monkeypatch.setattr("ccinfer.tables.arena._SMALLEST", 1)
    monkeypatch.setattr("ccinfer.backends.table.program._BATCH_BYTES", 1)
    monkeypatch.setattr("ccinfer.backends.table.program.WORTH_COMPILING", 1)
    monkeypatch.setattr(contraction, "_SMALL", 1)
    monkeypatch.setattr(contraction, "_MODEST", 1)
    model = ising_clique(13)
    infer = Infer(model, memory_limit="100K", n_jobs=jobs).fit()
    assert infer.method_ == "exact"
    for name, marginal in infer.marginals_.items():
        assert_allclose(marginal.values, Truth(model).posterior(name), atol=1e-10)
