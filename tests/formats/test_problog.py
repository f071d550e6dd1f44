import json

import problog
import pytest
from problog.program import PrologString

from ccinfer import CollapsedCompilationInference, read_model
from ccinfer.cli import main

PROGRAMS = {
    "alarm": """0.1::burglary. 0.2::quake. 0.9::alarm :- burglary. 0.3::alarm :- quake, \\+burglary.
        evidence(alarm). query(burglary). query(quake). query(alarm).""",
    "cyclic": """0.6::e(1,2). 0.5::e(2,3). 0.4::e(3,1). 0.3::e(2,1). 0.2::e(1,3).
        p(X,Y) :- e(X,Y). p(X,Y) :- e(X,Z), p(Z,Y). evidence(p(3,2), false). query(p(1,_)).""",
    "disjunctions": """1/6::d(1); 1/3::d(2); 0.25::d(3). 0.5::c. 0.2::x; 0.8::y :- c.
        odd :- d(1). odd :- d(3). both :- d(1), d(2). none :- \\+odd, \\+d(2).
        win :- odd, y. win :- x.
        query(odd). query(both). query(none). query(win). query(d(_)).""",
    "constants": """a. b :- fail. 0.3::c. d :- \\+c. 0.0::z. 1.0::o.
        query(a). query(b). query(d). query(z). query(o).""",
    "one head of several": """0.2::a; 0.3::b; 0.1::c. 0.5::n. e :- \\+a, n. e :- c.
        evidence(e). query(a). query(b).""",
}


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_answers_equal_problogs_own(tmp_path, capsys, program):
    (tmp_path / "x.pl").write_text(program)
    expected = problog.get_evaluatable("sdd").create_from(PrologString(program)).evaluate()
    assert main(["query", str(tmp_path / "x.pl"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["marginals"]
    assert {name: p["True"] for name, p in found.items()} == pytest.approx(
        {str(k): p for k, p in expected.items()}
    )


def test_the_evidence_is_part_of_the_model(tmp_path):
    (tmp_path / "x.pl").write_text("0.5::a. 0.5::b. c :- a. c :- b. evidence(c). query(a).")
    assert CollapsedCompilationInference(read_model(tmp_path / "x.pl")).query(["a"]).values[
        1
    ] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("program", "message"),
    [
        ("0.5::a. query(b).", "No clauses found"),
        ("0.5::a query(a", "x.pl"),
        ("0.5::a.", "no query"),
        ("1.5::a. query(a).", "between 0 and 1"),
        ("high::a. query(a).", "not a number"),
        ("0.7::a; 0.7::b. query(a). query(b).", "more than 1"),
    ],
)
def test_a_bad_program(tmp_path, program, message):
    (tmp_path / "x.pl").write_text(program)
    with pytest.raises(ValueError, match=message):
        read_model(tmp_path / "x.pl")
