"""What Python, pgmpy, scikit-learn and the operating system expect of ccinfer."""

import builtins
import io
import math
import os
import subprocess
import sys
import textwrap
from contextlib import suppress

import pandas as pd
import pytest
import sklearn
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer import CollapsedCompilationInference, PosteriorClassifier
from ccinfer.gates import Gate, NoisyOr
from ccinfer.support import budget

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def python(*pieces, **variables):
    """Run a program, and return its last line and its errors."""
    program = "\n".join(map(textwrap.dedent, pieces))
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    return done.stdout.strip().rpartition("\n")[2], done.stderr[-600:]


def network(*gates):
    model = DiscreteBayesianNetwork([(p, g.variable) for g in gates for p in g.get_evidence()])
    for root in set(model) - {g.variable for g in gates}:
        model.add_cpds(TabularCPD(root, 2, [[0.9], [0.1]], state_names={root: [False, True]}))
    model.add_cpds(*gates)
    return model


def as_table(gate):
    parents, sizes = gate.variables[1:], list(gate.cardinality[1:])
    names = dict(gate.state_names)
    return TabularCPD(gate.variable, gate.variable_card, gate.get_values(), parents, sizes, names)


def automatic_memory(monkeypatch, tmp_path, files):
    """What "auto" means when the kernel's files about control groups are these, and no others."""
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    real = io.open

    def redirected(path, *arguments, **options):
        if str(path).startswith(("/sys/fs/cgroup", "/proc/self/cgroup")):
            path = tmp_path / str(path)[1:]
        return real(path, *arguments, **options)

    monkeypatch.setattr(io, "open", redirected)
    monkeypatch.setattr(builtins, "open", redirected)
    budget._installed_memory.cache_clear()
    try:
        return budget.parse_memory("auto")
    finally:
        budget._installed_memory.cache_clear()


def test_a_gate_can_be_maximized():
    """pgmpy's maximize works on any TabularCPD."""
    gate = NoisyOr("fever", {"flu": 0.8, "cold": 0.3}, leak=0.1)
    wanted = as_table(gate).maximize(["flu"], inplace=False)
    assert gate.maximize(["flu"], inplace=False) == wanted


def test_a_gate_hashes_like_the_table_that_it_equals():
    """Python wants equal hashes of equal objects."""
    gate = Gate("alarm", "or", ["smoke", "heat"])
    assert gate != as_table(gate) or hash(gate) == hash(as_table(gate))


def test_equal_gates_may_list_their_inputs_in_any_order():
    """pgmpy's == compares distributions, and ignores the order of the parents."""
    one, other = Gate("alarm", "or", ["smoke", "heat"]), Gate("alarm", "or", ["heat", "smoke"])
    assert one == as_table(one) == other
    assert one == other


def test_pgmpys_do_cuts_off_a_wide_gate():
    """An intervention drops all of a gate's inputs, so it needs no table of them."""
    model = network(Gate("any", "or", range(30)), NoisyOr("alarm", {"any": 0.8}))
    answer = CollapsedCompilationInference(model.do(["any"])).query(["alarm"], {"any": True})
    assert answer.values[1] == pytest.approx(0.8)


def test_a_copy_keeps_the_state_names_stored_in_a_gate():
    """pgmpy's copy of a model has the state names that its CPDs have now."""
    model = network(gate := Gate("alarm", "or", ["smoke", "heat"]))
    with suppress(TypeError, ValueError):  # refusing the edit would be right too
        names = gate.state_names | {"alarm": ["quiet", "loud"]}
        gate.store_state_names(gate.variables, gate.cardinality, names)
    assert model.copy().states["alarm"] == model.states["alarm"]


def test_a_fitted_estimator_obeys_scikit_learns_text_display():
    """With display="text", scikit-learn's estimators give a notebook no HTML."""
    fitted = CollapsedCompilationInference(network(Gate("alarm", "not", ["calm"]))).fit()
    with sklearn.config_context(display="text"):
        assert list(fitted._repr_mimebundle_()) == ["text/plain"]


def test_feature_names_out_refuses_the_wrong_number_of_input_features():
    """scikit-learn's transformers check input_features against what fit saw."""
    inference = CollapsedCompilationInference(network(Gate("alarm", "or", ["smoke", "heat"])))
    fitted = PosteriorClassifier(inference, "alarm").fit([[True, False]])
    with pytest.raises(ValueError, match="input_features"):
        fitted.get_feature_names_out(["x0", "x1", "x2"])


