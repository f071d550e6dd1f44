import json
import math
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from functools import partial

import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import read_model
from ccinfer.cli import main
from ccinfer.engine import loop, progress
from tests.models import example_path, ising_grid

ASIA = str(example_path("asia"))


@pytest.fixture
def worked_example(tmp_path):
    (tmp_path / "m.uai").write_text("MARKOV 3 2 2 2 2 2 0 1 2 1 2 4 2 2 2 5 4 3 8 8 8")
    (tmp_path / "m.evid").write_text("1 2 0")
    return str(tmp_path / "m.uai")


@pytest.fixture
def grid(tmp_path):
    factors = ising_grid(8).factors
    scopes = [[len(f.variables), *f.variables] for f in factors]
    tables = [[f.values.size, *f.values.ravel()] for f in factors]
    rows = [["MARKOV", 64], [2] * 64, [len(factors)], *scopes, *tables]
    (tmp_path / "grid.uai").write_text("\n".join(" ".join(map(str, row)) for row in rows))
    return str(tmp_path / "grid.uai")


def run(capsys, *arguments, status=0):
    assert main(list(arguments)) == status
    return capsys.readouterr()


def test_pr_is_log10_in_a_fresh_process(worked_example):
    result = subprocess.run(
        [sys.executable, "-m", "ccinfer", "pr", worked_example],
        capture_output=True,
        text=True,
        check=True,
    )
    header, value = result.stdout.split()
    assert (header, result.stderr) == ("PR", "ccinfer: exact\n")
    assert float(value) == pytest.approx(math.log10(156))


def test_mar_lists_observed_variables_too(capsys, worked_example):
    header, *numbers = run(
        capsys, "mar", worked_example, "--evidence-file", worked_example[:-3] + "evid"
    ).out.split()
    assert header == "MAR"
    assert_allclose(
        list(map(float, numbers)), [3, 2, 22 / 68, 46 / 68, 2, 12 / 68, 56 / 68, 2, 1, 0]
    )


def test_query_prints_a_table(capsys):
    lines = run(capsys, "query", ASIA, "lung", "--evidence", "smoke=yes").out.splitlines()
    assert [line.split() for line in lines[1:]] == [
        ["lung", "yes", "0.100000", "exact"],
        ["lung", "no", "0.900000", "exact"],
    ]


def test_an_estimate_in_json_is_marked_as_one(capsys, grid):
    options = "--no-presolve", "--size-limit", "500", "--samples", "200", "--seed", "1", "--json"
    output = run(capsys, "query", grid, "5", "--evidence", "0=1", "1=0", *options)
    result = json.loads(output.out)
    assert (result["exact"], result["n_samples"]) == (False, 200)
    low, high = result["intervals"]["5"]["0"]
    assert low < result["marginals"]["5"]["0"] < high
    assert "an estimate from 200 samples" in output.err


def test_the_interval_of_pr_is_in_decades_like_its_result(capsys, grid):
    options = "--no-presolve", "--size-limit", "500", "--seed", "1", "--json", "--samples"
    output = run(capsys, "pr", grid, *options, "200")
    half_width = float(output.err.split("+-")[-1].split()[0])
    assert 1.9 < half_width * math.log(10) / json.loads(output.out)["log_partition_error"] < 3
    assert "cannot be judged yet" in run(capsys, "pr", grid, *options, "1").err


def test_pr_does_not_pass_a_resumed_margin_of_marginals_off_as_its_own(capsys, tmp_path, grid):
    options = "--no-presolve", "--size-limit", "500", "--seed", "1", "--samples", "200"
    run(capsys, "mar", grid, *options, "--checkpoint", str(tmp_path / "x"))
    errors = run(capsys, "pr", grid, *options, "--checkpoint", str(tmp_path / "x")).err
    assert "400 samples; the widest 95% interval" in errors


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_progress_bar_shows_only_in_a_terminal(capsys, monkeypatch, grid, is_terminal):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    output = run(capsys, "pr", grid, "--no-presolve", "--size-limit", "500", "--samples", "50")
    assert ("%|" in output.err) == is_terminal


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mar", "missing.uai"], "No such file"),
        (["query", ASIA, "lungs"], "Did you mean 'lung'"),
        (["pr", ASIA, "--evidence", "smoke"], "NAME=STATE"),
        (["pr", ASIA, "--evidence", "smoke=maybe"], "'yes', 'no'"),
        (["pr", ASIA, "--evidence", "smoke=yes", "smoke=no"], "two different states"),
        (["pr", ASIA, "--evidence", "either=no", "lung=yes"], "impossible"),
        (["pr", ASIA, "--policy", "best"], "invalid choice"),
        (["pr", ASIA, "--time-limit", "-3"], "positive"),
        (["pr", ASIA, "--memory-limit", "much"], "memory_limit"),
        ([], "required"),
    ],
)
def test_bad_input_is_one_line_and_status_2(capsys, arguments, message):
    output = run(capsys, *arguments, status=2)
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err


