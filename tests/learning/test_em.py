import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pgmpy.models import DiscreteBayesianNetwork, NaiveBayes
from pgmpy.readwrite import BIFReader
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import learn_parameters, read_model
from ccinfer.cli import main
from tests.models import Truth, example, example_path, garden, ising_grid, random_bayesian

pytestmark = pytest.mark.filterwarnings("ignore:Entries that were zero")


def with_gaps(model, count, seed=0, share=0.3):
    rows = Infer(model, random_state=seed).sample(count)
    return rows.mask(np.random.default_rng(seed).random(rows.shape) < share)


def structure_of(model):
    bare = DiscreteBayesianNetwork(model.edges)
    bare.add_nodes_from(model.nodes)
    return bare


def check_one_step(model, rows, atol=1e-10, **options):
    weights = np.arange(len(rows)) % 3 / 2
    learned = learn_parameters(
        model, rows, max_iter=1, pseudo_counts=0, sample_weight=weights, **options
    )
    truths = [Truth(model, row.dropna().astype(int).to_dict()) for _, row in rows.iterrows()]
    for cpd in learned.cpds:
        counts = sum(w * t.posterior(*cpd.variables) for w, t in zip(weights, truths, strict=True))
        counts = counts + (counts.sum(axis=0) == 0)
        assert_allclose(cpd.values * counts.sum(axis=0), counts, atol=atol)


@pytest.mark.parametrize("seed", range(20))
def test_one_step_is_the_expected_counts(seed):
    model = random_bayesian(np.random.default_rng(seed))
    check_one_step(model, with_gaps(model, 25, seed).drop(columns=[2] * (seed % 2)))


def test_the_estimators_count_where_no_circuit_fits():
    model = random_bayesian(np.random.default_rng(1), zeros=0, sizes=(2,))
    rows = with_gaps(model, 12, share=0.6)
    check_one_step(model, rows, inference=Infer(presolve=False, backend="table"))
    with pytest.warns(ConvergenceWarning, match="expected counts are estimates"):
        check_one_step(
            model,
            rows,
            0.05,
            inference=Infer(presolve=False, method="chains", n_samples=3000),
            random_state=0,
        )


@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_never_falls(seed):
    truth = random_bayesian(np.random.default_rng(seed), sizes=(2, 3))
    model, rows, scores = structure_of(truth), with_gaps(truth, 200, seed).drop(columns=1), []
    model.nodes[1]["cardinality"] = 2
    for _ in range(8):
        model = learn_parameters(model, rows, max_iter=1, pseudo_counts=0, random_state=0)
        scores.append(Infer(model).log_likelihood(rows).sum())
    assert all(b >= a - 1e-9 for a, b in itertools.pairwise(scores))
    assert scores[-1] > scores[0] + 1


def test_complete_rows_give_pgmpys_estimate_even_against_the_starting_zeros():
    rows = Infer(example("asia"), random_state=0).sample(300)
    rows.loc[0, "either"] = "yes" if rows.loc[0, "either"] == "no" else "no"
    theirs = structure_of(example("asia")).fit(rows)
    for start in (structure_of(theirs), example("asia")):
        learned = learn_parameters(start, rows, pseudo_counts=0)
        assert all(cpd == theirs.get_cpds(cpd.variable) for cpd in learned.cpds)


def test_alarm_is_learned_to_within_two_percent():
    truth = read_model(example_path("alarm"))
    learned = learn_parameters(structure_of(truth), with_gaps(truth, 10_000, share=0.2))
    held_out = Infer(truth, random_state=1).sample(2000)
    ours, best = (Infer(model).log_likelihood(held_out).mean() for model in (learned, truth))
    assert ours == pytest.approx(best, rel=0.02)


def test_a_hidden_cause_is_found_and_the_model_is_left_alone():
    model, rng = NaiveBayes(list("abcd"), "cause"), np.random.default_rng(0)
    model.nodes["cause"]["cardinality"] = 2
    rows = pd.DataFrame(
        (rng.random((2000, 1)) < 0.3) ^ (rng.random((2000, 4)) < 0.1), columns=list("abcd")
    )
    learned = learn_parameters(model, rows, random_state=0)
    assert learned.get_cpds("cause").values.min() == pytest.approx(0.3, abs=0.04)
    assert (model.cpds, type(learned), learned.check_model()) == ([], NaiveBayes, True)
    with pytest.warns(ConvergenceWarning, match="not converged"):
        learn_parameters(model, rows, max_iter=3, random_state=0)


def test_a_cell_may_be_a_set():
    rows = pd.DataFrame({"a": [0, 1, 2, [0, 1], [0, 1], 0]})
    (model := DiscreteBayesianNetwork()).add_node("a")
    learned = learn_parameters(model, rows, tol=1e-14, pseudo_counts=0)
    assert_allclose(learned.cpds[0].values, np.array([10, 5, 3]) / 18, atol=1e-6)


ROWS = pd.DataFrame({"rain": ["yes", None], "wet": ["yes", "no"]}, index=["monday", "friday"])


@pytest.mark.parametrize(
    ("model", "rows", "options", "message"),
    [
        (garden(), ROWS.replace("no", "damp"), {}, "row 'friday'.*'wet' has no state 'damp'"),
        (garden(), ROWS.assign(snow=1), {}, "no variable 'snow'"),
        (garden(), ROWS[:0], {}, "no rows"),
        (garden(), ROWS, {"sample_weight": [1, -1]}, "row 'friday' is -1"),
        (garden(), ROWS, {"sample_weight": [1]}, "shape"),
        (garden(), ROWS, {"pseudo_counts": -1}, "pseudo_counts"),
        (garden(), ROWS, {"max_iter": 0}, "max_iter"),
        (structure_of(garden()), ROWS[["wet"]], {}, "'rain' is never observed"),
        (ising_grid(2), ROWS, {}, "not DiscreteMarkovNetwork"),
        (example("asia"), pd.DataFrame({"lung": ["yes"], "either": ["no"]}), {}, "Row 0 is imposs"),
    ],
)
def test_bad_input(model, rows, options, message):
    with pytest.raises(ValueError, match=message):
        learn_parameters(model, rows, **options)


def test_the_command_writes_bif_that_others_read(tmp_path):
    rows, output = with_gaps(example("asia"), 200), tmp_path / "out.bif"
    rows.assign(count=2).to_csv(tmp_path / "rows.csv", index=False)
    arguments = ["learn", str(example_path("asia")), str(tmp_path / "rows.csv"), "-o", str(output)]
    assert main([*arguments, "--weights", "count"]) == 0
    expected = learn_parameters(example("asia"), pd.concat([rows, rows]))
    for found in (read_model(output), BIFReader(str(output)).get_model()):
        assert all(cpd == expected.get_cpds(cpd.variable) for cpd in found.cpds)


@pytest.mark.parametrize(
    ("name", "cells", "message"),
    [
        ("child", "Sick\nyes", "BIF cannot hold the state 'Asy/Patch'"),
        ("asia", "tub\nyes\nno!", "row 3"),
    ],
)
def test_the_command_leaves_the_old_file_after_an_error(tmp_path, capsys, name, cells, message):
    (rows := tmp_path / "rows.csv").write_text(cells)
    (output := tmp_path / "out.bif").write_text("old")
    assert main(["learn", str(example_path(name)), str(rows), "-o", str(output)]) == 2
    assert message in capsys.readouterr().err
    assert (output.read_text(), len(list(tmp_path.iterdir()))) == ("old", 2)
