"""Open-PSA files, against the specification."""

import warnings

import pytest

from ccinfer import CollapsedCompilationInference, read_model


def chance_of_top(tmp_path, body):
    path = tmp_path / "tree.xml"
    path.write_text(f"<opsa-mef>{body}</opsa-mef>")
    with warnings.catch_warnings(action="ignore"):
        return CollapsedCompilationInference(read_model(path)).query(["top"]).values[1]


def event(name, chance, role="public"):
    value = f'<float value="{chance}"/>'
    return f'<define-basic-event name="{name}" role="{role}">{value}</define-basic-event>'


def parameter(name, value, role="public"):
    value = f'<float value="{value}"/>'
    return f'<define-parameter name="{name}" role="{role}">{value}</define-parameter>'


def test_the_last_definition_of_a_parameter_counts_inside_the_first_ones_tree(tmp_path):
    """Open-PSA ignores all but the last definition, as ccinfer's own warning says."""
    body = f"""<define-fault-tree name="plant">{parameter("q", 0.1)}
        <define-basic-event name="top"><parameter name="q"/></define-basic-event>
        </define-fault-tree><model-data>{parameter("q", 0.7)}</model-data>"""
    assert chance_of_top(tmp_path, body) == pytest.approx(0.7)


def test_a_private_event_does_not_hide_a_public_one_from_an_inner_component(tmp_path):
    """A bare name means the container's own event, or else the public one, as in SCRAM."""
    body = f"""<define-fault-tree name="plant">{event("pump", 0.1, "private")}
        <define-component name="loop">
        <define-gate name="top"><basic-event name="pump"/></define-gate>
        </define-component></define-fault-tree><model-data>{event("pump", 0.7)}</model-data>"""
    assert chance_of_top(tmp_path, body) == pytest.approx(0.7)


def test_a_full_path_is_not_captured_by_a_sibling_component(tmp_path):
    """A full path holds anywhere, and a sibling's event needs its own full path."""
    body = f"""<define-fault-tree name="power">{event("bus", 0.7, "private")}</define-fault-tree>
        <define-fault-tree name="plant">
        <define-component name="power">{event("bus", 0.1, "private")}</define-component>
        <define-component name="loop">
        <define-gate name="top"><basic-event name="power.bus"/></define-gate>
        </define-component></define-fault-tree>"""
    assert chance_of_top(tmp_path, body) == pytest.approx(0.7)


def test_a_typed_reference_skips_a_local_event_of_another_type(tmp_path):
    """SCRAM looks a <gate> up among gates alone."""
    body = f"""<define-fault-tree name="supply">{event("grid", 0.7)}
        <define-gate name="power"><basic-event name="grid"/></define-gate></define-fault-tree>
        <define-fault-tree name="plant">{event("power", 0.1, "private")}
        <define-gate name="top"><gate name="power"/></define-gate></define-fault-tree>"""
    assert chance_of_top(tmp_path, body) == pytest.approx(0.7)
