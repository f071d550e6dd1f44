"""Open-PSA files, as engineers write them."""

import math
import warnings

import pytest

from ccinfer import CollapsedCompilationInference as Inference
from ccinfer import read_model


def tree(folder, rule, data):
    path = folder / "tree.xml"
    path.write_text(
        f'<opsa-mef><define-fault-tree name="t"><define-gate name="top"><{rule}>'
        f'<basic-event name="a"/><basic-event name="b"/></{rule}></define-gate>'
        f"</define-fault-tree>{data}</opsa-mef>"
    )
    return path


def events(a, b='<float value="0.1"/>'):
    return (
        f'<model-data><define-basic-event name="a">{a}</define-basic-event>'
        f'<define-basic-event name="b">{b}</define-basic-event></model-data>'
    )


def top(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Inference(read_model(path)).query(["top"]).values[1]


@pytest.mark.parametrize(
    ("expression", "chance"),
    [
        (
            '<exponential><float value="1e-4"/><float value="1000"/></exponential>',
            -math.expm1(-0.1),
        ),
        ('<mul><float value="0.5"/><float value="0.02"/></mul>', 0.01),
        (
            '<lognormal-deviate><float value="0.01"/><float value="3"/>'
            '<float value="0.95"/></lognormal-deviate>',
            0.01,
        ),
    ],
    ids=["exponential", "product", "lognormal mean"],
)
def test_open_psa_expressions(tmp_path, expression, chance):
    assert top(tree(tmp_path, "and", events(expression))) == pytest.approx(chance * 0.1)


def test_open_psa_beta_factor(tmp_path):
    group = (
        '<define-CCF-group name="g" model="beta-factor"><members><basic-event name="a"/>'
        '<basic-event name="b"/></members><distribution><float value="0.1"/></distribution>'
        '<factor level="2"><float value="0.2"/></factor></define-CCF-group>'
    )
    assert top(tree(tmp_path, "and", group)) == pytest.approx(0.02 + 0.98 * 0.08**2)


def test_the_fault_tree_beside_an_event_tree_opens(tmp_path):
    start = '<define-initiating-event name="leak"/>'
    assert top(tree(tmp_path, "and", start + events('<float value="0.2"/>'))) == pytest.approx(0.02)


def test_a_tree_and_its_data_in_two_files(tmp_path):
    data = tmp_path / "data.xml"
    data.write_text("<opsa-mef>" + events('<float value="0.2"/>') + "</opsa-mef>")
    assert top([tree(tmp_path, "and", ""), data]) == pytest.approx(0.02)
