"""The estimator that users call, and what it remembers between calls.

`inference` has the public class, and `base` the private members that it is built on. `fitting`,
`results` and `storage` do the work of its longer methods. The rest of the package reaches its
private members through `access` only.
"""

from ccinfer.estimator.arguments import Likelihoods, Model, Observations, Seed
from ccinfer.estimator.inference import CollapsedCompilationInference

__all__ = ["CollapsedCompilationInference", "Likelihoods", "Model", "Observations", "Seed"]
