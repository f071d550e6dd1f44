import json
import math
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

from ccinfer import CollapsedCompilationInference
from tests.models import (
    Truth,
    example,
    example_path,
    ising_clique,
    ising_grid,
    markov,
    random_gates,
)

Infer = CollapsedCompilationInference
SAMPLING = {"presolve": False, "size_limit": 400, "n_samples": 24, "random_state": 0}
VERSION_1 = Path(__file__).with_name("fixtures") / "version-1.ccinfer"


def reloaded(infer, tmp_path):
    infer.save(tmp_path / "x")
    return Infer.load(tmp_path / "x")


def numbers(infer):
    return [
        infer.log_partition_,
        *(p for factor in infer.marginals_.values() for p in factor.values.tolist()),
    ]


@pytest.mark.parametrize(
    "options", [{}, {"n_samples": 6000}, {"policy": "min_entropy", "n_samples": 6}], ids=str
)
def test_a_loaded_estimate_carries_on_as_if_never_saved(tmp_path, options):
    likelihood = DiscreteFactor([3], [2], [0.2, 0.8])
    infer = Infer(ising_grid(6), **SAMPLING | options).fit(
        evidence={0: 1}, virtual_evidence=[likelihood]
    )
    loaded = reloaded(infer, tmp_path)
    assert numbers(loaded) == numbers(infer)
    assert loaded.history_ == infer.history_
    assert loaded.log_partition_bounds_ == infer.log_partition_bounds_
    assert loaded.get_params() | {"model": None} == infer.get_params() | {"model": None}
    assert_allclose(numbers(loaded.partial_fit()), numbers(infer.partial_fit()), rtol=1e-12)


def test_other_processes_give_the_same_numbers_whatever_their_hash_seed(tmp_path):
    script = f"""
import sys
from ccinfer import CollapsedCompilationInference as Infer, read_model

names = {{"Age", "Theft"}}
if sys.argv[1] == "fit":
    infer = Infer(read_model({str(example_path("insurance"))!r}), **{SAMPLING})
    infer.fit(variables=names, evidence={{"PropCost": "Million"}}).save(sys.argv[2])
else:
    infer = Infer.load(sys.argv[2])
print(infer.partial_fit().is_exact_, infer.log_partition_, infer.query(names).values.tolist())
"""
    outputs = [
        subprocess.check_output(
            [sys.executable, "-c", script, step, tmp_path / "x"],
            env=os.environ | {"PYTHONHASHSEED": seed},
        )
        for step, seed in (("fit", "1"), ("load", "2"), ("fit", "3"))
    ]
    assert outputs[0].startswith(b"False")
    assert len(set(outputs)) == 1


def every_kind():
    network = markov(("AB", [[1, 2], [3, 4]]), ("BC", [[5, 1], [2, 2]]))
    graph = models.FactorGraph()
    graph.add_edges_from((v, factor) for factor in network.factors for v in factor.variables)
    graph.add_factors(*network.factors)
    naive = models.NaiveBayes(feature_vars=["x"], dependent_var="y")
    naive.add_cpds(
        TabularCPD("y", 2, [[0.4], [0.6]]), TabularCPD("x", 2, [[0.9, 0.3], [0.1, 0.7]], ["y"], [2])
    )
    return [example("asia"), network, graph, network.to_junction_tree(), naive]


@pytest.mark.parametrize("model", every_kind(), ids=lambda model: type(model).__name__)
def test_the_model_comes_back_whole(tmp_path, model):
    loaded = reloaded(Infer().fit(model), tmp_path).model
    assert type(loaded) is type(model)
    assert loaded.check_model()
    assert set(map(frozenset, loaded.edges)) == set(map(frozenset, model.edges))
    assert_allclose(
        Truth(loaded).posterior(*Truth(model).names), Truth(model).posterior(*Truth(model).names)
    )


