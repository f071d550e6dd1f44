"""Every kind of model, with every question, and then shown, drawn, saved and pickled."""

import pickle
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DynamicBayesianNetwork
from sklearn.exceptions import NotFittedError

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import inspection, plotting, read_model
from ccinfer.gates import Gate, NoisyMax, NoisyOr
from tests.models import Truth, bayesian, coin, ising_grid, network_of

COINS = [coin(name, chance) for name, chance in zip("abcd", (0.1, 0.2, 0.3, 0.4), strict=True)]


class Case(NamedTuple):
    model: Any
    causes: list
    effect: Any
    """Observed in its second state."""
    static: Any = None

    @property
    def evidence(self):
        return {self.effect: self.states(self.effect)[1]}

    def states(self, name):
        return list((self.static or self.model).states[name])


def tables():
    either = [[0.9, 0.4, 0.3, 0.2], [0.1, 0.6, 0.7, 0.8]]
    roots = ("a", [], [[0.3], [0.7]]), ("b", [], [[0.6], [0.4]])
    return Case(bayesian(*roots, ("y", ["a", "b"], either)), ["a", "b"], "y")


def gates():
    rules = Gate("g", "or", list("abc")), Gate("y", 2, ["g", "c", "d", "a"])
    return Case(network_of([*COINS, *rules]), list("abc"), "y")


def noisy_gates():
    pain = NoisyMax("pain", ["no", "some", "much"], {"g": [0.2, 0.5, 0.3], "d": [0.6, 0.3, 0.1]})
    fever = NoisyOr("g", {"a": 0.8, "b": 0.4, "c": 0.3}, leak=0.05)
    return Case(network_of([*COINS, fever, pain]), list("abc"), "pain")


def dynamic():
    start, moves, emits = [[0.6], [0.4]], [[0.8, 0.3], [0.2, 0.7]], [[0.7, 0.1], [0.3, 0.9]]
    model = DynamicBayesianNetwork([(("z", 0), ("z", 1)), (("z", 0), ("x", 0))])
    model.add_cpds(
        TabularCPD(("z", 0), 2, start),
        TabularCPD(("z", 1), 2, moves, [("z", 0)], [2]),
        TabularCPD(("x", 0), 2, emits, [("z", 0)], [2]),
    )
    static = bayesian(
        (("z", 0), [], start),
        *((("z", t), [("z", t - 1)], moves) for t in (1, 2)),
        *((("x", t), [("z", t)], emits) for t in (0, 1, 2)),
    )
    return Case(model, [("z", 0), ("z", 2)], ("x", 2), static)


def undirected():
    return Case(ising_grid(3), [0, 4], 8)


def problog():
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "program.pl")).write_text(
            "0.3::a. 0.4::b. 0.2::c(1); 0.5::c(2). y :- a, b. y :- c(1). e :- a. e :- \\+b. "
            "evidence(e). query(y)."
        )
        return Case(read_model(path), ["a", "b"], "y")


@cache
def truth_of(kind):
    case = kind()
    return Truth(case.static or case.model, {case.effect: 1})


def fit(infer, case, truth):
    found = infer.fit(evidence=case.evidence).marginals_[case.causes[0]].values
    return found, truth.posterior(case.causes[0])


def query(infer, case, truth):
    return infer.query(case.causes, case.evidence).values, truth.posterior(*case.causes)


def expectation(infer, case, truth):
    f = DiscreteFactor(case.causes[:1], [2], [3, -1])
    return infer.expectation(f, case.evidence), truth.posterior(case.causes[0]) @ [3, -1]


def explanation(infer, case, truth):
    infer.map_query(evidence=case.evidence)
    return infer.log_probability_, np.log(truth.weights.max())


def marginal_map(infer, case, truth):
    infer.map_query(case.causes, case.evidence)
    return infer.log_probability_, np.log(truth.total * truth.posterior(*case.causes).max())


