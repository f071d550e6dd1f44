"""Programs written against a release must keep working. Add to these lists, and never remove."""

import inspect

import pytest

import ccinfer
from ccinfer import plotting

EVIDENCE = "evidence virtual_evidence"
ARGUMENTS = {
    "read_model": "path",
    "CollapsedCompilationInference": (
        "model backend size_limit policy order proposal presolve "
        "n_samples time_limit tol memory_limit n_jobs random_state verbose"
    ),
    "CollapsedCompilationInference.fit": f"self model y variables {EVIDENCE}",
    "CollapsedCompilationInference.partial_fit": (
        f"self model y n_samples time_limit tol variables {EVIDENCE}"
    ),
    "CollapsedCompilationInference.query": (
        f"self variables {EVIDENCE} elimination_order joint show_progress normalize"
    ),
    "CollapsedCompilationInference.map_query": (
        f"self variables {EVIDENCE} elimination_order show_progress"
    ),
    "CollapsedCompilationInference.max_marginal": (
        "self variables evidence elimination_order show_progress"
    ),
    "CollapsedCompilationInference.expectation": f"self f {EVIDENCE}",
    "CollapsedCompilationInference.confidence_interval": "self variable level",
    "CollapsedCompilationInference.sample": f"self n {EVIDENCE} random_state",
    "CollapsedCompilationInference.predict_proba": "self X variables",
    "CollapsedCompilationInference.log_likelihood": "self X",
    "CollapsedCompilationInference.save": "self path",
    "CollapsedCompilationInference.load": "path",
    "PosteriorClassifier": "inference target",
    "CircuitBackend.compiler": "self graph tree",
    "Circuit.multiply": "self other",
    "Circuit.condition": "self assignment",
    "Circuit.count": "self log_weights",
    "plotting.plot_convergence": "infer variable ax",
    "plotting.plot_marginals": "infer variables ax",
}


@pytest.mark.parametrize(("name", "arguments"), ARGUMENTS.items())
def test_arguments_keep_their_names_and_places(name, arguments):
    first, _, member = name.partition(".")
    owner = plotting if first == "plotting" else getattr(ccinfer, first)
    found = list(inspect.signature(getattr(owner, member) if member else owner).parameters)
    assert found[: len(arguments.split())] == arguments.split()


def test_a_backend_has_nothing_more_to_write():
    assert ccinfer.CircuitBackend.__abstractmethods__ == {"compiler"}
    assert ccinfer.Circuit.__abstractmethods__ == {"size", "multiply", "condition", "count"}
