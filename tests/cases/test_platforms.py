"""What ccinfer assumes of other libraries, formats and platforms, where they say otherwise."""

import importlib
import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
import threading
import tracemalloc
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import Mock

import joblib
import numpy as np
import pandas as pd
import psutil
import pytest
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork
from pgmpy.readwrite import BIFReader

from ccinfer import CollapsedCompilationInference, PosteriorClassifier, read_model
from ccinfer.formats.bif_writer import write_bif
from ccinfer.jit import waiting
from ccinfer.model.conversion import to_network
from ccinfer.native.process import Child, run_script
from ccinfer.native.scripts.guard import guard
from tests.waiting import comes_true

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


def explain_a_wide_model(monkeypatch):
    """Too wide for tables, so that the search asks toulbar2 for a proof."""
    pytest.importorskip("pytoulbar2")
    scripts, start = [], Child.__init__
    monkeypatch.setattr(Child, "__init__", lambda *x: scripts.append(x[1]) or start(*x))
    rng, edges = np.random.default_rng(0), list(itertools.combinations(range(40), 2))
    model = DiscreteMarkovNetwork(edges)
    model.add_factors(*(DiscreteFactor(e, [2, 2], np.exp(rng.normal(size=4))) for e in edges))
    states = CollapsedCompilationInference(model, time_limit=0.5, random_state=0).map_query()
    assert "toulbar2" in scripts
    return states


def test_a_path_object_in_sys_path_does_not_break_a_query(monkeypatch, tmp_path):
    """Python ignores an entry of sys.path that is no string, and so should a query."""
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])
    assert len(explain_a_wide_model(monkeypatch)) == 40


def test_a_query_is_answered_without_a_temporary_folder(monkeypatch, tmp_path):
    """toulbar2 is optional, so a read-only or full disk should cost only the proof."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    assert len(explain_a_wide_model(monkeypatch)) == 40


@posix
@pytest.mark.parametrize("is_frozen", [True, False])
def test_an_application_is_not_started_as_if_it_were_python(monkeypatch, tmp_path, is_frozen):
    """If frozen or an embedder, it is sys.executable. An embedder may name its Python."""
    application, mark = tmp_path / "application", tmp_path / "started"
    application.write_text(f'#!/bin/sh\n: > "{mark}"\n')
    application.chmod(0o755)
    monkeypatch.setattr(sys, "frozen", is_frozen, raising=False)
    monkeypatch.setattr(sys, "executable", str(application))
    reports = run_script("sat", {"clauses": [[1]]}, math.inf, math.inf)
    assert reports == ([] if is_frozen else [[1]])
    assert sampling_a_clique(n_jobs=2, policy="min_entropy").fit().n_samples_ >= 64
    assert not mark.exists()


@posix
def test_a_solver_ends_when_its_parent_is_terminated(tmp_path):
    """The parent alone watches the memory, so after SIGTERM no solver should run on."""
    program = """
import itertools
from ccinfer.native.process import Child
nests = [[25 * bird + hole + 1 for hole in range(25)] for bird in range(26)]
apart = [[-a, -b] for hole in zip(*nests) for a, b in itertools.combinations(hole, 2)]
child = Child("sat", {"clauses": nests + apart})
print(flush=True)
input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with psutil.Popen([sys.executable, "-c", program], env=environment, **pipes) as parent:
        parent.stdout.readline()
        (solver,) = parent.children()
        parent.terminate()
    assert comes_true(lambda: not is_alive(solver))


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_ganak_reports_a_count_of_more_than_4300_digits():
    """pyganak builds its integer from decimal text, which Python limits to 4,300 digits."""
    pytest.importorskip("pyganak")
    job = {"constraints": [[1, 2]], "definitions": [], "log_weights": [], "log_floor": 0.0}
    job |= {"groups": [], "seconds": 10**6, "variable_count": 15_000}
    assert run_script("ganak", job, math.inf, math.inf) == pytest.approx(
        [math.log(3) + 14_998 * math.log(2)]
    )


