"""Ordinary calls at the edges: none may be wrong in silence, hang, or fail on valid input."""

import copy
import multiprocessing
import os
import subprocess
import sys
import threading
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
import pytest
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork

from ccinfer import CircuitBackend, ImpossibleEvidenceError, PosteriorClassifier, read_model
from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.backends.enumeration import EnumerationBackend
from tests.models import bayesian, garden, ising, ising_clique


def rounded():
    """One column of each CPD is 0.33, 0.33, 0.33, which pgmpy accepts."""
    table = [[0.33, 0.5], [0.33, 0.25], [0.33, 0.25]]
    return bayesian(("c", [], [[0.5], [0.5]]), *((f"f{k}", ["c"], table) for k in range(60)))


# Wrong in silence


def test_an_axis_without_state_names_is_taken_by_position():
    model = DiscreteBayesianNetwork([("A", "B")])
    model.add_cpds(
        TabularCPD("A", 2, [[0.5], [0.5]], state_names={"A": [True, False]}),
        TabularCPD("B", 2, [[0.9, 0.2], [0.1, 0.8]], ["A"], [2], {"B": ["x", "y"]}),
    )
    soft = [TabularCPD("A", 2, [[0.9], [0.1]])]
    assert Infer(model).query(["B"], {"A": True}).values == pytest.approx([0.9, 0.1])
    assert Infer(model).query(["A"], virtual_evidence=soft).values == pytest.approx([0.9, 0.1])


def test_an_empty_column_is_no_evidence():
    infer = Infer(rounded())
    rows = pd.DataFrame(np.nan, index=[0], columns=[f"f{k}" for k in range(60)]).assign(f0=0)
    assert infer.predict_proba(rows, ["c"]).values[0] == pytest.approx(
        infer.query(["c"], {"f0": 0}).values
    )


def test_an_answer_does_not_depend_on_earlier_questions():
    used = Infer(model := rounded())
    used.query(list(model.nodes), joint=False)
    assert used.query(["c"]).values == pytest.approx(Infer(model).query(["c"]).values)


def test_one_taken_as_the_position_of_no_keeps_its_meaning_and_warns():
    with pytest.warns(UserWarning, match="no"):
        assert Infer(garden()).query(["wet"], {"rain": 1}).values[0] == pytest.approx(0.3)


def test_an_interval_follows_an_edited_model():
    (infer := Infer(model := garden())).query(["rain"])
    model.get_cpds("rain").values[:] = [0.5, 0.5]
    assert infer.confidence_interval("wet")[0][0] == pytest.approx(0.6)


def test_a_removed_edge_is_noticed():
    (infer := Infer(model := garden())).query(["wet"])
    model.remove_edge("rain", "wet")
    with pytest.raises(ValueError, match="wet"):
        infer.query(["wet"], {"rain": "yes"})


def test_fitting_a_copy_leaves_the_original_alone():
    infer = Infer(garden()).fit(evidence={"rain": "yes"})
    copy.copy(infer).fit(evidence={"rain": "no"})
    assert infer.marginals_["wet"].values[0] == pytest.approx(0.9)


def test_evidence_given_in_the_place_of_y_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="evidence"):
        Infer().fit(garden(), {"rain": "yes"})


def test_rounding_does_not_make_problog_evidence_possible(tmp_path):
    program = (
        r"0.7::a;0.2::b;0.1::c. 0.5::d. evidence(\+a). evidence(\+b). evidence(\+c). query(d)."
    )
    (path := tmp_path / "choice.pl").write_text(program)
    with pytest.raises(ImpossibleEvidenceError):
        Infer(read_model(path)).query(["d"])


# Hangs, and valid input that fails


def test_a_forked_child_can_go_on():
    infer = Infer(ising_clique(9), presolve=False, size_limit=40, policy="min_entropy", n_samples=3)
    child = multiprocessing.get_context("fork").Process(target=infer.fit().partial_fit)
    child.start()
    child.join(60)
    status = child.exitcode
    child.kill()
    assert status == 0


def test_joblibs_multiprocessing_backend():
    with joblib.parallel_config(backend="multiprocessing"):
        infer = Infer(ising_clique(14), presolve=False, size_limit=1, n_samples=40, n_jobs=2).fit()
    assert infer.n_samples_ == 40


