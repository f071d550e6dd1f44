"""Imports point one way."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ccinfer"
LAYERS = """
errors native version
support
jit
model
formats gates structure
tables
compiled
backends
engine
methods
planner
questions
saving
estimator
learning compat inspection plotting torch
tabular reliability
classifier imputer
__init__
cli
__main__
"""
LEVEL = {name: level for level, line in enumerate(LAYERS.split("\n")) for name in line.split()}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    found = set()
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "ccinfer":
            for alias in node.names:
                guesses = (f"{node.module}.{alias.name}", node.module, f"{node.module}.__init__")
                found.add(next(g[8:] for g in guesses if g[8:] in MODULES))
    return found


def top(module):
    return module.partition(".")[0]


@pytest.mark.parametrize("module", sorted(MODULES))
def test_a_module_imports_only_from_its_own_folder_and_lower_layers(module):
    others = {top(other) for other in imports_of(module)} - {top(module)}
    assert [other for other in others if LEVEL[other] >= LEVEL[top(module)]] == []


def test_there_is_no_cycle():
    order = list(TopologicalSorter({m: imports_of(m) for m in MODULES}).static_order())
    assert len(order) == len(MODULES)


def test_an_init_file_only_exports():
    for module in (name for name in MODULES if name.endswith("__init__")):
        kinds = {type(node) for node in ast.walk(MODULES[module])}
        assert not kinds & {ast.ClassDef, ast.FunctionDef}, module


def test_the_command_line_has_no_way_in_that_a_user_lacks():
    for module in (name for name in MODULES if top(name) == "cli" and name != "cli.warm_up"):
        used = set(map(top, imports_of(module) - {"methods.parameters"}))  # which lists the choices
        assert not {"engine", "methods", "questions", "estimator", "saving"} & used
        for node in ast.walk(MODULES[module]):
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]:
                assert ast.unparse(node.value) == "self", ast.unparse(node)


@pytest.mark.parametrize("folder", ["questions", "inspection", "learning"])
def test_questions_leave_orders_junction_trees_and_the_clock_to_the_planner(folder):
    forbidden = ("structure.portfolio", "structure.heuristics", "tables.junction", "support.clock")
    for module in (name for name in MODULES if top(name) == folder):
        assert [name for name in imports_of(module) if name.startswith(forbidden)] == [], module
        imports = (node for node in ast.walk(MODULES[module]) if isinstance(node, ast.Import))
        assert "time" not in {alias.name for node in imports for alias in node.names}, module


def test_only_the_estimators_folder_touches_its_private_members():
    private = {
        node.attr
        for module in ("estimator.inference", "estimator.base")
        for node in ast.walk(MODULES[module])
        if isinstance(node, ast.Attribute) and node.attr.startswith("_")
    }
    for module in (name for name in MODULES if top(name) != "estimator"):
        for node in ast.walk(MODULES[module]):
            if isinstance(node, ast.Attribute) and node.attr in private and node.attr[1] != "_":
                assert ast.unparse(node.value) in ("self", "super()"), (module, ast.unparse(node))


def test_no_class_name_is_defined_twice():
    nodes = (node for module in MODULES.values() for node in ast.walk(module))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
