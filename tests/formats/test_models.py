import gzip

import pytest
from pgmpy import readwrite
from pgmpy.inference import VariableElimination

from ccinfer import CollapsedCompilationInference, read_model
from tests.models import example

WRITERS = {"bif": "BIFWriter", "xmlbif": "XMLBIFWriter", "net": "NETWriter", "xdsl": "XDSLWriter"}


@pytest.fixture(params=list(WRITERS))
def saved(request, tmp_path):
    path = tmp_path / f"survey.{request.param}"
    getattr(readwrite, WRITERS[request.param])(example("survey").copy()).write(str(path))
    return path


def assert_is_survey(path):
    question = ["A", "O"], {"T": "train"}
    expected = VariableElimination(example("survey")).query(*question)
    assert CollapsedCompilationInference(read_model(path)).query(*question) == expected


def test_plain_and_gzipped(saved):
    assert_is_survey(str(saved))
    packed = saved.with_name(saved.name + ".gz")
    packed.write_bytes(gzip.compress(saved.read_bytes()))
    assert_is_survey(packed)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_saved_on_windows_with_trailing_spaces_and_no_last_newline(saved, encoding):
    saved.write_bytes(saved.read_text().replace("\n", " \r\n").rstrip().encode(encoding))
    assert_is_survey(saved)


def test_an_unmarked_code_page_is_harmless_in_a_comment_and_refused_in_a_name(tmp_path):
    path, text = tmp_path / "survey.bif", str(readwrite.BIFWriter(example("survey").copy()))
    path.write_bytes(f"// enquête\n{text}".encode("cp1252"))
    assert_is_survey(path)
    path.write_bytes(text.replace("young", "âgé").encode("cp1252"))
    with pytest.raises(ValueError, match=r"line \d+: this is not utf-8 text"):
        read_model(path)


@pytest.mark.parametrize("fraction", [0, 0.2, 0.6, 0.97])
def test_truncated(saved, fraction):
    saved.write_bytes(saved.read_bytes()[: int(fraction * saved.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        read_model(saved)


def test_an_unknown_suffix_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"\.uai, \.bif"):
        read_model("model.txt")
