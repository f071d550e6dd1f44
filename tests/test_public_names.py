"""Programs written against a release must keep working. Add to these lists, and never remove."""

import inspect

import pytest

import ccinfer
from ccinfer import compat, gates, inspection, plotting, reliability

EVIDENCE = "evidence virtual_evidence"
ARGUMENTS = {
    "read_model": "path mission_time",
    "CollapsedCompilationInference.compile": "self evidence",
    "CompiledModel.log_partition": "self likelihoods parameters",
    "CompiledModel.marginals": "self variables likelihoods parameters",
    "CompiledModel.most_probable": "self likelihoods parameters",
    "PosteriorImputer": "inference learn bins pseudo_counts",
    "reliability.minimal_cut_sets": "infer top k max_order do",
    "reliability.importance": "infer top do",
    "reliability.read_parameters": "path mission_time draws random_state",
    "CollapsedCompilationInference": (
        "model backend size_limit policy order proposal presolve "
        "n_samples time_limit tol memory_limit n_jobs random_state verbose method numbers"
    ),
    "CollapsedCompilationInference.fit": f"self model y variables {EVIDENCE} do checkpoint",
    "CollapsedCompilationInference.partial_fit": (
        f"self model y n_samples time_limit tol variables {EVIDENCE} do checkpoint"
    ),
    "CollapsedCompilationInference.query": (
        f"self variables {EVIDENCE} elimination_order joint show_progress normalize do"
    ),
    "CollapsedCompilationInference.map_query": (
        f"self variables {EVIDENCE} elimination_order show_progress do checkpoint"
    ),
    "CollapsedCompilationInference.max_marginal": (
        "self variables evidence elimination_order show_progress"
    ),
    "CollapsedCompilationInference.expectation": f"self f {EVIDENCE} do",
    "CollapsedCompilationInference.confidence_interval": "self variable level",
    "CollapsedCompilationInference.sample": f"self n {EVIDENCE} random_state do",
    "CollapsedCompilationInference.predict_proba": "self X variables do return_std impossible",
    "CollapsedCompilationInference.log_likelihood": "self X return_std",
    "CollapsedCompilationInference.save": "self path",
    "CollapsedCompilationInference.load": "path",
    "PosteriorClassifier": "inference target learn bins pseudo_counts",
    "PosteriorClassifier.fit": "self X y sample_weight",
    "PosteriorClassifier.partial_fit": "self X y classes sample_weight",
    "learn_parameters": (
        "model X max_iter tol pseudo_counts sample_weight inference random_state fixed prior_rows"
    ),
    "gates.Gate": "variable rule inputs on state_names",
    "gates.NoisyOr": "variable causes leak on state_names",
    "gates.NoisyMax": "variable states causes leak descending on state_names",
    "inspection.mutual_information": f"infer target variables {EVIDENCE} do",
    "inspection.evidence_impact": f"infer target {EVIDENCE} do",
    "inspection.sensitivity": f"infer target state {EVIDENCE} do",
    "inspection.top_explanations": f"infer k variables {EVIDENCE} do",
    "plotting.plot_sensitivity": "frame ax",
    "compat.BeliefPropagation": "model",
    "compat.DBNInference": "model",
    "CircuitBackend.compiler": "self graph tree",
    "Circuit.multiply": "self other",
    "Circuit.condition": "self assignment",
    "Circuit.count": "self log_weights",
    "plotting.plot_convergence": "infer variable ax",
    "plotting.plot_marginals": "infer variables ax",
    "plotting.plot_network": "infer variables ax",
}


@pytest.mark.parametrize(("name", "arguments"), ARGUMENTS.items())
def test_arguments_keep_their_names_and_places(name, arguments):
    first, _, member = name.partition(".")
    modules = {"compat": compat, "gates": gates, "inspection": inspection, "plotting": plotting}
    modules["reliability"] = reliability
    owner = modules.get(first) or getattr(ccinfer, first)
    found = list(inspect.signature(getattr(owner, member) if member else owner).parameters)
    assert found[: len(arguments.split())] == arguments.split()


def test_a_backend_has_nothing_more_to_write():
    assert ccinfer.CircuitBackend.__abstractmethods__ == {"compiler"}
    assert ccinfer.Circuit.__abstractmethods__ == {"size", "multiply", "condition", "count"}
