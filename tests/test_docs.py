"""The examples, and the code in the README and the docs, run as written."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from ccinfer import CollapsedCompilationInference
from ccinfer.cli import main

ROOT = Path(__file__).parents[1]
BENCHMARKS = ROOT / "examples" / "benchmarks"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {"__name__": __name__}
    exec(compile(code_of(page), page, "exec"), names)
    assert "model" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def run(monkeypatch, capsys, script, *arguments):
    path = ROOT / "examples" / script
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    monkeypatch.syspath_prepend(path.parent)
    runpy.run_path(str(path), run_name="__main__")
    return capsys.readouterr().out


def test_the_demo_tightens(monkeypatch, capsys):
    errors = [
        float(line.split()[-1]) for line in run(monkeypatch, capsys, "demo.py").splitlines()[2:]
    ]
    assert errors[-1] < errors[0] / 5


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("anytime.py", "After 4,200 samples"),
        ("raw_table.py", "Accuracy: 0.9"),
        ("why.py", "Check fever next"),
        ("classify.py", "ROC curve: 0.9"),
        ("benchmarks/accuracy.py sampler --side 5 colouring", "exact"),
        ("benchmarks/intervals.py --runs 2 dense", "| dense | 2 |"),
        ("benchmarks/cores.py dense:2 --runs 1", "| dense:2 | exact |"),
        ("benchmarks/paper.py proposals --side 3 logic_grid", "rb_variance"),
    ],
)
def test_an_example(monkeypatch, capsys, command, expected):
    assert expected in run(monkeypatch, capsys, *command.split())


def test_the_learning_example(monkeypatch, capsys, tmp_path):
    printed = run(monkeypatch, capsys, "learn.py", str(picture := tmp_path / "wine.png"))
    assert float(printed.split()[-1]) > 0.85
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("script", "expected"),
    [("fault_tree.py", "operator and sensor"), ("credible_interval.py", "5,000 rows: 0.")],
)
def test_an_example_that_draws(monkeypatch, capsys, tmp_path, script, expected):
    assert expected in run(monkeypatch, capsys, script, str(picture := tmp_path / "x.png"))
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_reachability_equals_a_sweep_over_the_rows(capsys):
    """Track which cells of a row can be reached, as a distribution over bit patterns."""
    chances = {1: 1.0}
    for cell in range(1, 144):
        bit, following = 1 << cell % 12, {}
        for reached, chance in chances.items():
            ways = bool(reached & bit) + bool(reached & bit >> 1)
            for pattern, p in ((reached | bit, 1 - 0.3**ways), (reached & ~bit, 0.3**ways)):
                following[pattern] = following.get(pattern, 0.0) + chance * p
        chances = following
    expected = sum(chance for reached, chance in chances.items() if reached >> 11)
    assert main(["query", str(ROOT / "examples/reachability.pl")]) == 0
    assert f"True   {expected:.6f}" in capsys.readouterr().out


@pytest.mark.parametrize("script", sorted(path.name for path in BENCHMARKS.glob("*.py")))
def test_a_benchmark_imports_only_what_exists(monkeypatch, script):
    monkeypatch.syspath_prepend(BENCHMARKS)
    try:
        assert runpy.run_path(str(BENCHMARKS / script))["__doc__"]
    except ModuleNotFoundError as error:
        if error.name.startswith("ccinfer"):
            raise
        pytest.skip(f"its peer {error.name} is not installed")


@pytest.mark.parametrize(
    "family",
    ["rasch_exam", "rare_allele", "power_trace", "census_table", "rna_switch", "duplicate_records"],
)
def test_exact_answers_match_the_closed_forms_of_the_applications(family):
    build = runpy.run_path(str(BENCHMARKS / "known_truths.py"))[family]
    instance = build(np.random.default_rng(0), small=True)
    infer = CollapsedCompilationInference(instance.model).fit(evidence=instance.evidence)
    assert infer.is_exact_
    assert infer.log_partition_ == pytest.approx(instance.log_partition)
    for name, truth in instance.marginals.items():
        assert infer.marginals_[name].values == pytest.approx(truth, abs=1e-8)
