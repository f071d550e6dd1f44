"""Gates against their definitions, and every question about them against their tables."""

import copy
import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.inference import VariableElimination
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork
from scipy.stats import binom

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import ImpossibleEvidenceError, PosteriorClassifier, learn_parameters
from ccinfer.compat import BeliefPropagation, DBNInference
from ccinfer.gates import Gate, NoisyMax, NoisyOr
from ccinfer.plotting import plot_network
from tests.models import Truth, as_tables, coin, network_of, random_gates

seeds = st.integers(0, 10**6)
BY_COUNT = {
    "and": all,
    "or": any,
    "xor": lambda on: sum(on) % 2,
    **{k: lambda on, k=k: sum(on) >= k for k in range(1, 6)},
}


@pytest.mark.parametrize("rule", BY_COUNT)
def test_a_gates_table_is_its_rule(rule):
    table = Gate("g", rule, list("abcde"), on={"b": False}).values
    for states in itertools.product((0, 1), repeat=5):
        on = [state ^ (k == 1) for k, state in enumerate(states)]
        assert table[(int(BY_COUNT[rule](on)), *states)] == 1
    assert (table.sum(axis=0) == 1).all()


@pytest.mark.parametrize("descending", [False, True])
def test_a_noisy_max_is_the_strongest_of_independent_picks(descending):
    rng, expected = np.random.default_rng(0), np.zeros((3, 2, 3))
    (first, leak), second = rng.dirichlet([1] * 3, 2), rng.dirichlet([1] * 3, 3)
    for a, b, *picks in itertools.product(range(2), *[range(3)] * 4):
        own = first if a else np.eye(3)[2 * descending]
        chance = own[picks[0]] * second[b, picks[1]] * leak[picks[2]]
        expected[(min if descending else max)(picks), a, b] += chance
    causes = {"a": first, "b": dict(zip("xyz", second, strict=True))}
    assert_allclose(NoisyMax("c", [0, 1, 2], causes, leak, descending=descending).values, expected)


def test_a_noisy_or_fails_only_if_every_cause_does():
    table = NoisyOr("c", {"a": 0.8, "b": 0.3}, leak=0.1).values
    assert_allclose(table[0], 0.9 * np.outer([1, 0.2], [1, 0.7]))


def case(seed):
    model = random_gates(rng := np.random.default_rng(seed))
    world = Infer(as_tables(model), random_state=seed).sample(1).iloc[0]
    observed = rng.permutation(8)[:2].tolist()
    return model, {v: int(world[v]) for v in observed}, [v for v in range(8) if v not in observed]


@settings(max_examples=60)
@given(seeds, st.sampled_from([{}, {"presolve": False}, {"backend": "table", "presolve": False}]))
def test_posteriors_equal_those_of_the_tables(seed, options):
    model, evidence, free = case(seed)
    soft = DiscreteFactor([free[0]], [size := model.get_cardinality(free[0])], 1 + np.arange(size))
    truth, infer = Truth(as_tables(model), evidence, [soft]), Infer(model, **options)
    infer.fit(evidence=evidence, virtual_evidence=[soft])
    assert list(infer.marginals_) == list(range(8))
    assert infer.log_partition_ == pytest.approx(math.log(truth.total), abs=1e-9)
    for name, factor in infer.marginals_.items():
        assert_allclose(factor.values, truth.posterior(name), atol=1e-12)
    assert_allclose(infer.query(free[-2:]).values, truth.posterior(*free[-2:]), atol=1e-12)
    assert all("_table" not in vars(cpd) for cpd in copy.deepcopy(model).cpds)


@settings(max_examples=60)
@given(seeds)
def test_explanations_equal_those_of_the_tables(seed):
    model, evidence, free = case(seed)
    truth, infer, plain = Truth(tables := as_tables(model), evidence), Infer(model), Infer(tables)
    for wanted in (None, free[::2], free[1:]):
        best = infer.map_query(wanted, evidence)
        joint = truth.posterior(*(wanted or free)) * truth.total
        assert list(best) == (wanted or free)
        assert joint[tuple(best.values())] == pytest.approx(joint.max())
        assert infer.log_probability_ == pytest.approx(math.log(joint.max()), abs=1e-9)
        found = infer.max_marginal(wanted, evidence)
        assert found == pytest.approx(plain.max_marginal(wanted, evidence))


