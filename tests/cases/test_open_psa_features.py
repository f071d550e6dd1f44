"""The parts of Open-PSA that plant models use."""

import math

import pytest

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import read_model


def read(folder, name, text):
    (path := folder / name).write_text(text)
    return read_model(path)


def chances(**events):
    return "".join(
        f'<define-basic-event name="{name}"><float value="{p}"/></define-basic-event>'
        for name, p in events.items()
    )


def top(model, name="top"):
    return Infer(model).query([name]).values[1]


def test_the_root_element_that_xfta_uses(tmp_path):
    """Exporters for XFTA write <open-psa> where SCRAM has <opsa-mef>."""
    model = read(tmp_path, "tank.xml", f"""<?xml version="1.0"?>
<!DOCTYPE open-psa>
<open-psa><define-fault-tree name="tank"><define-gate name="top">
<or><basic-event name="seal"/><basic-event name="weld"/></or></define-gate>
{chances(seal=0.1, weld=0.2)}</define-fault-tree></open-psa>""")  # fmt: skip
    assert top(model) == pytest.approx(0.28)


def test_an_exponential_event_with_its_own_time(tmp_path):
    """A failure rate and a time are how most real trees give a probability."""
    model = read(tmp_path, "fan.xml", f"""<opsa-mef><define-fault-tree name="t">
<define-gate name="top"><and><event name="fan"/><event name="heat"/></and></define-gate>
<define-basic-event name="fan"><exponential><float value="2e-4"/><float value="500"/></exponential>
</define-basic-event>{chances(heat=0.5)}</define-fault-tree></opsa-mef>""")  # fmt: skip
    assert top(model) == pytest.approx(0.5 * -math.expm1(-0.1))


def test_fault_trees_beside_an_event_tree(tmp_path):
    """OpenPRA's plant models, SCRAM 286: an event tree does not change a fault tree's top event."""
    model = read(tmp_path, "plant.xml", f"""<opsa-mef>
<define-initiating-event name="trip" event-tree="after"/>
<define-event-tree name="after"><define-functional-event name="cool"/><define-sequence name="melt"/>
<initial-state><fork functional-event="cool"><path state="Failure"><collect-formula>
<gate name="top"/></collect-formula><sequence name="melt"/></path></fork></initial-state>
</define-event-tree><define-fault-tree name="t"><define-gate name="top">
<and><event name="a"/><event name="b"/></and></define-gate></define-fault-tree>
<model-data>{chances(a=0.1, b=0.2)}</model-data></opsa-mef>""")  # fmt: skip
    assert top(model) == pytest.approx(0.02)


def test_a_beta_factor_group(tmp_path):
    """Two fans fail together by a common cause, or else each on its own."""
    model = read(tmp_path, "fans.xml", """<opsa-mef><define-fault-tree name="t">
<define-gate name="top"><and><event name="a"/><event name="b"/></and></define-gate>
</define-fault-tree><define-CCF-group name="fans" model="beta-factor">
<members><basic-event name="a"/><basic-event name="b"/></members>
<distribution><float value="0.05"/></distribution><factor level="2"><float value="0.1"/></factor>
</define-CCF-group></opsa-mef>""")  # fmt: skip
    assert top(model) == pytest.approx(0.005 + 0.995 * 0.045**2)