def test_the_thread_stack_that_windows_allows(monkeypatch):
    """CPython on Windows refuses 256 MiB or more."""
    real, refused = threading.stack_size, []

    def as_on_windows(size=0):
        if size >= 2**28:
            refused.append(size)
            raise ValueError(f"size not valid: {size} bytes")
        return real(size)

    monkeypatch.setattr(threading, "stack_size", as_on_windows)
    chain = ising([(k, k + 1) for k in range(5000)])
    found = Infer(chain, presolve=False, method="collapsed").query([0])
    assert refused
    assert found.values == pytest.approx(Infer(chain).query([0]).values)


def last_line(code, **environment):
    start = "from tests.models import *; from ccinfer import CollapsedCompilationInference as Infer"
    command = [sys.executable, "-c", f"{start}\n{code}"]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, check=False)
    return (done.stderr if done.returncode else done.stdout).decode().splitlines()[-1]


def test_without_the_jit_it_says_why():
    code = "Infer(ising_clique(12), presolve=False, size_limit=500, n_samples=50).fit()"
    assert "NUMBA_DISABLE_JIT" in last_line(code, NUMBA_DISABLE_JIT="1")


def test_small_questions_compile_no_kernel(tmp_path):
    code = """
import ccinfer.jit
infer = Infer(ccinfer.read_model(example_path("alarm")))
rows = infer.sample(300).iloc[:, ::2]
infer.log_likelihood(rows), infer.predict_proba(rows.mask(rows == "LOW"), ["BP"])
infer.map_query(), infer.max_marginal(["BP"]), infer.fit()
print(ccinfer.jit.seconds_compiling())"""
    assert last_line(code, NUMBA_CACHE_DIR=str(tmp_path)) == "0.0"


def test_no_variables_points_to_the_likelihood():
    with pytest.raises(ValueError, match="log_likelihood"):
        Infer(garden()).query([], {"rain": "yes"})


def test_an_attribute_of_the_users_does_not_reach_the_twin():
    (infer := Infer(n_samples=7)).note = "mine"
    assert infer(garden()).get_params()["n_samples"] == 7


def test_an_invalid_parameter_is_never_saved(tmp_path):
    infer = Infer(garden()).fit().set_params(memory_limit="2 gigs")
    with pytest.raises(ValueError, match="memory_limit"):
        infer.save(tmp_path / "estimate")


def test_a_fold_may_lack_a_class():
    model, names = DiscreteBayesianNetwork([("y", "x")]), {"y": ["0", "1", "2"], "x": ["a", "b"]}
    model.add_cpds(
        TabularCPD("y", 3, [[0.5], [0.49], [0.01]], state_names={"y": names["y"]}),
        TabularCPD("x", 2, [[0.9, 0.1, 0.5], [0.1, 0.9, 0.5]], ["y"], [3], names),
    )
    rows, labels = pd.DataFrame({"x": ["a", "b"]}), np.array([0, 1])
    assert PosteriorClassifier(Infer(model), "y").fit(rows, labels).score(rows, labels) == 1


@pytest.mark.filterwarnings("ignore:.*taken as a position")
def test_a_column_of_positions_may_have_gaps():
    found = Infer(garden()).predict_proba(pd.DataFrame({"rain": [0, 1, None]}), ["wet"])
    assert found.values[:, 0] == pytest.approx([0.9, 0.3, 0.42])


def test_a_state_may_be_none():
    model = DiscreteMarkovNetwork()
    model.add_node("A")
    model.add_factors(DiscreteFactor(["A"], [2], [1, 0], {"A": [None, "x"]}))
    assert Infer(model).sample(1)["A"].tolist() == [None]


def test_a_backend_need_not_be_hashable():
    @dataclass
    class Mine(CircuitBackend):
        option: int = 1

        def compiler(self, graph, tree):
            return EnumerationBackend().compiler(graph, tree)

    found = Infer(garden(), Mine(), presolve=False).predict_proba(
        pd.DataFrame({"rain": ["yes"]}), ["wet"]
    )
    assert found.values[0, 0] == pytest.approx(0.9)


def test_messages_spell_states_as_users_do():
    model = DiscreteBayesianNetwork([("a", "b")])
    model = model.fit(pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 1, 1]})) or model
    with pytest.raises(ValueError, match="7") as caught:
        Infer(model).query(["a"], {"b": 7})
    assert "np.int64" not in str(caught.value)
