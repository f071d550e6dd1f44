"""Inference in discrete Bayesian and Markov networks by collapsed compilation."""

import warnings

with warnings.catch_warnings():
    # pgmpy warns about its own deprecated modules as it imports them.
    warnings.filterwarnings("ignore", category=FutureWarning, module="pgmpy")
    from ccinfer.backends.base import CircuitBackend
    from ccinfer.backends.circuit import Circuit
    from ccinfer.classifier import PosteriorClassifier
    from ccinfer.errors import AllSamplesRejectedError, ImpossibleEvidenceError
    from ccinfer.estimator import CollapsedCompilationInference
    from ccinfer.estimator.compiled import CompiledModel
    from ccinfer.formats.models import read_model
    from ccinfer.imputer import PosteriorImputer
    from ccinfer.learning.em import learn_parameters
    from ccinfer.version import __version__

__all__ = [
    "AllSamplesRejectedError",
    "Circuit",
    "CircuitBackend",
    "CollapsedCompilationInference",
    "CompiledModel",
    "ImpossibleEvidenceError",
    "PosteriorClassifier",
    "PosteriorImputer",
    "__version__",
    "learn_parameters",
    "read_model",
]
