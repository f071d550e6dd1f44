"""The rest of the package's way into an estimator. Nothing else reads its private members."""

from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from ccinfer.estimator.arguments import Likelihoods, Observations, reusable
from ccinfer.estimator.inference import CollapsedCompilationInference
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, read_variables
from ccinfer.model.undefined import check_defined
from ccinfer.questions.context import Context
from ccinfer.questions.filtering import Filtered, filtered
from ccinfer.questions.marginals import Marginals
from ccinfer.support.garbage import collector_paused


def context_of(infer: CollapsedCompilationInference, network: Network) -> Context:
    """Return a context for questions about `network`, which leave the stored estimates alone."""
    limits = replace(infer._limits(show_progress=True), verbose=False)
    return infer._context(network, limits)


def context_for(infer: CollapsedCompilationInference, *arguments: object) -> Context:
    """Like `context_of`, for the estimator's model, unrolled to the slices in `arguments`."""
    return context_of(infer, infer._network(*arguments))


def read_case(
    infer: CollapsedCompilationInference,
    name_lists: Sequence[object],
    evidence: Observations | None,
    virtual_evidence: Likelihoods | None,
    do: Observations | None,
) -> tuple[Context, Evidence]:
    """Read evidence as `query` does. The network also reaches the variables in `name_lists`."""
    evidence = reusable(evidence)
    virtual_evidence = reusable(virtual_evidence)
    do = reusable(do)
    session = infer._session
    with session.lock:
        network = session.network(infer.model, *name_lists, evidence, virtual_evidence, do)
        context = context_of(infer, network)
        return context, infer._evidence(network, evidence, virtual_evidence, do)


def stored_marginals(infer: CollapsedCompilationInference) -> Marginals:
    """Return the stored estimate, or raise NotFittedError if it is no posterior."""
    return infer._marginals


def lock_of(infer: CollapsedCompilationInference) -> AbstractContextManager[object]:
    """Return the lock to hold between a call and reading its attributes, if threads share it."""
    return infer._session.lock


@collector_paused()
def filter_with(
    infer: CollapsedCompilationInference,
    variables: Sequence[Hashable],
    evidence: Observations | None,
    virtual_evidence: Likelihoods | None,
) -> Filtered | None:
    """Filter a dynamic network. None means that an ordinary query of one slice is needed."""
    network = infer._network(variables, evidence, virtual_evidence)
    wanted = read_variables(network, variables)
    given = Evidence().updated(network, evidence, virtual_evidence, None, infer._settings.numbers)
    given.check_unobserved(network, wanted)
    check_defined(network)  # later evidence rules nothing out for a filter
    context = infer._context(network, infer._limits(show_progress=True))
    return filtered(context, wanted, given)
