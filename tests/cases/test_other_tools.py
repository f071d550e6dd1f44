"""What users of other tools have reported, asked of ccinfer."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import ImpossibleEvidenceError, learn_parameters
from ccinfer.cli import main
from ccinfer.compat import BeliefPropagation
from ccinfer.gates import NoisyMax, NoisyOr
from ccinfer.inspection import evidence_impact, sensitivity, top_explanations
from tests.cases.helpers import hmm, read
from tests.models import markov


def heard(call):
    """The result, or None if the user was told by a warning or a ValueError."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = call()
        except ValueError:
            return None
    return None if any(issubclass(w.category, UserWarning) for w in caught) else found


def test_sensitivity_of_a_dynamic_network_is_by_its_own_cpd_entries():
    """BayesFusion forum 249's check: a derivative agrees with nudging that entry of the model."""
    seen = {("x", 0): 0, ("x", 1): 2, ("x", 3): 2}

    def model(stay):
        return hmm([0.6, 0.4], [[stay, 1 - stay], [0.3, 0.7]], [[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])

    low, high = (Infer(model(0.8 + e)).query([("z", 2)], seen).values[1] for e in (-1e-6, 1e-6))
    rows = sensitivity(Infer(model(0.8)), ("z", 2), 1, seen).itertuples()
    (row,) = (r for r in rows if (r.variable, r.state, r.given) == (("z", 1), 0, (0,)))
    assert row.derivative == pytest.approx((high - low) / 2e-6, abs=1e-5)


def river():
    model = DiscreteBayesianNetwork([("level", "flood")])
    names = {"level": ["low", "mid", "high"], "flood": ["no", "yes"]}
    table = [[0.99, 0.9, 0.2], [0.01, 0.1, 0.8]]
    model.add_cpds(
        TabularCPD("level", 3, [[0.5], [0.3], [0.2]], state_names={"level": names["level"]}),
        TabularCPD("flood", 2, table, ["level"], [3], state_names=names),
    )
    return Infer(model)


def test_a_likelihood_vector_is_not_a_set_of_positions():
    """libpgm 28, pyAgrum's form: [0, 0, 1] means high, and must not silently mean low or mid."""
    found = heard(lambda: river().query(["flood"], {"level": [0.0, 0.0, 1.0]}))
    assert found is None or found.values[1] == pytest.approx(0.8)


def test_a_rounding_error_below_zero_is_zero(tmp_path):
    """SMILE saves 1 - sum(rest), which can be -2e-16."""
    text = """<smile version="1.0" id="n"><nodes><cpt id="gap">
<state id="near"/><state id="far"/><state id="lost"/>
<probabilities>0.3 0.7000000000000002 -2.220446049250313e-16</probabilities>
</cpt></nodes></smile>"""
    model = read(tmp_path, "gap.xdsl", text)
    assert Infer(model).query(["gap"]).values == pytest.approx([0.3, 0.7, 0])


def test_a_disconnected_netica_link_is_named_as_such(tmp_path):
    """Netica itself writes `param` blocks, so the file is neither truncated nor invalid."""
    with pytest.raises(ValueError, match="has a disconnected link, 'X_skill_1'"):
        read(tmp_path, "item.dne", """// ~->[DNET-1]->~
bnet item {
param X_skill_1 { kind = DISCONNECTED; discrete = TRUE; states = (good, poor); };
node answer { kind = NATURE; discrete = TRUE; states = (right, wrong);
  inputs = (skill); parents = (X_skill_1); probs = (0.8, 0.2, 0.3, 0.7); };
};""")  # fmt: skip


def test_soft_evidence_as_a_dict_points_to_virtual_evidence():
    """pomegranate 762: the error for weights by state names the way that works."""
    with pytest.raises(ValueError, match="virtual_evidence"):
        river().query(["flood"], {"level": {"low": 0, "mid": 0.5, "high": 0.5}})


def test_an_all_zero_factor_is_not_blamed_on_evidence(tmp_path):
    """OpenGM 501: a converter wrote a table of zeros, and the user gave no evidence."""
    with pytest.raises(ValueError, match=r"The factor over \[0\] is all zeros"):
        Infer(read(tmp_path, "flat.uai", "MARKOV 2 2 2 2 1 0 2 0 1 2 0 0 4 2 1 1 5")).fit()


def test_the_explanation_of_a_problog_program_names_its_facts(tmp_path):
    """ProbLog 103, 124: the most probable explanation speaks of `frost`, not of `#0`."""
    text = "0.3::frost. 0.1::digger. burst :- frost. burst :- digger. query(burst)."
    best = top_explanations(Infer(read(tmp_path, "pipe.pl", text)), 1, evidence={"burst": True})
    assert {"frost", "digger"} <= set(best.columns)


@pytest.mark.parametrize("presolve", [True, False])
def test_a_cpd_that_both_slices_share_has_one_derivative(presolve, tmp_path):
    seen = {("x", 0): 0, ("x", 1): 2, ("x", 3): 2}

    def model(first):
        rest = (1 - first) / 3
        return hmm([0.6, 0.4], [[0.8, 0.2], [0.3, 0.7]], [[first, 2 * rest, rest], [0.1, 0.3, 0.6]])

    low, high = (Infer(model(0.7 + e)).query([("z", 2)], seen).values[1] for e in (-1e-6, 1e-6))
    Infer(model(0.7), presolve=presolve).fit(evidence=seen).save(tmp_path / "saved")
    frame = sensitivity(Infer.load(tmp_path / "saved"), ("z", 2), 1)
    assert set(frame["variable"]) == {("z", 0), ("z", 1), ("x", 0)}
    (row,) = (r for r in frame.itertuples() if (r.variable, r.value) == (("x", 0), 0.7))
    assert row.derivative == pytest.approx((high - low) / 2e-6, abs=1e-5)


def test_the_command_line_explains_a_dynamic_file_by_its_own_cpds(tmp_path, capsys):
    (path := tmp_path / "chain.xdsl").write_text("""<smile id="n"><nodes>
<cpt id="z" dynamic="plate"><state id="a"/><state id="b"/><probabilities>1 0</probabilities></cpt>
</nodes><dynamic numslices="4"><cpt id="z" order="1"><parents>z</parents>
<probabilities>0.9 0.1 0 1</probabilities></cpt></dynamic></smile>""")
    assert main(["explain", str(path), "z@3", "--state", "a", "--json"]) == 0
    first = json.loads(capsys.readouterr().out)["sensitivity"][0]
    assert (first["variable"], abs(first["derivative"])) == ("z@1", pytest.approx(3 * 0.9**2))


@pytest.mark.parametrize("weights", [[0, 0, 1], (0, 1, 1), [2, 1, 1]])
def test_a_number_for_each_state_stays_a_set_of_positions_and_warns(weights):
    with pytest.warns(UserWarning, match="virtual_evidence"):
        found = river().query(["flood"], {"level": weights})
    assert found == river().query(["flood"], {"level": set(weights)})
    with pytest.warns(UserWarning, match="virtual_evidence"):
        river().predict_proba(pd.DataFrame({"level": [weights]}), ["flood"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("states", [[0, 1], {0, 1, 2}, [0, 1, 2], ["low", "mid", "high"]])
def test_a_plain_set_of_states_does_not_warn(states):
    assert river().query(["flood"], {"level": states}).values[1] < 0.2


@pytest.mark.parametrize("weights", [[0.2, 0.3, 0.5], np.array([0, 0, 1]), pd.Series([0.5, 0.5])])
def test_weights_in_any_form_point_to_virtual_evidence(weights):
    with pytest.raises(ValueError, match="virtual_evidence"):
        river().query(["flood"], {"level": weights})


ONE_NODE = {
    "m.uai": "BAYES 1 3 1 1 0 3 0.3 0.7 {}",
    "m.bif": "network n {{}} variable v {{ type discrete [3] {{a, b, c}}; }}"
    "probability (v) {{ table 0.3, 0.7, {}; }}",
    "m.net": 'net {{}} node v {{ states = ("a" "b" "c"); }}'
    "potential (v) {{ data = (0.3 0.7 {}); }}",
    "m.dne": "bnet n {{ node v {{ states = (a, b, c); probs = (0.3, 0.7, {}); }}; }};",
}


@pytest.mark.parametrize("name", ONE_NODE)
def test_every_format_tells_rounding_from_a_negative_number(tmp_path, name):
    model = read(tmp_path, name, ONE_NODE[name].format("-5.96e-08"))
    assert model.cpds[0].values.tolist() == [0.3, 0.7, 0]
    with pytest.raises(ValueError, match="not negative"):
        read(tmp_path, name, ONE_NODE[name].format("-1e-4"))


def test_rounding_below_zero_in_factors_likelihoods_and_gates():
    below = 1 - 0.9 - 0.1 - 1e-16
    infer = Infer(markov(("a", [1, 3, below])))
    assert infer.query(["a"]).values.tolist() == [0.25, 0.75, 0]
    likelihood = DiscreteFactor(["a"], [3], [below, 1, 1])
    assert infer.query(["a"], virtual_evidence=[likelihood]).values.tolist() == [0, 1, 0]
    assert NoisyOr("y", {"a": 1 + 2e-16}, below).get_values().tolist() == [[1, 0], [0, 1]]
    assert NoisyMax("y", ["low", "high"], {"a": [below, 1]}).causes["a"] == (0, 1)
    with pytest.raises(ValueError, match="negative"):
        Infer(markov(("a", [1e-20, -1e-20]))).fit()


def test_a_disconnected_link_that_no_node_uses_is_left_out(tmp_path):
    text = "bnet n { param p { kind = DISCONNECTED; }; node v { states = (a); probs = (1); }; };"
    assert list(read(tmp_path, "m.dne", text)) == ["v"]


QUESTIONS = [
    lambda infer: infer.fit(),
    lambda infer: infer.query(["a"]),
    lambda infer: infer.map_query(),
    lambda infer: infer.map_query(["a"]),
    lambda infer: infer.sample(2),
    lambda infer: infer.predict_proba(pd.DataFrame({"b": [0]}), ["a"]),
    lambda infer: infer.log_likelihood(pd.DataFrame({"b": [0]})),
    lambda infer: top_explanations(infer, 2),
    lambda infer: evidence_impact(infer, "a"),
]


@pytest.mark.parametrize("ask", QUESTIONS)
@pytest.mark.parametrize("presolve", [True, False])
def test_no_question_blames_evidence_for_a_model_with_no_possible_state(ask, presolve):
    with pytest.raises(ImpossibleEvidenceError, match=r"over \['a', 'b'\] is all zeros"):
        ask(Infer(markov(("ab", np.zeros((2, 2))), ("a", [1, 2])), presolve=presolve))
    with pytest.raises(ImpossibleEvidenceError, match="contradict"):
        ask(Infer(markov(("ab", np.eye(2)), ("ab", 1 - np.eye(2))), presolve=presolve))


def test_problog_names_survive_rules_that_repeat_them(tmp_path):
    text = """0.3::frost. 0.1::dig. 0.2::dig. 0.2::c(r); 0.3::c(g). cold :- frost.
    bad :- cold, dig. bad :- c(r). bad :- c(g). query(bad). query(cold)."""
    model = read(tmp_path, "p.pl", text)
    assert {"frost", "dig", "cold", "bad"} <= set(model)
    assert model.states["choice(c(r); c(g))"] == ["none", "c(r)", "c(g)"]
    assert Infer(model).query(["bad"], {"frost": False}).values[1] == pytest.approx(0.5)
    assert Infer(model).query(["dig"]).values[1] == pytest.approx(1 - 0.9 * 0.8)


UNSEEN = """network n {} variable a { type discrete [2] {x, y}; }
variable b { type discrete [2] {u, v}; } probability (a) { table %s; }
probability (b | a) { (x) 0.3, 0.7; (y) %s; }"""


@pytest.mark.parametrize("word", ["NaN", "NA"])
def test_an_undefined_column_stops_only_the_questions_that_can_reach_it(tmp_path, word):
    with pytest.warns(UserWarning, match="undefined rows"):
        never, maybe = [
            read(tmp_path, "m.bif", UNSEEN % (prior, f"{word}, {word}"))
            for prior in ("1, 0", "0.5, 0.5")
        ]
    Infer(never).fit().save(tmp_path / "saved")
    assert Infer.load(tmp_path / "saved").marginals_["b"].values == pytest.approx([0.3, 0.7])
    assert Infer(maybe).query(["b"], {"a": "x"}).values == pytest.approx([0.3, 0.7])
    rows = pd.DataFrame({"a": ["y"], "b": ["v"]})
    assert learn_parameters(maybe, rows).get_cpds("b").values[1, 1] == pytest.approx(2 / 3)
    for ask in (
        lambda: Infer.load(tmp_path / "saved").query(["b"], do={"a": "y"}),
        lambda: Infer(maybe).query(["b"]),
        lambda: Infer(maybe).log_likelihood(rows),
        lambda: Infer(maybe).predict_proba(rows, ["a"]),
        lambda: BeliefPropagation(maybe).get_cliques(),
        lambda: evidence_impact(Infer(maybe), "b", {"a": "x"}),
        lambda: sensitivity(Infer(never), "b", "v"),
        lambda: learn_parameters(maybe, rows, fixed=["b"]),
    ):
        with pytest.raises(ValueError, match="'b' is NaN for a = 'y'"):
            ask()


def test_a_row_that_is_only_partly_undefined_is_refused(tmp_path):
    with pytest.raises(ValueError, match="partly NaN"):
        read(tmp_path, "m.bif", UNSEEN % ("1, 0", "NaN, 1"))
