"""What the rest of the package may have of an estimator. Nothing else reads its private members."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from ccinfer.estimator.inference import CollapsedCompilationInference
from ccinfer.model.network import Network
from ccinfer.model.question import Evidence, read_variables
from ccinfer.model.undefined import check_defined
from ccinfer.questions.context import Context
from ccinfer.questions.filtering import Filtered, filtered
from ccinfer.questions.marginals import Marginals
from ccinfer.support.garbage import collector_paused


def context_of(infer: CollapsedCompilationInference, network: Network) -> Context:
    """A question asked with it leaves the stored estimates as they are."""
    return infer._context(network, replace(infer._limits(show_progress=True), verbose=False))


def read_case(
    infer: CollapsedCompilationInference, names: Sequence[object], *given: object
) -> tuple[Context, Evidence]:
    """`given` is the evidence, the virtual evidence and the interventions, as in `query`."""
    given = tuple(list(part) if isinstance(part, Iterator) else part for part in given)
    with (session := infer._session).lock:
        network = session.network(infer.model, *names, *given)
        return context_of(infer, network), infer._evidence(network, *given)


def context_for(infer: CollapsedCompilationInference, *named: Any) -> Context:
    """For the estimator's own model, unrolled as far as is `named`."""
    return context_of(infer, infer._network(*named))


def stored_marginals(infer: CollapsedCompilationInference) -> Marginals:
    return infer._marginals


def lock_of(infer: CollapsedCompilationInference) -> AbstractContextManager[object]:
    """Hold it to read an attribute that describes one's own call, and no other thread's."""
    return infer._session.lock


@collector_paused()
def filter_with(
    infer: CollapsedCompilationInference,
    variables: Sequence[Hashable],
    evidence: Any,
    virtual_evidence: Any,
) -> Filtered | None:
    network = infer._network(variables, evidence, virtual_evidence)
    wanted = read_variables(network, variables)
    given = Evidence().updated(network, evidence, virtual_evidence, None, infer._settings.numbers)
    given.check_unobserved(network, wanted)
    check_defined(network)  # later evidence rules nothing out for a filter
    return filtered(infer._context(network, infer._limits(show_progress=True)), wanted, given)
