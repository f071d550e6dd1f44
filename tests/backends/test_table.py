import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.compiled.base import Batch, Blueprint
from ccinfer.compiled.dense import Dense, program, route
from ccinfer.model.conversion import to_network
from ccinfer.structure.elimination import eliminate
from ccinfer.support.budget import Budget
from ccinfer.tables import contraction, loops, pieces, tiles
from ccinfer.tables.arena import Arena
from tests.models import Truth, ising_clique, random_markov

# For each axis: its size, and whether it is in the first table, the second and the result.
AXES = st.lists(
    st.tuples(
        st.sampled_from([1, 2, 2, 3, 9, 16]), st.sampled_from(["a", "b", "ab"]), st.booleans()
    ),
    max_size=9,
).filter(lambda axes: np.prod([axis[0] for axis in axes]) < 300_000)


@settings(max_examples=300)
@given(AXES, st.sampled_from([4, 64, 4096]))
def test_every_way_to_contract_agrees_with_einsum(axes, piece):
    rng = np.random.default_rng(0)
    a_axes, b_axes = (tuple(k for k, axis in enumerate(axes) if name in axis[1]) for name in "ab")
    kept = tuple(k for k, axis in enumerate(axes) if axis[2])
    a, b = (np.asarray(rng.random([axes[k][0] for k in own])) for own in (a_axes, b_axes))
    expected = np.einsum(a, a_axes, b, b_axes, kept)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contraction, "_SMALL", 1)
        patch.setattr(contraction, "_LOG_CHUNK", 5000)
        patch.setattr(pieces, "WORTH_SHARING", 1)
        patch.setattr(contraction, "_pieces", contraction._pieces.__wrapped__)
        patch.setattr(tiles, "_TILE", piece)
        patch.setattr(loops, "_PIECE", piece)
        for way, threads in itertools.product(("numpy", "loops", "tiles"), (1, 2, 5)):
            patch.setattr(contraction, "_suits_tiles", lambda _, way=way: way == "tiles")
            options = {"compiled": way != "numpy", "means": pieces.Resources(threads)}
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
    monkeypatch.setattr("ccinfer.compiled.dense.program.BATCH_BYTES", 1)
    monkeypatch.setattr("ccinfer.compiled.dense.program.WORTH_COMPILING", 1)
    monkeypatch.setattr(contraction, "_SMALL", 1)
    model = ising_clique(13)
    infer = Infer(model, memory_limit="100K", n_jobs=jobs).fit()
    assert infer.method_ == "exact"
    for name, marginal in infer.marginals_.items():
        assert_allclose(marginal.values, Truth(model).posterior(name), atol=1e-10)


def regrouped(monkeypatch, model, given=()):
    monkeypatch.setattr(program, "WORTH_COMPILING", 1)
    monkeypatch.setattr(route.Route, "seconds_to_regroup", 0.002)
    monkeypatch.setattr(contraction, "_SMALL", 64)
    graph = to_network(model).graph
    free = [variable for variable in graph.cardinalities if variable not in given]
    tree = eliminate(graph, free)
    return Dense(Blueprint(graph, given, [(v,) for v in free], tree=tree)), free


@pytest.mark.parametrize("seed", range(20))
def test_a_regrouped_program_agrees_with_enumeration(monkeypatch, seed):
    model = random_markov(np.random.default_rng(seed), 14, 40, zeros=0.02, sizes=(1, 2, 2, 3))
    network, (tables, free) = to_network(model), regrouped(monkeypatch, model, given=(0,))
    counts = tables.gradient(Batch(np.zeros((2, 1), int)), Budget(jobs=1 + seed % 2))
    truth = Truth(model, {network.names[0]: 0})
    assert_allclose(np.exp(counts.log_totals), truth.total, rtol=1e-10)
    if truth.total:
        expected = np.concatenate([truth.posterior(network.names[v]) for v in free])
        assert_allclose(counts.posteriors[:, 1], expected, atol=1e-12)


@pytest.mark.parametrize("has_room", [False, True])
def test_tables_that_turn_out_to_need_logs_say_how_long_those_take(monkeypatch, has_room):
    model = ising_clique(16, coupling=60.0)
    tables, _ = regrouped(monkeypatch, model)
    seconds, memory = tables.seconds_per_row, tables.bytes_per_row
    counts = tables.gradient(Batch.single(), Budget(np.inf if has_room else memory))
    assert tables.seconds_per_row > 3 * seconds
    assert (tables.bytes_per_row > memory) == has_room
    states, logs = np.indices([2] * 16, sparse=True), 0.0
    for factor in model.factors:
        logs = logs + np.log(factor.values)[tuple(states[v] for v in factor.variables)]
    assert counts.log_totals[0] == pytest.approx(np.logaddexp.reduce(logs, axis=None))
