"""The estimator, and what it remembers between calls."""

from ccinfer.estimator.inference import CollapsedCompilationInference, Likelihoods, Observations

__all__ = ["CollapsedCompilationInference", "Likelihoods", "Observations"]