@linux
@pytest.mark.parametrize(
    ("groups", "limit"),
    [
        ("0::/system.slice/job.scope", "system.slice/job.scope/memory.max"),
        ("0::/system.slice/job.scope", "system.slice/memory.max"),
        ("0::/system.slice/job.scope", "system.slice/job.scope/memory.high"),
        ("0::/as/the/host/sees/it", "memory.max"),
        ("5:cpu:/\n4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_automatic_memory_obeys_our_own_control_group(monkeypatch, tmp_path, groups, limit):
    """Under systemd, or in a container with the host's groups, the limit is not at the root."""
    files = {"proc/self/cgroup": f"{groups}\n", f"sys/fs/cgroup/{limit}": f"{2**28}\n"}
    assert automatic_memory(monkeypatch, tmp_path, files) == 2**27


def test_automatic_memory_obeys_slurm_without_control_groups(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "64")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert automatic_memory(monkeypatch, tmp_path, {}) == 2**27
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # which means all of it
    assert automatic_memory(monkeypatch, tmp_path, {}) == 2**27


DENSE = """
import itertools, os
import numpy as np
os.cpu_count, os.sched_getaffinity = (lambda: 2), (lambda _: {0, 1})  # as on two cores
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.models import DiscreteMarkovNetwork
from ccinfer import CollapsedCompilationInference

def solve(count, **options):
    rng, pairs = np.random.default_rng(0), list(itertools.combinations(range(count), 2))
    model = DiscreteMarkovNetwork(pairs)
    model.add_factors(*(DiscreteFactor(p, [2, 2], rng.uniform(0.5, 2, 4)) for p in pairs))
    return CollapsedCompilationInference(model, n_jobs=2, **options).fit().is_exact_

def solve_all():
    online = {"policy": "min_entropy", "size_limit": 1, "backend": "table", "n_samples": 24}
    print(solve(25), solve(6, presolve=False), solve(12, presolve=False, **online))
"""


def test_two_jobs_work_in_a_thread_that_outlives_the_main_one():
    """Python waits for such a thread, but its ThreadPoolExecutors take no more work."""
    program = """
    import threading
    threading.Thread(target=lambda: (threading.main_thread().join(), solve_all())).start()
    """
    is_exact, errors = python(DENSE, program)
    assert is_exact == "True True False", errors


@pytest.mark.parametrize(
    "operation",
    [
        lambda cpd: cpd.maximize(["flu"]),
        lambda cpd: cpd.marginalize(["cold"]),
        lambda cpd: cpd.reduce([("flu", True)]),
        lambda cpd: cpd.reorder_parents(["cold", "flu"]),
        lambda cpd: cpd.set_value(0.5, fever=1, flu=0, cold=0),
        lambda cpd: cpd.divide(cpd.to_factor().marginalize(["fever", "flu"], inplace=False)),
        lambda cpd: cpd.normalize(),
    ],
)
def test_pgmpys_operations_in_place_treat_a_gate_as_its_table(operation):
    gate = NoisyOr("fever", {"flu": 0.8, "cold": 0.3}, leak=0.1)
    table = as_table(gate)
    operation(gate), operation(table)
    assert gate == table
    assert gate.copy() == table


def test_wide_gates_are_compared_and_reduced_without_their_tables():
    inputs = list(range(40))
    assert Gate("y", "or", inputs) == Gate("y", 1, inputs[::-1]) != Gate("y", 2, inputs)
    assert hash(Gate("y", "or", inputs)) == hash(Gate("y", 1, inputs[::-1]))
    causes = {cause: cause / 100 for cause in inputs}
    noisy = NoisyOr("y", causes)
    assert noisy == NoisyOr("y", dict(reversed(causes.items()))) != NoisyOr("y", causes, 0.1)
    left = noisy.reduce([(cause, cause == 30) for cause in inputs[:-1]], inplace=False)
    assert left.get_values()[1] == pytest.approx([0.3, 1 - 0.7 * 0.61])
    vote = Gate("y", 20, inputs).marginalize(inputs[1:], inplace=False)
    assert vote.get_values()[1] == pytest.approx([0.5, 0.5 + math.comb(39, 19) / 2**39])


def test_a_gate_follows_an_edit_of_its_state_names():
    gate = Gate("alarm", "not", ["calm"])
    assert gate.get_values()[1].tolist() == [1, 0]
    gate.state_names["calm"] = ["yes", "no"]
    assert gate.get_values()[1].tolist() == gate.copy().get_values()[1].tolist() == [0, 1]


def test_text_display_leaves_no_html_method():
    fitted = CollapsedCompilationInference(network(Gate("alarm", "not", ["calm"]))).fit()
    with sklearn.config_context(display="text"):
        assert not hasattr(fitted, "_repr_html_")


def test_feature_names_out_refuses_other_names():
    inference = CollapsedCompilationInference(network(Gate("alarm", "or", ["smoke", "heat"])))
    rows = pd.DataFrame({"smoke": [True], "heat": [False]})
    fitted = PosteriorClassifier(inference, "alarm").fit(rows)
    assert len(fitted.get_feature_names_out(["smoke", "heat"])) == 2
    with pytest.raises(ValueError, match="input_features"):
        fitted.get_feature_names_out(["heat", "smoke"])