def kernel_in(folder, step=1):
    """Import afresh a kernel that calls a helper in another file, as the chains' kernels do."""
    (folder / "a_helper.py").write_text(
        "from ccinfer.jit import inner_kernel\n"
        f"@inner_kernel\ndef helper(x):\n    return x + {step}\n"
    )
    if not (path := folder / "a_kernel.py").exists():
        path.write_text(
            "from a_helper import helper\nfrom ccinfer.jit import kernel\n"
            "@kernel\ndef run(x):\n    return helper(x)\n"
        )
    for name in ("a_helper", "a_kernel"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    return importlib.import_module("a_kernel").run


def test_an_upgrade_does_not_run_the_old_machine_code(monkeypatch, tmp_path):
    """numba checks only a kernel's own file, and pip leaves its cache in place."""
    monkeypatch.syspath_prepend(tmp_path)
    assert kernel_in(tmp_path)(0) == 1
    assert kernel_in(tmp_path, step=100)(0) == 100


def test_a_damaged_kernel_cache_is_compiled_again(monkeypatch, tmp_path):
    """numba does not sync its cache, and an empty index then fails every later run."""
    monkeypatch.syspath_prepend(tmp_path)
    (run := kernel_in(tmp_path))(0)
    (entry,) = Path(run.stats.cache_path).glob("a_kernel*.nbc")
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-9], whole[:999] + bytes(999) + whole[1998:]):
        entry.write_bytes(damaged)
        run = kernel_in(tmp_path)
        assert (run(0), len(run.stats.cache_hits)) == (1, 0)
    run = kernel_in(tmp_path)
    assert (run(0), len(run.stats.cache_hits)) == (1, 1)


@posix
def test_a_kernel_runs_when_its_cache_cannot_be_written(monkeypatch, tmp_path):
    """numba tests the folder with an empty file, so a full disk or a quota fails only later."""
    resource = pytest.importorskip("resource")
    monkeypatch.syspath_prepend(tmp_path)
    run, usual = kernel_in(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, usual[1]))
    try:
        assert run(0) == 1
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def test_only_an_entry_that_this_machine_can_load_counts_as_compiled(monkeypatch, tmp_path):
    """Machine code is for one processor, so an image warmed elsewhere is not warm here."""
    monkeypatch.syspath_prepend(tmp_path)
    elsewhere = kernel_in(tmp_path)
    elsewhere._cache._machine = "another!"
    elsewhere(0)
    assert elsewhere._cache.has_entry
    here = kernel_in(tmp_path)
    assert not here._cache.has_entry
    here(0)
    assert here._cache.has_entry
    for entry in Path(here.stats.cache_path).glob("a_kernel*.nbc"):
        entry.write_bytes(b"damaged")
    assert not here._cache.has_entry


def test_the_columns_of_any_data_frame_are_matched_by_name():
    """scikit-learn reads feature names from polars and other frames, and not only from pandas."""
    narwhals = pytest.importorskip("narwhals.stable.v2")
    model = DiscreteBayesianNetwork([("y", "a"), ("y", "b")])
    model.add_cpds(
        TabularCPD("y", 2, [[0.5], [0.5]]),
        TabularCPD("a", 2, [[0.9, 0.1], [0.1, 0.9]], ["y"], [2]),
        TabularCPD("b", 2, [[0.6, 0.4], [0.4, 0.6]], ["y"], [2]),
    )
    classifier = PosteriorClassifier(CollapsedCompilationInference(model), "y")
    rows = pd.DataFrame({"b": [0, 1], "a": [1, 0]})
    assert classifier.fit(rows).predict(rows).tolist() == [1, 0]
    frame = narwhals.from_native(rows)
    assert classifier.fit(frame).predict(frame).tolist() == [1, 0]


def test_a_transposed_bif_file_is_read_in_one_order(tmp_path):
    """Once a table shows that the child changes fastest, one that fits both orders is suspect."""
    (path := tmp_path / "model.bif").write_text(
        "network n {}\n"
        + "".join(f"variable {v} {{ type discrete [2] {{ t, f }}; }}\n" for v in "ABCD")
        + "probability (A) { table 0.5 0.5; }\nprobability (B) { table 0.5 0.5; }\n"
        + "probability (C | A) { table 0.9 0.1 0.3 0.7; }\n"
        + "probability (D | A, B) { table 0.9 0.1 0.9 0.1 0.1 0.9 0.1 0.9; }\n"  # D follows A
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cpd = read_model(path).get_cpds("D")
    is_named = any("'D'" in str(warning.message) for warning in caught)
    assert is_named or cpd.get_value(D="t", A="t", B="f") == 0.9


@pytest.mark.parametrize("names", [("table1", "c"), ("a", "A")])
def test_pgmpy_reads_every_name_that_the_bif_writer_accepts(tmp_path, names):
    """pgmpy's reader folds the case of names, and takes table1 for a keyword and a number."""
    parent, child = names
    states = {parent: ["x", "y"], child: ["u", "v"]}
    model = DiscreteBayesianNetwork([names])
    model.add_cpds(
        TabularCPD(parent, 2, [[0.25], [0.75]], state_names=states),
        TabularCPD(child, 2, [[0.1, 0.3], [0.9, 0.7]], [parent], [2], states),
    )
    try:
        write_bif(to_network(model).record, path := tmp_path / "model.bif")
    except ValueError:
        return  # refusing the name is right too
    assert list(BIFReader(str(path)).get_model().edges) == [names]


def peak_while_refusing(path):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            CollapsedCompilationInference.load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_loading_is_bounded_when_an_array_is_named_many_times(tmp_path):
    """The limit on a saved file counts each member once, but each mention makes a copy."""
    content = [{"array": [0, "f", [2**14]]}] * 1000
    with zipfile.ZipFile(path := tmp_path / "estimate", "w") as archive:
        manifest = {"format": "ccinfer estimate", "version": 2, "content": content}
        archive.writestr("manifest.json", json.dumps(manifest))
        archive.writestr("arrays/0", bytes(2**17))
    assert peak_while_refusing(path) < 200 * path.stat().st_size


METHODS = [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]


@pytest.mark.parametrize("method", METHODS)
def test_loading_is_bounded_when_a_member_understates_its_size(tmp_path, method):
    """zipfile unpacks the data whole before it cuts it to the size that the file claims."""
    with zipfile.ZipFile(path := tmp_path / "estimate", "w", method) as archive:
        archive.writestr("manifest.json", bytes(2**25))
        archive.infolist()[0].file_size = 100
    assert peak_while_refusing(path) < 2**24


@pytest.mark.parametrize("method", METHODS)
def test_a_file_that_was_zipped_again_still_opens(tmp_path, method):
    infer = sampling_a_clique().fit()
    infer.save(tmp_path / "old")
    with zipfile.ZipFile(tmp_path / "old") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name), method)
    assert type(infer).load(tmp_path / "new").log_partition_ == infer.log_partition_


