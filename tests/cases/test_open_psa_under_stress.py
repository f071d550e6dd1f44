"""Open-PSA files that are awkward or large."""

import contextlib
import gzip
import itertools
import sys
import tracemalloc

import pytest

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import read_model

pytestmark = pytest.mark.filterwarnings("ignore")
MIB = 2**20


def event(name, chance=0.1, more=""):
    return (
        f'<define-basic-event name="{name}" {more}><float value="{chance}"/></define-basic-event>'
    )


def parameter(name, value, more=""):
    return f'<define-parameter name="{name}" {more}><float value="{value}"/></define-parameter>'


TOP = '<define-gate name="top"><or><basic-event name="a"/></or></define-gate>'
A_IS_P = '<define-basic-event name="a"><parameter name="p"/></define-basic-event>'


def tree(body):
    return f'<define-fault-tree name="T">{body}</define-fault-tree>'


def psa(folder, body):
    (path := folder / "tree.xml").write_text(f"<opsa-mef>{body}</opsa-mef>")
    return path


def chance_of_top(path):
    return Infer(read_model(path)).query(["top"]).values[1]


def count_calls(call):
    calls = itertools.count()
    sys.setprofile(lambda *_: next(calls))
    try:
        call()
    finally:
        sys.setprofile(None)
    return next(calls)


def peak_mib(call):
    """A refusal counts as an ending."""
    tracemalloc.start()
    try:
        with contextlib.suppress(ValueError):
            call()
        return tracemalloc.get_traced_memory()[1] / MIB
    finally:
        tracemalloc.stop()


def test_openpsa_private_event_hides_a_later_public_one(tmp_path):
    """Inside its tree a private event counts, whichever of the two is defined first."""
    path = psa(tmp_path, tree(TOP + event("a", 0.1, 'role="private"') + event("a", 0.9)))
    with contextlib.suppress(ValueError):  # refusing the clash would be right too
        assert chance_of_top(path) == pytest.approx(0.1)


def test_openpsa_last_definition_of_a_parameter_counts(tmp_path):
    """The warning and the docs say that the last definition counts."""
    body = (
        tree(TOP + A_IS_P + parameter("p", 0.1)) + f"<model-data>{parameter('p', 0.9)}</model-data>"
    )
    assert chance_of_top(psa(tmp_path, body)) == pytest.approx(0.9)


def test_openpsa_keywords_in_any_case(tmp_path):
    """Keywords may be in any letter case, so role="PRIVATE" is private."""
    body = (
        tree(TOP + event("a", 0.1, 'role="PRIVATE"'))
        + f"<model-data>{event('a', 0.9)}</model-data>"
    )
    assert chance_of_top(psa(tmp_path, body)) == pytest.approx(0.1)


def test_openpsa_long_name_of_a_tree_does_not_multiply(tmp_path):
    """A file of 0.4 MB must be read or refused in far less than 300 MiB."""
    events = "".join(event(f"e{i}") for i in range(3000))
    path = psa(tmp_path, f'<define-fault-tree name="{"T" * 100_000}">{events}</define-fault-tree>')
    assert peak_mib(lambda: read_model(path)) < 60


def test_openpsa_chain_of_parameters_is_read_in_linear_time(tmp_path):
    """Ten times the parameters and events must not take a hundred times as long."""

    def calls(n):
        body = "".join(
            f'<define-parameter name="p{i}"><parameter name="p{i + 1}"/></define-parameter>'
            f'<define-basic-event name="e{i}"><parameter name="p0"/></define-basic-event>'
            for i in range(n)
        )
        path = psa(tmp_path, f"<model-data>{body}{parameter(f'p{n}', 0.1)}</model-data>")
        return count_calls(lambda: read_model(path))

    assert calls(1000) < 25 * calls(100)


def test_openpsa_junk_is_refused_before_it_fills_memory(tmp_path):
    """A gzip of 2 KB whose very first element is unsupported needs no 100 MiB to refuse."""
    (path := tmp_path / "tree.xml.gz").write_bytes(
        gzip.compress(b"<opsa-mef>" + b"<a/>" * 300_000 + b"</opsa-mef>")
    )
    assert peak_mib(lambda: read_model(path)) < 30