def test_names_keep_their_types(tmp_path):
    states = {("a", 1): [True, False], 7: ["7", 7], "x": [None, (2.5, ("y",))]}
    infer = Infer(markov(DiscreteFactor(list(states), [2, 2, 2], range(8), states)))
    loaded = reloaded(infer.fit(variables=[("a", 1)], evidence={7: "7"}), tmp_path)
    assert repr(loaded.model.factors[0].state_names) == repr(states)
    assert loaded.query(["x"]) == infer.query(["x"])


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_an_unfitted_estimator_with_a_generator_and_fixed_marginals(tmp_path, make):
    infer = Infer(
        ising_grid(4), **SAMPLING | {"random_state": make(1), "proposal": {2: {0: 0.9, 1: 0.1}}}
    )
    assert numbers(reloaded(infer, tmp_path).fit()) == numbers(infer.fit())


def test_the_last_query_and_a_search_are_kept(tmp_path):
    infer = Infer(ising_grid(9), **SAMPLING | {"size_limit": 1})
    for ask in (lambda i: i.query([5], {0: 1}), lambda i: i.map_query()):
        before = ask(infer)
        loaded = reloaded(infer, tmp_path)
        assert (ask(loaded), loaded.n_samples_) == (before, 24)
        assert ask(loaded.partial_fit()) == ask(infer.partial_fit())


def test_version_1_opens_and_runs_on_to_the_exact_answer():
    infer = Infer.load(VERSION_1)
    assert (infer.n_samples_, infer.is_exact_) == (24, False)
    assert infer.log_partition_ == pytest.approx(25.368699395156703, abs=1e-12)
    assert infer.partial_fit(n_samples=10_000).is_exact_
    assert_allclose(infer.marginals_[5].values, Truth(ising_clique(12), {0: 1}).posterior(5))


@pytest.mark.parametrize(
    ("name", "side"), [("1-online-small", 5), ("1-online-layered", 8), ("2-online-farthest", 4)]
)
def test_an_earlier_trie_still_fits_the_online_choices(name, side):
    """If this fails, circuit sizes or a policy changed: see the end of docs/saving.md."""
    infer = Infer.load(VERSION_1.with_stem(f"version-{name}"))
    assert (infer.n_samples_, infer.is_exact_) == (6, False)
    assert infer.partial_fit(n_samples=10_000).is_exact_
    assert_allclose(numbers(infer), numbers(Infer(ising_grid(side)).fit()), atol=1e-9)


def extreme_grid():
    rng, cells = np.random.default_rng(0), np.arange(64).reshape(8, 8)
    across, down = (np.stack([own[:, :-1], own[:, 1:]], -1) for own in (cells, cells.T))
    pairs = [*across.reshape(-1, 2).tolist(), *sorted(down.reshape(-1, 2).tolist())]
    return markov(*((pair, np.exp(-600 * rng.random((2, 2)))) for pair in pairs))


def test_version_2_with_extreme_weights_keeps_its_estimate_and_not_its_trie():
    infer = Infer.load(VERSION_1.with_stem("version-2-online-extreme"))
    assert (infer.n_samples_, infer.is_exact_) == (4, False)
    assert infer.log_partition_ == pytest.approx(-22795.63976697411, abs=1e-9)
    assert infer._work.parts[0].solvers[-1].sampler.summed.log_mass == -math.inf
    assert infer.partial_fit(n_samples=300).is_exact_
    assert_allclose(numbers(infer), numbers(Infer(extreme_grid()).fit()), atol=1e-8)


def test_a_version_1_search_opens_and_runs_on_to_the_best_states():
    infer = Infer.load(VERSION_1.with_stem("version-1-search"))
    assert not infer.is_exact_
    assert infer.partial_fit(n_samples=10_000).is_exact_
    weights = Truth(ising_clique(12)).weights
    assert weights[tuple(infer.map_query().values())] == weights.max()


def version_1(name):
    return Infer.load(VERSION_1.with_stem(f"version-1-{name}"))


def test_version_1_with_no_work_or_with_exact_work():
    assert version_1("unfitted").get_params()["n_samples"] == 7
    infer = version_1("exact")
    assert (infer.is_exact_, infer.n_samples_, infer.method_) == (True, 0, "exact")
    assert_allclose(infer.marginals_[3].values, Truth(ising_clique(5), {0: 1}).posterior(3))


