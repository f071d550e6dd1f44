import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork

from ccinfer import CollapsedCompilationInference, read_model
from ccinfer.formats import text
from ccinfer.formats.uai import read_evidence
from ccinfer.model.conversion import to_network

BAYES = """BAYES
3
2 2 3
3
1 0
1 1
3 1 0 2
2 4e-1 6E-1
2 0.996 4e-3
12 1 0 0  0 1 0  0.2 0.3 0.5  0 0 1
"""


def read(tmp_path, content, name="model.uai"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_model(tmp_path / name)


def assert_is_the_sample(model):
    assert isinstance(model, DiscreteBayesianNetwork)
    infer = CollapsedCompilationInference(model)
    assert_allclose(infer.query([2], {0: 0, 1: 1}).values, [0.2, 0.3, 0.5])
    assert_allclose(infer.query([1]).values, [0.996, 0.004])


@pytest.mark.parametrize(
    "content",
    [
        BAYES,
        BAYES.lower().rstrip(),
        BAYES.replace("\n", "\r\n\r\n").replace(" ", "\t"),
        BAYES.replace("\n", "\r"),
        "c made by hand\n" + BAYES.replace("\n", " # größe\n"),
        ("# größe\n" + BAYES).encode("cp1252"),
        BAYES.replace("4e-3", "4D-3"),
        *(
            BAYES.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        gzip.compress(BAYES.encode(), mtime=0),
    ],
    ids=lambda content: type(content).__name__,
)
def test_a_file_as_people_save_it(tmp_path, content):
    assert_is_the_sample(read(tmp_path, content, "MODEL.UAI.gz"))


def test_unnormalised_bayes_tables_make_a_markov_network(tmp_path):
    model = read(tmp_path, BAYES.replace("0 0 1\n", "0 0 0\n"))
    assert isinstance(model, DiscreteMarkovNetwork)
    assert CollapsedCompilationInference(model).fit().log_partition_ == pytest.approx(
        -0.0024029, abs=1e-7
    )


def test_isolated_variables_and_constant_factors_are_kept(tmp_path):
    infer = CollapsedCompilationInference(read(tmp_path, "MARKOV 2 3 2 2 1 1 0 2 1 4 1 7"))
    assert_allclose(infer.query([0], normalize=False).values, [35, 35, 35])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "ends before the word MARKOV"),
        (BAYES[:-4], "line 10: the file ends before the end of table 2"),
        (BAYES.replace("BAYES", "CSP"), "line 1: .* not 'CSP'"),
        (BAYES.replace("3 1 0 2", "3 1 0 5"), "line 7: a variable of factor 2 must be .* 0 to 2"),
        (BAYES.replace("3 1 0 2", "3 1 1 2"), "line 7: factor 2 lists a variable twice"),
        (BAYES.replace("12 ", "11 "), "line 10: the size of table 2 must be 12"),
        (BAYES.replace("0.996", "0,996"), "line 9: .* not '0,996'"),
        (BAYES.replace("0.996", "-1"), "line 9: .* not '-1'"),
        (BAYES.replace("0.996", "nan"), "line 9: .* not 'nan'"),
        (BAYES.replace("4e-3", "4e-400"), "line 9: 4e-400 is too small"),
        (BAYES + "7", "line 11: unexpected '7'"),
        ("MARKOV 99999999999999999999999", "the number of variables"),
        ("MARKOV 2 100000 100000 1 2 0 1", "more than the limit"),
        (gzip.compress(BAYES.encode(), mtime=0)[:-9], "truncated or damaged"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_names_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_file_that_unpacks_to_an_absurd_size(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="limit of 1,000 bytes"):
        read(tmp_path, gzip.compress(b" " * 2000))


WORDS = st.sampled_from(["", "0", "1", "2", "3", "-1", "1e999", "9" * 30, "x", "٣", "\0", "0.5"])


@given(
    st.dictionaries(st.integers(0, len(BAYES.split()) - 1), WORDS, max_size=4),
    st.binary(max_size=3),
)
def test_a_damaged_file_gives_a_valid_model_or_a_clear_error(tmp_path_factory, edits, start):
    words = [edits.get(index, word) for index, word in enumerate(BAYES.split())]
    try:
        model = read(tmp_path_factory.getbasetemp(), start + " ".join(words).encode())
    except ValueError as error:
        message = str(error)
    else:
        message = f"model.uai has {len(to_network(model).names)} variables"
    assert "model.uai" in message


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", {}),
        ("0", {}),
        ("1\n0\n", {}),
        ("1 0 1", {0: 1}),
        ("1\n1 0 1", {0: 1}),
        ("2 2 2 0 0", {2: 2, 0: 0}),
        ("1\n2 2 2 0 0", {2: 2, 0: 0}),
    ],
)
def test_both_layouts_of_evidence(tmp_path, content, expected):
    (tmp_path / "e").write_text(content)
    assert read_evidence(tmp_path / "e", [2, 2, 3]) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("2 0 1 1", "truncated"),
        ("2 0 1", "truncated"),
        ("1 3 0", "an observed variable"),
        ("1 0 2", "the state of variable 0"),
        ("2 0 1 0 0", "two different states"),
        ("2\n1 0 1\n1 0 0", "several sets"),
        ("2\n1 0 1\n0", "several sets"),
    ],
)
def test_bad_evidence(tmp_path, content, message):
    (tmp_path / "e").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_evidence(tmp_path / "e", [2, 2, 3])
