"""The four questions, against enumeration and finite differences."""

import itertools
import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from scipy.special import rel_entr
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import ImpossibleEvidenceError, read_model
from ccinfer.cli import main
from ccinfer.gates import NoisyOr
from ccinfer.inspection import evidence_impact, mutual_information, sensitivity, top_explanations
from ccinfer.planner.repeated import JunctionCache
from ccinfer.plotting import plot_sensitivity
from tests.models import (
    Truth,
    as_tables,
    coin,
    garden,
    ising_clique,
    network_of,
    random_bayesian,
    random_gates,
    random_markov,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*was taken as a set of states")

CLINIC = str(Path(__file__).parents[1] / "examples" / "clinic.bif")
seeds = st.integers(0, 10**6)
makers = st.sampled_from([random_bayesian, random_gates, random_markov])
options = st.sampled_from([{}, {}, {"presolve": False}])


class Case:
    """A target, and a finding of each kind: a state, a set of states and a likelihood."""

    def __init__(self, seed, make):
        rng = np.random.default_rng(seed)
        self.model = make(rng, count=7)
        self.sizes, is_causal = self.model.get_cardinality(), make is not random_markov
        self.target, self.hard, self.some, self.soft, cut, *_ = rng.permutation(7).tolist()
        self.state = int(rng.integers(self.sizes[self.hard]))
        self.allowed = sorted(rng.permutation(self.sizes[self.some])[:2].tolist())
        size = self.sizes[self.soft]
        self.likelihood = DiscreteFactor([self.soft], [size], 3 * rng.random(size))
        self.do = {cut: 0} if is_causal and seed % 3 == 0 else {}
        self.given = {
            "evidence": {self.hard: self.state, self.some: self.allowed},
            "virtual_evidence": [self.likelihood],
            "do": self.do,
        }
        assume(self.truth().total > 0)

    def truth(self, without=None, model=None):
        size = self.sizes[self.some]
        factors = [DiscreteFactor([self.some], [size], np.isin(range(size), self.allowed))]
        factors = [f for f in (*factors, self.likelihood) if f.variables != [without]]
        evidence = {} if without == self.hard else {self.hard: self.state}
        return Truth(model or self.model, evidence, factors, self.do)


def nats(joint):
    return rel_entr(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum()


@settings(max_examples=80)
@given(seeds, makers, options)
def test_mutual_information(seed, make, options):
    case = Case(seed, make)
    found = mutual_information(Infer(case.model, **options), case.target, **case.given)
    assert set(found.index) == set(range(7)) - {case.target, case.hard, *case.do}
    expected = [nats(case.truth().posterior(case.target, v)) for v in found.index]
    assert_allclose(found, expected, atol=1e-12)
    assert found.attrs["exact"]
    assert found.is_monotonic_decreasing


@pytest.mark.parametrize("seed", range(6))
def test_mutual_information_from_the_junction_tree_of_earlier_questions(seed, monkeypatch):
    model = random_bayesian(np.random.default_rng(seed), count=8)
    infer, world = Infer(model), Infer(model, random_state=0).sample(1).iloc[0]
    monkeypatch.setattr(JunctionCache, "_is_worth_a_kernel", lambda _: True)
    monkeypatch.setattr("ccinfer.inspection.case.Case.rows", None)  # the other way
    evidence = {7: world[7]}
    targets = [v for v in range(7) if len(model.active_trail_nodes(v, 7)[v]) > 1]
    assert targets
    for target in targets:
        found = mutual_information(infer, target, evidence=evidence)
        expected = [nats(Truth(model, evidence).posterior(target, v)) for v in found.index]
        assert_allclose(found, expected, atol=1e-12)
        assert found.attrs["exact"]


@settings(max_examples=80)
@given(seeds, makers, options)
def test_evidence_impact(seed, make, options):
    case = Case(seed, make)
    found = evidence_impact(Infer(case.model, **options), case.target, **case.given)
    assert set(found.index) == {case.hard, case.some, case.soft}
    for finding, row in found.iterrows():
        expected = case.truth(finding).posterior(case.target)
        assert_allclose(row.iloc[:-1], expected, atol=1e-12)
        gaps = abs(expected - case.truth().posterior(case.target))
        assert row["impact"] == pytest.approx(gaps.sum() / 2, abs=1e-12)
    assert found.attrs["exact"]


def nudged(model, row, step):
    """Move one entry, and the rest of its column in proportion."""
    cpds = {cpd.variable: TabularCPD.copy(cpd) for cpd in model.cpds}
    column = cpds[row.variable].values[(slice(None), *row.given)]
    rest = np.where(np.arange(len(column)) == row.state, 0.0, column)
    rest = rest if rest.any() else 1.0 * (np.arange(len(column)) != row.state)
    column += step * ((np.arange(len(column)) == row.state) - rest / rest.sum())
    twin = model.copy()
    twin.cpds = list(cpds.values())
    return twin


class Unchecked(TabularCPD):
    """A step past zero makes an entry negative, which a polynomial does not mind."""

    def normalize(self, inplace=True):
        return self


@settings(max_examples=40)
@given(seeds, options)
def test_sensitivity_equals_finite_differences(seed, options):
    case = Case(seed, random_bayesian)
    found = sensitivity(Infer(case.model, **options), case.target, 0, **case.given)
    assert list(found.columns) == ["variable", "state", "given", "value", "derivative"]
    assert len(found) == sum(cpd.values.size for cpd in case.model.cpds)
    assert found.attrs["exact"]
    assert abs(found["derivative"]).is_monotonic_decreasing
    for row in found.iloc[np.unique(np.geomspace(1, len(found), 12).astype(int)) - 1].itertuples():
        assert row.value == case.model.get_cpds(row.variable).values[(row.state, *row.given)]
        expected, step = 0.0, 1e-6 * case.truth().total
        if case.sizes[row.variable] > 1:
            models = [nudged(case.model, row, sign * step) for sign in (1, -1)]
            for cpd in (cpd for model in models for cpd in model.cpds):
                cpd.__class__ = Unchecked
            up, down = (case.truth(model=model).posterior(case.target)[0] for model in models)
            expected = (up - down) / (2 * step)
        assert row.derivative == pytest.approx(expected, rel=1e-4, abs=1e-15 / step)


@settings(max_examples=25)
@given(seeds)
def test_gates_change_no_other_derivative(seed):
    case = Case(seed, random_gates)
    ours, theirs = (
        sensitivity(Infer(model), case.target, 0, **case.given).query("variable < 3")
        for model in (case.model, as_tables(case.model))
    )
    ours, theirs = (x.sort_values(["variable", "state"])["derivative"] for x in (ours, theirs))
    assert_allclose(ours, theirs, atol=1e-10)


def test_a_noisy_gate_has_a_row_for_each_of_its_own_parameters():
    def infer(a=0.8, b=0.3, leak=0.0):
        return Infer(
            network_of([coin("a", 0.2), coin("b", 0.4), NoisyOr("c", {"b": b, "a": a}, leak)])
        )

    rows = sensitivity(infer(), "a", True, {"c": True}).query("variable == 'c' and state")
    found, before = (
        dict(zip(rows["given"], rows["derivative"], strict=True)),
        infer().query(["a"], {"c": True}),
    )
    changes = {
        (None, True): {"a": 0.8 + 1e-7},
        (True, None): {"b": 0.3 + 1e-7},
        (None, None): {"leak": 1e-7},
    }
    assert found.keys() == changes.keys()
    for label, change in changes.items():
        gain = infer(**change).query(["a"], {"c": True}).values[1] - before.values[1]
        assert found[label] == pytest.approx(gain / 1e-7, rel=1e-5)


@settings(max_examples=100)
@given(seeds, makers, st.sampled_from([None, 1, 3]), st.sampled_from([1, 7, 5000]))
def test_top_explanations(seed, make, count, k):
    case = Case(seed, make)
    free = [v for v in case.model.nodes if v not in (case.hard, *case.do)]
    wanted = count and free[::-1][:count]
    found = top_explanations(Infer(case.model), k, wanted, **case.given)
    assert list(found.columns) == [*(wanted or free), "log_probability"]
    joint = case.truth().posterior(*(wanted or free)) * case.truth().total
    expected = np.sort(joint[joint > 0])[::-1][:k]
    assert_allclose(np.exp(found["log_probability"]), expected, rtol=1e-9)
    states = found.iloc[:, :-1]
    assert_allclose(joint[tuple(states.to_numpy().T)], expected, rtol=1e-9)
    assert found.attrs["exact"]
    assert not states.duplicated().any()


def test_the_fitted_evidence_is_the_default_and_the_estimate_is_left_alone():
    infer = Infer(read_model(CLINIC)).fit(variables=["asthma"], evidence={"fever": "high"})
    work = infer._work
    for ask in (
        lambda *x: mutual_information(infer, "flu", None, *x),
        lambda *x: evidence_impact(infer, "flu", *x),
        lambda *x: sensitivity(infer, "flu", "yes", *x),
        lambda *x: top_explanations(infer, 3, None, *x),
    ):
        assert ask().equals(ask({"fever": "high"}))
        assert not ask().equals(ask({}))
    assert infer._work is work
    assert not hasattr(infer, "log_probability_")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda infer: mutual_information(infer, "rian"), "Did you mean 'rain'"),
        (lambda infer: mutual_information(infer, "rain", "wet"), "list of names"),
        (lambda infer: mutual_information(infer, "rain", ["wet"], {"wet": "no"}), "both"),
        (lambda infer: evidence_impact(infer, "rain", {"rain": "no"}), "both"),
        (lambda infer: evidence_impact(infer.model, "rain"), "must be an estimator"),
        (lambda infer: sensitivity(infer, "rain", "maybe"), "no state 'maybe'"),
        (lambda infer: top_explanations(infer, 0), "positive integer"),
        (lambda infer: top_explanations(infer, 2.5), "positive integer"),
        (plot_sensitivity, "DataFrame"),
    ],
)
def test_bad_arguments(ask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ask(Infer(garden()))


@pytest.mark.parametrize("presolve", [True, False])
def test_impossible_evidence(presolve):
    infer = Infer(network_of([coin("a", 0.5), coin("b", 0.0)]), presolve=presolve)
    for ask in (mutual_information, evidence_impact, lambda *x, **y: sensitivity(*x, True, **y)):
        with pytest.raises(ImpossibleEvidenceError):
            ask(infer, "a", evidence={"b": True})
    with pytest.raises(ImpossibleEvidenceError):
        top_explanations(infer, 2, evidence={"b": True})


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_estimates_lie_within_their_errors():
    covered = {"information": [], "impact": [], "sensitivity": []}
    for seed in range(4):
        model = random_bayesian(np.random.default_rng(seed), 30, zeros=0, sizes=(2, 2, 3))
        evidence, exact = dict.fromkeys(range(20, 30), 0), Infer(model)
        rough = Infer(model, presolve=False, method="chains", n_samples=900, random_state=seed)
        found, truth = (mutual_information(x, 2, evidence=evidence) for x in (rough, exact))
        errors = found.attrs["standard_error"]
        covered["information"] += [
            abs(found[v] - truth[v]) <= 2 * errors[v] + 1e-12 for v in errors
        ]
        assert not found.attrs["exact"]
        assert errors[truth.index[0]] < truth.iloc[0] / 2
        found, truth = (evidence_impact(x, 2, evidence).sort_index() for x in (rough, exact))
        covered["impact"] += list(abs(found["2_0"] - truth["2_0"]) <= 2 * found["standard_error"])
        assert not found.attrs["exact"]
        keys = ["variable", "given", "state"]
        found, truth = (sensitivity(x, 2, 0, evidence).sort_values(keys) for x in (rough, exact))
        gaps = abs(found["derivative"].to_numpy() - truth["derivative"].to_numpy())
        covered["sensitivity"] += list((gaps <= 2 * found["standard_error"])[gaps > 0])
        assert not found.attrs["exact"]
        assert found["standard_error"].to_numpy()[truth.index == 0] < abs(truth["derivative"][0])
    assert {name: np.mean(own) for name, own in covered.items() if np.mean(own) < 0.92} == {}


def test_explanations_of_a_model_too_wide_for_tables():
    model = ising_clique(17, coupling=0.3)
    truth = Truth(model).weights
    with pytest.warns(ConvergenceWarning, match="not proven"):
        found = top_explanations(
            Infer(model, method="chains", presolve=False, n_samples=50, random_state=0), 4
        )
    assert not found.attrs["exact"]
    assert_allclose(
        np.exp(found["log_probability"]), truth[tuple(found[list(range(17))].to_numpy().T)]
    )
    assert found["log_probability"][0] == pytest.approx(math.log(truth.max()))
    assert found["log_probability"][3] >= math.log(np.sort(truth.ravel())[-8])


@pytest.mark.parametrize("count", [3, 12])
def test_explanations_whose_other_variables_cannot_be_summed_out_for_good(count):
    model = ising_clique(14, coupling=0.2)
    joint = (truth := Truth(model)).posterior(*range(count)) * truth.total
    infer = Infer(model, presolve=False, method="chains", n_samples=3000, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = top_explanations(infer, 5, range(count))
    assert any("not proven" in str(warning.message) for warning in caught)
    expected = np.log(joint[tuple(found[list(range(count))].to_numpy().T)])
    assert (abs(found["log_probability"] - expected) <= 4 * found["standard_error"] + 1e-6).all()
    assert expected[0] > math.log(joint.max()) - 0.1


def test_a_tornado_shows_each_pair_of_mirrored_entries_once():
    ax = plot_sensitivity(sensitivity(Infer(garden()), "rain", "yes", {"wet": "yes"}))
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert len(labels) == 3
    assert labels[0].startswith("P(rain = ")
    assert abs(ax.patches[0].get_width()) == pytest.approx(0.27 / 0.42**2)


def test_explain_from_the_shell(capsys):
    command = ["explain", CLINIC, "flu", "--evidence", "cough=yes", "smoker=no", "--top", "2"]
    assert main(command) == 0
    assert "What to observe next" in capsys.readouterr().out
    assert main([*command, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    nats = mutual_information(
        Infer(read_model(CLINIC)), "flu", None, {"cough": "yes", "smoker": "no"}
    )
    assert found["mutual_information"][0] == {
        "variable": nats.index[0],
        "mutual_information": nats.iloc[0],
    }
    assert found["evidence_impact"][0]["variable"] == "cough"
    assert len(found["sensitivity"]) == 2
    assert found["exact"]


@pytest.mark.parametrize("command", [["mpe", CLINIC], ["mmap", CLINIC, "flu", "asthma"]])
def test_top_from_the_shell_starts_with_the_single_best(capsys, command):
    command = [*command, "--evidence", "cough=yes"]
    assert main(command) == 0
    single = capsys.readouterr().out
    assert main([*command, "--top", "3"]) == 0
    assert (three := capsys.readouterr().out).startswith(single)
    assert len(set(three.splitlines())) == 4
    assert main([*command, "--top", "3", "--json"]) == 0
    logs = [own["log_probability"] for own in json.loads(capsys.readouterr().out)["explanations"]]
    assert all(a >= b for a, b in itertools.pairwise(logs))
    assert main([*command, "--top", "0"]) == 2