@pytest.mark.parametrize(
    ("name", "samples", "log_partition", "truth"),
    [
        ("rivals", 5000, 34.40705222895366, Truth(ising_clique(15))),
        (
            "query",
            24,
            18.094900906216274,
            Truth(ising_clique(10), {0: 1}, [DiscreteFactor([3], [2], [0.2, 0.8])]),
        ),
    ],
)
def test_other_version_1_estimates_run_on(name, samples, log_partition, truth, tmp_path):
    infer = reloaded(version_1(name), tmp_path)
    assert (infer.n_samples_, infer.is_exact_) == (samples, False)
    assert infer.log_partition_ == pytest.approx(log_partition, abs=1e-12)
    assert infer.partial_fit(n_samples=100_000).is_exact_
    assert_allclose(infer.marginals_[5].values, truth.posterior(5))


@pytest.mark.parametrize(
    ("name", "samples", "log_value"),
    [
        ("search", 6, 25.008690668542293),
        ("search-exact", 0, 5.57439398244211),
        ("search-reduced", 24, 30.866820785677064),
        ("search-marginal", 24, 196.67761293569168),
        ("search-projected", 24, 992.6679698925079),
    ],
)
def test_every_version_1_search_keeps_its_best_and_goes_on(name, samples, log_value, tmp_path):
    infer = reloaded(version_1(name), tmp_path)
    assert (infer.n_samples_, infer.is_exact_) == (samples, name == "search-exact")
    assert infer.log_probability_bounds_[0] == pytest.approx(log_value)
    is_a_term = name == "search-projected"  # of a sum that is out of reach
    assert infer.log_probability_ == pytest.approx(np.nan if is_a_term else log_value, nan_ok=True)
    assert infer.partial_fit(n_samples=20).log_probability_bounds_[0] >= log_value - 1e-9


@pytest.mark.parametrize(
    ("name", "method", "samples", "log_value"),
    [
        ("collapsed", "collapsed", 24, 25.368699395156703),
        ("chains", "chains", 300, 10.643594936612065),
        ("dynamic", "exact", 0, math.log(0.1 * 0.6)),
        ("search", "search", 3, 78.31988272834748),
        ("forward-and-guided", "forward", 40, -1.9711521679355544),
    ],
)
def test_every_kind_of_version_2_opens_and_goes_on(name, method, samples, log_value):
    infer = Infer.load(VERSION_1.with_stem(f"version-2-{name}"))
    attribute = "log_probability_" if name == "search" else "log_partition_"
    assert (infer.method_, infer.n_samples_) == (method, samples)
    assert getattr(infer, attribute) == pytest.approx(log_value, abs=1e-12)
    assert infer.partial_fit(n_samples=20).is_exact_ or infer.n_samples_ == samples + 20
    assert getattr(infer, attribute) == pytest.approx(log_value, rel=0.1)


@pytest.mark.parametrize(
    ("name", "method", "samples", "log_value"),
    [
        ("gates", "exact", 0, -4.649245170034938),
        ("simulation", "simulation", 184320, -3.4085770982974886),
        ("particles", "particles", 561, -209.19068491773996),
        ("rivals", "chains", 600, 43.38082923126314),
        ("online", "collapsed", 6, 133.5706963031065),
        ("search", "search", 3, 185.45138615681174),
    ],
)
def test_every_kind_of_version_3_opens_and_goes_on(name, method, samples, log_value):
    infer = Infer.load(VERSION_1.with_stem(f"version-3-{name}"))
    attribute = "log_probability_" if name == "search" else "log_partition_"
    assert (infer.method_, infer.n_samples_) == (method, samples)
    assert getattr(infer, attribute) == pytest.approx(log_value, abs=1e-12)
    assert infer.partial_fit(n_samples=4).is_exact_ or infer.n_samples_ > samples
    assert getattr(infer, attribute) == pytest.approx(log_value, rel=0.1)


@pytest.mark.parametrize(
    ("name", "method", "samples", "log_total"),
    [
        ("collapsed", "collapsed", 24, 43.20857176347649),
        ("intervals", "exact", 0, math.log(0.5)),
        ("free-variables", "chains", 60, 7.552426568527956),
    ],
)
def test_every_kind_of_version_4_opens_and_goes_on(name, method, samples, log_total):
    infer = Infer.load(VERSION_1.with_stem(f"version-4-{name}"))
    assert (infer.method_, infer.n_samples_) == (method, samples)
    assert infer.log_partition_ == pytest.approx(log_total, abs=1e-12)
    assert infer.partial_fit(n_samples=4).is_exact_ or infer.n_samples_ > samples
    assert infer.log_partition_ == pytest.approx(log_total, rel=0.1)