@settings(max_examples=40)
@given(seeds)
def test_interventions_rows_and_orders_equal_those_of_the_tables(seed):
    model, evidence, free = case(seed)
    infer, plain = Infer(model), Infer(tables := as_tables(model))
    for _ in range(2):
        found = infer.query([7], do={5: 1}, elimination_order=[0, 1, 2, 3, 4, 6])
        assert_allclose(found.values, Truth(tables, do={5: 1}).posterior(7), atol=1e-12)
    rows = pd.DataFrame([evidence, dict(list(evidence.items())[:1]), {}])
    assert_allclose(infer.predict_proba(rows, free), plain.predict_proba(rows, free), atol=1e-12)
    assert_allclose(infer.log_likelihood(rows), plain.log_likelihood(rows), atol=1e-12)
    assert infer.induced_width(range(8)) == plain.induced_width(range(8))
    beliefs = BeliefPropagation(model)
    beliefs.calibrate()
    for clique, belief in beliefs.get_clique_beliefs().items():
        assert_allclose(belief.values, Truth(tables).posterior(*clique), atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_draws_follow_the_tables(seed):
    model, evidence, free = case(seed)
    rows, truth = Infer(model, random_state=0).sample(20_000, evidence), Truth(model, evidence)
    assert list(rows.columns) == list(range(8))
    joint = truth.posterior(*free[-3:])
    counts = np.zeros(joint.shape)
    np.add.at(counts, tuple(rows[free[-3:]].to_numpy().T), 1)
    assert abs(counts / 20_000 - joint).max() < 0.012
    assert not counts[joint == 0].any()


def test_many_questions_reach_the_junction_tree_and_stay_right():
    model = random_gates(np.random.default_rng(5))
    infer, tables = Infer(model), as_tables(model)
    for target, seen in list(itertools.permutations(range(8), 2)) * 2:
        if (truth := Truth(tables, {seen: 0})).total:
            assert_allclose(
                infer.query([target], {seen: 0}).values, truth.posterior(target), atol=1e-12
            )


@settings(max_examples=15)
@given(seeds)
def test_gates_are_saved_as_gates(tmp_path_factory, seed):
    model, evidence, _ = case(seed)
    (infer := Infer(model).fit(evidence=evidence)).save(path := tmp_path_factory.mktemp("x") / "x")
    loaded = Infer.load(path)
    assert loaded.marginals_ == infer.marginals_
    assert loaded.model.check_model()
    for old, new in zip(model.cpds, loaded.model.cpds, strict=True):
        assert type(new) is type(old)
        assert_allclose(new.values, old.values, rtol=1e-14)


def wide(rule, count=300, chance=0.001):
    inputs = [f"e{k}" for k in range(count)]
    return network_of([*(coin(name, chance) for name in inputs), Gate("top", rule, inputs)])


@pytest.mark.parametrize("least", [1, 12, 150, 290, 300])
def test_at_least_k_is_a_binomial_tail(least):
    infer = Infer(wide(least, chance=(chance := 0.001 if least < 100 else 0.5)))
    expected = binom.sf(least - 1, 300, chance)
    assert infer.query(["top"]).values[1] == pytest.approx(expected, rel=1e-9, abs=0)
    assert infer.is_exact_


def test_pgmpy_checks_copies_and_pickles_a_wide_gate_but_cannot_have_its_table():
    model = DiscreteBayesianNetwork((source := wide("or", 40)).edges)
    model.add_cpds(*source.cpds)
    for twin in (model.copy(), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert twin.check_model()
        assert twin.get_cpds("top") == model.get_cpds("top")
        assert hash(twin.get_cpds("top")) == hash(model.get_cpds("top"))
    gate = model.get_cpds("top")
    assert str(gate).startswith("Gate('top', 'or', ['e0', 'e1'")
    for ask in (gate.get_values, gate.to_factor, lambda: model.remove_node("e0")):
        with pytest.raises(ValueError, match=r"gate 'top' would have about 10\^12 entries"):
            ask()
    assert Infer(model).query(["top"]).values[0] == pytest.approx(0.999**40)
    assert len(Infer(model).map_query(evidence={"top": True})) == 40
    assert plot_network(Infer(model).fit(evidence={"top": True})).figure


def test_pgmpys_engines_work_on_small_gates():
    model = random_gates(np.random.default_rng(1))
    found = VariableElimination(model).query([0], {7: 0}, show_progress=False)
    assert_allclose(found.values, Infer(model).query([0], {7: 0}).values)
    assert len(model.simulate(5, show_progress=False)) == 5
    assert type(model.do([7]).get_cpds(7)) is TabularCPD
    assert type(model.get_cpds(7)) is not TabularCPD


def test_a_gate_cannot_be_edited_unnoticed():
    model = network_of([coin("a", 0.5), coin("b", 0.5), gate := Gate("c", "and", ["a", "b"])])
    infer = Infer(model)
    assert infer.query(["c"]).values[1] == pytest.approx(0.25)
    with pytest.raises(ValueError, match="read-only"):
        gate.values[0] = 1
    with pytest.raises(AttributeError):
        gate.rule = "or"
    model.cpds[-1] = Gate("c", "or", ["a", "b"])
    assert infer.query(["c"]).values[1] == pytest.approx(0.75)
    model.cpds[-1].values = Gate("c", "xor", ["a", "b"]).values
    assert infer.query(["c"]).values[1] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("states", "on", "expected"),
    [
        (["yes", "no"], None, 0.2),
        (["False", "True"], None, 0.8),
        ([True, False], None, 0.2),
        (["absent", "present"], None, 0.8),
        (["broken", "working"], "broken", 0.2),
        (["low", "high"], None, "cannot tell in which of the states 'low', 'high'"),
        ([1, 2], None, "cannot tell"),
        (["low", "high"], 1, "in the state 1, but"),
    ],
)
def test_which_state_is_on_is_never_guessed(states, on, expected):
    root = TabularCPD("a", 2, [[0.2], [0.8]], state_names={"a": states})
    infer = Infer(network_of([root, NoisyOr("b", {"a": 1.0}, on=on and {"a": on})]))
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            infer.query(["b"])
    else:
        assert infer.query(["b"]).get_value(b=True) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gate("g", "nand", ["a"]), "must be one of"),
        (lambda: Gate("g", 3, ["a", "b"]), "from 1 to its 2 inputs"),
        (lambda: Gate("g", True, ["a"]), "not True"),
        (lambda: Gate("g", "not", ["a", "b"]), "one input"),
        (lambda: Gate("g", "or", []), "no inputs"),
        (lambda: Gate("g", "or", "ab"), "list of names"),
        (lambda: Gate("g", "or", ["a", "a"]), "twice"),
        (lambda: Gate("g", "or", ["a"], on={"b": 1}), "no input of"),
        (lambda: Gate("g", "or", ["a"], state_names={"g": ["yes", "no"]}), "first means False"),
        (lambda: NoisyOr("g", {"a": 1.2}), "between 0 and 1"),
        (lambda: NoisyOr("g", {"a": 0.5}, leak=math.nan), "'leak'"),
        (lambda: NoisyOr("g", ["a"]), "must be a dict"),
        (lambda: NoisyMax("g", [0, 1], {"a": [0.5, 0.6]}), "sum to 1"),
        (lambda: NoisyMax("g", [0, 1, 2], {"a": [0.5, 0.5]}), "3 probabilities"),
    ],
)
def test_a_bad_gate_says_why(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_impossible_evidence_on_a_gate():
    with pytest.raises(ImpossibleEvidenceError):
        Infer(wide("and", 40)).fit(evidence={"top": True, "e7": False})


def plant(convert=lambda cpd: cpd):
    """Three parts that stay broken, and an alarm on two of them."""
    model, parts = DynamicBayesianNetwork(), [(f"p{k}", 0) for k in range(3)]
    model.add_edges_from([(part, ("alarm", 0)) for part in parts])
    model.add_edges_from([(part, (f"p{k}", 1)) for part in parts for k in range(3)])
    spread = [
        NoisyOr((n, 1), {p: 0.9 if p[0] == n else 0.1 for p in parts}, 0.05) for n, _ in parts
    ]
    cpds = [*(coin(part, 0.2) for part in parts), *spread, Gate(("alarm", 0), 2, parts)]
    model.add_cpds(*map(convert, cpds))
    return model


def test_gates_in_a_dynamic_network(tmp_path):
    ours, theirs = plant(), plant(TabularCPD.copy)
    wanted, evidence = [("p0", t) for t in range(6)], {("alarm", 2): True, ("alarm", 5): False}
    for ask in (DBNInference.forward_inference, DBNInference.backward_inference):
        found, expected = (ask(DBNInference(model), wanted, evidence) for model in (ours, theirs))
        assert_allclose([f.values for f in found.values()], [f.values for f in expected.values()])
    assert Infer(ours).query(wanted[3:], evidence) == Infer(theirs).query(wanted[3:], evidence)
    Infer(ours).fit(evidence=evidence).save(tmp_path / "x")
    assert len(Infer.load(tmp_path / "x").marginals_) == 24


def diagnosis(strengths=(0.8, 0.3, 0.6), leak=0.1, grades=(0.2, 0.5, 0.3)):
    return network_of(
        [
            *(coin(name, 0.4) for name in "abc"),
            NoisyOr("d", dict(zip("cab", strengths, strict=True)), leak),
            NoisyMax("e", [0, 1, 2], {"a": grades, "b": grades[::-1]}, [0.8, 0.1, 0.1]),
            Gate("f", "xor", ["a", "d"]),
        ]
    )


@pytest.mark.parametrize("missing", [0, 0.2])
def test_learning_fits_a_noisy_gates_own_parameters_and_leaves_a_gate_alone(missing):
    rows = Infer(true := diagnosis(), random_state=0).sample(30_000)
    rows = rows.mask(np.random.default_rng(0).random(rows.shape) < missing)
    learned = learn_parameters(diagnosis((0.5, 0.5, 0.5), 0.0, (0.3, 0.3, 0.4)), rows, max_iter=300)
    assert dict(learned.get_cpds("d").causes) == pytest.approx(dict(true.cpds[3].causes), abs=0.02)
    assert learned.get_cpds("d").leak == pytest.approx(0.1, abs=0.02)
    assert_allclose(learned.get_cpds("e").causes["a"][True], (0.2, 0.5, 0.3), atol=0.02)
    assert learned.get_cpds("e").causes["a"][False] == (1, 0, 0)
    assert learned.get_cpds("f") == true.get_cpds("f")


def test_a_classifier_learns_through_gates():
    rows = Infer(diagnosis(), random_state=0).sample(2000)
    classifier = PosteriorClassifier(Infer(diagnosis((0.5,) * 3)), "a", learn=True)
    for _ in range(2):
        classifier.partial_fit(rows[["d", "f", "b"]], rows["a"])
    assert classifier.score(rows[["d", "f", "b"]], rows["a"]) == 1


def test_a_policy_of_ones_own_is_shown_the_links():
    model, evidence, free = case(3)
    infer = Infer(model, policy=lambda s: max(s.candidates, key=lambda v: s.marginal(v).max()))
    infer.set_params(presolve=False, size_limit=40, n_samples=5000, random_state=0)
    found = infer.query(free[:1], evidence).values
    assert_allclose(found, Truth(model, evidence).posterior(free[0]), atol=0.02)
