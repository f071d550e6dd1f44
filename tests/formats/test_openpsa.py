import itertools

import pytest

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import read_model
from ccinfer.gates import Gate

CHANCES = {"a": 0.1, "b": 0.25, "c": 0.7}
A, B, C = (f'<basic-event name="{name}"/>' for name in CHANCES)
EVENTS = "".join(
    f'<define-basic-event name="{name}"><float value="{chance}"/></define-basic-event>'
    for name, chance in CHANCES.items()
)


def read(tmp_path, formula, more="", outside=""):
    (path := tmp_path / "tree.xml").write_text(
        f'<?xml version="1.0"?>\n<!DOCTYPE opsa-mef>\n<opsa-mef>\n<define-fault-tree name="t">\n'
        f'<define-gate name="top"><label>It fails</label>{formula}</define-gate>\n{more}\n'
        f"</define-fault-tree><model-data>{EVENTS}</model-data>{outside}</opsa-mef>"
    )
    return read_model(path)


def chance_of_top(model):
    assert model.check_model()
    return Infer(model).query(["top"]).get_value(top=True)


@pytest.mark.parametrize(
    ("formula", "holds"),
    [
        (f"<and>{A}{B}{C}</and>", lambda a, b, c: a and b and c),
        (f"<or>{A}<not>{B}</not></or>", lambda a, b, c: a or not b),
        (f"<xor>{A}{B}{C}</xor>", lambda a, b, c: a ^ b ^ c),
        (f"<iff>{A}{B}</iff>", lambda a, b, c: a == b),
        (f"<iff>{A}{B}{C}</iff>", lambda a, b, c: (a == b) == c),
        (f"<nand>{A}{B}</nand>", lambda a, b, c: not (a and b)),
        (f"<nor>{A}{B}</nor>", lambda a, b, c: not (a or b)),
        (f"<imply>{A}{B}</imply>", lambda a, b, c: not a or b),
        (f"<not>{A}</not>", lambda a, b, c: not a),
        (f'<atleast min="2">{A}{B}{C}</atleast>', lambda a, b, c: a + b + c >= 2),
        (f'<atleast min="2">{A}{A}{C}</atleast>', lambda a, b, c: a),
        (f"<and>{A}{A}<not>{A}</not></and>", lambda a, b, c: False),
        (
            f"<or><and>{A}{B}</and><not><or>{A}{C}</or></not></or>",
            lambda a, b, c: b if a else not c,
        ),
        (f'<and>{A}<constant value="true"/></and>', lambda a, b, c: a),
        ('<event name="b"/>', lambda a, b, c: b),
    ],
)
def test_each_connective(tmp_path, formula, holds):
    expected = 0.0
    for states in itertools.product((False, True), repeat=3):
        a, b, c = (p if x else 1 - p for p, x in zip(CHANCES.values(), states, strict=True))
        expected += a * b * c * bool(holds(*states))
    assert chance_of_top(read(tmp_path, formula)) == pytest.approx(expected)


def test_house_events_parameters_and_private_names(tmp_path):
    more = """<define-house-event name="off"/>
    <define-house-event name="on"><constant value="true"/></define-house-event>
    <define-parameter name="rate"><float value="0.5"/></define-parameter>
    <define-component name="pump" role="private">
      <define-basic-event name="a"><parameter name="rate"/></define-basic-event>
      <define-gate name="g"><and><event name="a"/><house-event name="on"/></and></define-gate>
    </define-component>"""
    model = read(tmp_path, f'<or>{A}<gate name="pump.g"/><house-event name="off"/></or>', more)
    assert chance_of_top(model) == pytest.approx(1 - 0.9 * 0.5)
    assert isinstance(model.get_cpds("t.pump.g"), Gate)


def test_a_gate_may_be_far_wider_than_a_table(tmp_path):
    event = '<define-basic-event name="e{}"><float value="0.001"/></define-basic-event>'
    formula = "<or>" + "".join(f'<event name="e{k}"/>' for k in range(200)) + "</or>"
    model = read(tmp_path, formula, "".join(map(event.format, range(200))))
    assert chance_of_top(model) == pytest.approx(1 - 0.999**200)


def test_the_last_of_two_definitions_counts(tmp_path):
    with pytest.warns(UserWarning, match="'top' is defined again"):
        model = read(tmp_path, A, f'<define-gate name="top">{B}</define-gate>')
    assert chance_of_top(model) == pytest.approx(0.25)


def event(expression):
    return f'<define-basic-event name="x">{expression}</define-basic-event>'


@pytest.mark.parametrize(
    ("formula", "more", "message"),
    [
        (A, event('<exponential><float value="1"/></exponential>'), "line 6: .* cannot take 1"),
        (A, '<define-CCF-group name="x" model="beta-factor"/>', "must hold one <members>"),
        (A, '<define-substitution name="s"/>', "<define-substitution> is not"),
        (A, '<define-alignment name="s"/>', "<define-alignment> is not"),
        (A, '<define-extern-library name="s" path="x"/>', "<define-extern-library> is not"),
        (A, '<include file="../other.xml"/>', "outside the model's folder"),
        (A, '<include file="other.xml"/>', "no such file"),
        (A, event(""), "'x' must have one value"),
        (A, event('<float value="1.5"/>'), "above 1"),
        (A, event('<float value="-1"/>'), "not negative"),
        (A, event('<parameter name="p"/>'), "'p' is not defined"),
        (
            A,
            event(P := '<parameter name="p"/>')
            + f'<define-parameter name="p">{P}</define-parameter>',
            "itself",
        ),
        ('<gate name="a"/>', "", "used as a gate"),
        ('<gate name="top"/>', "", "its own input"),
        ('<gate name="g"/>', '<define-gate name="g"><gate name="top"/></define-gate>', "cycle"),
        (f'<atleast min="3">{A}{B}</atleast>', "", "from 1 to 2"),
        ("<and/>", "", "needs 1 arguments"),
        (A + B, "", "one formula"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, formula, more, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, formula, more)
