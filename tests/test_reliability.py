"""Cut sets and importance against enumeration, and the report that is made of them."""

import itertools
import json
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import read_model
from ccinfer.cli import main
from ccinfer.gates import Gate
from ccinfer.reliability import importance, minimal_cut_sets, read_parameters
from tests.models import as_tables, coin, garden, ising_grid, network_of

COOLING = Path(__file__).parents[1] / "examples" / "cooling.xml"
EVENTS, GATES = 7, 6
TOP = EVENTS + GATES - 1
RULES = {
    "and": all,
    "or": any,
    2: lambda values: sum(values) >= 2,
    "xor": lambda values: sum(values) % 2 == 1,
    "not": lambda values: not values[0],
}


def random_tree(seed, has_negation):
    """Return a model, its probabilities, and every set of events that causes the top event."""
    rng, gates = np.random.default_rng(seed), []
    for name in range(EVENTS, TOP + 1):
        rule = list(RULES)[rng.integers(5 if has_negation else 3)]
        inputs = [name - 1, *rng.permutation(name - 1)[: rng.integers(1, 4)].tolist()]
        gates.append((name, rule, inputs[:1] if rule == "not" else inputs))
    probabilities, causes = rng.uniform(0.01, 0.5, EVENTS), []
    for world in itertools.product([False, True], repeat=EVENTS):
        values = list(world)
        for _, rule, inputs in gates:
            values.append(RULES[rule]([values[k] for k in inputs]))
        if values[TOP]:
            causes.append(frozenset(np.flatnonzero(world).tolist()))
    cpds = [*map(coin, range(EVENTS), probabilities), *(Gate(*gate) for gate in gates)]
    model = network_of(cpds)
    return as_tables(model) if seed % 3 == 0 else model, probabilities, causes


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([None, 2]))
def test_cut_sets_equal_enumeration(seed, has_negation, max_order):
    model, probabilities, causes = random_tree(seed, has_negation)
    least = [x for x in causes if not any(y < x for y in causes) and len(x) <= (max_order or 99)]
    found = minimal_cut_sets(Infer(model), TOP, max_order=max_order)
    assert Counter(map(frozenset, found["events"])) == Counter(least)
    assert found.attrs["count_by_order"] == Counter(map(len, least))
    expected = sorted((probabilities[list(events)].prod() for events in least), reverse=True)
    assert_allclose(found["probability"], expected)
    likeliest = minimal_cut_sets(Infer(model), TOP, 2, max_order=max_order)
    assert_allclose(likeliest["probability"], expected[:2])


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_importance_equals_enumeration(seed, has_negation):
    model, probabilities, causes = random_tree(seed, has_negation)
    if not causes:
        with pytest.raises(ValueError, match="cannot occur"):
            importance(Infer(model), TOP)
        return

    def top_given(changes):
        chances = dict(enumerate(probabilities)) | changes
        return sum(math.prod(p if e in x else 1 - p for e, p in chances.items()) for x in causes)

    found, top = importance(Infer(model), TOP), top_given({})
    assert found.attrs == {"exact": True, "probability": pytest.approx(top)}
    for event, p in enumerate(probabilities):
        absent, present = top_given({event: 0}), top_given({event: 1})
        rrw = top / absent if absent else math.inf
        expected = [p, present - absent, 1 - absent / top, p * present / top, present / top, rrw]
        assert_allclose(found.loc[event], expected, atol=1e-9)


def test_more_cut_sets_than_a_machine_word_holds_are_counted():
    trains = [Gate(f"t{k}", "or", [(k, j) for j in range(5)]) for k in range(30)]
    events = [coin((k, j), 0.01) for k in range(30) for j in range(5)]
    model = network_of([*events, *trains, Gate("top", "and", [t.variable for t in trains])])
    assert minimal_cut_sets(Infer(model), "top", 3).attrs["count_by_order"] == {30: 5**30}


@pytest.mark.parametrize("ask", [minimal_cut_sets, importance])
@pytest.mark.parametrize(("model", "top"), [(garden(), "wet"), (ising_grid(2), 0)])
def test_a_model_that_is_no_network_of_gates_is_refused(ask, model, top):
    with pytest.raises(ValueError, match="network of gates"):
        ask(Infer(model), top)


def test_a_row_for_each_time_equals_reading_the_model_at_that_time():
    hours = [1, 24, 720]
    compiled = Infer(read_model(COOLING)).compile({"no-cooling": True})
    found = compiled.log_partition(parameters=read_parameters(COOLING, mission_time=hours))
    models = (read_model(COOLING, mission_time=time) for time in hours)
    assert_allclose(np.exp(found), [Infer(m).query(["no-cooling"]).values[1] for m in models])


def test_events_that_share_a_parameter_share_its_draw():
    drawn = read_parameters(COOLING, mission_time=24, draws=20_000, random_state=0)
    assert np.array_equal(drawn["valve-a"], drawn["valve-b"])
    median, high = np.quantile(drawn["valve-a"][:, 1], [0.5, 0.95])
    assert drawn["valve-a"][:, 1].mean() == pytest.approx(1e-3, rel=0.03)
    assert high / median == pytest.approx(3, rel=0.05)


def test_the_report(capsys):
    assert main(["reliability", str(COOLING), "--event", "no-cooling", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    top = Infer(read_model(COOLING)).query(["no-cooling"]).values[1]
    assert report["probabilities"] == {"no-cooling": pytest.approx(top)}
    assert report["count_by_order"]["1"] == 1
    assert main(["reliability", str(COOLING)]) == 0
    assert "core-damage" in capsys.readouterr().out


@pytest.mark.parametrize("states", ["failed, ok", "ok, failed"])
def test_the_report_goes_by_the_names_of_states(tmp_path, capsys, states):
    prior = "0.1, 0.9" if states.startswith("failed") else "0.9, 0.1"
    first, second = states.split(", ")
    (tmp_path / "tree.bif").write_text(
        "network tree {}\n"
        f"variable a {{ type discrete [ 2 ] {{ {states} }}; }}\n"
        f"variable top {{ type discrete [ 2 ] {{ {states} }}; }}\n"
        f"probability ( a ) {{ table {prior}; }}\n"
        f"probability ( top | a ) {{ ({first}) 1, 0; ({second}) 0, 1; }}\n"
    )
    assert main(["reliability", str(tmp_path / "tree.bif"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["probabilities"] == {"top": pytest.approx(0.1)}


@pytest.mark.parametrize("quote", ["'", '"'])
def test_a_name_in_an_undeclared_encoding_is_refused(tmp_path, quote):
    name = f"{quote}\u043d\u0430\u0441\u043e\u0441{quote}"
    event = f"<define-basic-event name={name}><float value='0.1'/></define-basic-event>"
    text = f"<opsa-mef><model-data>{event}</model-data></opsa-mef>"
    (tmp_path / "tree.xml").write_bytes(text.encode("cp1251"))
    with pytest.raises(ValueError, match="UTF-8"):
        read_parameters(tmp_path / "tree.xml")
