"""Many rows of evidence: `predict_proba` and `log_likelihood`."""

from ccinfer.questions.rows.frames import log_likelihoods_of, posteriors_of

__all__ = ["log_likelihoods_of", "posteriors_of"]