def sampling_a_clique(**options):
    edges = list(itertools.combinations(range(12), 2))
    model = DiscreteMarkovNetwork(edges)
    model.add_factors(*(DiscreteFactor(edge, [2, 2], [1.2, 1, 1, 1.1]) for edge in edges))
    return CollapsedCompilationInference(
        model, presolve=False, size_limit=50, n_samples=64, random_state=0, **options
    )


def test_an_estimator_with_read_only_arrays_can_be_refined(tmp_path):
    """joblib maps arrays read-only, both when it loads and when it sends them to workers."""
    joblib.dump(sampling_a_clique().fit(), path := tmp_path / "infer.joblib")
    infer = joblib.load(path, mmap_mode="r")
    before = infer.n_samples_
    assert infer.partial_fit(n_samples=64).n_samples_ > before


def test_jobs_inside_a_block_that_requires_shared_memory():
    with joblib.parallel_config(require="sharedmem"):
        assert sampling_a_clique(n_jobs=2, policy="min_entropy").fit().n_samples_ >= 64


def test_a_read_only_cache_is_still_read(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    kernel_in(tmp_path)(0)
    run = kernel_in(tmp_path)
    for name in ("mkdir", "write_bytes"):
        monkeypatch.setattr(Path, name, Mock(side_effect=PermissionError))
    assert (run(0), run(0.5)) == (1, 1.5)
    assert len(run.stats.cache_hits) == len(run.stats.cache_misses) == 1


def test_the_guard_of_other_systems_kills_a_paused_solver():
    parent, solver = (
        psutil.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) for _ in "ab"
    )
    with parent, solver:
        solver.suspend()
        parent.kill()
        guard(parent.pid, solver.pid)
        assert solver.wait() != 0


def test_small_questions_compile_nothing(tmp_path):
    program = """
import ccinfer.jit
from ccinfer import CollapsedCompilationInference, learn_parameters, read_model
from ccinfer.compat import DBNInference
from tests.cases.test_numbers import hidden_chains
from tests.models import example_path
infer = CollapsedCompilationInference(model := read_model(example_path("alarm")))
for a, b in zip(list(model) * 3, sorted(model) * 4):
    infer.query([a], {} if a == b else {b: model.states[b][0]})
learn_parameters(model, infer.sample(3).iloc[:, 1:], max_iter=1)
DBNInference(hidden_chains(2)).forward_inference([("x0", 9)], {("y", 4): 0})
assert ccinfer.jit.seconds_compiling() == 0
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-c", program], env=environment, cwd=Path(__file__).parents[2], check=True
    )


def test_a_long_wait_for_the_compiler_is_explained_once(monkeypatch, tmp_path, caplog):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(waiting, "_SECONDS_BEFORE_A_NOTICE", 0.0)
    monkeypatch.setattr(waiting._stopwatch, "has_told", False)
    monkeypatch.setattr(threading.Timer, "start", threading.Timer.run)
    for step in (1, 2):
        kernel_in(tmp_path, step)(0)
    assert ["ccinfer warm-up" in message for message in caplog.messages] == [True]
