"""The work of `fit` and `partial_fit`. The caller holds the session's lock."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import cast

from ccinfer.engine.settings import Limits
from ccinfer.estimator.arguments import EvidenceArguments, FilePath, Model, reusable
from ccinfer.estimator.base import InferenceBase
from ccinfer.model.question import Evidence, Question, read_variables
from ccinfer.questions.marginals import Marginals
from ccinfer.saving.checkpoints import Checkpoint

_SMALL_JOINT = 256  # cells; `fit` tracks the joint of its variables up to this size


def start_estimate(
    infer: InferenceBase,
    limits: Limits,
    model: Model | None,
    variables: Iterable[Hashable] | None,
    given: EvidenceArguments,
    checkpoint: FilePath | None,
) -> None:
    """Replace the fitted estimate by a new one, or by the one in the checkpoint."""
    session = infer._session
    variables = reusable(variables)
    network = session.convert(infer.model if model is None else model, variables, *given)
    evidence = Evidence().updated(network, *given, infer._settings.numbers)
    if variables is None:
        question = Question(evidence)
    else:
        wanted = read_variables(network, variables)
        is_small = network.graph.fits(wanted, _SMALL_JOINT)
        question = Question.about(wanted, evidence, joint=is_small)

    file = Checkpoint(checkpoint, infer._parameters, is_fitted=True)
    work = cast(Marginals | None, file.resume(network, replace(question, joint=False)))
    if work is None:
        work = infer._start_marginals(network, question)
    with file.saving(work, limits) as limits:
        session.fit(work, limits)


def refine_estimate(
    infer: InferenceBase,
    limits: Limits,
    model: Model | None,
    variables: Iterable[Hashable] | None,
    given: EvidenceArguments,
    checkpoint: FilePath | None,
) -> None:
    """Add to the stored estimate, with which the arguments must agree."""
    session = infer._session
    work = infer._work
    network = work.asked.network
    stored = work.asked.question
    evidence = stored.evidence.updated(network, *given, infer._settings.numbers)
    if variables is None:
        asked = replace(stored, evidence=evidence)
    else:
        wanted = read_variables(network, variables)
        asked = Question.about(wanted, evidence, with_total=stored.with_total)
    # Naming the last variable unrolls a dynamic model as far as the stored one.
    is_same_model = model is None or network.equals(session.convert(model, network.names[-1:]))
    if not (is_same_model and stored.answers(asked)):
        raise ValueError(
            "partial_fit adds to the stored estimate, which is for another model, other "
            "evidence or other variables. Call fit to start a new one."
        )

    file = Checkpoint(checkpoint, infer._parameters, is_fitted=bool(session.fitted))
    file.resume(network, stored)  # only to refuse a file of other work
    with file.saving(work, limits) as limits:
        session.refine_current(limits)