def sample(infer, case, truth):
    cause = infer.sample(4000, case.evidence)[case.causes[0]]
    share = (cause == case.states(case.causes[0])[1]).mean()
    return abs(share - truth.posterior(case.causes[0])[1]) < 0.03, True


def rows(infer, case, truth):
    found = infer.predict_proba(pd.DataFrame([case.evidence]), case.causes[:1])
    return found.to_numpy()[0], truth.posterior(case.causes[0])


def likelihood(infer, case, truth):
    found = infer.log_likelihood(pd.DataFrame([case.evidence]))
    return found[0], np.log(truth.total / Truth(case.static or case.model).total)


def ranking(infer, case, truth):
    found = inspection.top_explanations(infer, 3, evidence=case.evidence)
    return found["log_probability"], np.log(np.sort(truth.weights, axis=None)[:-4:-1])


def information(infer, case, truth):
    joint = truth.posterior(*case.causes[:2])
    apart = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    found = inspection.mutual_information(infer, case.causes[0], case.causes[1:2], case.evidence)
    return found.iloc[0], (joint * np.log(np.maximum(joint, 1e-300) / apart)).sum()


def impact(infer, case, truth):
    found = inspection.evidence_impact(infer, case.causes[0], case.evidence)
    return found.iloc[0, :2], Truth(case.static or case.model).posterior(case.causes[0])


def sensitivity(infer, case, truth):
    """A root's posterior p has the derivative p (1 - p) / (q (1 - q)) by its prior q."""
    root = case.causes[0]
    if not hasattr(case.model, "cpds"):
        frame = inspection.sensitivity(infer, root, 1, case.evidence)
        plotting.plot_sensitivity(frame, Figure().subplots())
        scaling = (frame["value"] * frame["derivative"]).groupby(frame["factor"]).sum()
        return 1 + scaling.abs().max(), 1  # a factor's scale changes no posterior
    frame = inspection.sensitivity(infer, root, case.states(root)[1], case.evidence)
    plotting.plot_sensitivity(frame, Figure().subplots())
    (row,) = (row for row in frame.itertuples() if (row.variable, row.state) == (root, 1))
    return row.derivative, truth.posterior(root).prod() / (row.value * (1 - row.value))


KINDS = tables, gates, noisy_gates, dynamic, undirected, problog
QUESTIONS = (
    *(fit, query, expectation, explanation, marginal_map, sample, rows, likelihood),
    *(ranking, information, impact, sensitivity),
)
ATTRIBUTES = (
    *("marginals_", "log_partition_", "log_partition_bounds_", "log_probability_"),
    *("log_probability_bounds_", "is_exact_", "method_", "n_samples_"),
)


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("ask", QUESTIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_an_answer_is_right_and_can_be_shown_drawn_and_kept(kind, ask, presolve, tmp_path):
    case = kind()
    infer = Infer(case.model, presolve=presolve, random_state=0)
    found, expected = ask(infer, case, truth_of(kind))
    assert np.asarray(found, dtype=float) == pytest.approx(np.asarray(expected, float), abs=1e-9)

    infer.save(tmp_path / "saved")
    described = {name: getattr(infer, name, None) for name in ATTRIBUTES}
    for twin in (Infer.load(tmp_path / "saved"), pickle.loads(pickle.dumps(infer))):
        assert {name: getattr(twin, name, None) for name in ATTRIBUTES} == described
        assert "CollapsedCompilationInference" in twin._repr_html_()

    for plot in (plotting.plot_marginals, plotting.plot_network, plotting.plot_convergence):
        ax = Figure().subplots()
        if described["marginals_"]:
            assert plot(infer, ax=ax).get_children()
        elif not (described["is_exact_"] and plot is plotting.plot_convergence):
            with pytest.raises(NotFittedError):
                plot(infer, ax=ax)
        else:
            assert plot(infer, ax=ax).get_ylabel() == "log probability"
