"""In most of the files, P(rain) = 0.2, and P(wet) is 0.9 with rain and 0.3 without."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pgmpy import readwrite

from ccinfer import CollapsedCompilationInference, read_model
from tests.models import Truth, example, random_bayesian

FILES = Path(__file__).with_name("files")
OTHERS = re.compile("differ_by_case|determin|noisymax_leaf|decision|dynamic|written_by|uai_")
GARDENS = sorted(path.name for path in FILES.iterdir() if not OTHERS.search(path.name))


def first_state(model, variable, evidence=None):
    return CollapsedCompilationInference(model).query([variable], evidence).values[0]


@pytest.fixture
def edited(tmp_path):
    def read(name, *pairs):
        text = (FILES / name).read_text(encoding="utf-8")
        for old, new in zip(pairs[::2], pairs[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        (path := tmp_path / f"model{Path(name).suffix}").write_text(text, encoding="utf-8")
        return read_model(path)

    return read


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "variable", "expected"),
    [
        *((name, "wet", 0.42) for name in GARDENS),
        ("bif_names_differ_by_case.bif", "X", 0.42),
        ("xdsl_deterministic_leaf.xdsl", "dry", 0.8),
        ("xdsl_deterministic_inner.xdsl", "wet", 0.78),
        ("xdsl_noisymax_leaf.xdsl", "wet", 1 - 0.9 * (1 - 0.2 * 0.9)),
        ("netica.dne", "dry", 0.58),
        ("written_by_pyagrum.net", "c", 0.9),
    ],
)
def test_an_ordinary_file(name, variable, expected):
    assert first_state(read_model(FILES / name), variable) == pytest.approx(expected)


@pytest.mark.parametrize("name", GARDENS)
def test_neither_suffix_nor_encoding_nor_letter_case_matters(name, tmp_path):
    text = (FILES / name).read_text(encoding="utf-8").upper().replace("\n", " \r\n")
    (path := tmp_path / "model.txt").write_bytes(text.encode("utf-16"))
    assert first_state(read_model(path), "WET") == pytest.approx(0.42)


def test_a_comment_is_not_content():
    model = read_model(FILES / "net_commented_out_states.net")
    assert first_state(model, "wet", {"rain": "yes"}) == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("name", "variable", "meant", "writer"),
    [
        ("written_by_pyagrum.xdsl", "c", 0.9, "pyAgrum"),
        ("written_by_pyagrum.uai", 1, 0.9, "pyAgrum"),
        ("uai_as_pgmpy_writes.uai", 1, 0.42, "pgmpy"),
    ],
)
def test_a_peers_departure_from_the_format_is_followed(name, variable, meant, writer):
    with pytest.warns(UserWarning, match=writer):
        assert first_state(read_model(FILES / name), variable) == pytest.approx(meant)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("writer", ["BIFWriter", "NETWriter", "XMLBIFWriter", "XDSLWriter"])
@pytest.mark.parametrize("name", ["child", "hailfinder"])
def test_what_pgmpy_writes_reads_back(name, writer, tmp_path):
    getattr(readwrite, writer)(example(name).copy()).write(str(tmp_path / "model"))
    model = read_model(tmp_path / "model")
    for cpd in example(name).cpds:
        assert model.get_cpds(cpd.variable).variables == cpd.variables
        assert_allclose(model.get_cpds(cpd.variable).values, cpd.values, atol=1e-7)


def test_pgmpys_uai_with_several_parents(tmp_path):
    model = random_bayesian(np.random.default_rng(5), zeros=0, sizes=(3,))
    assert max(map(len, (cpd.variables for cpd in model.cpds))) > 2
    readwrite.UAIWriter(model).write(str(tmp_path / "m.uai"))
    with pytest.warns(UserWarning, match="pgmpy"):
        found = Truth(read_model(tmp_path / "m.uai"))
    assert_allclose(found.posterior(*range(6)), Truth(model).posterior(*range(6)))


BIF, NET, XML = "bif_default_row.bif", "net_control.net", "xml_control.xml"
XDSL, DNE, DSC = "xdsl_noisymax_leaf.xdsl", "netica.dne", "msbn.dsc"
WET_RAIN = "probability ( wet | rain )"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "edit",
    [
        (BIF, WET_RAIN, 'probability ( "wet" "rain" ) /* the ; oldest } form */'),
        (BIF, "{ yes, no }", '{ "yes" "no, none" }'),
        (BIF, "{ yes, no }", "{ some rain, no }", "(yes)", "( some rain )"),
        (BIF, "  (yes)", "  property source = ftp://a/{b} ;\n  (yes)"),
        (BIF, "variable rain", "variable it rains", "( rain", "( it rains", "| rain", "| it rains"),
        (NET, "net\n{\n}", "class garden\n{\ninputs = ();", "0.7 ));\n}", "0.7 ));\n}\n}"),
        (NET, "node rain\n{", 'discrete node rain\n{\nlabel = "50% \\"a\\"; }";\nfile = "c:\\";'),
        (NET, '("yes" "no");', '("" ""); subtype = interval; state_values = (0 1 infinity);'),
        (NET, '("yes" "no")', "([1;2.5[ [2.5;4] )"),
        (NET, "(0.2 0.8)", "(4e307 1.6e308)"),
        (XML, "<BIF ", '<!DOCTYPE BIF [<!ENTITY y "yes">]><BIF ', ">yes<", ">&y;<"),
        (DSC, '"garden"', "garden { version is 1; }", "(1) :", "default :", "(0) :", '("yes") ='),
        (
            DNE,
            "node rain {",
            "define node b { states = (yes, no); };\nnode rain (b) {",
            "states = (yes, no);\n\tparents = ()",
            "parents = ()",
        ),
        (DNE, "TRUE;\n\tstates = (yes, no)", "FALSE;\n\tlevels = (0, 1, INFINITY)"),
        (DNE, "node rain {", "node T1 { kind = CONSTANT; };\nnode rain {", "(no, yes)", "(#1, #0)"),
        (
            "xml_version_0_2.xml",
            "<TABLE>0.9 0.3 0.1 0.7</TABLE>",
            "<DEFAULT><TABLE>.3 .7</TABLE></DEFAULT>"
            "<ENTRY><VALUE>yes</VALUE><TABLE>.9 .1</TABLE></ENTRY>",
        ),
    ],
)
def test_another_spelling(edited, edit):
    assert first_state(edited(*edit), "wet") == pytest.approx(0.42)


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (("functable = (no, yes)", "probs = ((#1), (0.5, 0.5))"), 0.29),
        (("functable = (no, yes)", "levels = (7, 3); functable = (3, 7)"), 0.58),
        (
            ("functable = (no, yes)", "discrete = FALSE; levels = (0, 2, 4); functable = (4, 1)"),
            0.58,
        ),
    ],
)
def test_neticas_ways_to_name_a_state(edited, edit, expected):
    assert first_state(edited(DNE, *edit), "dry") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("message", "expected", "edit"),
    [
        (
            "utility node 'u'",
            0.42,
            (NET, "node wet", "utility u {}\npotential (u|rain) {}node wet"),
        ),
        ("finding on 'wet'", 0.42, (DNE, "chance = CHANCE;", "evidence = yes;")),
        ("blank rows", 0.58, (DNE, "(0.3, 0.7)", "(@undef, @undef)")),
        ("empty rows", 0.6, (NET, "data = (0.2 0.8);", "")),
        ("expressions", 0.42, (NET, "data = (0.2", "model_data = (Binomial(1, 0.8)); data = (0.2")),
        ("fastest", 0.42, ("bif_table_control.bif", "0.3, 0.1", "0.1, 0.3")),
        ("repeats a state", 0.42, (XML, ">no<", ">yes<")),
    ],
)
def test_what_is_left_out_or_guessed_warns(edited, message, expected, edit):
    with pytest.warns(UserWarning, match=rf"line \d+: .*{message}"):
        assert first_state(edited(*edit), "wet") == pytest.approx(expected)


LAUGHS = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 9}">' for k in range(12))


@pytest.mark.parametrize(
    ("message", "edit"),
    [
        ("line 4: the node 'rain' is of the kind 'decision'", ("xdsl_decision.xdsl",)),
        (
            "line 5: the node 'wet' .*'equation'",
            (XDSL, "<noisymax", "<equation", "</noisymax", "</equation"),
        ),
        ("line 5: .*strengths", (XDSL, "0 1</str", "0 0</str")),
        ("line 4: the node 'rain' is continuous", (NET, "node rain", "continuous node rain")),
        ("line 4: the node 'rain' is a decision", (NET, "node rain", "decision rain")),
        ("'rain' is an equation", (NET, "data = (0.2 0.8)", "model_data = (Binomial(1, 0.8))")),
        ("line 3: the node 'rain' .*'decision'", (XML, "nature", "decision")),
        ("line 6: the node 'rain' .*'decision'", (DNE, "NATURE", "DECISION")),
        ("'rain' is continuous", (DNE, "TRUE", "FALSE")),
        ("'wet' is dynamic", (DNE, "chance = CHANCE", "delays = ((1))")),
        ("'dry' is an equation", (DNE, "functable = (no, yes)", 'equation = "dry (wet) = !wet"')),
        ("line 12: the node 'wet' is the function 'max'", (DSC, "(0) :", "function : max; (0) :")),
        ("numbers a state 2", (DSC, "(1) :", "(2) :")),
        ("has 1 of its 2 rows", (BIF, "default 0.3, 0.7;", "")),
        ("line 14: .*two different rows", (BIF, "default", "(yes)")),
        ("line 14: the node 'rain' has no state 'oui'", (BIF, "(yes)", "(oui)")),
        ("names 'snow', which is no node", (BIF, "| rain", "| snow")),
        ("misses 1 by 0.1", (BIF, "0.2,", "0.3,")),
        ("not '-0.2'", (BIF, "0.2,", "-0.2,")),
        ("needs 2 numbers, but has 3", (NET, "0.2 0.8", "0.2 0.7 0.1")),
        ("cycle", (BIF, "( rain ) {\n  table", "( rain | wet ) {\n  default")),
        ("declared twice", (BIF, "variable wet", "variable rain")),
        ("quotation never ends", (BIF, "variable wet", 'variable "wet')),
        ("comment never ends", (BIF, "variable wet", "/* variable wet")),
        ("nest more than", (DNE, "visual V1 {", "a {" * 10**5)),
        ("nest more than", (XML, "<NAME>", "<a>" * 10**5)),
        (
            "entity 'e1' is refused",
            (XML, "<BIF ", f'<!DOCTYPE BIF [<!ENTITY e0 "a">{LAUGHS}]><BIF '),
        ),
        ("entity 'e' is refused", (XML, "<BIF ", '<!DOCTYPE BIF [<!ENTITY e SYSTEM "x">]><BIF ')),
        ("expands to", (DNE, "states = (yes, no)", "numstates = 99999999999")),
    ],
)
def test_a_refusal_names_its_cause(edited, message, edit):
    with pytest.raises(ValueError, match=message):
        edited(*edit)


def test_time_arcs_are_read():
    assert first_state(read_model(FILES / "xdsl_dynamic.xdsl"), ("rain", 2)) == pytest.approx(0.552)


def noisy_max(path, strengths, rows):
    def text(numbers):
        return " ".join(map(str, np.ravel(numbers)))

    states = "".join(f'<state id="s{k}"/>' for k in range(3))
    prior, parents = (
        "<probabilities>1 0 0</probabilities>",
        [f"p{k}" for k in range(len(strengths))],
    )
    path.write_text(
        "<smile><nodes>"
        + "".join(f'<cpt id="{name}">{states}{prior}</cpt>' for name in parents)
        + f'<noisymax id="y">{states}<parents>{text(parents)}</parents>'
        + f"<strengths>{text(strengths)}</strengths><parameters>{text(rows)}</parameters>"
        + "</noisymax></nodes></smile>"
    )
    return read_model(path).get_cpds("y").values


def test_noisy_max_equals_a_sum_over_what_each_cause_picks(tmp_path):
    rows, strengths = np.random.default_rng(0).dirichlet([1, 1, 1], 7), [[1, 2, 0], [0, 2, 1]]
    expected = np.zeros((3, 3, 3))
    for a, b, x, y, leak in itertools.product(range(3), repeat=5):
        chance = rows[a, x] * rows[3 + b, y] * rows[6, leak]
        expected[min(x, y, leak), strengths[0][a], strengths[1][b]] += chance
    assert_allclose(noisy_max(tmp_path / "m.xdsl", strengths, rows), expected)


def test_a_noisy_node_is_read_without_its_table(tmp_path):
    with pytest.raises(ValueError, match=r"gate 'y' would have about 10\^34"):
        noisy_max(tmp_path / "m.xdsl", [[0, 1, 2]] * 70, [[0.1, 0, 0.9]] * 211)
    posterior = CollapsedCompilationInference(read_model(tmp_path / "m.xdsl")).query(["y"])
    assert posterior.values[2] == pytest.approx(0.9**71)


def test_the_name_and_the_properties_are_kept(edited):
    model = edited("xml_free_text_property.xml", "a note", "position = (7, 3)")
    assert (model.name, model.nodes["rain"]["position"]) == ("n", "(7, 3)")


PIECES = [*'{}()[];,|"%#<>/=*\\\n\0é', "", "-1", "1e999", "9" * 30, "default", "node", "/*", "</"]


@settings(max_examples=1500)
@given(
    st.sampled_from(sorted(FILES.iterdir())),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.sampled_from(PIECES)), max_size=3),
)
def test_a_mutated_file_gives_a_valid_model_or_a_value_error(tmp_path_factory, original, edits):
    tokens = re.findall(r"[\w.]+|\W", original.read_text(encoding="utf-8"))
    for share, length, piece in edits:
        tokens[(start := int(share * len(tokens))) : start + length] = [piece]
    path = tmp_path_factory.getbasetemp() / f"mutated{original.suffix}"
    path.write_text("".join(tokens), encoding="utf-8")
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = read_model(path)
    except ValueError as error:
        found = str(error)
    assert str(path) in found if isinstance(found, str) else found.check_model()