def test_version_3_gates_come_back_as_gates():
    loaded = Infer.load(VERSION_1.with_stem("version-3-gates")).model
    for made in random_gates(np.random.default_rng(2), 14).cpds:
        found = loaded.get_cpds(made.variable)
        assert type(found) is type(made)
        assert_allclose(found.values, made.values)


def test_a_version_3_trie_still_fits_the_online_choices():
    infer = Infer.load(VERSION_1.with_stem("version-3-online"))
    assert infer.partial_fit(n_samples=10_000).is_exact_
    assert_allclose(numbers(infer), numbers(Infer(ising_grid(10)).fit(variables=[99])), atol=1e-9)


def test_a_checkpoint_from_python(tmp_path):
    def fit():
        return Infer(ising_grid(9), **SAMPLING).fit(checkpoint=tmp_path / "x")

    assert [fit().n_samples_, fit().partial_fit(checkpoint=tmp_path / "x").n_samples_] == [24, 72]
    assert Infer.load(tmp_path / "x").n_samples_ == 72
    with pytest.raises(ValueError, match="another model"):
        Infer(ising_grid(3)).fit().partial_fit(checkpoint=tmp_path / "x")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    infer = Infer(example("asia")).fit()
    infer.save(tmp_path / "x")
    before = (tmp_path / "x").read_bytes()
    with pytest.raises(ValueError, match="policy of your own cannot be saved"):
        Infer(example("asia"), policy=lambda sample: sample.candidates[0]).save(tmp_path / "x")
    with pytest.raises(ValueError, match="cannot be saved"):
        Infer(markov(([object()], [1, 2]))).save(tmp_path / "x")
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    with pytest.raises(OSError, match="Bad file"):
        infer.fit(evidence={"lung": "yes"}).save(tmp_path / "x")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def rewritten(path, edit):
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            data = source.read(name)
            target.writestr(name, edit(data.decode()) if name == "manifest.json" else data)
    return path


def test_a_newer_file_says_so(tmp_path):
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        Infer.load(
            rewritten(tmp_path / "x", lambda text: json.dumps(json.loads(text) | {"version": 99}))
        )


def outcome(path):
    try:
        return Infer.load(path)
    except ValueError as error:
        return str(error)


@given(st.integers(0, VERSION_1.stat().st_size - 1), st.integers(1, 255), st.booleans())
def test_a_damaged_file_is_refused_or_unharmed(tmp_path_factory, place, flip, truncate):
    data = bytearray(VERSION_1.read_bytes())
    data[place] ^= flip
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(
        data[:place] if truncate else data
    )
    found = outcome(path)
    assert (
        "is damaged" in found
        if isinstance(found, str)
        else numbers(found) == numbers(Infer.load(VERSION_1))
    )


@given(
    st.integers(0, 10**6),
    st.sampled_from(["-1", "0", "3", "99999999999", "null", '"x"', "[]", "1e999"]),
)
def test_an_edited_file_cannot_crash_the_interpreter(tmp_path_factory, place, value):
    def edit(text):
        words = text.split(", ")
        plain = [index for index, word in enumerate(words) if word.isdigit()]
        words[plain[place % len(plain)]] = value
        return ", ".join(words)

    found = outcome(rewritten(tmp_path_factory.getbasetemp() / "edited", edit))
    assert str(found).count("is damaged") or found.partial_fit(n_samples=8).marginals_


def test_an_unfinished_count_of_version_3_keeps_its_floor():
    """Of the 2,680 ways to place eleven queens."""
    infer = Infer.load(Path(__file__).parent / "fixtures" / "version-3-unfinished-count.ccinfer")
    assert (infer.method_, infer.is_exact_) == ("counting", False)
    assert np.exp(infer.log_partition_bounds_[0]) == pytest.approx(118)
    assert infer.marginals_[0].values.sum() == pytest.approx(1)