def test_mpe_lists_every_variable(capsys, worked_example):
    assert run(capsys, "mpe", worked_example, "--evidence", "2=0").out.split() == [
        "MPE",
        "3",
        "1",
        "1",
        "0",
    ]
    result = json.loads(run(capsys, "mpe", ASIA, "--evidence", "lung=yes", "--json").out)
    assert (result["assignment"]["xray"], result["exact"]) == ("yes", True)


@pytest.mark.parametrize("command", [["mar"], ["query", "5"], ["mpe"]], ids=str)
def test_a_checkpoint_resumes_and_refuses_other_work(
    capsys, tmp_path, grid, worked_example, command
):
    options = [
        "--checkpoint",
        str(tmp_path / "c"),
        "--no-presolve",
        "--size-limit",
        "1",
        "--samples",
        "30",
        "--json",
    ]
    same = [command[0], grid, *command[1:], *options]
    assert [json.loads(run(capsys, *same).out)["n_samples"] for _ in range(2)] == [30, 60]
    before = (tmp_path / "c").read_bytes()
    assert "other evidence" in run(capsys, *same, "--evidence", "0=1", status=2).err
    assert "another model" in run(capsys, "mar", worked_example, *options, status=2).err
    assert (
        "another question"
        in run(capsys, "mar" if command == ["mpe"] else "mpe", grid, *options, status=2).err
    )
    assert (tmp_path / "c").read_bytes() == before


@pytest.mark.filterwarnings("default::sklearn.exceptions.ConvergenceWarning")
def test_a_poor_estimate_is_called_poor_after_ctrl_c(capsys, grid, monkeypatch):
    def interrupt(work, _):
        if work.has_answer:
            raise KeyboardInterrupt

    monkeypatch.setattr(loop, "progress_bar", lambda work, _: nullcontext(partial(interrupt, work)))
    assert main(["pr", grid, "--no-presolve", "--size-limit", "1", "--samples", "100"]) == 130
    printed = capsys.readouterr()
    assert printed.out.startswith("PR")
    assert "warning: Too few samples" in printed.err


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_leaves_a_checkpoint_that_resumes(capsys, tmp_path, grid, stop):
    arguments = [
        "pr",
        grid,
        "--checkpoint",
        str(tmp_path / "c"),
        "--no-presolve",
        "--size-limit",
        "1",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "ccinfer", *arguments, "--samples", str(10**12)],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # noqa: PLW1509
    ) as child:
        while child.poll() is None and not (tmp_path / "c").exists():
            time.sleep(0.02)
        child.send_signal(stop)
        printed = child.communicate()[0]
    assert (child.returncode, printed[:2]) == (
        (130, "PR") if stop == signal.SIGINT else (-stop, "")
    )
    assert json.loads(run(capsys, *arguments, "--samples", "10", "--json").out)["n_samples"] > 10


def test_mmap_takes_names_or_a_query_file(capsys, worked_example, tmp_path):
    (path := tmp_path / "m.query").write_text("2 2 0\n")
    found = Infer(read_model(worked_example)).map_query([2, 0])
    expected = ["MMAP", "2", "2", str(found[2]), "0", str(found[0])]
    assert run(capsys, "mmap", worked_example, "--query-file", str(path)).out.split() == expected
    assert run(capsys, "mmap", worked_example, "2", "0").out.split() == expected
    result = json.loads(run(capsys, "mmap", worked_example, "2", "--json").out)
    assert result["log_probability_bounds"] == [result["log_probability"]] * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "truncated"),
        ("0", "from 1 to 3"),
        ("2 1", "truncated"),
        ("1 7", "from 0 to 2"),
        ("2 1 1", "listed twice"),
        ("1 1 2", "unexpected '2'"),
    ],
)
def test_a_bad_query_file(capsys, worked_example, tmp_path, text, message):
    (path := tmp_path / "m.query").write_text(text)
    assert message in run(capsys, "mmap", worked_example, "--query-file", str(path), status=2).err
